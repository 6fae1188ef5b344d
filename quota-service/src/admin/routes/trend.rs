//! `GET /v1/trend`: what the page's two charts show of one month.

use std::{cmp::Reverse, collections::BTreeMap, sync::Arc};

use axum::{Extension, Json, extract::State};
use serde::{Deserialize, Serialize};
use tokenweir_ledger::{Date, NANODOLLARS_PER_DOLLAR, Totals, Unit, history::OTHER_MODELS};

use super::{Answer, Memory, Parsed, Served, counters::stored_tenant, report::budgets};
use crate::{
    admin::api::{Amount, Error},
    books::{
        chart::{self, COLORS},
        period::{self, Days},
        report::{self, Rows},
    },
};

/// The place, in a day's parts, of all the smaller models together.
const REST: usize = COLORS.len() - 1;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct TrendQuery {
    policy: String,
    domain: Option<String>,
    tenant: Option<String>,
    month: Option<String>,
    /// Of the chart, in pixels.
    width: Option<u32>,
}

#[derive(Serialize)]
pub struct Trend {
    month: String,
    /// The months that are still kept, the latest first.
    months: Vec<String>,
    /// False if the figures are running sums, which may miss a few requests.
    is_exact: bool,
    unit: Unit,
    total: Amount,
    days: Vec<Day>,
    models: Vec<Model>,
    chart: String,
}

#[derive(Serialize)]
struct Day {
    day: String,
    amount: Amount,
}

#[derive(Serialize)]
struct Model {
    model: String,
    amount: Amount,
    color: String,
}

pub async fn trend(
    State(admin): Served,
    Extension(memory): Extension<Arc<Memory>>,
    query: Parsed<TrendQuery>,
) -> Answer<Trend> {
    let (store, query) = (&admin.store, query?.0);
    let found = budgets(store, Some(&query.policy), query.domain.as_deref()).await?;
    let budget = found.values().next();
    let budget = budget.ok_or_else(|| Error::not_found("there is no such Budget"))?;
    let month = period::days(query.month.as_deref(), None, None, budget.today);
    let month = month.map_err(Error::bad_request)?;
    let (listings, days) = (&budget.listings, month.clone());
    let read = match query.tenant.as_deref().map(stored_tenant).transpose()? {
        Some(tenant) => {
            let rows = report::of_tenant(store, listings, Some(&tenant), days).await?;
            Arc::new((rows, true))
        }
        None => {
            let question = format!("{:?}", (&query.policy, &query.domain, &month));
            (memory
                .totals
                .get(question, report::totals(store, listings, days)))
            .await?
        }
    };
    let (rows, is_exact) = (&read.0, read.1);
    let in_dollars = listings
        .iter()
        .any(|one| one.limit.details.unit == Unit::Usd)
        || rows.values().any(|totals| totals.nanodollars > 0);
    let unit = if in_dollars { Unit::Usd } else { Unit::Tokens };
    let width = query.width.unwrap_or(720).clamp(240, 2000);

    let kept = store.retention().first_day(budget.today)..=budget.today;
    let mut months: Vec<_> = kept.rev().map(period::month_name).collect();
    months.dedup();
    Ok(Json(Trend {
        months,
        is_exact,
        ..draw(rows, month, unit, width)?
    }))
}

fn draw(rows: &Rows, month: Days, unit: Unit, width: u32) -> Result<Trend, Error> {
    let named = largest_models(rows, unit);
    let mut days = vec![[0_u64; COLORS.len()]; month.clone().count()];
    for (group, totals) in rows.iter().filter(|(group, _)| month.contains(&group.day)) {
        let place = named.iter().position(|model| **model == group.model);
        let part = &mut days[(group.day - month.start()) as usize][place.unwrap_or(REST)];
        *part = part.saturating_add(measure(totals, unit));
    }

    let of_place = |place: usize| sum(days.iter().map(|parts| parts[place]));
    let model = |(place, name): (usize, &str)| {
        let plotters::style::RGBColor(red, green, blue) = COLORS[place];
        Model {
            model: if name.is_empty() { "(no model)" } else { name }.to_owned(),
            amount: Amount::new(unit, of_place(place)),
            color: format!("#{red:02x}{green:02x}{blue:02x}"),
        }
    };
    let rest = (of_place(REST) > 0).then_some((REST, "All others"));
    let day = |(day, parts): (u32, &[u64; COLORS.len()])| Day {
        day: Date::from_days(day).to_string(),
        amount: Amount::new(unit, sum(*parts)),
    };
    let (prefix, scale) = match unit {
        Unit::Usd => ("$", NANODOLLARS_PER_DOLLAR as f64),
        _ => ("", 1.0),
    };
    let heights: Vec<_> = (days.iter())
        .map(|parts| parts.map(|part| part as f64 / scale))
        .collect();
    Ok(Trend {
        month: period::month_name(*month.start()),
        months: Vec::new(),
        is_exact: true,
        unit,
        total: Amount::new(unit, sum((0..COLORS.len()).map(of_place))),
        days: month.zip(&days).map(day).collect(),
        models: (named.into_iter().enumerate().chain(rest))
            .map(model)
            .collect(),
        chart: chart::by_day(&heights, prefix, width).map_err(Error::internal)?,
    })
}

/// The models that get a colour of their own, the largest first.
fn largest_models(rows: &Rows, unit: Unit) -> Vec<&str> {
    let mut sums = BTreeMap::<&str, u64>::new();
    for (group, totals) in rows.iter().filter(|(group, _)| group.model != OTHER_MODELS) {
        let sum = sums.entry(&group.model).or_default();
        *sum = sum.saturating_add(measure(totals, unit));
    }
    let mut models: Vec<_> = sums.into_iter().collect();
    models.sort_by_key(|&(_, sum)| Reverse(sum));
    (models.into_iter().take(REST).map(|(model, _)| model)).collect()
}

fn measure(totals: &Totals, unit: Unit) -> u64 {
    let amount = match unit {
        Unit::Usd => totals.nanodollars,
        _ => totals.total_tokens,
    };
    u64::try_from(amount).unwrap_or(0)
}

fn sum(amounts: impl IntoIterator<Item = u64>) -> u64 {
    amounts.into_iter().fold(0, u64::saturating_add)
}
