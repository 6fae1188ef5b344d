//! Reading counters as they are stored.

use std::collections::HashMap;

use axum::{Json, extract::State};
use tokenweir_ledger::Tenant;

use super::{
    Answer, Parsed, Served,
    limits::{self, Known},
};
use crate::{
    admin::api::{CounterRow, Counters, CountersQuery, Error, LimitRow, Target},
    books::{allowance, names},
    store::Store,
};

const DEFAULT_PAGE_SIZE: usize = 100;
const MAX_PAGE_SIZE: usize = 1000;

pub async fn list(State(admin): Served, query: Parsed<CountersQuery>) -> Answer<Counters> {
    let (store, query) = (&admin.store, query?.0);
    let size = query.page_size.unwrap_or(DEFAULT_PAGE_SIZE);
    if !(1..=MAX_PAGE_SIZE).contains(&size) {
        let problem = format!("page_size must be from 1 to {MAX_PAGE_SIZE}");
        return Err(Error::bad_request(problem));
    }
    let (limit, domain) = (query.limit.as_ref(), query.domain.as_ref());
    let known = limits::select(store, &query.policy, limit, domain).await?;
    let listings: Vec<_> = known.iter().map(|known| known.listing.clone()).collect();
    let cursor = query.cursor.as_deref().filter(|cursor| !cursor.is_empty());
    let page = store.scan(&listings, cursor, size).await?;
    let page =
        page.ok_or_else(|| Error::bad_request("the cursor is not valid: start the list again"))?;

    let mut by_prefix = HashMap::<_, Vec<_>>::new();
    for (prefix, tenant) in page.paths.iter().filter_map(|path| path.split()) {
        by_prefix.entry(prefix).or_default().push(tenant);
    }
    let mut counters = Vec::new();
    for known in &known {
        if let Some(tenants) = by_prefix.get(known.listing.prefix().as_str()) {
            counters.extend(rows(store, known, tenants).await?);
        }
    }
    counters.retain(|row| row.used > 0 || row.held > 0 || row.granted > 0 || row.standing_limit);
    Ok(Json(Counters {
        counters,
        next_cursor: page.next,
    }))
}

pub async fn spend(State(admin): Served, query: Parsed<Target>) -> Answer<Counters> {
    let target = query?.0;
    takes_only(&target, &[])?;
    answer(&admin.store, &named_by(&admin.store, &target).await?).await
}

/// Refuses the fields of a [`Target`] that are meant for another route.
pub fn takes_only(target: &Target, allowed: &[&str]) -> Result<(), Error> {
    let given = [
        ("tokens", target.tokens.is_some()),
        ("amount", target.amount.is_some()),
        ("grants", target.grants.is_some()),
        ("clear", target.clear.is_some()),
    ];
    let is_stray = |(name, is_given): &(&str, bool)| *is_given && !allowed.contains(name);
    match given.into_iter().find(is_stray) {
        Some((name, _)) => Err(Error::bad_request(format!("`{name}` has no meaning here"))),
        None => Ok(()),
    }
}

/// The counters that `target` names; at least one.
pub async fn named_by(store: &Store, target: &Target) -> Result<Vec<(Known, Tenant)>, Error> {
    let tenant = stored_tenant(&target.tenant)?;
    let is_named = !target.tenant.is_empty();
    let (limit, domain) = (target.limit.as_ref(), target.domain.as_ref());
    let mut known = limits::select(store, &target.policy, limit, domain).await?;
    known.retain(|known| known.listing.per_tenant == is_named);
    let Some(first) = known.first() else {
        return Err(Error::not_found(if is_named {
            "everyone shares one counter here: leave the tenant out"
        } else {
            "each tenant has a counter here: name the tenant"
        }));
    };
    let with_tenant = |known: &Known| {
        let tenant = names::checked(&tenant, &known.listing.limit.details.parts)?;
        Some((known.clone(), tenant))
    };
    let found: Vec<_> = known.iter().filter_map(with_tenant).collect();
    if found.is_empty() {
        let parts = first.listing.limit.details.parts.iter();
        let form: Vec<_> = parts.map(|part| format!("<{}>", part.name)).collect();
        return Err(Error::not_found(format!(
            "no request uses such a counter: tenants are stored as {} here; see `counters`",
            form.join("/")
        )));
    }
    Ok(found)
}

pub fn stored_tenant(text: &str) -> Result<Tenant, Error> {
    let advice = "write the tenant as `counters` shows it, percent-escaped";
    Tenant::from_text(text).ok_or_else(|| Error::bad_request(advice))
}

/// These counters as they are now.
pub async fn answer(store: &Store, found: &[(Known, Tenant)]) -> Answer<Counters> {
    let mut answer = Counters::default();
    for (known, tenant) in found {
        let rows = rows(store, known, std::slice::from_ref(tenant)).await?;
        answer.counters.extend(rows);
    }
    Ok(Json(answer))
}

async fn rows(store: &Store, known: &Known, tenants: &[Tenant]) -> Result<Vec<CounterRow>, Error> {
    let allowances = allowance::read(store, &known.listing, tenants).await?;
    let row = |allowance: &allowance::Allowance| CounterRow {
        limit: LimitRow {
            ceiling: allowance.limit,
            ..known.row()
        },
        tenant: allowance.tenant.to_string(),
        used: allowance.spend.used,
        held: allowance.spend.held,
        granted: allowance.spend.granted,
        standing_limit: allowance.spend.limit.is_some(),
        reset_seconds: allowance.spend.reset.div_ceil(1000),
    };
    Ok(allowances.iter().map(row).collect())
}
