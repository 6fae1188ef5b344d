//! Bytes in, model and usage out.
//!
//! A [`RequestMeter`] and a [`ResponseMeter`] read one exchange with an LLM API as it flows, cut
//! at any byte, in bounded memory. `docs/design/meter.md` has the rules that they follow.
//!
//! ```
//! use std::rc::Rc;
//! use tokenweir_meter::{Options, RequestHead, RequestMeter, ResponseMeter, Source};
//!
//! let options = Rc::new(Options::new(true, &[]));
//! let head = RequestHead { method: "POST", path: "/v1/chat/completions", ..RequestHead::default() };
//! let mut edited = Vec::new();
//!
//! let mut request = RequestMeter::new(&head, &options);
//! request.feed(br#"{"messages":[],"model":"gpt-4o"}"#, &mut edited);
//! assert_eq!(request.model(), Some("gpt-4o"));
//!
//! let mut response = ResponseMeter::new(&request, 200, &|_| None, &[]);
//! response.feed(br#"{"usage":{"prompt_tokens":9,"completion_tokens":1"#, &mut edited);
//! response.feed(b"2}}", &mut edited);
//! assert_eq!(response.reading().usage.total_tokens, 21);
//! assert_eq!(response.reading().source, Source::Reported);
//! ```

#![deny(
    clippy::expect_used,
    clippy::indexing_slicing,
    clippy::panic,
    clippy::string_slice,
    clippy::unreachable,
    clippy::unwrap_used
)]

mod allowance;
mod encoding;
mod error;
mod header;
#[doc(hidden)]
pub mod json;
mod names;
mod reading;
mod request;
mod response;
mod usage;

pub use encoding::readable_encodings;
pub use error::BodyError;
pub use names::{plain_name, spellings, undated};
pub use reading::{Reading, Source, Terms};
pub use request::{
    Api, Options, RequestHead, RequestMeter, Unmeterable, normalized_path, rejects_forced_usage,
};
pub use response::{MessageMeter, ResponseMeter};
pub use usage::{Count, Usage};
