//! The service against real Redis servers, which each test starts for itself on loopback.

mod admin;
mod cluster;
#[path = "../books/disk.rs"]
mod disk;
mod endpoints;
mod faults;
mod lifecycle;
mod memory;
mod model;
mod outages;
mod pacing;
mod ratelimit;
mod records;
mod released;
mod requests;
mod rig;
mod security;
mod storage;
mod suite;
mod together;
