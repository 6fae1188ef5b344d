//! `GET /tokenweir/balance`: a caller's own budgets, answered by the filter.

use std::rc::Rc;

use serde_json::{Value, json};
use tokenweir_ledger::{
    Admit, Check, Date, Standing, StoreError, UNLIMITED, Unit, Verdict, Window,
};
use tokenweir_meter::Api;
use tokenweir_plan::{Headers, Matcher};

use crate::head::{Ask, Head};
use crate::reply::{Caller, Refusal};
use crate::store::{InFlight, Outcome, Token};
use crate::{Host, Reply, Worker};

const PATH: &[u8] = b"/tokenweir/balance";

/// A request for a balance. It sends its own reply, so the request stays paused throughout.
pub struct Query {
    worker: Rc<Worker>,
    /// Reads the caller's counters, and writes nothing.
    question: Admit,
    awaited: Option<InFlight>,
}

impl Query {
    /// Whether a request is one. Under a plan without a Budget the path is the upstream's.
    pub fn is_asked(matcher: &Matcher, headers: &Headers) -> bool {
        let is_balance = |target: &[u8]| {
            let rest = target.strip_prefix(PATH);
            matches!(rest, Some([] | [b'/'] | [b'?', ..] | [b'/', b'?', ..]))
        };
        matcher.answers_balance()
            && headers.first(":path").is_some_and(is_balance)
            && headers.first(":method") == Some(b"GET")
    }

    /// Asks the store, in the request's headers callback.
    pub fn start(host: &impl Host, worker: &Rc<Worker>, head: &Head) -> Self {
        let balance = head.with_request(host, &Ask::default(), |request| {
            worker.matcher.balance(request)
        });
        let mut query = Self {
            worker: Rc::clone(worker),
            question: balance.admit,
            awaited: None,
        };
        if query.question.checks.is_empty() {
            query.answer(host, Ok(&[]));
            return query;
        }
        match worker.store.admit(host, &query.question, host.now()) {
            Outcome::Answered(verdict) => query.take_verdict(host, verdict),
            Outcome::Pending(call) => query.awaited = Some(call),
        }
        query
    }

    /// Takes the store's reply.
    pub fn on_reply(&mut self, host: &impl Host, token: Token, reply: Result<&[u8], StoreError>) {
        if let Some(call) = self.awaited.take_if(|call| call.token == token) {
            let verdict = (self.worker.store).verdict(&self.question, call, reply, host.now());
            self.take_verdict(host, verdict);
        }
    }

    fn take_verdict(&self, host: &impl Host, verdict: Result<Verdict, StoreError>) {
        let standings = verdict.as_ref().map(|verdict| &verdict.standings[..]);
        self.answer(host, standings.map_err(|error| *error));
    }

    fn answer(&self, host: &impl Host, standings: Result<&[Standing], StoreError>) {
        let now = host.now();
        let mut reply = match standings {
            Ok(standings) => {
                let lines = self.question.checks.iter().zip(standings);
                let limits: Vec<_> = lines
                    .map(|(check, standing)| describe(check, standing, now))
                    .collect();
                Reply {
                    status: 200,
                    headers: vec![("content-type", "application/json".into())],
                    body: json!({"limits": limits}).to_string().into_bytes(),
                }
            }
            Err(error) => {
                (self.worker.stats).store_failure(host, error, "balances get 503");
                Refusal::no_balance(error).to_reply(Api::OpenAi, Caller::Ordinary, now)
            }
        };
        // The answer depends on who asks, and a shared cache could show it to someone else.
        reply.headers.push(("cache-control", "no-store".into()));
        host.reply(&reply);
    }
}

/// A figure that does not exist, or that the store does not give, is null.
fn describe(check: &Check, standing: &Standing, now: u64) -> Value {
    let limit = &check.counter.limit;
    let unit = limit.details.unit;
    let amount = |amount: u64, exists: bool| match unit {
        _ if !exists => Value::Null,
        Unit::Usd => unit.exact(amount).into(),
        _ => amount.into(),
    };
    // Requests in flight are holds, and are never charged.
    let (used, held) = match unit {
        Unit::InFlight => (standing.held, 0),
        _ => (standing.used, standing.held),
    };
    let resets_at = match limit.window {
        _ if unit == Unit::InFlight || !standing.known => None,
        Window::Sliding { .. } => Some(now.saturating_add(standing.reset)),
        Window::Fixed { .. } | Window::Calendar { .. } => Some(limit.expiry(now)),
    };
    let has_ceiling = standing.ceiling != UNLIMITED;
    json!({
        "policy": limit.policy,
        "limit": limit.name,
        "unit": unit.name(),
        "ceiling": amount(standing.ceiling, has_ceiling),
        "used": amount(used, standing.known),
        "held": amount(held, standing.known),
        "remaining": amount(standing.room(), has_ceiling && standing.known),
        "resets_at": resets_at.map(rfc_3339),
    })
}

/// In UTC, rounded up to a second.
fn rfc_3339(milliseconds: u64) -> String {
    let seconds = milliseconds.div_ceil(1000);
    let date = Date::from_days(u32::try_from(seconds / 86_400).unwrap_or(u32::MAX));
    let (hour, minute, second) = (seconds / 3600 % 24, seconds / 60 % 60, seconds % 60);
    format!("{date}T{hour:02}:{minute:02}:{second:02}Z")
}
