//! The counter script: its source, and how a call to it is made. `lua/main.lua` has the other side.

use std::sync::LazyLock;

use redis::{Cmd, FromRedisValue, Value};
use tokenweir_ledger::{OnceKey, Stamp, history, tally::MAX_HOLDS};

use super::{
    layout::{Key, LIMIT, OWN},
    link::{self, Connection, Error, FULL, Link},
};
use crate::store::Failure;

/// What every form of the script starts with.
const BASE: [&str; 7] = [
    include_str!("lua/amount.lua"),
    include_str!("lua/window.lua"),
    include_str!("lua/journal.lua"),
    include_str!("lua/slots.lua"),
    include_str!("lua/holds.lua"),
    include_str!("lua/stamps.lua"),
    include_str!("lua/counter.lua"),
];
const CHECKS: &str = concat!(include_str!("lua/check.lua"), include_str!("lua/admit.lua"));
const EXTRAS: &str = concat!(
    include_str!("lua/history.lua"),
    include_str!("lua/extras.lua")
);
const SETTLE: &str = include_str!("lua/settle.lua");
const OPERATE: &str = include_str!("lua/operate.lua");

// Redis makes every function of a script anew on each run, which takes longer than most calls do.
// So the frequent calls have forms of the script with only the files that they need.
static ADMITTING: LazyLock<Script> = LazyLock::new(|| join(&[CHECKS]));
static SETTLING: LazyLock<Script> = LazyLock::new(|| join(&[SETTLE]));
static SETTLING_EXTRAS: LazyLock<Script> = LazyLock::new(|| join(&[EXTRAS, SETTLE]));
static WHOLE: LazyLock<Script> = LazyLock::new(|| join(&[CHECKS, EXTRAS, SETTLE, OPERATE]));

/// Redis scripts cannot import each other, so the files are joined into one.
fn join(files: &[&str]) -> Script {
    let constants = format!(
        "local MAX_HOLDS, REMEMBER_STAMPS, REMEMBER_WORK = {MAX_HOLDS}, {}, {}\n\
         local MAX_MODELS, OTHER_MODELS = {}, {:?}\n",
        Stamp::REMEMBER_FOR,
        OnceKey::REMEMBER_FOR,
        history::MAX_MODELS,
        history::OTHER_MODELS,
    );
    Script::new(constants + &BASE.concat() + &files.concat() + include_str!("lua/main.lua"))
}

/// A Lua script and the digest by which Redis caches it.
pub struct Script {
    source: String,
    digest: String,
}

/// One run of the counter script. It goes to the shard of its first key.
pub struct Call {
    /// The function in `calls`.
    name: &'static str,
    /// Its own argument.
    pub head: Vec<u8>,
    keys: Vec<String>,
    /// Most calls have one for each counter.
    pub arguments: Vec<Vec<u8>>,
    /// Whether an entry needs `lua/extras.lua`.
    pub has_extras: bool,
}

impl Script {
    pub fn new(source: String) -> Self {
        let digest = redis::Script::new(&source).get_hash().to_owned();
        Self { source, digest }
    }

    /// Runs it where `key` is. `arguments` appends the number of keys and all that follows.
    pub async fn run<T: FromRedisValue>(
        &self,
        link: &Link,
        key: &str,
        arguments: impl Fn(&mut Cmd),
    ) -> Result<T, Error> {
        let send = |command| async move { link.send(key, &command).await };
        link::parse(self.run_by(send, arguments).await?)
    }

    /// Runs it by digest, and by source on a server that has restarted or just taken over.
    async fn run_by<Reply: Future<Output = Result<Value, Error>>>(
        &self,
        send: impl Fn(Cmd) -> Reply,
        arguments: impl Fn(&mut Cmd),
    ) -> Result<Value, Error> {
        let command = |name, script: &str| {
            let mut command = Cmd::with_capacity(16, 512);
            arguments(command.arg(name).arg(script));
            command
        };
        match send(command("EVALSHA", &self.digest)).await {
            Err(error) if error.code() == Some("NOSCRIPT") => {
                send(command("EVAL", &self.source)).await
            }
            reply => reply,
        }
    }
}

impl Call {
    pub fn new(name: &'static str, head: Vec<u8>) -> Self {
        Self {
            name,
            head,
            keys: Vec::new(),
            arguments: Vec::new(),
            has_extras: false,
        }
    }

    /// Adds a counter with its standing limit, and its argument.
    pub fn with(mut self, key: &Key, argument: Vec<u8>) -> Self {
        self.push_limited(key);
        self.push_argument(argument);
        self
    }

    /// Adds an argument, and returns its index in Lua's `ARGV`.
    pub fn push_argument(&mut self, argument: Vec<u8>) -> usize {
        self.arguments.push(argument);
        self.arguments.len() + 3
    }

    /// Adds a counter's four keys and its standing limit's, as every call but `settle` takes them.
    /// Returns the index of the first in Lua's `KEYS`.
    pub fn push_limited(&mut self, key: &Key) -> usize {
        let first = self.push_counter(key);
        self.push_key(key.with(LIMIT));
        first
    }

    /// Adds a counter's four keys, and returns the index of the first in Lua's `KEYS`.
    pub fn push_counter(&mut self, key: &Key) -> usize {
        self.keys.extend(OWN.map(|suffix| key.with(suffix)));
        self.keys.len() + 1 - OWN.len()
    }

    /// Adds a key, unless it is the last one already, and returns its index in Lua's `KEYS`.
    pub fn push_key(&mut self, key: String) -> usize {
        if self.keys.last() != Some(&key) {
            self.keys.push(key);
        }
        self.keys.len()
    }

    /// Returns what the function returned. `now` replaces Redis's clock.
    pub async fn run(&self, link: &Link, now: Option<u64>) -> Result<Vec<u8>, Failure> {
        let first = self.keys.first().map_or("", String::as_str);
        let script = match self.name {
            "admit" | "hit" | "take_back" => &ADMITTING,
            "settle" if self.has_extras => &SETTLING_EXTRAS,
            "settle" => &SETTLING,
            _ => &WHOLE,
        };
        let reply = script.run(link, first, |command| self.append_to(command, now));
        open_reply(reply.await?).inspect_err(|_| link.suspect(first))
    }

    fn append_to(&self, command: &mut Cmd, now: Option<u64>) {
        let now = now.map(|now| now.to_string()).unwrap_or_default();
        command.arg(self.keys.len()).arg(&self.keys);
        command.arg(self.name).arg(now).arg(&self.head);
        for argument in &self.arguments {
            command.arg(argument);
        }
    }
}

/// Counts a made-up request beside `anchor`. Unless the script could not be run at all, gives
/// Redis's time or why the request could not be counted.
pub async fn probe(connection: &Connection, anchor: &Key) -> Result<Result<u64, Failure>, Error> {
    let mut call = Call::new("probe", Vec::new());
    call.keys = (["", "p", "pm", "ph", "px", "pl", "pd"].map(|suffix| anchor.with(suffix))).into();
    let send = |command| async move { connection.send(&command).await };
    let reply = WHOLE.run_by(send, |command| call.append_to(command, None));
    let time = |time: Vec<u8>| Ok(u64::from_be_bytes(time.try_into().map_err(|_| garbled())?));
    Ok(open_reply(link::parse(reply.await?)?).and_then(time))
}

fn open_reply(mut reply: Vec<u8>) -> Result<Vec<u8>, Failure> {
    match reply.split_first() {
        Some((0, _)) => {
            reply.remove(0);
            Ok(reply)
        }
        Some((1, message)) => Err(not_applied(message)),
        Some((2, message)) => Err(Failure::Unavailable(not_applied(message).to_string())),
        _ => Err(garbled()),
    }
}

/// The failure of a change that the script undid after this error.
pub fn not_applied(message: &[u8]) -> Failure {
    match String::from_utf8_lossy(message) {
        message if message.contains("OOM command") => FULL,
        message => Failure::CannotCount(format!("Redis: {}", message.trim())),
    }
}

pub fn garbled() -> Failure {
    Failure::Unavailable("Redis gave a reply of the wrong shape".to_owned())
}
