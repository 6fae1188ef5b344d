//! What a store is told once a request's cost is known.

use crate::{Counter, RequestId};

/// What one request cost. A request may settle twice, to top up; both count.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Settlement {
    /// The request.
    pub id: RequestId,
    /// Its cost on each counter.
    pub charges: Vec<Charge>,
}

/// A request's cost on one counter.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Charge {
    /// The counter.
    pub counter: Counter,
    /// Added whether or not there is room.
    pub cost: u64,
    /// Whether to drop this request's hold on the counter.
    pub release: bool,
}

/// Lets a counter tell a repeated write from a new one. `quota.proto` has the rules.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Stamp {
    /// Random, and never 0. A sender has at most one unanswered call.
    pub sender: u64,
    /// From 1, raised for each new call.
    pub sequence: u64,
}

impl Stamp {
    /// Milliseconds after its first use for which a proxy may resend a stamp.
    pub const RESEND_FOR: u64 = 30 * 60_000;
    /// Milliseconds for which a counter must remember a stamp.
    pub const REMEMBER_FOR: u64 = 35 * 60_000;
    /// Sequences stay below this, so that Redis's scripts can count them in doubles.
    pub const SEQUENCE_LIMIT: u64 = 1 << 48;
}

/// All that one stamp does to one counter: an entry of a batch.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Update {
    /// The counter.
    pub counter: Counter,
    /// Guards the cost against repeats.
    pub stamp: Stamp,
    /// The sum of the charges.
    pub cost: u64,
    /// Requests whose holds end.
    pub releases: Vec<RequestId>,
    /// Requests whose holds last at least this many more milliseconds.
    pub renewals: Vec<(RequestId, u64)>,
}
