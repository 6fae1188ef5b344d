//! All that the filter asks of Envoy.

use tokenweir_ledger::StoreError;
use tokenweir_ledger::local::SharedData;
use tokenweir_ledger::remote::Call;
use tokenweir_plan::Headers;

/// A direction of an exchange.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Side {
    /// From the client.
    Request,
    /// To the client.
    Response,
}

/// What Envoy is to do with what it just showed the filter.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Flow {
    /// Pass it on, with anything paused before it.
    Continue,
    /// Keep it until a later `Continue` or a [`resume`](Host::resume). No body callback comes while
    /// headers are paused. Paused data may be of any size, and is not shown again; once there is
    /// much of it, Envoy stops reading from the sender.
    Pause,
    /// Keep it, and go on with the body: each body callback shows all the data so far. Past
    /// Envoy's buffer limit the request gets 413. Headers can be kept this way only where Envoy
    /// has `allow_on_headers_stop_iteration`.
    Buffer,
}

/// A kind of stat.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Metric {
    /// Only grows.
    Counter,
    /// Grows and shrinks.
    Gauge,
}

/// A response of the filter's own.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Reply {
    /// The HTTP status.
    pub status: u16,
    /// Lower-case names, and values.
    pub headers: Vec<(&'static str, String)>,
    /// Sent in one piece.
    pub body: Vec<u8>,
}

/// Envoy. Methods about a stream concern the one whose callback is running, or the one last
/// [entered](Self::enter).
pub trait Host: SharedData {
    /// Milliseconds since the epoch.
    fn now(&self) -> u64;
    /// Bits that no client can guess and no other worker has.
    fn random(&self) -> u128;
    /// The size of the VM's memory in bytes.
    fn memory_size(&self) -> u64;

    /// The headers of one side.
    fn headers(&self, side: Side) -> Headers;
    /// Replaces or removes a header.
    fn set_header(&self, side: Side, name: &str, value: Option<&str>);
    /// Adds a header that is not there yet, which costs Envoy less than replacing one.
    fn add_header(&self, side: Side, name: &str, value: &str);
    /// Copies bytes out of the data that a body callback is about.
    fn read_body(&self, side: Side, start: usize, length: usize) -> Vec<u8>;
    /// Replaces the first `length` bytes of that data. Envoy cannot edit its middle.
    fn replace_body_start(&self, side: Side, length: usize, bytes: &[u8]);
    /// Appends to that data.
    fn append_body(&self, side: Side, bytes: &[u8]);
    /// One of Envoy's attributes.
    fn property(&self, path: &[&str]) -> Option<Vec<u8>>;
    /// Writes the filter state `wasm.<key>`.
    fn publish(&self, key: &str, value: &[u8]);
    /// Ends the stream with a response of the filter's own.
    fn reply(&self, reply: &Reply);
    /// Passes on what was paused. Not for a callback of the same side, which returns `Continue`.
    fn resume(&self, side: Side);
    /// Turns to a stream from outside its callbacks. False if it is gone.
    fn enter(&self, stream: u32) -> bool;

    /// Starts a gRPC call and returns its token. The reply goes to the stream or worker whose
    /// callback is running, and is dropped if that is gone by then.
    fn call(&self, cluster: &str, call: &Call, timeout_ms: u32) -> Result<u32, StoreError>;
    /// Opens a gRPC stream and returns its token. Only for the worker's own callbacks, to which the
    /// stream's messages and its end come.
    fn open_stream(&self, cluster: &str, service: &str, method: &str) -> Option<u32>;
    /// False if the message was certainly not sent.
    fn send_on_stream(&self, token: u32, message: &[u8]) -> bool;
    /// Says that no more messages will be sent. The other side's still come.
    fn close_stream(&self, token: u32);
    /// Ends a stream both ways, and has Envoy forget it. Once the other side has ended a stream,
    /// this must be called in the callback that tells of it, and nothing may be called after: older
    /// Envoys keep a pointer to the stream that they are about to free.
    fn drop_stream(&self, token: u32);

    /// Creates or finds a stat.
    fn define_metric(&self, kind: Metric, name: &str) -> u32;
    /// Adds to a stat. Envoy refuses 0, and anything below it for a counter.
    fn add_metric(&self, metric: u32, amount: i64);
}
