//! The service against real Redis servers, which each test starts for itself on loopback.

mod admin;
mod cluster;
mod lifecycle;
mod memory;
mod model;
mod outages;
mod ratelimit;
mod requests;
mod rig;
mod security;
mod storage;
mod suite;
