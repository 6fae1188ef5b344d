//! Changing counters, and the list of those changes.

use std::{net::SocketAddr, sync::Arc};

use axum::{
    Extension, Json,
    extract::{State, rejection::JsonRejection},
};
use tokenweir_ledger::{Tenant, UNLIMITED, Unit, tally::MAX_HOLDS};

use super::{
    Answer, Memory, Parsed, Served,
    counters::{answer, named_by, takes_only},
    limits::{Known, ambiguous},
};
use crate::{
    admin::{
        Admin,
        api::{Amount, Audit, AuditQuery, Counters, Error, Target},
    },
    books::audit::{self, Action},
};

type Sent = Result<Json<Target>, JsonRejection>;
type Caller = (Extension<SocketAddr>, Extension<Arc<Memory>>);

pub async fn reset(State(admin): Served, caller: Caller, body: Sent) -> Answer<Counters> {
    let Json(target) = body?;
    takes_only(&target, &["grants"])?;
    let found = named_by(&admin.store, &target).await?;
    let is_one_fleet = (found.iter().map(|(known, _)| &known.listing.domain))
        .all(|domain| *domain == found[0].0.listing.domain);
    if !is_one_fleet {
        let advice = "the policy is in several domains: name one";
        return Err(ambiguous(advice, found.iter().map(|(known, _)| known)));
    }
    let with_grants = target.grants.unwrap_or_default();
    apply(&admin, caller, &found, Action::Reset { with_grants }).await
}

pub async fn grant(State(admin): Served, caller: Caller, body: Sent) -> Answer<Counters> {
    let Json(target) = body?;
    takes_only(&target, &["tokens", "amount"])?;
    let malformed = || Error::bad_request("a grant needs `tokens` of at least 1, or an `amount`");
    if target.tokens.is_some() == target.amount.is_some() || target.tokens == Some(0) {
        return Err(malformed());
    }
    let found = named_by(&admin.store, &target).await?;
    let unit = unit_of_only(&found, "a grant")?;
    let count = match &target.amount {
        Some(amount) => count(amount, unit)?,
        None => target.tokens.ok_or_else(malformed)?,
    };
    if count == 0 {
        return Err(Error::bad_request("a grant must be more than 0"));
    }
    if unit == Unit::InFlight {
        let problem = "requests in flight have no window for a grant to last: set a limit instead";
        return Err(Error::bad_request(problem));
    }
    apply(&admin, caller, &found, Action::Grant(count)).await
}

pub async fn limit(State(admin): Served, caller: Caller, body: Sent) -> Answer<Counters> {
    let Json(target) = body?;
    takes_only(&target, &["amount", "clear"])?;
    if target.amount.is_some() == (target.clear == Some(true)) {
        return Err(Error::bad_request("give either an `amount` or `clear`"));
    }
    let found = named_by(&admin.store, &target).await?;
    let unit = unit_of_only(&found, "a standing limit")?;
    let count = (target.amount.as_ref()).map(|amount| count(amount, unit));
    let action = match count.transpose()? {
        Some(count) if unit == Unit::InFlight && count > MAX_HOLDS as u64 && count != UNLIMITED => {
            let problem = format!("a tenant can have at most {MAX_HOLDS} requests in flight");
            return Err(Error::bad_request(problem));
        }
        Some(count) => Action::SetLimit(count),
        None => Action::ClearLimit,
    };
    apply(&admin, caller, &found, action).await
}

pub async fn list(State(admin): Served, query: Parsed<AuditQuery>) -> Answer<Audit> {
    let AuditQuery { policy, page_size } = query?.0;
    let changes = (audit::list(&admin.store).await?)
        .filter(|change| policy.as_ref().is_none_or(|name| *name == change.policy))
        .take(page_size.unwrap_or(usize::MAX))
        .collect();
    Ok(Json(Audit { changes }))
}

fn unit_of_only(found: &[(Known, Tenant)], what: &str) -> Result<Unit, Error> {
    match found {
        [(known, _)] => Ok(known.listing.limit.details.unit),
        _ => Err(ambiguous(
            &format!("{what} is for one limit: name it, or its domain"),
            found.iter().map(|(known, _)| known),
        )),
    }
}

fn count(amount: &Amount, unit: Unit) -> Result<u64, Error> {
    let problem = |bad| Error::bad_request(format!("this limit is in {unit}: {bad}"));
    amount.count(unit).map_err(problem)
}

async fn apply(
    admin: &Admin,
    (Extension(peer), Extension(memory)): Caller,
    found: &[(Known, Tenant)],
    action: Action,
) -> Answer<Counters> {
    let from = peer.ip().to_canonical().to_string();
    for (known, tenant) in found {
        // A task of its own finishes the change and its entry even if the caller hangs up.
        let (store, listing) = (admin.store.clone(), known.listing.clone());
        let (tenant, from) = (tenant.clone(), from.clone());
        let change = async move { audit::apply(&store, &listing, &tenant, action, &from).await };
        tokio::spawn(change).await.map_err(Error::internal)??;
        match action {
            Action::Reset { .. } => admin.metrics.resets.inc(),
            Action::Grant(_) => admin.metrics.grants.inc(),
            Action::SetLimit(_) | Action::ClearLimit => admin.metrics.limits.inc(),
        };
    }
    memory.allowances.clear().await;
    answer(&admin.store, found).await
}
