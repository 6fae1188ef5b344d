//! A host that behaves as Envoy does where that hurts: flow control and a buffer limit, data that
//! can be edited only at its ends and only while it is shown, and data lost after a buffered body
//! is resumed in its middle.

use std::cell::{Cell, RefCell};
use std::collections::HashMap;

use prost::Message;
use tokenweir::{Flow, Host, Metric, Reply, Side};
use tokenweir_ledger::local::SharedData;
use tokenweir_ledger::remote::Call;
use tokenweir_ledger::{StoreError, wire};
use tokenweir_plan::Headers;

pub const BUFFER_LIMIT: usize = 32 * 1024;

/// One direction of the current stream.
#[derive(Default)]
pub struct Pipe {
    pub headers: Headers,
    /// What the receiver has.
    pub got_headers: bool,
    pub got_body: Vec<u8>,
    pub got_end: bool,
    pub overflowed: bool,
    pub buffer_limit: usize,
    /// The data of the running callback, after all that is buffered.
    buffer: Vec<u8>,
    /// Data that is paused under flow control, and not shown again.
    paused: Vec<u8>,
    in_callback: bool,
    showing: bool,
    buffering: bool,
    stopped: bool,
    ended: bool,
}

#[derive(Default)]
pub struct Envoy {
    pub now: Cell<u64>,
    pub shared: Shared,
    pub properties: RefCell<HashMap<String, Vec<u8>>>,
    pub request: RefCell<Pipe>,
    pub response: RefCell<Pipe>,
    pub reply: RefCell<Option<Reply>>,
    pub record: RefCell<Option<serde_json::Value>>,
    pub calls: RefCell<Vec<(u32, Call)>>,
    /// The calls made while the worker's callback was running, whose replies go to it.
    pub workers_calls: RefCell<Vec<u32>>,
    /// The gRPC streams that Envoy knows, and whether the filter may still send on each.
    pub streams: RefCell<HashMap<u32, bool>>,
    /// The admits sent on a stream are among `calls` too. This has their streams and numbers.
    pub piped: RefCell<HashMap<u32, (u32, u64)>>,
    in_worker: Cell<bool>,
    pub has_no_cluster: Cell<bool>,
    pub largest_read: Cell<usize>,
    serial: Cell<u32>,
    metrics: RefCell<Vec<(String, Metric, i64)>>,
}

#[derive(Default)]
pub struct Shared(RefCell<HashMap<String, (Vec<u8>, u32)>>);

impl Pipe {
    pub fn header(&self, name: &str) -> Option<String> {
        self.headers.text(name).map(Into::into)
    }

    /// Whether the receiver can tell that it has all of the message.
    pub fn is_whole(&self) -> bool {
        self.got_headers
            && (self.got_end
                || self.header("content-length") == Some(self.got_body.len().to_string()))
    }

    pub fn is_stopped_at_headers(&self) -> bool {
        self.stopped && !self.got_headers
    }

    /// Whether Envoy would read more from the sender, and show it to the filter.
    pub fn takes_data(&self) -> bool {
        !self.is_stopped_at_headers() && self.paused.len() <= self.buffer_limit
    }

    fn flush(&mut self) {
        self.got_headers = true;
        self.got_body.append(&mut self.paused);
        self.got_body.append(&mut self.buffer);
        self.got_end = self.ended;
        self.stopped = false;
    }
}

impl Envoy {
    pub fn pipe(&self, side: Side) -> &RefCell<Pipe> {
        match side {
            Side::Request => &self.request,
            Side::Response => &self.response,
        }
    }

    /// Runs a headers or trailers callback.
    pub fn mark(&self, side: Side, ends: bool, callback: impl FnOnce() -> Flow) {
        self.pipe(side).borrow_mut().ended = ends;
        self.pipe(side).borrow_mut().in_callback = true;
        let flow = callback();
        self.pipe(side).borrow_mut().in_callback = false;
        match flow {
            Flow::Continue if self.reply.borrow().is_none() => self.pipe(side).borrow_mut().flush(),
            _ => self.pipe(side).borrow_mut().stopped = true,
        }
    }

    /// Runs a body callback.
    pub fn data(&self, side: Side, bytes: &[u8], ends: bool, callback: impl FnOnce(usize) -> Flow) {
        let size = {
            let mut pipe = self.pipe(side).borrow_mut();
            pipe.buffer.extend(bytes);
            pipe.overflowed |= pipe.buffering && pipe.buffer.len() > pipe.buffer_limit;
            (pipe.ended, pipe.showing, pipe.in_callback) = (ends, true, true);
            pipe.buffer.len()
        };
        let flow = callback(size);
        let mut pipe = self.pipe(side).borrow_mut();
        (pipe.showing, pipe.in_callback) = (false, false);
        if self.reply.borrow().is_some() {
            return;
        }
        if flow == Flow::Pause {
            let data = std::mem::take(&mut pipe.buffer);
            pipe.paused.extend(data);
            (pipe.buffering, pipe.stopped) = (false, true);
            return;
        }
        if flow == Flow::Buffer {
            pipe.overflowed |= pipe.buffer.len() > pipe.buffer_limit;
            (pipe.buffering, pipe.stopped) = (true, true);
            return;
        }
        if std::mem::take(&mut pipe.buffering) && !pipe.stopped {
            pipe.buffer.clear();
        }
        pipe.flush();
    }

    /// Runs one of the worker's callbacks.
    pub fn as_worker(&self, callback: impl FnOnce()) {
        self.in_worker.set(true);
        callback();
        self.in_worker.set(false);
    }

    pub fn set_property(&self, path: &str, value: impl AsRef<[u8]>) {
        let mut properties = self.properties.borrow_mut();
        properties.insert(path.into(), value.as_ref().into());
    }

    pub fn stat(&self, name: &str) -> i64 {
        let metrics = self.metrics.borrow();
        let found = metrics
            .iter()
            .find(|(known, ..)| known.strip_prefix("tokenweir.") == Some(name));
        found.unwrap_or_else(|| panic!("no stat {name}")).2
    }

    fn next(&self) -> u32 {
        self.serial.replace(self.serial.get() + 1)
    }

    fn edit(&self, side: Side, edit: impl FnOnce(&mut Vec<u8>)) {
        let mut pipe = self.pipe(side).borrow_mut();
        assert!(
            pipe.showing,
            "the SDK panics if a body is touched outside its callback"
        );
        edit(&mut pipe.buffer);
    }
}

impl SharedData for Shared {
    fn get(&self, key: &str) -> Option<(Vec<u8>, u32)> {
        self.0.borrow().get(key).cloned()
    }

    fn set(&self, key: &str, value: &[u8], cas: u32) -> bool {
        let current = self.get(key).map(|(_, current)| current);
        let matches = current.is_none_or(|current| cas == 0 || cas == current);
        if matches {
            self.0
                .borrow_mut()
                .insert(key.into(), (value.into(), current.unwrap_or(0) + 1));
        }
        matches
    }
}

impl SharedData for Envoy {
    fn get(&self, key: &str) -> Option<(Vec<u8>, u32)> {
        self.shared.get(key)
    }

    fn set(&self, key: &str, value: &[u8], cas: u32) -> bool {
        self.shared.set(key, value, cas)
    }
}

impl Host for Envoy {
    fn now(&self) -> u64 {
        self.now.get()
    }

    fn random(&self) -> u128 {
        u128::from(self.next() + 1).wrapping_mul(0x9e37_79b9_7f4a_7c15_f39c_c060_5ced_c835)
    }

    fn memory_size(&self) -> u64 {
        1 << 20
    }

    fn headers(&self, side: Side) -> Headers {
        self.pipe(side).borrow().headers.clone()
    }

    fn set_header(&self, side: Side, name: &str, value: Option<&str>) {
        let mut pipe = self.pipe(side).borrow_mut();
        assert!(
            !pipe.got_headers,
            "{name} was set after the headers had left"
        );
        let others = pipe
            .headers
            .iter()
            .filter(|(known, _)| *known != name.as_bytes());
        pipe.headers = others.collect();
        pipe.headers.extend(value.map(|value| (name, value)));
    }

    fn add_header(&self, side: Side, name: &str, value: &str) {
        assert_eq!(self.pipe(side).borrow().header(name), None);
        self.set_header(side, name, Some(value));
    }

    fn read_body(&self, side: Side, start: usize, length: usize) -> Vec<u8> {
        self.largest_read.set(self.largest_read.get().max(length));
        let mut bytes = Vec::new();
        self.edit(side, |buffer| {
            bytes = buffer[start..start + length].to_vec()
        });
        bytes
    }

    fn replace_body_start(&self, side: Side, length: usize, bytes: &[u8]) {
        self.edit(side, |buffer| {
            drop(buffer.splice(..length, bytes.iter().copied()))
        });
    }

    fn append_body(&self, side: Side, bytes: &[u8]) {
        self.edit(side, |buffer| buffer.extend(bytes));
    }

    fn property(&self, path: &[&str]) -> Option<Vec<u8>> {
        self.properties.borrow().get(&path.join(".")).cloned()
    }

    fn publish(&self, key: &str, value: &[u8]) {
        assert_eq!(key, "tokenweir.usage");
        assert_eq!(
            self.record
                .replace(Some(serde_json::from_slice(value).unwrap())),
            None
        );
    }

    fn reply(&self, reply: &Reply) {
        assert_eq!(self.reply.replace(Some(reply.clone())), None);
    }

    fn resume(&self, side: Side) {
        let mut pipe = self.pipe(side).borrow_mut();
        assert!(pipe.stopped, "resumed what was not paused");
        assert!(!pipe.in_callback, "resumed a side from its own callback");
        pipe.flush();
    }

    fn enter(&self, _stream: u32) -> bool {
        true
    }

    fn call(&self, _cluster: &str, call: &Call, _timeout_ms: u32) -> Result<u32, StoreError> {
        if self.has_no_cluster.get() {
            return Err(StoreError::NoCluster);
        }
        let token = self.next();
        if self.in_worker.get() {
            self.workers_calls.borrow_mut().push(token);
        }
        self.calls.borrow_mut().push((token, call.clone()));
        Ok(token)
    }

    fn open_stream(&self, _cluster: &str, service: &str, method: &str) -> Option<u32> {
        assert!(self.in_worker.get(), "its messages would go to an exchange");
        assert_eq!((service, method), (wire::SERVICE, wire::PIPELINE));
        if self.has_no_cluster.get() {
            return None;
        }
        let token = self.next();
        self.streams.borrow_mut().insert(token, true);
        Some(token)
    }

    fn send_on_stream(&self, stream: u32, message: &[u8]) -> bool {
        assert!(self.streams.borrow()[&stream], "sent after closing");
        let wire::PipedRequest { number, request } = Message::decode(message).unwrap();
        let call = Call {
            service: wire::SERVICE,
            method: wire::ADMIT,
            message: request,
        };
        let token = self.next();
        self.piped.borrow_mut().insert(token, (stream, number));
        self.calls.borrow_mut().push((token, call));
        true
    }

    fn close_stream(&self, token: u32) {
        let was_open = self.streams.borrow_mut().insert(token, false);
        assert_eq!(was_open, Some(true));
    }

    fn drop_stream(&self, token: u32) {
        assert!(self.streams.borrow_mut().remove(&token).is_some());
    }

    fn define_metric(&self, kind: Metric, name: &str) -> u32 {
        let mut metrics = self.metrics.borrow_mut();
        let position = metrics
            .iter()
            .position(|(known, ..)| known == name)
            .unwrap_or_else(|| {
                metrics.push((name.into(), kind, 0));
                metrics.len() - 1
            });
        position as u32
    }

    fn add_metric(&self, metric: u32, amount: i64) {
        let (name, kind, value) = &mut self.metrics.borrow_mut()[metric as usize];
        assert!(
            amount > 0 || (amount < 0 && *kind == Metric::Gauge),
            "the SDK panics on adding {amount} to {name}"
        );
        *value += amount;
    }
}
