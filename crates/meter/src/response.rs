//! The response's side of the meter: signatures first, so that dependents build.
#![allow(missing_docs)]

use crate::{Reading, RequestMeter};

pub fn readable_encodings(_accept_encoding: &str) -> Option<String> {
    None
}
pub fn unanswered(_request: &RequestMeter) -> Reading {
    Reading::default()
}

pub struct ResponseMeter {}

impl ResponseMeter {
    pub fn new<'a>(
        _request: &RequestMeter,
        _status: u16,
        _header: &dyn Fn(&str) -> Option<&'a str>,
        _total_pointers: &[String],
    ) -> Self {
        Self {}
    }
    pub fn may_edit(&self) -> bool {
        false
    }
    pub fn feed(&mut self, _chunk: &[u8], _out: &mut Vec<u8>) -> bool {
        false
    }
    pub fn finish(&mut self, _out: &mut Vec<u8>) -> bool {
        false
    }
    pub fn is_complete(&self) -> bool {
        false
    }
    pub fn reading(&self) -> Reading {
        Reading::default()
    }
}
