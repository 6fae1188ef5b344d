//! Why a request body could not be read.

use std::fmt;

/// Why a request body could not be read. The messages never quote the request.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum BodyError {
    /// The body is not one JSON object.
    Malformed,
    /// The request names two different models.
    ConflictingModel,
}

impl BodyError {
    /// The HTTP status to refuse the request with.
    pub fn status(&self) -> u16 {
        400
    }

    /// Whether the request names two different models.
    pub fn is_conflicting_model(&self) -> bool {
        *self == Self::ConflictingModel
    }
}

impl fmt::Display for BodyError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Malformed => "the request body is not valid JSON",
            Self::ConflictingModel => "the request names two different models",
        })
    }
}

impl std::error::Error for BodyError {}
