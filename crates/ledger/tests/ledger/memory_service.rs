//! The quota protocol's server side, from bytes to bytes, over the crate's own tally.

use std::collections::HashMap;

use prost::Message;
use tokenweir_ledger::remote::Call;
use tokenweir_ledger::tally::{self, Stamped};
use tokenweir_ledger::{Counter, wire};

#[derive(Default)]
pub struct Service {
    pub counters: HashMap<Counter, Stamped>,
    /// All that was ever added to each counter, whatever its window has forgotten.
    charged: HashMap<Counter, u64>,
}

impl Service {
    pub fn call(&mut self, call: &Call, now: u64) -> Vec<u8> {
        assert_eq!(call.service, wire::SERVICE);
        match call.method {
            wire::ADMIT => self
                .admit(&wire::AdmitRequest::decode(&*call.message).unwrap(), now)
                .encode_to_vec(),
            _ => {
                self.settle(&entries(call), now);
                wire::SettleResponse::default().encode_to_vec()
            }
        }
    }

    pub fn admit(&mut self, request: &wire::AdmitRequest, now: u64) -> wire::AdmitResponse {
        let (admit, stamp) = request.to_admit().unwrap();
        let take = |check: &tokenweir_ledger::Check| {
            self.counters.remove(&check.counter).unwrap_or_default()
        };
        let mut counters: Vec<_> = admit.checks.iter().map(take).collect();
        let before: Vec<_> = counters
            .iter()
            .map(|counter| counter.tally.used(now))
            .collect();
        let verdict = tally::admit(&mut counters, &admit, stamp, now);
        for ((check, counter), before) in admit.checks.iter().zip(counters).zip(before) {
            self.put(&check.counter, counter, before, now);
        }
        (&verdict).into()
    }

    pub fn settle(&mut self, entries: &[wire::Entry], now: u64) {
        for entry in entries {
            let update = entry.to_update().unwrap();
            let mut counter = self.counters.remove(&update.counter).unwrap_or_default();
            let before = counter.tally.used(now);
            counter.settle(&update, now);
            self.put(&update.counter, counter, before, now);
        }
    }

    pub fn charged(&self, counter: &Counter) -> u64 {
        self.charged.get(counter).copied().unwrap_or(0)
    }

    pub fn held(&self, counter: &Counter, now: u64) -> u64 {
        self.counters
            .get(counter)
            .map_or(0, |counter| counter.tally.held(now))
    }

    fn put(&mut self, key: &Counter, counter: Stamped, used_before: u64, now: u64) {
        let charged = self.charged.entry(key.clone()).or_default();
        *charged = charged.saturating_add(counter.tally.used(now) - used_before);
        if counter.expiry() > now {
            self.counters.insert(key.clone(), counter);
        }
    }
}

/// A settle call's entries; none for an admit call.
pub fn entries(call: &Call) -> Vec<wire::Entry> {
    match call.method {
        wire::SETTLE => wire::SettleRequest::decode(&*call.message).unwrap().entries,
        _ => Vec::new(),
    }
}
