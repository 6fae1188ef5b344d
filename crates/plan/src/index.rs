//! Lists of limits indexed by model, and what they need of a request.

use std::collections::BTreeSet;

use hashbrown::HashMap;
use tokenweir_expr::{Input, Program};

use crate::conditions::{self, reads_body};
use crate::request::View;
use crate::{Condition, Cost, KeyPart, Limit};

/// With more limits or rules than this keyed on models, reading the body is cheaper than ruling
/// each out.
pub(crate) const MAX_RULED_OUT: usize = 32;

/// What the limits that may apply to a request need of it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Needs {
    /// Some limit may apply.
    pub any: bool,
    /// Which limits apply, or to which counter, depends on the model or the body.
    pub body_to_select: bool,
    /// A cost depends on the model.
    pub model_to_price: bool,
    /// A hold is to be sized.
    pub hold: bool,
    /// Tokens are counted.
    pub usage: bool,
}

/// Positions of things that have conditions, split by the model that those require.
#[derive(Default)]
pub(crate) struct ModelIndex {
    general: Vec<usize>,
    by_model: HashMap<String, Vec<usize>>,
    keyed: Vec<usize>,
}

/// One list of limits.
pub(crate) struct LimitIndex {
    positions: ModelIndex,
    keyed_needs: Needs,
}

impl ModelIndex {
    pub(crate) fn new<'a>(entries: impl Iterator<Item = (usize, &'a [Condition])>) -> Self {
        let mut index = Self::default();
        for (position, conditions) in entries {
            let Some(models) = conditions.iter().find_map(Condition::required_models) else {
                index.general.push(position);
                continue;
            };
            for model in models.into_iter().collect::<BTreeSet<_>>() {
                index.by_model.entry(model).or_default().push(position);
            }
            index.keyed.push(position);
        }
        index
    }

    /// Those that require this model, and those that require none, each in the order given.
    pub(crate) fn for_model(&self, model: Option<&str>) -> [&[usize]; 2] {
        let keyed = model.and_then(|model| self.by_model.get(model));
        [keyed.map_or(&[], Vec::as_slice), &self.general]
    }
}

impl LimitIndex {
    pub(crate) fn new(positions: &[usize], limits: &[Limit]) -> Self {
        let entries = positions
            .iter()
            .filter_map(|&position| Some((position, &limits.get(position)?.when[..])));
        let positions = ModelIndex::new(entries);
        Self {
            keyed_needs: Needs::of(
                positions
                    .keyed
                    .iter()
                    .filter_map(|position| limits.get(*position)),
            ),
            positions,
        }
    }

    /// The limits that may apply to this model.
    pub(crate) fn for_model(&self, model: Option<&str>) -> impl Iterator<Item = usize> {
        self.positions
            .for_model(model)
            .into_iter()
            .flatten()
            .copied()
    }

    pub(crate) fn needs(&self, limits: &[Limit], view: &View<'_>) -> Needs {
        let mut needs = needs_of(self.positions.general.iter().copied(), limits, view);
        needs.add(if self.positions.keyed.len() > MAX_RULED_OUT {
            self.keyed_needs
        } else {
            needs_of(self.positions.keyed.iter().copied(), limits, view)
        });
        needs
    }

    /// Under a backend's own model name, the request's model plays no part.
    pub(crate) fn needs_with_model(&self, limits: &[Limit], model: &str, view: &View<'_>) -> Needs {
        let reads_pointer = |limit: &Limit| {
            limit
                .programs()
                .flat_map(Program::inputs)
                .any(|input| matches!(input, Input::Body(_)))
        };
        Needs {
            body_to_select: self
                .for_model(Some(model))
                .filter_map(|position| limits.get(position))
                .any(reads_pointer),
            model_to_price: false,
            ..needs_of(self.for_model(Some(model)), limits, view)
        }
    }
}

fn needs_of(positions: impl Iterator<Item = usize>, limits: &[Limit], view: &View<'_>) -> Needs {
    let mut needs = Needs::default();
    for limit in positions.filter_map(|position| limits.get(position)) {
        let mut more = needs;
        more.add(limit.needs());
        if more != needs && !conditions::ruled_out(&limit.when, view) {
            needs = more;
        }
    }
    needs
}

impl Needs {
    pub(crate) fn of<'a>(limits: impl Iterator<Item = &'a Limit>) -> Self {
        let mut needs = Self::default();
        limits.for_each(|limit| needs.add(limit.needs()));
        needs
    }

    pub(crate) fn add(&mut self, other: Self) {
        self.any |= other.any;
        self.body_to_select |= other.body_to_select;
        self.model_to_price |= other.model_to_price;
        self.hold |= other.hold;
        self.usage |= other.usage;
    }
}

impl Limit {
    fn needs(&self) -> Needs {
        let key_reads_body = |part: &KeyPart| match part {
            KeyPart::Text(source) => source.is_model(),
            KeyPart::Expression(program) => reads_body(program),
        };
        Needs {
            any: true,
            body_to_select: self.when.iter().any(Condition::reads_body)
                || self.key.iter().any(key_reads_body),
            model_to_price: matches!(&self.response_cost, Some(Cost::Expression(program)) if reads_body(program)),
            hold: self.hold.is_some(),
            usage: self.counts_tokens(),
        }
    }

    pub(crate) fn programs(&self) -> impl Iterator<Item = &Program> {
        let keys = self.key.iter().filter_map(|part| match part {
            KeyPart::Expression(program) => Some(program),
            KeyPart::Text(_) => None,
        });
        let cost = match &self.response_cost {
            Some(Cost::Expression(program)) => Some(program),
            _ => None,
        };
        let hold = self
            .hold
            .iter()
            .flat_map(|hold| hold.amount.iter().chain(&hold.ttl));
        self.when
            .iter()
            .flat_map(Condition::programs)
            .chain(keys)
            .chain(cost)
            .chain(hold)
    }
}
