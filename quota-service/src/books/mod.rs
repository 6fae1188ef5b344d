//! The books: what the store's counters and history mean to the people who pay.
//!
//! Everything here works on any [`crate::store::Store`], and [`crate::admin`] serves it.

pub mod audit;
pub mod sums;
pub mod warn;

pub(crate) mod allowance;
pub(crate) mod chart;
pub(crate) mod names;
pub(crate) mod period;
pub(crate) mod report;
