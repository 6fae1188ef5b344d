//! Places in Gateway API's hierarchy, and a layer of bindings that covers them all.

use std::collections::BTreeSet;

use tokenweir_plan::{Binding, Layer, Listener, Target};

use super::Topology;
use super::gateway::hostname_rank;
use crate::ObjectName;

/// Some of a Gateway's traffic; by default, all.
#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct Place {
    pub route: Option<ObjectName>,
    pub rule: Option<u32>,
    pub listener: Option<String>,
}

impl Place {
    /// The targets whose policies reach this place, most general first: Gateway, listener, route, rule.
    pub fn targets(&self) -> Vec<Self> {
        let listener = self.listener.is_some().then(|| Self {
            listener: self.listener.clone(),
            ..Self::default()
        });
        let route = self.route.is_some().then(|| Self {
            route: self.route.clone(),
            ..Self::default()
        });
        let rule = self.rule.is_some().then(|| Self {
            listener: None,
            ..self.clone()
        });
        [Some(Self::default()), listener, route, rule]
            .into_iter()
            .flatten()
            .collect()
    }
}

impl Topology {
    /// Bindings, most specific first, for every way in which these targets overlap.
    pub fn layer<'a>(
        &self,
        targets: impl Iterator<Item = &'a Place> + Clone,
        mut limits_at: impl FnMut(&Place) -> Vec<usize>,
    ) -> Layer {
        let listeners = self.listeners(
            &targets
                .clone()
                .filter_map(|place| place.listener.as_deref())
                .collect(),
        );
        // For each listener, then for any other.
        let mut lists_at = |route: Option<&ObjectName>, rule| -> Vec<_> {
            let names = listeners
                .iter()
                .map(|(name, _)| Some(name.clone()))
                .chain([None]);
            names
                .map(|listener| {
                    limits_at(&Place {
                        route: route.cloned(),
                        rule,
                        listener,
                    })
                })
                .collect()
        };
        let general = lists_at(None, None);
        let mut bindings = Vec::new();
        let mut bind = |route: Option<&ObjectName>, rule, lists: &[Vec<usize>]| {
            let is_uniform = lists.iter().all(|list| Some(list) == lists.last());
            let variants = listeners
                .iter()
                .map(|(_, listener)| Some(listener))
                .chain([None])
                .zip(lists);
            bindings.extend(
                variants
                    .filter(|(listener, _)| listener.is_none() || !is_uniform)
                    .map(|(listener, limits)| Binding {
                        target: Target {
                            route: route.map(ObjectName::to_route),
                            rule,
                            listener: listener.cloned(),
                            ..Target::default()
                        },
                        limits: limits.clone(),
                        backends: Vec::new(),
                    }),
            );
        };

        let routes: BTreeSet<_> = targets
            .filter_map(|place| Some((place.route.as_ref()?, place.rule.is_none(), place.rule)))
            .collect();
        for (route, _, rule) in routes {
            let lists = lists_at(Some(route), rule);
            if rule.is_some() || lists != general {
                bind(Some(route), rule, &lists);
            }
        }
        bind(None, None, &general);
        // With nothing after it to shield, an empty binding says nothing.
        while bindings
            .pop_if(|binding| binding.limits.is_empty())
            .is_some()
        {}
        Layer { bindings }
    }

    /// The targeted listeners and those that share their ports, in the order that Envoy tries them.
    fn listeners(&self, targeted: &BTreeSet<&str>) -> Vec<(String, Listener)> {
        let Some(name) = &self.chosen else {
            return Vec::new();
        };
        let Some(gateway) = self.gateways.get(name) else {
            return targeted
                .iter()
                .map(|&section| {
                    (
                        section.into(),
                        Listener {
                            name: format!("{name}/{section}"),
                            port: None,
                            hostname: None,
                        },
                    )
                })
                .collect();
        };
        let ports: BTreeSet<_> = gateway
            .listeners
            .iter()
            .filter(|(name, _)| targeted.contains(name.as_str()))
            .map(|(_, listener)| listener.port)
            .collect();
        let mut listeners: Vec<_> = gateway
            .listeners
            .iter()
            .filter(|(_, listener)| ports.contains(&listener.port))
            .cloned()
            .collect();
        listeners.sort_by_key(|(_, listener)| hostname_rank(listener.hostname.as_deref()));
        listeners
    }
}
