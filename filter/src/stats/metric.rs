//! Counters and gauges in Envoy.

use std::cell::{Cell, RefCell};
use std::rc::Rc;

use crate::{Host, Metric};

/// A worker adds at once up to this rate, about 1,000 requests a second, and saves up the rest.
const DIRECT_ADDITIONS_PER_MS: u32 = 6;

/// A stat that only grows.
#[derive(Clone)]
pub struct Counter(Rc<Unsent>);

struct Unsent {
    metric: u32,
    amount: Cell<u64>,
}

/// Counters that differ in one label.
pub struct Family<T, const N: usize>([(T, Counter); N]);

/// This worker's share of a sum over all workers.
pub struct Gauge {
    metric: u32,
    pub share: Cell<i64>,
}

/// Spares a busy worker a host call for each addition. A quiet one's stats are never late.
pub struct Batch {
    additions_per_tick: u32,
    additions: Cell<u32>,
    saved: RefCell<Vec<Counter>>,
}

impl Counter {
    pub fn new(host: &impl Host, name: &str) -> Self {
        let metric = host.define_metric(Metric::Counter, &format!("tokenweir.{name}"));
        Self(Rc::new(Unsent {
            metric,
            amount: Cell::new(0),
        }))
    }

    pub fn add(&self, host: &impl Host, amount: u64) {
        if amount > 0 {
            host.add_metric(self.0.metric, i64::try_from(amount).unwrap_or(i64::MAX));
        }
    }
}

impl<T: Copy + PartialEq, const N: usize> Family<T, N> {
    pub fn new(host: &impl Host, name: &str, members: [(T, &str); N]) -> Self {
        Self(
            members.map(|(member, value)| (member, Counter::new(host, &format!("{name}={value}")))),
        )
    }

    pub fn count(&self, host: &impl Host, batch: &Batch, member: T) {
        if let Some((_, counter)) = self.0.iter().find(|(known, _)| *known == member) {
            batch.add(host, counter, 1);
        }
    }
}

impl Gauge {
    pub fn new(host: &impl Host, name: &str) -> Self {
        Self {
            metric: host.define_metric(Metric::Gauge, &format!("tokenweir.{name}")),
            share: Cell::new(0),
        }
    }

    pub fn set_share(&self, host: &impl Host, share: u64) {
        let share = i64::try_from(share).unwrap_or(i64::MAX);
        let change = share - self.share.replace(share);
        if change != 0 {
            host.add_metric(self.metric, change);
        }
    }
}

impl Batch {
    pub fn new(tick_period_ms: u32) -> Self {
        Self {
            additions_per_tick: tick_period_ms * DIRECT_ADDITIONS_PER_MS,
            additions: Cell::new(0),
            saved: RefCell::default(),
        }
    }

    pub fn add(&self, host: &impl Host, counter: &Counter, amount: u64) {
        if amount == 0 {
            return;
        }
        if self.additions.get() < self.additions_per_tick {
            self.additions.set(self.additions.get() + 1);
            return counter.add(host, amount);
        }
        let unsent = &counter.0.amount;
        if unsent.replace(unsent.get().saturating_add(amount)) == 0 {
            self.saved.borrow_mut().push(counter.clone());
        }
    }

    pub fn flush(&self, host: &impl Host) {
        self.additions.set(0);
        for counter in self.saved.borrow_mut().drain(..) {
            counter.add(host, counter.0.amount.take());
        }
    }
}
