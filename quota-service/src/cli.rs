//! The command line.

use std::{net::SocketAddr, path::PathBuf, time::Duration};

use clap::{Args, Parser, Subcommand, value_parser};

use crate::store::StoreOptions;

/// Holds the admin API's bearer token, for the server and the subcommands alike.
pub const ADMIN_TOKEN_VARIABLE: &str = "QUOTA_SERVICE_ADMIN_TOKEN";
/// Holds the password of the Redis servers.
pub const REDIS_PASSWORD_VARIABLE: &str = "QUOTA_SERVICE_REDIS_PASSWORD";
/// Holds the password of the sentinels.
pub const SENTINEL_PASSWORD_VARIABLE: &str = "QUOTA_SERVICE_SENTINEL_PASSWORD";

const DEFAULT_ADMIN: &str = "127.0.0.1:8082";

/// Shares token budgets between Envoys. Without a subcommand it runs the server.
#[derive(Parser)]
#[command(version, args_conflicts_with_subcommands = true)]
pub struct Cli {
    /// What to ask of a running server.
    #[command(subcommand)]
    pub command: Option<Command>,
    /// How to run the server.
    #[command(flatten)]
    pub serve: Serve,
}

/// The server's options.
#[derive(Args)]
pub struct Serve {
    /// Where to serve gRPC; port 0 picks a free port
    #[arg(long, env = "QUOTA_SERVICE_LISTEN", value_name = "ADDR")]
    #[arg(default_value = "127.0.0.1:8081")]
    pub listen: SocketAddr,
    /// Where to serve the admin API, metrics and probes; anywhere but loopback needs a token
    #[arg(long, env = "QUOTA_SERVICE_ADMIN", value_name = "ADDR", default_value = DEFAULT_ADMIN)]
    pub admin: SocketAddr,
    /// File with the admin API's bearer token [or set QUOTA_SERVICE_ADMIN_TOKEN]
    #[arg(long, env = "QUOTA_SERVICE_ADMIN_TOKEN_FILE", value_name = "FILE")]
    pub admin_token_file: Option<PathBuf>,
    /// Calls worked on at once; more are refused with RESOURCE_EXHAUSTED
    #[arg(
        long,
        env = "QUOTA_SERVICE_MAX_IN_FLIGHT",
        value_name = "N",
        default_value_t = 4096
    )]
    #[arg(value_parser = value_parser!(u32).range(1..=1_000_000))]
    pub max_in_flight: u32,
    /// Which store to count in.
    #[command(flatten)]
    pub store: StoreOptions,
    /// After SIGTERM, how long to keep serving while reporting not ready
    #[arg(
        long,
        env = "QUOTA_SERVICE_DRAIN",
        value_name = "DURATION",
        default_value = "0s"
    )]
    #[arg(value_parser = humantime::parse_duration)]
    pub drain: Duration,
    /// After the drain, how long to wait for calls in flight
    #[arg(long, env = "QUOTA_SERVICE_SHUTDOWN_TIMEOUT", value_name = "DURATION")]
    #[arg(default_value = "10s", value_parser = humantime::parse_duration)]
    pub shutdown_timeout: Duration,
    /// Where warnings go.
    #[command(flatten, next_help_heading = "Warnings")]
    pub warnings: crate::books::warn::Options,
    /// TLS on the gRPC port.
    #[command(flatten, next_help_heading = "TLS on the gRPC port")]
    pub tls: Tls,
    /// How to reach Redis, if that is the store.
    #[command(flatten, next_help_heading = "Redis")]
    pub redis: Redis,
}

/// TLS on the gRPC port.
#[derive(Args)]
pub struct Tls {
    /// PEM certificate chain
    #[arg(
        long,
        env = "QUOTA_SERVICE_TLS_CERT",
        value_name = "FILE",
        requires = "tls_key"
    )]
    pub tls_cert: Option<PathBuf>,
    /// PEM private key
    #[arg(
        long,
        env = "QUOTA_SERVICE_TLS_KEY",
        value_name = "FILE",
        requires = "tls_cert"
    )]
    pub tls_key: Option<PathBuf>,
    /// Demand client certificates signed by this PEM authority
    #[arg(
        long,
        env = "QUOTA_SERVICE_TLS_CLIENT_CA",
        value_name = "FILE",
        requires = "tls_cert"
    )]
    pub tls_client_ca: Option<PathBuf>,
}

/// How to reach Redis. It has no `Debug`, because a URL may hold a password.
#[derive(Args)]
#[group(skip)]
pub struct Redis {
    /// redis:// or rediss:// URL of a server, of cluster nodes or of sentinels; repeat it or
    /// separate by commas. Without it, counters live in memory
    #[arg(
        long = "redis",
        id = "redis",
        env = "QUOTA_SERVICE_REDIS",
        value_name = "URL"
    )]
    #[arg(value_delimiter = ',', hide_env_values = true)]
    pub urls: Vec<String>,
    /// ACL user
    #[arg(
        long,
        env = "QUOTA_SERVICE_REDIS_USERNAME",
        value_name = "NAME",
        requires = "redis"
    )]
    pub redis_username: Option<String>,
    /// File with the password [or set QUOTA_SERVICE_REDIS_PASSWORD]
    #[arg(long, env = "QUOTA_SERVICE_REDIS_PASSWORD_FILE", value_name = "FILE")]
    #[arg(requires = "redis")]
    pub redis_password_file: Option<PathBuf>,
    /// PEM authority to trust instead of the system's
    #[arg(
        long,
        env = "QUOTA_SERVICE_REDIS_CA",
        value_name = "FILE",
        requires = "redis"
    )]
    pub redis_ca: Option<PathBuf>,
    /// PEM client certificate chain
    #[arg(long, env = "QUOTA_SERVICE_REDIS_CERT", value_name = "FILE")]
    #[arg(requires_all = ["redis", "redis_key"])]
    pub redis_cert: Option<PathBuf>,
    /// PEM client key
    #[arg(
        long,
        env = "QUOTA_SERVICE_REDIS_KEY",
        value_name = "FILE",
        requires = "redis_cert"
    )]
    pub redis_key: Option<PathBuf>,
    /// What every key starts with, so that installations can share a Redis
    #[arg(
        long,
        env = "QUOTA_SERVICE_REDIS_PREFIX",
        value_name = "TEXT",
        default_value = "tw"
    )]
    #[arg(value_parser = key_prefix)]
    pub redis_prefix: String,
    /// How long to wait for each Redis call
    #[arg(long, env = "QUOTA_SERVICE_REDIS_TIMEOUT", value_name = "DURATION")]
    #[arg(default_value = "1s", value_parser = redis_timeout)]
    pub redis_timeout: Duration,
    /// The URLs are sentinels, and this is the name of their master
    #[arg(
        long,
        env = "QUOTA_SERVICE_SENTINEL_MASTER",
        value_name = "NAME",
        requires = "redis"
    )]
    pub sentinel_master: Option<String>,
    /// ACL user on the sentinels
    #[arg(long, env = "QUOTA_SERVICE_SENTINEL_USERNAME", value_name = "NAME")]
    #[arg(requires = "sentinel_master")]
    pub sentinel_username: Option<String>,
    /// File with the sentinels' password [or set QUOTA_SERVICE_SENTINEL_PASSWORD]
    #[arg(
        long,
        env = "QUOTA_SERVICE_SENTINEL_PASSWORD_FILE",
        value_name = "FILE"
    )]
    #[arg(requires = "sentinel_master")]
    pub sentinel_password_file: Option<PathBuf>,
}

/// A call to a running server's admin API.
#[derive(Subcommand)]
pub enum Command {
    /// List the limits that the service has seen
    Limits {
        /// Only this policy's, as Kind/namespace/name
        #[arg(long)]
        policy: Option<String>,
        /// The server.
        #[command(flatten)]
        server: Server,
    },
    /// List a policy's live counters
    Counters {
        /// The limits.
        #[command(flatten)]
        scope: Scope,
        /// The server.
        #[command(flatten)]
        server: Server,
    },
    /// Show what a tenant has spent and holds
    Spend(Target),
    /// Forget a tenant's spend
    Reset {
        /// Take back the tenant's grants too
        #[arg(long)]
        grants: bool,
        /// The counters.
        #[command(flatten)]
        target: Target,
    },
    /// Give a tenant extra tokens for one window
    Grant {
        /// How many, in the unit of the limit's cost
        #[arg(long, value_name = "N", value_parser = value_parser!(u64).range(1..))]
        tokens: u64,
        /// The counter.
        #[command(flatten)]
        target: Target,
    },
    /// Copy the books of --data to another folder
    Backup(crate::store::Backup),
    /// Move the books of --data to Redis
    Move(Box<crate::store::Move>),
}

/// Some or all of one policy's limits.
#[derive(Args)]
pub struct Scope {
    /// The policy, as Kind/namespace/name
    #[arg(long)]
    pub policy: String,
    /// Only this limit, by name or id
    #[arg(long)]
    pub limit: Option<String>,
    /// Only this fleet, where several share the store
    #[arg(long)]
    pub domain: Option<String>,
}

/// One tenant's counters under one policy.
#[derive(Args)]
pub struct Target {
    /// The limits.
    #[command(flatten)]
    pub scope: Scope,
    /// The tenant, as `counters` shows it; leave it out for a counter that everyone shares
    #[arg(
        long,
        default_value = "",
        hide_default_value = true,
        allow_hyphen_values = true
    )]
    pub tenant: String,
    /// Go on even if the tenant has no counter yet
    #[arg(long)]
    pub new: bool,
    /// The server.
    #[command(flatten)]
    pub server: Server,
}

/// Which server a subcommand calls, and how it prints the answer.
#[derive(Args)]
pub struct Server {
    /// The server's admin address
    #[arg(long, env = "QUOTA_SERVICE_ADMIN", value_name = "HOST:PORT")]
    #[arg(default_value = DEFAULT_ADMIN)]
    pub admin: String,
    /// File with the bearer token [or set QUOTA_SERVICE_ADMIN_TOKEN]
    #[arg(long, env = "QUOTA_SERVICE_ADMIN_TOKEN_FILE", value_name = "FILE")]
    pub admin_token_file: Option<PathBuf>,
    /// Print JSON instead of a table
    #[arg(long)]
    pub json: bool,
}

/// Braces would pin every key to one cluster slot, and glob characters would upset SCAN.
fn key_prefix(text: &str) -> Result<String, &'static str> {
    let plain = |c: char| c.is_ascii_alphanumeric() || "-_.:".contains(c);
    if (1..=64).contains(&text.len()) && text.chars().all(plain) {
        Ok(text.to_owned())
    } else {
        Err("use 1 to 64 letters, digits, `-`, `_`, `.` or `:`")
    }
}

fn redis_timeout(text: &str) -> Result<Duration, String> {
    let timeout = humantime::parse_duration(text).map_err(|error| error.to_string())?;
    if (Duration::from_millis(1)..=Duration::from_secs(60)).contains(&timeout) {
        Ok(timeout)
    } else {
        Err("must be between 1ms and 60s".to_owned())
    }
}
