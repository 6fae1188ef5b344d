//! Counters in Redis. Every change to a counter is one atomic run of the script in `lua/`.

mod connection;
mod layout;
mod link;
mod listings;
mod peek;
mod scan;
mod script;
mod spread;
mod topology;

use std::{collections::HashMap, sync::Arc};

use futures_util::{StreamExt, stream};
use tokenweir_ledger::{Admit, Check, Counter, RequestId, Rule, Stamp, Standing, Update, Verdict};
use tokio::{sync::watch, task::AbortHandle};

use self::{
    connection::Connection,
    layout::{Key, Layout},
    link::Link,
    listings::Listings,
    script::{COUNTERS, Call, Found},
    topology::Topology,
};
use super::{Clock, Failure, Hit, Listing, Path, catalog::Catalog};
use crate::{cli, metrics::Metrics};

/// The most entries in one run of the script, so that a batch does not hold up admissions.
const RUN_LENGTH: usize = 64;
/// The most runs that one call has under way.
const FAN_OUT: usize = 128;

/// The Redis backend.
pub struct Redis {
    connection: Arc<Connection>,
    layout: Layout,
    clock: Clock,
    listings: Arc<Listings>,
    publisher: AbortHandle,
}

impl Redis {
    pub fn start(
        options: &cli::Redis,
        clock: Clock,
        catalog: Arc<Catalog>,
        up: watch::Sender<bool>,
        metrics: Arc<Metrics>,
    ) -> anyhow::Result<Self> {
        let (topology, layout) = (Topology::new(options)?, Layout::new(&options.redis_prefix));
        let connection =
            Connection::start(topology, layout.probe(), options.redis_timeout, up, metrics);
        let connection = Arc::new(connection);
        let listings = Arc::new(Listings::new(connection.clone(), layout.catalog(), catalog));
        let publisher = tokio::spawn(listings.clone().keep_publishing()).abort_handle();
        Ok(Self {
            connection,
            layout,
            clock,
            listings,
            publisher,
        })
    }

    pub async fn admit(
        &self,
        domain: &str,
        admit: &Admit,
        stamp: Option<Stamp>,
    ) -> Result<Verdict, Failure> {
        let link = self.connection.link()?;
        let keys: Vec<_> = admit
            .checks
            .iter()
            .map(|check| self.key(domain, &check.counter))
            .collect();
        if !admit.checks.iter().any(Check::writes)
            && let Some(standings) = self.peek(&link, &keys, &admit.checks).await?
        {
            return Ok(Verdict {
                admitted: admit.rule.admits(&standings),
                standings,
            });
        }
        if link.is_cluster() && keys.len() > 1 {
            return spread::admit(self, &link, admit, stamp, &keys).await;
        }
        let head = script::pack_admit(stamp, admit.id, admit.hold_ttl, &admit.rule);
        let (admitted, found) = self
            .run_admit(&link, head, keys.iter().zip(&admit.checks))
            .await?;
        Ok(Verdict {
            admitted,
            standings: found.iter().map(|found| found.standing).collect(),
        })
    }

    pub async fn settle(&self, domain: &str, updates: &[Update]) -> Result<u64, Failure> {
        let keys: Vec<_> = updates
            .iter()
            .map(|update| self.key(domain, &update.counter))
            .collect();
        let replies = self.run_batch(&keys, |run| Call {
            name: "settle",
            head: Vec::new(),
            counters: run
                .iter()
                .map(|&at| (&keys[at], script::pack_update(&updates[at])))
                .collect(),
        });
        let applied = |(_, reply): (_, Vec<u8>)| {
            reply
                .try_into()
                .map(u64::from_be_bytes)
                .map_err(|_| script::garbled())
        };
        replies.await?.into_iter().map(applied).sum()
    }

    pub async fn hit(&self, domain: &str, hits: &[Hit]) -> Result<Vec<Standing>, Failure> {
        if hits.is_empty() {
            return Ok(Vec::new());
        }
        let keys: Vec<_> = hits
            .iter()
            .map(|hit| self.key(domain, &hit.check.counter))
            .collect();
        let replies = self.run_batch(&keys, |run| Call {
            name: "hit",
            head: run.iter().map(|&at| u8::from(hits[at].is_refund)).collect(),
            counters: run
                .iter()
                .map(|&at| (&keys[at], script::pack_check(&hits[at].check)))
                .collect(),
        });
        let mut standings = vec![Standing::default(); hits.len()];
        for (run, reply) in replies.await? {
            for (found, at) in script::unpack_standings(&reply, run.len())?.iter().zip(run) {
                standings[at] = found.standing;
            }
        }
        Ok(standings)
    }

    pub async fn read(&self, domain: &str, check: Check) -> Result<Standing, Failure> {
        let (id, rule) = (RequestId(0), Rule::Any(Vec::new()));
        let admit = Admit {
            id,
            checks: vec![check],
            rule,
            hold_ttl: 0,
            renew: false,
        };
        let verdict = self.admit(domain, &admit, None).await?;
        verdict
            .standings
            .first()
            .copied()
            .ok_or_else(script::garbled)
    }

    pub async fn reset(
        &self,
        domain: &str,
        counter: &Counter,
        with_grants: bool,
    ) -> Result<(), Failure> {
        let key = self.key(domain, counter);
        let call = Call {
            name: "reset",
            head: vec![with_grants.into()],
            counters: vec![(&key, Vec::new())],
        };
        self.run(&self.connection.link()?, call).await.map(drop)
    }

    pub async fn grant(&self, domain: &str, counter: &Counter, amount: u64) -> Result<(), Failure> {
        let key = self.key(domain, counter);
        let stamp = Stamp {
            sender: fastrand::u64(1..),
            sequence: 1,
        };
        let check = Check {
            counter: counter.clone(),
            ceiling: 0,
            charge: amount,
            hold: 0,
        };
        let call = Call {
            name: "grant",
            head: script::pack_admit(Some(stamp), RequestId(0), 0, &Rule::All(Vec::new())),
            counters: vec![(&key, script::pack_check(&check))],
        };
        self.run(&self.connection.link()?, call).await.map(drop)
    }

    pub async fn limits(&self) -> Result<Vec<Listing>, Failure> {
        // Publishing first lets an operator find a limit that this replica saw a moment ago.
        self.flush().await;
        self.listings.read(self.clock.now()).await
    }

    /// A failure is left to the publisher, which retries.
    pub async fn flush(&self) {
        let _ = self.listings.publish().await;
    }

    fn key(&self, domain: &str, counter: &Counter) -> Key {
        self.layout.counter(&Path::new(domain, counter))
    }

    async fn run(&self, link: &Link, call: Call<'_>) -> Result<Vec<u8>, Failure> {
        let slot = match call.counters.first() {
            Some((key, _)) => key.slot(),
            None => ::redis::cluster_routing::Slot::for_key(""),
        };
        let now = self.clock.virtual_now();
        self.connection
            .guard(COUNTERS.run(link, slot, |command| call.append_to(command, now)))
            .await
    }

    async fn run_admit<'a>(
        &self,
        link: &Link,
        head: Vec<u8>,
        checks: impl IntoIterator<Item = (&'a Key, &'a Check)>,
    ) -> Result<(bool, Vec<Found>), Failure> {
        let counters: Vec<_> = checks
            .into_iter()
            .map(|(key, check)| (key, script::pack_check(check)))
            .collect();
        let count = counters.len();
        let reply = self
            .run(
                link,
                Call {
                    name: "admit",
                    head,
                    counters,
                },
            )
            .await?;
        let (admitted, standings) = reply.split_first().ok_or_else(script::garbled)?;
        Ok((*admitted == 1, script::unpack_standings(standings, count)?))
    }

    /// Cuts a batch into runs, given as indexes into `keys`, and returns each with its reply.
    ///
    /// The runs of one slot go in order, because a counter's marks need its entries in order.
    /// Slots go side by side, and one that fails does not stop the others.
    async fn run_batch<'a>(
        &self,
        keys: &[Key],
        call: impl Fn(&[usize]) -> Call<'a>,
    ) -> Result<Vec<(Vec<usize>, Vec<u8>)>, Failure> {
        let (link, call) = (&self.connection.link()?, &call);
        let mut lanes = HashMap::<_, Vec<usize>>::new();
        for (at, key) in keys.iter().enumerate() {
            lanes
                .entry(link.is_cluster().then(|| key.slot()))
                .or_default()
                .push(at);
        }
        let run_lane = |lane: Vec<usize>| async move {
            let mut replies = Vec::new();
            for run in lane.chunks(RUN_LENGTH) {
                replies.push((run.to_vec(), self.run(link, call(run)).await?));
            }
            Ok(replies)
        };
        let lanes = stream::iter(lanes.into_values())
            .map(run_lane)
            .buffer_unordered(FAN_OUT);
        let outcomes: Vec<Result<_, Failure>> = lanes.collect().await;
        let replies = outcomes.into_iter().collect::<Result<Vec<_>, _>>()?;
        Ok(replies.into_iter().flatten().collect())
    }
}

impl Drop for Redis {
    fn drop(&mut self) {
        self.publisher.abort();
    }
}
