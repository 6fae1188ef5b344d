//! Finding counters in Redis, shard by shard, for the books.

use std::{collections::BTreeSet, ops::RangeInclusive};

use futures_util::future::try_join_all;
use tokenweir_ledger::Tenant;

use super::{
    Redis,
    layout::{self, LIMIT},
    link::{self, Link, Shard},
};
use crate::store::{Failure, Listing, Page, retention::month_of};

/// The most SCAN commands for one page.
const MAX_STEPS: usize = 100;
/// The most keys that one SCAN looks at, since Redis gives no verdict meanwhile.
pub const MAX_COUNT: usize = 1000;
/// A proxy does not pass SCAN on to a chosen shard, but it does a script.
const RELAY: &str = "return redis.call('SCAN', unpack(ARGV))";

impl Redis {
    /// The cursor is `<a shard's index>-<that shard's SCAN cursor>`.
    pub(super) async fn scan(
        &self,
        prefixes: &BTreeSet<String>,
        cursor: Option<&str>,
        size: usize,
    ) -> Result<Option<Page>, Failure> {
        let link = self.links.current()?;
        let (mut index, mut position) = match cursor.map(parse) {
            None => (0, 0),
            Some(Some((index, position))) if index < link.shards.len() => (index, position),
            Some(_) => return Ok(None),
        };
        let pattern = match prefixes.first() {
            Some(only) if prefixes.len() == 1 => self.layout.counters_pattern(only),
            _ => self.layout.counters_pattern(""),
        };
        let mut paths = Vec::new();
        for _ in 0..MAX_STEPS {
            let (next, keys) = step(&link, &link.shards[index], position, &pattern, size).await?;
            for (path, suffix) in keys.iter().filter_map(|key| self.layout.split(key)) {
                let is_wanted = path
                    .split()
                    .is_some_and(|(prefix, _)| prefixes.contains(prefix));
                if is_wanted && ["", LIMIT].contains(&suffix) {
                    paths.push(path);
                }
            }
            (index, position) = (index + usize::from(next == 0), next);
            if index == link.shards.len() || paths.len() >= size {
                break;
            }
        }
        paths.sort_unstable();
        paths.dedup();
        Ok(Some(Page {
            paths,
            next: (index < link.shards.len()).then(|| format!("{index}-{position}")),
        }))
    }

    pub(super) async fn scan_history(
        &self,
        listing: &Listing,
        days: RangeInclusive<u32>,
    ) -> Result<Vec<Tenant>, Failure> {
        let (link, pattern) = (
            self.links.current()?,
            self.layout.history_pattern(&listing.prefix()),
        );
        let months = month_of(*days.start())..=month_of(*days.end());
        let tenant_of = |key: &Vec<u8>| {
            let (path, suffix) = self.layout.split(key)?;
            let (_, tenant) = path.split()?;
            months
                .contains(&layout::month_of_suffix(suffix)?)
                .then_some(tenant)
        };
        let (link, pattern, tenant_of) = (&*link, &pattern, &tenant_of);
        let search = |shard| async move {
            let (mut tenants, mut position) = (BTreeSet::new(), 0);
            loop {
                let (next, keys) = step(link, shard, position, pattern, MAX_COUNT).await?;
                tenants.extend(keys.iter().filter_map(tenant_of));
                if next == 0 {
                    return Ok::<_, Failure>(tenants);
                }
                position = next;
            }
        };
        let searches: Vec<_> = link.shards.iter().map(|shard| search(shard)).collect();
        let tenants: BTreeSet<_> = try_join_all(searches)
            .await?
            .into_iter()
            .flatten()
            .collect();
        Ok(tenants.into_iter().collect())
    }
}

pub async fn step(
    link: &Link,
    shard: &Shard,
    position: u64,
    pattern: &str,
    count: usize,
) -> Result<(u64, Vec<Vec<u8>>), Failure> {
    let (anchor, mut command) = (shard.place.anchor.as_str(), redis::Cmd::new());
    match shard.place.is_hidden {
        true => command.arg("EVAL").arg(RELAY).arg(1).arg(anchor),
        false => command.arg("SCAN"),
    };
    command.arg(position).arg("MATCH").arg(pattern);
    command.arg("COUNT").arg(count.min(MAX_COUNT));
    Ok(link::parse(link.send(anchor, &command).await?)?)
}

fn parse(cursor: &str) -> Option<(usize, u64)> {
    let (index, position) = cursor.split_once('-')?;
    Some((index.parse().ok()?, position.parse().ok()?))
}
