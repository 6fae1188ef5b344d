//! The options of `envoy`.

use std::net::SocketAddr;

use clap::builder::NonEmptyStringValueParser;

use super::jwt::JwtArgs;
use crate::emit::EmitError;
use crate::emit::address::{Url, path_prefix, socket};
use crate::emit::store_cluster::StoreArgs;

/// The options of `envoy`.
#[derive(Clone, Debug, clap::Args)]
#[group(id = "envoy")]
pub struct Args {
    /// The module's file, as Envoy will open it
    #[arg(long, value_name = "PATH", value_parser = module)]
    pub(super) wasm: String,
    /// The model server. A path with a version, such as /api/v1, takes the place of the client's
    /// /v1; any other path goes in front of the client's
    #[arg(long, value_name = "URL")]
    pub(super) upstream: Url,
    /// The authorities to trust for https:// URLs [default: $SSL_CERT_FILE, else the system's]
    #[arg(long, value_name = "FILE")]
    pub(super) upstream_ca: Option<String>,
    /// Send --upstream the API key in this environment variable of Envoy's, as a bearer token
    #[arg(long, value_name = "VARIABLE", value_parser = variable)]
    pub(super) api_key_env: Option<String>,
    /// Where clients connect
    #[arg(long, value_name = "ADDR", default_value = "127.0.0.1:10000", value_parser = socket)]
    pub(super) listen: SocketAddr,
    /// Envoy's admin interface, which has no authentication
    #[arg(long, value_name = "ADDR", default_value = "127.0.0.1:9901", value_parser = socket)]
    pub(super) admin: SocketAddr,
    /// Serve /stats/prometheus and /ready, and nothing else of the admin interface, here
    #[arg(long, value_name = "ADDR", value_parser = socket)]
    pub(super) metrics: Option<SocketAddr>,
    /// Where the JSON access log goes [default: standard output]
    #[arg(long, value_name = "PATH", value_parser = NonEmptyStringValueParser::new())]
    pub(super) access_log: Option<String>,
    /// Write no access log
    #[arg(long, conflicts_with = "access_log")]
    pub(super) no_access_log: bool,
    /// How many proxies in front of Envoy are trusted to name the client in x-forwarded-for
    #[arg(long, value_name = "N", default_value_t = 0)]
    pub(super) trusted_hops: u32,

    /// Give a backend a URL of its own; may be repeated
    #[arg(long, value_name = "NAME=URL", value_parser = backend, help_heading = "Routing")]
    pub(super) backend: Vec<(String, Url)>,
    /// Give a path prefix to a route or backend that has no manifest; may be repeated
    #[arg(long, value_name = "NAME=PREFIX", value_parser = prefix, help_heading = "Routing")]
    pub(super) route: Vec<(String, String)>,
    /// As --route, but the prefix is removed before the request is sent on
    #[arg(long, value_name = "NAME=PREFIX", value_parser = prefix, help_heading = "Routing")]
    pub(super) mount: Vec<(String, String)>,
    /// Set a real x-ai-eg-model header from the body, and route on it. Envoy then buffers each
    /// request, up to 36 MiB
    #[arg(long, help_heading = "Routing")]
    pub(super) route_by_model: bool,
    /// The listener of the Gateway that this Envoy stands for
    #[arg(long, value_name = "NAME", help_heading = "Routing")]
    pub(super) listener: Option<String>,

    #[command(flatten)]
    pub(super) jwt: JwtArgs,
    #[command(flatten)]
    pub(super) store: StoreArgs,
}

impl Args {
    /// Refuses addresses that clash, and returns warnings about the others.
    pub(super) fn check(&self) -> Result<Vec<String>, EmitError> {
        let metrics = self.metrics.map(|metrics| ("--metrics", metrics));
        let sockets: Vec<_> = [("--listen", self.listen), ("--admin", self.admin)]
            .into_iter()
            .chain(metrics)
            .collect();
        for (position, (flag, socket)) in sockets.iter().enumerate() {
            let clashes = |other: &SocketAddr| {
                let is_wildcard = other.ip().is_unspecified() || socket.ip().is_unspecified();
                other.port() == socket.port()
                    && socket.port() != 0
                    && (other.ip() == socket.ip() || is_wildcard)
            };
            if let Some((other, _)) = sockets[..position].iter().find(|(_, other)| clashes(other)) {
                return Err(EmitError::usage(
                    format!("{other} and {flag} both take port {}", socket.port()),
                    "give them different ports",
                ));
            }
            let mut urls = self
                .backend
                .iter()
                .map(|(_, url)| url)
                .chain([&self.upstream]);
            if let Some(url) = urls.find(|url| url.address.reaches(*socket)) {
                return Err(EmitError::usage(
                    format!(
                        "the upstream {} is Envoy's own {flag} address",
                        url.authority()
                    ),
                    format!("pass the model server's URL, or another {flag}"),
                ));
            }
        }
        if self.metrics.is_some() && self.admin.port() == 0 {
            return Err(EmitError::usage(
                "--metrics needs to know the admin interface's port",
                "give --admin a port other than 0",
            ));
        }
        let exposed = !self.admin.ip().is_loopback();
        Ok(Vec::from_iter(exposed.then(|| {
            format!("whoever reaches --admin {} can stop Envoy; keep it on loopback and let Prometheus scrape --metrics ADDR", self.admin)
        })))
    }
}

/// Splits `NAME=VALUE`.
pub(super) fn pair<'a>(text: &'a str, form: &str) -> Result<(String, &'a str), String> {
    let parts = text
        .split_once('=')
        .filter(|(name, value)| !name.is_empty() && !value.is_empty());
    parts
        .map(|(name, value)| (name.to_owned(), value))
        .ok_or_else(|| format!("write {form}"))
}

fn backend(text: &str) -> Result<(String, Url), String> {
    let (name, url) = pair(text, "NAME=URL, as in openai=https://api.openai.com")?;
    Ok((name, url.parse()?))
}

fn prefix(text: &str) -> Result<(String, String), String> {
    let (name, prefix) = pair(text, "NAME=PREFIX, as in chat=/v1/chat")?;
    Ok((name, path_prefix(prefix)?))
}

fn module(text: &str) -> Result<String, String> {
    if text.is_empty() || text.contains("://") {
        return Err(
            "a standalone Envoy reads the module from a file; URLs are for `envoy-gateway`".into(),
        );
    }
    Ok(text.to_owned())
}

fn variable(text: &str) -> Result<String, String> {
    if text.is_empty()
        || !text
            .bytes()
            .all(|byte| byte.is_ascii_uppercase() || byte.is_ascii_digit() || byte == b'_')
    {
        return Err("give the variable's name, such as OPENAI_API_KEY, and not the key".into());
    }
    Ok(text.to_owned())
}
