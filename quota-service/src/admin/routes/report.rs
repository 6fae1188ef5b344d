//! `GET /v1/report`, which is written out as it is read.

use std::{collections::BTreeMap, sync::Arc};

use axum::{
    Extension,
    body::Body,
    extract::State,
    http::{StatusCode, header::CONTENT_TYPE},
    response::{IntoResponse, Response},
};
use clap::ValueEnum;
use futures_util::{StreamExt, TryStreamExt, stream};

use super::{Memory, Parsed, Served, counters::stored_tenant, limits};
use crate::{
    admin::api::{Error, Format, ReportQuery},
    books::{
        period::{self, Days},
        report::{Key, Report, Writer},
    },
    store::{Listing, Store},
};

/// Every limit that one Budget has had. Any of them may have kept its history at some time.
pub struct Budget {
    pub listings: Vec<Listing>,
    /// In the time zone of the limit that keeps its history now.
    pub today: u32,
}

pub async fn report(
    State(admin): Served,
    Extension(memory): Extension<Arc<Memory>>,
    query: Parsed<ReportQuery>,
) -> Result<Response, Error> {
    let (store, query) = (admin.store.clone(), query?.0);
    let by = keys(query.by.as_deref().unwrap_or("tenant"))?;
    let busy = "too many reports are under way: try again when one has finished";
    let permit = memory.reports.clone().try_acquire_owned();
    let permit = permit.map_err(|_| Error::new(StatusCode::TOO_MANY_REQUESTS, busy))?;
    let mut report = open(&store, &query, &by).await?;

    let is_csv = query.format == Some(Format::Csv);
    // The first rows are read before answering, so that a failure can still set the status.
    let first = report.next(&store).await?;
    let rest = stream::try_unfold(
        (report, store, permit),
        |(mut report, store, permit)| async {
            let rows = report.next(&store).await?;
            anyhow::Ok(rows.map(|rows| (rows, (report, store, permit))))
        },
    );
    let text = Writer::new(&by, is_csv).write(stream::iter(first.map(Ok)).chain(rest));
    // An error ends the connection without the last chunk, so no client takes a part for the whole.
    let body =
        Body::from_stream(text.inspect_err(|error| log::warn!("a report broke off: {error}")));
    let kind = match is_csv {
        true => "text/csv; charset=utf-8",
        false => "application/json",
    };
    Ok(([(CONTENT_TYPE, kind)], body).into_response())
}

/// The Budgets that a call names, by policy. If it names one, that one exists.
pub async fn budgets(
    store: &Store,
    policy: Option<&str>,
    domain: Option<&str>,
) -> Result<BTreeMap<String, Budget>, Error> {
    let mut listings: Vec<_> = (limits::known(store, policy).await?.into_iter())
        .map(|known| known.listing)
        .filter(|listing| listing.limit.details.is_budget)
        .filter(|listing| domain.is_none_or(|domain| domain == listing.domain))
        .collect();
    if listings.is_empty() && (policy.is_some() || domain.is_some()) {
        let problem = "there is no such Budget, and only a Budget has a history; see `limits`";
        return Err(Error::not_found(problem));
    }
    listings.sort_by_key(|listing| (listing.limit.details.keeps_history, listing.seen));
    let mut budgets = BTreeMap::<_, Budget>::new();
    for listing in listings.into_iter().rev() {
        let budget = budgets.entry(listing.limit.policy.clone());
        let budget = budget.or_insert_with(|| Budget {
            listings: Vec::new(),
            today: listing.limit.day(store.now()),
        });
        budget.listings.push(listing);
    }
    Ok(budgets)
}

async fn open(store: &Store, query: &ReportQuery, by: &[Key]) -> Result<Report, Error> {
    let tenant = query.tenant.as_deref().map(stored_tenant).transpose()?;
    // Wrong dates are an error even where there is nothing to report.
    let no_history = Report::open(store, &[], None, days(query, 0)?, by).await?;
    let mut found = BTreeMap::new();
    for (policy, budget) in budgets(store, query.policy.as_deref(), query.domain.as_deref()).await?
    {
        let asked = days(query, budget.today)?;
        let first = store.retention().first_day(budget.today);
        // A proxy dates its charges, and its clock may run a little ahead.
        let kept = first.max(*asked.start())..=(budget.today + 1).min(*asked.end());
        let report = Report::open(store, &budget.listings, tenant.as_ref(), kept, by).await?;
        if !report.is_empty() {
            found.insert(policy, report);
        }
    }
    if found.len() > 1 {
        let names: Vec<_> = found.into_keys().collect();
        let problem = format!(
            "one request can count under several Budgets, so choose a policy: {}",
            names.join(", ")
        );
        return Err(Error::new(StatusCode::CONFLICT, problem));
    }
    Ok(found.into_values().next().unwrap_or(no_history))
}

fn days(query: &ReportQuery, today: u32) -> Result<Days, Error> {
    let [month, from, to] = [&query.month, &query.from, &query.to].map(Option::as_deref);
    period::days(month, from, to, today).map_err(Error::bad_request)
}

fn keys(list: &str) -> Result<Vec<Key>, Error> {
    let mut keys = Vec::new();
    for name in list.split_terminator(',') {
        let problem = |_| Error::bad_request(format!("`by` takes tenant, model and day: {name:?}"));
        let key = Key::from_str(name.trim(), true).map_err(problem)?;
        if !keys.contains(&key) {
            keys.push(key);
        }
    }
    Ok(keys)
}
