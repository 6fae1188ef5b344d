//! Envoy Gateway's BackendTrafficPolicy: global rate limits, priced by `llmRequestCosts`.

mod bind;
mod price;
mod read;

pub(crate) use bind::layer;

use crate::input::Span;
use crate::policy::{Draft, Policy};
use crate::topology::TargetRef;

/// Also one without rate limits, since it displaces a more general one all the same.
pub(crate) struct TrafficPolicy {
    policy: Policy,
    pub targets: Vec<TargetRef>,
    /// `None` without a `rateLimit`.
    rules: Option<Vec<Rule>>,
    merge: Option<Merge>,
}

/// How a route's policy combines with its Gateway's.
#[derive(Clone, Copy, PartialEq)]
enum Merge {
    /// Both lists of rules apply.
    Strategic,
    /// Its own list, if it has one, replaces the Gateway's.
    Json,
}

struct Rule {
    draft: Draft,
    /// The key of `llmRequestCosts` that prices it, which each route defines for itself.
    cost_key: Option<(String, Span)>,
}

impl TrafficPolicy {
    pub fn has_rate_limit(&self) -> bool {
        self.rules.is_some()
    }

    fn rules(&self) -> &[Rule] {
        self.rules.as_deref().unwrap_or_default()
    }
}
