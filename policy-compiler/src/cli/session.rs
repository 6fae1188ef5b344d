//! One run of a command that reads policies: compile, report, and write the result if all is well.

use std::io::{Read, Write};
use std::path::Path;

use clap::ColorChoice;
use serde_json::json;

use super::args::{Common, Format};
use super::summary::{self, counted};
use super::{FINE, WRONG_POLICIES, WRONG_USAGE, output};
use crate::diagnostic::{self, Diagnostic, Severity};
use crate::emit::Emitted;
use crate::emit::envoy::Layout;
use crate::input::{Sources, read_inputs};
use crate::{Compiled, Options, Outcome, compile};

/// Past this many, more diagnostics only bury the first. `--format json` has them all.
const MAX_SHOWN: usize = 1000;

pub(super) struct Streams<'a> {
    pub stdin: &'a mut dyn Read,
    pub stdout: &'a mut dyn Write,
    pub stderr: &'a mut dyn Write,
    pub wants_color: bool,
}

pub(super) struct Session<'a, 'b> {
    common: &'a Common,
    streams: Streams<'b>,
    sources: Sources,
    /// `None` if the input could not be read.
    outcome: Option<Outcome>,
    diagnostics: Vec<Diagnostic>,
}

/// A compilation without errors.
pub(super) struct Done<'a> {
    pub compiled: &'a Compiled,
    pub outcome: &'a Outcome,
    pub sources: &'a Sources,
}

/// A compilation for a program that uses the plan itself.
pub struct Loaded {
    /// `None` unless `status` is 0.
    pub compiled: Option<Compiled>,
    /// Its routes, if it is for a standalone gateway.
    pub layout: Option<Layout>,
    /// The diagnostics, as they would be written to standard error.
    pub report: String,
    /// The exit status that `check` would have.
    pub status: u8,
}

pub(super) type Product = Result<Emitted, Box<Diagnostic>>;

impl Streams<'_> {
    /// Writes to standard output, and returns the exit status.
    pub fn print(&mut self, text: &str) -> u8 {
        let Err(error) = output::print(self.stdout, text) else {
            return FINE;
        };
        self.complain(&format!(
            "error: cannot write to standard output: {error}\n"
        ));
        WRONG_USAGE
    }

    /// If standard error fails, there is nowhere left to say so.
    pub fn complain(&mut self, text: &str) {
        let _ = output::print(self.stderr, text);
    }
}

impl<'a, 'b> Session<'a, 'b> {
    pub fn start(common: &'a Common, options: Options, streams: Streams<'b>) -> Self {
        let (sources, outcome, mut diagnostics) = match read_inputs(&common.inputs, streams.stdin) {
            Ok(sources) => {
                let mut outcome = compile(&sources, &options);
                let diagnostics = std::mem::take(&mut outcome.diagnostics);
                (sources, Some(outcome), diagnostics)
            }
            Err(errors) => (Sources::default(), None, errors),
        };
        diagnostics.extend(common.flags.unused());
        Self {
            common,
            streams,
            sources,
            outcome,
            diagnostics,
        }
    }

    /// For programs, diagnostics are `check`'s result, so they go where results go.
    pub fn check(mut self) -> u8 {
        let status = self.status();
        let summaries = self
            .done()
            .map(|done| summary::summaries(done.outcome, done.compiled, done.sources))
            .unwrap_or_default();
        let prices = self
            .done()
            .and_then(|done| done.outcome.price_table.as_deref());
        let text = if status == FINE {
            summary::to_text(&summaries, prices)
        } else {
            String::new()
        };
        let (result, complaints) = match self.common.format {
            Format::Human => (text, self.rendered()),
            Format::Github => (self.rendered() + &text, String::new()),
            Format::Json => {
                let mut result = json!({
                    "ok": status == FINE,
                    "diagnostics": self.as_json(),
                    "policies": summaries,
                });
                if let Some(prices) = prices {
                    result["prices"] = prices.into();
                }
                (format!("{result:#}\n"), String::new())
            }
        };
        self.streams.complain(&complaints);
        if status != FINE {
            return status.max(self.streams.print(&result));
        }
        self.deliver(&result, false)
    }

    pub fn produce(mut self, make: impl FnOnce(Done<'_>) -> Product) -> u8 {
        let emitted = match self.done().map(make).transpose() {
            Ok(emitted) => emitted.unwrap_or_default(),
            Err(error) => {
                self.diagnostics.push(*error);
                Emitted::default()
            }
        };
        for (severity, messages) in [
            (Severity::Warning, emitted.warnings),
            (Severity::Note, emitted.notes),
        ] {
            let found = |message| Diagnostic::new(severity, None, message, "");
            self.diagnostics.extend(messages.into_iter().map(found));
        }
        self.report();
        match self.status() {
            FINE => self.deliver(&emitted.text, emitted.is_secret),
            status => status,
        }
    }

    pub fn into_loaded(self) -> Loaded {
        let (report, status) = (self.rendered(), self.status());
        let (compiled, layout) = self
            .outcome
            .map_or((None, None), |outcome| (outcome.compiled, outcome.layout));
        Loaded {
            compiled,
            layout,
            report,
            status,
        }
    }

    fn done(&self) -> Option<Done<'_>> {
        let outcome = self.outcome.as_ref()?;
        Some(Done {
            compiled: outcome.compiled.as_ref()?,
            outcome,
            sources: &self.sources,
        })
    }

    fn count(&self, severity: Severity) -> usize {
        self.diagnostics
            .iter()
            .filter(|diagnostic| diagnostic.severity == severity)
            .count()
    }

    fn status(&self) -> u8 {
        if self
            .diagnostics
            .iter()
            .any(|diagnostic| diagnostic.is_usage)
        {
            WRONG_USAGE
        } else if self.count(Severity::Error) > 0
            || (self.common.deny_warnings && self.count(Severity::Warning) > 0)
        {
            WRONG_POLICIES
        } else {
            FINE
        }
    }

    fn deliver(&mut self, result: &str, is_secret: bool) -> u8 {
        let Some(path) = self
            .common
            .output
            .as_deref()
            .filter(|path| *path != Path::new("-"))
        else {
            return self.streams.print(result);
        };
        let canonical = std::fs::canonicalize(path).ok();
        let mut resources = self.outcome.iter().flat_map(|outcome| &outcome.resources);
        let fault = if canonical.is_some()
            && resources.any(|span| self.sources.path(*span) == canonical.as_deref())
        {
            "it is one of the inputs".into()
        } else if let Err(error) = output::replace(path, result, is_secret) {
            error.to_string()
        } else {
            return FINE;
        };
        self.diagnostics = vec![Diagnostic::usage(
            format!("cannot write `{}`: {fault}", path.display()),
            "",
        )];
        self.report();
        WRONG_USAGE
    }

    fn report(&mut self) {
        let text = match self.common.format {
            _ if self.diagnostics.is_empty() => return,
            Format::Json => format!(
                "{}\n",
                json!({ "ok": self.status() == FINE, "diagnostics": self.as_json() })
            ),
            _ => self.rendered(),
        };
        self.streams.complain(&text);
    }

    fn as_json(&self) -> Vec<serde_json::Value> {
        self.diagnostics
            .iter()
            .map(|found| diagnostic::json(found, &self.sources))
            .collect()
    }

    fn rendered(&self) -> String {
        let color = self.common.color == ColorChoice::Always
            || (self.common.color == ColorChoice::Auto && self.streams.wants_color);
        let mut shown: Vec<_> = self.diagnostics.iter().collect();
        if shown.len() > MAX_SHOWN {
            shown.sort_by_key(|found| found.severity);
            shown.truncate(MAX_SHOWN);
        }
        let render = |found: &&Diagnostic| match self.common.format {
            Format::Github => diagnostic::github(found, &self.sources),
            _ => diagnostic::human(found, &self.sources, color),
        };
        let mut text: String = shown.iter().map(render).collect();
        if shown.len() < self.diagnostics.len() {
            text += &format!(
                "{} more are not shown; `--format json` has them all\n",
                self.diagnostics.len() - shown.len()
            );
        }
        let warnings = counted(self.count(Severity::Warning), "warning", "warnings");
        match (self.status(), self.count(Severity::Error)) {
            (WRONG_POLICIES, 0) => text + &format!("failed: {warnings}, and `--deny-warnings`\n"),
            (WRONG_POLICIES, errors) => {
                text + &format!(
                    "failed: {}, {warnings}\n",
                    counted(errors, "error", "errors")
                )
            }
            _ => text,
        }
    }
}
