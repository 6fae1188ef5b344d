//! Kuadrant's TokenRateLimitPolicy: named limits with CEL conditions and counters.

mod bind;
mod read;

use std::collections::BTreeMap;

pub(crate) use bind::layer;

use crate::policy::{Draft, Expression, Policy};
use crate::topology::TargetRef;

pub(crate) struct TokenPolicy {
    policy: Policy,
    pub target: Option<TargetRef>,
    overrides: bool,
    /// Whether it combines with other policies limit by limit, and not all or nothing.
    merges: bool,
    /// Conditions on all of its limits.
    when: Vec<Expression>,
    /// `dataExtraction`'s pointers to the total tokens.
    total_pointers: Vec<String>,
    /// Each named limit, as one draft for each of its rates.
    limits: BTreeMap<String, Vec<Draft>>,
}
