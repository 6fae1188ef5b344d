//! What a call to a model costs, in nanodollars.
//!
//! The compiler picks [`Prices`] out of a catalogue and stores them in the plan. The module loads
//! them into a [`PriceList`], which turns a [`Call`] into a [`Bill`]. All arithmetic is on
//! integers, and a bill is rounded once. `docs/design/prices.md` has the rules.

#![deny(
    clippy::expect_used,
    clippy::indexing_slicing,
    clippy::panic,
    clippy::string_slice,
    clippy::unreachable,
    clippy::unwrap_used
)]

mod bill;
#[cfg(feature = "catalog")]
pub mod catalog;
mod decimal;
mod entry;
mod list;
mod names;
mod stored;
mod sum;
mod table;
mod unit;

pub use bill::{Bill, Call, Line};
pub use decimal::{Decimal, DecimalError};
pub use list::PriceList;
pub use stored::{PriceError, Prices};
pub use unit::Unit;
