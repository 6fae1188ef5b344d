//! Seeing spend: the tag rules for the module's stats, the access log, and the metrics listener.

use std::net::SocketAddr;

use super::args::GatewayArgs;
use super::http::{listener, router};
use crate::emit::cluster::socket_address;
use crate::emit::yaml::{Yaml, map, typed};

/// The cluster that leads to Envoy's own admin interface.
const ADMIN_CLUSTER: &str = "tokenweir-admin";

/// A Wasm stat has only a name, so the module appends its labels as `;name=value`.
const LABELS: [&str; 8] = [
    "policy", "limit", "model", "kind", "verdict", "source", "cause", "role",
];

/// The bootstrap's `stats_config`.
pub fn stats_config() -> Yaml {
    let tag = |label: &str| {
        let regex = format!(r"^wasmcustom\.tokenweir\..*?(;{label}=([^;]*))");
        map! { "tag_name": label, "regex": regex }
    };
    map! { "stats_tags": LABELS.map(tag) }
}

/// The `access_log` list.
pub fn access_log(args: &GatewayArgs) -> Option<[Yaml; 1]> {
    if args.no_access_log {
        return None;
    }
    let format = map! {
        "log_format": map! {
            "json_format": map! {
                "time": "%START_TIME%",
                "request_id": "%REQ(X-REQUEST-ID)%",
                "client": "%DOWNSTREAM_REMOTE_ADDRESS_WITHOUT_PORT%",
                "method": "%REQ(:METHOD)%",
                // Without the query, where some APIs carry their key.
                "path": "%PATH(NQ:ORIG_OR_PATH)%",
                "route": "%ROUTE_NAME%",
                "cluster": "%UPSTREAM_CLUSTER_RAW%",
                "status": "%RESPONSE_CODE%",
                "flags": "%RESPONSE_FLAGS%",
                "duration_ms": "%DURATION%",
                "usage": "%FILTER_STATE(wasm.tokenweir.usage:PLAIN)%",
            },
        },
    };
    let (name, config) = match &args.access_log {
        Some(path) => (
            "file",
            typed(
                "extensions.access_loggers.file.v3.FileAccessLog",
                map! { "path": path },
            ),
        ),
        None => (
            "stdout",
            typed(
                "extensions.access_loggers.stream.v3.StdoutAccessLog",
                map! {},
            ),
        ),
    };
    let name = format!("envoy.access_loggers.{name}");
    Some([map! { "name": name, "typed_config": config.and(format) }])
}

/// The listener that lets the read-only pages of the admin interface out.
pub fn metrics_listener(address: SocketAddr) -> Yaml {
    let get = map! { "name": ":method", "string_match": map! { "exact": "GET" } };
    let route = |path: &str| {
        map! {
            "match": map! { "path": path, "headers": [get.clone()] },
            "route": map! { "cluster": ADMIN_CLUSTER },
        }
    };
    let routes = ["/stats/prometheus", "/ready"].map(route);
    let host = map! { "name": "metrics", "domains": ["*"], "routes": routes };
    listener(
        "metrics",
        socket_address(&address.into()),
        map! { "route_config": map! { "virtual_hosts": [host] }, "http_filters": [router()] },
    )
}

/// The cluster behind [`metrics_listener`], and its name.
pub fn admin_cluster(admin: Yaml) -> (&'static str, Yaml) {
    let endpoints = map! { "lb_endpoints": [map! { "endpoint": map! { "address": admin } }] };
    let assignment = map! { "cluster_name": ADMIN_CLUSTER, "endpoints": [endpoints] };
    (
        ADMIN_CLUSTER,
        map! { "name": ADMIN_CLUSTER, "load_assignment": assignment },
    )
}
