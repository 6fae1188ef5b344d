//! HTTPRoute, GRPCRoute and AIGatewayRoute, as far as rate limits depend on them.

use tokenweir_plan::{Condition, MODEL_HEADER, Source, Test};

use super::Costs;
use crate::input::{Field, Kind, Object, Resource, Span};
use crate::policy::{Cel, header_name, pattern, source_of_header};
use crate::{BackendInfo, ObjectName, RouteInfo, RouteMatch, RuleInfo, TextMatch};

pub(crate) struct Route {
    pub name: ObjectName,
    pub span: Span,
    pub info: RouteInfo,
    pub costs: Costs,
    pub(super) parents: Vec<Parent>,
}

/// A Gateway that a route attaches to, or one of its listeners.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Parent {
    pub gateway: ObjectName,
    pub listener: Option<String>,
}

#[derive(Clone, Copy)]
enum Match {
    Exact,
    Prefix,
    Regex,
}

const EXACT_OR_REGEX: &[(&str, Match)] =
    &[("Exact", Match::Exact), ("RegularExpression", Match::Regex)];

impl Route {
    pub(super) fn read(resource: &Resource<'_>, cel: &Cel) -> Self {
        let ObjectName { namespace, name } = resource.name.clone();
        let spec = resource.spec.and_then(|spec| {
            spec.open_object(&[
                "parentRefs",
                "targetRefs",
                "hostnames",
                "rules",
                "llmRequestCosts",
            ])
        });
        let list = |name| {
            spec.as_ref()
                .map(|spec| spec.list(name))
                .unwrap_or_default()
        };
        // AIGatewayRoute's `parentRefs` were once `targetRefs`.
        let parents = list("parentRefs")
            .into_iter()
            .chain(list("targetRefs"))
            .filter_map(|parent| Parent::read(parent, &namespace));
        let mut parents: Vec<_> = parents.collect();
        parents.sort();
        let hostnames = list("hostnames")
            .into_iter()
            .filter_map(Field::word)
            .map(str::to_ascii_lowercase)
            .collect();
        let mut rules: Vec<_> = list("rules")
            .into_iter()
            .map(|rule| read_rule(rule, resource))
            .collect();
        if rules.is_empty() && resource.kind == Kind::HttpRoute {
            rules.push(RuleInfo::for_all_requests());
        }
        Self {
            name: resource.name.clone(),
            span: resource.span,
            info: RouteInfo {
                namespace,
                name,
                is_ai: resource.kind == Kind::AiGatewayRoute,
                hostnames,
                rules,
            },
            costs: Costs::read(list("llmRequestCosts"), cel),
            parents,
        }
    }
}

impl Parent {
    fn read(field: Field<'_>, namespace: &str) -> Option<Self> {
        let parent = field.open_object(&["kind", "name", "namespace", "sectionName"])?;
        if parent
            .get("kind")
            .and_then(Field::text)
            .is_some_and(|kind| kind != "Gateway")
        {
            return None;
        }
        Some(Self {
            gateway: reference(&parent, namespace)?,
            listener: parent
                .get("sectionName")
                .and_then(Field::word)
                .map(Into::into),
        })
    }
}

impl RuleInfo {
    fn for_all_requests() -> Self {
        Self {
            name: None,
            matches: vec![RouteMatch::default()],
            backends: Vec::new(),
        }
    }

    /// Whether a request for this model can take the rule.
    pub(crate) fn accepts(&self, model: &str) -> bool {
        self.matches.iter().any(|matched| {
            matched
                .headers
                .iter()
                .filter(|(name, _)| name == MODEL_HEADER)
                .all(|(_, test)| match test {
                    TextMatch::Regex(pattern) => pattern.matches_whole(model),
                    TextMatch::Exact(text) | TextMatch::PathPrefix(text) => text == model,
                })
        })
    }

    /// The only models that can take the rule, if it names them.
    pub(crate) fn models(&self) -> Option<Vec<&str>> {
        self.matches.iter().map(RouteMatch::model).collect()
    }
}

impl RouteMatch {
    /// The same, as conditions of a plan.
    pub fn conditions(&self) -> Vec<Condition> {
        let text = |source, matched: &TextMatch| {
            let test = match matched.clone() {
                TextMatch::Exact(text) => Test::Exact(text),
                TextMatch::PathPrefix(prefix) => Test::PathPrefix(prefix),
                TextMatch::Regex(pattern) => Test::Regex(pattern),
            };
            Condition::Text(source, test)
        };
        let headers = self
            .headers
            .iter()
            .map(|(name, matched)| text(source_of_header(name), matched));
        let query = self
            .query
            .iter()
            .map(|(name, matched)| text(Source::Query(name.clone()), matched));
        let method = self
            .method
            .iter()
            .map(|method| Condition::Text(Source::Method, Test::Exact(method.clone())));
        headers
            .chain(self.path.iter().map(|path| text(Source::Path, path)))
            .chain(method)
            .chain(query)
            .collect()
    }

    fn model(&self) -> Option<&str> {
        self.headers
            .iter()
            .find_map(|(name, matched)| match matched {
                TextMatch::Exact(model) if name == MODEL_HEADER => Some(model.as_str()),
                _ => None,
            })
    }
}

fn reference(object: &Object<'_>, namespace: &str) -> Option<ObjectName> {
    let namespace = object
        .get("namespace")
        .and_then(Field::object_name)
        .unwrap_or(namespace);
    Some(ObjectName::new(
        namespace,
        object.require("name")?.object_name()?,
    ))
}

/// A faulty rule keeps its place, since rules are known by their position.
fn read_rule(field: Field<'_>, resource: &Resource<'_>) -> RuleInfo {
    let mut info = RuleInfo::for_all_requests();
    let Some(rule) = field.open_object(&["name", "matches", "backendRefs"]) else {
        return info;
    };
    let matches: Vec<_> = rule
        .list("matches")
        .into_iter()
        .filter_map(|matched| read_match(matched, resource.kind))
        .collect();
    if !matches.is_empty() {
        info.matches = matches;
    }
    info.name = rule.get("name").and_then(Field::word).map(Into::into);
    info.backends = rule
        .list("backendRefs")
        .into_iter()
        .filter_map(|backend| read_backend(backend, &resource.name.namespace))
        .collect();
    info
}

fn read_backend(field: Field<'_>, namespace: &str) -> Option<BackendInfo> {
    let backend = field.open_object(&[
        "name",
        "namespace",
        "modelNameOverride",
        "weight",
        "priority",
    ])?;
    let model = backend
        .get("modelNameOverride")
        .and_then(Field::text)
        .filter(|model| !model.is_empty())
        .map(Into::into);
    let number = |name, default| {
        backend
            .get(name)
            .and_then(Field::small_count)
            .unwrap_or(default)
    };
    let (weight, priority) = (number("weight", 1), number("priority", 0));
    let ObjectName { namespace, name } = reference(&backend, namespace)?;
    Some(BackendInfo {
        namespace,
        name,
        model,
        weight,
        priority,
    })
}

fn read_match(field: Field<'_>, kind: Kind) -> Option<RouteMatch> {
    let matched = field.open_object(&["path", "method", "headers", "queryParams"])?;
    let named = |field: Field<'_>, name: fn(Field<'_>) -> Option<String>| {
        let entry = field.object(&["name", "type", "value"])?;
        Some((
            name(entry.require("name")?)?,
            text_match(
                entry.choice("type", EXACT_OR_REGEX)?,
                entry.require("value")?,
            )?,
        ))
    };
    let (path, method) = match kind {
        Kind::GrpcRoute => (matched.get("method").and_then(grpc_path), None),
        _ => (
            matched.get("path").and_then(http_path),
            matched.get("method").and_then(Field::word).map(Into::into),
        ),
    };
    Some(RouteMatch {
        path,
        method,
        headers: matched
            .list("headers")
            .into_iter()
            .filter_map(|header| named(header, header_name))
            .collect(),
        query: matched
            .list("queryParams")
            .into_iter()
            .filter_map(|parameter| named(parameter, |name| name.word().map(Into::into)))
            .collect(),
    })
}

fn text_match(kind: Match, value: Field<'_>) -> Option<TextMatch> {
    let text = value.text()?;
    Some(match kind {
        Match::Exact => TextMatch::Exact(text.into()),
        Match::Prefix => TextMatch::PathPrefix(text.into()),
        Match::Regex => TextMatch::Regex(pattern(value, text)?),
    })
}

fn http_path(field: Field<'_>) -> Option<TextMatch> {
    let path = field.object(&["type", "value"])?;
    let kind = path.choice(
        "type",
        &[
            ("PathPrefix", Match::Prefix),
            ("Exact", Match::Exact),
            ("RegularExpression", Match::Regex),
        ],
    )?;
    match (path.get("value"), kind) {
        (Some(value), _) => text_match(kind, value),
        (None, Match::Prefix) => None,
        (None, _) => Some(TextMatch::Exact("/".into())),
    }
}

/// A gRPC call's path is `/<service>/<method>`.
fn grpc_path(field: Field<'_>) -> Option<TextMatch> {
    let call = field.object(&["type", "service", "method"])?;
    let (service, method) = (
        call.get("service").and_then(Field::word),
        call.get("method").and_then(Field::word),
    );
    match (call.choice("type", EXACT_OR_REGEX)?, service, method) {
        (Match::Exact, Some(service), Some(method)) => {
            Some(TextMatch::Exact(format!("/{service}/{method}")))
        }
        (Match::Exact, Some(service), None) => Some(TextMatch::PathPrefix(format!("/{service}"))),
        _ => pattern(
            field,
            &format!(
                "/(?:{})/(?:{})",
                service.unwrap_or("[^/]+"),
                method.unwrap_or("[^/]+")
            ),
        )
        .map(TextMatch::Regex),
    }
}
