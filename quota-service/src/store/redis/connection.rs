//! A connection to Redis that repairs itself, with a deadline on every call.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use futures_util::future::select_ok;
use redis::{Cmd, FromRedisValue, RedisResult, cluster_routing::Slot};
use tokio::{
    sync::{Notify, watch},
    task::AbortHandle,
    time::{sleep, timeout},
};

use super::{link::Link, topology::Topology};
use crate::{metrics::Metrics, store::Failure};

/// How often an untroubled link is probed.
const PROBE_INTERVAL: Duration = Duration::from_secs(1);
/// The least time between two probes or reconnections, however many calls fail.
const PAUSE: Duration = Duration::from_millis(100);
/// How long a search for the master may take, however tight the call timeout is.
const PATIENCE: Duration = Duration::from_secs(5);
/// Keys to probe in a Cluster. One shard that is down must not take the others out of service.
const CLUSTER_PROBES: usize = 8;

/// The current link, kept fresh by a background task for as long as this value lives.
pub struct Connection {
    link: watch::Receiver<Option<Link>>,
    trouble: Arc<Notify>,
    timeout: Duration,
    keeper: AbortHandle,
}

/// The background task: it probes the link and replaces it when it fails.
struct Keeper {
    topology: Topology,
    link: watch::Sender<Option<Link>>,
    trouble: Arc<Notify>,
    up: watch::Sender<bool>,
    metrics: Arc<Metrics>,
    probe_key: String,
    timeout: Duration,
    complaint: Option<(String, Instant)>,
}

impl Connection {
    /// Starts connecting in the background, and from then on reports through `up`.
    pub fn start(
        topology: Topology,
        probe_key: String,
        timeout: Duration,
        up: watch::Sender<bool>,
        metrics: Arc<Metrics>,
    ) -> Self {
        let (sender, link) = watch::channel(None);
        let trouble = Arc::new(Notify::new());
        let keeper = Keeper {
            topology,
            link: sender,
            trouble: trouble.clone(),
            up,
            metrics,
            probe_key,
            timeout,
            complaint: None,
        };
        let keeper = tokio::spawn(keeper.run()).abort_handle();
        Self {
            link,
            trouble,
            timeout,
            keeper,
        }
    }

    /// The link of the moment. Fails at once while Redis is down, so that callers do not pile up.
    pub fn link(&self) -> Result<Link, Failure> {
        let link = self.link.borrow().clone();
        link.ok_or_else(|| Failure::Unavailable("not connected to Redis".to_owned()))
    }

    /// Sends one command to the master of `slot`.
    pub async fn query<T: FromRedisValue>(
        &self,
        link: &Link,
        command: Cmd,
        slot: Slot,
    ) -> Result<T, Failure> {
        self.guard(async { Ok(redis::from_redis_value(link.send(command, slot).await?)?) })
            .await
    }

    /// Puts a deadline on `call`, and has the link looked at if it fails.
    pub async fn guard<T>(&self, call: impl Future<Output = RedisResult<T>>) -> Result<T, Failure> {
        let failure = match timeout(self.timeout, call).await {
            Ok(Ok(reply)) => return Ok(reply),
            Ok(Err(error)) if error.code() == Some("OOM") => {
                return Err(Failure::Full("Redis is out of memory"));
            }
            Ok(Err(error)) if !error.is_timeout() => {
                Failure::Unavailable(format!("Redis: {error}"))
            }
            _ => Failure::Timeout,
        };
        self.trouble.notify_one();
        Err(failure)
    }
}

impl Drop for Connection {
    fn drop(&mut self) {
        self.keeper.abort();
    }
}

impl Keeper {
    async fn run(mut self) {
        let (mut troubled, mut opened) = (false, Instant::now());
        loop {
            // A master that hangs sends no redirection, so only a new link learns of its successor.
            let in_cluster = self.link.borrow().as_ref().is_some_and(Link::is_cluster);
            let is_stale = troubled && in_cluster && opened.elapsed() >= PROBE_INTERVAL;
            if is_stale || !self.is_sound().await {
                self.reconnect().await;
                opened = Instant::now();
            }
            sleep(PAUSE).await;
            let wait = if *self.up.borrow() {
                PROBE_INTERVAL
            } else {
                PAUSE
            };
            troubled = timeout(wait, self.trouble.notified()).await.is_ok();
        }
    }

    async fn is_sound(&mut self) -> bool {
        let Some(link) = self.link.borrow().clone() else {
            return false;
        };
        self.probe(&link).await.is_ok()
            && timeout(PATIENCE, self.topology.master_moved()).await != Ok(true)
    }

    /// The old link may only have been slow, so it stays in use meanwhile, and a Cluster's stays
    /// for good if it works and no new one can be had.
    async fn reconnect(&mut self) {
        let opened = match timeout(self.timeout + PATIENCE * 4, self.topology.open()).await {
            Ok(Ok(link)) => self.probe(&link).await.map(|()| link),
            Ok(Err(error)) => Err(error.to_string()),
            Err(_) => Err("timed out".to_owned()),
        };
        let old = self.link.borrow().clone().filter(Link::is_cluster);
        if let (Err(cause), Some(old)) = (&opened, old)
            && self.probe(&old).await.is_ok()
        {
            return self.complain(&format!("no new connection: {cause}"));
        }
        let is_up = opened.is_ok();
        match &opened {
            Ok(link) => {
                self.metrics.redis_connects.inc();
                if self.complaint.take().is_some() || !*self.up.borrow() {
                    let kind = if link.is_cluster() { " Cluster" } else { "" };
                    log::info!("connected to Redis{kind}");
                }
            }
            Err(cause) => self.complain(cause),
        }
        self.link.send_replace(opened.ok());
        self.up
            .send_if_modified(|up| std::mem::replace(up, is_up) != is_up);
    }

    /// Deletes keys that never exist: unlike PING, a write fails on a replica. One server gets two
    /// keys at once, which fails on a Cluster node that was taken for a lone server.
    async fn probe(&self, link: &Link) -> Result<(), String> {
        let (count, width) = if link.is_cluster() {
            (CLUSTER_PROBES, 1)
        } else {
            (1, 2)
        };
        let probes = (0..count).map(|first| {
            let (mut command, key) = (redis::cmd("DEL"), |number| {
                format!("{}{number}", self.probe_key)
            });
            command.arg((first..first + width).map(key).collect::<Vec<_>>());
            Box::pin(link.send(command, Slot::for_key(key(first))))
        });
        match timeout(self.timeout.max(PROBE_INTERVAL * 2), select_ok(probes)).await {
            Ok(outcome) => outcome.map(drop).map_err(|error| error.to_string()),
            Err(_) => Err("timed out".to_owned()),
        }
    }

    /// Logs each new cause, and a lasting one twice a minute.
    fn complain(&mut self, cause: &str) {
        let said = |(last, at): &(String, Instant)| last == cause && at.elapsed().as_secs() < 30;
        if !self.complaint.as_ref().is_some_and(said) {
            log::warn!("cannot use Redis: {cause}");
            self.complaint = Some((cause.to_owned(), Instant::now()));
        }
    }
}
