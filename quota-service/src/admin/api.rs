//! The admin API's requests and answers. Unknown fields are errors: a misspelt `tenant` or `limit`
//! would otherwise change the wrong counter.

use axum::{
    Json,
    extract::rejection::{JsonRejection, QueryRejection},
    http::StatusCode,
    response::{IntoResponse, Response},
};
use serde::{Deserialize, Serialize};

use crate::store::Failure;

/// The query of `GET /v1/limits`.
#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct LimitsQuery {
    /// Only this policy's.
    pub policy: Option<String>,
}

/// The query of `GET /v1/counters`.
#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct CountersQuery {
    /// `Kind/namespace/name`.
    pub policy: String,
    /// Only this limit, by name or id.
    pub limit: Option<String>,
    /// Only this fleet.
    pub domain: Option<String>,
    /// The last page's `next_cursor`.
    pub cursor: Option<String>,
    /// About how many counters to return.
    pub page_size: Option<usize>,
}

/// The query of `GET /v1/spend`, and the body of `POST /v1/reset` and `POST /v1/grant`.
#[derive(Default, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Target {
    /// `Kind/namespace/name`.
    pub policy: String,
    /// Empty for the counter that everyone shares.
    #[serde(default)]
    pub tenant: String,
    /// Only this limit, by name or id.
    pub limit: Option<String>,
    /// Only this fleet.
    pub domain: Option<String>,
    /// For a grant: how much.
    pub tokens: Option<u64>,
    /// For a reset: whether grants go too.
    pub grants: Option<bool>,
}

/// The answer of `GET /v1/limits`.
#[derive(Debug, Serialize, Deserialize)]
pub struct Limits {
    /// By policy, then by name.
    pub limits: Vec<LimitRow>,
}

/// A limit that the service has seen.
#[derive(Debug, Serialize, Deserialize)]
pub struct LimitRow {
    /// The fleet.
    pub domain: String,
    /// `Kind/namespace/name`.
    pub policy: String,
    /// Its name.
    pub limit: String,
    /// Its id.
    pub limit_id: String,
    /// Such as `1h sliding`.
    pub window: String,
    /// Whether each tenant has a counter.
    pub per_tenant: bool,
    /// The ceiling of the latest check, without grants.
    pub ceiling: Option<u64>,
}

/// The answer of every route about counters.
#[derive(Debug, Default, Serialize, Deserialize)]
pub struct Counters {
    /// As they are after the call.
    pub counters: Vec<CounterRow>,
    /// Where a list goes on; null at its end.
    pub next_cursor: Option<String>,
}

/// One counter.
#[derive(Debug, Serialize, Deserialize)]
pub struct CounterRow {
    /// Its limit.
    #[serde(flatten)]
    pub limit: LimitRow,
    /// Whose it is.
    pub tenant: String,
    /// Spend in the window.
    pub used: u64,
    /// Set aside for requests in flight.
    pub held: u64,
    /// Added to the ceiling by grants.
    pub granted: u64,
    /// Until the window has forgotten all of `used`.
    pub reset_seconds: u64,
}

/// A failed call; its body is `{"error": "..."}`.
#[derive(Debug, Serialize, Deserialize)]
pub struct Error {
    #[serde(skip)]
    status: StatusCode,
    /// The cause.
    pub error: String,
}

impl Error {
    /// An error with this status and cause.
    pub fn new(status: StatusCode, cause: impl Into<String>) -> Self {
        Self {
            status,
            error: cause.into(),
        }
    }
}

impl IntoResponse for Error {
    fn into_response(self) -> Response {
        (self.status, Json(self)).into_response()
    }
}

impl From<Failure> for Error {
    fn from(failure: Failure) -> Self {
        Self::new(StatusCode::SERVICE_UNAVAILABLE, failure.to_string())
    }
}

impl From<QueryRejection> for Error {
    fn from(rejection: QueryRejection) -> Self {
        Self::new(StatusCode::BAD_REQUEST, rejection.body_text())
    }
}

impl From<JsonRejection> for Error {
    fn from(rejection: JsonRejection) -> Self {
        let status = match rejection.status() {
            StatusCode::UNPROCESSABLE_ENTITY => StatusCode::BAD_REQUEST,
            status => status,
        };
        Self::new(status, rejection.body_text())
    }
}
