//! From the crate's types to messages.

use super::messages::*;
use crate::{Admit, RequestId, Update, Verdict};

impl AdmitRequest {
    /// The message for `admit`. It needs a stamp if any check writes.
    pub fn new(domain: &str, admit: &Admit, stamp: Option<crate::Stamp>) -> Self {
        Self {
            domain: domain.to_owned(),
            request_id: id_bytes(admit.id),
            stamp: stamp.map(Stamp::from),
            checks: admit.checks.iter().map(Check::from).collect(),
            rule: Some(Rule::from(&admit.rule)),
            hold_ttl_ms: admit.hold_ttl,
        }
    }
}

impl SettleRequest {
    /// The message for a batch.
    pub fn new(domain: &str, updates: &[Update]) -> Self {
        Self {
            domain: domain.to_owned(),
            entries: updates.iter().map(Entry::from).collect(),
        }
    }
}

impl From<&Verdict> for AdmitResponse {
    fn from(verdict: &Verdict) -> Self {
        let standing = |standing: &crate::Standing| Standing {
            used: standing.used,
            held: standing.held,
            ceiling: standing.ceiling,
            reset_ms: standing.reset,
            retry_ms: standing.retry,
        };
        Self {
            admitted: verdict.admitted,
            standings: verdict.standings.iter().map(standing).collect(),
        }
    }
}

impl From<&Update> for Entry {
    fn from(update: &Update) -> Self {
        let renewal = |&(id, ttl_ms): &(RequestId, u64)| Renewal {
            request_id: id_bytes(id),
            ttl_ms,
        };
        Self {
            counter: Some(Counter::from(&update.counter)),
            stamp: Some(update.stamp.into()),
            cost: update.cost,
            releases: update.releases.iter().copied().map(id_bytes).collect(),
            renewals: update.renewals.iter().map(renewal).collect(),
        }
    }
}

impl From<crate::Stamp> for Stamp {
    fn from(crate::Stamp { sender, sequence }: crate::Stamp) -> Self {
        Self { sender, sequence }
    }
}

impl From<&crate::Check> for Check {
    fn from(check: &crate::Check) -> Self {
        Self {
            counter: Some(Counter::from(&check.counter)),
            ceiling: check.ceiling,
            charge: check.charge,
            hold: check.hold,
        }
    }
}

impl From<&crate::Counter> for Counter {
    fn from(counter: &crate::Counter) -> Self {
        let kind = match counter.limit.window {
            crate::Window::Sliding { seconds } => WindowKind::SlidingSeconds(seconds),
            crate::Window::Fixed { seconds } => WindowKind::FixedSeconds(seconds),
            crate::Window::Calendar { months } => WindowKind::CalendarMonths(months),
        };
        Self {
            limit_id: counter.limit.id.clone(),
            tenant: counter.tenant.as_str().to_owned(),
            window: Some(Window { kind: Some(kind) }),
            policy: counter.limit.policy.clone(),
            limit_name: counter.limit.name.clone(),
        }
    }
}

impl From<&crate::Rule> for Rule {
    fn from(rule: &crate::Rule) -> Self {
        let parts = |rules: &[crate::Rule]| Rules {
            rules: rules.iter().map(Self::from).collect(),
        };
        let kind = match rule {
            crate::Rule::Room(index) => RuleKind::Room(u32::try_from(*index).unwrap_or(u32::MAX)),
            crate::Rule::All(rules) => RuleKind::All(parts(rules)),
            crate::Rule::Any(rules) => RuleKind::Any(parts(rules)),
        };
        Self { kind: Some(kind) }
    }
}

fn id_bytes(id: RequestId) -> Vec<u8> {
    id.0.to_be_bytes().to_vec()
}
