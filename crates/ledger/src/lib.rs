//! Windows, admit, hold and settle, and the stores' wire messages.

#![deny(
    clippy::expect_used,
    clippy::indexing_slicing,
    clippy::panic,
    clippy::string_slice,
    clippy::unreachable,
    clippy::unwrap_used
)]

mod admit;
mod counter;
mod error;
mod settle;
mod tenant;
mod window;

pub mod local;
pub mod remote;
#[cfg(feature = "suite")]
pub mod suite;
pub mod tally;
pub mod wire;

pub use admit::{Admit, Check, RequestId, Rule, Standing, Verdict};
pub use counter::{Counter, Limit};
pub use error::StoreError;
pub use settle::{Charge, Settlement, Stamp, Update};
pub use tenant::Tenant;
pub use window::Window;
