//! `targetSelectors`: targets chosen by their labels.

use std::collections::HashMap;

use super::TargetRef;
use super::target::read_kind;
use crate::input::{Field, Kind, Labels, Object, Resource};

/// Kubernetes gives every namespace this label.
const NAMESPACE_LABEL: &str = "kubernetes.io/metadata.name";

/// The objects that a selector can choose.
pub(crate) struct LabelIndex<'a> {
    targets: Vec<&'a Resource<'a>>,
    by_label: HashMap<(&'a str, &'a str), Vec<&'a Resource<'a>>>,
    namespaces: HashMap<&'a str, &'a Labels>,
}

/// One of `matchLabels` or `matchExpressions`.
struct Requirement<'a> {
    key: &'a str,
    /// `None` is any value.
    values: Option<Vec<&'a str>>,
    is_wanted: bool,
}

enum Namespaces<'a> {
    Same,
    Matching(Vec<Requirement<'a>>),
}

impl<'a> LabelIndex<'a> {
    pub fn new(resources: &'a [Resource<'a>]) -> Self {
        let mut index = Self {
            targets: Vec::new(),
            by_label: HashMap::new(),
            namespaces: HashMap::new(),
        };
        for resource in resources {
            match resource.kind {
                Kind::Namespace => drop(
                    index
                        .namespaces
                        .insert(&resource.name.name, &resource.labels),
                ),
                Kind::Gateway | Kind::AiGatewayRoute | Kind::HttpRoute | Kind::GrpcRoute => {
                    index.targets.push(resource);
                    for (key, value) in &resource.labels {
                        index
                            .by_label
                            .entry((key, value))
                            .or_default()
                            .push(resource);
                    }
                }
                _ => {}
            }
        }
        index
    }

    /// What one of a policy's `targetSelectors` chooses from the input.
    pub fn select(
        &self,
        field: Field<'_>,
        namespace: &str,
        kinds: &[Kind],
    ) -> Option<Vec<TargetRef>> {
        let selector = field.object(&[
            "group",
            "kind",
            "matchLabels",
            "matchExpressions",
            "namespaces",
        ])?;
        let requirements = requirements(&selector);
        let namespaces = selector
            .get("namespaces")
            .map_or(Some(Namespaces::Same), Namespaces::read);
        let (kind, namespaces) = (read_kind(&selector, kinds)?, namespaces?);

        let labelled =
            requirements
                .iter()
                .filter_map(|requirement| match requirement.values.as_deref() {
                    Some([value]) if requirement.is_wanted => Some(
                        self.by_label
                            .get(&(requirement.key, *value))
                            .map_or(&[][..], Vec::as_slice),
                    ),
                    _ => None,
                });
        let candidates = labelled
            .min_by_key(|candidates| candidates.len())
            .unwrap_or(&self.targets);
        let is_chosen = |resource: &&&Resource<'_>| {
            let own = resource.name.namespace.as_str();
            let namespace_label = |key: &str| {
                if key == NAMESPACE_LABEL {
                    Some(own)
                } else {
                    self.namespaces.get(own)?.get(key).map(String::as_str)
                }
            };
            // The HTTPRoute generated from an AIGatewayRoute inherits its labels.
            (resource.kind == kind
                || (resource.kind, kind) == (Kind::AiGatewayRoute, Kind::HttpRoute))
                && requirements.iter().all(|requirement| {
                    requirement.holds(resource.labels.get(requirement.key).map(String::as_str))
                })
                && match &namespaces {
                    Namespaces::Same => own == namespace,
                    Namespaces::Matching(requirements) => requirements
                        .iter()
                        .all(|requirement| requirement.holds(namespace_label(requirement.key))),
                }
        };
        Some(
            candidates
                .iter()
                .filter(is_chosen)
                .map(|resource| TargetRef {
                    kind,
                    name: resource.name.clone(),
                    section: None,
                    span: field.span(),
                })
                .collect(),
        )
    }
}

impl Requirement<'_> {
    fn holds(&self, value: Option<&str>) -> bool {
        value.is_some_and(|value| {
            self.values
                .as_ref()
                .is_none_or(|values| values.contains(&value))
        }) == self.is_wanted
    }
}

impl<'a> Namespaces<'a> {
    fn read(field: Field<'a>) -> Option<Self> {
        let namespaces = field.object(&["from", "selector"])?;
        Some(
            match namespaces.choice(
                "from",
                &["Same", "All", "Selector"].map(|from| (from, from)),
            )? {
                "Same" => Self::Same,
                "All" => Self::Matching(Vec::new()),
                _ => Self::Matching(requirements(
                    &namespaces
                        .require("selector")?
                        .object(&["matchLabels", "matchExpressions"])?,
                )),
            },
        )
    }
}

fn requirements<'a>(selector: &Object<'a>) -> Vec<Requirement<'a>> {
    let labels = selector
        .get("matchLabels")
        .and_then(Field::entries)
        .unwrap_or_default();
    let labels = labels.into_iter().filter_map(|label| {
        Some(Requirement {
            key: label.name,
            values: Some(vec![label.text()?]),
            is_wanted: true,
        })
    });
    let expressions = selector
        .list("matchExpressions")
        .into_iter()
        .filter_map(|field| {
            let expression = field.object(&["key", "operator", "values"])?;
            let operators = [
                ("In", (true, true)),
                ("NotIn", (true, false)),
                ("Exists", (false, true)),
                ("DoesNotExist", (false, false)),
            ];
            let (has_values, is_wanted) = expression.require("operator")?.choice(&operators)?;
            let values = if has_values {
                Some(
                    expression
                        .require("values")?
                        .items()
                        .into_iter()
                        .filter_map(Field::text)
                        .collect(),
                )
            } else {
                None
            };
            Some(Requirement {
                key: expression.require("key")?.word()?,
                values,
                is_wanted,
            })
        });
    labels.chain(expressions).collect()
}
