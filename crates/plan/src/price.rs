//! What a usage costs under a limit, given the backend that served.

use tokenweir_expr::{Input, Inputs, Value};
use tokenweir_meter::{Reading, Source, Usage};

use crate::request::string;
use crate::{Applied, Backend, Cost, Matcher, Origin, Selection};

/// Who served a request, as far as is known.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Serving {
    /// Its position among [`Matcher::backends`]. While that is unknown, every backend's limits
    /// are charged, so that no token goes uncounted.
    pub position: Option<usize>,
    /// `backend` in costs.
    pub name: String,
    /// `model` in costs: the backend's name for the model, else the request's.
    pub model: String,
}

/// A cost.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Priced {
    /// What to charge.
    pub cost: u64,
    /// The expression failed, and `cost` is the total tokens.
    pub failed: bool,
}

struct Variables<'a> {
    usage: &'a Usage,
    serving: &'a Serving,
    route: &'a str,
}

impl Applied {
    /// Whether the request is charged under this limit.
    pub fn is_charged(&self, serving: &Serving) -> bool {
        self.backends.is_empty()
            || serving
                .position
                .is_none_or(|position| self.backends.contains(&position))
    }
}

impl Matcher {
    /// The backends that may serve the request.
    pub fn backends(&self, selection: &Selection) -> &[Backend] {
        selection
            .backends
            .and_then(|place| self.binding(place))
            .map_or(&[], |binding| &binding.backends)
    }

    /// Who served. `names` gives what Envoy calls the backend and its cluster, best first, and is
    /// only read where the answer matters.
    pub fn serving(
        &self,
        selection: &Selection,
        model: Option<&str>,
        mut names: impl Iterator<Item = String>,
    ) -> Serving {
        let backends = self.backends(selection);
        let position = match backends.len() {
            0 => None,
            1 => Some(0),
            _ => {
                names.find_map(|name| backends.iter().position(|backend| backend.is_called(&name)))
            }
        };
        let mut serving = self.served_by(selection, model, position);
        if backends.is_empty() && self.prices_by_backend(selection) {
            serving.name = names.next().unwrap_or_default();
        }
        serving
    }

    pub(crate) fn served_by(
        &self,
        selection: &Selection,
        model: Option<&str>,
        position: Option<usize>,
    ) -> Serving {
        let backend = position.and_then(|position| self.backends(selection).get(position));
        Serving {
            position,
            name: backend
                .map(|backend| backend.name.clone())
                .unwrap_or_default(),
            model: backend
                .and_then(|backend| backend.model.as_deref())
                .or(model)
                .unwrap_or_default()
                .to_owned(),
        }
    }

    /// The response cost of one of the selection's limits.
    pub fn price(
        &self,
        selection: &Selection,
        applied: &Applied,
        serving: &Serving,
        reading: &Reading,
        origin: &dyn Origin,
    ) -> Priced {
        let limit = self
            .plan()
            .limits
            .get(applied.limit)
            .filter(|_| applied.is_charged(serving));
        let cost = match limit.and_then(|limit| limit.response_cost.as_ref()) {
            None => 0,
            Some(Cost::Tokens(_) | Cost::Expression(_)) if reading.source == Source::None => 0,
            Some(Cost::Tokens(kind)) => kind.of(&reading.usage),
            Some(Cost::Expression(program)) => {
                // With the server unknown, each backend's limit is priced as if that one had served.
                let assumed = applied
                    .backends
                    .first()
                    .filter(|_| serving.position.is_none());
                let assumed = assumed.map(|position| {
                    self.served_by(selection, Some(&serving.model), Some(*position))
                });
                let serving = assumed.as_ref().unwrap_or(serving);
                let variables = Variables {
                    usage: &reading.usage,
                    serving,
                    route: &selection.route().label,
                };
                match program.cost(&variables) {
                    Ok(cost) => cost,
                    Err(_) => {
                        return Priced {
                            cost: reading.usage.total_tokens,
                            failed: true,
                        };
                    }
                }
            }
            Some(other) => other.without_usage(origin),
        };
        Priced {
            cost,
            failed: false,
        }
    }

    fn prices_by_backend(&self, selection: &Selection) -> bool {
        let mut limits = selection
            .applied
            .iter()
            .filter_map(|applied| self.plan().limits.get(applied.limit));
        limits.any(|limit| matches!(&limit.response_cost, Some(Cost::Expression(program)) if program.inputs().contains(&Input::Backend)))
    }
}

impl Backend {
    fn is_called(&self, name: &str) -> bool {
        let reference = name
            .rsplit_once("/backend/")
            .and_then(|(_, reference)| reference.parse().ok());
        self.name == name
            || self.clusters.iter().any(|cluster| cluster == name)
            || (reference.is_some() && reference == self.reference)
    }
}

impl Cost {
    pub(crate) fn without_usage(&self, origin: &dyn Origin) -> u64 {
        match self {
            Self::Number(cost) => *cost,
            Self::Metadata(key) => key.read(origin).and_then(count).unwrap_or(0),
            Self::Tokens(_) | Self::Expression(_) => 0,
        }
    }
}

/// A count that another filter wrote, as a number or as digits.
pub(crate) fn count(value: &Value) -> Option<u64> {
    match value {
        Value::Uint(count) => Some(*count),
        Value::Int(count) => u64::try_from(*count).ok(),
        Value::Double(count) if *count >= 0.0 => Some(count.round() as u64),
        Value::String(digits) => digits.trim().parse().ok(),
        _ => None,
    }
}

impl Inputs for Variables<'_> {
    fn get(&self, input: &Input) -> Option<Value> {
        Some(match input {
            Input::InputTokens => Value::Uint(self.usage.input_tokens),
            Input::OutputTokens => Value::Uint(self.usage.output_tokens),
            Input::TotalTokens => Value::Uint(self.usage.total_tokens),
            Input::CachedInputTokens => Value::Uint(self.usage.cached_input_tokens),
            Input::CacheCreationInputTokens => Value::Uint(self.usage.cache_creation_input_tokens),
            Input::ReasoningTokens => Value::Uint(self.usage.reasoning_tokens),
            Input::Model => string(&self.serving.model),
            Input::Backend => string(&self.serving.name),
            Input::RouteName => string(self.route),
            _ => return None,
        })
    }
}
