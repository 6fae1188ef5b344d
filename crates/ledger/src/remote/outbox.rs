//! Batches, from being frozen to being confirmed.

use std::collections::VecDeque;

use super::Ticket;
use super::keyed::{Key, Map};
use super::queue::Pending;
use crate::{Counter, Stamp};

/// Polling starts no more calls while this many of its own are unanswered. Calls that responses
/// wait for do not count, or a busy counter near its limit would hold up every lazy charge.
const MAX_POLLED: usize = 64;
/// With this many batches waiting to be retried, part of the store is down.
const CONGESTED: usize = 256;
/// A call that has neither ended nor been abandoned by now never will.
pub(super) const OVERDUE: u64 = 120_000;

/// One settle call. Its stamp and entries never change.
#[derive(Clone, Debug)]
pub(super) struct Batch {
    pub stamp: Stamp,
    pub entries: Vec<Pending>,
    /// When the stamp was first sent.
    pub first_sent: Option<u64>,
    pub attempts: u32,
    /// Handed over by another client, whose sender this one must not reuse.
    pub adopted: bool,
}

impl Batch {
    pub fn new(stamp: Stamp, entries: Vec<Pending>) -> Self {
        Self {
            stamp,
            entries,
            first_sent: None,
            attempts: 0,
            adopted: false,
        }
    }

    pub fn charges(&self) -> u64 {
        self.entries
            .iter()
            .fold(0, |sum, entry| sum.saturating_add(entry.charges))
    }

    /// Whether the store may have forgotten the stamp, so that a resend could count twice.
    pub fn is_stale(&self, now: u64) -> bool {
        self.first_sent
            .is_some_and(|sent| now.saturating_sub(sent) >= Stamp::RESEND_FOR)
    }
}

/// A batch that is sent and unanswered.
pub(super) struct Flight {
    pub batch: Batch,
    pub sent: u64,
    pub is_polled: bool,
}

/// Each batch is ready to send, flying or waiting to be retried.
pub(super) struct Outbox {
    ready: VecDeque<Batch>,
    flying: Map<Ticket, Flight>,
    /// How many of those were started by polling.
    polled: usize,
    /// With the time it is due, and in that order.
    waiting: VecDeque<(u64, Batch)>,
    entries: usize,
}

impl Outbox {
    pub fn new(key: Key) -> Self {
        Self {
            ready: VecDeque::new(),
            flying: key.map(),
            polled: 0,
            waiting: VecDeque::new(),
            entries: 0,
        }
    }

    /// The number of entries in all batches.
    pub fn entries(&self) -> usize {
        self.entries
    }

    /// The number of batches that are not flying.
    pub fn backlog(&self) -> usize {
        self.ready.len() + self.waiting.len()
    }

    pub fn has_ready(&self) -> bool {
        !self.ready.is_empty()
    }

    pub fn is_congested(&self) -> bool {
        self.waiting.len() >= CONGESTED
    }

    pub fn is_busy(&self) -> bool {
        self.polled >= MAX_POLLED
    }

    /// A counter from each batch that is not flying.
    pub fn counters(&self) -> impl Iterator<Item = &Counter> {
        let batches = self
            .ready
            .iter()
            .chain(self.waiting.iter().map(|(_, batch)| batch));
        batches
            .filter_map(|batch| batch.entries.first())
            .map(|entry| &entry.counter)
    }

    pub fn push_ready(&mut self, batch: Batch) {
        self.entries += batch.entries.len();
        self.ready.push_back(batch);
    }

    pub fn pop_ready(&mut self) -> Option<Batch> {
        let batch = self.ready.pop_front()?;
        Some(self.leave(batch))
    }

    pub fn push_flying(&mut self, ticket: Ticket, flight: Flight) {
        self.entries += flight.batch.entries.len();
        self.polled += usize::from(flight.is_polled);
        self.flying.insert(ticket, flight);
    }

    pub fn pop_flying(&mut self, ticket: Ticket) -> Option<Batch> {
        let flight = self.flying.remove(&ticket)?;
        self.polled -= usize::from(flight.is_polled);
        Some(self.leave(flight.batch))
    }

    pub fn overdue(&self, now: u64) -> Vec<Ticket> {
        let overdue = self
            .flying
            .iter()
            .filter(|(_, flight)| now.saturating_sub(flight.sent) >= OVERDUE);
        overdue.map(|(&ticket, _)| ticket).collect()
    }

    pub fn push_waiting(&mut self, batch: Batch, due: u64) {
        self.entries += batch.entries.len();
        let at = self.waiting.partition_point(|&(other, _)| other <= due);
        self.waiting.insert(at, (due, batch));
    }

    /// A batch whose retry is due. One due later than `longest` from now has seen the clock step back.
    pub fn pop_waiting(&mut self, longest: u64, now: u64) -> Option<Batch> {
        let &(due, _) = self.waiting.front()?;
        if due > now && due - now <= longest {
            return None;
        }
        let (_, batch) = self.waiting.pop_front()?;
        Some(self.leave(batch))
    }

    /// Takes every batch, or every one that is not flying.
    pub fn drain(&mut self, flying_too: bool) -> Vec<Batch> {
        let mut batches: Vec<_> = self.ready.drain(..).collect();
        batches.extend(self.waiting.drain(..).map(|(_, batch)| batch));
        if flying_too {
            batches.extend(self.flying.drain().map(|(_, flight)| flight.batch));
            self.polled = 0;
        }
        self.entries -= batches
            .iter()
            .map(|batch| batch.entries.len())
            .sum::<usize>();
        batches
    }

    fn leave(&mut self, batch: Batch) -> Batch {
        self.entries -= batch.entries.len();
        batch
    }
}
