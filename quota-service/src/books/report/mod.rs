//! Reports: a Budget's history, summed by tenant, model and day.
//!
//! History is read a few hundred tenants at a time, so that a report's memory does not grow with
//! the number of its rows.

mod write;

use std::{
    collections::{BTreeMap, BTreeSet, HashSet},
    sync::Arc,
};

use tokenweir_ledger::{Line, Tenant, Totals, history::OTHER_MODELS};

pub use self::write::Writer;
use super::{names, period::Days, sums};
use crate::store::{Failure, Listing, Row, Store};

/// About how many pairs of a tenant and a day are read in one call to the store.
const BATCH_DAYS: usize = 16_000;
const MAX_BATCH: usize = 500;
/// The most models that a report names across tenants, each of whom can invent some.
const MAX_MODELS: usize = 10_000;

/// What a report can be broken down by.
#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum Key {
    /// Who spent it
    Tenant,
    /// The model that was used
    Model,
    /// The date, in the limit's time zone
    Day,
}

/// What one row of a report sums. A key that the report is not broken down by has its default.
#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Group {
    pub tenant: Option<Arc<str>>,
    pub day: u32,
    pub model: String,
}

/// Rows, in the order in which they are shown.
pub type Rows = BTreeMap<Group, Totals>;

/// A report that is being read.
pub struct Report {
    /// Each limit that ever kept this history, and who has history under it.
    sources: Vec<(Listing, BTreeSet<Tenant>)>,
    /// The tenants that are still to be read, by name, the next one last.
    waiting: Vec<(Arc<str>, Tenant)>,
    days: Days,
    by: Vec<Key>,
    models: HashSet<String>,
}

impl Key {
    pub fn name(self) -> &'static str {
        match self {
            Self::Tenant => "tenant",
            Self::Model => "model",
            Self::Day => "day",
        }
    }
}

impl Report {
    /// Finds out whose history is to be read: `only` that tenant's, or everyone's.
    pub async fn open(
        store: &Store,
        listings: &[Listing],
        only: Option<&Tenant>,
        days: Days,
        by: &[Key],
    ) -> Result<Self, Failure> {
        let (mut sources, mut named) = (Vec::new(), BTreeMap::new());
        for listing in listings {
            let tenants = match only {
                _ if days.is_empty() => Vec::new(),
                Some(tenant) => vec![tenant.clone()],
                None => store.history_tenants(listing, days.clone()).await?,
            };
            for tenant in &tenants {
                let name = || names::name_and_route(&listing.limit, tenant).0;
                named.entry(tenant.clone()).or_insert_with(name);
            }
            sources.push((listing.clone(), tenants.into_iter().collect()));
        }
        let by_name = named
            .into_iter()
            .map(|(tenant, name)| (Arc::from(name), tenant));
        let mut waiting: Vec<_> = by_name.collect();
        waiting.sort_unstable_by(|a, b| b.cmp(a));
        Ok(Self {
            sources,
            waiting,
            days,
            by: by.to_vec(),
            models: HashSet::new(),
        })
    }

    /// Whether nobody has history to read.
    pub fn is_empty(&self) -> bool {
        self.waiting.is_empty()
    }

    /// The next rows, which may be none. `None` at the end.
    pub async fn next(&mut self, store: &Store) -> Result<Option<Rows>, Failure> {
        if self.is_empty() {
            return Ok(None);
        }
        let mut rows = Rows::new();
        self.read_batch(store, &mut rows).await?;
        // A row that spans tenants is complete only once all of them are read.
        while !self.by.contains(&Key::Tenant) && !self.is_empty() {
            self.read_batch(store, &mut rows).await?;
        }
        rows.retain(|_, totals| !totals.is_zero());
        Ok(Some(rows))
    }

    async fn read_batch(&mut self, store: &Store, rows: &mut Rows) -> Result<(), Failure> {
        let size = (BATCH_DAYS / self.days.clone().count().max(1)).clamp(1, MAX_BATCH);
        let batch = self
            .waiting
            .split_off(self.waiting.len().saturating_sub(size));
        let names: BTreeMap<_, _> = batch.iter().map(|(name, tenant)| (tenant, name)).collect();
        let [by_tenant, by_model, by_day] =
            [Key::Tenant, Key::Model, Key::Day].map(|key| self.by.contains(&key));
        let mut found = Vec::new();
        for (listing, known) in &self.sources {
            let tenants = names
                .keys()
                .copied()
                .filter(|&tenant| known.contains(tenant));
            let tenants: Vec<_> = tenants.cloned().collect();
            if tenants.is_empty() {
                continue;
            }
            // A tenant's rows come one after the other, so its name is looked up once.
            let mut last: Option<(&Tenant, &Arc<str>)> = None;
            for Row { tenant, line } in store.history(listing, &tenants, self.days.clone()).await? {
                let mut group = Group::default();
                if by_tenant {
                    last.take_if(|(last, _)| **last != tenant);
                    last = last.or_else(|| names.get_key_value(&tenant).map(|(a, b)| (*a, *b)));
                    group.tenant = last.map(|(_, name)| name.clone());
                }
                if by_day {
                    group.day = line.day;
                }
                if by_model && by_tenant {
                    group.model = line.model;
                } else if by_model {
                    group.model = bounded(&mut self.models, line.model);
                }
                found.push((group, line.totals));
            }
        }
        add_rows(rows, found);
        Ok(())
    }
}

/// `more` is nearly in order, so sorting it costs far less than a search for each row.
fn add_rows(rows: &mut Rows, mut more: Vec<(Group, Totals)>) {
    more.sort_by(|(a, _), (b, _)| a.cmp(b));
    more.dedup_by(|(group, totals), (kept, sum)| {
        let is_same = group == kept;
        if is_same {
            *sum = sum.plus(*totals);
        }
        is_same
    });
    if rows.is_empty() {
        return *rows = more.into_iter().collect();
    }
    for (group, totals) in more {
        let sum = rows.entry(group).or_default();
        *sum = sum.plus(totals);
    }
}

/// All tenants' history together, by day and model, and whether it is exact.
pub async fn totals(
    store: &Store,
    listings: &[Listing],
    days: Days,
) -> Result<(Rows, bool), Failure> {
    let mut lines = Vec::new();
    for listing in listings {
        match store.totals(listing, days.clone()).await? {
            Some(kept) => lines.extend(kept),
            None => {
                return Ok(match sums::read(store, listings, &days).await? {
                    Some(running) => (by_day_and_model(running), false),
                    None => (of_tenant(store, listings, None, days).await?, true),
                });
            }
        }
    }
    Ok((by_day_and_model(lines), true))
}

fn by_day_and_model(lines: Vec<Line>) -> Rows {
    let row = |Line { day, model, totals }| {
        let tenant = None;
        (Group { tenant, day, model }, totals)
    };
    let mut rows = Rows::new();
    add_rows(&mut rows, lines.into_iter().map(row).collect());
    rows
}

/// One tenant's history, or everyone's, by day and model.
pub async fn of_tenant(
    store: &Store,
    listings: &[Listing],
    tenant: Option<&Tenant>,
    days: Days,
) -> Result<Rows, Failure> {
    let mut report = Report::open(store, listings, tenant, days, &[Key::Day, Key::Model]).await?;
    Ok(report.next(store).await?.unwrap_or_default())
}

fn bounded(models: &mut HashSet<String>, model: String) -> String {
    if !models.contains(&model) {
        if models.len() >= MAX_MODELS {
            return OTHER_MODELS.to_owned();
        }
        models.insert(model.clone());
    }
    model
}
