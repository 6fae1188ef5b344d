//! The store in Redis. Every change to a counter is one atomic run of the script in `lua/`.

mod admit;
mod batch;
mod census;
mod gather;
mod layout;
mod link;
mod listings;
mod pack;
mod read;
mod scan;
mod script;
mod spread;
mod stored;
mod take;

use std::{
    collections::{BTreeMap, BTreeSet},
    ops::RangeInclusive,
    sync::{Arc, LazyLock},
};

use async_trait::async_trait;
use tokenweir_ledger::{
    Admit, Check, Counter, Stamp, Standing, Tenant, Update, Verdict, tally::Stamped,
};
use tokio::sync::watch;

use self::{
    gather::Gatherer,
    layout::{Key, Layout},
    link::{Link, Links, Task},
    listings::Listings,
    read::Lookup,
    script::{Call, Script},
    take::Taking,
};
use super::{
    Backend, Catalog, Clock, Failure, Health, Hit, Listing, Page, Path, Restore, Retention, Row,
    Settled, Shelf, Spend,
};
use crate::{cli, metrics::Metrics};

static SWAP: LazyLock<Script> = LazyLock::new(|| Script::new(include_str!("lua/swap.lua").into()));

/// The backend that replicas share.
pub struct Redis {
    links: Arc<Links>,
    layout: Layout,
    clock: Clock,
    retention: Retention,
    listings: Arc<Listings>,
    lookups: Arc<Gatherer<Lookup>>,
    takings: Arc<Gatherer<Taking>>,
    _publisher: Task,
}

impl Redis {
    /// Starts connecting in the background; only bad options are an error.
    pub fn start(
        options: &cli::Redis,
        clock: Clock,
        retention: Retention,
        catalog: Arc<Catalog>,
        metrics: Arc<Metrics>,
    ) -> anyhow::Result<Self> {
        let layout = Layout::new(&options.redis_prefix);
        let links = Arc::new(Links::start(options, layout.clone(), metrics)?);
        let listings = Arc::new(Listings::new(links.clone(), layout.clone(), catalog));
        Ok(Self {
            links,
            layout,
            clock,
            retention,
            lookups: Gatherer::new(options.redis_timeout),
            takings: Gatherer::new(options.redis_timeout),
            _publisher: Task::spawn(listings.clone().keep_publishing()),
            listings,
        })
    }

    fn time(&self) -> u64 {
        self.clock.virtual_now().unwrap_or_else(|| self.links.now())
    }

    fn key(&self, domain: &str, counter: &Counter) -> Key {
        self.layout.counter(&Path::new(domain, counter))
    }

    async fn run(&self, link: &Link, call: &Call) -> Result<Vec<u8>, Failure> {
        call.run(link, self.clock.virtual_now()).await
    }

    /// Runs a call that has no reply.
    async fn change(&self, call: Call) -> Result<(), Failure> {
        self.run(&*self.links.current()?, &call).await.map(drop)
    }

    /// Those of `days` that can have history. A proxy's clock may be a little ahead.
    fn kept(&self, listing: &Listing, days: RangeInclusive<u32>) -> RangeInclusive<u32> {
        let today = listing.limit.day(self.time());
        let (first, last) = self.retention.clip(days, today).into_inner();
        first..=last.min(today.saturating_add(31))
    }
}

#[async_trait]
impl Backend for Redis {
    fn health(&self) -> watch::Receiver<Health> {
        self.links.health.clone()
    }

    fn now(&self) -> u64 {
        self.time()
    }

    async fn admit(
        &self,
        domain: &str,
        admit: &Admit,
        stamp: Option<Stamp>,
    ) -> Result<Verdict, Failure> {
        self.decide(domain, admit, stamp).await
    }

    async fn settle(&self, domain: &str, updates: &[Update]) -> Vec<Result<Settled, Failure>> {
        self.apply_updates(domain, updates).await
    }

    async fn hit(&self, domain: &str, hits: &[Hit]) -> Result<Vec<Standing>, Failure> {
        self.add_hits(domain, hits).await
    }

    async fn spends(&self, listing: &Listing, tenants: &[Tenant]) -> Result<Vec<Spend>, Failure> {
        self.read_spends(listing, tenants).await
    }

    async fn all_spends(&self, listing: &Listing) -> Result<Option<Vec<(Tenant, Spend)>>, Failure> {
        self.read_all_spends(listing).await
    }

    async fn reset(
        &self,
        domain: &str,
        counter: &Counter,
        with_grants: bool,
    ) -> Result<(), Failure> {
        let call = Call::new("reset", vec![with_grants.into()]);
        self.change(call.with(&self.key(domain, counter), Vec::new()))
            .await
    }

    async fn grant(&self, domain: &str, counter: &Counter, amount: u64) -> Result<(), Failure> {
        let check = Check {
            counter: counter.clone(),
            ceiling: 0,
            charge: amount,
            hold: 0,
        };
        let (key, check) = (self.key(domain, counter), pack::check(&check, self.time()));
        self.change(Call::new("grant", Vec::new()).with(&key, check))
            .await
    }

    async fn set_limit(
        &self,
        domain: &str,
        counter: &Counter,
        limit: Option<u64>,
    ) -> Result<(), Failure> {
        let call = Call::new("set_limit", pack::standing_limit(limit));
        self.change(call.with(&self.key(domain, counter), Vec::new()))
            .await
    }

    async fn limits(&self) -> Result<Vec<Listing>, Failure> {
        // Publishing first lets an operator find a limit that this replica saw a moment ago.
        self.flush().await;
        self.listings.read(self.time()).await
    }

    async fn walk(
        &self,
        prefixes: &BTreeSet<String>,
        cursor: Option<&str>,
        size: usize,
    ) -> Result<Option<Page>, Failure> {
        self.scan(prefixes, cursor, size).await
    }

    async fn history_tenants(
        &self,
        listing: &Listing,
        days: RangeInclusive<u32>,
    ) -> Result<Vec<Tenant>, Failure> {
        self.scan_history(listing, self.kept(listing, days)).await
    }

    async fn history(
        &self,
        listing: &Listing,
        tenants: &[Tenant],
        days: RangeInclusive<u32>,
    ) -> Result<Vec<Row>, Failure> {
        self.read_history(listing, tenants, self.kept(listing, days))
            .await
    }

    async fn records(&self, shelf: Shelf) -> Result<Vec<(String, String)>, Failure> {
        let (link, key) = (self.links.current()?, self.layout.shelf(shelf));
        Ok(listings::read_hash(&link, &key)
            .await?
            .into_iter()
            .collect())
    }

    async fn swap(
        &self,
        shelf: Shelf,
        key: &str,
        old: Option<&str>,
        new: Option<&str>,
    ) -> Result<bool, Failure> {
        let (link, shelf) = (self.links.current()?, self.layout.shelf(shelf));
        let values =
            [old, new].map(|value| value.map(|value| format!("={value}")).unwrap_or_default());
        let swapped = SWAP.run(&link, &shelf, |command| {
            command.arg(1).arg(&shelf).arg(key).arg(&values);
        });
        Ok(swapped.await?)
    }

    async fn flag(&self, key: &str, expiry: u64) -> Result<(), Failure> {
        let (link, key) = (self.links.current()?, self.layout.flag(key));
        let expiry = expiry.min(pack::FOREVER);
        let lifetime = expiry.saturating_sub(self.links.now()).max(1);
        let mut command = redis::cmd("SET");
        command.arg(&key).arg(expiry).arg("PX").arg(lifetime);
        Ok(link.send(&key, &command).await.map(drop)?)
    }

    async fn is_flagged(&self, key: &str) -> Result<bool, Failure> {
        let (link, key) = (self.links.current()?, self.layout.flag(key));
        let expiry: Option<u64> = link::parse(link.send(&key, redis::cmd("GET").arg(&key)).await?)?;
        Ok(expiry.is_some_and(|expiry| expiry > self.time()))
    }

    /// A failure is left to the publisher, which retries.
    async fn flush(&self) {
        let _ = self.listings.publish().await;
    }
}

#[async_trait]
impl Restore for Redis {
    async fn restore(
        &self,
        domain: &str,
        counter: &Counter,
        state: &Stamped,
    ) -> Result<(), Failure> {
        let key = self.key(domain, counter);
        self.change(pack::restoration(&key, state, self.time()))
            .await
    }

    async fn restore_history(&self, listing: &Listing, rows: &[Row]) -> Result<(), Failure> {
        let mut by_tenant = BTreeMap::<_, Vec<_>>::new();
        for row in rows {
            by_tenant.entry(&row.tenant).or_default().push(&row.line);
        }
        for (tenant, lines) in by_tenant {
            let key = self.layout.counter(&Path::under(&listing.prefix(), tenant));
            self.change(pack::history(&key, lines.into_iter(), self.retention))
                .await?;
        }
        Ok(())
    }

    async fn restore_listings(&self, listings: &[Listing]) -> Result<(), Failure> {
        self.listings.restore(listings).await
    }
}
