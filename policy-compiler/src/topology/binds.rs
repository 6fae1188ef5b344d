//! Checking that each `--bind` means one thing.

use std::collections::{BTreeMap, BTreeSet};

use super::Topology;
use crate::ObjectName;
use crate::diagnostic::{Diagnostic, Report, listed, or_did_you_mean, quoted};

impl Topology {
    /// Refuses binds that name nothing, and Envoy names that would stand for two things.
    pub fn check_binds(
        &self,
        targeted_routes: &BTreeSet<ObjectName>,
        unrouted_backends: &[ObjectName],
        report: &Report<'_>,
    ) {
        let routes: BTreeSet<_> = targeted_routes
            .iter()
            .chain(self.route_positions.keys())
            .chain(&self.elsewhere)
            .collect();
        let routed = self
            .ai_routes()
            .flat_map(|route| &route.info.rules)
            .flat_map(|rule| &rule.backends);
        let routed = routed.map(|backend| ObjectName::new(&backend.namespace, &backend.name));
        let backends: BTreeSet<_> = routed.chain(unrouted_backends.iter().cloned()).collect();

        let mut meanings: BTreeMap<_, BTreeSet<String>> = BTreeMap::new();
        for bind in &self.binds {
            let has_rule = |route| {
                bind.section
                    .as_ref()
                    .is_none_or(|section| self.rule_of(route, section).is_some())
            };
            let section = bind
                .section
                .as_ref()
                .map(|section| format!(":{section}"))
                .unwrap_or_default();
            let named_routes = routes
                .iter()
                .filter(|route| bind.names_route(route) && has_rule(route))
                .map(|route| ("route", format!("{route}{section}")));
            let named_backends = backends
                .iter()
                .filter(|backend| bind.names_backend(backend))
                .map(|backend| ("backend", backend.to_string()));
            let named: Vec<_> = named_routes.chain(named_backends).collect();
            if named.is_empty() {
                let names = || routes.iter().copied().chain(&backends);
                let has = format!("the input has {}", listed(names().map(ToString::to_string)));
                let help = or_did_you_mean(
                    &bind.name,
                    names()
                        .map(|name| &name.name)
                        .filter(|name| **name != bind.name),
                    has,
                );
                report.add(Diagnostic::usage(
                    format!(
                        "`--bind` names {}, but there is no such route, rule or backend",
                        quoted(&(bind.name.clone() + &section))
                    ),
                    help,
                ));
            }
            for (kind, name) in named {
                meanings
                    .entry((&bind.envoy_name, kind))
                    .or_default()
                    .insert(name);
            }
        }
        for ((envoy_name, kind), names) in meanings.iter().filter(|(_, names)| names.len() > 1) {
            report.add(Diagnostic::usage(
                format!(
                    "`--bind` gives {} to more than one {kind}",
                    quoted(envoy_name)
                ),
                format!("bind it to {}", listed(names)),
            ));
        }
    }
}
