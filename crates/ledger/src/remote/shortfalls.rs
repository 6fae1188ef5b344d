//! What each store cannot do, or only approximates.

use super::Protocol;
use super::protocol::ratelimit;
use crate::Window;

/// What one limit asks of its store.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Needs {
    /// Its window.
    pub window: Window,
    /// Its ceiling; the largest, if that varies.
    pub ceiling: u64,
    /// Whether the ceiling depends on the request.
    pub ceiling_varies: bool,
    /// Whether it is under an `Any` rule with others.
    pub pooled: bool,
    /// Whether it is counted without deciding.
    pub shadow: bool,
    /// Whether it charges at admission.
    pub request_cost: bool,
    /// Whether it places holds.
    pub hold: bool,
}

/// One way in which a store falls short of a limit.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Shortfall {
    /// True if the limit cannot be enforced, false if it is approximated.
    pub is_error: bool,
    /// What the store does instead.
    pub message: String,
    /// What to do about it.
    pub help: String,
}

const USE_OURS: &str = "use --store quota-service";

/// Everything that `protocol`'s server cannot do exactly as `needs` asks.
pub fn shortfalls(protocol: Protocol, needs: &Needs) -> Vec<Shortfall> {
    let (store, mut found) = match protocol {
        Protocol::QuotaService => return Vec::new(),
        Protocol::EnvoyRatelimit => ("envoy-ratelimit", of_ratelimit(needs)),
        Protocol::Limitador => ("limitador", of_limitador(needs)),
    };
    if needs.hold {
        found.push(error("cannot place holds", "turn reservations off"));
    }
    for shortfall in &mut found {
        shortfall.message = format!("{store} {}", shortfall.message);
    }
    found
}

fn of_ratelimit(needs: &Needs) -> Vec<Shortfall> {
    let window = needs.window;
    let mut found = Vec::new();
    match (ratelimit::unit(window), window) {
        (None, _) => found.push(error(
            &format!("has no unit for a {window} window"),
            "choose one second, minute, hour, day, week, month or year",
        )),
        (Some(_), Window::Sliding { .. }) => found.push(warning(&format!(
            "counts a {window} window as a fixed one, so twice the limit can pass around a boundary"
        ))),
        (Some(_), Window::Calendar { months }) => found.push(warning(&format!(
            "counts a {window} window as {} days from the Unix epoch",
            if months == 1 { 30 } else { 365 }
        ))),
        (Some("week"), _) => found.push(warning("starts its weeks on Thursday, not Monday")),
        (Some(_), _) => {}
    }
    if needs.ceiling > u64::from(u32::MAX) {
        found.push(error(
            &format!(
                "cannot count to {}: its limits end at {}",
                needs.ceiling,
                u32::MAX
            ),
            "count in larger units",
        ));
    }
    if needs.request_cost {
        found.push(warning(
            "charges a request cost even when the request is refused",
        ));
    }
    found
}

fn of_limitador(needs: &Needs) -> Vec<Shortfall> {
    let window = needs.window;
    let mut found = vec![warning(&match window {
        Window::Calendar { .. } => format!(
            "counts a {window} window as {} days from a counter's first charge",
            super::protocol::limitador::seconds(window) / 86_400
        ),
        _ => format!(
            "counts a {window} window as a fixed one that starts at a counter's first charge"
        ),
    })];
    if needs.ceiling > i64::MAX.unsigned_abs() {
        found.push(error(
            &format!(
                "cannot count to {}: its counts end at {}",
                needs.ceiling,
                i64::MAX
            ),
            "count in larger units",
        ));
    }
    if needs.ceiling_varies {
        found.push(error(
            "cannot take a limit's value from the request",
            "give the limit a fixed value",
        ));
    }
    if needs.pooled {
        found.push(error(
            "refuses when any counter is spent, so it cannot admit while one of several has room",
            "require room in all with the annotation `tokenweir/bucket-mode: all` and one backend for each rule",
        ));
    }
    if needs.shadow {
        found.push(warning(
            "counts a shadow limit, but cannot report when it would have refused",
        ));
    }
    if needs.request_cost {
        found.push(warning(
            "is told a request cost only after admission, so a burst can pass the limit",
        ));
    }
    found
}

fn error(message: &str, fix: &str) -> Shortfall {
    Shortfall {
        is_error: true,
        message: message.to_owned(),
        help: format!("{fix}, or {USE_OURS}"),
    }
}

fn warning(message: &str) -> Shortfall {
    Shortfall {
        is_error: false,
        message: message.to_owned(),
        help: format!("if that matters, {USE_OURS}"),
    }
}
