//! What compiling yields: the plan, and what the emitters need to know of the input.

use std::fmt;

use tokenweir_expr::Pattern;
use tokenweir_plan::Plan;

/// A plan, with what the input says about where it runs.
#[derive(Clone, Debug)]
pub struct Compiled {
    /// The plugin config.
    pub plan: Plan,
    /// The Gateway that `--gateway` chose, else the only one that policies target or the input has.
    pub gateway: Option<GatewayRef>,
    /// That Gateway's routes in the input, oldest first and then by namespace and name.
    pub routes: Vec<RouteInfo>,
    /// Routes that policies target but the input lacks. They bind by Envoy's route name.
    pub absent_routes: Vec<ObjectName>,
    /// Backends that policies target but no route lists. They bind to the Envoy cluster called
    /// `<name>` or `<namespace>/<name>`.
    pub unrouted_backends: Vec<ObjectName>,
    /// Where Envoy AI Gateway's ext_proc stands, if anywhere.
    pub ai_gateway: Option<AiGateway>,
}

/// Where Envoy AI Gateway's ext_proc stands.
#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum AiGateway {
    /// Before the module, on the AIGatewayRoutes in the input
    OnItsRoutes,
    /// Before the module, on every route
    InFront,
    /// After the module
    Behind,
}

/// A Kubernetes object's namespace and name.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ObjectName {
    /// `default` where the input gives none.
    pub namespace: String,
    /// Unique among the objects of its kind in that namespace.
    pub name: String,
}

/// A Gateway.
pub type GatewayRef = ObjectName;

/// An HTTPRoute, GRPCRoute or AIGatewayRoute.
#[derive(Clone, Debug)]
pub struct RouteInfo {
    /// The route's Kubernetes namespace.
    pub namespace: String,
    /// The route's `metadata.name`.
    pub name: String,
    /// Whether it is an AIGatewayRoute.
    pub is_ai: bool,
    /// Its hostnames, in lower case and perhaps with a leading `*.`. None means any.
    pub hostnames: Vec<String>,
    /// Its rules, in order.
    pub rules: Vec<RuleInfo>,
}

/// One rule of a route.
#[derive(Clone, Debug)]
pub struct RuleInfo {
    /// Its name, for `sectionName`.
    pub name: Option<String>,
    /// A request must satisfy one of these. Never empty: a rule without any has one that is empty.
    pub matches: Vec<RouteMatch>,
    /// Where it sends requests.
    pub backends: Vec<BackendInfo>,
}

/// One way to match a rule. Every part must hold.
#[derive(Clone, Debug, Default)]
pub struct RouteMatch {
    /// The path. None is the prefix `/`.
    pub path: Option<TextMatch>,
    /// The HTTP method. None is any.
    pub method: Option<String>,
    /// Headers, by lower-case name. `x-ai-eg-model` stands for the model.
    pub headers: Vec<(String, TextMatch)>,
    /// Query parameters.
    pub query: Vec<(String, TextMatch)>,
}

/// A test on a path, a header or a query parameter.
#[derive(Clone, Debug)]
pub enum TextMatch {
    /// Exactly this.
    Exact(String),
    /// Whole leading segments of a path.
    PathPrefix(String),
    /// All of it matches.
    Regex(Pattern),
}

/// One of a rule's backends.
#[derive(Clone, Debug)]
pub struct BackendInfo {
    /// The route's own namespace, unless the reference gives another.
    pub namespace: String,
    /// Its name. The plan knows the Envoy clusters `<name>` and `<namespace>/<name>` as this backend.
    pub name: String,
    /// Its `modelNameOverride`.
    pub model: Option<String>,
    /// Its share of the traffic. With 0 it gets none.
    pub weight: u32,
    /// Backends of a higher number serve only when those of a lower one cannot.
    pub priority: u32,
}

/// One match of one rule of a route.
#[derive(Clone, Copy, Debug)]
pub struct Ranked<'a> {
    /// The route that the rule belongs to.
    pub route: &'a RouteInfo,
    /// The rule, from 0.
    pub rule: usize,
    /// The match, from 0 within the rule.
    pub position: usize,
    /// What a request must satisfy.
    pub matched: &'a RouteMatch,
}

/// Every match of these routes, in the order in which Gateway API tries them on one hostname.
pub fn by_precedence<'a>(routes: impl IntoIterator<Item = &'a RouteInfo>) -> Vec<Ranked<'a>> {
    let mut ranked = Vec::new();
    for route in routes {
        for (rule, info) in route.rules.iter().enumerate() {
            let matches = info.matches.iter().enumerate();
            ranked.extend(matches.map(|(position, matched)| Ranked {
                route,
                rule,
                position,
                matched,
            }));
        }
    }
    ranked.sort_by_key(|entry| std::cmp::Reverse(entry.matched.specificity()));
    ranked
}

impl RouteMatch {
    /// Gateway API leaves the place of regular expressions open; this is Envoy Gateway's.
    pub(crate) fn specificity(&self) -> (u8, usize, bool, usize, usize) {
        let (kind, length) = match &self.path {
            Some(TextMatch::Exact(path)) => (2, path.len()),
            Some(TextMatch::Regex(pattern)) => (1, pattern.as_str().len()),
            Some(TextMatch::PathPrefix(prefix)) => (0, prefix.trim_end_matches('/').len()),
            None => (0, 0),
        };
        (
            kind,
            length,
            self.method.is_some(),
            self.headers.len(),
            self.query.len(),
        )
    }
}

impl BackendInfo {
    pub(crate) fn object(&self) -> ObjectName {
        ObjectName::new(&self.namespace, &self.name)
    }
}

impl ObjectName {
    pub(crate) fn new(namespace: &str, name: &str) -> Self {
        Self {
            namespace: namespace.into(),
            name: name.into(),
        }
    }

    pub(crate) fn to_route(&self) -> tokenweir_plan::Route {
        tokenweir_plan::Route {
            namespace: self.namespace.clone(),
            name: self.name.clone(),
        }
    }
}

impl fmt::Display for ObjectName {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{}/{}", self.namespace, self.name)
    }
}
