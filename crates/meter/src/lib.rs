//! Bytes in, model and usage out.

#![deny(
    clippy::expect_used,
    clippy::indexing_slicing,
    clippy::panic,
    clippy::string_slice,
    clippy::unreachable,
    clippy::unwrap_used
)]

mod error;
mod request;
mod response;
mod usage;

pub use error::BodyError;
pub use request::{Api, Options, RequestHead, RequestMeter};
pub use response::{ResponseMeter, readable_encodings, unanswered};
pub use usage::{Reading, Source, Usage};
