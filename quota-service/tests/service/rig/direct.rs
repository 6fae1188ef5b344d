//! The store without gRPC, in virtual time.

use std::sync::{
    Arc,
    atomic::{AtomicU64, Ordering::Relaxed},
};

use clap::Parser;
use quota_service::{
    cli::Cli,
    store::{Clock, Store},
};

use super::{block_on, wait_for};

/// In February 2396, a leap year, shortly before the month ends: far ahead of Redis's own clock.
const START: u64 = 13_448_400_123_456;

pub struct Direct {
    pub store: Store,
    now: Arc<AtomicU64>,
}

impl Direct {
    pub fn memory(capacity: usize) -> Self {
        let now = Arc::new(AtomicU64::new(START));
        Self {
            store: Store::memory(capacity, Clock::Virtual(now.clone())),
            now,
        }
    }

    pub fn redis(urls: &str) -> Self {
        let now = Arc::new(AtomicU64::new(START));
        let cli = Cli::parse_from(["quota-service", "--redis", urls, "--redis-timeout", "60s"]);
        let clock = Clock::Virtual(now.clone());
        let store =
            block_on(async { Store::redis(&cli.serve.redis, clock, Arc::default()) }).unwrap();
        wait_for("the store to connect", || *store.up().borrow());
        Self { store, now }
    }

    pub fn now(&self) -> u64 {
        self.now.load(Relaxed)
    }

    pub fn set_time(&self, now: u64) {
        self.now.store(now, Relaxed);
    }

    pub fn pass(&self, milliseconds: u64) {
        self.set_time(self.now() + milliseconds);
    }
}
