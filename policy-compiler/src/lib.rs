//! Compiles QuotaPolicy, BackendTrafficPolicy and TokenRateLimitPolicy into the filter's plan.
//!
//! [`compile`] is the whole pipeline: `input` turns text into resources, `topology` reads the
//! Gateways and routes, one folder for each policy kind (`quota`, `traffic`, `token`) reads its
//! policies and binds them as one layer of the plan, and `emit` wraps the plan for a deployment.
//! No stage stops at an error, so one run reports them all.

mod builder;
pub mod cli;
mod compiled;
mod diagnostic;
pub mod emit;
mod explain;
mod input;
mod options;
mod pipeline;
mod policy;
mod quota;
mod store;
mod token;
mod topology;
mod traffic;

pub use compiled::{
    BackendInfo, Compiled, GatewayRef, ObjectName, Ranked, RouteInfo, RouteMatch, RuleInfo,
    TextMatch, by_precedence,
};
pub use diagnostic::{Diagnostic, Severity};
pub use input::{Location, Sources, Span};
pub use options::{Bind, Options};
pub use pipeline::{Outcome, compile};
