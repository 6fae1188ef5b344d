//! The counter script: its source, and the packing of its arguments and replies.

use std::sync::LazyLock;

use redis::{Cmd, ErrorKind, RedisResult, ServerErrorKind, cluster_routing::Slot};
use tokenweir_ledger::{Check, RequestId, Rule, Stamp, Standing, Update, Window, tally::MAX_HOLDS};

use super::{
    layout::{Key, SUFFIXES},
    link::Link,
};
use crate::store::Failure;

/// Times in the script have 48 bits.
const MAX_TTL: u64 = (1 << 48) - 1;
const STANDING_SIZE: usize = 41;

/// Redis scripts cannot import each other, so the files are joined into one.
pub static COUNTERS: LazyLock<Script> = LazyLock::new(|| {
    let constants = format!(
        "local MAX_HOLDS, REMEMBER_FOR = {MAX_HOLDS}, {}\n",
        Stamp::REMEMBER_FOR
    );
    Script::new(
        constants
            + include_str!("lua/amount.lua")
            + include_str!("lua/window.lua")
            + include_str!("lua/slots.lua")
            + include_str!("lua/holds.lua")
            + include_str!("lua/marks.lua")
            + include_str!("lua/counter.lua")
            + include_str!("lua/calls.lua"),
    )
});

/// A Lua script and the digest by which Redis caches it.
pub struct Script {
    source: String,
    digest: String,
}

/// One run of [`COUNTERS`]; `lua/calls.lua` has the other side.
pub struct Call<'a> {
    /// The function in `calls`.
    pub name: &'static str,
    /// Its own argument.
    pub head: Vec<u8>,
    /// The counters, all in one slot on a Cluster, each with its argument.
    pub counters: Vec<(&'a Key, Vec<u8>)>,
}

/// A counter as an admission found it.
#[derive(Clone, Copy)]
pub struct Found {
    /// Without what an earlier copy of the admission took.
    pub standing: Standing,
    /// Whether there was such a copy.
    pub is_repeat: bool,
}

impl Script {
    pub fn new(source: String) -> Self {
        let digest = redis::Script::new(&source).get_hash().to_owned();
        Self { source, digest }
    }

    /// Runs it by digest, and by source on a server that has restarted or just taken over.
    pub async fn run(
        &self,
        link: &Link,
        slot: Slot,
        arguments: impl Fn(&mut Cmd),
    ) -> RedisResult<Vec<u8>> {
        let command = |name, script: &str| {
            let mut command = redis::cmd(name);
            arguments(command.arg(script));
            command
        };
        let reply = match link.send(command("EVALSHA", &self.digest), slot).await {
            Err(error) if error.kind() == ErrorKind::Server(ServerErrorKind::NoScript) => {
                link.send(command("EVAL", &self.source), slot).await
            }
            reply => reply,
        };
        Ok(redis::from_redis_value(reply?)?)
    }
}

impl Call<'_> {
    /// Appends the keys and arguments. `now` replaces Redis's clock.
    pub fn append_to(&self, command: &mut Cmd, now: Option<u64>) {
        command.arg(self.counters.len() * SUFFIXES.len());
        for (key, _) in &self.counters {
            key.append_to(command);
        }
        let now = now.map(|now| now.to_string()).unwrap_or_default();
        command.arg(self.name).arg(now).arg(&self.head);
        for (_, argument) in &self.counters {
            command.arg(argument);
        }
    }
}

/// The head of `admit`, `take_back` and `grant`; each reads as much of it as it needs.
pub fn pack_admit(stamp: Option<Stamp>, id: RequestId, hold_ttl: u64, rule: &Rule) -> Vec<u8> {
    let mut packed = Vec::with_capacity(64);
    put_stamp(
        &mut packed,
        stamp.unwrap_or(Stamp {
            sender: 0,
            sequence: 0,
        }),
    );
    put_hold(&mut packed, id, hold_ttl);
    put_rule(&mut packed, rule);
    packed
}

pub fn pack_check(check: &Check) -> Vec<u8> {
    let mut packed = pack_window(check.counter.limit.window);
    for amount in [check.ceiling, check.charge, check.hold] {
        packed.extend(amount.to_be_bytes());
    }
    packed
}

pub fn pack_update(update: &Update) -> Vec<u8> {
    let mut packed = pack_window(update.counter.limit.window);
    packed.extend(update.cost.to_be_bytes());
    put_count(&mut packed, update.renewals.len());
    put_stamp(&mut packed, update.stamp);
    for &(id, ttl) in &update.renewals {
        put_hold(&mut packed, id, ttl);
    }
    packed.extend(update.releases.iter().flat_map(|id| id.0.to_be_bytes()));
    packed
}

/// Reads exactly `count` standings.
pub fn unpack_standings(packed: &[u8], count: usize) -> Result<Vec<Found>, Failure> {
    let (standings, rest) = packed.as_chunks::<STANDING_SIZE>();
    if standings.len() != count || !rest.is_empty() {
        return Err(garbled());
    }
    let unpack = |packed: &[u8; STANDING_SIZE]| {
        let (numbers, flag) = packed.as_chunks::<8>();
        let [used, held, ceiling, reset, retry] =
            std::array::from_fn(|at| u64::from_be_bytes(numbers[at]));
        let standing = Standing {
            used,
            held,
            ceiling,
            reset,
            retry,
            known: true,
        };
        Found {
            standing,
            is_repeat: flag == [1],
        }
    };
    Ok(standings.iter().map(unpack).collect())
}

pub fn garbled() -> Failure {
    Failure::Unavailable("Redis gave a reply of the wrong shape".to_owned())
}

fn pack_window(window: Window) -> Vec<u8> {
    let (kind, length) = match window {
        Window::Sliding { seconds } => (0, seconds),
        Window::Fixed { seconds } => (1, seconds),
        Window::Calendar { months } => (2, months),
    };
    let mut packed = Vec::with_capacity(64);
    packed.push(kind);
    packed.extend(length.max(1).to_be_bytes());
    packed
}

fn put_stamp(packed: &mut Vec<u8>, stamp: Stamp) {
    packed.extend(stamp.sender.to_be_bytes());
    packed.extend(stamp.sequence.to_be_bytes());
}

fn put_hold(packed: &mut Vec<u8>, id: RequestId, ttl: u64) {
    packed.extend(id.0.to_be_bytes());
    packed.extend(ttl.min(MAX_TTL).to_be_bytes());
}

fn put_rule(packed: &mut Vec<u8>, rule: &Rule) {
    let (kind, number, parts) = match rule {
        Rule::Room(index) => (0, *index, &[][..]),
        Rule::All(parts) => (1, parts.len(), &parts[..]),
        Rule::Any(parts) => (2, parts.len(), &parts[..]),
    };
    packed.push(kind);
    put_count(packed, number);
    parts.iter().for_each(|part| put_rule(packed, part));
}

fn put_count(packed: &mut Vec<u8>, count: usize) {
    packed.extend(u32::try_from(count).unwrap_or(u32::MAX).to_be_bytes());
}
