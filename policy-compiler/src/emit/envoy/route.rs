//! One entry of the route table, and where it leads.

use tokenweir_plan::{Route, Source};

use super::credential::Credential;
use super::requirements::Requirements;
use crate::compiled::{BackendInfo, RuleInfo};
use crate::emit::address::Url;

/// The cluster of `--upstream` where the plan has no name for it.
pub const UPSTREAM: &str = "tokenweir-upstream";

/// The route of `GET /tokenweir/balance`, where it needs one of its own.
pub const BALANCE_ROUTE: &str = "tokenweir-balance";

/// One way for a request to be routed.
#[derive(Clone, Debug)]
pub struct Entry {
    /// Envoy's name for the route.
    pub name: String,
    /// The manifest and rule that it comes from.
    pub rule: Option<(Route, u32)>,
    /// The requests that take it.
    pub requirements: Requirements,
    /// The leading part of the path that is not sent on.
    pub mount: String,
    /// Where they go. Never empty.
    pub destinations: Vec<Destination>,
}

/// A cluster that gets a share of a route's requests.
#[derive(Clone, Debug, PartialEq)]
pub struct Destination {
    /// Envoy's name for the cluster.
    pub cluster: String,
    /// The model server that the cluster connects to.
    pub url: Url,
    /// The key that it is sent.
    pub key: Option<Credential>,
    /// Its share of the requests, relative to the weights of the route's other destinations.
    pub weight: u32,
}

impl Entry {
    /// Whether Envoy needs the model to match it.
    pub fn needs_model(&self) -> bool {
        self.requirements.reads(&Source::Model)
    }
}

/// Whether a backend of a rule gets traffic. This config does not fail over.
pub fn serves(rule: &RuleInfo, backend: &BackendInfo) -> bool {
    backend.weight > 0
        && rule
            .backends
            .iter()
            .all(|other| other.weight == 0 || other.priority >= backend.priority)
}
