//! Reading all of a limit's counters on a single server, for the page's ranking.
//!
//! Redis spends most of that time in SCAN, and does one thing at a time. So it is never left
//! waiting, and is asked only for the keys that it has just listed.

use std::sync::Arc;

use tokenweir_ledger::Tenant;
use tokio::sync::mpsc;

use super::{
    Redis, layout,
    link::{Kind, Link, Task},
    read, scan, stored,
};
use crate::store::{Failure, Listing, Spend};

/// The most replies to SCAN that wait to be read.
const STEPS_AHEAD: usize = 4;

type Step = Result<Vec<Vec<u8>>, Failure>;

impl Redis {
    pub(super) async fn read_all_spends(
        &self,
        listing: &Listing,
    ) -> Result<Option<Vec<(Tenant, Spend)>>, Failure> {
        let link = self.links.current()?;
        if link.kind() != Kind::Server {
            return Ok(None);
        }
        let (sender, mut steps) = mpsc::channel(STEPS_AHEAD);
        let pattern = self.layout.counters_pattern(&listing.prefix());
        let _finder = Task::spawn(find(link.clone(), pattern, sender));
        let (reader, start) = (self.reader(link), self.layout.start_of(&listing.prefix()));
        // The unusual ones have a standing limit, or holds that only the script can sum.
        let (mut usual, mut unusual) = (Vec::new(), Vec::new());
        while let Some(keys) = steps.recv().await {
            let keys = keys?;
            let (values, now) = reader.get(&keys).await?;
            for (key, value) in keys.iter().zip(&values) {
                let Some((tenant, suffix)) = layout::tenant_after(&start, key) else {
                    continue;
                };
                if !suffix.is_empty() {
                    unusual.push(tenant);
                    continue;
                }
                let tally = stored::tally(read::bytes(value)?, None).ok_or_else(read::damaged)?;
                match stored::has_unknown_holds(&tally, now) {
                    true => unusual.push(tenant),
                    false => usual.push((tenant, Spend::of(&tally, now))),
                }
            }
        }
        let mut all = Vec::with_capacity(unusual.len() + usual.len());
        for tenants in unusual.chunks(scan::MAX_COUNT) {
            let spends = self.read_spends(listing, tenants).await?;
            all.extend(tenants.iter().cloned().zip(spends));
        }
        all.append(&mut usual);
        Ok(Some(all))
    }
}

async fn find(link: Arc<Link>, pattern: String, steps: mpsc::Sender<Step>) {
    let mut position = Some(0);
    while let Some(from) = position {
        let step = scan::step(&link, &link.shards[0], from, &pattern, scan::MAX_COUNT).await;
        position = match step {
            Ok((next @ 1.., _)) => Some(next),
            _ => None,
        };
        if steps.send(step.map(|(_, keys)| keys)).await.is_err() {
            return;
        }
    }
}
