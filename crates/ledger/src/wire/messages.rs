//! The messages, field for field.

use prost::{Message, Oneof};

use crate::{Calendar, Line, Part, Refund};

/// An admit on a stream.
#[derive(Clone, PartialEq, Message)]
pub struct PipedRequest {
    /// Chosen by the caller. Never 0.
    #[prost(uint64, tag = "1")]
    pub number: u64,
    /// An encoded [`AdmitRequest`].
    #[prost(bytes = "vec", tag = "2")]
    pub request: Vec<u8>,
}

/// The answer to a [`PipedRequest`], or with number 0 the server's greeting.
#[derive(Clone, PartialEq, Message)]
pub struct PipedReply {
    /// The request's.
    #[prost(uint64, tag = "1")]
    pub number: u64,
    /// The gRPC status that a call of its own would have had.
    #[prost(uint32, tag = "2")]
    pub status: u32,
    /// An encoded [`AdmitResponse`], if the status is 0.
    #[prost(bytes = "vec", tag = "3")]
    pub response: Vec<u8>,
}

/// One request's question about all its limits.
#[derive(Clone, PartialEq, Message)]
pub struct AdmitRequest {
    /// Separates fleets that share a store.
    #[prost(string, tag = "1")]
    pub domain: String,
    /// 16 bytes.
    #[prost(bytes = "vec", tag = "2")]
    pub request_id: Vec<u8>,
    /// Required if any check writes.
    #[prost(message, optional, tag = "3")]
    pub stamp: Option<Stamp>,
    /// Distinct counters.
    #[prost(message, repeated, tag = "4")]
    pub checks: Vec<Check>,
    /// Which checks must have room.
    #[prost(message, optional, tag = "5")]
    pub rule: Option<Rule>,
    /// How long the holds last.
    #[prost(uint64, tag = "6")]
    pub hold_ttl_ms: u64,
    /// The caller's [`super::REVISION`].
    #[prost(uint32, tag = "7")]
    pub revision: u32,
}

/// The verdict.
#[derive(Clone, PartialEq, Message)]
pub struct AdmitResponse {
    /// Whether the request may pass.
    #[prost(bool, tag = "1")]
    pub admitted: bool,
    /// One for each check.
    #[prost(message, repeated, tag = "2")]
    pub standings: Vec<Standing>,
    /// Given in place of a verdict.
    #[prost(message, optional, tag = "3")]
    pub setback: Option<Setback>,
}

/// See [`crate::Setback`].
#[derive(Clone, Copy, PartialEq, Message)]
pub struct Setback {
    /// Whether the cause is overload.
    #[prost(bool, tag = "1")]
    pub is_busy: bool,
    /// Whether anything may have been applied.
    #[prost(bool, tag = "2")]
    pub in_doubt: bool,
}

/// A batch of charges, releases and renewals.
#[derive(Clone, PartialEq, Message)]
pub struct SettleRequest {
    /// Separates fleets that share a store.
    #[prost(string, tag = "1")]
    pub domain: String,
    /// The batch.
    #[prost(message, repeated, tag = "2")]
    pub entries: Vec<Entry>,
    /// The caller's [`super::REVISION`].
    #[prost(uint32, tag = "3")]
    pub revision: u32,
    /// Limits in full, for the books.
    #[prost(message, repeated, tag = "4")]
    pub limits: Vec<Description>,
}

/// Confirms a batch.
#[derive(Clone, PartialEq, Message)]
pub struct SettleResponse {
    /// How many entries were malformed and passed over.
    #[prost(uint32, tag = "1")]
    pub rejected: u32,
    /// The server's [`super::REVISION`].
    #[prost(uint32, tag = "2")]
    pub revision: u32,
    /// The indexes of the entries of which this call certainly applied nothing.
    #[prost(uint32, repeated, tag = "3")]
    pub not_applied: Vec<u32>,
    /// The indexes of the entries that may or may not have been applied.
    #[prost(uint32, repeated, tag = "4")]
    pub in_doubt: Vec<u32>,
    /// If above 0, the server is overloaded, and asks for no batch for this long.
    #[prost(uint32, tag = "5")]
    pub pause_ms: u32,
    /// The keys of the [`Once`] charges that had been made before: 16 bytes each, big-endian.
    #[prost(bytes = "vec", repeated, tag = "6")]
    pub repeats: Vec<Vec<u8>>,
}

/// See [`crate::Stamp`].
#[derive(Clone, PartialEq, Message)]
pub struct Stamp {
    /// Never 0.
    #[prost(fixed64, tag = "1")]
    pub sender: u64,
    /// From 1.
    #[prost(uint64, tag = "2")]
    pub sequence: u64,
}

/// See [`crate::Counter`].
#[derive(Clone, PartialEq, Message)]
pub struct Counter {
    /// The limit's id.
    #[prost(string, tag = "1")]
    pub limit_id: String,
    /// The tenant's text.
    #[prost(string, tag = "2")]
    pub tenant: String,
    /// The limit's window.
    #[prost(message, optional, tag = "3")]
    pub window: Option<Window>,
    /// The limit's policy.
    #[prost(string, tag = "4")]
    pub policy: String,
    /// The limit's name.
    #[prost(string, tag = "5")]
    pub limit_name: String,
    /// Absent if all of them are the default.
    #[prost(message, optional, tag = "6")]
    pub details: Option<Details>,
}

/// See [`crate::Details`].
#[derive(Clone, PartialEq, Message)]
pub struct Details {
    /// 0 for tokens, 1 for nanodollars, 2 for requests, 3 for requests in flight.
    #[prost(uint32, tag = "1")]
    pub unit: u32,
    /// Absent for the default.
    #[prost(message, optional, tag = "2")]
    pub calendar: Option<Calendar>,
    /// The policy's ceiling.
    #[prost(uint64, optional, tag = "3")]
    pub ceiling: Option<u64>,
    /// The policy's ceiling for this counter's tenant, if that is another.
    #[prost(uint64, optional, tag = "4")]
    pub exception: Option<u64>,
    /// Per cents.
    #[prost(uint32, repeated, tag = "5")]
    pub warn_at: Vec<u32>,
    /// The parts of its tenants.
    #[prost(message, repeated, tag = "6")]
    pub parts: Vec<Part>,
    /// Whether it comes from a Budget.
    #[prost(bool, tag = "7")]
    pub is_budget: bool,
    /// Whether lines go with its charges.
    #[prost(bool, tag = "8")]
    pub keeps_history: bool,
    /// Whether it never refuses.
    #[prost(bool, tag = "9")]
    pub is_shadow: bool,
}

/// A limit with all its exceptions, which are too many to go with every counter.
#[derive(Clone, PartialEq, Message)]
pub struct Description {
    /// The limit, as a counter with no tenant.
    #[prost(message, optional, tag = "1")]
    pub limit: Option<Counter>,
    /// Ceilings, by the tenant's text.
    #[prost(btree_map = "string, uint64", tag = "2")]
    pub exceptions: std::collections::BTreeMap<String, u64>,
}

/// See [`crate::Window`].
#[derive(Clone, PartialEq, Message)]
pub struct Window {
    /// Required.
    #[prost(oneof = "WindowKind", tags = "1, 2, 3")]
    pub kind: Option<WindowKind>,
}

/// The kinds of [`Window`].
#[derive(Clone, PartialEq, Oneof)]
pub enum WindowKind {
    /// A sliding window.
    #[prost(uint32, tag = "1")]
    SlidingSeconds(u32),
    /// A fixed window.
    #[prost(uint32, tag = "2")]
    FixedSeconds(u32),
    /// A calendar window.
    #[prost(uint32, tag = "3")]
    CalendarMonths(u32),
}

/// See [`crate::Check`].
#[derive(Clone, PartialEq, Message)]
pub struct Check {
    /// The counter.
    #[prost(message, optional, tag = "1")]
    pub counter: Option<Counter>,
    /// The budget.
    #[prost(uint64, tag = "2")]
    pub ceiling: u64,
    /// The request cost.
    #[prost(uint64, tag = "3")]
    pub charge: u64,
    /// The amount to hold.
    #[prost(uint64, tag = "4")]
    pub hold: u64,
}

/// See [`crate::Rule`].
#[derive(Clone, PartialEq, Message)]
pub struct Rule {
    /// Required.
    #[prost(oneof = "RuleKind", tags = "1, 2, 3")]
    pub kind: Option<RuleKind>,
}

/// The kinds of [`Rule`].
#[derive(Clone, PartialEq, Oneof)]
pub enum RuleKind {
    /// This check has room.
    #[prost(uint32, tag = "1")]
    Room(u32),
    /// All are met.
    #[prost(message, tag = "2")]
    All(Rules),
    /// One is met.
    #[prost(message, tag = "3")]
    Any(Rules),
}

/// The parts of a rule.
#[derive(Clone, PartialEq, Message)]
pub struct Rules {
    /// The parts.
    #[prost(message, repeated, tag = "1")]
    pub rules: Vec<Rule>,
}

/// See [`crate::Standing`].
#[derive(Clone, PartialEq, Message)]
pub struct Standing {
    /// Spend in the window.
    #[prost(uint64, tag = "1")]
    pub used: u64,
    /// Other requests' holds.
    #[prost(uint64, tag = "2")]
    pub held: u64,
    /// With grants.
    #[prost(uint64, tag = "3")]
    pub ceiling: u64,
    /// Until all of `used` is forgotten.
    #[prost(uint64, tag = "4")]
    pub reset_ms: u64,
    /// Until `used < ceiling`.
    #[prost(uint64, tag = "5")]
    pub retry_ms: u64,
}

/// See [`crate::Update`].
#[derive(Clone, PartialEq, Message)]
pub struct Entry {
    /// The counter.
    #[prost(message, optional, tag = "1")]
    pub counter: Option<Counter>,
    /// Guards the cost against repeats.
    #[prost(message, optional, tag = "2")]
    pub stamp: Option<Stamp>,
    /// The sum of the charges.
    #[prost(uint64, tag = "3")]
    pub cost: u64,
    /// Requests whose holds end.
    #[prost(bytes = "vec", repeated, tag = "4")]
    pub releases: Vec<Vec<u8>>,
    /// Holds that go on.
    #[prost(message, repeated, tag = "5")]
    pub renewals: Vec<Renewal>,
    /// Taken off after the cost is added.
    #[prost(message, repeated, tag = "6")]
    pub refunds: Vec<Refund>,
    /// Added to the counter's history.
    #[prost(message, repeated, tag = "7")]
    pub lines: Vec<Line>,
    /// Charges that count once for each key.
    #[prost(message, repeated, tag = "8")]
    pub once: Vec<Once>,
    /// Holds whose amounts change.
    #[prost(message, repeated, tag = "9")]
    pub resizes: Vec<Resize>,
}

/// Changes a hold's amount.
#[derive(Clone, PartialEq, Message)]
pub struct Resize {
    /// 16 bytes.
    #[prost(bytes = "vec", tag = "1")]
    pub request_id: Vec<u8>,
    /// Above 0.
    #[prost(uint64, tag = "2")]
    pub amount: u64,
}

/// See [`crate::Once`].
#[derive(Clone, PartialEq, Message)]
pub struct Once {
    /// 16 bytes.
    #[prost(bytes = "vec", tag = "1")]
    pub key: Vec<u8>,
    /// The cost.
    #[prost(uint64, tag = "2")]
    pub cost: u64,
    /// The history.
    #[prost(message, repeated, tag = "3")]
    pub lines: Vec<Line>,
}

/// Extends a hold.
#[derive(Clone, PartialEq, Message)]
pub struct Renewal {
    /// 16 bytes.
    #[prost(bytes = "vec", tag = "1")]
    pub request_id: Vec<u8>,
    /// The hold lasts at least this much longer.
    #[prost(uint64, tag = "2")]
    pub ttl_ms: u64,
}
