//! One HTTP stream.
//!
//! Most streams carry one [`Call`]: a request and its response. A call has three parts, and none
//! of them calls back into it: `inbound` reads the request, `judging` gets it a verdict, and
//! `outbound` meters the response.

mod ai_gateway;
mod call;
mod delivery;
mod inbound;
mod judging;
mod later;
mod metering;
mod outbound;
mod redirects;

use std::cell::RefCell;
use std::rc::{Rc, Weak};

use tokenweir_ledger::StoreError;
use tokenweir_plan::Needs;

use self::call::Call;
pub(crate) use self::redirects::Redirects;
use crate::head::Head;
use crate::record::Fate;
use crate::socket::{self, Socket};
use crate::store::Token;
use crate::{Flow, Host, Worker, balance};

/// One HTTP stream.
///
/// Call the `on_` methods as Envoy's callbacks come, and do what they return. Pass the replies to
/// calls made from them to [`on_reply`](Self::on_reply). Call [`on_end`](Self::on_end) however the
/// stream ends; calling it twice does no harm.
pub struct Exchange {
    worker: Rc<Worker>,
    this: Weak<RefCell<Self>>,
    stream: u32,
    handler: Handler,
    /// When the worker is to call [`on_alarm`](Self::on_alarm).
    alarm: Option<u64>,
}

/// What takes the stream's callbacks.
enum Handler {
    /// No limit covers the stream, or it is over.
    Nobody,
    /// The stream's route has no limits, but Envoy may yet choose another.
    Unmatched {
        head: Box<Head>,
        has_body: bool,
    },
    Call(Box<Call>),
    /// A WebSocket whose turns are judged one by one.
    Socket(Box<Socket>),
    /// The filter answers the request itself.
    Balance(Box<balance::Query>),
}

impl Exchange {
    /// Starts an exchange for the stream that Envoy calls `stream`.
    pub fn new(worker: &Rc<Worker>, stream: u32) -> Rc<RefCell<Self>> {
        Rc::new_cyclic(|this| {
            RefCell::new(Self {
                worker: Rc::clone(worker),
                this: Weak::clone(this),
                stream,
                handler: Handler::Nobody,
                alarm: None,
            })
        })
    }

    /// The request's headers have come.
    pub fn on_request_headers(&mut self, host: &impl Host, end_of_stream: bool) -> Flow {
        let Worker { matcher, stats, .. } = &*self.worker;
        let head = Head::read(host, matcher);
        if balance::Query::is_asked(matcher, &head.headers) {
            let query = balance::Query::start(host, &self.worker, &head);
            self.handler = Handler::Balance(Box::new(query));
            return Flow::Pause;
        }
        let needs = head.needs(host, matcher);
        if needs.any || matcher.plan().settings.route_by_model {
            if let Some(api) = socket::api_of(&head.headers) {
                let (socket, flow) = Socket::start(host, &self.worker, head, needs, api);
                self.handler = Handler::Socket(Box::new(socket));
                return self.finish(flow);
            }
            let mut call = Box::new(Call::new(&self.worker, head, needs, end_of_stream));
            let flow = call.on_request_headers(host);
            self.handler = Handler::Call(call);
            return self.finish(flow);
        }
        if head.depends_on_route() {
            let (head, has_body) = (Box::new(head), !end_of_stream);
            self.handler = Handler::Unmatched { head, has_body };
        } else {
            stats.verdict(host, Fate::Unmatched);
        }
        Flow::Continue
    }

    /// Some of the request's body has come.
    pub fn on_request_body(&mut self, host: &impl Host, size: usize, end_of_stream: bool) -> Flow {
        let flow = match self.handler(host) {
            Handler::Nobody | Handler::Unmatched { .. } => return Flow::Continue,
            Handler::Call(call) => call.on_request_body(host, size, end_of_stream),
            Handler::Socket(socket) => socket.on_request_body(host, size),
            Handler::Balance(_) => Flow::Pause,
        };
        self.finish(flow)
    }

    /// The request's trailers have come.
    pub fn on_request_trailers(&mut self, host: &impl Host) -> Flow {
        let flow = match self.handler(host) {
            Handler::Nobody | Handler::Unmatched { .. } => return Flow::Continue,
            Handler::Call(call) => call.on_request_trailers(host),
            Handler::Socket(_) => Flow::Continue,
            Handler::Balance(_) => Flow::Pause,
        };
        self.finish(flow)
    }

    /// The response's headers have come, from the upstream or from Envoy itself.
    pub fn on_response_headers(&mut self, host: &impl Host, end_of_stream: bool) -> Flow {
        let flow = match self.handler(host) {
            Handler::Nobody | Handler::Unmatched { .. } => return Flow::Continue,
            Handler::Call(call) => call.on_response_headers(host, end_of_stream),
            Handler::Socket(socket) => socket.on_response_headers(host),
            Handler::Balance(_) => Flow::Continue,
        };
        self.finish(flow)
    }

    /// Some of the response's body has come.
    pub fn on_response_body(&mut self, host: &impl Host, size: usize, end_of_stream: bool) -> Flow {
        let flow = match self.handler(host) {
            Handler::Nobody | Handler::Unmatched { .. } => return Flow::Continue,
            Handler::Call(call) => call.on_response_body(host, size, end_of_stream),
            Handler::Socket(socket) => socket.on_response_body(host, size, end_of_stream),
            Handler::Balance(_) => Flow::Continue,
        };
        self.finish(flow)
    }

    /// The response's trailers have come.
    pub fn on_response_trailers(&mut self, host: &impl Host) -> Flow {
        let flow = match self.handler(host) {
            Handler::Nobody | Handler::Unmatched { .. } => return Flow::Continue,
            Handler::Call(call) => call.on_response_trailers(host),
            Handler::Socket(_) | Handler::Balance(_) => Flow::Continue,
        };
        self.finish(flow)
    }

    /// Takes the reply to a call made from one of this exchange's callbacks.
    pub fn on_reply(&mut self, host: &impl Host, token: u32, reply: Result<&[u8], StoreError>) {
        self.take_reply(host, Token::Call(token), reply);
    }

    pub(crate) fn take_reply(
        &mut self,
        host: &impl Host,
        token: Token,
        reply: Result<&[u8], StoreError>,
    ) {
        match &mut self.handler {
            Handler::Nobody | Handler::Unmatched { .. } => {}
            Handler::Call(call) => call.on_reply(host, token, reply),
            Handler::Socket(socket) => socket.on_reply(host, token, reply),
            Handler::Balance(query) => query.on_reply(host, token, reply),
        }
        self.tell_worker();
    }

    pub(crate) fn on_alarm(&mut self, host: &impl Host, now: u64) {
        self.alarm = None;
        match &mut self.handler {
            Handler::Nobody | Handler::Unmatched { .. } => {}
            Handler::Call(call) => call.on_alarm(host, now),
            Handler::Socket(socket) => socket.on_alarm(host, now),
            Handler::Balance(_) => {}
        }
        self.tell_worker();
    }

    /// The stream is over: finished, refused, reset or left by the client.
    pub fn on_end(&mut self, host: &impl Host) {
        match std::mem::replace(&mut self.handler, Handler::Nobody) {
            Handler::Nobody => {}
            Handler::Unmatched { .. } => self.worker.stats.verdict(host, Fate::Unmatched),
            Handler::Call(call) => call.end(host),
            Handler::Socket(socket) => socket.end(host),
            Handler::Balance(_) => self.worker.stats.verdict(host, Fate::Exempt),
        }
        self.tell_worker();
    }

    /// The handler, for a callback that comes after the request's headers have reached the router.
    fn handler(&mut self, host: &impl Host) -> &mut Handler {
        if let Handler::Unmatched { .. } = self.handler {
            self.match_again(host);
        }
        &mut self.handler
    }

    fn match_again(&mut self, host: &impl Host) {
        let Worker { matcher, stats, .. } = &*self.worker;
        let unmatched = std::mem::replace(&mut self.handler, Handler::Nobody);
        if let Handler::Unmatched { mut head, has_body } = unmatched
            && head.follow_route(host)
            && let needs = head.needs(host, matcher)
            && needs.any
        {
            // The headers have left, so there is no room for an edit of the body.
            let needs = Needs {
                unforced: true,
                ..needs
            };
            let call = Call::new(&self.worker, *head, needs, !has_body);
            self.handler = Handler::Call(Box::new(call));
        } else {
            stats.verdict(host, Fate::Unmatched);
        }
    }

    fn finish(&mut self, flow: Flow) -> Flow {
        self.tell_worker();
        flow
    }

    /// Ends every callback: the worker learns which answers are for this exchange, and when to wake it.
    fn tell_worker(&mut self) {
        self.worker.claim_piped(self.stream, &self.this);
        let next = match &self.handler {
            Handler::Nobody | Handler::Unmatched { .. } => None,
            Handler::Call(call) => call.next_alarm(),
            Handler::Socket(socket) => socket.next_alarm(),
            Handler::Balance(_) => None,
        };
        if next != self.alarm {
            self.worker
                .set_alarm(self.stream, &self.this, self.alarm, next);
            self.alarm = next;
        }
    }
}
