//! The way to Redis, whatever its topology: which shard has a key, and whether that shard counts.

mod cluster;
mod connection;
mod dial;
mod endpoint;
mod keeper;
mod shard;
mod topology;

use std::sync::{
    Arc,
    atomic::{AtomicI64, Ordering::Relaxed},
};

use redis::{Cmd, Pipeline, Value};
use tokio::sync::{Notify, watch};

pub use self::{
    connection::{Connection, Error, FULL, Task, parse},
    shard::Shard,
    topology::Kind,
};
use self::{
    dial::Dialer,
    topology::{Map, Place, Topology},
};
use super::{
    layout::{Key, Layout},
    script,
};
use crate::{
    cli,
    metrics::Metrics,
    store::{Clock, Failure, Health},
};

/// A slot that moves sends a command on once or twice; more means that the nodes disagree.
const MAX_REDIRECTIONS: usize = 3;

/// Keeps a [`Link`] fresh in the background for as long as it lives.
pub struct Links {
    current: watch::Receiver<keeper::Current>,
    pub health: watch::Receiver<Health>,
    shared: Arc<Shared>,
    _keeper: Task,
}

/// The shards as they were at one moment.
pub struct Link {
    map: Map,
    /// One for each of the map's places.
    pub shards: Vec<Arc<Shard>>,
    shared: Arc<Shared>,
}

/// What the background tasks and the calls have in common.
pub struct Shared {
    dialer: Arc<Dialer>,
    metrics: Arc<Metrics>,
    /// Asks for a new look at the topology.
    remap: Notify,
    /// Says that health may have changed.
    probed: Notify,
    /// Milliseconds by which Redis's clock is ahead of this machine's.
    lead: AtomicI64,
}

impl Links {
    /// Starts connecting. Only bad options are an error.
    pub fn start(
        options: &cli::Redis,
        layout: Layout,
        metrics: Arc<Metrics>,
    ) -> anyhow::Result<Self> {
        let dialer = Arc::new(Dialer::new(options)?);
        let topology = Topology::new(dialer.clone(), layout, options.sentinel_master.clone());
        let shared = Arc::new(Shared {
            dialer,
            metrics,
            remap: Notify::new(),
            probed: Notify::new(),
            lead: AtomicI64::new(0),
        });
        let (link, current) = watch::channel(Err("yet: still connecting".to_owned()));
        let (report, health) = watch::channel(Health::failing("still connecting to Redis"));
        Ok(Self {
            current,
            health,
            _keeper: Task::spawn(keeper::run(topology, shared.clone(), link, report)),
            shared,
        })
    }

    pub fn current(&self) -> Result<Arc<Link>, Failure> {
        let current = self.current.borrow().clone();
        current.map_err(|cause| Failure::CannotCount(format!("cannot use Redis {cause}")))
    }

    /// About what Redis's clock says.
    pub fn now(&self) -> u64 {
        let lead = self.shared.lead.load(Relaxed);
        Clock::System.now().saturating_add_signed(lead)
    }
}

impl Shared {
    /// Takes the time from a probe. A lead of under a second may be no more than the reply's delay.
    fn note_time(&self, now: u64) {
        let lead = now.wrapping_sub(Clock::System.now()).cast_signed();
        let is_real = lead.unsigned_abs() >= 1000;
        self.lead.store(if is_real { lead } else { 0 }, Relaxed);
    }
}

impl Link {
    pub fn kind(&self) -> Kind {
        self.map.kind
    }

    /// The index of the shard whose connection takes commands for `key`.
    pub fn route(&self, key: &str) -> Result<usize, Error> {
        match self.map.kind {
            Kind::Server => Ok(0),
            Kind::Cluster => cluster::place_of(&self.map.runs, key).ok_or_else(|| {
                self.shared.remap.notify_one();
                Error::NotSent("no master of the Cluster serves this slot".to_owned())
            }),
            // Every connection leads to the proxy, and the proxy to every shard.
            Kind::Proxy => {
                let works = |shard: &Arc<Shard>| shard.counts().is_ok();
                Ok(self.shards.iter().position(works).unwrap_or(0))
            }
        }
    }

    /// Whether a charge on this counter could be written now, and if not, why.
    pub async fn counts(&self, key: &Key) -> Result<(), Failure> {
        let shard = &self.shards[self.route(key.as_str())?];
        shard.counts()?;
        if self.map.kind != Kind::Proxy || self.shards.iter().all(|shard| shard.counts().is_ok()) {
            return Ok(());
        }
        // Some shard is failing, and only the proxy knows whether it is this counter's.
        let written = Box::pin(script::probe(&shard.connection()?, key)).await;
        let written = written.unwrap_or_else(|error| Err(error.into()));
        written.map(drop).map_err(Failure::not_applied)
    }

    /// Has the shard of `key` probed at once, after a call to it has failed.
    pub fn suspect(&self, key: &str) {
        match self.map.kind {
            Kind::Proxy => self
                .shards
                .iter()
                .for_each(|shard| shard.trouble.notify_one()),
            _ => {
                if let Ok(index) = self.route(key) {
                    self.shards[index].trouble.notify_one();
                }
            }
        }
    }

    /// Sends `command` to wherever `key` is.
    pub async fn send(&self, key: &str, command: &Cmd) -> Result<Value, Error> {
        let shard = &self.shards[self.route(key)?];
        let mut reply = shard.connection()?.send(command).await;
        for _ in 0..MAX_REDIRECTIONS {
            let Err(Error::Redis(error)) = &reply else {
                break;
            };
            let Some((target, _)) = error.redirect_node() else {
                break;
            };
            let is_moving = error.code() == Some("ASK");
            reply = self.redirect(shard, target, is_moving, command).await;
        }
        if reply
            .as_ref()
            .is_err_and(|error| error.code() != Some("NOSCRIPT"))
        {
            self.suspect(key);
        }
        reply
    }

    /// Sends commands to one shard at once. Those that it sends elsewhere are followed up singly:
    /// `key_of` gives the key of the command at an index.
    pub async fn send_all<'a>(
        &self,
        shard: usize,
        pipeline: &Pipeline,
        key_of: impl Fn(usize) -> &'a str,
    ) -> Result<Vec<Value>, Error> {
        let shard = &self.shards[shard];
        let replies = shard.connection()?.send_all(pipeline).await;
        let mut replies = replies.inspect_err(|_| shard.trouble.notify_one())?;
        for (index, reply) in replies.iter_mut().enumerate() {
            if matches!(reply, Value::ServerError(_))
                && let Some(command) = pipeline.cmd_iter().nth(index)
            {
                *reply = self.send(key_of(index), command).await?;
            }
        }
        Ok(replies)
    }

    /// Sends `command` to the Cluster node that `from` named as `host:port`.
    async fn redirect(
        &self,
        from: &Shard,
        target: &str,
        is_moving: bool,
        command: &Cmd,
    ) -> Result<Value, Error> {
        let unreadable = || Error::NotSent(format!("cannot follow a redirection to {target}"));
        let (host, port) = target.rsplit_once(':').ok_or_else(unreadable)?;
        let port = port.parse().map_err(|_| unreadable())?;
        let address = from.place.address.announced(host, port);
        let known = self
            .shards
            .iter()
            .find(|shard| shard.place.address == address);
        let connection = match known {
            Some(shard) => shard.connection()?,
            None => self.shared.dialer.server(&address).await?,
        };
        if !is_moving {
            self.shared.remap.notify_one();
            return connection.send(command).await;
        }
        let mut pipeline = redis::pipe();
        pipeline.cmd("ASKING").add_command(command.clone());
        let reply = connection.send_all(&pipeline).await?.pop();
        Ok(reply.unwrap_or(Value::Nil).extract_error()?)
    }

    fn health(&self) -> Health {
        let cause = |shard: &Arc<Shard>| Some(format!("{}: {}", shard.name, shard.counts().err()?));
        let causes: Vec<_> = self.shards.iter().filter_map(cause).collect();
        Health {
            shards: self.shards.len(),
            failing: causes.len(),
            cause: causes.into_iter().next(),
        }
    }
}
