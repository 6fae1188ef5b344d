//! Walking the counters in Redis, master by master, for the admin API.

use std::collections::BTreeSet;

use redis::cluster_routing::Slot;

use super::{Redis, link::Link, script::garbled};
use crate::store::{Failure, Page};

/// The most SCAN commands for one page.
const MAX_STEPS: usize = 100;

impl Redis {
    /// The cursor is `<first slot of a master>-<that master's SCAN cursor>`.
    pub async fn scan(
        &self,
        prefixes: &BTreeSet<String>,
        cursor: Option<&str>,
        size: usize,
    ) -> Result<Option<Page>, Failure> {
        let link = self.connection.link()?;
        let masters = self.masters(&link).await?;
        let Some((mut master, mut position)) =
            cursor.map_or(Some((0, 0)), |cursor| parse(cursor, &masters))
        else {
            return Ok(None);
        };
        let only = prefixes.first().filter(|_| prefixes.len() == 1);
        let pattern = self.layout.pattern(only.map_or("", String::as_str));
        let mut page = Page::default();
        for _ in 0..MAX_STEPS {
            let slot = masters
                .get(master)
                .copied()
                .and_then(Slot::new)
                .ok_or_else(garbled)?;
            let mut command = redis::cmd("SCAN");
            command
                .arg(position)
                .arg("MATCH")
                .arg(&pattern)
                .arg("COUNT")
                .arg(size);
            let (next, keys): (u64, Vec<Vec<u8>>) =
                self.connection.query(&link, command, slot).await?;
            let paths = keys
                .iter()
                .filter_map(|key| self.layout.path(str::from_utf8(key).ok()?));
            page.paths.extend(paths.filter(|path| {
                path.split()
                    .is_some_and(|(prefix, _)| prefixes.contains(prefix))
            }));
            (master, position) = (master + usize::from(next == 0), next);
            if master == masters.len() || page.paths.len() >= size {
                break;
            }
        }
        page.next = masters.get(master).map(|slot| format!("{slot}-{position}"));
        Ok(Some(page))
    }

    /// The first slot of each master, in order.
    async fn masters(&self, link: &Link) -> Result<Vec<u16>, Failure> {
        if !link.is_cluster() {
            return Ok(vec![0]);
        }
        let mut ranges = self.connection.guard(link.ranges()).await?;
        ranges.sort_by_key(|range| range.start);
        let mut seen = BTreeSet::new();
        ranges.retain(|range| seen.insert(range.nodes.first().cloned()));
        Ok(ranges.iter().map(|range| range.start).collect())
    }
}

fn parse(cursor: &str, masters: &[u16]) -> Option<(usize, u64)> {
    let (slot, position) = cursor.split_once('-')?;
    Some((
        masters.binary_search(&slot.parse().ok()?).ok()?,
        position.parse().ok()?,
    ))
}
