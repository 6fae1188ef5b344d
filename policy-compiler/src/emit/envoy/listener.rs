//! The listener that clients connect to, and its filters.

use std::net::SocketAddr;

use tokenweir_plan::{MODEL_HEADER, OnFailure, Plan};

use super::{Args, telemetry};
use crate::emit::EmitError;
use crate::emit::cluster::socket_address;
use crate::emit::yaml::{Yaml, map, typed};

/// What Envoy may buffer of a request while the model is read: room for a 32 MiB upload.
const BUFFERED_REQUEST_BYTES: u32 = 36 << 20;
/// The same where bodies only flow through.
const FLOWING_BYTES: u32 = 1 << 20;

/// The listener that runs the module.
pub fn gateway(
    args: &Args,
    plan: &Plan,
    virtual_hosts: Vec<Yaml>,
    paths_matter: bool,
) -> Result<Yaml, EmitError> {
    // The first is the limit for HTTP/1 streams, the second that for HTTP/2 streams.
    let buffer = if args.route_by_model {
        BUFFERED_REQUEST_BYTES
    } else {
        FLOWING_BYTES
    };
    let http2 = map! {
        "max_concurrent_streams": 256,
        "initial_stream_window_size": buffer,
        "initial_connection_window_size": buffer.max(16 << 20),
    };
    // These go before the first route match, so that a client's copy steers nothing.
    let untrusted = [MODEL_HEADER]
        .into_iter()
        .chain(args.jwt.headers())
        .map(|header| map! { "remove": header });
    let mutation = typed(
        "extensions.http.early_header_mutation.header_mutation.v3.HeaderMutation",
        map! { "mutations": Yaml::unless_empty(untrusted) },
    );
    let manager = map! {
        "use_remote_address": true,
        "xff_num_trusted_hops": args.trusted_hops,
        // Limits and routes must see the path and host that the upstream will act on.
        "normalize_path": true,
        "merge_slashes": true,
        // Some servers take %2F for a slash, while others need it kept in a model's name.
        "path_with_escaped_slashes_action": paths_matter.then_some("UNESCAPE_AND_REDIRECT"),
        "strip_any_host_port": true,
        "strip_trailing_host_dot": true,
        "early_header_mutation_extensions": [map! { "name": "envoy.http.early_header_mutation.header_mutation", "typed_config": mutation }],
        "request_headers_timeout": "60s",
        // A reasoning model can be silent for much longer than the default of five minutes.
        "stream_idle_timeout": "3600s",
        "http2_protocol_options": http2,
        "access_log": telemetry::access_log(args),
        "route_config": map! { "name": "tokenweir", "virtual_hosts": Yaml::List(virtual_hosts) },
        "http_filters": [args.jwt.filter(&plan.settings), Some(module(args, plan)?), Some(router())],
    };
    Ok(listener("gateway", args.listen, manager)
        .and(map! { "per_connection_buffer_limit_bytes": buffer }))
}

/// An HTTP listener with these settings for its connection manager.
pub fn listener(name: &str, address: SocketAddr, manager: Yaml) -> Yaml {
    let manager = typed(
        "extensions.filters.network.http_connection_manager.v3.HttpConnectionManager",
        map! { "stat_prefix": name }.and(manager),
    );
    let filter =
        map! { "name": "envoy.filters.network.http_connection_manager", "typed_config": manager };
    map! {
        "name": name,
        "address": socket_address(&address.into()),
        // With it, a second Envoy on the port would start without complaint and count alone.
        "enable_reuse_port": false,
        "connection_balance_config": map! { "exact_balance": map! {} },
        "filter_chains": [map! { "filters": [filter] }],
    }
}

/// The last filter of every chain.
pub fn router() -> Yaml {
    let config = typed("extensions.filters.http.router.v3.Router", map! {});
    map! { "name": "envoy.filters.http.router", "typed_config": config }
}

fn module(args: &Args, plan: &Plan) -> Result<Yaml, EmitError> {
    let config = map! {
        "name": "tokenweir",
        "vm_config": map! {
            // Shared data belongs to this id, so the local counters outlive a reload.
            "vm_id": "tokenweir",
            "runtime": "envoy.wasm.runtime.v8",
            "code": map! { "local": map! { "filename": &args.wasm } },
        },
        "failure_policy": match plan.settings.on_failure {
            OnFailure::Allow => "FAIL_OPEN",
            OnFailure::Deny => "FAIL_CLOSED",
        },
        "allow_on_headers_stop_iteration": args.route_by_model.then_some(true),
        // A Struct would turn every number into a double.
        "configuration": map! {
            "@type": "type.googleapis.com/google.protobuf.StringValue",
            "value": Yaml::Json(serde_json::to_string_pretty(plan)?),
        },
    };
    Ok(map! {
        "name": "envoy.filters.http.wasm",
        "typed_config": typed("extensions.filters.http.wasm.v3.Wasm", map! { "config": config }),
    })
}
