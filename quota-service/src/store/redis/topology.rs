//! From the command line to an open connection: one server, a Sentinel group or a Cluster.

use std::{
    collections::{BTreeSet, HashMap},
    time::Duration,
};

use anyhow::{Context, Result, anyhow, ensure};
use futures_util::future::select_ok;
use redis::{
    AsyncConnectionConfig, Client, ConnectionAddr, ConnectionInfo, ErrorKind, IntoConnectionInfo,
    RedisResult, TlsCertificates, TlsMode, Value,
    aio::MultiplexedConnection,
    cluster::ClusterClientBuilder,
    io::tcp::TcpSettings,
    sentinel::{SentinelClient, SentinelClientBuilder, SentinelServerType},
};

use super::link::{Link, Node};
use crate::{cli, secret::Secret, tls};

/// Finds the servers to talk to.
pub struct Topology {
    seeds: Vec<Client>,
    /// A Cluster's nodes when the last link was opened, for when no seed is left.
    members: Vec<Node>,
    sentinel: Option<SentinelClient>,
    /// The master that the sentinels named when the last link was opened.
    master: Option<ConnectionAddr>,
    certificates: Option<TlsCertificates>,
    timeout: Duration,
}

impl Topology {
    /// Checks the options and reads the secrets and certificates. Contacts nobody.
    pub fn new(options: &cli::Redis) -> Result<Self> {
        let file = options.redis_password_file.as_deref();
        let password = Secret::load(file, cli::REDIS_PASSWORD_VARIABLE)?;
        let certificates = tls::redis(options)?;
        ensure!(!options.urls.is_empty(), "--redis needs a URL");
        let mut nodes = Vec::new();
        for (number, url) in (1..).zip(&options.urls) {
            // The URL is not quoted, because it may hold a password.
            let node = url.as_str().into_connection_info().map_err(|_| {
                anyhow!("--redis URL {number} is not of the form redis[s]://HOST[:PORT][/DB]")
            })?;
            ensure!(
                certificates.is_none() || is_tls(&node),
                "--redis-ca and --redis-cert need rediss:// URLs"
            );
            nodes.push(with_credentials(node, options, password.as_ref())?);
        }
        let sentinel = match &options.sentinel_master {
            Some(master) => Some(sentinel(master, &nodes, options, certificates.as_ref())?),
            None => None,
        };
        let seeds = nodes.into_iter().map(|node| match &certificates {
            Some(certificates) => Client::build_with_tls(node, certificates.clone()),
            None => Client::open(node),
        });
        Ok(Self {
            seeds: seeds
                .collect::<Result<_, _>>()
                .context("cannot use the Redis options")?,
            members: Vec::new(),
            sentinel,
            master: None,
            certificates,
            timeout: options.redis_timeout,
        })
    }

    /// Opens a new link to wherever the data is now.
    pub async fn open(&mut self) -> RedisResult<Link> {
        if let Some(sentinel) = &mut self.sentinel {
            let master = sentinel.async_get_client().await?;
            let connection = self.connect(&master).await?;
            self.master = Some(master.get_connection_info().addr().clone());
            return Ok(Link::Single(connection));
        }
        let attempts = self.seeds.iter().map(|seed| Box::pin(self.connect(seed)));
        let link = match select_ok(attempts).await.map(|(connection, _)| connection) {
            Ok(connection) => self.classify(connection).await?,
            Err(error) if self.members.is_empty() => return Err(error),
            // Only as a last resort, since an old address may by now belong to another Cluster.
            Err(_) => {
                self.open_cluster(self.members.iter().filter_map(|node| self.locate(node)))
                    .await?
            }
        };
        if let Ok(ranges) = link.ranges().await {
            let members: BTreeSet<_> = ranges.into_iter().flat_map(|range| range.nodes).collect();
            self.members = members.into_iter().collect();
        }
        Ok(link)
    }

    /// The first seed's settings, at another node's address.
    fn locate(&self, node: &Node) -> Option<ConnectionInfo> {
        let seed = self.seeds.first()?.get_connection_info();
        let mut address = seed.addr().clone();
        if let ConnectionAddr::Tcp(host, port) | ConnectionAddr::TcpTls { host, port, .. } =
            &mut address
        {
            *port = node.1;
            if !node.0.is_empty() {
                host.clone_from(&node.0);
            }
        }
        Some(seed.clone().set_addr(address))
    }

    /// Whether the sentinels now name another master. The old one may still take writes, and
    /// would lose them. Sentinels that do not answer are no reason to leave a working master.
    pub async fn master_moved(&mut self) -> bool {
        let Some(sentinel) = &mut self.sentinel else {
            return false;
        };
        let named = sentinel.async_get_client().await;
        named.is_ok_and(|named| Some(named.get_connection_info().addr()) != self.master.as_ref())
    }

    /// A handshake takes several round trips, so it gets longer than a tight call timeout.
    fn connect_timeout(&self) -> Duration {
        self.timeout.max(Duration::from_secs(2))
    }

    async fn connect(&self, client: &Client) -> RedisResult<MultiplexedConnection> {
        let config = AsyncConnectionConfig::new()
            .set_connection_timeout(Some(self.connect_timeout()))
            .set_response_timeout(Some(self.connect_timeout()));
        client
            .get_multiplexed_async_connection_with_config(&config)
            .await
    }

    /// Asks the server what it is. HELLO needs no ACL permission.
    async fn classify(&self, mut connection: MultiplexedConnection) -> RedisResult<Link> {
        let hello = redis::cmd("HELLO")
            .arg(2)
            .query_async(&mut connection)
            .await;
        let mut hello: HashMap<String, Value> = match hello {
            Err(error) if error.is_io_error() => return Err(error),
            // Proxies in front of Redis often lack HELLO, and they act as one server.
            other => other.unwrap_or_default(),
        };
        let mode = hello.remove("mode").map(redis::from_redis_value::<String>);
        let misuse = |message| Err((ErrorKind::InvalidClientConfig, message).into());
        match mode.and_then(Result::ok).as_deref() {
            Some("cluster") => {
                self.open_cluster(
                    self.seeds
                        .iter()
                        .map(|seed| seed.get_connection_info().clone()),
                )
                .await
            }
            Some("sentinel") => misuse("this is a sentinel: add --sentinel-master"),
            _ if self.seeds.len() > 1 => misuse("several URLs need a Cluster or --sentinel-master"),
            _ => Ok(Link::Single(connection)),
        }
    }

    async fn open_cluster(&self, nodes: impl Iterator<Item = ConnectionInfo>) -> RedisResult<Link> {
        let mut builder = ClusterClientBuilder::new(nodes)
            .tcp_settings(tcp_settings())
            .connection_timeout(self.connect_timeout())
            .response_timeout(self.connect_timeout())
            .retries(4)
            .min_retry_wait(10)
            .max_retry_wait(100);
        if let Some(certificates) = &self.certificates {
            builder = builder.certs(certificates.clone());
        }
        Ok(Link::Cluster(
            builder.build()?.get_async_connection().await?,
        ))
    }
}

fn tcp_settings() -> TcpSettings {
    TcpSettings::default().set_nodelay(true)
}

fn is_tls(node: &ConnectionInfo) -> bool {
    matches!(node.addr(), ConnectionAddr::TcpTls { .. })
}

fn with_credentials(
    node: ConnectionInfo,
    options: &cli::Redis,
    password: Option<&Secret>,
) -> Result<ConnectionInfo> {
    let mut settings = node.redis_settings().clone();
    if let Some(username) = &options.redis_username {
        settings = settings.set_username(username);
    }
    if let Some(password) = password {
        settings = settings.set_password(password.expose());
    }
    ensure!(
        settings.username().is_none() || settings.password().is_some(),
        "a Redis user needs a password: set {} or --redis-password-file",
        cli::REDIS_PASSWORD_VARIABLE
    );
    Ok(node
        .set_redis_settings(settings)
        .set_tcp_settings(tcp_settings()))
}

/// The first URL's database, user and password are the master's; sentinels have their own flags.
fn sentinel(
    master: &str,
    nodes: &[ConnectionInfo],
    options: &cli::Redis,
    certificates: Option<&TlsCertificates>,
) -> Result<SentinelClient> {
    let first = nodes.first().context("--sentinel-master needs --redis")?;
    let settings = first.redis_settings();
    let addresses = nodes.iter().map(|node| node.addr().clone());
    let mut builder = SentinelClientBuilder::new(addresses, master, SentinelServerType::Master)?
        .set_client_to_redis_db(settings.db())
        .set_client_to_redis_tcp_settings(tcp_settings());
    if let Some(username) = settings.username() {
        builder = builder.set_client_to_redis_username(username);
    }
    if let Some(password) = settings.password() {
        builder = builder.set_client_to_redis_password(password);
    }
    if let Some(username) = &options.sentinel_username {
        builder = builder.set_client_to_sentinel_username(username);
    }
    let file = options.sentinel_password_file.as_deref();
    if let Some(password) = Secret::load(file, cli::SENTINEL_PASSWORD_VARIABLE)? {
        builder = builder.set_client_to_sentinel_password(password.expose());
    }
    if is_tls(first) {
        builder = builder
            .set_client_to_redis_tls_mode(TlsMode::Secure)
            .set_client_to_sentinel_tls_mode(TlsMode::Secure);
    }
    if let Some(certificates) = certificates {
        builder = builder
            .set_client_to_redis_certificates(certificates.clone())
            .set_client_to_sentinel_certificates(certificates.clone());
    }
    builder.build().context("cannot use the Sentinel options")
}
