//! The parts that all of Envoy's clusters share: endpoints, circuit breakers and TLS.

use std::path::Path;

use super::EmitError;
use super::address::{Address, Host, Url};
use super::yaml::{Yaml, map, typed};

/// Envoy's default of 1,024 would refuse calls on a busy gateway, where streams last minutes.
const MAX_IN_FLIGHT: u32 = 100_000;

const CA_BUNDLES: [&str; 5] = [
    "/etc/ssl/certs/ca-certificates.crt",
    "/etc/pki/tls/certs/ca-bundle.crt",
    "/etc/ssl/ca-bundle.pem",
    "/etc/pki/ca-trust/extracted/pem/tls-ca-bundle.pem",
    "/etc/ssl/cert.pem",
];

/// How a cluster checks its server, and proves who it is.
pub struct Tls<'a> {
    /// The name that the certificate must have.
    pub server: &'a Host,
    /// The file of trusted authorities.
    pub ca: &'a str,
    /// The files of the client's certificate and key.
    pub identity: Option<(&'a str, &'a str)>,
    /// The protocol to negotiate.
    pub alpn: &'a str,
}

/// A `socket_address`.
pub fn socket_address(address: &Address) -> Yaml {
    let socket = map! { "address": address.host.to_string(), "port_value": address.port };
    map! { "socket_address": socket }
}

/// A cluster over `addresses`. `discovery` has the DNS settings, used if any of them is a name.
pub fn cluster(name: &str, addresses: &[Address], discovery: Yaml, protocol: Yaml) -> Yaml {
    let has_names = addresses
        .iter()
        .any(|address| matches!(address.host, Host::Name(_)));
    let endpoints = addresses
        .iter()
        .map(|address| map! { "endpoint": map! { "address": socket_address(address) } });
    map! { "name": name }
        .and(if has_names {
            discovery
        } else {
            map! { "type": "STATIC" }
        })
        .and(map! {
            "load_assignment": map! {
                "cluster_name": name,
                "endpoints": [map! { "lb_endpoints": Yaml::unless_empty(endpoints) }],
            },
            "circuit_breakers": map! {
                "thresholds": [map! {
                    "max_connections": MAX_IN_FLIGHT,
                    "max_pending_requests": MAX_IN_FLIGHT,
                    "max_requests": MAX_IN_FLIGHT,
                }],
            },
            "typed_extension_protocol_options": map! {
                "envoy.extensions.upstreams.http.v3.HttpProtocolOptions":
                    typed("extensions.upstreams.http.v3.HttpProtocolOptions", protocol),
            },
        })
}

/// A cluster for the web server at `url`. `ca` is `--upstream-ca`.
pub fn for_url(name: &str, url: &Url, ca: Option<&str>) -> Result<Yaml, EmitError> {
    // With every address of the name at hand, Envoy tries IPv6 and IPv4 side by side.
    let discovery = map! { "type": "LOGICAL_DNS", "dns_lookup_family": "ALL" };
    let protocol = map! {
        // vLLM and other uvicorn servers close an idle connection after 5 s. A request that is sent
        // on it at that moment fails, so Envoy must close first.
        "common_http_protocol_options": map! { "idle_timeout": "4s" },
        "explicit_http_config": map! { "http_protocol_options": map! {} },
    };
    let ca = url.tls.then(|| ca_bundle(ca)).transpose()?;
    let tls = ca.as_deref().map(|ca| Tls {
        server: &url.address.host,
        ca,
        identity: None,
        alpn: "http/1.1",
    });
    // A model may think in silence for longer than a NAT remembers an idle connection.
    let keepalive = map! { "keepalive_time": 60, "keepalive_interval": 15 };
    let addresses = std::slice::from_ref(&url.address);
    Ok(cluster(name, addresses, discovery, protocol).and(map! {
        "connect_timeout": "10s",
        "upstream_connection_options": map! { "tcp_keepalive": keepalive },
        "transport_socket": tls.map(|tls| tls.transport_socket()),
    }))
}

/// The file given, else this machine's trusted authorities.
fn ca_bundle(given: Option<&str>) -> Result<String, EmitError> {
    let from_environment = || {
        std::env::var("SSL_CERT_FILE")
            .ok()
            .filter(|path| !path.is_empty())
    };
    let installed = || {
        CA_BUNDLES
            .into_iter()
            .find(|path| Path::new(path).is_file())
            .map(String::from)
    };
    given
        .map(String::from)
        .or_else(from_environment)
        .or_else(installed)
        .ok_or_else(|| {
            EmitError::usage(
                "this machine has no CA bundle to check the server's certificate against",
                "install ca-certificates, or pass --upstream-ca FILE",
            )
        })
}

impl Tls<'_> {
    /// The `transport_socket`. Envoy checks neither the chain nor the name unless it is told to.
    pub fn transport_socket(&self) -> Yaml {
        let (kind, name) = match self.server {
            Host::Ip(address) => ("IP_ADDRESS", address.to_string()),
            Host::Name(name) => ("DNS", name.trim_end_matches('.').to_owned()),
        };
        let file = |path: &str| map! { "filename": path };
        let identity = self.identity.map(|(chain, key)| {
            [map! { "certificate_chain": file(chain), "private_key": file(key) }]
        });
        let alt_name = map! { "san_type": kind, "matcher": map! { "exact": &name } };
        let context = map! {
            "sni": (kind == "DNS").then_some(&name),
            "common_tls_context": map! {
                // As a client, Envoy stops at TLS 1.2 by default.
                "tls_params": map! { "tls_maximum_protocol_version": "TLSv1_3" },
                "alpn_protocols": [self.alpn],
                "tls_certificates": identity,
                "validation_context": map! {
                    "trusted_ca": file(self.ca),
                    "match_typed_subject_alt_names": [alt_name],
                },
            },
        };
        let config = typed(
            "extensions.transport_sockets.tls.v3.UpstreamTlsContext",
            context,
        );
        map! { "name": "envoy.transport_sockets.tls", "typed_config": config }
    }
}
