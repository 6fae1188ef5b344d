//! The routes and backends that the plan binds and no manifest describes.

use tokenweir_plan::{Route, RouterRule, Target};

use crate::topology::NO_RULE;
use crate::{BackendInfo, Compiled, ObjectName};

/// Something that the plan binds, by every name that Envoy may give it. The first is used.
#[derive(Clone, Debug, PartialEq)]
pub struct Names(Vec<String>);

/// What has to get its traffic from the command line.
#[derive(Debug, Default)]
pub struct Loose {
    /// Routes, in the plan's order.
    pub routes: Vec<Names>,
    /// Backends, in the plan's order.
    pub backends: Vec<Names>,
}

impl Names {
    /// Those of an object in a manifest.
    pub fn of(namespace: &str, name: &str) -> Self {
        Self(vec![format!("{namespace}/{name}"), name.to_owned()])
    }

    /// A name that only the command line knows.
    pub fn only(name: &str) -> Self {
        Self(vec![name.to_owned()])
    }

    /// The name for Envoy.
    pub fn first(&self) -> &str {
        self.0.first().map_or("", String::as_str)
    }

    /// Whether this is one of them.
    pub fn has(&self, name: &str) -> bool {
        self.0.iter().any(|own| own == name)
    }
}

/// Every backend of every route in the input.
pub fn routed_backends(compiled: &Compiled) -> impl Iterator<Item = &BackendInfo> {
    compiled
        .routes
        .iter()
        .flat_map(|route| &route.rules)
        .flat_map(|rule| &rule.backends)
}

/// Envoy's name for the route or rule that a target names.
pub fn route_name(target: &Target) -> Option<String> {
    let Route { namespace, name } = target.route.as_ref()?;
    Some(match target.rule {
        Some(rule) => format!("httproute/{namespace}/{name}/rule/{rule}"),
        None => format!("{namespace}/{name}"),
    })
}

impl Loose {
    /// Reads them off the plan's bindings. Whole routes come before single rules.
    pub fn find(compiled: &Compiled) -> Self {
        let bindings = || {
            compiled
                .plan
                .layers
                .iter()
                .flat_map(|layer| &layer.bindings)
        };
        let mut targets: Vec<_> = bindings().map(|binding| &binding.target).collect();
        targets.sort_by_key(|target| target.rule.is_some());
        let mut routes: Vec<Names> = Vec::new();
        for names in targets
            .into_iter()
            .filter_map(|target| absent_route(target, compiled))
        {
            if !routes.contains(&names) {
                routes.push(names);
            }
        }
        let backend = |backend: &ObjectName| {
            let mut names = Names::of(&backend.namespace, &backend.name);
            let own = bindings()
                .filter(|binding| binding.backends.iter().any(|own| own.name == names.first()));
            let clusters: Vec<_> = own
                .filter_map(|binding| binding.target.cluster.clone())
                .collect();
            // A bare name may stand for a backend of another namespace.
            names.0.retain(|name| clusters.contains(name));
            names.0.extend(clusters);
            (!names.0.is_empty()).then_some(names)
        };
        Self {
            routes,
            backends: compiled
                .unrouted_backends
                .iter()
                .filter_map(backend)
                .collect(),
        }
    }
}

/// The names of a target whose route is not in the input, with those that `--bind` gave it.
fn absent_route(target: &Target, compiled: &Compiled) -> Option<Names> {
    let route = target.route.as_ref()?;
    compiled
        .absent_routes
        .iter()
        .find(|absent| absent.namespace == route.namespace && absent.name == route.name)?;
    let is_own =
        |rule: &RouterRule| rule.route == *route && rule.rule == target.rule.unwrap_or(NO_RULE);
    let routers = compiled
        .plan
        .routers
        .iter()
        .filter(|router| router.rules.iter().all(is_own));
    let bound = routers
        .flat_map(|router| &router.targets)
        .filter_map(|target| target.route_name.clone());
    let bare = target.rule.is_none().then(|| route.name.clone());
    Some(Names(
        route_name(target)
            .into_iter()
            .chain(bare)
            .chain(bound)
            .collect(),
    ))
}
