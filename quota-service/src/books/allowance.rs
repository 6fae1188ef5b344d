//! How tenants stand under a limit: their ceilings, their shares of them, and their pace.

use std::{
    collections::{BTreeSet, HashMap},
    pin::pin,
};

use futures_util::{Stream, TryStreamExt, stream};
use tokenweir_ledger::{Tenant, UNLIMITED, Unit, Window};

use crate::store::{Failure, Listing, Page, Spend, Store};

/// How many counters are read or listed in one call to the store.
const BATCH: usize = 500;
/// No pace is given before this share of a period has passed: one early request would suggest a
/// wild one.
const SETTLING_IN: u64 = 100;

/// One tenant's counter, with the ceiling that applies to it.
#[derive(Clone, Debug)]
pub struct Allowance {
    pub tenant: Tenant,
    pub spend: Spend,
    /// The standing limit, else the policy's, without grants. `None` if no proxy has said.
    pub limit: Option<u64>,
    /// The spend, or for requests in flight their number.
    pub used: u64,
    /// What is held on top of `used`.
    pub held: u64,
}

/// A fixed or calendar window.
#[derive(Clone, Copy)]
pub struct Period {
    pub start: u64,
    pub end: u64,
}

impl Allowance {
    pub fn new(listing: &Listing, tenant: Tenant, spend: Spend) -> Self {
        let of_policy = listing.limit.ceiling_of(&tenant).or(listing.ceiling);
        let (used, held) = match listing.limit.details.unit {
            Unit::InFlight => (spend.held, 0),
            _ => (spend.used, spend.held),
        };
        Self {
            tenant,
            spend,
            limit: spend.limit.or(of_policy),
            used,
            held,
        }
    }

    /// The limit with its grants. `None` if there is no limit, or it is not known.
    pub fn ceiling(&self) -> Option<u64> {
        let ceiling = self.limit?.saturating_add(self.spend.granted);
        (ceiling != UNLIMITED).then_some(ceiling)
    }

    /// The share of the ceiling that is used, in millionths. A ceiling of 0 is all used.
    pub fn share(&self) -> Option<u128> {
        let share = (u128::from(self.used) * 1_000_000).checked_div(self.ceiling()?.into());
        Some(share.unwrap_or(1_000_000))
    }

    /// Whether at least this share of the ceiling is used.
    pub fn has_reached(&self, percent: u32) -> bool {
        (self.share()).is_some_and(|share| share >= u128::from(percent) * 10_000)
    }

    /// What will be used by the period's end, if the rest of it goes as it has so far.
    pub fn projected(&self, period: Option<Period>, now: u64) -> Option<u64> {
        let Period { start, end } = period?;
        let (passed, length) = (now.saturating_sub(start), end - start);
        if passed <= length / SETTLING_IN {
            return None;
        }
        let projected = u128::from(self.used) * u128::from(length) / u128::from(passed);
        Some(u64::try_from(projected).unwrap_or(u64::MAX))
    }

    /// Whether it has room now, but will run out before the period ends.
    pub fn is_heading_over(&self, period: Option<Period>, now: u64) -> bool {
        let outlook = self.projected(period, now).zip(self.ceiling());
        outlook.is_some_and(|(projected, ceiling)| self.used < ceiling && projected > ceiling)
    }
}

impl Period {
    /// The window that holds `now`. A sliding one has no start or end.
    pub fn of(listing: &Listing, now: u64) -> Option<Self> {
        let limit = &listing.limit;
        match limit.window {
            Window::Sliding { .. } => None,
            _ => Some(Self {
                start: limit.start(now),
                end: limit.expiry(now),
            }),
        }
    }
}

/// Reads these tenants' counters, in order.
pub async fn read(
    store: &Store,
    listing: &Listing,
    tenants: &[Tenant],
) -> Result<Vec<Allowance>, Failure> {
    let mut allowances = Vec::with_capacity(tenants.len());
    for batch in tenants.chunks(BATCH) {
        let spends = store.spends(listing, batch).await?;
        let allowance = |(tenant, spend)| Allowance::new(listing, tenant, spend);
        allowances.extend(batch.iter().cloned().zip(spends).map(allowance));
    }
    Ok(allowances)
}

/// For each limit, the tenants that have a counter, a standing limit or an exception.
pub async fn tenants(
    store: &Store,
    listings: &[Listing],
) -> Result<Vec<BTreeSet<Tenant>>, Failure> {
    let excepted = |listing: &Listing| listing.limit.details.exceptions.keys().cloned().collect();
    let mut found: Vec<BTreeSet<_>> = listings.iter().map(excepted).collect();
    let places: HashMap<_, _> = listings.iter().map(Listing::prefix).zip(0..).collect();
    let mut pages = pin!(pages(store, listings));
    while let Some(page) = pages.try_next().await? {
        for (prefix, tenant) in page.paths.iter().filter_map(|path| path.split()) {
            if let Some(&place) = places.get(prefix) {
                found[place].insert(tenant);
            }
        }
    }
    Ok(found)
}

/// Every allowance under a limit, in the order of their stored spellings. Each page of counters is
/// read while the next is being found.
pub async fn read_all(store: &Store, listing: &Listing) -> Result<Vec<Allowance>, Failure> {
    let mut named: Vec<_> = listing.limit.details.exceptions.keys().cloned().collect();
    if !listing.per_tenant {
        named.push(Tenant::default());
    }
    let read_page = move |page: Page| async move {
        let paths = page.paths.iter();
        let found: Vec<_> = paths.filter_map(|path| Some(path.split()?.1)).collect();
        read(store, listing, &found).await
    };
    let mut allowances: Vec<_> = match store.all_spends(listing).await? {
        Some(all) => (all.into_iter())
            .map(|(tenant, spend)| Allowance::new(listing, tenant, spend))
            .collect(),
        None => {
            let pages = pages(store, std::slice::from_ref(listing)).map_ok(read_page);
            pages.try_buffered(2).try_concat().await?
        }
    };
    allowances.extend(read(store, listing, &named).await?);
    allowances.sort_by(|a, b| a.tenant.cmp(&b.tenant));
    allowances.dedup_by(|a, b| a.tenant == b.tenant);
    Ok(allowances)
}

fn pages<'a>(
    store: &'a Store,
    listings: &'a [Listing],
) -> impl Stream<Item = Result<Page, Failure>> + Send + 'a {
    let changed = || Failure::Unavailable("the store's shards changed: try again".to_owned());
    let next = move |(cursor, is_over): (Option<String>, bool)| async move {
        if is_over {
            return Ok(None);
        }
        let page = store.scan(listings, cursor.as_deref(), 4 * BATCH).await?;
        let mut page = page.ok_or_else(changed)?;
        let cursor = page.next.take();
        let is_over = cursor.is_none();
        Ok(Some((page, (cursor, is_over))))
    };
    stream::try_unfold((None, listings.is_empty()), next)
}
