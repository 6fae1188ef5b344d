//! `envoy`: a whole config for a standalone Envoy.
//!
//! `table` works out the routes that the input asks for, `models` turns them into those that
//! Envoy can match, `mirror` tells the plan of them, and `gaps` warns of every binding that is
//! then out of reach.

mod args;
mod demand;
mod gaps;
mod hosts;
mod jwt;
mod listener;
mod mirror;
mod models;
mod names;
mod routes;
mod table;
mod telemetry;

use std::net::{Ipv4Addr, SocketAddr};

pub use args::Args;

use super::cluster::{self, socket_address};
use super::yaml::{Yaml, map};
use super::{EmitError, Emitted};
use crate::Compiled;

const HEADER: &str =
    "# Written by `policy-compiler envoy`. Change the policies or the flags and run it again.\n";

/// The bootstrap config.
pub fn run(compiled: &Compiled, args: &Args) -> Result<Emitted, EmitError> {
    let mut warnings = args.check()?;
    let table = table::build(compiled, args)?;
    let routes = models::arrange(&table, args)?;
    let hosts = hosts::virtual_hosts(&compiled.plan, args);

    let mut plan = compiled.plan.clone();
    plan.settings.route_by_model = args.route_by_model;
    mirror::drop_idle_backends(&mut plan, compiled);
    mirror::bind_routed_rules(&mut plan, &table, &routes);
    warnings.extend(gaps::unreached(&plan, &table, &routes, &hosts, args));
    warnings.extend(gaps::unmet(compiled, args));
    mirror::set_routers(&mut plan, &table, &routes);

    let paths_matter = gaps::paths_matter(&plan, &table);
    let written = routes::write(&routes, args, paths_matter)?;
    let hosts = hosts.iter().map(
        |host| map! { "name": host.name(), "domains": [&host.domain], "routes": written.clone() },
    );
    // By default Envoy refuses a regular expression that the manifests' own controllers accept.
    let runtime = map! { "re2.max_program_size.error_level": 32_768, "re2.max_program_size.warn_level": 32_768 };
    let gateway = listener::gateway(args, &plan, hosts.collect(), paths_matter)?;
    let config = map! {
        "admin": map! { "address": socket_address(&args.admin.into()) },
        "stats_config": telemetry::stats_config(),
        "layered_runtime": map! { "layers": [map! { "name": "static", "static_layer": runtime }] },
        "static_resources": map! {
            "clusters": Yaml::List(clusters(compiled, args, &routes)?),
            "listeners": [Some(gateway), args.metrics.map(telemetry::metrics_listener)],
        },
    };
    Ok(Emitted {
        text: format!("{HEADER}{}", config.document()),
        warnings,
    })
}

fn clusters(
    compiled: &Compiled,
    args: &Args,
    routes: &[models::EnvoyRoute],
) -> Result<Vec<Yaml>, EmitError> {
    let ca = args.upstream_ca.as_deref();
    let mut clusters: Vec<(&str, Yaml)> = Vec::new();
    for to in routes.iter().flat_map(|route| &route.entry.destinations) {
        if !clusters.iter().any(|(name, _)| *name == to.cluster) {
            clusters.push((&to.cluster, cluster::for_url(&to.cluster, &to.url, ca)?));
        }
    }
    let store = args.store.cluster(&compiled.plan.settings.store, |_| {
        SocketAddr::from((Ipv4Addr::LOCALHOST, 8081)).into()
    })?;
    let admin = args.metrics.map(|_| {
        (
            telemetry::ADMIN_CLUSTER,
            telemetry::admin_cluster(args.admin),
        )
    });
    for (name, cluster) in [store, args.jwt.cluster(ca)?, admin].into_iter().flatten() {
        if clusters.iter().any(|(other, _)| *other == name) {
            let help = "rename the backend, or the store's cluster with --cluster";
            return Err(EmitError::usage(
                format!("two of Envoy's clusters would be called {name:?}"),
                help,
            ));
        }
        clusters.push((name, cluster));
    }
    Ok(clusters.into_iter().map(|(_, cluster)| cluster).collect())
}
