//! One limit: whom it covers, how much they may spend, and what spending is.

use serde::{Deserialize, Serialize};
use tokenweir_expr::Program;
use tokenweir_ledger::Window;
use tokenweir_meter::Usage;

use super::{Condition, Source, is_default, is_yes, yes};

/// A ceiling on what each of its counters may spend in a window.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[serde(deny_unknown_fields, rename_all = "snake_case")]
pub struct Limit {
    /// The policy that it came from, as `Kind/namespace/name`.
    pub policy: String,
    /// Its name within the policy, for refusals, stats and usage records.
    pub name: String,
    /// 16 to 24 lower-case letters and digits. With the key, a counter's whole identity: limits
    /// with one id share their counters, and must have one window.
    pub id: String,
    /// It applies where all of these hold.
    #[serde(default, skip_serializing_if = "is_default")]
    pub when: Vec<Condition>,
    /// There is one counter for each combination of these values.
    #[serde(default, skip_serializing_if = "is_default")]
    pub key: Vec<KeyPart>,
    /// A counter has room while it is below this.
    #[serde(with = "super::count")]
    #[cfg_attr(feature = "schema", schemars(with = "super::count::Count"))]
    pub ceiling: u64,
    /// Replaces the ceiling where a request has it: a number, or `requests_per_unit` and `unit`.
    #[serde(default, skip_serializing_if = "is_default")]
    pub ceiling_from: Option<MetadataKey>,
    /// The time over which spend is summed.
    pub window: Window,
    /// Charged on admission: a number or metadata.
    #[serde(default, skip_serializing_if = "is_default")]
    pub request_cost: Option<Cost>,
    /// Charged when the response ends.
    #[serde(default, skip_serializing_if = "is_default")]
    pub response_cost: Option<Cost>,
    /// Of the limits in one list that apply and name the same pool, one with room is enough.
    #[serde(default, skip_serializing_if = "is_default")]
    pub pool: Option<String>,
    /// Counted and reported, but takes no part in the verdict.
    #[serde(default, skip_serializing_if = "is_default")]
    pub shadow: bool,
    /// Whether the rate limit headers may describe it.
    #[serde(default = "yes", skip_serializing_if = "is_yes")]
    pub headers: bool,
    /// Whether admission places a hold.
    #[serde(default, skip_serializing_if = "is_default")]
    pub hold: Option<Hold>,
    /// JSON pointers to the total tokens in the response of an unknown API.
    #[serde(default, skip_serializing_if = "is_default")]
    pub total_pointers: Vec<String>,
}

/// One value of a counter's key. Requests that lack it share an anonymous counter.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[serde(deny_unknown_fields, rename_all = "snake_case")]
pub enum KeyPart {
    /// A part of the request.
    Text(Source),
    /// A CEL expression over the request.
    Expression(Program),
}

/// What a request is charged.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[serde(deny_unknown_fields, rename_all = "snake_case")]
pub enum Cost {
    /// Always this much.
    Number(
        #[serde(with = "super::count")]
        #[cfg_attr(feature = "schema", schemars(with = "super::count::Count"))]
        u64,
    ),
    /// What another filter wrote to Envoy's dynamic metadata, else nothing.
    Metadata(MetadataKey),
    /// One counter of the usage.
    Tokens(TokenKind),
    /// A CEL expression over the usage.
    Expression(Program),
}

/// One of a usage's six counters.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[serde(deny_unknown_fields, rename_all = "snake_case")]
pub enum TokenKind {
    /// Input, with cache reads and writes.
    Input,
    /// Output, with reasoning.
    Output,
    /// The reported total, else input plus output.
    Total,
    /// Input read from the provider's cache.
    CachedInput,
    /// Input written to the provider's cache.
    CacheCreationInput,
    /// Reasoning.
    Reasoning,
}

/// A place in Envoy's dynamic metadata.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[serde(deny_unknown_fields, rename_all = "snake_case")]
pub struct MetadataKey {
    /// The namespace, usually a filter's name.
    pub namespace: String,
    /// The key within it.
    pub key: String,
}

/// What admission sets aside until the request settles.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[serde(deny_unknown_fields, rename_all = "snake_case")]
pub struct Hold {
    /// How much. By default, the cost of the estimated input plus the output cap.
    #[serde(default, skip_serializing_if = "is_default")]
    pub amount: Option<Program>,
    /// For how long. By default, as long as the request lives.
    #[serde(default, skip_serializing_if = "is_default")]
    pub ttl: Option<Program>,
}

impl Limit {
    /// Whether its response cost comes from the usage.
    pub fn counts_tokens(&self) -> bool {
        matches!(
            self.response_cost,
            Some(Cost::Tokens(_) | Cost::Expression(_))
        )
    }

    /// Whether tokens are all that it counts.
    pub fn is_token_budget(&self) -> bool {
        self.counts_tokens() && matches!(self.request_cost, None | Some(Cost::Number(0)))
    }

    /// The limit as the stores know it.
    pub fn to_ledger(&self) -> tokenweir_ledger::Limit {
        tokenweir_ledger::Limit {
            policy: self.policy.clone(),
            id: self.id.clone(),
            name: self.name.clone(),
            window: self.window,
        }
    }
}

impl TokenKind {
    /// Every kind, with its name in stats.
    pub const ALL: [(Self, &'static str); 6] = [
        (Self::Input, "input"),
        (Self::Output, "output"),
        (Self::Total, "total"),
        (Self::CachedInput, "cached_input"),
        (Self::CacheCreationInput, "cache_creation_input"),
        (Self::Reasoning, "reasoning"),
    ];

    /// This counter of `usage`.
    pub fn of(self, usage: &Usage) -> u64 {
        match self {
            Self::Input => usage.input_tokens,
            Self::Output => usage.output_tokens,
            Self::Total => usage.total_tokens,
            Self::CachedInput => usage.cached_input_tokens,
            Self::CacheCreationInput => usage.cache_creation_input_tokens,
            Self::Reasoning => usage.reasoning_tokens,
        }
    }
}
