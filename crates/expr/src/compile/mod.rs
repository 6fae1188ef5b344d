//! CEL source to a [`Program`], on the host.

use std::ops::Range;

use crate::Program;

/// What an expression is for, which decides what it may read and what it must give.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Role {
    /// A number from the nine cost variables.
    Cost,
    /// A bool from the request.
    Predicate,
    /// A counter's key from the request.
    Counter,
    /// A whole number from the request: how much to hold.
    HoldAmount,
    /// A duration from the request: how long to hold.
    HoldTtl,
}

/// A fault in an expression, or a use of non-strict CEL.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Problem {
    /// What is wrong.
    pub message: String,
    /// How to put it right.
    pub help: Option<String>,
    /// Where, in bytes of the source, on character boundaries.
    pub span: Option<Range<usize>>,
}

/// A program and how it departs from strict CEL.
#[derive(Clone, Debug, PartialEq)]
pub struct Compiled {
    /// The program.
    pub program: Program,
    /// Each use of non-strict CEL, which `--strict` refuses.
    pub extensions: Vec<Problem>,
}

/// Compiles an expression, or says all that is wrong with it.
pub fn compile(source: &str, _role: Role) -> Result<Compiled, Vec<Problem>> {
    Err(vec![Problem {
        message: "CEL cannot be compiled yet".into(),
        help: None,
        span: Some(0..source.len()),
    }])
}
