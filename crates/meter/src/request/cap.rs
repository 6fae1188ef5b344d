//! The most output that a request allows.

use crate::json::Value;
use crate::json::token::count;

/// Every cap that a request states. Where there are several, the largest counts, so that
/// stating another can never shrink a hold.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Cap {
    tokens: u64,
    /// A server may ignore one of the caps, or take it to mean no cap.
    is_doubtful: bool,
    answers: u64,
    prompts: u64,
}

impl Cap {
    pub(super) fn state_tokens(&mut self, value: Value<'_>, is_exact: bool) {
        if value != Value::Word(b"null") {
            let tokens = number(value);
            self.tokens = self.tokens.max(tokens);
            self.is_doubtful |= tokens == 0 || !is_exact || !matches!(value, Value::Word(_));
        }
    }

    pub(super) fn state_answers(&mut self, value: Value<'_>) {
        self.answers = self.answers.max(number(value));
    }

    pub(super) fn add_prompt(&mut self) {
        self.prompts = self.prompts.saturating_add(1);
    }

    /// The cap over all answers, with `default` for each where none is stated for sure.
    pub fn total(&self, default: u64) -> u64 {
        let each = if self.is_doubtful || self.tokens == 0 {
            self.tokens.max(default)
        } else {
            self.tokens
        };
        each.saturating_mul(self.answers.max(1))
            .saturating_mul(self.prompts.max(1))
    }
}

/// Zero if it is not a positive number. Servers written in Python also take one in quotes.
fn number(value: Value<'_>) -> u64 {
    match value {
        Value::Word(text) | Value::String(text) => count(text.trim_ascii()).unwrap_or(0),
        _ => 0,
    }
}
