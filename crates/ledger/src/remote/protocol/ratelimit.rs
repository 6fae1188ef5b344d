//! The envoyproxy/ratelimit server, used only to count.
//!
//! Every limit is configured there with the largest value the server takes, and the verdict is made
//! here from the count. That avoids its `>` at the boundary, its passing of a limit of 0, the
//! settings that skip charges once a key is over, and limit overrides, which grow its stats with
//! every tenant.

use std::fmt::Write;

use prost::Message;

use super::envoy::{Descriptor, Entry, OK, OVER_LIMIT, Request, Response, Status};
use super::{Answer, Receipt, label, quoted};
use crate::remote::Call;
use crate::remote::outbox::Batch;
use crate::{Admit, Check, Counter, Limit, Standing, Verdict, Window};

pub(super) const SERVICE: &str = "envoy.service.ratelimit.v3.RateLimitService";

/// The server's unit for a window.
pub(in crate::remote) fn unit(window: Window) -> Option<&'static str> {
    match window {
        Window::Sliding { seconds } | Window::Fixed { seconds } => match seconds {
            1 => Some("second"),
            60 => Some("minute"),
            3600 => Some("hour"),
            86_400 => Some("day"),
            604_800 => Some("week"),
            2_592_000 => Some("month"),
            31_536_000 => Some("year"),
            _ => None,
        },
        Window::Calendar { months: 1 } => Some("month"),
        Window::Calendar { months: 12 } => Some("year"),
        Window::Calendar { .. } => None,
    }
}

pub(super) fn admit(domain: &str, admit: &Admit, charged: bool) -> Call {
    let hits = admit
        .checks
        .iter()
        .map(|check| (&check.counter, if charged { check.charge } else { 0 }));
    call(domain, hits)
}

pub(super) fn settle(domain: &str, batch: &Batch) -> Call {
    call(
        domain,
        batch
            .entries
            .iter()
            .map(|entry| (&entry.counter, entry.cost)),
    )
}

fn call<'a>(domain: &str, hits: impl Iterator<Item = (&'a Counter, u64)>) -> Call {
    let descriptor = |(counter, cost): (&Counter, u64)| Descriptor {
        entries: vec![Entry::of(counter)],
        // This much spends any budget there, and more could overflow the counter in Redis.
        hits_addend: Some(cost.min(u64::from(u32::MAX))),
    };
    let request = Request {
        domain: domain.to_owned(),
        descriptors: hits.map(descriptor).collect(),
        hits_addend: 0,
    };
    Call {
        service: SERVICE,
        method: "ShouldRateLimit",
        message: request.encode_to_vec(),
    }
}

pub(super) fn answer(admit: &Admit, charged: bool, reply: &[u8], now: u64) -> Option<Answer> {
    let statuses = statuses(reply, admit.checks.len())?;
    let standings: Vec<_> = (admit.checks.iter().zip(&statuses))
        .map(|(check, status)| standing(check, charged, status, now))
        .collect();
    let verdict = Verdict {
        admitted: admit.rule.admits(&standings),
        standings,
    };
    Some(Answer {
        verdict,
        unknown: unknown(&statuses),
    })
}

pub(super) fn receipt(batch: &Batch, reply: &[u8]) -> Option<Receipt> {
    let statuses = statuses(reply, batch.entries.len())?;
    Some(Receipt {
        rejected: 0,
        unknown: unknown(&statuses),
    })
}

fn statuses(reply: &[u8], expected: usize) -> Option<Vec<Status>> {
    let statuses = Response::read(reply)?.statuses;
    let are_verdicts = statuses
        .iter()
        .all(|status| matches!(status.code, OK | OVER_LIMIT));
    (are_verdicts && statuses.len() == expected).then_some(statuses)
}

fn unknown(statuses: &[Status]) -> Vec<usize> {
    let unmatched = statuses
        .iter()
        .enumerate()
        .filter(|(_, status)| status.current_limit.is_none());
    unmatched.map(|(index, _)| index).collect()
}

fn standing(check: &Check, charged: bool, status: &Status, now: u64) -> Standing {
    let until_expiry = check.counter.limit.window.expiry(now).saturating_sub(now);
    let Some(configured) = &status.current_limit else {
        let retry = if check.ceiling == 0 { until_expiry } else { 0 };
        return Standing {
            ceiling: check.ceiling,
            retry,
            ..Standing::default()
        };
    };
    // The server cannot show a count above its own limit, so a lower one there binds.
    let countable = u64::from(configured.requests_per_unit);
    let ceiling = check.ceiling.min(countable);
    let own = if charged && status.code == OK {
        check.charge
    } else {
        0
    };
    let used = countable
        .saturating_sub(u64::from(status.limit_remaining))
        .saturating_sub(own);
    let seconds = status
        .duration_until_reset
        .as_ref()
        .and_then(|until| u64::try_from(until.seconds).ok());
    let window_ends = seconds.map_or(until_expiry, |seconds| seconds.saturating_mul(1000));
    Standing {
        used,
        held: 0,
        ceiling,
        reset: if used > 0 { window_ends } else { 0 },
        retry: if used < ceiling { 0 } else { window_ends },
        known: true,
    }
}

pub(super) fn config(domain: &str, limits: &[(&Limit, u64)]) -> String {
    let mut descriptors = String::new();
    for &(limit, _) in limits {
        let Some(unit) = unit(limit.window) else {
            continue;
        };
        // Writing to a String cannot fail.
        let _ = write!(
            descriptors,
            "\n  - key: {}\n    rate_limit:\n      name: {}\n      unit: {unit}\n      requests_per_unit: {}",
            quoted(&limit.id),
            quoted(&label(limit)),
            u32::MAX,
        );
    }
    format!(
        "# The server only counts: each limit here is the largest it takes, and Tokenweir compares\n\
         # the count with the policy's own limit.\n\
         domain: {}\ndescriptors:{}\n",
        quoted(domain),
        if descriptors.is_empty() {
            " []"
        } else {
            &descriptors
        },
    )
}
