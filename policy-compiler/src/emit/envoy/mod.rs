//! A whole config for a standalone Envoy: in one file for `envoy`, and [`Live`] for `tokenweir run`.
//!
//! [`Layout`] is the part that depends on the policies. Within it, `table` works out the routes that
//! the input asks for, `models` turns them into those that Envoy can match, `plan_routes` tells the
//! plan of them, and `unenforced` warns of every policy that no request would then reach.

mod args;
mod cors;
mod credential;
mod hosts;
mod http;
mod jwt;
mod key_filters;
mod keys;
mod layout;
mod listener;
mod live;
mod mistakes;
mod models;
mod names;
mod plan_routes;
mod providers;
mod requirements;
mod route;
mod route_yaml;
mod routing;
mod table;
mod telemetry;
mod unenforced;

use std::net::{Ipv4Addr, SocketAddr};

use tokenweir_plan::Plan;

pub use args::{Args, GatewayArgs};
pub use keys::{TeamKey, TeamKeys};
pub use layout::Layout;
pub use live::{File, Live};
pub use mistakes::{Mistake, find as mistakes};
pub use plan_routes::is_internal;
pub use routing::Routing;

use super::cluster::socket_address;
use super::yaml::{Yaml, map};
use super::{EmitError, Emitted};
use crate::Compiled;

const HEADER: &str =
    "# Written by `policy-compiler envoy`. Change the policies or the flags and run it again.\n";

/// The bootstrap config, for a compilation that was given the routing of `args`.
pub fn run(compiled: &Compiled, layout: &Layout, args: &Args) -> Result<Emitted, EmitError> {
    let (plan, gateway) = (&compiled.plan, &args.gateway);
    let mut warnings = args.check()?;
    let keys = read_keys(args)?;
    warnings.extend(self::warnings(compiled, layout, gateway));

    let check = |keys| {
        map! {
            "name": "envoy.filters.http.api_key_auth",
            "typed_config": key_filters::check(keys),
        }
    };
    let module = listener::module(&args.wasm, plan)?;
    let parts = listener::Parts {
        routes: map! {
            // Some servers take %2F for a slash, while others need it kept in a model's name.
            "path_with_escaped_slashes_action": layout.paths_matter.then_some("UNESCAPE_AND_REDIRECT"),
            "route_config": layout.route_config(&gateway.cors_origin, None)?,
        },
        keys: keys.are_required().then(|| check(&keys)),
        module: map! { "name": "envoy.filters.http.wasm", "typed_config": module },
        websockets: args.websockets,
    };
    let listeners = [
        Some(listener::gateway(gateway, &plan.settings, parts)),
        gateway.metrics.map(telemetry::metrics_listener),
    ];
    let config = bootstrap(socket_address(&args.admin.into())).and(map! {
        "static_resources": map! {
            "clusters": clusters(plan, layout, args)?,
            "listeners": listeners,
        },
    });
    let notes = mistakes(plan, layout, gateway, &keys).into_iter();
    Ok(Emitted {
        text: format!("{HEADER}{}", config.document()),
        warnings,
        notes: notes.map(|mistake| mistake.message).collect(),
        is_secret: keys.are_required(),
    })
}

/// Where the gateway will not do all that the input asks, each with its fix.
pub fn warnings(compiled: &Compiled, layout: &Layout, args: &GatewayArgs) -> Vec<String> {
    let unmet = unenforced::unmet(compiled, args.jwt.is_on());
    layout.warnings.iter().cloned().chain(unmet).collect()
}

/// What every bootstrap config starts with.
fn bootstrap(admin: Yaml) -> Yaml {
    // By default Envoy refuses a regular expression that the manifests' own controllers accept.
    let runtime = map! {
        "re2.max_program_size.error_level": 32_768,
        "re2.max_program_size.warn_level": 32_768,
    };
    map! {
        "admin": map! { "address": admin },
        "stats_config": telemetry::stats_config(),
        "layered_runtime": map! { "layers": [map! { "name": "static", "static_layer": runtime }] },
    }
}

fn read_keys(args: &Args) -> Result<TeamKeys, EmitError> {
    let Some(path) = &args.keys else {
        return Ok(TeamKeys::default());
    };
    let cause = match TeamKeys::read(path) {
        Ok(keys) if keys.are_required() => return Ok(keys),
        Ok(_) => "it has none".into(),
        Err(error) => error.to_string(),
    };
    Err(EmitError::usage(
        format!("cannot take keys from `{}`: {cause}", path.display()),
        "give the file `keys` that `tokenweir key add` writes in its --data folder",
    ))
}

fn clusters(plan: &Plan, layout: &Layout, args: &Args) -> Result<Yaml, EmitError> {
    let gateway = &args.gateway;
    let store = args.store.cluster(&plan.settings.store, |_| {
        SocketAddr::from((Ipv4Addr::LOCALHOST, 8081)).into()
    })?;
    let jwks = gateway
        .jwt
        .cluster(gateway.routing.upstream_ca.as_deref())?;
    let admin = socket_address(&super::address::reachable(args.admin).into());
    let admin = gateway.metrics.map(|_| telemetry::admin_cluster(admin));
    let clusters = layout.clusters([store, jwks, admin].into_iter().flatten())?;
    Ok(Yaml::List(Vec::from_iter(
        clusters.into_iter().map(|(_, cluster)| cluster),
    )))
}
