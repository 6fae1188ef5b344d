//! Limitador, through Kuadrant's check and report calls.
//!
//! Its `ShouldRateLimit` is of no use here: it cannot check without spending, and drops the report
//! that crosses a limit. A call has one descriptor, which maps limit ids to tenants, and one addend,
//! and is answered with one verdict and no figures.

use std::fmt::Write;

use prost::Message;

use super::envoy::{Descriptor, Entry, OK, OVER_LIMIT, Request, Response};
use super::{Answer, Receipt, label, quoted};
use crate::remote::Call;
use crate::remote::outbox::Batch;
use crate::remote::queue::Pending;
use crate::{Admit, Check, Limit, Standing, Verdict, Window};

pub(super) const SERVICE: &str = "kuadrant.service.ratelimit.v1.RateLimitService";
const CHECK: &str = "CheckRateLimit";
const REPORT: &str = "Report";
/// The descriptor key of probes. It is too short to be a limit's id.
const PROBE: &str = "probe";

const MAX_ADDEND: u64 = u32::MAX as u64;
/// A cost too large for one addend is sent in at most this many calls.
const MAX_PIECES: usize = 16;
/// How many of the latest calls an entry may join.
const LOOK_BACK: usize = 8;

/// The length of the window that stands in for `window`.
pub(in crate::remote) fn seconds(window: Window) -> u64 {
    match window {
        Window::Sliding { seconds } | Window::Fixed { seconds } => u64::from(seconds),
        Window::Calendar { months } => u64::from(months) * 365 / 12 * 86_400,
    }
}

/// Shadows are left out, since any counter that is asked about can refuse.
pub(super) fn admit(domain: &str, admit: &Admit) -> Call {
    let enforced = admit
        .checks
        .iter()
        .enumerate()
        .filter(|&(index, _)| admit.rule.names(index));
    call(
        domain,
        CHECK,
        enforced
            .map(|(_, check)| Entry::of(&check.counter))
            .collect(),
        0,
    )
}

pub(super) fn answer(admit: &Admit, reply: &[u8]) -> Option<Answer> {
    let is_over = Response::read(reply)?.overall_code == OVER_LIMIT;
    // The reply does not say which counter is spent, nor until when. One window is the longest wait.
    let standing = |(index, check): (usize, &Check)| {
        let is_spent = check.ceiling == 0 || is_over && admit.rule.names(index);
        let wait = if is_spent {
            seconds(check.counter.limit.window).saturating_mul(1000)
        } else {
            0
        };
        Standing {
            used: if is_spent { check.ceiling } else { 0 },
            held: 0,
            ceiling: check.ceiling,
            reset: wait,
            retry: wait,
            known: false,
        }
    };
    let standings: Vec<_> = admit.checks.iter().enumerate().map(standing).collect();
    let verdict = Verdict {
        admitted: admit.rule.admits(&standings),
        standings,
    };
    Some(Answer {
        verdict,
        unknown: Vec::new(),
    })
}

/// Groups entries into calls that each have one cost, and each limit at most once.
pub(super) fn split(entries: Vec<Pending>, dropped: &mut u64) -> Vec<Vec<Pending>> {
    let mut batches: Vec<Vec<Pending>> = Vec::new();
    for mut rest in entries {
        for _ in 0..MAX_PIECES {
            // An addend of 0 would be read as 1.
            if rest.cost == 0 {
                break;
            }
            let piece = Pending {
                cost: rest.cost.min(MAX_ADDEND),
                ..rest.clone()
            };
            rest.cost -= piece.cost;
            rest.charges = 1;
            let fits = |other: &Pending| {
                other.cost == piece.cost && other.counter.limit.id != piece.counter.limit.id
            };
            match batches
                .iter_mut()
                .rev()
                .take(LOOK_BACK)
                .find(|batch| batch.iter().all(fits))
            {
                Some(batch) => batch.push(piece),
                None => batches.push(vec![piece]),
            }
        }
        *dropped = dropped.saturating_add(u64::from(rest.cost > 0));
    }
    batches
}

pub(super) fn settle(domain: &str, batch: &Batch) -> Call {
    let cost = batch.entries.first().map_or(0, |entry| entry.cost);
    let entries = batch
        .entries
        .iter()
        .map(|entry| Entry::of(&entry.counter))
        .collect();
    call(
        domain,
        REPORT,
        entries,
        u32::try_from(cost).unwrap_or(u32::MAX),
    )
}

pub(super) fn receipt(reply: &[u8]) -> Option<Receipt> {
    (Response::read(reply)?.overall_code == OK).then(Receipt::default)
}

/// Asks whether the server has a limit. It admits whatever it does not know, so the config gives
/// each limit a twin with a ceiling of 0: a refusal shows that the twin is loaded.
pub(in crate::remote) fn probe(domain: &str, limit: &Limit) -> Call {
    call(
        domain,
        CHECK,
        vec![Entry {
            key: PROBE.to_owned(),
            value: limit.id.clone(),
        }],
        0,
    )
}

/// Whether the probed limit is known.
pub(in crate::remote) fn probe_answer(reply: &[u8]) -> Option<bool> {
    Some(Response::read(reply)?.overall_code == OVER_LIMIT)
}

fn call(domain: &str, method: &'static str, entries: Vec<Entry>, hits_addend: u32) -> Call {
    let descriptors = vec![Descriptor {
        entries,
        hits_addend: None,
    }];
    let request = Request {
        domain: domain.to_owned(),
        descriptors,
        hits_addend,
    };
    Call {
        service: SERVICE,
        method,
        message: request.encode_to_vec(),
    }
}

pub(super) fn config(domain: &str, limits: &[(&Limit, u64)]) -> String {
    let mut out = String::from(
        "# Each limit is followed by a probe, which always refuses and is never charged. Tokenweir\n\
         # checks it to learn that this file is loaded.\n",
    );
    if limits.is_empty() {
        out.push_str("[]\n");
    }
    let namespace = quoted(domain);
    for &(limit, ceiling) in limits {
        let tenant = format!("descriptors[0]['{}']", limit.id);
        let mut item = |name: &str,
                        ceiling: u64,
                        seconds: u64,
                        condition: &str,
                        variables: &str| {
            // Writing to a String cannot fail.
            let _ = write!(
                out,
                "- namespace: {namespace}\n  name: {}\n  max_value: {ceiling}\n  seconds: {seconds}\n  \
                 conditions: [{}]\n  variables: [{variables}]\n",
                quoted(name),
                quoted(condition),
            );
        };
        // A condition on a key that is absent is false.
        item(
            &label(limit),
            ceiling,
            seconds(limit.window),
            &format!("{tenant} != ''"),
            &quoted(&tenant),
        );
        item(
            "tokenweir probe",
            0,
            1,
            &format!("descriptors[0]['{PROBE}'] == '{}'", limit.id),
            "",
        );
    }
    out
}
