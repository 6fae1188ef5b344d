//! Two places where a turn cannot wait for a remote store, and goes by notes instead.
//!
//! Behind Envoy AI Gateway a stream's end cannot wait for its charge, which the client's next
//! request may then overtake. So the turn notes a floor under each counter's spend.
//!
//! A later filter that makes a call of its own sends on all paused data when it resumes, this
//! filter's too, and so may hand the upstream a request that the store is about to refuse. A turn
//! that is exposed to this is refused on the spot if its counters are noted as spent.

use tokenweir_ledger::{Check, Standing};

use super::{Account, Line, StoreCheck};
use crate::Host;
use crate::record::Fate;
use crate::reply::{Refusal, limit_headers};
use crate::store::{Note, Topic};

impl Account {
    /// The answer's end goes to the client although its charge is not confirmed.
    pub fn note_floors(&self, host: &impl Host) {
        let now = host.now();
        for line in self.lines() {
            let note = Note::unconfirmed(line.check, self.floor(&line, now), now);
            self.worker
                .store
                .write_note(host, Topic::Floor, line.check, note);
        }
    }

    /// Notes the counters that an exposed turn's charge has used up. Only the store can tell for
    /// how long, so it is asked.
    pub(super) fn note_exhaustion(&self, host: &impl Host) {
        if !self.is_exposed {
            return;
        }
        let (store, now) = (&self.worker.store, host.now());
        for line in self.lines() {
            let Some(standing) = line.standing else {
                continue;
            };
            let charged = self.bill.charged(&line.check.counter);
            let may_be_spent = standing
                .used
                .saturating_add(charged)
                .saturating_add(line.check.charge);
            if may_be_spent >= standing.ceiling {
                store.recheck(line.check, now);
            }
            if self.floor(&line, now) >= standing.ceiling {
                let note = Note::unconfirmed(line.check, standing.ceiling, now);
                store.write_note(host, Topic::Spent, line.check, note);
            }
        }
    }

    /// Notes the counters that the store has just told an exposed turn are spent.
    pub(super) fn note_refusal(&self, host: &impl Host, now: u64) {
        if !self.is_exposed {
            return;
        }
        for (check, standing) in self.admit.checks.iter().zip(self.standings()) {
            if !standing.has_room() {
                let note = Note::of_standing(standing, now);
                self.worker
                    .store
                    .write_note(host, Topic::Spent, check, note);
            }
        }
    }

    /// The verdict on an exposed turn, if the notes alone refuse it. An operator may have made room
    /// since they were written, so the store is asked about each note that is used.
    pub(super) fn refusal_by_notes(
        &self,
        host: &impl Host,
        now: u64,
    ) -> Option<tokenweir_ledger::Verdict> {
        if !self.is_exposed {
            return None;
        }
        let store = &self.worker.store;
        let standing = |check: &Check| {
            let Some(Note { amount, until }) = store.note(host, Topic::Spent, check, now) else {
                // The store may have a ceiling of its own, so even one of 0 counts as room.
                let ceiling = check.ceiling.max(1);
                return Standing {
                    ceiling,
                    ..Standing::default()
                };
            };
            store.recheck(check, now);
            let wait = until.saturating_sub(now);
            Standing {
                used: amount,
                held: 0,
                ceiling: amount,
                reset: wait,
                retry: wait,
                known: true,
            }
        };
        let standings: Vec<_> = self.admit.checks.iter().map(standing).collect();
        let admitted = self.admit.rule.admits(&standings);
        (!admitted).then_some(tokenweir_ledger::Verdict {
            admitted,
            standings,
        })
    }

    /// What a counter has at least spent, once this turn's charge has landed.
    fn floor(&self, line: &Line<'_>, now: u64) -> u64 {
        let counter = &line.check.counter;
        let own = self.bill.charged(counter);
        // Once the window has moved on, some of what was there at admission may be forgotten.
        let is_current = |at| counter.limit.expiry(at) == counter.limit.expiry(now);
        match line.standing {
            Some(standing) if standing.known && self.entered_at().is_some_and(is_current) => own
                .saturating_add(standing.used)
                .saturating_add(line.check.charge),
            _ => own,
        }
    }

    /// The store has said yes. Adds the charges that it has yet to hear of, and refuses the turn if
    /// they leave no room.
    pub(super) fn heed_floors(&mut self, host: &impl Host, now: u64) {
        let StoreCheck::Answered(answer) = &mut self.check else {
            return;
        };
        let (standings, checks) = (&mut answer.verdict.standings, &self.admit.checks);
        let mut is_raised = false;
        for (standing, check) in standings.iter_mut().zip(checks) {
            let floor = self.worker.store.note(host, Topic::Floor, check, now);
            let unheard = floor
                .map_or(0, |note| note.amount)
                .saturating_sub(standing.used);
            if standing.known && unheard > 0 {
                // The same settlement that brings the charge ends the hold that stood in for it.
                standing.held = standing.held.saturating_sub(unheard);
                standing.used = standing.used.saturating_add(unheard);
                standing.reset = check.counter.limit.expiry(now).saturating_sub(now);
                standing.retry = if standing.has_room() {
                    0
                } else {
                    standing.reset
                };
                is_raised = true;
            }
        }
        if is_raised
            && !self.admit.rule.admits(standings)
            && let Some(index) = limit_headers::binding(&self.admit.rule, standings, &|_| true)
            && let Some((check, standing)) = checks.get(index).zip(standings.get(index))
        {
            let refusal = Refusal::spent(&check.counter.limit, standing);
            self.refuse(host, Fate::Refused, refusal);
        }
    }
}
