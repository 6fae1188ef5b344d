//! Where counters live: in Redis, or in this process.

mod catalog;
mod clock;
mod memory;
mod path;
mod redis;

use std::{fmt, sync::Arc};

use tokenweir_ledger::{Admit, Check, Counter, Stamp, Standing, Update, Verdict};
use tokio::sync::watch;

pub use catalog::Listing;
pub use clock::Clock;
pub use path::Path;

use self::{catalog::Catalog, memory::Memory, redis::Redis};
use crate::{cli, metrics::Metrics};

/// The counters, and the catalog of their limits. A `domain` separates fleets.
pub struct Store {
    backend: Backend,
    catalog: Arc<Catalog>,
    up: watch::Receiver<bool>,
}

enum Backend {
    Memory(Memory),
    Redis(Redis),
}

/// Why the store gave no answer. Some or all of the call may have been applied.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Failure {
    /// It cannot be reached, or refused the call.
    Unavailable(String),
    /// It did not answer in time.
    Timeout,
    /// It has no space left.
    Full(&'static str),
}

/// An unconditional change to a counter's spend, by the check's charge. It is not idempotent.
#[derive(Clone, Debug)]
pub struct Hit {
    /// The counter, its ceiling and the amount.
    pub check: Check,
    /// Whether the amount is taken off.
    pub is_refund: bool,
}

/// What a counter holds, for operators.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Spend {
    /// Spend in the window.
    pub used: u64,
    /// The sum of the live holds.
    pub held: u64,
    /// The sum of the live grants.
    pub granted: u64,
    /// Milliseconds until the window has forgotten all of `used`.
    pub reset: u64,
}

/// A step of a walk over the counters.
#[derive(Debug, Default)]
pub struct Page {
    /// What was found; possibly nothing, even before the end.
    pub paths: Vec<Path>,
    /// Where to go on; `None` at the end.
    pub next: Option<String>,
}

impl Store {
    /// A store in this process, for at most `capacity` live counters.
    pub fn memory(capacity: usize, clock: Clock) -> Self {
        Self {
            catalog: Arc::new(Catalog::new(clock.clone())),
            backend: Backend::Memory(Memory::new(capacity, clock)),
            up: watch::channel(true).1,
        }
    }

    /// A store in Redis. It connects in the background; only bad options are an error.
    pub fn redis(
        options: &cli::Redis,
        clock: Clock,
        metrics: Arc<Metrics>,
    ) -> anyhow::Result<Self> {
        let catalog = Arc::new(Catalog::new(clock.clone()));
        let (report, up) = watch::channel(false);
        let redis = Redis::start(options, clock, catalog.clone(), report, metrics)?;
        Ok(Self {
            backend: Backend::Redis(redis),
            catalog,
            up,
        })
    }

    /// Whether the store can be written.
    pub fn up(&self) -> watch::Receiver<bool> {
        self.up.clone()
    }

    /// Decides an admission and applies it. It needs a stamp if any check writes.
    pub async fn admit(
        &self,
        domain: &str,
        admit: &Admit,
        stamp: Option<Stamp>,
    ) -> Result<Verdict, Failure> {
        // A proxy's probe has the id 0 and a made-up ceiling.
        let ceiling = |check: &Check| (admit.id.0 != 0).then_some(check.ceiling);
        let seen = admit
            .checks
            .iter()
            .map(|check| (&check.counter, ceiling(check)));
        self.catalog.note(domain, seen);
        match &self.backend {
            Backend::Memory(memory) => memory.admit(domain, admit, stamp),
            Backend::Redis(redis) => redis.admit(domain, admit, stamp).await,
        }
    }

    /// Applies a batch, and returns how many of its costs were not repeats.
    pub async fn settle(&self, domain: &str, updates: &[Update]) -> Result<u64, Failure> {
        self.catalog
            .note(domain, updates.iter().map(|update| (&update.counter, None)));
        match &self.backend {
            Backend::Memory(memory) => memory.settle(domain, updates),
            Backend::Redis(redis) => redis.settle(domain, updates).await,
        }
    }

    /// Applies hits in order. Each standing is from before its hit, and its `reset` is the time
    /// until spend made now is forgotten.
    pub async fn hit(&self, domain: &str, hits: &[Hit]) -> Result<Vec<Standing>, Failure> {
        let seen = hits
            .iter()
            .map(|hit| (&hit.check.counter, Some(hit.check.ceiling)));
        self.catalog.note(domain, seen);
        match &self.backend {
            Backend::Memory(memory) => memory.hit(domain, hits),
            Backend::Redis(redis) => redis.hit(domain, hits).await,
        }
    }

    /// Reads one counter.
    pub async fn spend(&self, domain: &str, counter: &Counter) -> Result<Spend, Failure> {
        // Under a ceiling of 0, a standing's ceiling is the grants alone.
        let check = Check {
            counter: counter.clone(),
            ceiling: 0,
            charge: 0,
            hold: 0,
        };
        let standing = match &self.backend {
            Backend::Memory(memory) => memory.read(domain, &check),
            Backend::Redis(redis) => redis.read(domain, check).await?,
        };
        let Standing {
            used,
            held,
            ceiling: granted,
            reset,
            ..
        } = standing;
        Ok(Spend {
            used,
            held,
            granted,
            reset,
        })
    }

    /// Forgets a counter's spend, and its grants if asked. Holds stay: their requests are running.
    pub async fn reset(
        &self,
        domain: &str,
        counter: &Counter,
        with_grants: bool,
    ) -> Result<(), Failure> {
        match &self.backend {
            Backend::Memory(memory) => memory.reset(domain, counter, with_grants),
            Backend::Redis(redis) => redis.reset(domain, counter, with_grants).await?,
        }
        Ok(())
    }

    /// Raises a counter's ceiling for as long as spend made now would count.
    pub async fn grant(&self, domain: &str, counter: &Counter, amount: u64) -> Result<(), Failure> {
        self.catalog.note(domain, [(counter, None)]);
        match &self.backend {
            Backend::Memory(memory) => memory.grant(domain, counter, amount),
            Backend::Redis(redis) => redis.grant(domain, counter, amount).await,
        }
    }

    /// Every limit that any replica has seen lately.
    pub async fn limits(&self) -> Result<Vec<Listing>, Failure> {
        match &self.backend {
            Backend::Memory(_) => Ok(self.catalog.listings()),
            Backend::Redis(redis) => redis.limits().await,
        }
    }

    /// Walks on from `cursor` until it has found about `size` counters of `limits`, or has done a
    /// bounded amount of work. `None` if the cursor is not one of this store's.
    pub async fn scan(
        &self,
        limits: &[Listing],
        cursor: Option<&str>,
        size: usize,
    ) -> Result<Option<Page>, Failure> {
        let prefixes = limits.iter().map(Listing::prefix).collect();
        match &self.backend {
            Backend::Memory(memory) => Ok(memory.scan(&prefixes, cursor, size)),
            Backend::Redis(redis) => redis.scan(&prefixes, cursor, size).await,
        }
    }

    /// Before exit, shares what only this replica knows of the catalog.
    pub async fn flush(&self) {
        if let Backend::Redis(redis) = &self.backend {
            redis.flush().await;
        }
    }
}

impl fmt::Display for Failure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Unavailable(cause) => cause,
            Self::Timeout => "Redis did not answer within --redis-timeout",
            Self::Full(cause) => cause,
        })
    }
}

impl std::error::Error for Failure {}
