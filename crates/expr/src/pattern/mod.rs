//! Regular expressions with RE2's syntax and meaning, matched in linear time.

mod re2;

use std::fmt;

use regex_lite::{Regex, RegexBuilder};
use serde::{Deserialize, Deserializer, Serialize, Serializer, de};

/// The longest pattern, in bytes.
const MAX_BYTES: usize = 4096;

/// A regular expression of bounded size. It is stored as its source.
#[derive(Clone)]
pub struct Pattern {
    source: String,
    regex: Regex,
    weight: usize,
}

/// Why a pattern was refused.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct PatternError(String);

impl Pattern {
    /// Compiles RE2 syntax. What cannot be matched as RE2 would match it is refused.
    pub fn new(source: &str) -> Result<Pattern, PatternError> {
        Self::build(source, r"\A(?:", r")\z")
    }

    /// The pattern as it was written.
    pub fn as_str(&self) -> &str {
        &self.source
    }

    /// Whether all of `text` matches, as Envoy's header and path matchers require.
    pub fn matches_whole(&self, text: &str) -> bool {
        self.regex.is_match(text)
    }

    /// The pattern as CEL's `matches` takes it: any text may stand before and after.
    pub(crate) fn anywhere(source: &str) -> Result<Pattern, PatternError> {
        Self::build(source, "", "")
    }

    /// About the most states that one character of text can cost.
    pub(crate) fn weight(&self) -> usize {
        self.weight
    }

    fn build(source: &str, before: &str, after: &str) -> Result<Pattern, PatternError> {
        if source.len() > MAX_BYTES {
            return Err(PatternError(format!("it is longer than {MAX_BYTES} bytes")));
        }
        let (translated, weight) =
            re2::translate(source).map_err(|cause| PatternError(cause.into()))?;
        let regex = RegexBuilder::new(&[before, &translated, after].concat())
            .nest_limit(re2::ENGINE_NESTING)
            .size_limit(1 << 20)
            .build()
            .map_err(|error| PatternError(error.to_string()))?;
        let source = source.to_owned();
        Ok(Pattern {
            source,
            regex,
            weight,
        })
    }
}

impl fmt::Debug for Pattern {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Pattern({})", self.source)
    }
}

impl PartialEq for Pattern {
    fn eq(&self, other: &Self) -> bool {
        self.source == other.source
    }
}

impl Eq for Pattern {}

impl Serialize for Pattern {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_str(&self.source)
    }
}

impl<'de> Deserialize<'de> for Pattern {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        Self::new(&String::deserialize(deserializer)?).map_err(de::Error::custom)
    }
}

impl fmt::Display for PatternError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "invalid regular expression: {}", self.0)
    }
}

impl std::error::Error for PatternError {}
