//! A stateless gRPC service that shares token budgets between Envoys, over Redis.
//!
//! A call enters through [`grpc`], which checks it and hands it to the [`store`]. [`admin`] serves
//! operators from the same store, and [`server`] starts and stops both.

pub mod admin;
pub mod cli;
pub mod grpc;
pub mod metrics;
pub mod server;
pub mod store;

mod secret;
mod tls;
