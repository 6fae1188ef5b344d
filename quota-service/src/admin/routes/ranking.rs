//! One limit's tenants, ranked by the share of their budget that they have used.

use std::{cmp::Reverse, sync::Arc};

use axum::{Extension, Json, extract::State};
use tokenweir_ledger::UNLIMITED;

use super::{Answer, Memory, Parsed, Served, counters::stored_tenant, limits};
use crate::{
    admin::api::{Amount, Balance, Ranking, RankingQuery},
    books::{
        allowance::{self, Allowance, Period},
        names, period,
    },
    store::{Failure, Listing, Store},
};

const DEFAULT_PAGE_SIZE: usize = 100;

pub async fn ranking(
    State(admin): Served,
    Extension(memory): Extension<Arc<Memory>>,
    query: Parsed<RankingQuery>,
) -> Answer<Ranking> {
    let (store, query) = (&admin.store, query?.0);
    let (limit, domain) = (query.limit.as_ref(), query.domain.as_ref());
    let known = limits::select(store, &query.policy, limit, domain).await?;
    let [limits::Known { listing, .. }] = &known[..] else {
        let advice = "a ranking is of one limit: name it, or its domain";
        return Err(limits::ambiguous(advice, known.iter()));
    };
    let allowances = match &query.tenant {
        Some(tenant) => Arc::new(allowance::read(store, listing, &[stored_tenant(tenant)?]).await?),
        None if query.cached == Some(true) => {
            (memory
                .allowances
                .get(listing.prefix(), ranked(store, listing)))
            .await?
        }
        None => Arc::new(ranked(store, listing).await?),
    };

    let search = query.search.unwrap_or_default().trim().to_lowercase();
    let is_found = |allowance: &&Allowance| {
        let name = || names::name_and_route(&listing.limit, &allowance.tenant).0;
        search.is_empty() || name().to_lowercase().contains(&search)
    };
    let matching: Vec<_> = allowances.iter().filter(is_found).collect();
    let now = store.now();
    let period = Period::of(listing, now);
    let count =
        |test: &dyn Fn(&Allowance) -> bool| allowances.iter().filter(|one| test(one)).count();
    let used = allowances.iter().map(|allowance| allowance.used);
    let amount = |count| Amount::new(listing.limit.details.unit, count);
    let ceiling = listing.limit.details.ceiling.or(listing.ceiling);
    Ok(Json(Ranking {
        tenants: allowances.len(),
        matching: matching.len(),
        used: amount(used.fold(0, u64::saturating_add)),
        used_up: count(&|allowance| allowance.has_reached(100)),
        heading_over: count(&|allowance| allowance.is_heading_over(period, now)),
        ceiling: ceiling.filter(|&ceiling| ceiling != UNLIMITED).map(amount),
        period_ends_at: period.map(|period| period::instant(period.end)),
        balances: (matching.into_iter())
            .take(query.page_size.unwrap_or(DEFAULT_PAGE_SIZE))
            .map(|allowance| balance(listing, allowance, period, now))
            .collect(),
    }))
}

async fn ranked(store: &Store, listing: &Listing) -> Result<Vec<Allowance>, Failure> {
    let mut allowances = allowance::read_all(store, listing).await?;
    allowances.sort_by_cached_key(|allowance| Reverse((allowance.share(), allowance.used)));
    Ok(allowances)
}

fn balance(listing: &Listing, allowance: &Allowance, period: Option<Period>, now: u64) -> Balance {
    let (limit, spend) = (&listing.limit, allowance.spend);
    let (tenant, route) = names::name_and_route(limit, &allowance.tenant);
    let amount = |count| Amount::new(limit.details.unit, count);
    let taken = allowance.used.saturating_add(allowance.held);
    let resets_at = match period {
        Some(period) => Some(period.end),
        None if spend.used > 0 => Some(now.saturating_add(spend.reset).saturating_add(999)),
        None => None,
    };
    Balance {
        domain: listing.domain.clone(),
        policy: limit.policy.clone(),
        limit: limit.name.clone(),
        window: limit.window.to_string(),
        tenant,
        route,
        stored_tenant: allowance.tenant.to_string(),
        unit: limit.details.unit,
        ceiling: allowance.ceiling().map(amount),
        used: amount(allowance.used),
        held: amount(allowance.held),
        granted: amount(spend.granted),
        remaining: (allowance.ceiling()).map(|ceiling| amount(ceiling.saturating_sub(taken))),
        standing_limit: spend.limit.is_some(),
        percent: allowance.share().map(|share| (share / 100) as f64 / 100.0),
        projected: allowance.projected(period, now).map(amount),
        is_heading_over: allowance.is_heading_over(period, now),
        resets_at: resets_at.map(period::instant),
    }
}
