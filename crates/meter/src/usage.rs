//! What a request consumed, and how we know.

/// The six token counters of one request.
#[derive(Clone, Copy, Default, Debug, PartialEq, Eq)]
pub struct Usage {
    /// All input, cache reads and writes included.
    pub input_tokens: u64,
    /// All output, reasoning included.
    pub output_tokens: u64,
    /// The provider's total, else input plus output.
    pub total_tokens: u64,
    /// The part of the input read from a cache.
    pub cached_input_tokens: u64,
    /// The part of the input written to a cache.
    pub cache_creation_input_tokens: u64,
    /// The part of the output spent on reasoning.
    pub reasoning_tokens: u64,
}

/// Where a [`Usage`] came from.
#[derive(Clone, Copy, Default, Debug, PartialEq, Eq)]
pub enum Source {
    /// The provider said so.
    Reported,
    /// Worked out from the text seen, at least in part.
    Estimated,
    /// Nothing was consumed.
    #[default]
    None,
}

impl Source {
    /// The name used in the usage record and in stats.
    pub fn label(self) -> &'static str {
        match self {
            Self::Reported => "reported",
            Self::Estimated => "estimated",
            Self::None => "none",
        }
    }
}

/// What to charge for a request. The default is nothing.
#[derive(Clone, Copy, Default, Debug, PartialEq, Eq)]
pub struct Reading {
    /// The counters.
    pub usage: Usage,
    /// How they were obtained.
    pub source: Source,
}
