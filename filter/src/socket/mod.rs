//! A WebSocket whose turns are judged and charged one by one.
//!
//! The `handshake` opens it. A [`Conversation`] then reads the frames, `turns` keeps an account for
//! each turn, `delivery` gets the bytes through Envoy, and `total` sums up the usage record.

mod delivery;
mod handshake;
mod total;
mod turns;

use std::rc::Rc;

use tokenweir_ledger::StoreError;
use tokenweir_plan::Needs;
use tokenweir_socket::{Api, Conversation};

use self::delivery::{ToClient, ToServer};
use self::handshake::Handshake;
pub use self::handshake::api_of;
use self::turns::Turns;
use crate::account::{Decision, earliest};
use crate::head::Head;
use crate::store::Token;
use crate::{Flow, Host, Side, Worker};

/// A WebSocket, from the headers of its handshake on. It takes the callbacks that an
/// [`Exchange`](crate::Exchange) does.
pub struct Socket {
    handshake: Handshake,
    /// The upstream has agreed to the WebSocket. Any other response passes unread.
    is_open: bool,
    conversation: Conversation,
    turns: Turns,
    to_server: ToServer,
    to_client: ToClient,
}

impl Socket {
    /// Starts in the request's headers callback, and says what that is to return.
    pub fn start(
        host: &impl Host,
        worker: &Rc<Worker>,
        head: Head,
        needs: Needs,
        api: Api,
    ) -> (Self, Flow) {
        let handshake = Handshake::start(host, worker, &head, api);
        let decision = handshake.decision();
        if decision == Decision::Refused {
            handshake.send_refusal(host, &head.headers);
        }
        let socket = Self {
            conversation: Conversation::new(api, handshake.model.clone(), &worker.reading),
            handshake,
            is_open: false,
            turns: Turns::new(Rc::clone(worker), api, head, needs),
            to_server: ToServer::default(),
            to_client: ToClient::default(),
        };
        match decision {
            Decision::Passes => (socket, Flow::Continue),
            Decision::Pending | Decision::Refused => (socket, Flow::Pause),
        }
    }

    /// The handshake's response has come, from the upstream or from Envoy itself.
    pub fn on_response_headers(&mut self, host: &impl Host) -> Flow {
        if self.handshake.decision() == Decision::Passes {
            self.is_open = host.headers(Side::Response).first(":status") == Some(b"101");
            self.handshake.describe_limits(host);
            self.turns.follow_route(host);
        }
        Flow::Continue
    }

    /// Frames have come from the client. It should wait for the handshake's response, but what it
    /// sends before that is read all the same.
    pub fn on_request_body(&mut self, host: &impl Host, size: usize) -> Flow {
        let Self {
            conversation,
            turns,
            ..
        } = self;
        let read = |conversation: &mut Conversation, bytes: &[u8]| {
            conversation.from_client(bytes, host.now());
            turns.advance(host, conversation);
        };
        let flow = self.to_server.on_data(host, conversation, size, read);
        self.to_client.release(host, self.turns.is_waiting());
        flow
    }

    /// Frames have come from the server.
    pub fn on_response_body(&mut self, host: &impl Host, size: usize, end_of_stream: bool) -> Flow {
        if !self.is_open {
            return Flow::Continue;
        }
        let Self {
            conversation,
            turns,
            ..
        } = self;
        let written = delivery::rewrite(host, Side::Response, size, |bytes| {
            conversation.from_server(bytes);
            turns.advance(host, conversation);
            conversation.take_for_client()
        });
        if end_of_stream {
            conversation.finish();
            turns.advance(host, conversation);
        }
        if self.to_server.needs_callback(conversation) {
            conversation.ping_client();
        }
        let written =
            written + delivery::append(host, Side::Response, &conversation.take_for_client());
        self.to_server.release(host, conversation);
        self.to_client
            .end_data(written > 0 || end_of_stream, turns.is_waiting())
    }

    /// Takes the reply to a call made from one of this stream's callbacks.
    pub fn on_reply(&mut self, host: &impl Host, token: Token, reply: Result<&[u8], StoreError>) {
        if !self.handshake.account.on_reply(host, token, reply) {
            self.turns.on_reply(host, token, reply);
            return self.move_on(host);
        }
        match self.handshake.decision() {
            Decision::Passes => host.resume(Side::Request),
            Decision::Refused => self.handshake.send_refusal(host, &self.turns.head.headers),
            Decision::Pending => {}
        }
    }

    /// When to call [`on_alarm`](Self::on_alarm).
    pub fn next_alarm(&self) -> Option<u64> {
        earliest([self.turns.next_alarm(), self.to_server.next_alarm()])
    }

    /// Does what is due.
    pub fn on_alarm(&mut self, host: &impl Host, now: u64) {
        self.turns.on_alarm(host, &self.conversation, now);
        self.to_server.on_alarm(host);
        self.move_on(host);
    }

    /// The stream is over. Turns that it cut short are charged an estimate.
    pub fn end(mut self, host: &impl Host) {
        self.handshake.count(host, &self.turns.worker);
        self.conversation.finish();
        let total = self.turns.close(host, &mut self.conversation);
        total.publish(host, &self.handshake.account, self.handshake.verdict());
    }

    fn move_on(&mut self, host: &impl Host) {
        self.turns.advance(host, &mut self.conversation);
        self.to_server.release(host, &mut self.conversation);
        self.to_client.release(host, self.turns.is_waiting());
    }
}
