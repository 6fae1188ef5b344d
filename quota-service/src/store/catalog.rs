//! The limits that this replica has seen.
//!
//! The service has no configuration and a counter's key has only its limit's id, so this is how
//! the admin API gets from a policy to its counters. Counting never depends on it.

use std::{
    collections::HashMap,
    sync::{Arc, Mutex, MutexGuard, PoisonError},
};

use tokenweir_ledger::{Counter, Limit};
use tokio::sync::Notify;

use super::{Clock, path};

/// The most limits that one replica lists.
const CAPACITY: usize = 100_000;
/// A policy's or a limit's name is cut to this many bytes.
const MAX_NAME: usize = 512;
/// Milliseconds after which a limit in use is listed afresh, in case Redis lost it.
const REFRESH: u64 = 10_000;
/// Milliseconds for which a limit stays listed once its spend has been forgotten.
const LINGER: u64 = 86_400_000;

/// A limit, as last seen.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Listing {
    /// The fleet.
    pub domain: String,
    /// The limit.
    pub limit: Arc<Limit>,
    /// Whether it has a counter for each tenant, rather than one for all.
    pub per_tenant: bool,
    /// The ceiling of the latest check. A Settle call carries none.
    pub ceiling: Option<u64>,
    /// When it stops being listed.
    pub expiry: u64,
}

/// The listings, by the prefix of their counters' paths.
pub struct Catalog {
    state: Mutex<State>,
    clock: Clock,
    /// Signals that [`Catalog::take_changes`] has something.
    pub changed: Notify,
}

#[derive(Default)]
struct State {
    entries: HashMap<String, Entry>,
    swept: u64,
}

struct Entry {
    listing: Listing,
    refreshed: u64,
    is_changed: bool,
}

impl Listing {
    /// What the paths of its counters start with.
    pub fn prefix(&self) -> String {
        path::prefix(&self.domain, &self.limit.id)
    }
}

impl Catalog {
    /// An empty catalog.
    pub fn new(clock: Clock) -> Self {
        Self {
            state: Mutex::default(),
            clock,
            changed: Notify::new(),
        }
    }

    /// Records the limits of a call's counters, with their ceilings where the call has them.
    pub fn note<'a>(
        &self,
        domain: &str,
        seen: impl IntoIterator<Item = (&'a Counter, Option<u64>)>,
    ) {
        let now = self.clock.now();
        for (counter, ceiling) in seen {
            let (limit, prefix) = (&counter.limit, path::prefix(domain, &counter.limit.id));
            let mut state = self.lock();
            let old = state.entries.get(&prefix);
            let ceiling = ceiling.or(old.and_then(|old| old.listing.ceiling));
            let is_current = |old: &Entry| {
                now.abs_diff(old.refreshed) < REFRESH
                    && old.listing.ceiling == ceiling
                    && old.listing.limit.name == cut(&limit.name)
            };
            if old.is_some_and(is_current) || (old.is_none() && !state.make_space(now)) {
                continue;
            }
            let listing = Listing {
                domain: domain.to_owned(),
                limit: Arc::new(Limit {
                    policy: cut(&limit.policy).to_owned(),
                    id: limit.id.clone(),
                    name: cut(&limit.name).to_owned(),
                    window: limit.window,
                }),
                per_tenant: !counter.tenant.as_str().is_empty(),
                ceiling,
                expiry: limit.window.expiry(now + REFRESH).saturating_add(LINGER),
            };
            state.entries.insert(
                prefix,
                Entry {
                    listing,
                    refreshed: now,
                    is_changed: true,
                },
            );
            self.changed.notify_one();
        }
    }

    /// The live listings.
    pub fn listings(&self) -> Vec<Listing> {
        let (state, now) = (self.lock(), self.clock.now());
        let listings = state.entries.values().map(|entry| &entry.listing);
        listings
            .filter(|listing| listing.expiry > now)
            .cloned()
            .collect()
    }

    /// The listings that changed since the last call.
    pub fn take_changes(&self) -> Vec<Listing> {
        let take = |entry: &mut Entry| {
            std::mem::take(&mut entry.is_changed).then(|| entry.listing.clone())
        };
        self.lock().entries.values_mut().filter_map(take).collect()
    }

    /// Has [`Catalog::take_changes`] give these again.
    pub fn put_back(&self, listings: &[Listing]) {
        let mut state = self.lock();
        for listing in listings {
            if let Some(entry) = state.entries.get_mut(&listing.prefix()) {
                entry.is_changed = true;
            }
        }
        self.changed.notify_one();
    }

    fn lock(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl State {
    /// Whether one more entry fits.
    fn make_space(&mut self, now: u64) -> bool {
        if self.entries.len() >= CAPACITY && now.abs_diff(self.swept) >= 60_000 {
            self.swept = now;
            self.entries.retain(|_, entry| entry.listing.expiry > now);
            if self.entries.len() >= CAPACITY {
                log::warn!("over {CAPACITY} limits: new ones count, but the admin API misses them");
            }
        }
        self.entries.len() < CAPACITY
    }
}

fn cut(name: &str) -> &str {
    (0..=name.len().min(MAX_NAME))
        .rev()
        .find_map(|end| name.get(..end))
        .unwrap_or_default()
}
