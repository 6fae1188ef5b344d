//! The usage record: one JSON object for each request under a limit.

use serde::Serialize;
use tokenweir_meter::Reading;

use crate::Host;

/// What became of a request.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Verdict {
    /// Its limits had room.
    Admitted,
    /// A limit had none.
    Refused,
    /// A limit had none only because of other requests' holds.
    Held,
    /// The store or a predicate failed, and it passed.
    FailedOpen,
    /// The store or a predicate failed, and it got 503.
    FailedClosed,
    /// A limit depends on its body, which could not be read.
    Unreadable,
    /// It consumes no tokens, and only token budgets cover it.
    Exempt,
    /// No limit covers it.
    Unmatched,
    /// It ended before there was a verdict.
    Abandoned,
}

/// What a request cost under one limit.
#[derive(Serialize)]
pub struct Cost<'a> {
    pub policy: &'a str,
    pub limit: &'a str,
    pub tenant: &'a str,
    pub cost: u64,
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub shadow: bool,
    /// The counter had no room at admission.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub over: bool,
}

#[derive(Serialize)]
struct Record<'a> {
    model: Option<&'a str>,
    input_tokens: u64,
    output_tokens: u64,
    total_tokens: u64,
    cached_input_tokens: u64,
    cache_creation_input_tokens: u64,
    reasoning_tokens: u64,
    source: &'static str,
    verdict: &'static str,
    costs: &'a [Cost<'a>],
}

/// Writes the record to the filter state `wasm.tokenweir.usage`.
pub fn publish(
    host: &impl Host,
    model: Option<&str>,
    reading: &Reading,
    verdict: Verdict,
    costs: &[Cost<'_>],
) {
    let usage = reading.usage;
    let record = Record {
        model,
        input_tokens: usage.input_tokens,
        output_tokens: usage.output_tokens,
        total_tokens: usage.total_tokens,
        cached_input_tokens: usage.cached_input_tokens,
        cache_creation_input_tokens: usage.cache_creation_input_tokens,
        reasoning_tokens: usage.reasoning_tokens,
        source: reading.source.label(),
        verdict: verdict.name(),
        costs,
    };
    let mut json = Vec::with_capacity(512);
    if serde_json::to_writer(&mut json, &record).is_ok() {
        host.publish("tokenweir.usage", &json);
    }
}

impl Verdict {
    pub const ALL: [Self; 9] = [
        Self::Admitted,
        Self::Refused,
        Self::Held,
        Self::FailedOpen,
        Self::FailedClosed,
        Self::Unreadable,
        Self::Exempt,
        Self::Unmatched,
        Self::Abandoned,
    ];

    pub fn name(self) -> &'static str {
        match self {
            Self::Admitted => "admitted",
            Self::Refused => "refused",
            Self::Held => "held",
            Self::FailedOpen => "failed_open",
            Self::FailedClosed => "failed_closed",
            Self::Unreadable => "unreadable",
            Self::Exempt => "exempt",
            Self::Unmatched => "unmatched",
            Self::Abandoned => "abandoned",
        }
    }

    /// Whether the request goes to the upstream.
    pub fn passes(self) -> bool {
        matches!(
            self,
            Self::Admitted | Self::FailedOpen | Self::Exempt | Self::Unmatched
        )
    }
}
