//! A standalone gateway's routes.
//!
//! Binding the plan to them is the last step of [`crate::compile`] for such a gateway. `envoy`,
//! `tokenweir run` and `explain --envoy` all take the plan as that step leaves it.

use std::collections::BTreeSet;

use tokenweir_plan::Headers;

use super::hosts::{self, VirtualHost};
use super::models::{self, EnvoyRoute};
use super::route::{Destination, Entry};
use super::routing::Routing;
use super::{cors, plan_routes, route_yaml, table, unenforced};
use crate::Compiled;
use crate::emit::yaml::{Yaml, map};
use crate::emit::{EmitError, cluster};

/// Where a standalone gateway sends each request.
pub struct Layout {
    /// Where the gateway will not do all that the input asks, each with its fix.
    pub(super) warnings: Vec<String>,
    /// Whether the path can decide which limits apply.
    pub(super) paths_matter: bool,
    has_balance_route: bool,
    routes: Vec<EnvoyRoute>,
    hosts: Vec<VirtualHost>,
    upstream_ca: Option<String>,
}

impl Layout {
    /// Lays out the routes that the input and the flags ask for, and binds the plan to them.
    pub(crate) fn bind(compiled: &mut Compiled, routing: &Routing) -> Result<Self, EmitError> {
        let routing = routing.with_providers(compiled)?;
        let table = table::build(compiled, &routing)?;
        let routes = models::arrange(&table, &routing)?;
        let hosts = hosts::virtual_hosts(&compiled.plan, &routing);

        let plan = &mut compiled.plan;
        plan.settings.route_by_model = routing.route_by_model;
        plan_routes::drop_idle_backends(plan, &compiled.routes);
        plan_routes::bind_routed_rules(plan, &table, &routes);
        let warnings = unenforced::unreached(plan, &table, &routes, &hosts, &routing);
        plan_routes::set_routers(plan, &table, &routes);
        plan_routes::spare_strict_servers(plan, &routes);
        Ok(Self {
            has_balance_route: plan_routes::bind_balance(plan),
            paths_matter: unenforced::paths_matter(plan, &table),
            warnings,
            routes,
            hosts,
            upstream_ca: routing.upstream_ca,
        })
    }

    /// Envoy's name for the route that a request starts on, and its cluster if it has only one.
    /// `None` if the request gets 404.
    pub fn route_of(&self, request: &Headers) -> Option<(&str, Option<&str>)> {
        let entry = self
            .entries()
            .find(|entry| entry.requirements.are_met_by(request))?;
        let cluster = match entry.destinations.as_slice() {
            [only] => Some(only.cluster.as_str()),
            _ => None,
        };
        Some((&entry.name, cluster))
    }

    /// Each path prefix that clients can use, with the server behind it.
    pub fn entrances(&self) -> BTreeSet<(String, String)> {
        let entrances = self.entries().flat_map(|entry| {
            let entrance = |to: &Destination| (entry.mount.clone(), to.url.to_string());
            entry.destinations.iter().map(entrance)
        });
        entrances.collect()
    }

    /// The environment variables that Envoy reads backends' keys from.
    pub fn key_variables(&self) -> BTreeSet<&str> {
        let keys = self.destinations().filter_map(|to| to.key.as_ref());
        keys.map(|key| key.variable.as_str()).collect()
    }

    /// Envoy's route configuration. Each virtual host starts with the route `first`.
    pub(super) fn route_config(
        &self,
        cors_origins: &[String],
        first: Option<Yaml>,
    ) -> Result<Yaml, EmitError> {
        let has_cors = !cors_origins.is_empty();
        let mut written = Vec::from_iter(first);
        if self.has_balance_route {
            written.push(route_yaml::balance(has_cors));
        }
        written.extend(route_yaml::write(
            &self.routes,
            self.paths_matter,
            has_cors,
        )?);
        let host = |host: &VirtualHost| {
            map! {
                "name": host.name(),
                "domains": [&host.domain],
                "typed_per_filter_config": cors::policy(cors_origins),
                "routes": Yaml::List(written.clone()),
            }
        };
        let hosts = Yaml::List(self.hosts.iter().map(host).collect());
        Ok(map! {
            "name": "tokenweir",
            "validate_clusters": has_cors.then_some(false),
            "virtual_hosts": hosts,
        })
    }

    /// The model servers' clusters and then `others`, each with its name.
    pub(super) fn clusters<'a>(
        &self,
        others: impl IntoIterator<Item = (&'a str, Yaml)>,
    ) -> Result<Vec<(String, Yaml)>, EmitError> {
        let mut clusters: Vec<(String, Yaml)> = Vec::new();
        for to in self.destinations() {
            if !clusters.iter().any(|(name, _)| *name == to.cluster) {
                let cluster = cluster::for_url(&to.cluster, &to.url, self.upstream_ca.as_deref())?;
                clusters.push((to.cluster.clone(), cluster));
            }
        }
        for (name, cluster) in others {
            if clusters.iter().any(|(other, _)| other == name) {
                return Err(EmitError::usage(
                    format!("two of Envoy's clusters would be called {name:?}"),
                    "rename the backend, or the store's cluster with --cluster",
                ));
            }
            clusters.push((name.into(), cluster));
        }
        Ok(clusters)
    }

    fn entries(&self) -> impl Iterator<Item = &Entry> {
        self.routes.iter().map(|route| &route.entry)
    }

    fn destinations(&self) -> impl Iterator<Item = &Destination> {
        self.entries().flat_map(|entry| &entry.destinations)
    }
}
