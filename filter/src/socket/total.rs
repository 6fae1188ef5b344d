//! A WebSocket's usage record. Envoy logs a stream once, so the record is the sum of its turns.

use std::rc::Rc;

use tokenweir_ledger::Unit;
use tokenweir_meter::{Reading, Source};

use crate::Host;
use crate::account::{Account, Decision};
use crate::record::{Cost, Fate, Record};

/// The most counters that are listed by tenant. A key can come from a client's messages.
const MAX_COUNTERS: usize = 64;
const OTHER_TENANTS: &str = "(other)";

/// Stands for the model or the price where the turns had several.
const MIXED: &str = "(mixed)";

#[derive(Default)]
pub struct Total {
    /// That of the turns that were served, or else of the latest that a limit covered.
    verdict: Option<Fate>,
    model: Option<Rc<str>>,
    reading: Reading,
    /// Nanodollars, and the entry that gave them.
    price: Option<(u64, Rc<str>)>,
    counters: Vec<Counter>,
    served: u64,
    refused: u64,
}

struct Counter {
    policy: String,
    limit: String,
    tenant: String,
    cost: u64,
    unit: Unit,
    shadow: bool,
    over: bool,
}

impl Total {
    /// Adds a closed account, which is a turn's or else a transcription's.
    pub fn add(&mut self, account: &Account, is_turn: bool) {
        let (verdict, reading) = (account.verdict(), account.reading());
        if verdict == Fate::Unmatched {
            return;
        }
        let passed = account.decision() == Decision::Passes;
        if self.verdict != Some(Fate::FailedOpen) && (passed || self.served == 0) {
            self.verdict = Some(verdict);
        }
        self.served += u64::from(is_turn && passed);
        self.refused += u64::from(is_turn && !passed && verdict != Fate::Abandoned);
        account.costs().for_each(|cost| self.add_cost(&cost));

        // Until something is used, the model is the latest that was asked for.
        let is_first_use = self.reading.source == Source::None;
        if let Some(model) = account.model() {
            if is_first_use {
                self.model = Some(model.into());
            } else if reading.source != Source::None && self.model.as_deref() != Some(model) {
                self.model = Some(MIXED.into());
            }
        }
        if let Some(bill) = account.dollars() {
            let (sum, known) = self.price.get_or_insert_default();
            *sum = sum.saturating_add(bill.nanodollars);
            if is_first_use {
                *known = Rc::from(&*bill.entry);
            } else if reading.source != Source::None && **known != *bill.entry {
                *known = MIXED.into();
            }
        }
        self.reading.usage = self.reading.usage.plus(&reading.usage);
        if is_first_use || reading.source == Source::Estimated {
            self.reading.source = reading.source;
        }
    }

    /// Publishes the record, unless no limit covered anything on the connection.
    pub fn publish(mut self, host: &impl Host, handshake: &Account, its_verdict: Fate) {
        let verdict = self.verdict.unwrap_or(its_verdict);
        if verdict == Fate::Unmatched {
            return;
        }
        if self.verdict.is_none() {
            self.model = handshake.model().map(Rc::from);
            handshake.costs().for_each(|cost| self.add_cost(&cost));
        }
        let costs = self.counters.iter().map(|counter| Cost {
            policy: &counter.policy,
            limit: &counter.limit,
            tenant: &counter.tenant,
            cost: counter.cost,
            unit: counter.unit,
            shadow: counter.shadow,
            over: counter.over,
        });
        let record = Record {
            costs: costs.collect(),
            price: (self.price.as_ref()).map(|(nanodollars, entry)| (*nanodollars, &**entry)),
            turns: Some((self.served, self.refused)),
            ..Record::new(self.model.as_deref(), &self.reading, verdict)
        };
        record.publish(host);
    }

    fn add_cost(&mut self, cost: &Cost<'_>) {
        let is_under = |counter: &Counter, tenant: &str| {
            (&*counter.policy, &*counter.limit, &*counter.tenant)
                == (cost.policy, cost.limit, tenant)
        };
        let has_place = self.counters.len() < MAX_COUNTERS
            || (self.counters.iter()).any(|counter| is_under(counter, cost.tenant));
        let tenant = if has_place {
            cost.tenant
        } else {
            OTHER_TENANTS
        };
        match (self.counters.iter_mut()).find(|counter| is_under(counter, tenant)) {
            Some(counter) => {
                counter.cost = counter.cost.saturating_add(cost.cost);
                counter.over |= cost.over;
            }
            None => self.counters.push(Counter {
                policy: cost.policy.into(),
                limit: cost.limit.into(),
                tenant: tenant.into(),
                cost: cost.cost,
                unit: cost.unit,
                shadow: cost.shadow,
                over: cost.over,
            }),
        }
    }
}
