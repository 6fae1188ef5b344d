//! Getting batches to the store, through outages too.
//!
//! While the store is failing no new batch is sent. Charges go on merging in the queue, where they
//! can wait any length of time, and a call that only reads finds out when the store is back.

use std::sync::Arc;

use super::Client;
use crate::remote::outbox::{Batch, Flight, OVERDUE};
use crate::remote::protocol::{Receipt, limitador};
use crate::remote::{Call, Protocol, Ticket};
use crate::{Admit, Check, Limit, RequestId, Rule, Stamp, StoreError};

/// How long a charge waits for company. With a poll every 25 ms it is sent within 75 ms.
const BATCH_DELAY: u64 = 50;
/// The same while many batches are failing, so that their number grows slowly.
const CONGESTED_DELAY: u64 = 1000;
const FIRST_BACK_OFF: u64 = 50;
const LONGEST_RETRY_BACK_OFF: u64 = 5000;
const LONGEST_PROBE_BACK_OFF: u64 = 1000;
const SWEEP_EVERY: u64 = 1000;

/// A store that is failing.
pub(super) struct Outage {
    /// When it began, or the last probe failed.
    since: u64,
    back_off: u64,
    probes: u32,
}

/// A call that only reads.
pub(super) struct Probe {
    ticket: Ticket,
    sent: u64,
    question: Question,
}

enum Question {
    /// Is the store back?
    Health(Admit),
    /// Does Limitador know this limit?
    Limit(Arc<Limit>),
}

impl Client {
    /// The next batch, retry or probe that is due.
    pub fn poll(&mut self, now: u64) -> Option<(Ticket, Call)> {
        self.sweep(now);
        while !self.outbox.is_busy()
            && let Some(batch) = self.next_batch(now)
        {
            if !batch.is_stale(now) {
                self.events.retries += u64::from(batch.attempts > 0);
                return Some(self.send(batch, true, now));
            }
            self.events.drop_charges(batch.charges());
        }
        self.next_probe(now)
    }

    /// Ends a call with its reply or its failure. A call that was never made is reported as
    /// [`StoreError::NoCluster`]. A ticket that has ended already is passed over.
    pub fn reply(&mut self, ticket: Ticket, reply: Result<&[u8], StoreError>, now: u64) {
        if let Some(probe) = self.probe.take_if(|probe| probe.ticket == ticket) {
            return self.probe_reply(probe.question, reply, now);
        }
        let Some(mut batch) = self.outbox.pop_flying(ticket) else {
            return;
        };
        let error = match reply.and_then(|reply| self.protocol.receipt(&batch, reply)) {
            Ok(receipt) => return self.confirm(&batch, &receipt, now),
            Err(error) => error,
        };
        self.events.fail(error);
        // A batch that keeps failing while others pass says nothing about the store.
        if batch.attempts == 1 {
            self.note_health(false, now);
        }
        let was_not_sent = error == StoreError::NoCluster;
        if was_not_sent && !self.protocol.is_idempotent() {
            batch.first_sent = None;
        }
        if was_not_sent || self.protocol.is_idempotent() {
            self.retry(batch, now);
        } else {
            self.events.drop_charges(batch.charges());
        }
    }

    /// Ends a call that goes on, but whose reply will never be seen. It is sent again only where
    /// that is harmless; elsewhere it is taken to have arrived.
    pub fn abandon(&mut self, ticket: Ticket, now: u64) {
        self.probe.take_if(|probe| probe.ticket == ticket);
        if let Some(batch) = self.outbox.pop_flying(ticket)
            && self.protocol.is_idempotent()
        {
            self.retry(batch, now);
        }
    }

    pub(super) fn send(&mut self, mut batch: Batch, is_polled: bool, now: u64) -> (Ticket, Call) {
        batch.first_sent.get_or_insert(now);
        batch.attempts = batch.attempts.saturating_add(1);
        let (ticket, call) = (self.ticket(), self.protocol.settle(&self.domain, &batch));
        self.outbox.push_flying(
            ticket,
            Flight {
                batch,
                sent: now,
                is_polled,
            },
        );
        (ticket, call)
    }

    pub(super) fn note_health(&mut self, is_healthy: bool, now: u64) {
        if is_healthy {
            self.outage = None;
        } else {
            self.outage.get_or_insert(Outage {
                since: now,
                back_off: 0,
                probes: 0,
            });
        }
    }

    /// New batches go before retries, so that batches which always fail hold up nothing.
    fn next_batch(&mut self, now: u64) -> Option<Batch> {
        if self.outage.is_none() {
            let delay = if self.outbox.is_congested() {
                CONGESTED_DELAY
            } else {
                BATCH_DELAY
            };
            if !self.outbox.has_ready() && self.queue.has_waited(delay, now) {
                let entries = self.queue.drain();
                for batch in self.freeze(entries) {
                    self.outbox.push_ready(batch);
                }
            }
            if let Some(batch) = self.outbox.pop_ready() {
                return Some(batch);
            }
        } else if !self.protocol.is_idempotent() {
            return None;
        }
        self.outbox.pop_waiting(LONGEST_RETRY_BACK_OFF, now)
    }

    fn confirm(&mut self, batch: &Batch, receipt: &Receipt, now: u64) {
        self.note_health(true, now);
        self.events.drop_charges(receipt.rejected);
        for (index, entry) in batch.entries.iter().enumerate() {
            let limit = &entry.counter.limit;
            if receipt.unknown.contains(&index) {
                self.probes.learn(limit, false, &mut self.events, now);
                self.events.drop_charges(entry.charges);
            } else if self.protocol == Protocol::Limitador && self.probes.is_unknown(limit) {
                self.events.drop_charges(entry.charges);
            }
        }
        if !batch.adopted {
            self.senders.give_back(batch.stamp);
        }
    }

    fn retry(&mut self, batch: Batch, now: u64) {
        let delay = self.back_off(batch.attempts, LONGEST_RETRY_BACK_OFF);
        self.outbox.push_waiting(batch, now.saturating_add(delay));
    }

    /// Doubles up to `longest`, less up to a half at random, so that a fleet does not retry in step.
    fn back_off(&mut self, failures: u32, longest: u64) -> u64 {
        let full = (FIRST_BACK_OFF << failures.saturating_sub(1).min(16)).min(longest);
        let Ticket(draw) = self.ticket();
        full - self.key.random(b'j', draw) % (full / 2)
    }

    fn next_probe(&mut self, now: u64) -> Option<(Ticket, Call)> {
        let is_backing_off = |outage: &Outage| now.abs_diff(outage.since) < outage.back_off;
        if self.probe.is_some() || self.outage.as_ref().is_some_and(is_backing_off) {
            return None;
        }
        let (call, question) = if let Some(limit) = self.probes.next(now) {
            (
                limitador::probe(&self.domain, &limit),
                Question::Limit(limit),
            )
        } else {
            let admit = self.health_check()?;
            (
                self.protocol.admit(&self.domain, &admit, None),
                Question::Health(admit),
            )
        };
        let ticket = self.ticket();
        self.probe = Some(Probe {
            ticket,
            sent: now,
            question,
        });
        Some((ticket, call))
    }

    /// Reads a counter that is waiting, another each time, since only part of a cluster may be down.
    fn health_check(&self) -> Option<Admit> {
        let turn = usize::try_from(self.outage.as_ref()?.probes % 16).ok()?;
        let waiting = self.queue.counters().chain(self.outbox.counters());
        let counter = waiting.take(turn + 1).last()?.clone();
        Some(Admit {
            id: RequestId(0),
            checks: vec![Check {
                counter,
                ceiling: 1,
                charge: 0,
                hold: 0,
            }],
            rule: Rule::Room(0),
            hold_ttl: 0,
            renew: false,
        })
    }

    fn probe_reply(&mut self, question: Question, reply: Result<&[u8], StoreError>, now: u64) {
        let outcome = reply.and_then(|reply| match &question {
            Question::Health(admit) => self.protocol.answer(admit, false, reply, now).map(drop),
            Question::Limit(limit) => {
                let is_known = limitador::probe_answer(reply).ok_or(StoreError::BadReply)?;
                self.probes.learn(limit, is_known, &mut self.events, now);
                Ok(())
            }
        });
        let Err(error) = outcome else {
            return self.note_health(true, now);
        };
        self.events.fail(error);
        if let Question::Limit(limit) = &question {
            self.probes.forget_asking(limit);
        }
        let probes = self
            .outage
            .as_ref()
            .map_or(0, |outage| outage.probes)
            .saturating_add(1);
        let back_off = self.back_off(probes, LONGEST_PROBE_BACK_OFF);
        self.outage = Some(Outage {
            since: now,
            back_off,
            probes,
        });
    }

    /// Ends what the caller has lost track of, so that nothing is kept or blocked for ever.
    fn sweep(&mut self, now: u64) {
        if now.abs_diff(self.swept) < SWEEP_EVERY {
            return;
        }
        self.swept = now;
        self.probe
            .take_if(|probe| now.abs_diff(probe.sent) >= OVERDUE);
        for ticket in self.outbox.overdue(now) {
            self.reply(ticket, Err(StoreError::Timeout), now);
        }
        self.asked
            .retain(|_, asked| now.saturating_sub(asked.at) < Stamp::RESEND_FOR);
    }

    fn ticket(&mut self) -> Ticket {
        self.tickets += 1;
        Ticket(self.tickets)
    }
}
