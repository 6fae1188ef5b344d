//! The limits that the service knows, and which of them a call means.

use std::collections::HashMap;

use axum::{Json, extract::State, http::StatusCode};
use tokenweir_ledger::Tenant;

use super::{Answer, Parsed, Served};
use crate::{
    admin::api::{Error, LimitRow, LimitTenants, Limits, LimitsQuery, Tenants},
    books::{allowance, audit},
    store::{Listing, Store},
};

/// Proxies describe a Budget's limits every minute. One that has been left out for this many
/// milliseconds, while others were described, is no longer in their plan.
const RETIRED_AFTER: u64 = 90_000;
/// A tenant stays known for this many days after its last request under a Budget.
const KNOWN_FOR: u32 = 62;

/// A limit that the service knows.
#[derive(Clone)]
pub struct Known {
    pub listing: Listing,
    pub is_retired: bool,
}

pub async fn list(State(admin): Served, query: Parsed<LimitsQuery>) -> Answer<Limits> {
    let known = known(&admin.store, query?.policy.as_deref()).await?;
    let limits = known.iter().map(Known::row).collect();
    Ok(Json(Limits { limits }))
}

/// Commands match a name against this list on their own side, so that a name which turns out to be
/// a credential is never sent.
pub async fn tenants(State(admin): Served, query: Parsed<LimitsQuery>) -> Answer<Tenants> {
    let store = &admin.store;
    let known = known(store, query?.policy.as_deref()).await?;
    let listings: Vec<_> = known.iter().map(|known| known.listing.clone()).collect();
    let counted = allowance::tenants(store, &listings).await?;
    // A reset may leave no counter behind.
    let mut changed = HashMap::<_, Vec<_>>::new();
    for change in audit::list(store).await? {
        let tenants = changed.entry((change.domain, change.limit_id)).or_default();
        tenants.extend(Tenant::from_text(&change.stored_tenant));
    }
    let mut limits = Vec::new();
    for (known, mut tenants) in known.iter().zip(counted) {
        let Listing { domain, limit, .. } = &known.listing;
        let own = changed.remove(&(domain.clone(), limit.id.clone()));
        tenants.extend(own.unwrap_or_default());
        if limit.details.keeps_history {
            let today = limit.day(store.now());
            let days = today.saturating_sub(KNOWN_FOR)..=today;
            tenants.extend(store.history_tenants(&known.listing, days).await?);
        }
        limits.push(LimitTenants {
            limit: known.row(),
            tenants: tenants.iter().map(Tenant::to_string).collect(),
        });
    }
    Ok(Json(Tenants { limits }))
}

impl Known {
    pub fn row(&self) -> LimitRow {
        let Listing { domain, limit, .. } = &self.listing;
        LimitRow {
            domain: domain.clone(),
            policy: limit.policy.clone(),
            limit: limit.name.clone(),
            limit_id: limit.id.clone(),
            window: limit.window.to_string(),
            per_tenant: self.listing.per_tenant,
            ceiling: limit.details.ceiling.or(self.listing.ceiling),
            unit: limit.details.unit,
            parts: limit.details.parts.clone(),
            shadow: limit.details.is_shadow,
            has_history: limit.details.is_budget,
            retired: self.is_retired,
        }
    }
}

/// The limits of one policy or of all, by policy and then by name.
pub async fn known(store: &Store, policy: Option<&str>) -> Result<Vec<Known>, Error> {
    let listings = store.limits().await?;
    let mut latest = HashMap::new();
    for listing in listings.iter().filter(|one| one.limit.details.is_budget) {
        let seen = latest.entry(&listing.domain).or_insert(0);
        *seen = listing.seen.max(*seen);
    }
    let is_retired = |listing: &Listing| {
        listing.limit.details.is_budget && listing.seen + RETIRED_AFTER < latest[&listing.domain]
    };
    let is_wanted = |listing: &&Listing| policy.is_none_or(|name| name == listing.limit.policy);
    let mut known: Vec<_> = (listings.iter().filter(is_wanted))
        .map(|listing| Known {
            listing: listing.clone(),
            is_retired: is_retired(listing),
        })
        .collect();
    known.sort_by_cached_key(|Known { listing, .. }| {
        let limit = &listing.limit;
        (limit.policy.clone(), limit.name.clone(), listing.prefix())
    });
    Ok(known)
}

/// The limits that a call names; at least one. Retired ones count only where there is no other.
pub async fn select(
    store: &Store,
    policy: &str,
    name: Option<&String>,
    fleet: Option<&String>,
) -> Result<Vec<Known>, Error> {
    let mut found = known(store, Some(policy)).await?;
    if found.is_empty() {
        return Err(Error::not_found(format!(
            "no request has been seen under the policy {policy:?}; see `limits`"
        )));
    }
    found.retain(|Known { listing, .. }| {
        name.is_none_or(|name| [&listing.limit.name, &listing.limit.id].contains(&name))
            && fleet.is_none_or(|fleet| *fleet == listing.domain)
    });
    if found.is_empty() {
        return Err(Error::not_found(format!(
            "the policy {policy:?} has no such limit or domain; see `limits`"
        )));
    }
    if found.iter().any(|known| !known.is_retired) {
        found.retain(|known| !known.is_retired);
    }
    Ok(found)
}

/// The error for a call that matches more limits than it can use.
pub fn ambiguous<'a>(advice: &str, found: impl ExactSizeIterator<Item = &'a Known>) -> Error {
    let name = |known: &Known| {
        let Listing { limit, domain, .. } = &known.listing;
        let (name, window, id) = (&limit.name, limit.window, &limit.id);
        format!("{name:?} ({window}, id {id}) in {domain:?}")
    };
    let count = found.len();
    let some: Vec<_> = found.take(10).map(name).collect();
    let message = format!("{advice}; {count} match, among them {}", some.join(", "));
    Error::new(StatusCode::CONFLICT, message)
}
