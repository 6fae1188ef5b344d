//! A request's way out, and the hand-over at a config reload.

use super::Client;
use crate::remote::outbox::Batch;
use crate::remote::queue::Pending;
use crate::remote::urgency::Effect;
use crate::remote::{Call, Protocol, Ticket, Urgency, parked};
use crate::{Admit, Charge, Counter, Settlement, Verdict};

/// Limitador's request costs wait in the queue, on counters that a settlement need not name, so
/// there a settlement takes the whole queue along, unless an outage has made it longer than this.
const MAX_TAKEN_ALONG: usize = 32;

impl Client {
    /// How the settlement of an admitted request must be sent. `admitted_at` is when its verdict came.
    pub fn urgency(
        &self,
        admit: &Admit,
        verdict: &Verdict,
        admitted_at: u64,
        settlement: &Settlement,
        now: u64,
    ) -> Urgency {
        if self.is_struggling() {
            return Urgency::Lazy;
        }
        let mut urgency = Urgency::Lazy;
        for (index, (check, standing)) in admit.checks.iter().zip(&verdict.standings).enumerate() {
            if !admit.rule.names(index) {
                continue;
            }
            let charges = settlement
                .charges
                .iter()
                .filter(|charge| charge.counter == check.counter);
            let (cost, release) = charges.fold((0_u64, false), |(cost, release), charge| {
                (cost.saturating_add(charge.cost), release || charge.release)
            });
            let effect = Effect {
                counter: &check.counter,
                standing,
                charge: check.charge,
                cost,
                hold: if release { check.hold } else { 0 },
                unsent: self.queue.cost(&check.counter),
            };
            urgency = urgency.max(self.gauge.urgency(&effect, admitted_at, now));
        }
        let was_checked =
            |counter: &Counter| admit.checks.iter().any(|check| check.counter == *counter);
        let has_no_figures = settlement
            .charges
            .iter()
            .any(|charge| charge.cost > 0 && !was_checked(&charge.counter));
        if has_no_figures {
            urgency.max(Urgency::Now)
        } else {
            urgency
        }
    }

    /// Queues a settlement for the next batch.
    pub fn settle_later(&mut self, settlement: Settlement, now: u64) {
        for pending in self.entries(settlement) {
            self.enqueue(pending, now);
        }
    }

    /// The calls that settle a request at once, together with this worker's unsent charges on the
    /// same counters. There are none if there is nothing to send, or if the store is failing: the
    /// settlement is then queued.
    pub fn settle_now(&mut self, settlement: Settlement, now: u64) -> Vec<(Ticket, Call)> {
        if self.is_struggling() {
            self.settle_later(settlement, now);
            return Vec::new();
        }
        let mut entries: Vec<Pending> = Vec::new();
        for mut pending in self.entries(settlement) {
            if let Some(unsent) = self.queue.remove(&pending.counter) {
                pending.merge(unsent);
            }
            // A stamp may name a counter only once.
            match entries
                .iter_mut()
                .find(|entry| entry.counter == pending.counter)
            {
                Some(entry) => entry.merge(pending),
                None if pending.is_empty() => {}
                None => entries.push(pending),
            }
        }
        if self.protocol == Protocol::Limitador && self.queue.len() <= MAX_TAKEN_ALONG {
            entries.extend(self.queue.drain());
        }
        let batches = self.freeze(entries);
        batches
            .into_iter()
            .map(|batch| self.send(batch, false, now))
            .collect()
    }

    /// Makes a live request's holds last another `hold_ttl`, if they are of the kind that renews.
    pub fn renew(&mut self, admit: &Admit, now: u64) {
        if !admit.renew || self.protocol != Protocol::QuotaService {
            return;
        }
        for check in admit.checks.iter().filter(|check| check.hold > 0) {
            let mut pending = Pending::new(check.counter.clone(), 0, None);
            pending.renewals.push((admit.id, admit.hold_ttl));
            self.enqueue(pending, now);
        }
    }

    /// Gives up everything that is safe to send again, for another client to [`adopt`](Self::adopt).
    /// `None` if there is nothing. The client stays usable, and may hand over again.
    pub fn hand_over(&mut self) -> Option<Vec<u8>> {
        let mut batches = self.outbox.drain(self.protocol.is_idempotent());
        let unsent = self.queue.drain();
        batches.extend(self.freeze(unsent));
        (!batches.is_empty()).then(|| parked::encode(self.protocol, &self.domain, &batches))
    }

    /// Takes on what another client handed over. What does not fit in the queue, cannot be read, or
    /// was meant for another protocol or domain is counted as dropped.
    pub fn adopt(&mut self, parked: &[u8], now: u64) {
        let batches = parked::decode(self.protocol, &self.domain, parked).unwrap_or_else(|lost| {
            self.events.drop_charges(lost);
            Vec::new()
        });
        for batch in batches {
            if batch.first_sent.is_none() || !self.protocol.is_idempotent() {
                // The store has none of it, so it can be merged again. Through a long outage with
                // many reloads, that keeps the queue at one entry for each counter.
                batch
                    .entries
                    .into_iter()
                    .for_each(|entry| self.enqueue(entry, now));
            } else if batch.is_stale(now) {
                self.events.drop_charges(batch.charges());
            } else {
                self.outbox.push_ready(batch);
            }
        }
    }

    /// Stamps entries into batches.
    pub(super) fn freeze(&mut self, entries: Vec<Pending>) -> Vec<Batch> {
        let groups = self.protocol.split(entries, &mut self.events.dropped);
        groups
            .into_iter()
            .map(|entries| Batch::new(self.senders.take(), entries))
            .collect()
    }

    pub(super) fn is_struggling(&self) -> bool {
        self.outage.is_some() || self.outbox.is_congested()
    }

    fn entries(&self, settlement: Settlement) -> impl Iterator<Item = Pending> + use<> {
        let release = (self.protocol == Protocol::QuotaService).then_some(settlement.id);
        let entry = move |charge: Charge| {
            Pending::new(
                charge.counter,
                charge.cost,
                release.filter(|_| charge.release),
            )
        };
        settlement.charges.into_iter().map(entry)
    }
}
