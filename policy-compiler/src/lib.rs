//! Compiles policies into the filter's plan.
//!
//! [`compile`] is the whole pipeline: `input` turns text into resources, `topology` reads the
//! Gateways and routes, one folder for each policy kind (`budget`, `quota`, `traffic`, `token`)
//! reads its policies and binds them as one layer of the plan, `prices` adds what calls cost, and
//! `emit` wraps the plan for a deployment. No stage stops at an error, so one run reports them all.

mod advice;
mod budget;
mod builder;
pub mod cli;
mod compiled;
mod diagnostic;
pub mod emit;
mod explain;
mod input;
mod layers;
mod options;
mod pipeline;
mod policy;
mod prices;
mod quota;
mod schema;
mod store;
mod token;
mod topology;
mod traffic;
mod words;

pub use compiled::{
    AiGateway, BackendInfo, Compiled, GatewayRef, ObjectName, Ranked, RouteInfo, RouteMatch,
    RuleInfo, TextMatch, by_precedence,
};
pub use diagnostic::{Diagnostic, Severity};
pub use input::{Location, Sources, Span, is_input};
pub use options::{Bind, Options};
pub use pipeline::{Outcome, compile};
pub use schema::Subject;
pub use words::{amount_in_words, limit_in_words};
