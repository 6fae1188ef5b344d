//! `explain`: the limits that apply to a described request. It asks the filter's own `Matcher`.

mod request;
mod text;

use std::collections::{HashMap, HashSet};
use std::time::SystemTime;

use serde::Serialize;
use tokenweir_ledger::{RequestId, Rule};
use tokenweir_meter::{Reading, Source};
use tokenweir_plan::{Matcher, OnFailure, Outcome as Fate, Request, Role, Selection};

pub(crate) use request::Args;
use request::Described;

use crate::diagnostic::Diagnostic;
use crate::input::{Location, Sources};
use crate::{Compiled, Outcome};

/// What the filter would make of one request.
#[derive(Serialize)]
pub(crate) struct Explanation {
    model: Option<String>,
    route: Option<String>,
    rule: Option<u32>,
    /// The one that serves, where that is known.
    backend: Option<String>,
    applies: Vec<Applying>,
    /// Which of `applies` must have room, by their numbers from 1.
    admitted_while: String,
    does_not_apply: Vec<Passed>,
}

#[derive(Serialize)]
struct Applying {
    policy: String,
    limit: String,
    id: String,
    #[serde(flatten)]
    location: Location,
    because: Vec<String>,
    tenant: String,
    ceiling: u64,
    window: String,
    shadow: bool,
    /// Charged only if one of these serves.
    backends: Vec<String>,
    formula: String,
    /// In all, for the usage given.
    cost: Option<u64>,
    /// The part of it that is charged on admission.
    request_cost: u64,
    hold: Option<u64>,
    /// Expressions that failed, and what is done instead.
    failures: Vec<&'static str>,
}

#[derive(Serialize)]
struct Passed {
    policy: String,
    limit: String,
    #[serde(flatten)]
    location: Location,
    reason: String,
}

struct Explainer<'a> {
    outcome: &'a Outcome,
    sources: &'a Sources,
    matcher: &'a Matcher,
    described: &'a Described,
    request: Request<'a>,
    selection: Selection,
}

pub(crate) fn explain(
    args: &Args,
    outcome: &Outcome,
    compiled: &Compiled,
    sources: &Sources,
) -> Result<Explanation, Box<Diagnostic>> {
    let matcher = Matcher::new(compiled.plan.clone())
        .map_err(|error| Diagnostic::usage(error.to_string(), ""))?;
    let described = Described::new(args, compiled, &matcher)?;
    let body: Vec<_> = described
        .body
        .iter()
        .map(|(pointer, value)| (pointer.as_str(), value.clone()))
        .collect();
    let time = SystemTime::UNIX_EPOCH
        .elapsed()
        .map_or(0, |elapsed| elapsed.as_millis() as u64);
    let request = Request {
        headers: &described.headers,
        origin: &described,
        model: described.model.as_deref(),
        body: &body,
        time,
    };
    let selection = matcher.select(&request, described.consumes_tokens);
    Ok(Explainer {
        outcome,
        sources,
        matcher: &matcher,
        described: &described,
        request,
        selection,
    }
    .explain())
}

impl Explainer<'_> {
    fn explain(&self) -> Explanation {
        let Self {
            matcher,
            selection,
            request,
            described,
            ..
        } = self;
        let serving = matcher.serving(
            selection,
            request.model,
            described.backend.clone().into_iter(),
        );
        let admission = matcher.admission(selection, request, Some(described.sizing), RequestId(0));
        let reading = Reading {
            usage: described.usage.unwrap_or_default(),
            source: if described.consumes_tokens {
                Source::Reported
            } else {
                Source::None
            },
        };
        let backends = matcher.backends(selection);

        let applies =
            selection
                .applied
                .iter()
                .zip(&admission.admit.checks)
                .map(|(applied, check)| {
                    let (limit, provenance) = (
                        &matcher.plan().limits[applied.limit],
                        &self.outcome.provenance[applied.limit],
                    );
                    let priced =
                        matcher.price(selection, applied, &serving, &reading, request.origin);
                    let is_priced = described.usage.is_some() || !limit.counts_tokens();
                    let failed = selection
                        .failures
                        .iter()
                        .chain(&admission.failures)
                        .filter(|failure| failure.limit == applied.limit)
                        .map(|failure| failure.role);
                    Applying {
                        policy: limit.policy.clone(),
                        limit: limit.name.clone(),
                        id: applied.counter.limit.id.clone(),
                        location: self.sources.locate(provenance.span),
                        because: provenance.reasons.clone(),
                        tenant: applied.counter.tenant.as_str().into(),
                        ceiling: applied.ceiling,
                        window: applied.counter.limit.window.to_string(),
                        shadow: limit.shadow,
                        backends: applied
                            .backends
                            .iter()
                            .filter(|_| backends.len() > 1)
                            .map(|position| backends[*position].name.clone())
                            .collect(),
                        formula: provenance
                            .cost
                            .split_whitespace()
                            .collect::<Vec<_>>()
                            .join(" "),
                        cost: is_priced.then(|| priced.cost.saturating_add(check.charge)),
                        request_cost: check.charge,
                        hold: limit.hold.as_ref().map(|_| check.hold),
                        failures: failed
                            .chain((is_priced && priced.failed).then_some(Role::Cost))
                            .map(consequence)
                            .collect(),
                    }
                });
        Explanation {
            model: described.model.clone(),
            route: Some(selection.route().label.clone()).filter(|label| !label.is_empty()),
            rule: selection
                .route()
                .rule
                .filter(|rule| *rule < crate::topology::NO_RULE),
            applies: applies.collect(),
            backend: Some(serving.name.clone()).filter(|name| !name.is_empty()),
            admitted_while: rule_in_words(&selection.rule, false)
                .unwrap_or_else(|| "always".into()),
            does_not_apply: self.passed(),
        }
    }

    /// Every limit of the input that the request does not meet.
    fn passed(&self) -> Vec<Passed> {
        let limits = &self.matcher.plan().limits;
        let applied: HashSet<_> = self
            .selection
            .applied
            .iter()
            .map(|applied| &limits[applied.limit].id)
            .collect();
        let in_plan: HashSet<_> = limits.iter().map(|limit| &limit.id).collect();
        let traced: HashMap<_, _> = self
            .matcher
            .trace(&self.request)
            .into_iter()
            .map(|(position, fate)| (&limits[position].id, (position, fate)))
            .collect();
        let mut passed = Vec::new();
        for (policy, account) in &self.outcome.accounts {
            for limit in account
                .limits
                .iter()
                .filter(|limit| !applied.contains(&limit.id))
            {
                let reason = match traced.get(&limit.id) {
                    Some((position, fate)) => self.reason(*position, fate),
                    None if account.is_elsewhere => "its policy is for another Gateway".into(),
                    None if !in_plan.contains(&limit.id) => {
                        "another policy takes precedence wherever it is bound".into()
                    }
                    None => self.unbound(policy, account),
                };
                passed.push(Passed {
                    policy: policy.clone(),
                    limit: limit.name.clone(),
                    location: self.sources.locate(limit.span),
                    reason,
                });
            }
        }
        passed
    }

    fn reason(&self, position: usize, fate: &Fate) -> String {
        let reasons = &self.outcome.provenance[position].reasons;
        let has_failed = self
            .selection
            .failures
            .iter()
            .any(|failure| failure.limit == position);
        match fate {
            Fate::False(condition) => format!("it applies only where {}", reasons[*condition]),
            Fate::Failed(condition, error) if has_failed => {
                let then = match self.matcher.plan().settings.on_failure {
                    OnFailure::Allow => "the limit is skipped",
                    OnFailure::Deny => "the request gets 503",
                };
                format!(
                    "{} fails ({error}), so {then} (`--on-failure`)",
                    reasons[*condition]
                )
            }
            _ => "the request consumes no tokens".into(),
        }
    }

    /// Why a limit of the plan is not among those bound to the request's route.
    fn unbound(&self, policy: &str, account: &crate::builder::Account) -> String {
        let route = self.selection.route();
        let is_on_route =
            |name: &crate::ObjectName| route.label == name.to_string() || route.label == name.name;
        let covers = |place: &crate::topology::Place| {
            place.route.as_ref().is_none_or(is_on_route)
                && place.rule.is_none_or(|rule| route.rule == Some(rule))
                && (place.listener.is_none() || place.listener == self.described.listener)
        };
        if account.places.iter().any(covers) {
            return "another policy takes precedence on this route".into();
        }
        let hint = if policy.starts_with("QuotaPolicy/") {
            "this route does not send its model to its backend"
        } else {
            "its target does not cover this request"
        };
        format!(
            "{hint} (see --route, --backend and --listener): {}",
            account.bindings.join("; ")
        )
    }
}

fn consequence(role: Role) -> &'static str {
    match role {
        Role::Predicate => "a predicate fails",
        Role::Counter => "a counter's expression fails, so the anonymous counter is used",
        Role::Cost => "the cost expression fails, so total_tokens is charged",
        Role::Hold => "the reservation's expression fails, so the default hold is placed",
    }
}

/// `None` for a rule that always holds.
fn rule_in_words(rule: &Rule, is_nested: bool) -> Option<String> {
    let (parts, joint): (Vec<_>, _) = match rule {
        Rule::Room(check) => return Some(format!("[{}]", check + 1)),
        Rule::All(rules) => (
            rules
                .iter()
                .filter_map(|rule| rule_in_words(rule, true))
                .collect(),
            " and ",
        ),
        Rule::Any(rules) => (
            rules
                .iter()
                .map(|rule| rule_in_words(rule, true))
                .collect::<Option<_>>()?,
            " or ",
        ),
    };
    match parts.len() {
        0 => None,
        2.. if is_nested => Some(format!("({})", parts.join(joint))),
        _ => Some(parts.join(joint)),
    }
}
