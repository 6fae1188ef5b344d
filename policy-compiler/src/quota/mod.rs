//! Envoy AI Gateway's QuotaPolicy: token budgets for each model of a backend.

mod bind;
mod read;

pub(crate) use bind::layer;

use crate::ObjectName;
use crate::input::Span;
use crate::policy::{Draft, Policy};

pub(crate) struct QuotaPolicy {
    policy: Policy,
    backends: Vec<BackendQuotas>,
}

/// What a policy puts on one of its targets. Each target has counters of its own.
struct BackendQuotas {
    backend: ObjectName,
    span: Span,
    quotas: Vec<Quota>,
}

/// The buckets of one model, or the one of `serviceQuota`.
struct Quota {
    /// `None` for `serviceQuota`.
    model: Option<String>,
    span: Span,
    buckets: Vec<Draft>,
}
