//! Routers: how the filter finds a request's route and rule where Envoy's route name does not tell.

use std::collections::{BTreeMap, BTreeSet};

use tokenweir_plan::{Condition, Router, RouterRule, Source, Target, Test};

use super::gateway::hostname_rank;
use super::route::Parent;
use super::{Route, Topology};
use crate::{ObjectName, Ranked, by_precedence};

/// The rule of a request that is on a route but matches none of its rules.
pub(crate) const NO_RULE: u32 = 999_999;

impl Topology {
    /// The routers for a plan that tells `routes` apart, and the rules of `ruled`.
    pub fn routers(
        &self,
        routes: &BTreeSet<ObjectName>,
        ruled: &BTreeSet<ObjectName>,
        counts_per_route: bool,
    ) -> Vec<Router> {
        let mut routers = self.bound_routers(routes);
        let needs_ai =
            counts_per_route || self.ai_routes().any(|route| routes.contains(&route.name));
        // Under a plain name Envoy has chosen the route, and only the rule is open.
        for route in self
            .routes
            .iter()
            .filter(|route| ruled.contains(&route.name) || (needs_ai && route.info.is_ai))
        {
            routers.push(Router {
                targets: vec![named(&route.name.name), named(&route.name.to_string())],
                rules: own_rules(route),
            });
        }
        if needs_ai {
            routers.extend(self.ai_routers());
        }
        routers
    }

    fn bound_routers(&self, targeted: &BTreeSet<ObjectName>) -> Vec<Router> {
        let router = |bind: &crate::Bind| {
            let name = targeted
                .iter()
                .chain(self.routes.iter().map(|route| &route.name))
                .find(|name| bind.names_route(name))?;
            let always = |rule| RouterRule {
                when: Vec::new(),
                route: name.to_route(),
                rule,
            };
            let mut rules = match &bind.section {
                Some(section) => vec![always(self.rule_of(name, section)?)],
                None => self.route(name).map(own_rules).unwrap_or_default(),
            };
            if rules.last().is_none_or(|last| !last.when.is_empty()) {
                rules.push(always(NO_RULE));
            }
            Some(Router {
                targets: vec![named(&bind.envoy_name)],
                rules,
            })
        };
        self.binds.iter().filter_map(router).collect()
    }

    /// Envoy AI Gateway matches a request twice, and the filter may be told the first match, made
    /// before the model was known: a `route-not-found` rule, a rule without matches, or one that
    /// the client picked with its own `x-ai-eg-model`. So none of them is taken at its word.
    fn ai_routers(&self) -> Vec<Router> {
        let mut groups: BTreeMap<&[Parent], Vec<usize>> = BTreeMap::new();
        let mut by_gateway: BTreeMap<&ObjectName, Vec<(usize, &Parent)>> = BTreeMap::new();
        for (position, route) in self
            .routes
            .iter()
            .enumerate()
            .filter(|(_, route)| route.info.is_ai)
        {
            groups.entry(&route.parents).or_default().push(position);
            route.parents.iter().for_each(|parent| {
                by_gateway
                    .entry(&parent.gateway)
                    .or_default()
                    .push((position, parent))
            });
        }
        let router = |(parents, members): (&[Parent], Vec<usize>)| {
            let mut rivals: BTreeSet<_> = members.iter().copied().collect();
            for parent in parents {
                let shares_listener = |other: &Parent| {
                    parent.listener.is_none()
                        || other.listener.is_none()
                        || parent.listener == other.listener
                };
                rivals.extend(
                    by_gateway[&parent.gateway]
                        .iter()
                        .filter(|(_, other)| shares_listener(other))
                        .map(|(position, _)| position),
                );
            }
            let targets = members.iter().map(|position| Target {
                route: Some(self.routes[*position].name.to_route()),
                ..Target::default()
            });
            Router {
                targets: targets.collect(),
                rules: rules_by_hostname(rivals.iter().map(|position| &self.routes[*position])),
            }
        };
        groups.into_iter().map(router).collect()
    }
}

fn named(route_name: &str) -> Target {
    Target {
        route_name: Some(route_name.into()),
        ..Target::default()
    }
}

fn rule_for(entry: &Ranked<'_>) -> RouterRule {
    let route = tokenweir_plan::Route {
        namespace: entry.route.namespace.clone(),
        name: entry.route.name.clone(),
    };
    RouterRule {
        when: entry.matched.conditions(),
        route,
        rule: entry.rule as u32,
    }
}

/// A request that Envoy sent to a route with one rule is on that rule, whatever it matches.
fn own_rules(route: &Route) -> Vec<RouterRule> {
    match route.info.rules.len() {
        1 => vec![RouterRule {
            when: Vec::new(),
            route: route.name.to_route(),
            rule: 0,
        }],
        _ => by_precedence([&route.info]).iter().map(rule_for).collect(),
    }
}

fn rules_by_hostname<'a>(routes: impl Iterator<Item = &'a Route>) -> Vec<RouterRule> {
    let mut rules = Vec::new();
    for entry in by_precedence(routes.map(|route| &route.info)) {
        let hostnames = &entry.route.hostnames;
        for hostname in hostnames
            .iter()
            .map(|hostname| Some(hostname.as_str()))
            .chain(hostnames.is_empty().then_some(None))
        {
            let mut rule = rule_for(&entry);
            rule.when
                .extend(hostname.map(|hostname| {
                    Condition::Text(Source::Host, Test::Hostname(hostname.into()))
                }));
            rules.push((hostname_rank(hostname), rule));
        }
    }
    rules.sort_by_key(|(rank, _)| *rank);
    rules.into_iter().map(|(_, rule)| rule).collect()
}
