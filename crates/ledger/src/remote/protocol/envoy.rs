//! The fields of `envoy.service.ratelimit.v3` that both third-party stores need. They are declared
//! here because the published bindings would bring a gRPC stack into the module.

use prost::Message;

pub const OK: i32 = 1;
pub const OVER_LIMIT: i32 = 2;

#[derive(Clone, PartialEq, Message)]
pub struct Request {
    #[prost(string, tag = "1")]
    pub domain: String,
    #[prost(message, repeated, tag = "2")]
    pub descriptors: Vec<Descriptor>,
    /// Both servers read 0 as 1.
    #[prost(uint32, tag = "3")]
    pub hits_addend: u32,
}

#[derive(Clone, PartialEq, Message)]
pub struct Descriptor {
    #[prost(message, repeated, tag = "1")]
    pub entries: Vec<Entry>,
    /// Overrides the request's, and here 0 is 0. Limitador ignores it.
    #[prost(message, optional, tag = "3")]
    pub hits_addend: Option<u64>,
}

#[derive(Clone, PartialEq, Message)]
pub struct Entry {
    #[prost(string, tag = "1")]
    pub key: String,
    #[prost(string, tag = "2")]
    pub value: String,
}

#[derive(Clone, PartialEq, Message)]
pub struct Response {
    #[prost(int32, tag = "1")]
    pub overall_code: i32,
    #[prost(message, repeated, tag = "2")]
    pub statuses: Vec<Status>,
}

#[derive(Clone, PartialEq, Message)]
pub struct Status {
    #[prost(int32, tag = "1")]
    pub code: i32,
    /// Absent if no limit matched.
    #[prost(message, optional, tag = "2")]
    pub current_limit: Option<RateLimit>,
    #[prost(uint32, tag = "3")]
    pub limit_remaining: u32,
    #[prost(message, optional, tag = "4")]
    pub duration_until_reset: Option<Duration>,
}

#[derive(Clone, PartialEq, Message)]
pub struct RateLimit {
    #[prost(uint32, tag = "1")]
    pub requests_per_unit: u32,
}

#[derive(Clone, PartialEq, Message)]
pub struct Duration {
    #[prost(int64, tag = "1")]
    pub seconds: i64,
}

impl Entry {
    /// A limit's id as the key and the tenant as the value. The servers join these without escaping,
    /// but an id has no separators and only the tenant follows it, so no two counters collide.
    pub fn of(counter: &crate::Counter) -> Self {
        Self {
            key: counter.limit.id.clone(),
            value: super::descriptor_value(&counter.tenant),
        }
    }
}

impl Response {
    /// Reads a reply that has a verdict in it.
    pub fn read(reply: &[u8]) -> Option<Self> {
        let response = Self::decode(reply).ok()?;
        matches!(response.overall_code, OK | OVER_LIMIT).then_some(response)
    }
}
