//! Why an evaluation failed.

use std::fmt;

/// Why a program gave no result. It never holds request data, so it is safe to log.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum EvalError {
    /// An attribute, key, field or list element is absent, or null where a value is needed.
    Missing,
    /// An operation met a type that it does not take.
    WrongType,
    /// A number, duration or timestamp does not fit its type.
    Overflow,
    /// A whole number was divided by zero.
    DivisionByZero,
    /// Text does not spell a value of the type asked for.
    BadConversion,
    /// A position lies outside its string.
    OutOfRange,
    /// A map was written with the same key twice.
    RepeatedKey,
    /// A cost, amount or ttl came out negative or not a number.
    Negative,
    /// The evaluation used up its steps, or met a value that is nested too deeply.
    TooMuchWork,
}

impl EvalError {
    /// Whether the cause is an absent attribute, key or field, rather than a fault.
    pub fn is_missing(&self) -> bool {
        *self == Self::Missing
    }
}

impl fmt::Display for EvalError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Missing => "an attribute, key, field or element is absent",
            Self::WrongType => "a value has the wrong type for its operation",
            Self::Overflow => "a value overflows its type",
            Self::DivisionByZero => "division by zero",
            Self::BadConversion => "text cannot be converted to the type asked for",
            Self::OutOfRange => "a position is outside its string",
            Self::RepeatedKey => "a map has the same key twice",
            Self::Negative => "the result is negative or not a number",
            Self::TooMuchWork => "the evaluation exceeds its step or depth limit",
        })
    }
}

impl std::error::Error for EvalError {}
