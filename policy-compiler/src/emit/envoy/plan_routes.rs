//! Making the plan agree with Envoy's routes.
//!
//! The filter only ever sees the name of the first route that matches. So each route that a request
//! may start on gets a router in the plan, which leads on to the rule that the request really meets.

use std::collections::{BTreeSet, HashSet};

use tokenweir_meter::rejects_forced_usage;
use tokenweir_plan::{Backend, Binding, Plan, Route, Router, RouterRule, Target};

use super::models::EnvoyRoute;
use super::route::{BALANCE_ROUTE, Destination, Entry, serves};
use crate::RouteInfo;
use crate::emit::limits;
use crate::topology::NO_RULE;

/// Whether a target is the balance route or the rule for requests that meet none. The user wrote
/// neither, so a message should not name them.
pub fn is_internal(target: &Target) -> bool {
    target.route_name.as_deref() == Some(BALANCE_ROUTE) || target.rule == Some(NO_RULE)
}

/// Gives the plan the routers for `routes`. Its own are for other gateways' names and tables.
pub fn set_routers(plan: &mut Plan, table: &[Entry], routes: &[EnvoyRoute]) {
    let mut routers: Vec<Router> = Vec::new();
    for route in routes.iter().filter(|route| !route.leads_to.is_empty()) {
        let targets = vec![Target {
            route_name: Some(route.entry.name.clone()),
            ..Target::default()
        }];
        if routers.iter().any(|router| router.targets == targets) {
            continue;
        }
        let namesakes = routes
            .iter()
            .filter(|other| other.entry.name == route.entry.name);
        let mut positions: Vec<_> = namesakes.flat_map(|other| &other.leads_to).collect();
        positions.sort_unstable();
        positions.dedup();
        let rule = |entry: &Entry| {
            entry.rule.clone().map(|(route, rule)| RouterRule {
                when: entry.requirements.conditions(),
                route,
                rule,
            })
        };
        let mut rules: Vec<_> = positions
            .into_iter()
            .filter_map(|position| rule(&table[*position]))
            .collect();
        if let Some((own, _)) = &route.entry.rule
            && route.is_stand_in
        {
            bind_strays(plan, own, &rules);
            rules.push(RouterRule {
                when: Vec::new(),
                route: own.clone(),
                rule: NO_RULE,
            });
        }
        routers.push(Router { targets, rules });
    }
    plan.routers = routers;
}

/// Binds each rule that a router leads to by its own clusters. The filter would otherwise go by
/// the cluster of the route that the request started on, and charge another backend.
pub fn bind_routed_rules(plan: &mut Plan, table: &[Entry], routes: &[EnvoyRoute]) {
    for layer in plan.layers.iter_mut().filter(|layer| {
        layer
            .bindings
            .iter()
            .any(|binding| binding.target.cluster.is_some())
    }) {
        for entry in routes
            .iter()
            .flat_map(|route| &route.leads_to)
            .map(|position| &table[*position])
        {
            let (route, rule) = entry.rule.clone().unzip();
            let target = Target {
                route,
                rule,
                ..Target::default()
            };
            if layer
                .bindings
                .iter()
                .any(|binding| binding.target == target)
            {
                continue;
            }
            let backend = |to: &Destination| {
                let bound = layer
                    .bindings
                    .iter()
                    .find(|binding| binding.target.cluster.as_ref() == Some(&to.cluster));
                let limits = bound.into_iter().flat_map(limits).collect();
                Backend {
                    name: to.cluster.clone(),
                    limits,
                    ..Backend::default()
                }
            };
            let backends = entry.destinations.iter().map(backend).collect();
            layer.bindings.insert(
                0,
                Binding {
                    target,
                    limits: Vec::new(),
                    backends,
                },
            );
        }
    }
}

/// Binds every Budget to [`BALANCE_ROUTE`], and says whether there is a need for that route.
///
/// A balance lists only the Budgets of its own route, as another may have other authentication.
/// Here all routes have the same, so a Budget on one provider or route can be shown too.
pub fn bind_balance(plan: &mut Plan) -> bool {
    let mut is_needed = false;
    for layer in &mut plan.layers {
        let budgets = |binding| limits(binding).filter(|limit| plan.limits[*limit].balance);
        let all = BTreeSet::from_iter(layer.bindings.iter().flat_map(budgets));
        let is_everywhere = |binding: &Binding| binding.target == Target::default();
        if !all.is_empty() && !layer.bindings.iter().all(is_everywhere) {
            let target = Target {
                route_name: Some(BALANCE_ROUTE.into()),
                ..Target::default()
            };
            let binding = Binding {
                target,
                limits: Vec::from_iter(all),
                ..Binding::default()
            };
            layer.bindings.insert(0, binding);
            is_needed = true;
        }
    }
    is_needed
}

/// Stops the module from adding `stream_options` for the servers that are known to reject it.
pub fn spare_strict_servers(plan: &mut Plan, routes: &[EnvoyRoute]) {
    for to in routes.iter().flat_map(|route| &route.entry.destinations) {
        let target = Target {
            cluster: Some(to.cluster.clone()),
            ..Target::default()
        };
        if rejects_forced_usage(&to.url.address.host.to_string())
            && !plan.settings.unforced.contains(&target)
        {
            plan.settings.unforced.push(target);
        }
    }
}

/// Takes the backends that get no traffic out of the plan. A request is admitted while any
/// backend of its rule has room, so an idle one would keep the others open for ever.
pub fn drop_idle_backends(plan: &mut Plan, manifests: &[RouteInfo]) {
    for binding in plan.layers.iter_mut().flat_map(|layer| &mut layer.bindings) {
        let Some((route, rule)) = binding.target.route.as_ref().zip(binding.target.rule) else {
            continue;
        };
        let manifest = manifests
            .iter()
            .find(|known| known.namespace == route.namespace && known.name == route.name);
        if let Some(rule) = manifest.and_then(|manifest| manifest.rules.get(rule as usize)) {
            let listed = |backend: &Backend| rule.backends.get(backend.reference? as usize);
            binding
                .backends
                .retain(|backend| listed(backend).is_none_or(|listed| serves(rule, listed)));
        }
    }
}

/// A request that meets no rule still reaches the server, perhaps with a model that has a quota
/// under another rule. It gets the limits of every backend there, by its own model.
fn bind_strays(plan: &mut Plan, route: &Route, rules: &[RouterRule]) {
    for layer in &mut plan.layers {
        let is_met = |target: &Target| {
            rules.iter().any(|rule| {
                target.route.as_ref() == Some(&rule.route) && target.rule == Some(rule.rule)
            })
        };
        let backends = || {
            layer
                .bindings
                .iter()
                .filter(|binding| is_met(&binding.target))
                .flat_map(|binding| &binding.backends)
        };
        // A rule may list only its own model's limits, while a cluster's binding has them all.
        let clusters: HashSet<_> = backends().flat_map(|backend| &backend.clusters).collect();
        let by_cluster = layer.bindings.iter().filter(|binding| {
            binding
                .target
                .cluster
                .as_ref()
                .is_some_and(|name| clusters.contains(name))
        });
        let mut limits: Vec<_> = backends()
            .flat_map(|backend| &backend.limits)
            .copied()
            .chain(by_cluster.flat_map(limits))
            .collect();
        limits.sort_unstable();
        limits.dedup();
        if let Some(first) = backends().next()
            && !limits.is_empty()
        {
            let backend = Backend {
                name: first.name.clone(),
                limits,
                ..Backend::default()
            };
            let target = Target {
                route: Some(route.clone()),
                rule: Some(NO_RULE),
                ..Target::default()
            };
            layer.bindings.insert(
                0,
                Binding {
                    target,
                    limits: Vec::new(),
                    backends: vec![backend],
                },
            );
        }
    }
}
