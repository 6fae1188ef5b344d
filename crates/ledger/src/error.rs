//! Why a store gave no verdict.

use std::fmt;

/// Why a store gave no verdict, or did not confirm a charge.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum StoreError {
    /// No answer came in time. The call may have been applied.
    Timeout,
    /// The call failed. It may have been applied.
    Unavailable,
    /// Envoy refused to make the call, so it was not applied.
    NoCluster,
    /// The answer made no sense.
    BadReply,
    /// The local table has no room for another counter.
    TableFull,
    /// The store is failing, and no more charges can wait for it.
    QueueFull,
    /// A third-party server is not configured with the limit.
    UnknownLimit,
    /// The store answers, but cannot write this counter, so the request's cost would not count.
    CannotCount,
    /// The store has too much to do, and did not try.
    Busy,
}

impl StoreError {
    /// Every error.
    pub const ALL: [Self; 9] = [
        Self::Timeout,
        Self::Unavailable,
        Self::NoCluster,
        Self::BadReply,
        Self::TableFull,
        Self::QueueFull,
        Self::UnknownLimit,
        Self::CannotCount,
        Self::Busy,
    ];

    /// What a gRPC status other than OK says about the call.
    pub fn of_grpc_status(status: u32) -> Self {
        const UNKNOWN: u32 = 2;
        const DEADLINE_EXCEEDED: u32 = 4;
        const FAILED_PRECONDITION: u32 = 9;
        const ABORTED: u32 = 10;
        const UNIMPLEMENTED: u32 = 12;
        const INTERNAL: u32 = 13;
        match status {
            DEADLINE_EXCEEDED => Self::Timeout,
            FAILED_PRECONDITION => Self::CannotCount,
            ABORTED => Self::Busy,
            UNKNOWN | UNIMPLEMENTED | INTERNAL => Self::BadReply,
            _ => Self::Unavailable,
        }
    }

    /// The name used in stats.
    pub fn label(&self) -> &'static str {
        match self {
            Self::Timeout => "timeout",
            Self::Unavailable => "unavailable",
            Self::NoCluster => "no_cluster",
            Self::BadReply => "bad_reply",
            Self::TableFull => "table_full",
            Self::QueueFull => "queue_full",
            Self::UnknownLimit => "unknown_limit",
            Self::CannotCount => "cannot_count",
            Self::Busy => "busy",
        }
    }
}

impl fmt::Display for StoreError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Timeout => "the store did not answer in time",
            Self::Unavailable => "the store is unavailable",
            Self::NoCluster => "Envoy has no usable cluster for the store",
            Self::BadReply => "the store's reply could not be understood",
            Self::TableFull => "the local table is full; raise --local-capacity",
            Self::QueueFull => {
                "too many charges are waiting for the store; restore it, or raise --queue-capacity"
            }
            Self::CannotCount => "the store answers but cannot count; its own log says why",
            Self::Busy => "the store is overloaded",
            Self::UnknownLimit => {
                "the rate limit server does not know this limit; load the output of `policy-compiler store-config`"
            }
        })
    }
}

impl std::error::Error for StoreError {}
