//! Warnings: where this config would not do what the input asks.

use std::collections::BTreeSet;

use tokenweir_expr::Input;
use tokenweir_plan::{
    Backend, Binding, Condition, Cost, KeyPart, Layer, Limit, MODEL_HEADER, Plan, RouteId, Source,
    Target,
};

use super::hosts::VirtualHost;
use super::models::EnvoyRoute;
use super::names::route_name;
use super::route::{Entry, serves};
use super::routing::Routing;
use crate::Compiled;
use crate::compiled::TextMatch;
use crate::emit::limits;

/// What the filter may be told of a request.
struct Place<'a> {
    route: RouteId,
    route_name: &'a str,
    cluster: &'a str,
    listener: Option<&'a str>,
}

/// One warning for each binding that no request could reach.
pub fn unreached(
    plan: &Plan,
    table: &[Entry],
    routes: &[EnvoyRoute],
    hosts: &[VirtualHost],
    args: &Routing,
) -> Vec<String> {
    let places = places(table, routes, hosts);
    let is_listener_chosen =
        args.listener.is_some() && hosts.iter().any(|host| host.listener.is_some());
    let mut warnings = Vec::new();
    for Layer { bindings } in &plan.layers {
        let first = |place| {
            bindings
                .iter()
                .position(|binding| covers(&binding.target, place))
        };
        let reached: BTreeSet<_> = places.iter().filter_map(first).collect();
        let mut accounted: BTreeSet<_> = reached
            .iter()
            .flat_map(|position| limits(&bindings[*position]))
            .collect();
        for (position, binding) in bindings.iter().enumerate() {
            let target = &binding.target;
            // A backend is bound by its routes and by each name of its cluster: one is enough.
            let is_alias =
                target.cluster.is_some() && limits(binding).any(|limit| accounted.contains(&limit));
            if reached.contains(&position)
                || is_alias
                || (is_listener_chosen && target.listener.is_some())
            {
                continue;
            }
            // Where narrower bindings take all of its traffic, only limits that are lost count.
            let is_overridden = places.iter().any(|place| covers(target, place));
            let lost = limits(binding).filter(|limit| !is_overridden || !accounted.contains(limit));
            let policies: BTreeSet<_> = lost.map(|limit| &*plan.limits[limit].policy).collect();
            if !policies.is_empty() {
                let policies = Vec::from_iter(policies).join(", ");
                let cause = cause(binding, is_overridden, table, hosts);
                warnings.push(format!("{policies} is NOT ENFORCED on {cause}"));
            }
            accounted.extend(binding.backends.iter().flat_map(|backend| &backend.limits));
        }
    }
    warnings.dedup();
    warnings
}

/// Warnings for what Envoy AI Gateway or an auth filter would do, and a plain Envoy does not.
pub fn unmet(compiled: &Compiled, has_jwt: bool) -> Vec<String> {
    let mut warnings = BTreeSet::new();
    for (route, (position, rule)) in compiled.routes.iter().flat_map(|route| {
        route
            .rules
            .iter()
            .enumerate()
            .map(move |rule| (route, rule))
    }) {
        let place = format!(
            "rule {position} of the route {}/{}",
            route.namespace, route.name
        );
        for backend in rule.backends.iter().filter(|backend| backend.weight > 0) {
            let asks_for = |model: &String| {
                let is_model = |(name, test): &(String, TextMatch)| {
                    name == MODEL_HEADER && matches!(test, TextMatch::Exact(own) if own == model)
                };
                rule.matches
                    .iter()
                    .all(|matched| matched.headers.iter().any(is_model))
            };
            if !serves(rule, backend) {
                warnings.insert(format!(
                    "the backend {:?} gets no traffic from {place}, since this config does not \
                     fail over; give it the same priority as the others, or use Envoy AI Gateway",
                    backend.name
                ));
            } else if let Some(model) = backend.model.as_ref().filter(|model| !asks_for(model)) {
                warnings.insert(format!(
                    "{place} is charged as the model {model:?}, but a plain Envoy sends the \
                     client's own model name on; remove modelNameOverride, or use Envoy AI \
                     Gateway"
                ));
            }
        }
    }
    for limit in &compiled.plan.limits {
        if !has_jwt && reads(limit, &[Input::Auth]) {
            warnings.insert(format!(
                "{} reads `auth`, and this config has no auth filter, so every request is \
                 anonymous; pass --jwks and --jwt-issuer",
                limit.policy
            ));
        }
        let mut costs = limit.request_cost.iter().chain(&limit.response_cost);
        if let Some(Cost::Metadata(from)) = costs.find(|cost| matches!(cost, Cost::Metadata(_))) {
            warnings.insert(format!(
                "{} takes a cost from the metadata {:?} of {:?}, which no filter in this config \
                 writes, so it is 0; define it under llmRequestCosts, or add that filter",
                limit.policy, from.key, from.namespace
            ));
        }
    }
    warnings.into_iter().collect()
}

/// Whether the path can decide which limits apply.
pub fn paths_matter(plan: &Plan, table: &[Entry]) -> bool {
    let is_path = |condition: &&Condition| matches!(condition, Condition::Text(Source::Path, _));
    table
        .iter()
        .any(|entry| entry.mount.is_empty() && entry.requirements.reads(&Source::Path))
        || plan.limits.iter().any(|limit| {
            leaves(&limit.when).iter().any(is_path)
                || limit.key.contains(&KeyPart::Text(Source::Path))
                || reads(limit, &[Input::RequestPath, Input::RequestUrlPath])
        })
}

fn reads(limit: &Limit, wanted: &[Input]) -> bool {
    inputs(limit).any(|input| wanted.contains(input))
}

/// What a limit's predicates and counter expressions read.
pub fn inputs(limit: &Limit) -> impl Iterator<Item = &Input> {
    let predicates = leaves(&limit.when)
        .into_iter()
        .filter_map(|condition| match condition {
            Condition::Predicate(program) => Some(program),
            _ => None,
        });
    let counters = limit.key.iter().filter_map(|part| match part {
        KeyPart::Expression(program) => Some(program),
        KeyPart::Text(_) => None,
    });
    predicates
        .chain(counters)
        .flat_map(|program| program.inputs())
}

/// The conditions within all `not` and `any`.
pub fn leaves(conditions: &[Condition]) -> Vec<&Condition> {
    let flattened = conditions.iter().flat_map(|condition| match condition {
        Condition::Not(inner) => leaves(std::slice::from_ref(inner)),
        Condition::Any(inner) => leaves(inner),
        leaf => vec![leaf],
    });
    flattened.collect()
}

fn places<'a>(
    table: &'a [Entry],
    routes: &'a [EnvoyRoute],
    hosts: &'a [VirtualHost],
) -> Vec<Place<'a>> {
    let is_live: Vec<_> = (0..table.len())
        .map(|own| {
            !table[..own]
                .iter()
                .any(|earlier| earlier.requirements.covers(&table[own].requirements))
        })
        .collect();
    let mut places = Vec::new();
    // No request starts on a route that needs the model's header.
    for route in routes.iter().filter(|route| !route.entry.needs_model()) {
        let rules = route
            .leads_to
            .iter()
            .filter(|position| is_live[**position])
            .filter_map(|position| table[*position].rule.as_ref());
        let routed = rules.map(|(route, rule)| RouteId {
            label: format!("{}/{}", route.namespace, route.name),
            rule: Some(*rule),
        });
        for id in routed.chain([RouteId::parse(&route.entry.name)]) {
            for (to, host) in route
                .entry
                .destinations
                .iter()
                .flat_map(|to| hosts.iter().map(move |host| (to, host)))
            {
                places.push(Place {
                    route: id.clone(),
                    route_name: &route.entry.name,
                    cluster: &to.cluster,
                    listener: host.listener.as_deref(),
                });
            }
        }
    }
    places
}

fn covers(target: &Target, place: &Place<'_>) -> bool {
    target.route.as_ref().is_none_or(|route| {
        place.route.label.split_once('/') == Some((&route.namespace, &route.name))
            || route.name == place.route_name
    }) && target
        .rule
        .is_none_or(|rule| place.route.rule == Some(rule))
        && target
            .route_name
            .as_ref()
            .is_none_or(|name| name == place.route_name)
        && target
            .cluster
            .as_ref()
            .is_none_or(|cluster| cluster == place.cluster)
        && target
            .listener
            .as_ref()
            .is_none_or(|listener| Some(listener.name.as_str()) == place.listener)
}

/// The target, why nothing reaches it, and the fix.
fn cause(binding: &Binding, is_overridden: bool, table: &[Entry], hosts: &[VirtualHost]) -> String {
    let target = &binding.target;
    let is_unserved = |name: &&String| {
        hosts
            .iter()
            .all(|host| host.listener.as_ref() != Some(name))
    };
    let mut manifests = table.iter().filter_map(|entry| entry.rule.as_ref());
    let has_manifest = manifests.any(|(route, _)| Some(route) == target.route.as_ref());
    if let Some(name) = target
        .listener
        .as_ref()
        .map(|own| &own.name)
        .filter(is_unserved)
    {
        format!(
            "the listener {name:?}: this Envoy stands for another; run one for each listener, with --listener NAME"
        )
    } else if is_overridden {
        "any request: on every route of this config a more specific policy replaces it; narrow that policy's route, with its manifest or --route NAME=/PREFIX".into()
    } else if let Some(Backend { name, .. }) = target.cluster.as_ref().and(binding.backends.first())
    {
        format!(
            "the backend {name:?}: no route leads to it; pass --mount {name}=/PREFIX and --backend {name}=URL, or list it in an AIGatewayRoute"
        )
    } else if let Some(route) = &target.route
        && has_manifest
    {
        let rule = target
            .rule
            .map(|rule| format!("rule {rule} of "))
            .unwrap_or_default();
        format!(
            "{rule}the route \"{}/{}\": other routes take all of its requests; make its matches distinct",
            route.namespace, route.name
        )
    } else if let Some(name) = route_name(target) {
        format!(
            "the route {name:?}: no request takes it; pass --route {name}=/PREFIX, or add a manifest that gives it a backend"
        )
    } else {
        "any request: this config has no route; add one that has a backend".into()
    }
}
