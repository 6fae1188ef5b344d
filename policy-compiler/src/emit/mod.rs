//! What a plan is deployed as: a standalone Envoy, Envoy Gateway's resources, a store's config.

pub mod address;
mod cluster;
pub mod envoy;
pub mod envoy_gateway;
mod store_cluster;
pub mod store_config;
mod yaml;

use std::fmt;

use tokenweir_plan::Binding;

use crate::{Diagnostic, Severity};

/// What an emitter wrote.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Emitted {
    /// The whole output.
    pub text: String,
    /// Where the output will not do all that the input asks, each with its fix.
    pub warnings: Vec<String>,
    /// What is worth knowing, and never a failure.
    pub notes: Vec<String>,
    /// Whether the output has keys in it, so that only its owner may read its file.
    pub is_secret: bool,
}

/// Why an emitter wrote nothing.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct EmitError {
    /// What is wrong, as the user is told.
    pub message: String,
    /// What the user can do about it.
    pub help: Option<String>,
    /// Whether the command line is at fault, and not the policies.
    pub is_usage: bool,
}

impl EmitError {
    fn usage(message: impl Into<String>, help: impl Into<String>) -> Self {
        Self {
            message: message.into(),
            help: Some(help.into()),
            is_usage: true,
        }
    }

    fn policies(message: impl Into<String>, help: impl Into<String>) -> Self {
        Self {
            is_usage: false,
            ..Self::usage(message, help)
        }
    }
}

impl From<serde_json::Error> for EmitError {
    fn from(error: serde_json::Error) -> Self {
        Self {
            message: format!("the plan cannot be written: {error}"),
            help: None,
            is_usage: false,
        }
    }
}

impl From<EmitError> for Diagnostic {
    fn from(error: EmitError) -> Self {
        let help = error.help.unwrap_or_default();
        Self {
            is_usage: error.is_usage,
            ..Self::new(Severity::Error, None, error.message, help)
        }
    }
}

impl fmt::Display for EmitError {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(&self.message)
    }
}

impl std::error::Error for EmitError {}

/// Splits a flag's `NAME=VALUE`. `form` is what the error tells the user to write.
fn pair<'a>(text: &'a str, form: &str) -> Result<(String, &'a str), String> {
    match text.split_once('=') {
        Some((name, value)) if !name.is_empty() && !value.is_empty() => Ok((name.into(), value)),
        _ => Err(format!("write {form}")),
    }
}

/// The positions of a binding's limits, its backends' included.
fn limits(binding: &Binding) -> impl Iterator<Item = usize> {
    binding
        .limits
        .iter()
        .chain(binding.backends.iter().flat_map(|backend| &backend.limits))
        .copied()
}
