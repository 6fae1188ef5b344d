//! One request and its response, in the order in which things happen to them.
//!
//! Each callback first tells the parts what has come. [`Call::act`] then does whatever their
//! states call for, so the order of events makes no difference to the outcome.

use std::rc::Rc;

use tokenweir_ledger::StoreError;
use tokenweir_plan::{Headers, MODEL_HEADER, Needs};

use super::ai_gateway;
use super::delivery::Delivery;
use super::inbound::Inbound;
use super::judging::{Case, Judging};
use super::metering;
use super::outbound::{Outbound, Response};
use crate::account::{Account, Decision, Spent, earliest};
use crate::attributes::{self, Cause};
use crate::head::{Ask, Head};
use crate::reply::Caller;
use crate::store::Token;
use crate::{Flow, Host, Side, Worker};

/// How long a refusal waits for the end of a request whose document has closed.
const REFUSAL_WAIT_MS: u64 = 250;

/// An alarm that rings at every tick.
const EVERY_TICK: u64 = 0;

/// One request and its response.
pub struct Call {
    case: Case,
    judging: Judging,
    delivery: Delivery,
    outbound: Outbound,
    /// The route may still change: see [`Head::follow_route`].
    is_route_open: bool,
}

impl Call {
    pub fn new(worker: &Rc<Worker>, head: Head, needs: Needs, end_of_stream: bool) -> Self {
        Self {
            case: Case {
                inbound: Inbound::new(worker, &head.headers, needs, end_of_stream),
                worker: Rc::clone(worker),
                head,
                needs,
            },
            judging: Judging::default(),
            delivery: Delivery::Nothing,
            outbound: Outbound::Awaited,
            is_route_open: false,
        }
    }

    pub fn on_request_headers(&mut self, host: &impl Host) -> Flow {
        let case = &mut self.case;
        case.head.is_behind_gateway = ai_gateway::is_in_front(host, &case.head.headers, case.needs);
        let headers = &case.head.headers;
        case.inbound.edit_headers(host, headers, case.needs);
        if case.routes_by_model() && headers.first(MODEL_HEADER).is_some() {
            host.set_header(Side::Request, MODEL_HEADER, None);
        }
        self.judging.start(host, case);
        self.is_route_open = case.head.depends_on_route() && !case.routes_by_model();
        self.end_request_callback(host, 0)
    }

    pub fn on_request_body(&mut self, host: &impl Host, size: usize, end_of_stream: bool) -> Flow {
        if self.judging.decision() == Decision::Refused {
            // It goes nowhere, and must not fill Envoy's buffer while the request's end is awaited.
            self.case.inbound.gate.receive(size, end_of_stream);
            host.replace_body_start(Side::Request, size, &[]);
            return self.end_request_callback(host, 0);
        }
        self.follow_route(host);
        let (
            Case {
                worker,
                head,
                needs,
                inbound,
                ..
            },
            judging,
        ) = (&mut self.case, &self.judging);
        let mut selected = None;
        let size = inbound.read(host, size, end_of_stream, |meter| {
            let matcher = &worker.matcher;
            worker.wants_forced_usage(match judging {
                Judging::Made(account) => account.selection(),
                _ => selected.insert(head.select(host, matcher, &Ask::of(meter, matcher, *needs))),
            })
        });
        if self.judging.is_open() && self.case.inbound.is_read() {
            self.case.head.is_exposed = !self.case.worker.store.answers_at_once()
                && !self.case.routes_by_model()
                && attributes::is_short_of_router(host);
        }
        self.judging.advance(host, &self.case, selected);
        self.end_request_callback(host, size)
    }

    pub fn on_request_trailers(&mut self, host: &impl Host) -> Flow {
        self.follow_route(host);
        self.case.inbound.read_trailers();
        self.judging.advance(host, &self.case, None);
        self.end_request_callback(host, 0)
    }

    pub fn on_response_headers(&mut self, host: &impl Host, end_of_stream: bool) -> Flow {
        if let Outbound::Refused = self.outbound {
            return Flow::Continue;
        }
        self.follow_route(host);
        if self.judging.is_open() {
            self.judging.advance(host, &self.case, None);
        }
        let headers = host.headers(Side::Response);
        let status = metering::status(&headers);
        if self.may_respond(host, status, end_of_stream) {
            self.start_response(host, headers, end_of_stream);
        } else {
            self.set_outbound(Outbound::KeptBack {
                status,
                end_of_stream,
            });
        }
        self.end_response_callback(host)
    }

    pub fn on_response_body(&mut self, host: &impl Host, size: usize, end_of_stream: bool) -> Flow {
        let Outbound::Flowing(response) = &mut self.outbound else {
            debug_assert!(matches!(self.outbound, Outbound::Refused));
            return Flow::Continue;
        };
        response.on_body(
            host,
            &self.case,
            self.judging.account_mut(),
            (size, end_of_stream),
        );
        response.end_callback(host, &self.case, self.judging.account())
    }

    pub fn on_response_trailers(&mut self, host: &impl Host) -> Flow {
        let Outbound::Flowing(response) = &mut self.outbound else {
            debug_assert!(matches!(self.outbound, Outbound::Refused));
            return Flow::Continue;
        };
        response.on_trailers(host, &self.case, self.judging.account_mut());
        response.end_callback(host, &self.case, self.judging.account())
    }

    pub fn on_reply(&mut self, host: &impl Host, token: Token, reply: Result<&[u8], StoreError>) {
        if let Some(account) = self.judging.account_mut() {
            account.on_reply(host, token, reply);
        }
        self.act(host, None);
    }

    pub fn next_alarm(&self) -> Option<u64> {
        let outbound = match &self.outbound {
            Outbound::Awaited | Outbound::Refused => None,
            // No callback tells when a response that is kept back has ended.
            Outbound::KeptBack { .. } => Some(EVERY_TICK),
            Outbound::Flowing(response) => response.next_alarm(),
            Outbound::Refusing { by } => Some(*by),
        };
        let gathering = self.delivery.is_gathering().then_some(EVERY_TICK);
        let account = self.judging.account().and_then(Account::next_alarm);
        earliest([outbound, gathering, account])
    }

    pub fn on_alarm(&mut self, host: &impl Host, now: u64) {
        if let Some(account) = self.judging.account_mut() {
            account.on_alarm(host, now);
            if let Outbound::Flowing(response) = &mut self.outbound {
                response.on_alarm(host, &self.case, account, now);
            }
        }
        self.delivery.on_alarm(host, now);
        self.act(host, None);
    }

    /// The stream is over, in whatever way.
    pub fn end(mut self, host: &impl Host) {
        let (case, sent_at) = (&self.case, self.delivery.sent_at());
        let spent = match (&mut self.outbound, sent_at) {
            (Outbound::Flowing(response), _) => {
                let account = self.judging.account_mut();
                let spent =
                    account.map(|account| response.spent_in_the_end(host, case, account, sent_at));
                spent.unwrap_or_default()
            }
            (Outbound::Awaited, _) if Cause::of(host) == Cause::Redirect => {
                if case.inbound.has_forced_usage() {
                    case.worker.redirects.note_forced(&case.head.headers);
                }
                return self.judging.cancel(host);
            }
            (Outbound::Awaited | Outbound::KeptBack { .. }, Some(sent_at))
                if self.judging.has_passed() =>
            {
                let waited = host.now().saturating_sub(sent_at);
                case.inbound.meter.abandoned(waited).into()
            }
            _ => Spent::default(),
        };
        if let Some(account) = self.judging.account_mut()
            && account.model().is_none()
        {
            account.set_model(case.inbound.meter.shared_model().cloned());
        }
        self.judging.close(host, &case.worker, spent);
    }

    /// Refuses, starts the response and resumes, as far as each is due. The side whose `callback`
    /// is running is resumed by that callback's result instead.
    fn act(&mut self, host: &impl Host, callback: Option<Side>) {
        if let Outbound::KeptBack {
            status,
            end_of_stream,
        } = self.outbound
            && callback != Some(Side::Response)
            && self.may_respond(host, status, end_of_stream)
        {
            self.start_response(host, host.headers(Side::Response), end_of_stream);
            if let Outbound::Flowing(response) = &mut self.outbound {
                response.note_paused_headers();
            }
        }
        if self.judging.decision() == Decision::Refused {
            self.refuse_if_due(host);
        }
        if callback != Some(Side::Request) && self.request_flow() == Flow::Continue {
            self.case.inbound.gate.open(host);
            self.delivery.note(host, &self.case.inbound, &self.judging);
        }
        if let Outbound::Flowing(response) = &mut self.outbound
            && callback != Some(Side::Response)
        {
            response.resume_if_settled(host, self.judging.account());
        }
    }

    fn end_request_callback(&mut self, host: &impl Host, size: usize) -> Flow {
        self.delivery
            .on_request_callback(host, &self.case, &self.judging);
        let flow = self.request_flow();
        self.case.inbound.gate.end_callback(flow, size);
        self.delivery.note(host, &self.case.inbound, &self.judging);
        self.act(host, Some(Side::Request));
        flow
    }

    fn end_response_callback(&mut self, host: &impl Host) -> Flow {
        self.act(host, Some(Side::Response));
        match &mut self.outbound {
            Outbound::Flowing(response) => {
                response.end_callback(host, &self.case, self.judging.account())
            }
            _ => Flow::Pause,
        }
    }

    /// What may become of the request as far as it has been read.
    fn request_flow(&self) -> Flow {
        match self.judging.decision() {
            Decision::Pending | Decision::Refused => Flow::Pause,
            // The route is not settled until the model's header is set.
            _ if self.judging.is_open() && self.case.routes_by_model() => Flow::Buffer,
            _ if self.delivery.is_gathering() => Flow::Pause,
            Decision::Passes => Flow::Continue,
        }
    }

    /// The first callback after the request's headers have left is the first to know its route.
    fn follow_route(&mut self, host: &impl Host) {
        let Case {
            worker,
            head,
            needs,
            ..
        } = &mut self.case;
        if std::mem::take(&mut self.is_route_open)
            && self.judging.decision() == Decision::Passes
            && head.follow_route(host)
        {
            log::debug!("the request's route has changed");
            *needs = head.needs(host, &worker.matcher);
            self.judging.reopen();
        }
    }

    /// Whether a response may go to the client. An upstream that answers before it has the whole
    /// request is no way round a verdict, so the response waits while the rest is read.
    fn may_respond(&mut self, host: &impl Host, status: u16, end_of_stream: bool) -> bool {
        if self.judging.has_passed() || self.judging.decision() == Decision::Refused {
            return self.judging.has_passed();
        }
        // Envoy shows filters no more of a request once its whole response has come.
        let is_envoys_own = Cause::of(host) != Cause::Upstream;
        let is_cut_off =
            || end_of_stream || is_envoys_own || attributes::upstream_has_finished(host);
        if !metering::is_success(status) {
            return is_envoys_own || (self.judging.is_open() && is_cut_off());
        }
        if self.judging.is_open() && is_cut_off() {
            self.judging.conclude(host, &self.case, None);
        }
        self.judging.has_passed()
    }

    fn start_response(&mut self, host: &impl Host, headers: Headers, end_of_stream: bool) {
        let (sent_at, account) = (self.delivery.sent_at(), self.judging.account_mut());
        let response =
            Response::start(host, &self.case, account, (headers, end_of_stream), sent_at);
        self.set_outbound(Outbound::Flowing(response));
    }

    fn refuse_if_due(&mut self, host: &impl Host) {
        let inbound = &self.case.inbound;
        let is_about_to_end = inbound.gate.is_in_body() && inbound.is_closing();
        match self.outbound {
            // It is too late for a refusal, but the request stays short of its end.
            Outbound::Flowing(_) | Outbound::Refused => {}
            Outbound::Awaited if is_about_to_end => self.set_outbound(Outbound::Refusing {
                by: host.now().saturating_add(REFUSAL_WAIT_MS),
            }),
            Outbound::Refusing { by } if is_about_to_end && host.now() < by => {}
            Outbound::Awaited | Outbound::Refusing { .. } | Outbound::KeptBack { .. } => {
                let refusal = self.judging.refusal();
                debug_assert!(refusal.is_some());
                if let Some(refusal) = refusal {
                    let caller = Caller::of(&self.case.head.headers);
                    host.reply(&refusal.to_reply(inbound.meter.api(), caller, host.now()));
                }
                self.set_outbound(Outbound::Refused);
            }
        }
    }

    fn set_outbound(&mut self, next: Outbound) {
        log::debug!("the response is {}", next.name());
        self.outbound = next;
    }
}
