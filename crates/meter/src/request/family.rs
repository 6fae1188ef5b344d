//! What a model family's chat template and tokenizer add to an estimate.

use crate::header::mentions;

/// How a family differs from OpenAI's GPT models, to which text is weighed.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Family {
    /// The tokens of the system text that its template puts before every chat.
    pub preamble: u64,
    /// The tokens of the instructions that it adds when the request has tools.
    pub tool_preamble: u64,
    /// Its tokens for a hundred of OpenAI's.
    percent: u64,
}

/// By a part of the model's name; the first match counts.
#[rustfmt::skip]
const FAMILIES: &[(&str, Family)] = &[
    ("claude",    Family { preamble: 0,   tool_preamble: 320, percent: 110 }),
    ("gpt-oss",   Family { preamble: 60,  tool_preamble: 0,   percent: 100 }),
    ("grok-4",    Family { preamble: 125, tool_preamble: 0,   percent: 100 }),
    ("deepseek",  Family { preamble: 0,   tool_preamble: 270, percent: 100 }),
    ("qwen",      Family { preamble: 0,   tool_preamble: 150, percent: 100 }),
    ("llama-3.",  Family { preamble: 30,  tool_preamble: 200, percent: 100 }),
    ("nova-",     Family { preamble: 0,   tool_preamble: 330, percent: 100 }),
    ("command-a", Family { preamble: 480, tool_preamble: 900, percent: 100 }),
    ("mistral",   Family { preamble: 0,   tool_preamble: 30,  percent: 110 }),
];

impl Family {
    /// The family of a model; a plain one if it is not listed.
    pub fn of(model: Option<&str>) -> Self {
        let listed = FAMILIES
            .iter()
            .find(|(part, _)| mentions(model.unwrap_or_default(), part));
        listed.map_or(
            Self {
                preamble: 0,
                tool_preamble: 0,
                percent: 100,
            },
            |(_, family)| *family,
        )
    }

    /// The weight of some text to this family's tokenizer.
    pub fn scale(self, weight: u64) -> u64 {
        weight.saturating_mul(self.percent) / 100
    }
}
