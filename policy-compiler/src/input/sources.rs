//! The text of the input, and places in it.

use std::fmt;
use std::ops::Range;
use std::path::{Path, PathBuf};

use serde::Serialize;

use super::decode::{Fault, decode};

/// Every file of the input, decoded.
#[derive(Debug, Default)]
pub struct Sources {
    pub(super) files: Vec<Source>,
}

#[derive(Debug)]
pub(super) struct Source {
    name: String,
    path: Option<PathBuf>,
    /// UTF-8 with LF line endings.
    pub text: String,
    /// Why the text must not be parsed.
    pub fault: Option<Fault>,
    pub line_starts: Vec<usize>,
}

/// Bytes of one file's decoded text.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Span {
    file: u32,
    start: u32,
    end: u32,
}

/// A place as people count it, from 1.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
pub struct Location {
    /// The file's name as it was given.
    pub file: String,
    /// The line.
    pub line: usize,
    /// The character in the line.
    pub column: usize,
}

impl Sources {
    /// Adds a file's bytes, in any Unicode encoding, under the name that diagnostics show.
    pub fn add(&mut self, name: impl Into<String>, bytes: &[u8]) {
        self.add_file(name.into(), None, bytes);
    }

    pub(super) fn add_file(&mut self, name: String, path: Option<PathBuf>, bytes: &[u8]) {
        let (text, fault) = decode(bytes);
        let line_starts = [0]
            .into_iter()
            .chain(text.match_indices('\n').map(|(at, _)| at + 1))
            .collect();
        self.files.push(Source {
            name: name.replace(char::is_control, "?"),
            path,
            text,
            fault,
            line_starts,
        });
    }

    /// Where a span starts.
    pub fn locate(&self, span: Span) -> Location {
        let (line, marked) = self.line_of(span);
        Location {
            file: self.name(span).into(),
            line: self.line_index(span) + 1,
            column: line[..marked.start].chars().count() + 1,
        }
    }

    /// Where a span ends, or its first line does.
    pub(crate) fn locate_end(&self, span: Span) -> Location {
        let (line, marked) = self.line_of(span);
        Location {
            column: line[..marked.end].chars().count() + 1,
            ..self.locate(span)
        }
    }

    pub(crate) fn name(&self, span: Span) -> &str {
        &self.source(span).name
    }

    /// The canonical path of the span's file, if it has one.
    pub(crate) fn path(&self, span: Span) -> Option<&Path> {
        self.source(span).path.as_deref()
    }

    pub(crate) fn text(&self, span: Span) -> &str {
        self.source(span)
            .text
            .get(span.start as usize..span.end as usize)
            .unwrap_or_default()
    }

    /// The line on which a span starts, and the span's part of it.
    pub(crate) fn line_of(&self, span: Span) -> (&str, Range<usize>) {
        let source = self.source(span);
        let index = self.line_index(span);
        let start = source.line_starts[index];
        let end = source
            .line_starts
            .get(index + 1)
            .map_or(source.text.len(), |next| next - 1);
        let line = &source.text[start..end];
        let within = |at: u32| {
            (0..=(at as usize).clamp(start, end) - start)
                .rfind(|at| line.is_char_boundary(*at))
                .unwrap_or(0)
        };
        (line, within(span.start)..within(span.end))
    }

    fn line_index(&self, span: Span) -> usize {
        self.source(span)
            .line_starts
            .partition_point(|start| *start <= span.start as usize)
            - 1
    }

    fn source(&self, span: Span) -> &Source {
        &self.files[span.file as usize]
    }
}

impl Span {
    /// The limits on the input's size keep every offset within 32 bits.
    pub(super) fn new(file: usize, bytes: Range<usize>) -> Self {
        Self {
            file: file as u32,
            start: bytes.start as u32,
            end: bytes.end.max(bytes.start) as u32,
        }
    }

    /// Some of its bytes, counted from its start.
    pub(crate) fn part(self, bytes: Range<usize>) -> Self {
        Self::new(
            self.file as usize,
            self.start as usize + bytes.start..self.start as usize + bytes.end,
        )
    }
}

impl fmt::Display for Location {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{}:{}", self.file, self.line)
    }
}
