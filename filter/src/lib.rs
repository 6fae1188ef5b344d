//! The Proxy-Wasm module that enforces a plan inside Envoy.
//!
//! A [`Worker`] holds one plan on one of Envoy's threads, and an [`Exchange`] is one request
//! under it; start reading there. Both reach Envoy only through [`Host`], so they run in tests
//! without it. The `envoy` module is the adapter.

#![deny(
    clippy::expect_used,
    clippy::indexing_slicing,
    clippy::panic,
    clippy::string_slice,
    clippy::unreachable,
    clippy::unwrap_used
)]

mod account;
mod attributes;
mod balance;
mod body;
#[cfg(target_arch = "wasm32")]
mod envoy;
mod exchange;
mod gate;
mod head;
mod host;
mod meters;
mod record;
mod reply;
mod socket;
mod stats;
mod store;
mod worker;

pub use exchange::Exchange;
pub use host::{Flow, Host, Metric, Reply, Side};
pub use worker::Worker;
