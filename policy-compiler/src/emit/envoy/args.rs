//! The options of `envoy`, most of which `tokenweir run` shares.

use std::net::SocketAddr;
use std::path::PathBuf;

use clap::builder::NonEmptyStringValueParser;

use super::jwt::JwtArgs;
use super::routing::Routing;
use crate::emit::EmitError;
use crate::emit::address::{Url, socket};
use crate::emit::store_cluster::StoreArgs;

const ENVOY: &str = "Envoy";
const CLIENTS: &str = "Clients";
const MONITORING: &str = "Monitoring";

/// The options of `envoy`.
#[derive(Clone, Debug, clap::Args)]
#[group(id = "envoy")]
pub struct Args {
    /// The module's file, as Envoy will open it
    #[arg(long, value_name = "PATH", value_parser = module, help_heading = ENVOY)]
    pub(super) wasm: String,
    /// Envoy's admin interface, which has no authentication
    #[arg(long, value_name = "ADDR", default_value = "127.0.0.1:9901", value_parser = socket, help_heading = ENVOY)]
    pub(super) admin: SocketAddr,
    #[command(flatten)]
    pub(super) gateway: GatewayArgs,
    /// Let WebSocket upgrades through; the module meters them turn by turn
    #[arg(long, help_heading = CLIENTS)]
    pub(super) websockets: bool,
    /// Demand one of the keys in this file of `tokenweir key`. The config then contains them
    #[arg(long, value_name = "FILE", help_heading = "Authentication")]
    pub(super) keys: Option<PathBuf>,
    #[command(flatten)]
    pub(super) store: StoreArgs,
}

/// Whom a standalone gateway serves, and where it sends them.
#[derive(Clone, Debug, clap::Args)]
#[group(skip)]
pub struct GatewayArgs {
    /// The model servers, and which requests go to each.
    #[command(flatten)]
    pub routing: Routing,

    /// Where clients connect
    #[arg(long, value_name = "ADDR", default_value = "127.0.0.1:10000", value_parser = socket, help_heading = CLIENTS)]
    pub listen: SocketAddr,
    /// Let web pages of this origin, or of any with `*`, call the gateway and read its refusals; may
    /// be repeated
    #[arg(long, value_name = "ORIGIN", value_parser = origin, help_heading = CLIENTS)]
    pub(super) cors_origin: Vec<String>,
    /// How many proxies in front of Envoy are trusted to name the client in x-forwarded-for
    #[arg(long, value_name = "N", default_value_t = 0, help_heading = CLIENTS)]
    pub(super) trusted_hops: u32,

    /// Serve Envoy's /stats/prometheus and /ready, and nothing else of its admin interface, here
    #[arg(long, value_name = "ADDR", value_parser = socket, help_heading = MONITORING)]
    pub metrics: Option<SocketAddr>,
    /// Where the JSON access log goes [default: standard output]
    #[arg(long, value_name = "PATH", value_parser = NonEmptyStringValueParser::new(), help_heading = MONITORING)]
    pub(super) access_log: Option<String>,
    /// Write no access log
    #[arg(long, conflicts_with = "access_log", help_heading = MONITORING)]
    pub(super) no_access_log: bool,

    #[command(flatten)]
    pub(super) jwt: JwtArgs,
}

impl Args {
    /// The model servers, and which requests go to each.
    pub fn routing(&self) -> &Routing {
        &self.gateway.routing
    }

    /// Refuses addresses that clash, and returns warnings about the others.
    pub(super) fn check(&self) -> Result<Vec<String>, EmitError> {
        self.gateway.check_ports(self.admin)?;
        if self.gateway.metrics.is_some() && self.admin.port() == 0 {
            return Err(EmitError::usage(
                "--metrics needs to know the admin interface's port",
                "give --admin a port other than 0",
            ));
        }
        if self.admin.ip().is_loopback() {
            return Ok(Vec::new());
        }
        Ok(vec![format!(
            "whoever reaches --admin {} can stop Envoy; keep it on loopback and let Prometheus scrape --metrics ADDR",
            self.admin
        )])
    }
}

impl GatewayArgs {
    /// Refuses two flags that take one port, and a server's URL that leads back to the gateway.
    pub fn check_ports(&self, admin: SocketAddr) -> Result<(), EmitError> {
        let mut sockets = vec![("--listen", self.listen), ("--admin", admin)];
        sockets.extend(self.metrics.map(|metrics| ("--metrics", metrics)));
        for (position, (flag, socket)) in sockets.iter().enumerate() {
            let mut earlier = sockets[..position].iter();
            if let Some((other, _)) = earlier.find(|(_, other)| clash(*other, *socket)) {
                return Err(EmitError::usage(
                    format!("{other} and {flag} both take port {}", socket.port()),
                    "give them different ports",
                ));
            }
            if let Some(url) = self.routing.urls().find(|url| url.address.reaches(*socket)) {
                let server = url.authority();
                return Err(EmitError::usage(
                    format!("the upstream {server} is Envoy's own {flag} address"),
                    format!("pass the model server's URL, or another {flag}"),
                ));
            }
        }
        Ok(())
    }
}

fn clash(one: SocketAddr, other: SocketAddr) -> bool {
    let is_wildcard = one.ip().is_unspecified() || other.ip().is_unspecified();
    one.port() == other.port() && one.port() != 0 && (one.ip() == other.ip() || is_wildcard)
}

fn module(text: &str) -> Result<String, String> {
    if text.is_empty() || text.contains("://") {
        return Err(
            "a standalone Envoy reads the module from a file; URLs are for `envoy-gateway`".into(),
        );
    }
    Ok(text.to_owned())
}

/// An origin as browsers write it: in lower case, and without a default port.
fn origin(text: &str) -> Result<String, String> {
    if text == "*" {
        return Ok(text.to_owned());
    }
    let url: Url = text.parse()?;
    if !url.path.is_empty() {
        return Err("an origin has no path, as in https://app.example.com".into());
    }
    Ok(url.to_string())
}
