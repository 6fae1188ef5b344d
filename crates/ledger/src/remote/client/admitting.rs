//! A request's way in.

use super::Client;
use crate::remote::outbox::Batch;
use crate::remote::protocol::Answer;
use crate::remote::queue::Pending;
use crate::remote::{Call, Protocol};
use crate::{Admit, Check, Stamp, StoreError, Verdict};

/// An unanswered admission needs a batch of its own, which cannot be merged with others. With this
/// many batches held up, admissions only read, and their request costs go through the queue.
const MAX_BACKLOG: usize = 1024;

/// An admission that has a charge or a hold.
pub(super) struct Asked {
    pub at: u64,
    fate: Fate,
}

#[derive(Clone, Copy)]
enum Fate {
    /// The call carries the writes under this stamp, and may have been applied.
    InDoubt(Stamp),
    /// The store has none of the writes.
    NotApplied,
    /// The store took what it could, yet gave no verdict.
    Applied,
}

impl Client {
    /// Whether the request's cost could be kept until the store has it. If not, serving the request
    /// would give it away.
    pub fn can_charge(&self, admit: &Admit) -> bool {
        let (batched, is_draining) = (self.outbox.entries(), !self.is_struggling());
        !self.queue.is_full(batched, is_draining)
            || admit.enforced().all(|counter| self.queue.has(counter))
    }

    /// The one call that decides a request.
    pub fn admit(&mut self, admit: &Admit, now: u64) -> Call {
        let mut stamp = None;
        if admit.checks.iter().any(Check::writes) {
            let can_write =
                self.protocol != Protocol::Limitador && self.outbox.backlog() < MAX_BACKLOG;
            stamp = can_write.then(|| self.senders.take());
            let fate = stamp.map_or(Fate::NotApplied, Fate::InDoubt);
            self.asked.insert(admit.id, Asked { at: now, fate });
        }
        if self.protocol == Protocol::Limitador {
            for check in &admit.checks {
                self.probes.want(&check.counter.limit, now);
            }
        }
        self.protocol.admit(&self.domain, admit, stamp)
    }

    /// Reads the outcome of [`Client::admit`]'s call. After an error, call [`Client::admit_lost`].
    ///
    /// A call that was never made is reported as [`StoreError::NoCluster`].
    pub fn verdict(
        &mut self,
        admit: &Admit,
        reply: Result<&[u8], StoreError>,
        now: u64,
    ) -> Result<Verdict, StoreError> {
        let charged = matches!(self.fate(admit), Some(Fate::InDoubt(_)));
        let answer = reply.and_then(|reply| self.protocol.answer(admit, charged, reply, now));
        self.note_health(answer.is_ok(), now);
        let answer = answer.inspect_err(|&error| {
            if error == StoreError::NoCluster {
                self.end_doubt(admit, Fate::NotApplied);
            }
        })?;
        self.end_doubt(admit, Fate::Applied);
        self.require_known_limits(admit, &answer, now)?;
        let verdict = answer.verdict;
        let fate = self.asked.remove(&admit.id).map(|asked| asked.fate);
        if verdict.admitted && matches!(fate, Some(Fate::NotApplied)) {
            self.enqueue_request_costs(admit, now);
        }
        for (check, standing) in admit.checks.iter().zip(&verdict.standings) {
            if standing.known {
                self.gauge.observe(&check.counter, standing, now);
            }
        }
        Ok(verdict)
    }

    /// The admit call got no usable answer, or its stream went away first. Queues whatever makes the
    /// store right whether or not the call was applied: its holds released and, if the request was
    /// `served` anyway, its request costs counted exactly once.
    ///
    /// A third-party server cannot be told twice, so there a cost in doubt is counted as dropped.
    pub fn admit_lost(&mut self, admit: &Admit, served: bool, now: u64) {
        let Asked { at, fate } = self.asked.remove(&admit.id).unwrap_or(Asked {
            at: now,
            fate: Fate::NotApplied,
        });
        let writing = admit.checks.iter().filter(|check| check.writes());
        match fate {
            Fate::InDoubt(stamp) if self.protocol.is_idempotent() => {
                let resolve = |check: &Check| {
                    let cost = if served { check.charge } else { 0 };
                    Pending::new(
                        check.counter.clone(),
                        cost,
                        (check.hold > 0).then_some(admit.id),
                    )
                };
                let batch = Batch::new(stamp, writing.map(resolve).collect());
                self.outbox.push_ready(Batch {
                    first_sent: Some(at),
                    ..batch
                });
            }
            Fate::InDoubt(_) if served => {
                self.events
                    .drop_charges(writing.filter(|check| check.charge > 0).count() as u64);
            }
            Fate::NotApplied if served => self.enqueue_request_costs(admit, now),
            _ => {}
        }
    }

    fn fate(&self, admit: &Admit) -> Option<Fate> {
        self.asked.get(&admit.id).map(|asked| asked.fate)
    }

    fn end_doubt(&mut self, admit: &Admit, fate: Fate) {
        if let Some(asked) = self.asked.get_mut(&admit.id)
            && let Fate::InDoubt(stamp) = asked.fate
        {
            asked.fate = fate;
            self.senders.give_back(stamp);
        }
    }

    fn enqueue_request_costs(&mut self, admit: &Admit, now: u64) {
        for check in admit.checks.iter().filter(|check| check.charge > 0) {
            self.enqueue(Pending::new(check.counter.clone(), check.charge, None), now);
        }
    }

    /// Fails an admission that rests on a limit the server does not have. A refusal stands, as does
    /// an admission that the known limits alone would give.
    fn require_known_limits(
        &mut self,
        admit: &Admit,
        answer: &Answer,
        now: u64,
    ) -> Result<(), StoreError> {
        for check in answer
            .unknown
            .iter()
            .filter_map(|&index| admit.checks.get(index))
        {
            self.probes
                .learn(&check.counter.limit, false, &mut self.events, now);
        }
        let is_unknown = |index: usize, check: &Check| match self.protocol {
            Protocol::Limitador => self.probes.is_unknown(&check.counter.limit),
            _ => answer.unknown.contains(&index),
        };
        let any_unknown = admit
            .checks
            .iter()
            .enumerate()
            .any(|(index, check)| is_unknown(index, check));
        let surely_has_room = |index: usize| {
            let both = admit
                .checks
                .get(index)
                .zip(answer.verdict.standings.get(index));
            both.is_some_and(|(check, standing)| standing.has_room() && !is_unknown(index, check))
        };
        if any_unknown && answer.verdict.admitted && !admit.rule.is_met(&surely_has_room) {
            return Err(StoreError::UnknownLimit);
        }
        Ok(())
    }
}
