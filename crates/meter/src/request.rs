//! The request's side of the meter: signatures first, so that dependents build.
#![allow(missing_docs)]

use std::rc::Rc;

use crate::BodyError;

#[derive(Clone, Copy, Default, Debug, PartialEq, Eq)]
pub enum Api {
    #[default]
    OpenAi,
    Anthropic,
    Gemini,
    Bedrock,
    Cohere,
    Ollama,
}

#[derive(Debug)]
pub struct Options {}

impl Options {
    pub fn new(_force_usage: bool, _body_pointers: &[String]) -> Self {
        Self {}
    }
}

#[derive(Clone, Copy, Debug, Default)]
pub struct RequestHead<'a> {
    pub method: &'a str,
    pub path: &'a str,
    pub content_type: Option<&'a str>,
    pub content_encoding: Option<&'a str>,
    pub upgrade: bool,
    pub signed: bool,
}

pub struct RequestMeter {}

impl RequestMeter {
    pub fn new(_head: &RequestHead<'_>, _options: &Rc<Options>) -> Self {
        Self {}
    }
    pub fn api(&self) -> Api {
        Api::OpenAi
    }
    pub fn consumes_tokens(&self) -> bool {
        true
    }
    pub fn is_inference(&self) -> bool {
        true
    }
    pub fn model_in_path(&self) -> bool {
        false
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
    pub fn error(&self) -> Option<&BodyError> {
        None
    }
    pub fn model(&self) -> Option<&str> {
        None
    }
    pub fn value(&self, _pointer: usize) -> Option<&[u8]> {
        None
    }
    pub fn estimated_input(&self) -> u64 {
        1
    }
    pub fn output_cap(&self, default: u64) -> u64 {
        default
    }
}
