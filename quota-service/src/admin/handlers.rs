//! The admin API's routes.

use std::{collections::HashMap, sync::Arc};

use axum::{
    Json,
    extract::{
        Query, State,
        rejection::{JsonRejection, QueryRejection},
    },
    http::StatusCode,
};
use futures_util::{StreamExt, TryStreamExt, stream};
use tokenweir_ledger::{Counter, Tenant};

use super::{
    Admin,
    api::{CounterRow, Counters, CountersQuery, Error, LimitRow, Limits, LimitsQuery, Target},
};
use crate::store::{Listing, Store};

const DEFAULT_PAGE_SIZE: usize = 100;
const MAX_PAGE_SIZE: usize = 1000;
/// The most reads that one call has under way.
const FAN_OUT: usize = 32;

type Answer<T> = Result<Json<T>, Error>;

pub async fn limits(
    State(admin): State<Arc<Admin>>,
    query: Result<Query<LimitsQuery>, QueryRejection>,
) -> Answer<Limits> {
    let listings = sorted_listings(&admin.store, query?.policy.as_deref()).await?;
    Ok(Json(Limits {
        limits: listings.iter().map(limit_row).collect(),
    }))
}

pub async fn counters(
    State(admin): State<Arc<Admin>>,
    query: Result<Query<CountersQuery>, QueryRejection>,
) -> Answer<Counters> {
    let Query(CountersQuery {
        policy,
        limit,
        domain,
        cursor,
        page_size,
    }) = query?;
    let size = page_size.unwrap_or(DEFAULT_PAGE_SIZE);
    if !(1..=MAX_PAGE_SIZE).contains(&size) {
        return Err(bad_request(format!(
            "page_size must be from 1 to {MAX_PAGE_SIZE}"
        )));
    }
    let listings = select(
        &admin.store,
        &Target {
            policy,
            limit,
            domain,
            ..Target::default()
        },
    )
    .await?;
    let cursor = cursor.as_deref().filter(|cursor| !cursor.is_empty());
    let page = admin.store.scan(&listings, cursor, size).await?;
    let page = page.ok_or_else(|| bad_request("the cursor is not valid: start the list again"))?;
    let by_prefix: HashMap<_, _> = listings
        .into_iter()
        .map(|listing| (listing.prefix(), listing))
        .collect();
    let paths = page.paths.iter().filter_map(|path| path.split());
    let found = paths.filter_map(|(prefix, tenant)| Some((by_prefix.get(prefix)?.clone(), tenant)));
    let mut counters = read(&admin.store, found.collect()).await?;
    counters.retain(is_live);
    Ok(Json(Counters {
        counters,
        next_cursor: page.next,
    }))
}

pub async fn spend(
    State(admin): State<Arc<Admin>>,
    query: Result<Query<Target>, QueryRejection>,
) -> Answer<Counters> {
    let Query(target) = query?;
    if target.tokens.is_some() || target.grants.is_some() {
        return Err(bad_request("`tokens` and `grants` have no meaning here"));
    }
    answer(&admin.store, tenants_counters(&admin.store, &target).await?).await
}

pub async fn reset(
    State(admin): State<Arc<Admin>>,
    body: Result<Json<Target>, JsonRejection>,
) -> Answer<Counters> {
    let Json(target) = body?;
    if target.tokens.is_some() {
        return Err(bad_request(
            "`tokens` has no meaning here: a reset forgets all the spend",
        ));
    }
    let found = tenants_counters(&admin.store, &target).await?;
    if found
        .windows(2)
        .any(|pair| pair[0].0.domain != pair[1].0.domain)
    {
        return Err(ambiguous(
            "the policy is in several domains: name one",
            &found,
        ));
    }
    let with_grants = target.grants.unwrap_or_default();
    for (listing, tenant) in &found {
        admin
            .store
            .reset(&listing.domain, &counter(listing, tenant), with_grants)
            .await?;
        admin.metrics.resets.inc();
        let what = if with_grants {
            "spend and grants"
        } else {
            "spend"
        };
        log::info!("reset the {what} of {}", describe(listing, tenant));
    }
    answer(&admin.store, found).await
}

pub async fn grant(
    State(admin): State<Arc<Admin>>,
    body: Result<Json<Target>, JsonRejection>,
) -> Answer<Counters> {
    let Json(target) = body?;
    let (Some(tokens @ 1..), None) = (target.tokens, target.grants) else {
        return Err(bad_request(
            "a grant needs `tokens` of at least 1, and takes no `grants`",
        ));
    };
    let found = tenants_counters(&admin.store, &target).await?;
    let [(listing, tenant)] = &found[..] else {
        return Err(ambiguous(
            "a grant is for one limit: name it, or its domain",
            &found,
        ));
    };
    admin
        .store
        .grant(&listing.domain, &counter(listing, tenant), tokens)
        .await?;
    admin.metrics.grants.inc();
    log::info!("granted {tokens} to {}", describe(listing, tenant));
    answer(&admin.store, found).await
}

async fn sorted_listings(store: &Store, policy: Option<&str>) -> Result<Vec<Listing>, Error> {
    let mut listings = store.limits().await?;
    listings.retain(|listing| policy.is_none_or(|policy| policy == listing.limit.policy));
    listings.sort_by_cached_key(|listing| {
        (
            listing.limit.policy.clone(),
            listing.limit.name.clone(),
            listing.prefix(),
        )
    });
    Ok(listings)
}

/// The limits that `target` names; at least one.
async fn select(store: &Store, target: &Target) -> Result<Vec<Listing>, Error> {
    let Target {
        policy,
        limit: name,
        domain: fleet,
        ..
    } = target;
    let mut listings = sorted_listings(store, Some(policy)).await?;
    if listings.is_empty() {
        return Err(not_found(format!(
            "no request has been seen under the policy {policy:?}; see `limits`"
        )));
    }
    listings.retain(|Listing { limit, domain, .. }| {
        name.as_ref()
            .is_none_or(|name| [&limit.name, &limit.id].contains(&name))
            && fleet.as_ref().is_none_or(|fleet| fleet == domain)
    });
    if listings.is_empty() {
        return Err(not_found(format!(
            "the policy {policy:?} has no such limit or domain; see `limits`"
        )));
    }
    Ok(listings)
}

/// The counters that `target` names; at least one.
async fn tenants_counters(store: &Store, target: &Target) -> Result<Vec<(Listing, Tenant)>, Error> {
    let tenant = Tenant::from_text(&target.tenant)
        .ok_or_else(|| bad_request("write the tenant as `counters` shows it, percent-escaped"))?;
    let is_named = !target.tenant.is_empty();
    let mut listings = select(store, target).await?;
    listings.retain(|listing| listing.per_tenant == is_named);
    match (listings.is_empty(), is_named) {
        (true, true) => Err(not_found(
            "everyone shares one counter here: leave the tenant out",
        )),
        (true, false) => Err(not_found("each tenant has a counter here: name the tenant")),
        _ => Ok(listings
            .into_iter()
            .map(|listing| (listing, tenant.clone()))
            .collect()),
    }
}

async fn answer(store: &Store, found: Vec<(Listing, Tenant)>) -> Answer<Counters> {
    Ok(Json(Counters {
        counters: read(store, found).await?,
        next_cursor: None,
    }))
}

async fn read(store: &Store, found: Vec<(Listing, Tenant)>) -> Result<Vec<CounterRow>, Error> {
    let row = |(listing, tenant): (Listing, Tenant)| async move {
        let spend = store
            .spend(&listing.domain, &counter(&listing, &tenant))
            .await?;
        Ok(CounterRow {
            limit: limit_row(&listing),
            tenant: tenant.to_string(),
            used: spend.used,
            held: spend.held,
            granted: spend.granted,
            reset_seconds: spend.reset.div_ceil(1000),
        })
    };
    stream::iter(found)
        .map(row)
        .buffered(FAN_OUT)
        .try_collect()
        .await
}

fn is_live(row: &CounterRow) -> bool {
    row.used > 0 || row.held > 0 || row.granted > 0
}

fn counter(listing: &Listing, tenant: &Tenant) -> Counter {
    Counter {
        limit: listing.limit.clone(),
        tenant: tenant.clone(),
    }
}

fn limit_row(listing: &Listing) -> LimitRow {
    LimitRow {
        domain: listing.domain.clone(),
        policy: listing.limit.policy.clone(),
        limit: listing.limit.name.clone(),
        limit_id: listing.limit.id.clone(),
        window: listing.limit.window.to_string(),
        per_tenant: listing.per_tenant,
        ceiling: listing.ceiling,
    }
}

/// Quoted, so that no name can forge a log line.
fn describe(Listing { limit, domain, .. }: &Listing, tenant: &Tenant) -> String {
    let (tenant, policy, name) = (tenant.as_str(), &limit.policy, &limit.name);
    format!("tenant {tenant:?}, policy {policy:?}, limit {name:?}, domain {domain:?}")
}

fn ambiguous(advice: &str, found: &[(Listing, Tenant)]) -> Error {
    let name = |(Listing { limit, domain, .. }, _): &(Listing, _)| {
        format!(
            "{:?} ({}, id {}) in {domain:?}",
            limit.name, limit.window, limit.id
        )
    };
    let some: Vec<_> = found.iter().take(10).map(name).collect();
    let message = format!(
        "{advice}; {} match, among them {}",
        found.len(),
        some.join(", ")
    );
    Error::new(StatusCode::CONFLICT, message)
}

fn bad_request(cause: impl Into<String>) -> Error {
    Error::new(StatusCode::BAD_REQUEST, cause)
}

fn not_found(cause: impl Into<String>) -> Error {
    Error::new(StatusCode::NOT_FOUND, cause)
}
