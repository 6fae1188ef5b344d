//! Getting a request its verdict, as soon as enough of it has been read.

use std::rc::Rc;

use tokenweir_meter::{BodyError, Reading};
use tokenweir_plan::{MODEL_HEADER, Needs, Selection};

use super::ai_gateway;
use super::inbound::Inbound;
use crate::account::{Account, Decision, Spent};
use crate::head::{Ask, Head};
use crate::record::{Fate, Record};
use crate::reply::Refusal;
use crate::{Host, Side, Worker};

/// How far a request is on the way to its verdict.
pub enum Judging {
    /// More of the request is needed. It may have been judged for the time being, by Envoy AI
    /// Gateway's word on its model, or on a route that Envoy has since changed.
    Open { provisional: Option<Account> },
    /// Its limits are known, and the account has the verdict or is waiting for it.
    Made(Account),
    /// It was refused before its limits were known.
    Rejected(Fate, Refusal),
}

/// All that a request is judged by.
pub struct Case {
    pub worker: Rc<Worker>,
    pub head: Head,
    pub needs: Needs,
    pub inbound: Inbound,
}

impl Default for Judging {
    fn default() -> Self {
        Self::Open { provisional: None }
    }
}

impl Judging {
    /// Whether what has been read of the request may go to the upstream.
    pub fn decision(&self) -> Decision {
        match self {
            Self::Rejected(..) => Decision::Refused,
            _ => self.account().map_or(Decision::Passes, Account::decision),
        }
    }

    pub fn is_open(&self) -> bool {
        matches!(self, Self::Open { .. })
    }

    /// Whether the request has passed, and nothing is left to check.
    pub fn has_passed(&self) -> bool {
        !self.is_open() && self.decision() == Decision::Passes
    }

    pub fn account(&self) -> Option<&Account> {
        match self {
            Self::Open { provisional } => provisional.as_ref(),
            Self::Made(account) => Some(account),
            Self::Rejected(..) => None,
        }
    }

    pub fn account_mut(&mut self) -> Option<&mut Account> {
        match self {
            Self::Open { provisional } => provisional.as_mut(),
            Self::Made(account) => Some(account),
            Self::Rejected(..) => None,
        }
    }

    /// What to tell the client, with the rate limit headers, if the request is refused.
    pub fn refusal(&self) -> Option<Refusal> {
        if let Self::Rejected(_, refusal) = self {
            return Some(refusal.clone());
        }
        self.account()?.refusal_with_headers()
    }

    /// Judges by the headers, if they tell enough.
    pub fn start(&mut self, host: &impl Host, case: &Case) {
        if let Some((kind, refusal)) = case.unmeterable() {
            case.worker.stats.unmetered(host, kind);
            if case.worker.matcher.plan().settings.refuse_unmetered {
                return self.refuse(host, Fate::Unmeterable, refusal);
            }
        }
        self.advance(host, case, None);
        if let Self::Open { provisional } = self
            && case.can_go_by_gateway()
        {
            let (Case { head, worker, .. }, meter) = (case, &case.inbound.meter);
            let ask = ai_gateway::ask(&head.headers, meter, worker.matcher.plan(), case.needs);
            *provisional = Some(Account::open(host, worker, head, &ask));
        }
    }

    /// Takes in what has been read since the last call. `selection` saves selecting the limits a
    /// second time.
    pub fn advance(&mut self, host: &impl Host, case: &Case, selection: Option<Selection>) {
        if self.decision() == Decision::Refused {
            return;
        }
        if let Some(error) = case.fatal_error() {
            self.refuse(host, Fate::Unreadable, Refusal::unreadable(error));
        } else if case.inbound.is_read() || !case.needs_body() {
            self.conclude(host, case, selection);
        }
    }

    /// Judges by what has been read so far, if the limits are not known yet.
    pub fn conclude(&mut self, host: &impl Host, case: &Case, selection: Option<Selection>) {
        let Self::Open { provisional } = self else {
            return;
        };
        let (Case { head, worker, .. }, ask) = (case, case.ask());
        if let Some(model) = ask.model
            && case.routes_by_model()
            && is_header_value(model)
        {
            host.set_header(Side::Request, MODEL_HEADER, Some(model));
        }
        let selection = selection.unwrap_or_else(|| head.select(host, &worker.matcher, &ask));
        *self = Self::Made(match provisional.take() {
            Some(account) => account.review(host, head, &ask, selection),
            None => Account::open_under(host, worker, head, &ask, selection),
        });
    }

    /// The request's route has changed, and with it perhaps its limits.
    pub fn reopen(&mut self) {
        *self = match std::mem::take(self) {
            Self::Made(account) => Self::Open {
                provisional: Some(account),
            },
            other => other,
        };
    }

    /// Refuses the request on a ground of the filter's own.
    pub fn refuse(&mut self, host: &impl Host, verdict: Fate, refusal: Refusal) {
        match self.account_mut() {
            Some(account) => account.refuse(host, verdict, refusal),
            None => *self = Self::Rejected(verdict, refusal),
        }
    }

    /// Gives back all that the request took, since it will come through the filter again.
    pub fn cancel(self, host: &impl Host) {
        if let Self::Made(account)
        | Self::Open {
            provisional: Some(account),
        } = self
        {
            account.cancel(host);
        }
    }

    /// Charges what is left, and writes the stats, and the usage record if there is one.
    pub fn close(&mut self, host: &impl Host, worker: &Worker, spent: Spent) {
        if let Some(account) = self.account_mut() {
            account.close(host, spent);
            return account.publish_record(host);
        }
        let Self::Rejected(verdict, _) = self else {
            return worker.stats.verdict(host, Fate::Abandoned);
        };
        worker.stats.verdict(host, *verdict);
        Record::new(None, &Reading::default(), *verdict).publish(host);
    }
}

impl Case {
    pub fn routes_by_model(&self) -> bool {
        self.worker.matcher.plan().settings.route_by_model
    }

    fn ask(&self) -> Ask<'_> {
        Ask::of(&self.inbound.meter, &self.worker.matcher, self.needs)
    }

    fn needs_body(&self) -> bool {
        let (needs, meter) = (self.needs, &self.inbound.meter);
        let model_is_in_body = !meter.model_in_path();
        (needs.body_to_select && (model_is_in_body || needs.pointers))
            || (needs.hold && meter.consumes_tokens())
            || (self.routes_by_model() && model_is_in_body)
    }

    /// The gateway's header gives the model and no more. A store that answers at once can wait
    /// for the body to size a hold: its refusal still comes before anything is sent.
    fn can_go_by_gateway(&self) -> bool {
        let waits_for_hold = self.needs.hold && self.worker.store.answers_at_once();
        self.head.is_behind_gateway
            && !waits_for_hold
            && !self.needs.pointers
            && !self.routes_by_model()
    }

    /// If a limit may count this call's usage, but that could never be read: its kind in the stat,
    /// and its refusal.
    fn unmeterable(&self) -> Option<(&'static str, Refusal)> {
        if !self.needs.usage {
            return None;
        }
        match self.inbound.meter.unmeterable() {
            Some(what) => Some((what.label(), Refusal::unmeterable(what))),
            None if self.inbound.is_upgrade => Some((
                "upgrade",
                Refusal::unmeterable("an upgrade to another protocol"),
            )),
            None => None,
        }
    }

    /// A body that cannot be read is no way round a limit that depends on it.
    fn fatal_error(&self) -> Option<&BodyError> {
        let (needs, meter) = (self.needs, &self.inbound.meter);
        let error = meter.error()?;
        let depends = (needs.body_to_select && needs.pointers)
            || ((needs.body_to_select || needs.model_to_price) && !meter.model_in_path());
        let hides_model = depends && meter.is_inference() && meter.consumes_tokens();
        (error.is_conflicting_model() || hides_model).then_some(error)
    }
}

/// HTTP would trim or reject anything else, and Envoy would route by a model that was not judged.
fn is_header_value(text: &str) -> bool {
    !text.contains(char::is_control) && text.trim() == text
}
