//! The messages of `proto/tokenweir/quota/v1/quota.proto`, and their conversions.
//!
//! They are declared by hand, so that a build needs no `protoc`. The `.proto` file documents each
//! field and the rules that make both calls idempotent.

mod decode;
mod encode;
pub mod envoy;
mod messages;

pub use decode::{
    Invalid, MAX_CHECKS, MAX_DOMAIN_LEN, MAX_ENTRY_ITEMS, MAX_RULE_DEPTH, check_domain,
};
pub use messages::*;

/// The gRPC service's full name.
pub const SERVICE: &str = "tokenweir.quota.v1.QuotaService";
/// The method that takes an [`AdmitRequest`].
pub const ADMIT: &str = "Admit";
/// The method that takes a [`SettleRequest`].
pub const SETTLE: &str = "Settle";
/// The method that takes a stream of [`PipedRequest`]s.
pub const PIPELINE: &str = "Pipeline";
/// How much of the protocol this crate speaks. Calls and answers without one are of revision 0.
pub const REVISION: u32 = 1;
