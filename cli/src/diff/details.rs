//! How two versions of one limit differ, in words.

use std::collections::{BTreeSet, HashMap};

use policy_compiler::emit::envoy::is_internal;
use policy_compiler::{amount_in_words, limit_in_words};
use tokenweir_ledger::{Tenant, Unit};
use tokenweir_plan::{KeyPart, Limit, Plan, Source, Target};

/// A limit, and where it applies.
pub struct Bound<'a> {
    /// The first of `copies`, for the fields that all of them share.
    pub limit: &'a Limit,
    /// A plan has a copy of it for each target that adapts its condition or its cost.
    copies: Vec<&'a Limit>,
    targets: BTreeSet<String>,
    routes: BTreeSet<String>,
}

impl<'a> Bound<'a> {
    /// A plan's limits, once for each id.
    pub fn all(plan: &'a Plan) -> Vec<Self> {
        let (mut all, mut by_id) = (Vec::<Self>::new(), HashMap::new());
        for limit in &plan.limits {
            let position = *by_id.entry(&limit.id).or_insert(all.len());
            if position == all.len() {
                all.push(Self {
                    limit,
                    copies: Vec::new(),
                    targets: BTreeSet::new(),
                    routes: BTreeSet::new(),
                });
            }
            all[position].copies.push(limit);
        }
        for binding in plan.layers.iter().flat_map(|layer| &layer.bindings) {
            if is_internal(&binding.target) {
                continue;
            }
            let of_backends = binding.backends.iter().flat_map(|backend| &backend.limits);
            for position in binding.limits.iter().chain(of_backends) {
                let bound = &mut all[by_id[&plan.limits[*position].id]];
                bound.targets.insert(target_in_words(&binding.target));
                let route = binding.target.route.iter();
                bound
                    .routes
                    .extend(route.map(|route| format!("{}/{}", route.namespace, route.name)));
            }
        }
        // It is also listed on every narrower target that any other policy has.
        for bound in all
            .iter_mut()
            .filter(|bound| bound.targets.contains(EVERYTHING))
        {
            bound.targets.retain(|target| target == EVERYTHING);
            bound.routes.clear();
        }
        all
    }

    /// Whether a copy of either has something that no copy of the other has.
    fn differs<T: PartialEq>(&self, other: &Self, part: impl Fn(&'a Limit) -> T) -> bool {
        let lacks = |one: &Self, other: &Self| {
            let is_missing = |own: T| other.copies.iter().all(|copy| part(copy) != own);
            one.copies.iter().any(|copy| is_missing(part(copy)))
        };
        lacks(self, other) || lacks(other, self)
    }
}

const EVERYTHING: &str = "all traffic";

fn target_in_words(target: &Target) -> String {
    let route = target.route.as_ref();
    let parts = [
        target
            .listener
            .as_ref()
            .map(|listener| format!("listener {}", listener.name)),
        route.map(|route| format!("route {}/{}", route.namespace, route.name)),
        target
            .route_name
            .as_ref()
            .map(|name| format!("route {name}")),
        target.rule.map(|rule| format!("rule {rule}")),
        target
            .cluster
            .as_ref()
            .map(|name| format!("backend {name}")),
    ];
    let words = Vec::from_iter(parts.into_iter().flatten()).join(" ");
    if words.is_empty() {
        EVERYTHING.into()
    } else {
        words
    }
}

/// Why spend would be forgotten, if it would.
pub fn reset(old: &Bound<'_>, new: &Bound<'_>) -> Option<String> {
    let (was, is) = (old.limit, new.limit);
    let causes = [
        (was.policy != is.policy, "its policy's name"),
        (was.unit != is.unit, "its unit"),
        (
            was.window != is.window || was.calendar != is.calendar,
            "its window",
        ),
        (was.key != is.key, "what it counts per"),
        (!is.balance && was.when != is.when, "what it applies to"),
        (was.name != is.name, "its name"),
    ];
    let causes = Vec::from_iter(
        causes
            .iter()
            .filter(|(is_so, _)| *is_so)
            .map(|(_, cause)| *cause),
    );
    let is_per_route = is.key.contains(&KeyPart::Text(Source::Route));
    let has_other_route = !old.routes.is_subset(&new.routes) && !new.routes.is_subset(&old.routes);
    let cause = if was.unit == Unit::InFlight && is.unit == Unit::InFlight {
        // Requests in flight are not spend.
        return None;
    } else if was.id != is.id && causes.is_empty() {
        "its selectors or its target".into()
    } else if was.id != is.id {
        causes.join(" and ")
    } else if is_per_route && has_other_route {
        "the routes that it counts per".into()
    } else {
        return None;
    };
    Some(format!(
        "its counters start from 0, after a change to {cause}"
    ))
}

/// Changes of its name and of its targets.
pub fn moves(old: &Bound<'_>, new: &Bound<'_>) -> Vec<String> {
    let mut found = Vec::new();
    if (&old.limit.policy, &old.limit.name) != (&new.limit.policy, &new.limit.name) {
        found.push(format!("it was {} {}", old.limit.policy, old.limit.name));
    }
    for (words, one, other) in [("no longer on", old, new), ("now on", new, old)] {
        let targets = Vec::from_iter(one.targets.difference(&other.targets).cloned());
        if !targets.is_empty() {
            found.push(format!("{words} {}", targets.join(", ")));
        }
    }
    found
}

/// Changes of what it allows, and of how it counts.
pub fn edits<'a>(old: &Bound<'a>, new: &Bound<'a>) -> Vec<String> {
    let (was, is) = (old.limit, new.limit);
    let mut found = Vec::new();
    let [before, after] = [was, is].map(|limit| limit_in_words(limit, limit.ceiling));
    if before != after {
        found.push(format!("{before} -> {after}"));
    }
    let parts = Vec::from_iter(is.key.iter().map(KeyPart::describe));
    for tenant in BTreeSet::from_iter(was.exceptions.keys().chain(is.exceptions.keys())) {
        let [before, after] = [was, is].map(|limit| ceiling_in_words(limit, tenant));
        if was.exceptions.get(tenant) != is.exceptions.get(tenant) {
            let name =
                Tenant::from_text(tenant).map_or(tenant.clone(), |tenant| tenant.name(&parts));
            found.push(format!("for {name}, {before} -> {after}"));
        }
    }
    let shadow = if is.shadow {
        "it is now a shadow, and refuses nothing"
    } else {
        "it is now enforced"
    };
    let others = [
        (was.shadow != is.shadow, shadow),
        (was.key != is.key, "it counts per something else"),
        (
            old.differs(new, |limit| &limit.when),
            "it applies to other requests",
        ),
        (old.differs(new, cost), "its cost changes"),
        (old.differs(new, |limit| &limit.hold), "its holds change"),
        (was.warn_at != is.warn_at, "it warns at other per cents"),
        (
            was.pool.is_some() != is.pool.is_some(),
            "its bucket mode changes",
        ),
        (
            was.ceiling_from != is.ceiling_from,
            "its amount comes from elsewhere",
        ),
        (was.headers != is.headers, "its rate limit headers change"),
    ];
    found.extend(
        others
            .into_iter()
            .filter(|(is_so, _)| *is_so)
            .map(|(_, words)| words.into()),
    );
    found
}

fn cost(limit: &Limit) -> impl PartialEq {
    (
        &limit.request_cost,
        &limit.response_cost,
        &limit.provider,
        &limit.total_pointers,
    )
}

fn ceiling_in_words(limit: &Limit, tenant: &str) -> String {
    match limit
        .exceptions
        .get(tenant)
        .map_or(limit.ceiling, |own| own.0)
    {
        Limit::UNLIMITED => "unlimited".into(),
        ceiling => amount_in_words(limit, ceiling),
    }
}

/// Changes that belong to no one limit.
pub fn of_plans(old: &Plan, new: &Plan) -> impl Iterator<Item = &'static str> {
    let both_have_prices = old.prices.is_some() && new.prices.is_some();
    let prices_differ = old.prices != new.prices || old.providers != new.providers;
    let changes = [
        (
            both_have_prices && prices_differ,
            "the prices, for calls from now on",
        ),
        (
            old.routers != new.routers,
            "which rule of a route a request meets",
        ),
        (old.settings != new.settings, "the filter's settings"),
    ];
    changes
        .into_iter()
        .filter(|(is_so, _)| *is_so)
        .map(|(_, words)| words)
}
