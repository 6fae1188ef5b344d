//! Reading counters and their history without the counter script.
//!
//! Most admits write nothing, and Redis spends longer starting the script than on the rest of such
//! a call. So these fetch the counters and Redis's time, and the ledger does the arithmetic.

use std::{ops::RangeInclusive, sync::Arc};

use futures_util::{StreamExt, TryStreamExt, future::try_join_all, stream};
use redis::{Pipeline, Value};
use tokenweir_ledger::{Admit, Counter, Tenant, tally::Tally};

use super::{
    Redis,
    gather::Errand,
    layout::{Key, LIMIT},
    link::{self, Kind, Link},
    script::garbled,
    stored,
};
use crate::store::{Failure, Listing, Path, Row, Spend, retention::month_of};

/// The months of history in one step. Few steps are under way, so that verdicts do not wait behind a report.
const HISTORY_STEP: usize = 64;
/// Behind a proxy, a counter's other keys are wherever its main key is, not where the proxy would
/// look for them.
const RELAY: &str = "return redis.call(ARGV[1], KEYS[2], unpack(ARGV, 2))";

/// A command on one of a counter's keys.
struct Read<'a> {
    counter: &'a Key,
    key: String,
    /// The command's name, and what follows the key.
    words: (&'static str, &'static [&'static str]),
}

/// The way to Redis, and the time to go by if it is not to be asked for its own.
pub struct Reader {
    link: Arc<Link>,
    now: Option<u64>,
}

/// The counters of an admit that writes nothing.
pub struct Lookup {
    reader: Reader,
    keys: Vec<Key>,
}

impl Errand for Lookup {
    /// The shards that it needs.
    type Lane = Vec<usize>;
    type Outcome = Vec<(Tally, u64)>;

    fn counters(&self) -> usize {
        self.keys.len()
    }

    async fn run(group: &[Self]) -> Result<Vec<Self::Outcome>, Failure> {
        let reader = &group.last().ok_or_else(garbled)?.reader;
        let keys: Vec<_> = group.iter().flat_map(|lookup| &lookup.keys).collect();
        let mut tallies = reader.tallies(&keys).await?.into_iter();
        let share = |lookup: &Self| tallies.by_ref().take(lookup.keys.len()).collect();
        Ok(group.iter().map(share).collect())
    }
}

impl Redis {
    /// Each counter, and the time when it was read. Not for use behind a proxy, where nobody knows
    /// which counters share a shard.
    pub(super) async fn look_up(
        &self,
        link: &Arc<Link>,
        keys: &[Key],
    ) -> Result<Vec<(Tally, u64)>, Failure> {
        let shards = keys.iter().map(|key| link.route(key.as_str()));
        let mut shards = shards.collect::<Result<Vec<_>, _>>()?;
        shards.sort_unstable();
        shards.dedup();
        let (reader, keys) = (self.reader(link.clone()), keys.to_vec());
        self.lookups.run(shards, Lookup { reader, keys }).await
    }

    pub(super) async fn read_spends(
        &self,
        listing: &Listing,
        tenants: &[Tenant],
    ) -> Result<Vec<Spend>, Failure> {
        let (reader, keys) = (
            self.reader(self.links.current()?),
            self.keys_of(listing, tenants),
        );
        let tallies = reader.tallies(&keys.iter().collect::<Vec<_>>()).await?;
        let mut spends = Vec::with_capacity(tenants.len());
        for ((tally, now), tenant) in tallies.iter().zip(tenants) {
            let mut spend = Spend::of(tally, *now);
            if stored::has_unknown_holds(tally, *now) {
                let counter = Counter {
                    limit: listing.limit.clone(),
                    tenant: tenant.clone(),
                };
                let question = Admit::question([(counter, 0)]);
                let verdict = self.decide(&listing.domain, &question, None).await?;
                spend.held = verdict.standings.first().ok_or_else(garbled)?.held;
            }
            spends.push(spend);
        }
        Ok(spends)
    }

    /// `days` must be few enough to go through month by month.
    pub(super) async fn read_history(
        &self,
        listing: &Listing,
        tenants: &[Tenant],
        days: RangeInclusive<u32>,
    ) -> Result<Vec<Row>, Failure> {
        let (reader, keys) = (
            self.reader(self.links.current()?),
            self.keys_of(listing, tenants),
        );
        let (mut reads, mut owners, mut rows) = (Vec::new(), Vec::new(), Vec::new());
        for (counter, tenant) in keys.iter().zip(tenants) {
            for month in month_of(*days.start())..=month_of(*days.end()) {
                // One step covers a month's 31 fields. Existing ACLs lack HGETALL.
                let words = ("HSCAN", &["0", "COUNT", "1000"][..]);
                reads.push(Read {
                    counter,
                    key: counter.history(month),
                    words,
                });
                owners.push(tenant);
            }
        }
        // Redis works on one step while the reply to the last is taken apart here.
        let steps: Vec<_> =
            (reads.chunks(HISTORY_STEP).map(|step| reader.read_all(step))).collect();
        let (mut steps, mut owners) = (stream::iter(steps).buffered(3), owners.into_iter());
        while let Some(months) = steps.try_next().await? {
            for ((month, _), tenant) in months.iter().zip(&mut owners) {
                let Some([_, Value::Array(fields)]) = month.as_sequence() else {
                    return Err(garbled());
                };
                for [day, lines] in fields.as_chunks().0 {
                    let day = day_of(day).ok_or_else(damaged)?;
                    if days.contains(&day) {
                        let lines = stored::lines(day, bytes(lines)?.unwrap_or_default());
                        let row = |line| Row {
                            tenant: tenant.clone(),
                            line,
                        };
                        rows.extend(lines.ok_or_else(damaged)?.into_iter().map(row));
                    }
                }
            }
        }
        Ok(rows)
    }

    fn keys_of(&self, listing: &Listing, tenants: &[Tenant]) -> Vec<Key> {
        let prefix = listing.prefix();
        let key = |tenant| self.layout.counter(&Path::under(&prefix, tenant));
        tenants.iter().map(key).collect()
    }

    pub(super) fn reader(&self, link: Arc<Link>) -> Reader {
        let asks = link.kind() != Kind::Proxy && self.clock.virtual_now().is_none();
        let now = if asks { None } else { Some(self.time()) };
        Reader { link, now }
    }
}

impl Reader {
    /// Each counter, and the time when it was read.
    async fn tallies(&self, keys: &[&Key]) -> Result<Vec<(Tally, u64)>, Failure> {
        let values = match self.link.kind() {
            Kind::Server => {
                let both = |key: &&Key| [key.with(""), key.with(LIMIT)];
                let (values, now) = self
                    .get(&keys.iter().flat_map(both).collect::<Vec<_>>())
                    .await?;
                values.into_iter().map(|value| (value, now)).collect()
            }
            Kind::Cluster | Kind::Proxy => {
                let get = |counter, key| Read {
                    counter,
                    key,
                    words: ("GET", &[]),
                };
                let both = |key| [get(key, key.with("")), get(key, key.with(LIMIT))];
                let reads: Vec<_> = keys.iter().copied().flat_map(both).collect();
                self.read_all(&reads).await?
            }
        };
        let (pairs, _) = values.as_chunks::<2>();
        let tally = |[(counter, now), (limit, _)]: &[(Value, u64); 2]| {
            let tally = stored::tally(bytes(counter)?, bytes(limit)?);
            Ok((tally.ok_or_else(damaged)?, *now))
        };
        match pairs.len() == keys.len() {
            true => pairs.iter().map(tally).collect(),
            false => Err(garbled()),
        }
    }

    /// The strings under these keys on a single server, and the time.
    pub async fn get(
        &self,
        keys: &[impl AsRef<[u8]> + Sync],
    ) -> Result<(Vec<Value>, u64), Failure> {
        if keys.is_empty() {
            return Ok((Vec::new(), 0));
        }
        let mut pipeline = Pipeline::with_capacity(2);
        pipeline.cmd("MGET");
        for key in keys {
            pipeline.arg(key.as_ref());
        }
        let (mut replies, now) = self.send_timed(0, pipeline, |_| "").await?;
        match replies.pop() {
            Some(Value::Array(values)) if values.len() == keys.len() => Ok((values, now)),
            _ => Err(garbled()),
        }
    }

    /// Each reply with its time, in one round trip to each shard.
    async fn read_all(&self, reads: &[Read<'_>]) -> Result<Vec<(Value, u64)>, Failure> {
        let link = &*self.link;
        let mut groups = vec![Vec::new(); link.shards.len()];
        for (index, read) in reads.iter().enumerate() {
            groups[link.route(read.counter.as_str())?].push(index);
        }
        let groups = groups
            .iter()
            .enumerate()
            .filter(|(_, group)| !group.is_empty());
        let sending = groups.map(|(shard, group)| async move {
            let mut pipeline = Pipeline::with_capacity(group.len() + 1);
            for Read {
                counter,
                key,
                words: (name, rest),
            } in group.iter().map(|&at| &reads[at])
            {
                match link.kind() {
                    Kind::Proxy => {
                        pipeline.cmd("EVAL").arg(RELAY).arg(2);
                        pipeline.arg(counter.as_str()).arg(key).arg(name).arg(rest)
                    }
                    _ => pipeline.cmd(name).arg(key).arg(rest),
                };
            }
            // TIME comes last, and goes where the others go.
            let key_of = |at: usize| reads[group[at.min(group.len() - 1)]].counter.as_str();
            Ok::<_, Failure>((group, self.send_timed(shard, pipeline, key_of).await?))
        });
        let mut replies = vec![(Value::Nil, 0); reads.len()];
        for (group, (values, now)) in try_join_all(sending).await? {
            for (&at, value) in group.iter().zip(values) {
                replies[at] = (value, now);
            }
        }
        Ok(replies)
    }

    /// The replies to `pipeline`, and the shard's time.
    async fn send_timed<'a>(
        &self,
        shard: usize,
        mut pipeline: Pipeline,
        key_of: impl Fn(usize) -> &'a str,
    ) -> Result<(Vec<Value>, u64), Failure> {
        if let Some(now) = self.now {
            return Ok((self.link.send_all(shard, &pipeline, key_of).await?, now));
        }
        pipeline.cmd("TIME");
        let mut replies = self.link.send_all(shard, &pipeline, key_of).await?;
        let (seconds, micros): (u64, u64) = link::parse(replies.pop().ok_or_else(garbled)?)?;
        Ok((
            replies,
            seconds.saturating_mul(1000).saturating_add(micros / 1000),
        ))
    }
}

pub fn bytes(value: &Value) -> Result<Option<&[u8]>, Failure> {
    match value {
        Value::Nil => Ok(None),
        Value::BulkString(bytes) => Ok(Some(bytes)),
        _ => Err(garbled()),
    }
}

fn day_of(field: &Value) -> Option<u32> {
    str::from_utf8(bytes(field).ok()??).ok()?.parse().ok()
}

pub fn damaged() -> Failure {
    Failure::CannotCount("a counter in Redis is damaged".to_owned())
}
