//! One request and its response. The phases are the files of this folder, in this order:
//! `read`, `admit`, `respond`, `settle`.

mod admit;
mod read;
mod respond;
mod settle;

use std::cell::{Cell, RefCell};
use std::rc::{Rc, Weak};

use tokenweir_ledger::{Admit, StoreError};
use tokenweir_meter::{Reading, RequestMeter};
use tokenweir_plan::{Headers, Needs, Selection, Serving};

use crate::gate::Gate;
use crate::meters::Meters;
use crate::origin::Known;
use crate::record::Verdict;
use crate::store::{InFlight, Settling};
use crate::{Host, Reply, Side, Worker};

/// One request and its response.
///
/// Call the `on_` methods as Envoy's callbacks come, and do what they return. Pass the replies to
/// calls made from them to [`on_reply`](Self::on_reply). Call [`on_end`](Self::on_end) however the
/// stream ends; calling it twice does no harm.
pub struct Exchange {
    worker: Rc<Worker>,
    this: Weak<RefCell<Self>>,
    stream: u32,
    phase: Phase,
    needs: Needs,
    request: Gate,
    response: Gate,
    /// Lives until the response's meter takes over.
    request_meter: Option<Box<RequestMeter>>,
    response_meter: Option<Box<Meters>>,
    /// A filter in front had all of the request before this one saw its headers.
    was_buffered: bool,
    /// The request was changed so that its stream reports usage.
    forced_usage: bool,
    /// The stream now carries another protocol, whose frames are not read.
    upgraded: bool,
    /// The client may act on the last event, and not wait for the end of the response.
    is_event_stream: bool,
    model: Option<Rc<str>>,
    verdict: Verdict,
    /// Present once the limits are selected, if there are any.
    account: Option<Box<Account>>,
    /// The response's end waits for these calls, and until this time.
    settling: Vec<Settling>,
    open_at: Option<u64>,
    renew_at: Option<u64>,
    alarm: Option<u64>,
}

enum Phase {
    /// The filter has no more to do with the stream.
    Untouched,
    /// The verdict needs the body.
    Reading(Box<Head>),
    /// The store has been asked.
    Asking(InFlight),
    /// The request passes.
    Passing,
    /// The reply waits for the end of the request, which is about to come: sent before it, it
    /// would make Envoy close the client's connection.
    Refusing(Reply),
    /// The reply is sent.
    Refused,
}

/// What selecting the limits needs, besides the body.
struct Head {
    headers: Headers,
    known: Known,
    time: u64,
    /// The limits, if they were selected already to decide on an edit.
    selection: Cell<Option<Selection>>,
}

/// A request's dealings with its counters. Every list is in the order of `selection.applied`.
struct Account {
    selection: Selection,
    admit: Admit,
    /// What the store said, if it answered, and when.
    answer: Option<tokenweir_ledger::Verdict>,
    answered_at: u64,
    /// The store has holds of this request.
    holding: bool,
    /// Known from the response's headers on.
    serving: Option<Serving>,
    /// What has been settled, and the response costs that it came to.
    settled: Option<Reading>,
    charged: Vec<u64>,
}

impl Exchange {
    /// Starts an exchange for the stream that Envoy calls `stream`.
    pub fn new(worker: &Rc<Worker>, stream: u32) -> Rc<RefCell<Self>> {
        Rc::new_cyclic(|this| {
            RefCell::new(Self {
                worker: Rc::clone(worker),
                this: Weak::clone(this),
                stream,
                phase: Phase::Untouched,
                needs: Needs::default(),
                request: Gate::new(Side::Request),
                response: Gate::new(Side::Response),
                request_meter: None,
                response_meter: None,
                was_buffered: false,
                forced_usage: false,
                upgraded: false,
                is_event_stream: false,
                model: None,
                verdict: Verdict::Abandoned,
                account: None,
                settling: Vec::new(),
                open_at: None,
                renew_at: None,
                alarm: None,
            })
        })
    }

    /// Takes the reply to a call made from one of this exchange's callbacks.
    pub fn on_reply(&mut self, host: &impl Host, token: u32, reply: Result<&[u8], StoreError>) {
        match self.phase {
            Phase::Asking(call) if call.token == token => self.on_admit_reply(host, call, reply),
            _ => self.on_settle_reply(host, token, reply),
        }
    }

    pub(crate) fn on_alarm(&mut self, host: &impl Host, now: u64) {
        self.alarm = None;
        if self.renew_at.is_some_and(|time| time <= now) {
            self.renew_holds(host, now);
        }
        if self.open_at.is_some_and(|time| time <= now) {
            self.open_at = None;
            if self.settling.is_empty() {
                self.response.force_open(host);
            }
        }
        self.update_alarm();
    }

    fn update_alarm(&mut self) {
        let next = self.open_at.into_iter().chain(self.renew_at).min();
        if next != self.alarm {
            self.worker
                .set_alarm(self.stream, &self.this, self.alarm, next);
            self.alarm = next;
        }
    }
}
