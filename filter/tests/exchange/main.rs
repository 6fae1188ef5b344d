//! Whole exchanges in virtual time, against a model of how Envoy treats a Wasm filter.

#![cfg(not(target_arch = "wasm32"))]

mod admitting;
mod envoy;
mod holding;
mod interleaving;
mod piping;
mod rig;
mod service;
mod settling;
