//! WebSocket frames in, turns out.
//!
//! A [`Conversation`] stands between a client and a provider on one WebSocket of an [`Api`] that
//! it knows. It reads the frames of both, cut at any byte, in bounded memory. It says when a turn
//! needs a verdict and what each turn used, and it keeps a turn's last bytes from the provider
//! until that verdict. `docs/design/websockets.md` has the rules that it follows.

#![deny(
    clippy::expect_used,
    clippy::indexing_slicing,
    clippy::panic,
    clippy::string_slice,
    clippy::unreachable,
    clippy::unwrap_used
)]

mod api;
mod client;
mod conversation;
mod estimate;
mod event;
mod fields;
mod frame;
mod outlet;
mod server;
mod session;
mod turn;
mod turns;

pub use api::Api;
pub use conversation::{Conversation, MAX_BACKLOG};
pub use event::{Event, Notice, Purpose, Question, TurnId};
pub use outlet::MAX_KEPT;
pub use turns::MAX_TURNS;
