//! What an estimate of a request's input is made from. Most responses report their usage, so the
//! estimate itself is left until it is needed.

use std::rc::Rc;

use super::family::Family;
use crate::json::text::{blind_weight, tokens};

/// The tokens with which a chat template opens the answer.
const ANSWER_START: u64 = 3;

pub(crate) struct Input {
    pub model: Option<Rc<str>>,
    pub consumes_tokens: bool,
    pub runs_model: bool,
    /// The weight of the prompt's text.
    pub weight: u64,
    /// The bytes that could not be read.
    pub unread: u64,
    pub has_messages: bool,
    pub has_tools: bool,
}

impl Input {
    pub fn family(&self) -> Family {
        Family::of(self.model.as_deref())
    }

    /// The likely input tokens: at least 1, unless the request consumes none.
    pub fn tokens(&self) -> u64 {
        if !self.runs_model {
            return self.consumes_tokens.into();
        }
        let family = self.family();
        let template = u64::from(self.has_messages) * (ANSWER_START + family.preamble)
            + u64::from(self.has_tools) * family.tool_preamble;
        let weight = (family.scale(self.weight)).saturating_add(blind_weight(self.unread));
        tokens(weight).saturating_add(template).max(1)
    }
}
