//! The HTTP request that opens a WebSocket. It is refused if a limit is spent already, but it takes
//! nothing from any, since only turns are charged.

use std::rc::Rc;

use tokenweir_meter::{RequestHead, RequestMeter};
use tokenweir_plan::{Headers, MODEL_HEADER};
use tokenweir_socket::Api;

use crate::account::{Account, Decision, Spent};
use crate::head::{Ask, Head};
use crate::record::Fate;
use crate::reply::{Caller, Refusal};
use crate::{Host, Side, Worker};

pub struct Handshake {
    api: Api,
    pub account: Account,
    /// The model that the URL names.
    pub model: Option<Rc<str>>,
}

/// The API of the WebSocket that a request opens, if its turns can be followed.
pub fn api_of(headers: &Headers) -> Option<Api> {
    let protocols = headers.text("upgrade")?.to_ascii_lowercase();
    // A request with a body is read like any other, whatever else it asks for.
    if !protocols.contains("websocket") || headers.first(":method") != Some(b"GET") {
        return None;
    }
    Api::of(&headers.text(":path")?)
}

impl Handshake {
    /// Edits the request's headers, in their callback, and asks the store.
    pub fn start(host: &impl Host, worker: &Rc<Worker>, head: &Head, api: Api) -> Self {
        let request = RequestHead {
            method: "GET",
            path: &head.headers.text(":path").unwrap_or_default(),
            upgrade: true,
            ..RequestHead::default()
        };
        let meter = RequestMeter::new(&request, &worker.reading);
        // Without an extension there is no compression, so frames can be read as they flow.
        if head.headers.first("sec-websocket-extensions").is_some() {
            host.set_header(Side::Request, "sec-websocket-extensions", None);
        }
        if worker.matcher.plan().settings.route_by_model {
            let is_routable = |model: &&str| model.bytes().all(|byte| byte.is_ascii_graphic());
            host.set_header(
                Side::Request,
                MODEL_HEADER,
                meter.model().filter(is_routable),
            );
        }
        let ask = Ask {
            model: meter.model(),
            consumes_tokens: true,
            // Without a model in the URL, the messages name it.
            is_inference: meter.model().is_some(),
            ..Ask::default()
        };
        let mut account = Account::look(host, worker, head, &ask);
        if let Some(error) = meter.error() {
            account.refuse(host, Fate::Unreadable, Refusal::unreadable(error));
        }
        let model = meter.shared_model().cloned();
        account.set_model(model.clone());
        Self {
            api,
            account,
            model,
        }
    }

    /// Holds end soon, so they are no ground to refuse a whole connection.
    pub fn decision(&self) -> Decision {
        match self.verdict() {
            Fate::Admitted => Decision::Passes,
            _ => self.account.decision(),
        }
    }

    pub fn verdict(&self) -> Fate {
        match self.account.verdict() {
            Fate::Held => Fate::Admitted,
            verdict => verdict,
        }
    }

    pub fn send_refusal(&self, host: &impl Host, headers: &Headers) {
        let api = match self.api {
            Api::GeminiLive => tokenweir_meter::Api::Gemini,
            Api::Realtime | Api::Responses => tokenweir_meter::Api::OpenAi,
        };
        if let Some(refusal) = self.account.refusal_with_headers() {
            host.reply(&refusal.to_reply(api, Caller::of(headers), host.now()));
        }
    }

    /// Adds the rate limit headers to the response.
    pub fn describe_limits(&self, host: &impl Host) {
        (self.account).describe_limits(&mut |name, value| {
            host.set_header(Side::Response, name, value);
        });
    }

    /// Writes the stats. Closing the account of one that passed would count it as a turn.
    pub fn count(&mut self, host: &impl Host, worker: &Worker) {
        if self.decision() == Decision::Passes {
            worker.stats.verdict(host, self.verdict());
        } else {
            self.account.close(host, Spent::default());
        }
    }
}
