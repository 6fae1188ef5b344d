//! A counter that detects repeated writes: `quota.proto`'s idempotency rules, in memory.

use std::collections::BTreeMap;

use super::Tally;
use crate::{Admit, Check, RequestId, Stamp, Standing, Update, Verdict};

/// The latest write from one sender.
#[derive(Clone, Copy, Debug)]
struct Mark {
    sequence: u64,
    by_admit: bool,
    written: u64,
}

impl Mark {
    fn expiry(&self) -> u64 {
        self.written.saturating_add(Stamp::REMEMBER_FOR)
    }
}

/// A [`Tally`] on which a repeated or overtaken call counts once.
#[derive(Clone, Debug, Default)]
pub struct Stamped {
    /// The counter itself.
    pub tally: Tally,
    marks: BTreeMap<u64, Mark>,
}

/// Decides an admission and, if it is admitted, applies it. `counters` has one for each check, and
/// nothing else may change them meanwhile.
pub fn admit(counters: &mut [Stamped], admit: &Admit, stamp: Option<Stamp>, now: u64) -> Verdict {
    let standings: Vec<_> = (counters.iter().zip(&admit.checks))
        .map(|(counter, check)| counter.standing(check, admit.id, stamp, now))
        .collect();
    let is_repeat = counters
        .iter()
        .any(|counter| counter.own_mark(stamp, now).is_some());
    let admitted = is_repeat || admit.rule.admits(&standings);
    if let Some(stamp) = stamp.filter(|_| admitted) {
        for (counter, check) in counters.iter_mut().zip(&admit.checks) {
            if check.writes() && counter.is_new(stamp, now) {
                counter.tally.take(check, admit.id, admit.hold_ttl, now);
                counter.mark(stamp, true, now);
            }
        }
    }
    Verdict {
        admitted,
        standings,
    }
}

impl Stamped {
    /// Applies one entry of a batch.
    pub fn settle(&mut self, update: &Update, now: u64) {
        let stamp = update.stamp;
        if self.is_new(stamp, now) {
            self.tally
                .charge(update.counter.limit.window, update.cost, now);
            self.mark(stamp, false, now);
        } else if self.own_mark(Some(stamp), now).is_some() {
            self.mark(stamp, false, now);
        }
        for &(id, ttl) in &update.renewals {
            self.tally.renew(id, ttl, now);
        }
        for &id in &update.releases {
            self.tally.release(id);
        }
    }

    /// When the counter can be dropped, marks and all; 0 if it is empty.
    pub fn expiry(&self) -> u64 {
        self.marks
            .values()
            .map(Mark::expiry)
            .fold(self.tally.expiry(), u64::max)
    }

    /// The counter without what an earlier copy of this admission took.
    fn standing(&self, check: &Check, id: RequestId, stamp: Option<Stamp>, now: u64) -> Standing {
        let Some(mark) = self.own_mark(stamp, now) else {
            return self.tally.standing(check, now);
        };
        let mut before = self.tally.clone();
        before.take_back(check, id, mark.written);
        before.standing(check, now)
    }

    fn live_mark(&self, stamp: Stamp, now: u64) -> Option<&Mark> {
        self.marks
            .get(&stamp.sender)
            .filter(|mark| mark.expiry() > now)
    }

    /// The mark that the admission with this stamp left.
    fn own_mark(&self, stamp: Option<Stamp>, now: u64) -> Option<&Mark> {
        let stamp = stamp?;
        self.live_mark(stamp, now)
            .filter(|mark| mark.by_admit && mark.sequence == stamp.sequence)
    }

    fn is_new(&self, stamp: Stamp, now: u64) -> bool {
        self.live_mark(stamp, now)
            .is_none_or(|mark| stamp.sequence > mark.sequence)
    }

    fn mark(&mut self, stamp: Stamp, by_admit: bool, now: u64) {
        let mark = Mark {
            sequence: stamp.sequence,
            by_admit,
            written: now,
        };
        // Only a new sender makes the map grow, so only then is it swept.
        if self.marks.insert(stamp.sender, mark).is_none() {
            self.marks.retain(|_, mark| mark.expiry() > now);
        }
    }
}
