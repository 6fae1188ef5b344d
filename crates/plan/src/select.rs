//! Selecting the limits that apply to a request, and the rule by which they admit it.

use std::rc::Rc;
use std::sync::Arc;

use tokenweir_expr::{EvalError, Value};
use tokenweir_ledger::{Counter, Rule, Window};

use crate::conditions::{self, Outcome};
use crate::index::LimitIndex;
use crate::places::Candidates;
use crate::price::count;
use crate::request::View;
use crate::{Limit, Matcher, Request, RouteId, tenant};

/// The limits that apply to a request.
pub struct Selection {
    /// One entry for each counter that the request uses.
    pub applied: Vec<Applied>,
    /// Which of `applied` must have room.
    pub rule: Rule,
    /// Expressions that could not be evaluated.
    pub failures: Vec<Failure>,
    /// Whether some limit covers the request but was left out because it consumes no tokens.
    pub exempt: bool,
    pub(crate) candidates: Rc<Candidates>,
    /// The layer and position of the binding that has backends.
    pub(crate) backends: Option<(usize, usize)>,
}

/// A limit as it applies to one request.
#[derive(Clone, Debug)]
pub struct Applied {
    /// Its position in the plan.
    pub limit: usize,
    /// The request's counter.
    pub counter: Counter,
    /// The request's ceiling.
    pub ceiling: u64,
    /// It is charged only if one of these backends serves; with none listed, always.
    pub backends: Vec<usize>,
}

/// An expression that could not be evaluated.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Failure {
    /// The position of its limit in the plan.
    pub limit: usize,
    /// What it was for.
    pub role: Role,
}

/// What an expression is for, which decides what its failure means.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    /// `on_failure` decides the request. The limit is left out, unless the cause is the step limit.
    Predicate,
    /// The anonymous counter is used.
    Counter,
    /// The total tokens are charged.
    Cost,
    /// The default hold is placed.
    Hold,
}

/// A rule that every request satisfies.
const ROOM: Rule = Rule::All(Vec::new());

impl Selection {
    /// The route that the request takes.
    pub fn route(&self) -> &RouteId {
        &self.candidates.route
    }
}

impl Matcher {
    /// The limits that apply. Token budgets above 0 leave out a request that consumes no tokens.
    pub fn select(&self, request: &Request<'_>, consumes_tokens: bool) -> Selection {
        let candidates = self.resolve(request);
        let view = self.view(request, &candidates.route);
        let mut selector = Selector {
            matcher: self,
            consumes_tokens,
            selection: Selection {
                applied: Vec::new(),
                rule: ROOM,
                failures: Vec::new(),
                exempt: false,
                candidates: Rc::clone(&candidates),
                backends: None,
            },
        };
        let mut required = Vec::new();
        for (place, binding, index) in self.bindings(&candidates, request) {
            required.extend(selector.take(&index.own, &view, None));
            if !binding.backends.is_empty() {
                selector.selection.backends = Some(place);
                let backends = binding.backends.iter().zip(&index.backends).enumerate();
                let options = backends.map(|(position, (backend, index))| {
                    let view = view.with_model(backend.model.as_deref());
                    join(selector.take(index, &view, Some(position)), Rule::All)
                });
                required.push(join(options.collect(), Rule::Any));
            }
        }
        Selection {
            rule: join(required, Rule::All),
            ..selector.selection
        }
    }
}

struct Selector<'a> {
    matcher: &'a Matcher,
    consumes_tokens: bool,
    selection: Selection,
}

impl Selector<'_> {
    /// Applies one list of limits, and returns the rules that must all hold for it.
    fn take(&mut self, index: &LimitIndex, view: &View<'_>, backend: Option<usize>) -> Vec<Rule> {
        let mut required = Vec::new();
        let mut pools: Vec<(&str, Vec<Rule>)> = Vec::new();
        for position in index.for_model(view.request.model) {
            let Some(limit) = self.matcher.plan().limits.get(position) else {
                continue;
            };
            let Some(rule) = self
                .apply(position, limit, view, backend)
                .filter(|_| !limit.shadow)
            else {
                continue;
            };
            match limit.pool.as_deref() {
                None => required.push(rule),
                Some(pool) => match pools.iter_mut().find(|(name, _)| *name == pool) {
                    Some((_, rules)) => rules.push(rule),
                    None => pools.push((pool, vec![rule])),
                },
            }
        }
        required.extend(pools.into_iter().map(|(_, rules)| join(rules, Rule::Any)));
        required
    }

    fn apply(
        &mut self,
        position: usize,
        limit: &Limit,
        view: &View<'_>,
        backend: Option<usize>,
    ) -> Option<Rule> {
        let outcome = conditions::all(&limit.when, view);
        if matches!(outcome, Outcome::False(_)) {
            return None;
        }
        let (ceiling, window) = limit.ceiling_for(view);
        if !self.consumes_tokens && limit.is_token_budget() && ceiling > 0 {
            self.selection.exempt = true;
            return Some(ROOM);
        }
        if let Outcome::Failed(_, error) = outcome {
            self.selection.failures.push(Failure {
                limit: position,
                role: Role::Predicate,
            });
            // A client can cause this one with a long header, which must not shake off the limit.
            if error != EvalError::TooMuchWork {
                return None;
            }
        }

        let (tenant, failed) = tenant::of(&limit.key, view);
        if failed {
            self.selection.failures.push(Failure {
                limit: position,
                role: Role::Counter,
            });
        }
        let counter = Counter {
            limit: in_window(self.matcher.counters.get(position)?, window),
            tenant,
        };
        let applied = &mut self.selection.applied;
        let same = |applied: &&mut Applied| {
            applied.counter.limit.id == counter.limit.id && applied.counter.tenant == counter.tenant
        };
        if let Some((check, known)) = applied
            .iter_mut()
            .enumerate()
            .find(|(_, applied)| same(applied))
        {
            known.ceiling = known.ceiling.min(ceiling);
            match backend {
                Some(backend) if !known.backends.is_empty() => known.backends.push(backend),
                _ => known.backends.clear(),
            }
            return Some(Rule::Room(check));
        }
        applied.push(Applied {
            limit: position,
            counter,
            ceiling,
            backends: backend.into_iter().collect(),
        });
        Some(Rule::Room(applied.len() - 1))
    }
}

fn join(mut rules: Vec<Rule>, combine: fn(Vec<Rule>) -> Rule) -> Rule {
    match rules.pop() {
        Some(only) if rules.is_empty() => only,
        last => {
            rules.extend(last);
            combine(rules)
        }
    }
}

/// The window is part of a counter's identity, so one chosen by metadata gets an id of its own.
fn in_window(limit: &Arc<tokenweir_ledger::Limit>, window: Window) -> Arc<tokenweir_ledger::Limit> {
    if limit.window == window {
        return Arc::clone(limit);
    }
    let id = match window {
        Window::Sliding { seconds } | Window::Fixed { seconds } => {
            format!("{}s{seconds:x}", limit.id)
        }
        Window::Calendar { months } => format!("{}m{months:x}", limit.id),
    };
    Arc::new(tokenweir_ledger::Limit {
        id,
        window,
        ..tokenweir_ledger::Limit::clone(limit)
    })
}

impl Limit {
    fn ceiling_for(&self, view: &View<'_>) -> (u64, Window) {
        let from_metadata = || {
            let value = self.ceiling_from.as_ref()?.read(view.request.origin)?;
            let Some(ceiling) = value.field("requests_per_unit") else {
                return Some((count(value)?, self.window));
            };
            let window = match value.field("unit") {
                Some(Value::String(unit)) => self.window_of(unit)?,
                _ => self.window,
            };
            Some((count(ceiling)?, window))
        };
        from_metadata().unwrap_or((self.ceiling, self.window))
    }

    /// One of Envoy's units, sliding if this limit's own window does.
    fn window_of(&self, unit: &str) -> Option<Window> {
        const DAY: u32 = 86_400;
        let (seconds, months) = match unit.to_ascii_lowercase().as_str() {
            "second" => (1, 0),
            "minute" => (60, 0),
            "hour" => (3600, 0),
            "day" => (DAY, 0),
            "week" => (7 * DAY, 0),
            "month" => (30 * DAY, 1),
            "year" => (365 * DAY, 12),
            _ => return None,
        };
        Some(match self.window {
            Window::Sliding { .. } => Window::Sliding { seconds },
            _ if months > 0 => Window::Calendar { months },
            _ => Window::Fixed { seconds },
        })
    }
}
