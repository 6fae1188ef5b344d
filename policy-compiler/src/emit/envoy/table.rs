//! The route table that the manifests and the command line ask for, in order of precedence.

use std::cmp::Reverse;

use tokenweir_plan::{Route, Source};

use super::Args;
use super::demand::Demand;
use super::names::{Loose, Names, routed_backends};
use crate::Compiled;
use crate::compiled::{BackendInfo, RuleInfo, by_precedence};
use crate::emit::EmitError;
use crate::emit::address::Url;

/// The cluster of `--upstream` where the plan has no name for it.
pub const UPSTREAM: &str = "tokenweir-upstream";
/// The route where the plan has no name for it.
const DEFAULT_ROUTE: &str = "tokenweir-default";

/// One way for a request to be routed.
#[derive(Clone, Debug)]
pub struct Entry {
    /// Envoy's name for the route.
    pub name: String,
    /// The manifest and rule that it comes from.
    pub rule: Option<(Route, u32)>,
    /// The requests that take it.
    pub demand: Demand,
    /// The leading part of the path that is not sent on.
    pub mount: String,
    /// Where they go. Never empty.
    pub destinations: Vec<Destination>,
}

/// A cluster that gets a share of a route's requests.
#[derive(Clone, Debug, PartialEq)]
pub struct Destination {
    /// Envoy's name for the cluster.
    pub cluster: String,
    /// Its server.
    pub url: Url,
    /// Its share.
    pub weight: u32,
}

struct Builder<'a> {
    compiled: &'a Compiled,
    args: &'a Args,
    loose: Loose,
    /// The loose route and backend that take whatever nothing else claims.
    default_route: Option<Names>,
    default_backend: Option<Names>,
}

/// The table. The first entry that a request meets is its route.
pub fn build(compiled: &Compiled, args: &Args) -> Result<Vec<Entry>, EmitError> {
    let loose = Loose::find(compiled);
    let has_no_prefix = |names: &&Names| {
        !args
            .route
            .iter()
            .chain(&args.mount)
            .any(|(name, _)| names.has(name))
    };
    let has_url = |names: &&Names| args.backend.iter().any(|(name, _)| names.has(name));
    // An AIGatewayRoute says which backends there are, so `--upstream` stands for no other.
    let has_ai_routes = compiled.routes.iter().any(|route| route.is_ai);
    let builder = Builder {
        default_route: loose.routes.iter().find(has_no_prefix).cloned(),
        default_backend: loose
            .backends
            .iter()
            .filter(has_no_prefix)
            .min_by_key(has_url)
            .filter(|_| !has_ai_routes)
            .cloned(),
        compiled,
        args,
        loose,
    };
    builder.check_urls()?;
    let mut entries = builder.prefixed()?;
    // Otherwise leaving a prefix out would reach the same server without its limits.
    let upstream_is_claimed = entries.iter().any(|entry| {
        let is_own = |to: &Destination| to.cluster != UPSTREAM || !entry.mount.is_empty();
        entry
            .destinations
            .iter()
            .any(|to| to.url == args.upstream && is_own(to))
    });
    entries.extend(builder.described());

    let is_left = builder.default_route.is_some()
        || (builder.default_backend.is_some() && compiled.routes.is_empty());
    let is_taken = entries
        .iter()
        .any(|entry| entry.demand.without_model() == Demand::default());
    if !is_taken && (is_left || (compiled.routes.is_empty() && !upstream_is_claimed)) {
        entries.push(builder.entry("", None, None));
    }
    Ok(entries)
}

/// The backends of a rule that get traffic. This config does not fail over.
pub fn serves(rule: &RuleInfo, backend: &BackendInfo) -> bool {
    backend.weight > 0
        && rule
            .backends
            .iter()
            .all(|other| other.weight == 0 || other.priority >= backend.priority)
}

impl Entry {
    /// Whether Envoy needs the model to match it.
    pub fn needs_model(&self) -> bool {
        self.demand.reads(&Source::Model)
    }
}

impl Builder<'_> {
    fn described(&self) -> Vec<Entry> {
        let mut entries = Vec::new();
        for ranked in by_precedence(&self.compiled.routes) {
            let route = ranked.route;
            let rule = &route.rules[ranked.rule];
            let mut destinations: Vec<Destination> = Vec::new();
            for backend in rule.backends.iter().filter(|backend| serves(rule, backend)) {
                let names = Names::of(&backend.namespace, &backend.name);
                let is_default = self.default_backend.is_some()
                    && self.url(&names).is_none()
                    && !self.is_bound(&names);
                let to = self.destination(Some(&names).filter(|_| !is_default));
                match destinations
                    .iter_mut()
                    .find(|known| known.cluster == to.cluster)
                {
                    Some(known) => known.weight = known.weight.saturating_add(backend.weight),
                    None => destinations.push(Destination {
                        weight: backend.weight,
                        ..to
                    }),
                }
            }
            match destinations.as_mut_slice() {
                // Backends that all have a weight of 0 are switched off.
                [] if !rule.backends.is_empty() => continue,
                [] => destinations.push(self.destination(None)),
                [only] => only.weight = 1,
                _ => {}
            }
            let hostnames = route
                .hostnames
                .iter()
                .map(Some)
                .chain(route.hostnames.is_empty().then_some(None));
            entries.extend(hostnames.map(|hostname| {
                let entry = Entry {
                    name: format!(
                        "httproute/{}/{}/rule/{}/match/{}",
                        route.namespace, route.name, ranked.rule, ranked.position
                    ),
                    rule: Some((
                        Route {
                            namespace: route.namespace.clone(),
                            name: route.name.clone(),
                        },
                        ranked.rule as u32,
                    )),
                    demand: Demand::of(ranked.matched, hostname),
                    mount: String::new(),
                    destinations: destinations.clone(),
                };
                (
                    hostname.map(|name| (!name.starts_with('*'), name.len())),
                    entry,
                )
            }));
        }
        entries.sort_by_key(|(hostname, _)| Reverse(*hostname));
        entries.into_iter().map(|(_, entry)| entry).collect()
    }

    /// `--route` and `--mount`, longest prefix first. A route and a backend may share a prefix.
    fn prefixed(&self) -> Result<Vec<Entry>, EmitError> {
        let flags = || self.args.route.iter().chain(&self.args.mount);
        let mut prefixes: Vec<_> = flags().map(|(_, prefix)| prefix.as_str()).collect();
        prefixes.sort_by_key(|prefix| (Reverse(prefix.len()), *prefix));
        prefixes.dedup();
        let entry = |prefix: &str| {
            let (mut route, mut backend) = (None, None);
            for (name, _) in flags().filter(|(_, own)| own == prefix) {
                let (as_route, as_backend) = self.resolve(name)?;
                for (slot, names) in [(&mut route, as_route), (&mut backend, as_backend)] {
                    if let Some(other) = names
                        .clone()
                        .and_then(|names| slot.replace(names))
                        .filter(|other| Some(other) != names.as_ref())
                    {
                        let message = format!(
                            "{:?} and {name:?} both have the prefix {prefix}/",
                            other.first()
                        );
                        return Err(EmitError::usage(message, "give each its own"));
                    }
                }
            }
            let is_mounted = self.args.mount.iter().any(|(_, own)| own == prefix);
            let entry = self.entry(prefix, route.as_ref(), backend.as_ref());
            Ok(Entry {
                mount: if is_mounted {
                    prefix.into()
                } else {
                    String::new()
                },
                ..entry
            })
        };
        prefixes.into_iter().map(entry).collect()
    }

    /// The route and the backend that a prefix's name stands for.
    fn resolve(&self, name: &str) -> Result<(Option<Names>, Option<Names>), EmitError> {
        let route = self
            .loose
            .routes
            .iter()
            .find(|names| names.has(name))
            .cloned();
        let backend = self
            .loose
            .backends
            .iter()
            .find(|names| names.has(name))
            .cloned();
        let routes = self
            .compiled
            .routes
            .iter()
            .map(|route| Names::of(&route.namespace, &route.name));
        let mut described = routes.chain(
            routed_backends(self.compiled)
                .map(|backend| Names::of(&backend.namespace, &backend.name)),
        );
        if route.is_none() && backend.is_none() && described.any(|names| names.has(name)) {
            let message = format!(
                "{name:?} cannot be given a prefix, since a route's manifest already says what goes to it"
            );
            return Err(EmitError::usage(message, "add a match to that manifest"));
        }
        let own = route.clone().unwrap_or_else(|| Names::only(name));
        let backend = backend.or(self.url(&own).map(|_| own));
        if route.is_none() && backend.is_none() {
            let known: Vec<_> = self
                .loose
                .routes
                .iter()
                .chain(&self.loose.backends)
                .map(Names::first)
                .collect();
            let help = format!(
                "name one of those without a manifest, {known:?}, or add --backend {name}=URL"
            );
            return Err(EmitError::usage(
                format!("no policy targets a route or backend called {name:?}"),
                help,
            ));
        }
        Ok((route, backend))
    }

    /// Refuses a `--backend` that would be ignored.
    fn check_urls(&self) -> Result<(), EmitError> {
        let routed = routed_backends(self.compiled)
            .map(|backend| Names::of(&backend.namespace, &backend.name));
        let prefixed = self
            .args
            .route
            .iter()
            .chain(&self.args.mount)
            .filter_map(|(name, _)| self.resolve(name).ok()?.1);
        let known: Vec<_> = routed
            .chain(self.loose.backends.iter().cloned())
            .chain(prefixed)
            .collect();
        for (name, url) in &self.args.backend {
            let Some(names) = known.iter().find(|names| names.has(name)) else {
                let mut known: Vec<_> = known.iter().map(Names::first).collect();
                known.sort_unstable();
                known.dedup();
                let help = format!(
                    "name one of {known:?}, or give it traffic with --mount {name}=/PREFIX"
                );
                return Err(EmitError::usage(
                    format!("no route or policy has a backend called {name:?}"),
                    help,
                ));
            };
            if self.url(names) != Some(url) {
                return Err(EmitError::usage(
                    format!("the backend {name:?} is given two URLs"),
                    "keep one",
                ));
            }
        }
        Ok(())
    }

    fn entry(&self, prefix: &str, route: Option<&Names>, backend: Option<&Names>) -> Entry {
        Entry {
            name: route
                .or(self.default_route.as_ref())
                .map_or(DEFAULT_ROUTE, Names::first)
                .to_owned(),
            rule: None,
            demand: Demand::under(prefix),
            mount: String::new(),
            destinations: vec![self.destination(backend)],
        }
    }

    fn destination(&self, backend: Option<&Names>) -> Destination {
        let backend = backend.or(self.default_backend.as_ref());
        Destination {
            cluster: backend.map_or(UPSTREAM, Names::first).to_owned(),
            url: backend
                .and_then(|names| self.url(names))
                .unwrap_or(&self.args.upstream)
                .clone(),
            weight: 1,
        }
    }

    fn url(&self, backend: &Names) -> Option<&Url> {
        self.args
            .backend
            .iter()
            .find(|(name, _)| backend.has(name))
            .map(|(_, url)| url)
    }

    fn is_bound(&self, backend: &Names) -> bool {
        let bindings = self
            .compiled
            .plan
            .layers
            .iter()
            .flat_map(|layer| &layer.bindings);
        let mut clusters = bindings.flat_map(|binding| {
            binding
                .target
                .cluster
                .iter()
                .chain(binding.backends.iter().flat_map(|own| &own.clusters))
        });
        clusters.any(|cluster| cluster == backend.first())
    }
}
