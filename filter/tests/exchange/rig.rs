//! A worker on the model of Envoy, with a quota service whose replies the test releases.

use std::cell::RefCell;
use std::rc::Rc;

use prost::Message;
use serde_json::{Value, json};
use tokenweir::{Exchange, Side, Worker};
use tokenweir_expr::compile::{Role, compile};
use tokenweir_ledger::StoreError;
use tokenweir_ledger::wire::PipedReply;

use crate::envoy::{BUFFER_LIMIT, Envoy, Pipe};
use crate::service::Service;

const UNAVAILABLE: u32 = 14;
pub const CHAT: &str = "/v1/chat/completions";
pub const ASK: &str = r#"{"model":"m","messages":[{"role":"user","content":"Hello there"}]}"#;

pub struct Rig {
    pub envoy: Envoy,
    pub worker: Rc<Worker>,
    pub exchange: Rc<RefCell<Exchange>>,
    /// The sum that the service has been charged.
    pub served: u64,
    config: String,
    pub service: Service,
}

/// A limit of total tokens an hour for each tenant of model `m`, changed by `changes`.
pub fn limit(ceiling: u64, changes: Value) -> Value {
    let mut limit = json!({
        "policy": "QuotaPolicy/default/test", "name": "tenants", "id": "0123456789abcdef",
        "when": [{"text": ["model", {"exact": "m"}]}],
        "key": [{"text": {"header": "x-tenant"}}],
        "ceiling": ceiling, "window": {"sliding": {"seconds": 3600}},
        "response_cost": {"tokens": "total"},
    });
    limit
        .as_object_mut()
        .unwrap()
        .extend(changes.as_object().unwrap().clone());
    limit
}

pub fn program(source: &str, role: Role) -> Value {
    json!(compile(source, role).ok().unwrap().program)
}

pub fn remote() -> Value {
    json!({"store": {"quota_service": {}}})
}

pub fn answer(tokens: u64) -> String {
    json!({"choices": [], "usage": {"prompt_tokens": 1, "completion_tokens": tokens - 1, "total_tokens": tokens}}).to_string()
}

impl Rig {
    pub fn new(settings: Value, limits: &[Value]) -> Self {
        let bound: Vec<_> = (0..limits.len()).collect();
        let config = json!({"version": 1, "settings": settings, "limits": limits, "layers": [{"bindings": [{"limits": bound}]}]}).to_string();
        let envoy = Envoy::default();
        envoy.now.set(1_800_000_000_000);
        let worker = Worker::new(&envoy, config.as_bytes()).unwrap();
        Self {
            exchange: Exchange::new(&worker, 0),
            envoy,
            worker,
            served: 0,
            config,
            service: Service::new(),
        }
    }

    /// Replaces the worker, as a config reload that also destroys the VM does.
    pub fn reload(&mut self) {
        self.worker.retire(&self.envoy);
        self.worker = Worker::new(&self.envoy, self.config.as_bytes()).unwrap();
    }

    /// Starts a stream. Later headers replace the defaults.
    pub fn open(&mut self, headers: &[(&str, &str)], ends: bool) {
        let defaults = [
            (":method", "POST"),
            (":path", CHAT),
            ("content-type", "application/json"),
            ("x-tenant", "alice"),
        ];
        let kept = defaults
            .iter()
            .filter(|(name, _)| headers.iter().all(|(given, _)| given != name));
        self.exchange = Exchange::new(&self.worker, 1);
        self.envoy.reply.take();
        self.envoy.record.take();
        self.envoy.response.take();
        (self.envoy.properties.borrow_mut()).retain(|path, _| !path.starts_with("response."));
        self.headers(
            Side::Request,
            &kept.chain(headers).copied().collect::<Vec<_>>(),
            ends,
        );
    }

    pub fn headers(&self, side: Side, headers: &[(&str, &str)], ends: bool) {
        let mut pipe = Pipe::default();
        pipe.headers = headers.iter().copied().collect();
        pipe.buffer_limit = BUFFER_LIMIT;
        self.envoy.pipe(side).replace(pipe);
        if side == Side::Response {
            let mut properties = self.envoy.properties.borrow_mut();
            let details = properties.entry("response.code_details".into());
            details.or_insert_with(|| "via_upstream".into());
        }
        let mut exchange = self.exchange.borrow_mut();
        self.envoy.mark(side, ends, || match side {
            Side::Request => exchange.on_request_headers(&self.envoy, ends),
            Side::Response => exchange.on_response_headers(&self.envoy, ends),
        });
    }

    pub fn data(&self, side: Side, bytes: impl AsRef<[u8]>, ends: bool) {
        let mut exchange = self.exchange.borrow_mut();
        if self.envoy.reply.borrow().is_none() {
            self.envoy
                .data(side, bytes.as_ref(), ends, |size| match side {
                    Side::Request => exchange.on_request_body(&self.envoy, size, ends),
                    Side::Response => exchange.on_response_body(&self.envoy, size, ends),
                });
        }
    }

    pub fn trailers(&self, side: Side) {
        let mut exchange = self.exchange.borrow_mut();
        if self.envoy.reply.borrow().is_none() {
            self.envoy.mark(side, true, || match side {
                Side::Request => exchange.on_request_trailers(&self.envoy),
                Side::Response => exchange.on_response_trailers(&self.envoy),
            });
        }
    }

    /// Sends a whole request, and lets the service answer.
    pub fn ask(&mut self, headers: &[(&str, &str)], body: &str) {
        self.open(headers, false);
        if self.envoy.request.borrow().is_stopped_at_headers() {
            self.serve();
        }
        self.data(Side::Request, body, true);
        self.serve();
    }

    pub fn respond(&self, status: &str, body: &str) {
        self.headers(
            Side::Response,
            &[(":status", status), ("content-type", "application/json")],
            false,
        );
        self.data(Side::Response, body, true);
    }

    /// One whole exchange. Returns the status.
    pub fn spend(&mut self, tokens: u64) -> u16 {
        self.ask(&[], ASK);
        if self.status().is_none() {
            self.respond("200", &answer(tokens));
            self.serve();
        }
        self.end();
        self.status().unwrap_or(200)
    }

    /// What the binding limit has spent or holds, by a request that costs nothing.
    pub fn used(&mut self) -> u64 {
        self.ask(&[], ASK);
        if self.status().is_none() {
            self.respond("500", "{}");
            self.serve();
        }
        self.end();
        let figure = |name| -> u64 {
            let header = self.reply_header(name);
            let header = header.or_else(|| self.envoy.response.borrow().header(name));
            header.unwrap().parse().unwrap()
        };
        figure("x-ratelimit-limit") - figure("x-ratelimit-remaining")
    }

    /// Ends the stream, and returns its record.
    pub fn end(&mut self) -> Value {
        self.exchange.borrow_mut().on_end(&self.envoy);
        self.envoy.record.borrow().clone().unwrap_or_default()
    }

    /// The status of the filter's own reply.
    pub fn status(&self) -> Option<u16> {
        self.envoy.reply.borrow().as_ref().map(|reply| reply.status)
    }

    pub fn reply_header(&self, name: &str) -> Option<String> {
        let reply = self.envoy.reply.borrow();
        reply
            .as_ref()?
            .headers
            .iter()
            .find(|(known, _)| *known == name)
            .map(|(_, value)| value.clone())
    }

    pub fn tick(&self, milliseconds: u64) {
        self.envoy.now.set(self.envoy.now.get() + milliseconds);
        self.envoy.as_worker(|| self.worker.tick(&self.envoy));
    }

    /// Passes time, with the worker ticking and the service answering.
    pub fn wait(&mut self, milliseconds: u64) {
        for _ in 0..milliseconds / 25 {
            self.tick(25);
            self.serve();
        }
    }

    /// Applies every call made so far, and delivers the replies.
    pub fn serve(&mut self) {
        for (token, reply) in self.apply() {
            self.deliver(token, Ok(&reply));
        }
    }

    /// Applies every call made so far, and loses the replies.
    pub fn serve_and_fail(&mut self) {
        for (token, _) in self.apply() {
            self.deliver(token, Err(StoreError::Timeout));
        }
    }

    pub fn deliver(&self, token: u32, reply: Result<&[u8], StoreError>) {
        let envoy = &self.envoy;
        let piped = envoy.piped.borrow().get(&token).copied();
        if let Some((stream, number)) = piped {
            match reply {
                Ok(response) => self.say(stream, number, 0, response),
                Err(_) => self.say(stream, number, UNAVAILABLE, &[]),
            }
        } else if envoy.workers_calls.borrow().contains(&token) {
            envoy.as_worker(|| self.worker.on_reply(envoy, token, reply));
        } else {
            self.exchange.borrow_mut().on_reply(envoy, token, reply);
        }
    }

    /// Has the service send a message on a stream, if that still exists.
    pub fn say(&self, stream: u32, number: u64, status: u32, response: &[u8]) {
        let reply = PipedReply {
            number,
            status,
            response: response.to_vec(),
        };
        let (envoy, message) = (&self.envoy, reply.encode_to_vec());
        if envoy.streams.borrow().contains_key(&stream) {
            envoy.as_worker(|| self.worker.on_stream_message(envoy, stream, &message));
        }
    }

    /// Makes the worker busy with another tenant's requests, which cost nothing. Returns the stream
    /// that it then opens, if it does. The service has yet to greet it.
    pub fn get_busy(&mut self) -> Option<u32> {
        for _ in 0..16 {
            self.ask(&[("x-tenant", "crowd")], ASK);
            self.respond("500", "{}");
            self.end();
        }
        self.wait(25);
        let streams = self.envoy.streams.borrow();
        let mut open = streams.iter().filter(|(_, is_open)| **is_open);
        open.next().map(|(token, _)| *token)
    }

    /// Returns a stream that takes admits.
    pub fn start_piping(&mut self) -> u32 {
        let stream = self.get_busy().unwrap();
        self.say(stream, 0, 0, &[]);
        stream
    }

    fn apply(&mut self) -> Vec<(u32, Vec<u8>)> {
        let (calls, now) = (self.envoy.calls.take(), self.envoy.now.get());
        let answer = |(token, call)| (token, self.service.answer(&call, now));
        let replies = calls.into_iter().map(answer).collect();
        self.served = self.service.charged;
        replies
    }
}
