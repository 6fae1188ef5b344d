//! `explain`: the limits that apply to a described request. It asks the filter's own `Matcher`.

mod passed;
mod report;
mod request;
mod text;
mod usage;

use tokenweir_ledger::{Check, RequestId, Rule, Unit};
use tokenweir_meter::{Reading, Source, Usage};
use tokenweir_plan::{Applied, Failure, Matcher, Refusal, Request, Role, Selection, Serving};

use report::{Amount, Applying, Explanation, Price};
pub use request::Args;
use request::Described;

use crate::diagnostic::Diagnostic;
use crate::input::Sources;
use crate::words::window_in_words;
use crate::{Compiled, Outcome};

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
    let mut described = Described::new(args, compiled, &matcher)?;
    if let Some(layout) = &outcome.layout {
        described.send_through(layout, args)?;
    }
    let body: Vec<_> = described
        .body
        .iter()
        .map(|(pointer, value)| (pointer.as_str(), value.clone()))
        .collect();
    let request = Request {
        headers: &described.headers,
        origin: &described,
        model: described.model.as_deref(),
        body: &body,
        time: described.time,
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
        let checks = selection.applied.iter().zip(&admission.admit.checks);
        let applies = checks
            .map(|(applied, check)| self.applying(applied, check, &serving, &admission.failures));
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
            refused: selection.refusal.map(|refusal| self.refused(refusal)),
            price: self.price(&serving),
            does_not_apply: self.passed(),
        }
    }

    fn applying(
        &self,
        applied: &Applied,
        check: &Check,
        serving: &Serving,
        failures: &[Failure],
    ) -> Applying {
        let Self {
            matcher,
            selection,
            described,
            ..
        } = self;
        let limit = &matcher.plan().limits[applied.limit];
        let provenance = &self.outcome.provenance[applied.limit];
        let priced = matcher.price(
            selection,
            applied,
            serving,
            &described.reading,
            self.request.origin,
        );
        let is_in_flight = limit.unit == Unit::InFlight;
        let is_priced = (described.has_usage || !limit.counts_tokens()) && !is_in_flight;
        let failures = selection.failures.iter().chain(failures);
        let failed = failures
            .filter(|failure| failure.limit == applied.limit)
            .map(|failure| failure.role);
        let unit = limit.balance.then_some(limit.unit);
        let amount = |value| Amount { value, unit };
        let backends = matcher.backends(selection);
        let named_backends = if backends.len() > 1 {
            &applied.backends[..]
        } else {
            &[]
        };
        let counter = &applied.counter;
        Applying {
            policy: limit.policy.clone(),
            limit: limit.name.clone(),
            id: counter.limit.id.clone(),
            location: self.sources.locate(provenance.span),
            because: provenance.reasons.clone(),
            tenant: if limit.balance {
                counter.tenant_name()
            } else {
                counter.tenant.to_string()
            },
            unit: unit.map(Unit::name),
            ceiling: amount(applied.ceiling),
            exception: limit.exceptions.contains_key(counter.tenant.as_str()),
            window: (!is_in_flight).then(|| window_in_words(limit, counter.limit.window)),
            shadow: limit.shadow,
            backends: named_backends
                .iter()
                .map(|position| backends[*position].name.clone())
                .collect(),
            formula: provenance
                .cost
                .split_whitespace()
                .collect::<Vec<_>>()
                .join(" "),
            cost: is_priced.then(|| amount(priced.cost.saturating_add(check.charge))),
            request_cost: check.charge,
            hold: limit.hold.as_ref().map(|_| amount(check.hold)),
            failures: failed
                .chain((is_priced && priced.failed).then_some(Role::Cost))
                .map(consequence)
                .collect(),
        }
    }

    fn refused(&self, refusal: Refusal) -> String {
        match refusal {
            Refusal::Uncovered => "no quota covers its model (`--refuse-uncovered-models`)".into(),
            Refusal::Unpriced { limit } => format!(
                "its model has no price, which the limit `{}` needs (`fallback: refuse`); give it one in a `Prices` resource",
                self.matcher.plan().limits[limit].name
            ),
        }
    }

    /// Without a usage, a thousand tokens each way show the entry's rates.
    fn price(&self, serving: &Serving) -> Option<Price> {
        let Described {
            reading, has_usage, ..
        } = self.described;
        if reading.source == Source::None || self.selection.refusal.is_some() {
            return None;
        }
        let sample = Reading {
            usage: if *has_usage {
                reading.usage
            } else {
                Usage::new(1000, 1000)
            },
            ..reading.clone()
        };
        let (bill, lines) = self.matcher.itemize(&self.selection, serving, &sample)?;
        Some(Price {
            entry: bill.entry.to_string(),
            unpriced: bill.unpriced,
            usd: has_usage.then(|| Unit::Usd.exact(bill.nanodollars)),
            lines: lines.iter().map(ToString::to_string).collect(),
        })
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
