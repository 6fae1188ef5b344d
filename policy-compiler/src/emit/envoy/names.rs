//! The routes and backends that the plan binds and no manifest describes.

use tokenweir_plan::Binding;

use crate::Compiled;
use crate::compiled::BackendInfo;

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

/// Whether two bindings of a layer are one target under two of Envoy's names.
pub fn is_alias(a: &Binding, b: &Binding) -> bool {
    let is_envoy_name =
        |binding: &Binding| binding.target.cluster.is_some() || binding.target.route_name.is_some();
    let has_same_backends = a
        .backends
        .iter()
        .map(|backend| &backend.limits)
        .eq(b.backends.iter().map(|backend| &backend.limits));
    (is_envoy_name(a) || is_envoy_name(b)) && a.limits == b.limits && has_same_backends
}

impl Loose {
    /// Reads them off the plan's bindings.
    pub fn find(compiled: &Compiled) -> Self {
        let mut loose = Self::default();
        for layer in &compiled.plan.layers {
            for binding in layer
                .bindings
                .iter()
                .filter(|binding| !binding.limits.is_empty() || !binding.backends.is_empty())
            {
                let aliases = || {
                    layer
                        .bindings
                        .iter()
                        .filter(|other| is_alias(binding, other))
                        .map(|other| &other.target)
                };
                let has_manifest = |route: &tokenweir_plan::Route| {
                    compiled
                        .routes
                        .iter()
                        .any(|known| known.namespace == route.namespace && known.name == route.name)
                };
                let target = &binding.target;
                if target.cluster.is_some() {
                    let mut names = Names(
                        aliases()
                            .filter_map(|target| target.cluster.clone())
                            .collect(),
                    );
                    // A bare name may be that of a backend in another namespace too.
                    names.0.sort_by_key(|name| !name.contains('/'));
                    let is_routed = |backend: &BackendInfo| {
                        names.has(Names::of(&backend.namespace, &backend.name).first())
                    };
                    if !routed_backends(compiled).any(is_routed)
                        && !aliases().any(|target| target.route.is_some())
                    {
                        add(&mut loose.backends, names);
                    }
                } else if let Some(route) =
                    target.route.as_ref().filter(|route| !has_manifest(route))
                {
                    add(&mut loose.routes, Names::of(&route.namespace, &route.name));
                } else if let Some(name) = target
                    .route_name
                    .as_ref()
                    .filter(|_| !aliases().any(|target| target.route.is_some()))
                {
                    add(&mut loose.routes, Names::only(name));
                }
            }
        }
        loose
    }
}

fn add(list: &mut Vec<Names>, names: Names) {
    if !list.iter().any(|known| known.first() == names.first()) {
        list.push(names);
    }
}
