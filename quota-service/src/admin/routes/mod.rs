//! The admin API's routes.

mod cache;
mod changes;
mod counters;
mod limits;
mod ranking;
mod report;
mod trend;

use std::sync::Arc;

use axum::{
    Extension, Json, Router,
    extract::{Query, State, rejection::QueryRejection},
    routing::{get, post},
};
use tokio::sync::Semaphore;

use self::cache::Cache;
use super::{Admin, api::Error};
use crate::books::{allowance::Allowance, report::Rows};

/// How many reports may be under way at once, which bounds their memory.
const MAX_REPORTS: usize = 8;

type Answer<T> = Result<Json<T>, Error>;
type Parsed<T> = Result<Query<T>, QueryRejection>;
type Served = State<Arc<Admin>>;

/// What the routes keep between calls.
struct Memory {
    allowances: Cache<Vec<Allowance>>,
    totals: Cache<(Rows, bool)>,
    reports: Arc<Semaphore>,
}

pub fn router() -> Router<Arc<Admin>> {
    let memory = Memory {
        allowances: Cache::default(),
        totals: Cache::default(),
        reports: Arc::new(Semaphore::new(MAX_REPORTS)),
    };
    Router::new()
        .route("/v1/limits", get(limits::list))
        .route("/v1/tenants", get(limits::tenants))
        .route("/v1/counters", get(counters::list))
        .route("/v1/spend", get(counters::spend))
        .route("/v1/ranking", get(ranking::ranking))
        .route("/v1/reset", post(changes::reset))
        .route("/v1/grant", post(changes::grant))
        .route("/v1/limit", post(changes::limit))
        .route("/v1/audit", get(changes::list))
        .route("/v1/report", get(report::report))
        .route("/v1/trend", get(trend::trend))
        .layer(Extension(Arc::new(memory)))
}
