//! Where counters live. [`Backend`] is what a store implements, and [`Store`] is what the rest of
//! the service calls.

mod backend;
mod catalog;
mod clock;
mod disk;
mod health;
mod listing;
mod memory;
mod path;
mod redis;
mod retention;

use std::{ops::Deref, path::PathBuf, sync::Arc};

use anyhow::ensure;
use clap::{Args, value_parser};
use tokenweir_ledger::{Admit, Check, Counter, Limit, Stamp, Standing, Tenant, Update, Verdict};

pub use self::{
    backend::{Backend, Hit, Page, Restore, Row, Settled, Shelf, Spend},
    catalog::Catalog,
    clock::Clock,
    disk::{Backup, Disk, Move},
    health::{Failure, Health},
    listing::Listing,
    memory::Memory,
    path::Path,
    redis::Redis,
    retention::Retention,
};
use crate::{
    books::{sums::Sums, warn::Touched},
    cli,
    metrics::Metrics,
};

/// How many counters one step of a whole listing asks for.
const STEP: usize = 2000;

/// The command line's choice of a store.
#[derive(Args)]
pub struct StoreOptions {
    /// Keep the counters and books in this folder, for one replica; it is made if need be
    #[arg(long, env = "QUOTA_SERVICE_DATA", value_name = "DIR")]
    pub data: Option<PathBuf>,
    /// Without --data or --redis: how many live counters fit in memory
    #[arg(long, env = "QUOTA_SERVICE_MEMORY_CAPACITY", value_name = "N")]
    #[arg(default_value_t = 1_000_000, value_parser = value_parser!(u32).range(1..))]
    pub memory_capacity: u32,
    /// How many whole months of history to keep, besides the current one
    #[arg(long, env = "QUOTA_SERVICE_HISTORY_MONTHS", value_name = "N")]
    #[arg(default_value_t = Retention::default().months, value_parser = value_parser!(u32).range(0..=1200))]
    pub history_months: u32,
}

/// A [`Backend`], to which it dereferences, and the catalog of the limits that pass through it.
pub struct Store {
    backend: Box<dyn Backend>,
    catalog: Arc<Catalog>,
    touched: Touched,
    sums: Sums,
}

impl Store {
    /// The store that the command line asks for.
    pub fn open(
        options: &StoreOptions,
        redis: &cli::Redis,
        metrics: &Arc<Metrics>,
    ) -> anyhow::Result<Self> {
        let retention = Retention {
            months: options.history_months,
        };
        if let Some(folder) = &options.data {
            let advice =
                "--data and --redis are both set: keep one. `move` copies a folder to Redis";
            ensure!(redis.urls.is_empty(), advice);
            return Self::disk(folder, Clock::System, retention);
        }
        if !redis.urls.is_empty() {
            return Self::redis(redis, Clock::System, retention, metrics.clone());
        }
        log::info!("counting in memory: spend is lost on exit and not shared with other replicas");
        let capacity = options.memory_capacity as usize;
        Ok(Self::memory(capacity, Clock::System, retention))
    }

    /// Joins a backend to the catalog whose changes it saves.
    pub fn new(backend: Box<dyn Backend>, catalog: Arc<Catalog>) -> Self {
        Self {
            backend,
            catalog,
            touched: Touched::default(),
            sums: Sums::default(),
        }
    }

    /// A store in this process, for at most `capacity` live counters.
    pub fn memory(capacity: usize, clock: Clock, retention: Retention) -> Self {
        let catalog = Arc::new(Catalog::new(clock.clone(), retention));
        let memory = Memory::new(capacity, clock, retention, catalog.clone());
        Self::new(Box::new(memory), catalog)
    }

    /// A store in a folder, which it makes if need be.
    pub fn disk(
        folder: &std::path::Path,
        clock: Clock,
        retention: Retention,
    ) -> anyhow::Result<Self> {
        let catalog = Arc::new(Catalog::new(clock.clone(), retention));
        let disk = Disk::open(folder, clock, retention, catalog.clone())?;
        Ok(Self::new(Box::new(disk), catalog))
    }

    /// A store in Redis. It connects in the background; only bad options are an error.
    pub fn redis(
        options: &cli::Redis,
        clock: Clock,
        retention: Retention,
        metrics: Arc<Metrics>,
    ) -> anyhow::Result<Self> {
        let catalog = Arc::new(Catalog::new(clock.clone(), retention));
        let redis = Redis::start(options, clock, retention, catalog.clone(), metrics)?;
        Ok(Self::new(Box::new(redis), catalog))
    }

    /// How long history is kept.
    pub fn retention(&self) -> Retention {
        self.catalog.retention
    }

    /// What this replica has added to the history.
    pub fn sums(&self) -> &Sums {
        &self.sums
    }

    /// The counters that may be due a warning.
    pub fn touched(&self) -> &Touched {
        &self.touched
    }

    /// Lists the limits, then calls [`Backend::admit`].
    pub async fn admit(
        &self,
        domain: &str,
        admit: &Admit,
        stamp: Option<Stamp>,
    ) -> Result<Verdict, Failure> {
        // A question may have a made-up ceiling.
        let is_real = !admit.is_question();
        let seen =
            (admit.checks.iter()).map(|check| (&check.counter, is_real.then_some(check.ceiling)));
        self.catalog.note(domain, seen);
        let verdict = self.backend.admit(domain, admit, stamp).await?;
        // A refusal may be the first sign that a policy's ceiling was lowered.
        let checks = (admit.checks.iter()).filter(|check| check.charge > 0 || !verdict.admitted);
        self.touched
            .note(domain, checks.map(|check| &check.counter));
        Ok(verdict)
    }

    /// Lists the limits, then calls [`Backend::settle`].
    pub async fn settle(&self, domain: &str, updates: &[Update]) -> Vec<Result<Settled, Failure>> {
        let seen = updates.iter().map(|update| (&update.counter, None));
        self.catalog.note(domain, seen);
        let outcomes = self.backend.settle(domain, updates).await;
        self.touched
            .note(domain, updates.iter().map(|update| &update.counter));
        self.sums.note(domain, updates, &outcomes, self.now());
        outcomes
    }

    /// Lists the limits, then calls [`Backend::hit`].
    pub async fn hit(&self, domain: &str, hits: &[Hit]) -> Result<Vec<Standing>, Failure> {
        let checks = hits.iter().map(|hit| &hit.check);
        let seen = checks.map(
            |Check {
                 counter, ceiling, ..
             }| (counter, Some(*ceiling)),
        );
        self.catalog.note(domain, seen);
        self.backend.hit(domain, hits).await
    }

    /// Lists a limit as its policy describes it, with all its exceptions.
    pub fn describe(&self, domain: &str, limit: Limit) {
        self.catalog.describe(domain, limit);
    }

    /// Reads one counter.
    pub async fn spend(&self, domain: &str, counter: &Counter) -> Result<Spend, Failure> {
        let listing = Listing::new(domain, counter.limit.clone());
        let tenants = std::slice::from_ref(&counter.tenant);
        let spends = self.backend.spends(&listing, tenants).await?;
        Ok(spends.first().copied().unwrap_or_default())
    }

    /// [`Backend::walk`] over the counters of `limits`.
    pub async fn scan(
        &self,
        limits: &[Listing],
        cursor: Option<&str>,
        size: usize,
    ) -> Result<Option<Page>, Failure> {
        let prefixes = limits.iter().map(Listing::prefix).collect();
        self.backend.walk(&prefixes, cursor, size).await
    }

    /// Every tenant who has a counter or a standing limit under a limit, in order. Some of the
    /// counters may be empty.
    pub async fn tenants(&self, listing: &Listing) -> Result<Vec<Tenant>, Failure> {
        let (prefixes, mut tenants) = ([listing.prefix()].into(), Vec::new());
        let mut cursor = None;
        loop {
            let page = self
                .backend
                .walk(&prefixes, cursor.as_deref(), STEP)
                .await?;
            let changed = || Failure::Unavailable("the store changed shape: try again".to_owned());
            let page = page.ok_or_else(changed)?;
            tenants.extend(page.paths.iter().filter_map(|path| Some(path.split()?.1)));
            cursor = page.next;
            if cursor.is_none() {
                tenants.sort_unstable();
                tenants.dedup();
                return Ok(tenants);
            }
        }
    }
}

impl Deref for Store {
    type Target = dyn Backend;

    fn deref(&self) -> &Self::Target {
        &*self.backend
    }
}
