//! Diagnostics for people, for programs and for GitHub Actions.

use annotate_snippets::{AnnotationKind, Element, Group, Level, Origin, Renderer, Snippet};
use serde_json::{Value, json};

use super::{Diagnostic, Severity};
use crate::input::{Sources, Span};

/// A longer line, such as minified JSON, is pointed at and not shown.
const MAX_SHOWN_LINE_BYTES: usize = 4096;

/// In rustc's style.
pub(crate) fn human(diagnostic: &Diagnostic, sources: &Sources, color: bool) -> String {
    let level = match diagnostic.severity {
        Severity::Error => Level::ERROR,
        Severity::Warning => Level::WARNING,
        Severity::Note => Level::NOTE,
    };
    let primary = diagnostic
        .span
        .map(|span| excerpt(sources, span, AnnotationKind::Primary, None));
    let related = diagnostic
        .related
        .as_ref()
        .map(|(span, label)| excerpt(sources, *span, AnnotationKind::Context, Some(label)));
    let help = (!diagnostic.help.is_empty())
        .then(|| Level::HELP.message(diagnostic.help.replace(char::is_control, " ")));
    let group = Group::with_title(level.primary_title(&diagnostic.message))
        .elements(primary)
        .elements(related)
        .elements(help);
    let renderer = if color {
        Renderer::styled()
    } else {
        Renderer::plain()
    };
    renderer.render(&[group]) + "\n\n"
}

/// The first line of `span`.
fn excerpt<'a>(
    sources: &'a Sources,
    span: Span,
    kind: AnnotationKind,
    label: Option<&'a str>,
) -> Element<'a> {
    let location = sources.locate(span);
    let (line, marked) = sources.line_of(span);
    if line.len() > MAX_SHOWN_LINE_BYTES || line.is_empty() {
        return Origin::path(sources.name(span))
            .line(location.line)
            .char_column(location.column)
            .into();
    }
    Snippet::source(line)
        .line_start(location.line)
        .path(sources.name(span))
        .annotation(kind.span(marked).label(label))
        .into()
}

/// As one element of `--format json`'s `diagnostics`.
pub(crate) fn json(diagnostic: &Diagnostic, sources: &Sources) -> Value {
    let location = diagnostic.span.map(|span| sources.locate(span));
    let end = diagnostic.span.map(|span| sources.locate_end(span));
    let related = diagnostic.related.as_ref().map(|(span, label)| {
        let location = sources.locate(*span);
        json!({
            "file": location.file,
            "line": location.line,
            "column": location.column,
            "message": label,
        })
    });
    json!({
        "severity": diagnostic.severity,
        "message": diagnostic.message,
        "help": diagnostic.help,
        "file": location.as_ref().map(|location| &location.file),
        "line": location.as_ref().map(|location| location.line),
        "column": location.as_ref().map(|location| location.column),
        "end_column": end.map(|end| end.column),
        "related": related,
    })
}

/// As a workflow command, which GitHub shows beside the line.
pub(crate) fn github(diagnostic: &Diagnostic, sources: &Sources) -> String {
    let escape = |text: &str| {
        text.replace('%', "%25")
            .replace('\r', "%0D")
            .replace('\n', "%0A")
    };
    let command = match diagnostic.severity {
        Severity::Error => "error",
        Severity::Warning => "warning",
        Severity::Note => "notice",
    };
    let place = diagnostic.span.map(|span| {
        let (start, end) = (sources.locate(span), sources.locate_end(span));
        let file = escape(&start.file).replace(':', "%3A").replace(',', "%2C");
        format!(
            " file={file},line={},col={},endColumn={}",
            start.line, start.column, end.column
        )
    });
    let mut text = diagnostic.message.clone();
    if let Some((span, label)) = &diagnostic.related {
        text += &format!("\n{}: {label}", sources.locate(*span));
    }
    if !diagnostic.help.is_empty() {
        text += &format!("\nhelp: {}", diagnostic.help);
    }
    format!(
        "::{command}{}::{}\n",
        place.unwrap_or_default(),
        escape(&text)
    )
}
