//! Binding Budgets. None displaces another: a request meets every Budget that covers it.

use std::collections::{BTreeMap, BTreeSet};

use tokenweir_plan::Layer;

use super::Budget;
use crate::ObjectName;
use crate::builder::Builder;
use crate::diagnostic::{Report, listed, or_did_you_mean};
use crate::input::Kind;
use crate::topology::{Place, TargetRef, Topology};

/// The limits of all Budgets, by their positions in the plan.
pub(crate) struct Bound {
    /// Those on Gateways, on routes and on all traffic.
    pub layer: Layer,
    /// Those on backends, which join the one layer that has backends.
    pub on_backends: BTreeMap<ObjectName, Vec<usize>>,
}

pub(crate) fn bind(
    budgets: &[Budget],
    topology: &Topology,
    builder: &mut Builder,
    report: &Report<'_>,
) -> Bound {
    let mut attached: BTreeMap<Place, Vec<usize>> = BTreeMap::new();
    let mut on_backends: BTreeMap<_, Vec<usize>> = BTreeMap::new();
    for budget in budgets {
        let targets = budget.targets.iter().cloned();
        let (backends, others): (Vec<_>, Vec<_>) =
            targets.partition(|target| target.kind == Kind::AiServiceBackend);
        let mut places = builder.attach(
            &budget.policy,
            &others,
            budget.limits.iter(),
            topology,
            report,
        );
        if budget.targets.is_empty() {
            builder.describe(&budget.policy, "all traffic through the filter".into());
            places.insert(Place::default());
        }
        if places.is_empty() && backends.is_empty() {
            continue;
        }
        let limits = budget.limits.iter();
        let limits: Vec<_> = limits
            .map(|draft| builder.place(draft, "", |_| {}))
            .collect();
        for place in places {
            attached.entry(place).or_default().extend(&limits);
        }
        let mut seen = BTreeSet::new();
        for target in backends.iter().filter(|target| seen.insert(&target.name)) {
            builder.describe(&budget.policy, describe_backend(target, topology, report));
            on_backends
                .entry(target.name.clone())
                .or_default()
                .extend(&limits);
        }
    }
    let layer = topology.layer(attached.keys(), |place| {
        let targets = place.targets();
        let limits = targets
            .iter()
            .filter_map(|target| attached.get(target))
            .flatten();
        limits
            .copied()
            .collect::<BTreeSet<_>>()
            .into_iter()
            .collect()
    });
    Bound { layer, on_backends }
}

fn describe_backend(target: &TargetRef, topology: &Topology, report: &Report<'_>) -> String {
    let name = &target.name;
    let routed: BTreeSet<_> = topology
        .ai_routes()
        .flat_map(|route| route.backends())
        .collect();
    let clusters = listed(topology.clusters(name));
    if routed.contains(name) {
        return format!(
            "AIServiceBackend {name}: the rules of AIGatewayRoutes that lead to it, and Envoy clusters named {clusters}"
        );
    }
    if !routed.is_empty() {
        report.warn(
            target.span,
            format!(
                "no AIGatewayRoute in the input leads to `{name}`, so this Budget applies only to \
                 an Envoy cluster of that name"
            ),
            or_did_you_mean(
                &name.to_string(),
                routed.iter().map(ToString::to_string),
                "add its route to the input",
            ),
        );
    }
    format!("AIServiceBackend {name}: Envoy clusters named {clusters}")
}
