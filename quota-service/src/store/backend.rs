//! What every store implements. A new store is one implementation of [`Backend`].

use std::{collections::BTreeSet, ops::RangeInclusive};

use async_trait::async_trait;
use tokenweir_ledger::{
    Admit, Check, Counter, Line, OnceKey, Stamp, Standing, Tenant, Update, Verdict,
    tally::{Stamped, Tally},
};
use tokio::sync::watch;

use super::{Failure, Health, Listing, Path};

/// Keeps counters, their history and the books' own records. A `domain` separates fleets.
///
/// A call that returns `Ok` has been applied as durably as the store can. Wherever a counter has a
/// standing limit, that limit replaces the ceiling of the [`Check`].
#[async_trait]
pub trait Backend: Send + Sync {
    /// Whether the store can count, now and as that changes.
    fn health(&self) -> watch::Receiver<Health>;

    /// Milliseconds since the epoch, by the clock that ends windows and days.
    fn now(&self) -> u64;

    /// Decides an admission and applies it. It needs a stamp if any check writes.
    ///
    /// While a counter can be read but not charged, a refusal stands, and what would have been
    /// admitted fails with [`Failure::CannotCount`] or [`Failure::Full`]. A mere question
    /// ([`Admit::is_question`]) is answered.
    async fn admit(
        &self,
        domain: &str,
        admit: &Admit,
        stamp: Option<Stamp>,
    ) -> Result<Verdict, Failure>;

    /// Applies each update together with its history, in order for any one counter. Gives one
    /// result for each.
    async fn settle(&self, domain: &str, updates: &[Update]) -> Vec<Result<Settled, Failure>>;

    /// Applies hits in order. Each standing is from before its hit, and its `reset` is the time
    /// until spend made now is forgotten.
    async fn hit(&self, domain: &str, hits: &[Hit]) -> Result<Vec<Standing>, Failure>;

    /// Reads the counters of these tenants, in order. Pass about a thousand at a time.
    async fn spends(&self, listing: &Listing, tenants: &[Tenant]) -> Result<Vec<Spend>, Failure>;

    /// Every tenant that [`walk`](Self::walk) would find under a limit, with its counter, if the
    /// store has a quicker way to them. If a tenant comes twice, the first counts.
    async fn all_spends(&self, _: &Listing) -> Result<Option<Vec<(Tenant, Spend)>>, Failure> {
        Ok(None)
    }

    /// Forgets a counter's spend, and its grants if asked. Its history and standing limit stay, and
    /// so do its holds, whose requests are running.
    async fn reset(
        &self,
        domain: &str,
        counter: &Counter,
        with_grants: bool,
    ) -> Result<(), Failure>;

    /// Raises a counter's ceiling for as long as spend made now would count.
    async fn grant(&self, domain: &str, counter: &Counter, amount: u64) -> Result<(), Failure>;

    /// Sets a counter's standing limit, which never expires, or clears it with `None`.
    async fn set_limit(
        &self,
        domain: &str,
        counter: &Counter,
        limit: Option<u64>,
    ) -> Result<(), Failure>;

    /// Every limit that any replica has seen lately.
    async fn limits(&self) -> Result<Vec<Listing>, Failure>;

    /// Walks on from `cursor` until it has found about `size` counters whose paths start with one
    /// of `prefixes`, or has done a bounded amount of work. It finds those that have nothing but a
    /// standing limit too. `None` if the cursor is not one of this store's.
    async fn walk(
        &self,
        prefixes: &BTreeSet<String>,
        cursor: Option<&str>,
        size: usize,
    ) -> Result<Option<Page>, Failure>;

    /// The tenants who may have history on these days, in order. Days count from 1970.
    async fn history_tenants(
        &self,
        listing: &Listing,
        days: RangeInclusive<u32>,
    ) -> Result<Vec<Tenant>, Failure>;

    /// The history of these tenants on these days, in any order. Pass about 500 at a time.
    async fn history(
        &self,
        listing: &Listing,
        tenants: &[Tenant],
        days: RangeInclusive<u32>,
    ) -> Result<Vec<Row>, Failure>;

    /// All tenants' history by day and model, where the store keeps that sum.
    async fn totals(
        &self,
        _listing: &Listing,
        _days: RangeInclusive<u32>,
    ) -> Result<Option<Vec<Line>>, Failure> {
        Ok(None)
    }

    /// Every key and value on a shelf, in the order of the keys.
    async fn records(&self, shelf: Shelf) -> Result<Vec<(String, String)>, Failure>;

    /// Replaces the value at `key` only if it is still `old`, and says whether it was. `None`
    /// stands for no value.
    async fn swap(
        &self,
        shelf: Shelf,
        key: &str,
        old: Option<&str>,
        new: Option<&str>,
    ) -> Result<bool, Failure>;

    /// Remembers `key` until the time `expiry`.
    async fn flag(&self, key: &str, expiry: u64) -> Result<(), Failure>;

    /// Whether `key` is remembered.
    async fn is_flagged(&self, key: &str) -> Result<bool, Failure>;

    /// Before exit, saves what only this process knows.
    async fn flush(&self) {}
}

/// A store that can take over another's contents. Each call overwrites, so that a move that was
/// cut short can be run again.
#[async_trait]
pub trait Restore: Backend {
    /// Replaces a counter, with its grants, holds, marks and standing limit.
    async fn restore(
        &self,
        domain: &str,
        counter: &Counter,
        state: &Stamped,
    ) -> Result<(), Failure>;

    /// Replaces the rows that have the same tenant, day and model.
    async fn restore_history(&self, listing: &Listing, rows: &[Row]) -> Result<(), Failure>;

    /// Lists these limits.
    async fn restore_listings(&self, listings: &[Listing]) -> Result<(), Failure>;
}

/// What an update did.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Settled {
    /// False if its stamp had been seen, so that it only released and renewed holds.
    pub is_new: bool,
    /// Those of its charge-once keys that the counter had seen before.
    pub repeats: Vec<OnceKey>,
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
    /// The standing limit, which replaces the policy's ceiling.
    pub limit: Option<u64>,
}

/// A step of a walk over the counters.
#[derive(Debug, Default)]
pub struct Page {
    /// What was found; possibly nothing, even before the end. A path may come more than once.
    pub paths: Vec<Path>,
    /// Where to go on; `None` at the end.
    pub next: Option<String>,
}

/// What one tenant used of one model on one day.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Row {
    /// Whose it is.
    pub tenant: Tenant,
    /// The day, the model and the sums.
    pub line: Line,
}

/// A small map from text to text, whose records never expire.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Shelf {
    /// What operators changed.
    Audit,
    /// Warnings that are not yet delivered.
    Warnings,
    /// Running sums of the history, for the page.
    Sums,
}

impl Spend {
    /// What `tally` holds at `now`.
    pub fn of(tally: &Tally, now: u64) -> Self {
        let last = tally.spend().last();
        Self {
            used: tally.used(now),
            held: tally.held(now),
            granted: tally.granted(now),
            reset: last.map_or(0, |slot| slot.expiry.saturating_sub(now)),
            limit: tally.ceiling(),
        }
    }
}

impl Shelf {
    /// The name under which it is stored.
    pub fn name(self) -> &'static str {
        match self {
            Self::Audit => "audit",
            Self::Warnings => "warnings",
            Self::Sums => "sums",
        }
    }
}
