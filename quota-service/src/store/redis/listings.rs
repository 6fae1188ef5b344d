//! The catalog of limits in Redis, which every replica adds to in the background.

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use redis::cluster_routing::Slot;
use serde::{Deserialize, Serialize};
use tokenweir_ledger::{Limit, Window};
use tokio::{sync::Mutex, time::sleep};

use super::{connection::Connection, script::Script};
use crate::store::{Failure, Listing, catalog::Catalog};

/// The least time between two rounds, since a ceiling may change with every request.
const PAUSE: Duration = Duration::from_millis(100);
const RUN_LENGTH: usize = 128;
/// About the year 10889, as far as the scripts count.
const MAX_EXPIRY: u64 = (1 << 48) - 1;

/// One hash, whose values are `<expiry> <ceiling or -> <description>`.
pub struct Listings {
    connection: Arc<Connection>,
    key: String,
    catalog: Arc<Catalog>,
    /// Held while publishing, so that a reader can wait for what is on its way.
    script: Mutex<Script>,
}

/// The part of a listing that the script does not read. A stored format.
#[derive(Serialize, Deserialize)]
struct Description {
    domain: String,
    policy: String,
    id: String,
    name: String,
    window: Window,
    per_tenant: bool,
}

impl Listings {
    pub fn new(connection: Arc<Connection>, key: String, catalog: Arc<Catalog>) -> Self {
        let script = Mutex::new(Script::new(include_str!("lua/catalog.lua").to_owned()));
        Self {
            connection,
            key,
            catalog,
            script,
        }
    }

    pub async fn keep_publishing(self: Arc<Self>) {
        loop {
            self.catalog.changed.notified().await;
            let published = self.publish().await.is_ok();
            sleep(if published { PAUSE } else { PAUSE * 10 }).await;
        }
    }

    /// Writes what has changed; what fails is kept for the next time.
    pub async fn publish(&self) -> Result<(), Failure> {
        let script = self.script.lock().await;
        let changes = self.catalog.take_changes();
        for run in changes.chunks(RUN_LENGTH) {
            self.write(&script, run)
                .await
                .inspect_err(|_| self.catalog.put_back(&changes))?;
        }
        Ok(())
    }

    /// Every replica's listings that are live at `now`.
    pub async fn read(&self, now: u64) -> Result<Vec<Listing>, Failure> {
        let (link, slot) = (self.connection.link()?, Slot::for_key(&self.key));
        let (mut values, mut cursor) = (BTreeMap::new(), 0_u64);
        loop {
            let mut command = redis::cmd("HSCAN");
            command.arg(&self.key).arg(cursor).arg("COUNT").arg(1000);
            let (next, fields): (_, Vec<(String, String)>) =
                self.connection.query(&link, command, slot).await?;
            values.extend(fields);
            cursor = next;
            if cursor == 0 {
                let listings = values.values().filter_map(|value| parse(value));
                return Ok(listings.filter(|listing| listing.expiry > now).collect());
            }
        }
    }

    async fn write(&self, script: &Script, listings: &[Listing]) -> Result<(), Failure> {
        let link = self.connection.link()?;
        let run = script.run(&link, Slot::for_key(&self.key), |command| {
            command.arg(1).arg(&self.key);
            for listing in listings {
                let ceiling = listing
                    .ceiling
                    .map_or("-".to_owned(), |ceiling| ceiling.to_string());
                command
                    .arg(listing.prefix())
                    .arg(listing.expiry.min(MAX_EXPIRY));
                command.arg(ceiling).arg(describe(listing));
            }
        });
        self.connection.guard(run).await.map(drop)
    }
}

fn describe(listing: &Listing) -> String {
    let Limit {
        policy,
        id,
        name,
        window,
    } = Limit::clone(&listing.limit);
    let (domain, per_tenant) = (listing.domain.clone(), listing.per_tenant);
    // Strings and numbers always serialise.
    serde_json::to_string(&Description {
        domain,
        policy,
        id,
        name,
        window,
        per_tenant,
    })
    .unwrap_or_default()
}

fn parse(value: &str) -> Option<Listing> {
    let (expiry, rest) = value.split_once(' ')?;
    let (ceiling, description) = rest.split_once(' ')?;
    let Description {
        domain,
        policy,
        id,
        name,
        window,
        per_tenant,
    } = serde_json::from_str(description).ok()?;
    Some(Listing {
        domain,
        limit: Arc::new(Limit {
            policy,
            id,
            name,
            window,
        }),
        per_tenant,
        ceiling: ceiling.parse().ok(),
        expiry: expiry.parse().ok()?,
    })
}
