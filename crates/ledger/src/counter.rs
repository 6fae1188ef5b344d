//! Limits and their counters.

use std::hash::{Hash, Hasher};
use std::sync::Arc;

use crate::{Tenant, Window};

/// What a store knows of a limit. The ceiling is not part of it, so raising one keeps the spend.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Limit {
    /// The policy it came from: `QuotaPolicy/namespace/name`.
    pub policy: String,
    /// 16 to 32 lower-case letters and digits. With the tenant, a counter's whole identity.
    pub id: String,
    /// For people; may change.
    pub name: String,
    /// When spend is forgotten.
    pub window: Window,
}

impl Limit {
    /// Whether `id` has the form of a limit's id.
    pub fn is_valid_id(id: &str) -> bool {
        let allowed = |byte: u8| byte.is_ascii_lowercase() || byte.is_ascii_digit();
        (16..=32).contains(&id.len()) && id.bytes().all(allowed)
    }
}

/// One tenant's spend under one limit. Counters compare by the limit's id and the tenant alone.
#[derive(Clone, Debug)]
pub struct Counter {
    /// The limit.
    pub limit: Arc<Limit>,
    /// Whose spend it is.
    pub tenant: Tenant,
}

impl PartialEq for Counter {
    fn eq(&self, other: &Self) -> bool {
        self.limit.id == other.limit.id && self.tenant == other.tenant
    }
}

impl Eq for Counter {}

impl Hash for Counter {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.limit.id.hash(state);
        self.tenant.hash(state);
    }
}
