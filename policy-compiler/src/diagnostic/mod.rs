//! Errors, warnings and notes, each with its place in the input and its fix.

mod render;
mod suggest;

use std::cell::RefCell;

use serde::Serialize;

pub(crate) use render::{github, human, json};
pub(crate) use suggest::{closest, is_typo, listed, or_did_you_mean, quoted};

use crate::input::{Sources, Span};

/// How much a diagnostic matters.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Severity {
    /// No plan is written.
    Error,
    /// The plan may not do what its author meant. `--deny-warnings` makes it fail the run.
    Warning,
    /// Worth knowing, and never a failure.
    Note,
}

/// One thing to tell the author of the input.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Diagnostic {
    /// How much it matters.
    pub severity: Severity,
    /// What is the matter.
    pub message: String,
    /// What to do about it.
    pub help: String,
    /// Where, unless it is about the input as a whole or about a flag.
    pub span: Option<Span>,
    /// Another place that is part of it, and what is there.
    pub related: Option<(Span, String)>,
    /// Whether a flag is at fault, and not the input.
    pub is_usage: bool,
}

/// Collects diagnostics while every stage carries on, so that one run shows them all.
pub(crate) struct Report<'a> {
    pub sources: &'a Sources,
    found: RefCell<Vec<Diagnostic>>,
}

impl Diagnostic {
    pub(crate) fn new(
        severity: Severity,
        span: Option<Span>,
        message: impl Into<String>,
        help: impl Into<String>,
    ) -> Self {
        Self {
            severity,
            message: message.into(),
            help: help.into(),
            span,
            related: None,
            is_usage: false,
        }
    }

    pub(crate) fn error(span: Span, message: impl Into<String>, help: impl Into<String>) -> Self {
        Self::new(Severity::Error, Some(span), message, help)
    }

    pub(crate) fn warning(span: Span, message: impl Into<String>, help: impl Into<String>) -> Self {
        Self::new(Severity::Warning, Some(span), message, help)
    }

    pub(crate) fn usage(message: impl Into<String>, help: impl Into<String>) -> Self {
        Self {
            is_usage: true,
            ..Self::new(Severity::Error, None, message, help)
        }
    }

    pub(crate) fn related(self, span: Span, label: impl Into<String>) -> Self {
        Self {
            related: Some((span, label.into())),
            ..self
        }
    }
}

impl<'a> Report<'a> {
    pub fn new(sources: &'a Sources) -> Self {
        Self {
            sources,
            found: RefCell::default(),
        }
    }

    pub fn add(&self, diagnostic: Diagnostic) {
        self.found.borrow_mut().push(diagnostic);
    }

    pub fn error(&self, span: Span, message: impl Into<String>, help: impl Into<String>) {
        self.add(Diagnostic::error(span, message, help));
    }

    pub fn warn(&self, span: Span, message: impl Into<String>, help: impl Into<String>) {
        self.add(Diagnostic::warning(span, message, help));
    }

    pub fn note(&self, span: Span, message: impl Into<String>, help: impl Into<String>) {
        self.add(Diagnostic::new(Severity::Note, Some(span), message, help));
    }

    pub fn has_errors(&self) -> bool {
        self.found
            .borrow()
            .iter()
            .any(|diagnostic| diagnostic.severity == Severity::Error)
    }

    /// How many diagnostics there are so far.
    pub fn mark(&self) -> usize {
        self.found.borrow().len()
    }

    /// Drops all but the errors found since `mark`.
    pub fn keep_only_errors_since(&self, mark: usize) {
        let mut found = self.found.borrow_mut();
        let later = found.split_off(mark);
        found.extend(
            later
                .into_iter()
                .filter(|diagnostic| diagnostic.severity == Severity::Error),
        );
    }

    /// Everything found, in the order of the input. A fault reached through several aliases or
    /// targets appears once.
    pub fn finish(self) -> Vec<Diagnostic> {
        let mut found = self.found.into_inner();
        found.sort_by(|a, b| {
            (a.span.is_none(), a.span, a.severity, &a.message).cmp(&(
                b.span.is_none(),
                b.span,
                b.severity,
                &b.message,
            ))
        });
        found.dedup();
        found
    }
}
