//! Counters in this process, in a bounded table.

use std::{
    collections::{BTreeMap, BTreeSet},
    ops::Bound::{Excluded, Included, Unbounded},
    sync::{Mutex, MutexGuard, PoisonError},
};

use percent_encoding::{NON_ALPHANUMERIC, percent_decode_str, utf8_percent_encode};
use tokenweir_ledger::{
    Admit, Check, Counter, RequestId, Stamp, Standing, Update, Verdict,
    tally::{self, Stamped},
};

use super::{Clock, Failure, Hit, Page, Path};

const FULL: Failure = Failure::Full("the table is full: raise --memory-capacity, or use Redis");
/// How many counters a full table looks at, for one call, in search of expired ones.
const SEARCH: usize = 1024;

/// The table. One lock makes every call atomic.
pub struct Memory {
    table: Mutex<Table>,
    clock: Clock,
}

struct Table {
    counters: BTreeMap<Path, Stamped>,
    capacity: usize,
    /// The last counter that the sweep looked at.
    swept: Option<Path>,
}

impl Memory {
    pub fn new(capacity: usize, clock: Clock) -> Self {
        let table = Table {
            counters: BTreeMap::new(),
            capacity,
            swept: None,
        };
        Self {
            table: Mutex::new(table),
            clock,
        }
    }

    pub fn admit(
        &self,
        domain: &str,
        admit: &Admit,
        stamp: Option<Stamp>,
    ) -> Result<Verdict, Failure> {
        let paths: Vec<_> = admit
            .checks
            .iter()
            .map(|check| Path::new(domain, &check.counter))
            .collect();
        let (mut table, now) = self.lock();
        // Even a mere read needs space: admitting a request whose cost cannot be kept makes it free.
        table.make_space(&paths, now)?;
        let take = |path| {
            table
                .counters
                .get_mut::<Path>(path)
                .map(std::mem::take)
                .unwrap_or_default()
        };
        let mut counters: Vec<_> = paths.iter().map(take).collect();
        let verdict = tally::admit(&mut counters, admit, stamp, now);
        for (path, counter) in paths.into_iter().zip(counters) {
            table.put(path, counter, now);
        }
        Ok(verdict)
    }

    /// Applies every update that fits, so that a full table does not hold up the others.
    pub fn settle(&self, domain: &str, updates: &[Update]) -> Result<u64, Failure> {
        let (mut applied, mut failure) = (0, None);
        for update in updates {
            let outcome = self.change(domain, &update.counter, |counter, now| {
                let before = counter.tally.used(now);
                counter.settle(update, now);
                counter.tally.used(now) != before
            });
            match outcome {
                Ok(is_new) => applied += u64::from(is_new),
                Err(full) => failure = Some(full),
            }
        }
        failure.map_or(Ok(applied), Err)
    }

    pub fn hit(&self, domain: &str, hits: &[Hit]) -> Result<Vec<Standing>, Failure> {
        let apply = |Hit { check, is_refund }: &Hit| {
            self.change(domain, &check.counter, |Stamped { tally, .. }, now| {
                let (window, before) = (check.counter.limit.window, tally.standing(check, now));
                match is_refund {
                    true => tally.take_back(check, RequestId(0), now),
                    false => tally.charge(window, check.charge, now),
                }
                Standing {
                    reset: window.expiry(now) - now,
                    ..before
                }
            })
        };
        // One that does not fit must not stop the rest from counting.
        hits.iter()
            .map(apply)
            .collect::<Vec<_>>()
            .into_iter()
            .collect()
    }

    pub fn read(&self, domain: &str, check: &Check) -> Standing {
        let ((table, now), empty) = (self.lock(), Stamped::default());
        let counter = table.counters.get(&Path::new(domain, &check.counter));
        counter.unwrap_or(&empty).tally.standing(check, now)
    }

    pub fn reset(&self, domain: &str, counter: &Counter, with_grants: bool) {
        let (mut table, now) = self.lock();
        let Some(Stamped { tally, .. }) = table.counters.get_mut(&Path::new(domain, counter))
        else {
            return;
        };
        tally.reset();
        if with_grants {
            for hold in std::mem::take(tally).holds(now) {
                let check = Check {
                    counter: counter.clone(),
                    ceiling: 0,
                    charge: 0,
                    hold: hold.slot.amount,
                };
                tally.take(&check, hold.id, hold.slot.expiry - now, now);
            }
        }
    }

    pub fn grant(&self, domain: &str, counter: &Counter, amount: u64) -> Result<(), Failure> {
        self.change(domain, counter, |stamped, now| {
            stamped
                .tally
                .grant(amount, counter.limit.window.expiry(now), now);
        })
    }

    /// The cursor is the last path given, escaped for a URL.
    pub fn scan(
        &self,
        prefixes: &BTreeSet<String>,
        cursor: Option<&str>,
        size: usize,
    ) -> Option<Page> {
        let after = match cursor {
            Some(cursor) => Some(Path::from_text(
                &percent_decode_str(cursor).decode_utf8().ok()?,
            )?),
            None => None,
        };
        let (table, _) = self.lock();
        let of_limit = |prefix| {
            let start = match &after {
                Some(after) if after.as_str() >= prefix => Excluded(after.as_str()),
                _ => Included(prefix),
            };
            let paths = table
                .counters
                .range::<str, _>((start, Unbounded))
                .map(|(path, _)| path);
            paths.take_while(move |path| path.as_str().starts_with(prefix))
        };
        let mut found = prefixes.iter().map(String::as_str).flat_map(of_limit);
        let paths: Vec<_> = found.by_ref().take(size).cloned().collect();
        let last = found.next().and(paths.last());
        let next =
            last.map(|last| utf8_percent_encode(last.as_str(), NON_ALPHANUMERIC).to_string());
        Some(Page { paths, next })
    }

    fn change<T>(
        &self,
        domain: &str,
        counter: &Counter,
        change: impl FnOnce(&mut Stamped, u64) -> T,
    ) -> Result<T, Failure> {
        let path = Path::new(domain, counter);
        let (mut table, now) = self.lock();
        table.make_space(std::slice::from_ref(&path), now)?;
        let mut counter = table
            .counters
            .get_mut(&path)
            .map(std::mem::take)
            .unwrap_or_default();
        let outcome = change(&mut counter, now);
        table.put(path, counter, now);
        Ok(outcome)
    }

    /// The time is read under the lock, so that calls see it in the order in which they apply.
    fn lock(&self) -> (MutexGuard<'_, Table>, u64) {
        let table = self.table.lock().unwrap_or_else(PoisonError::into_inner);
        (table, self.clock.now())
    }
}

impl Table {
    /// Makes sure that all of `paths` fit. Each new counter pays for a look at two old ones.
    fn make_space(&mut self, paths: &[Path], now: u64) -> Result<(), Failure> {
        let missing = |table: &Self| {
            paths
                .iter()
                .filter(|&path| !table.counters.contains_key(path))
                .count()
        };
        let wanted = missing(self);
        if wanted == 0 {
            return Ok(());
        }
        let is_tight = self.counters.len() + wanted > self.capacity;
        self.sweep(
            if is_tight {
                SEARCH.max(2 * wanted)
            } else {
                2 * wanted
            },
            now,
        );
        if self.counters.len() + missing(self) > self.capacity {
            Err(FULL)
        } else {
            Ok(())
        }
    }

    /// Looks at the next `count` counters, round and round, and drops those that have expired.
    fn sweep(&mut self, count: usize, now: u64) {
        let start = self.swept.take().map_or(Unbounded, Excluded);
        let round = self
            .counters
            .range((start, Unbounded))
            .chain(&self.counters);
        let (mut expired, mut last) = (Vec::new(), None);
        for (path, counter) in round.take(count.min(self.counters.len())) {
            if counter.expiry() <= now {
                expired.push(path.clone());
            }
            last = Some(path);
        }
        self.swept = last.cloned();
        for path in expired {
            self.counters.remove(&path);
        }
    }

    fn put(&mut self, path: Path, counter: Stamped, now: u64) {
        if counter.tally.expiry() > now || counter.expiry() > now {
            self.counters.insert(path, counter);
        } else {
            self.counters.remove(&path);
        }
    }
}
