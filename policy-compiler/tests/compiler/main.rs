//! The compiler as its users meet it: policies go in through the command line, and the plan that
//! comes out is judged by the filter's own `Matcher`.

mod binding;
mod budget;
mod budget_input;
mod command_line;
mod compatibility;
mod documents;
mod explain;
mod gateways;
mod ids;
mod input_forms;
mod manifests;
mod names;
mod prices;
mod proxy;
mod quota;
mod refusals;
mod run;
mod spec_pages;
mod standalone;
mod stores;
mod token;
mod traffic;
