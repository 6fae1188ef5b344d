//! Finds the thresholds that counters have reached, and puts a warning for each on the shelf.

use std::{
    collections::{BTreeSet, HashMap, HashSet},
    sync::{Arc, atomic::Ordering::Relaxed},
    time::Duration,
};

use tokenweir_ledger::Counter;
use tokio::time::{Instant, sleep};

use super::{Shared, touched::is_watched, warning::Reached};
use crate::{
    books::allowance::{self, Allowance},
    store::{Failure, Listing, Shelf},
};

const PAUSE: Duration = Duration::from_millis(200);
/// Every counter is read this often, and at start. That finds what a replica had charged but not
/// yet read when it died.
const SWEEP_EVERY: Duration = Duration::from_secs(600);
const SWEEP_RETRY: Duration = Duration::from_secs(5);
/// The most warnings on the shelf. Further ones wait for their counter's next charge or sweep.
const MAX_WAITING: usize = 10_000;
/// The most keys that a replica remembers, to save asking the store about them.
const MAX_REMEMBERED: usize = 100_000;
const BATCH: usize = 1000;

struct Detector {
    shared: Arc<Shared>,
    /// Keys that are known to be on the shelf or flagged, and until when that is so.
    announced: HashMap<String, u64>,
}

pub async fn run(shared: Arc<Shared>) {
    let mut detector = Detector {
        shared: shared.clone(),
        announced: HashMap::new(),
    };
    let mut next_sweep = Instant::now();
    loop {
        for (domain, counters) in shared.store.touched().take() {
            detector.read_touched(&domain, counters).await;
        }
        if Instant::now() >= next_sweep {
            let is_done = detector.sweep().await.is_ok();
            next_sweep = Instant::now() + if is_done { SWEEP_EVERY } else { SWEEP_RETRY };
        }
        sleep(PAUSE).await;
    }
}

impl Detector {
    async fn read_touched(&mut self, domain: &str, counters: HashSet<Counter>) {
        let mut counters: Vec<_> = counters.into_iter().collect();
        counters.sort_unstable_by(|a, b| a.limit.id.cmp(&b.limit.id));
        let mut batches = Vec::new();
        for of_one_limit in counters.chunk_by(|a, b| a.limit.id == b.limit.id) {
            batches.extend(of_one_limit.chunks(BATCH));
        }
        for batch in batches {
            if self.read_batch(domain, batch).await.is_err() {
                self.shared.store.touched().note(domain, batch);
            }
        }
    }

    /// Each counter brings its own copy of the limit, which has its tenant's exception.
    async fn read_batch(&mut self, domain: &str, counters: &[Counter]) -> Result<(), Failure> {
        let listing = |counter: &Counter| Listing::new(domain, counter.limit.clone());
        let tenants: Vec<_> = counters.iter().map(|one| one.tenant.clone()).collect();
        let now = self.shared.store.now();
        let spends = (self.shared.store.spends(&listing(&counters[0]), &tenants)).await?;
        for (counter, spend) in counters.iter().zip(spends) {
            let listing = listing(counter);
            let allowance = Allowance::new(&listing, counter.tenant.clone(), spend);
            self.announce(&listing, &allowance, now).await?;
        }
        Ok(())
    }

    async fn sweep(&mut self) -> Result<(), Failure> {
        let store = self.shared.store.clone();
        let mut listings = store.limits().await?;
        // Without its description, a Budget's exceptions are not known.
        listings.retain(|one| {
            is_watched(&one.limit) && (one.is_described || !one.limit.details.is_budget)
        });
        let tenants = allowance::tenants(&store, &listings).await?;
        for (mut listing, tenants) in listings.into_iter().zip(tenants) {
            // The latest check's ceiling may be another tenant's.
            listing.ceiling = None;
            let (tenants, now): (Vec<_>, _) = (tenants.into_iter().collect(), store.now());
            for allowance in allowance::read(&store, &listing, &tenants).await? {
                self.announce(&listing, &allowance, now).await?;
            }
        }
        Ok(())
    }

    async fn announce(
        &mut self,
        listing: &Listing,
        allowance: &Allowance,
        now: u64,
    ) -> Result<(), Failure> {
        let mut thresholds = BTreeSet::from([100]);
        thresholds.extend(&listing.limit.details.warn_at);
        thresholds.retain(|&percent| allowance.used > 0 && allowance.has_reached(percent));
        for percent in thresholds {
            let reached = Reached {
                listing,
                allowance,
                percent,
                now,
            };
            self.shelve(&reached).await?;
        }
        Ok(())
    }

    async fn shelve(&mut self, reached: &Reached<'_>) -> Result<(), Failure> {
        let Shared { store, waiting, .. } = &*self.shared;
        let (key, now) = (reached.key(), reached.now);
        let is_known = self.announced.get(&key).is_some_and(|&until| until > now);
        if is_known || waiting.load(Relaxed) >= MAX_WAITING {
            return Ok(());
        }
        // Another replica's flag may end at any moment, so it is asked about again soon.
        let mut until = reached.quiet_until().min(now + 10_000);
        if !store.is_flagged(&key).await? {
            let record = reached.warning().to_record();
            if store
                .swap(Shelf::Warnings, &key, None, Some(&record))
                .await?
            {
                until = reached.quiet_until();
                waiting.fetch_add(1, Relaxed);
                self.shared.shelved.notify_one();
            }
        }
        if self.announced.len() >= MAX_REMEMBERED {
            self.announced.clear();
        }
        self.announced.insert(key, until);
        Ok(())
    }
}
