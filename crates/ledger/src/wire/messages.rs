//! The messages, field for field.

use prost::{Message, Oneof};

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
}

/// Confirms a batch.
#[derive(Clone, PartialEq, Message)]
pub struct SettleResponse {
    /// How many entries were malformed and passed over.
    #[prost(uint32, tag = "1")]
    pub rejected: u32,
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
