//! YAML and JSON as a tree with positions. Aliases and merge keys are resolved; scalars stay
//! text, because only the field that reads one knows its type.

use std::collections::{HashMap, HashSet};
use std::ops::Range;
use std::rc::Rc;

use saphyr_parser::{Event, Marker, Parser, ScalarStyle, Tag};

use super::json::streams;
use super::{Sources, Span};
use crate::diagnostic::{Diagnostic, Report};

const MAX_DEPTH: usize = 128;
/// What aliases may add to one file, counting each value as its text plus `NODE_BYTES`.
const MAX_ALIASED_BYTES: usize = 32 << 20;
const NODE_BYTES: usize = 16;

/// A value and where it is written.
#[derive(Clone, Debug)]
pub(crate) struct Node {
    pub(super) span: Span,
    pub(super) value: Value,
}

#[derive(Clone, Debug, PartialEq)]
pub(super) enum Value {
    Null,
    Scalar(Rc<str>),
    List(Rc<[Node]>),
    /// Duplicate keys are kept, and refused by whoever reads the mapping.
    Map(Rc<[(Node, Node)]>),
    /// A value under a tag that some other tool was meant to resolve.
    Tagged(Rc<str>),
}

/// Equal whatever their places.
impl PartialEq for Node {
    fn eq(&self, other: &Self) -> bool {
        self.value == other.value
    }
}

impl Node {
    pub(super) fn as_str(&self) -> Option<&str> {
        match &self.value {
            Value::Scalar(text) => Some(text),
            _ => None,
        }
    }
}

/// Every document of every file. A file yields those before its first syntax error.
pub(crate) fn documents(report: &Report<'_>) -> Vec<Node> {
    let mut documents = Vec::new();
    for (file, source) in report.sources.files.iter().enumerate() {
        if let Some(fault) = &source.fault {
            report.error(
                Span::new(file, fault.at..fault.at + 1),
                &fault.message,
                fault.help,
            );
            continue;
        }
        let mut builder = Builder {
            sources: report.sources,
            file,
            open: Vec::new(),
            anchors: HashMap::new(),
            aliased: 0,
            documents: &mut documents,
        };
        if let Err(error) = streams(&source.text)
            .iter()
            .try_for_each(|(offset, text)| builder.parse(*offset, text))
        {
            report.add(*error);
        }
    }
    documents
}

/// A node with its size once every alias in it is written out.
#[derive(Clone)]
struct Measured {
    node: Node,
    bytes: usize,
    depth: usize,
}

/// A list or mapping whose end is still to come.
struct Open {
    span: Span,
    anchor: usize,
    tag: Option<Rc<str>>,
    children: Vec<Node>,
    bytes: usize,
    depth: usize,
}

struct Builder<'a> {
    sources: &'a Sources,
    file: usize,
    open: Vec<Open>,
    anchors: HashMap<usize, Measured>,
    aliased: usize,
    documents: &'a mut Vec<Node>,
}

type Built<T> = Result<T, Box<Diagnostic>>;

impl Builder<'_> {
    fn parse(&mut self, offset: usize, text: &str) -> Built<()> {
        let offsets = Offsets::new(text);
        let file = self.file;
        let span = |markers: Range<Marker>| {
            Span::new(
                file,
                offset + offsets.of(markers.start)..offset + offsets.of(markers.end),
            )
        };
        for event in Parser::new_from_str(text) {
            let (event, at) = event.map_err(|error| {
                self.syntax_error(span(*error.marker()..*error.marker()), error.info())
            })?;
            self.take(event, span(at.start..at.end))?;
        }
        Ok(())
    }

    fn take(&mut self, event: Event<'_>, span: Span) -> Built<()> {
        match event {
            Event::DocumentStart(_) => self.anchors.clear(),
            Event::Scalar(text, style, anchor, tag) => {
                let is_null = style == ScalarStyle::Plain
                    && matches!(&*text, "" | "~" | "null" | "Null" | "NULL");
                let value = match foreign(tag.as_deref()) {
                    Some(tag) => Value::Tagged(tag),
                    None if is_null && tag.is_none_or(|tag| tag.suffix == "null") => Value::Null,
                    None => Value::Scalar((*text).into()),
                };
                self.close(
                    Measured {
                        node: Node { span, value },
                        bytes: NODE_BYTES + text.len(),
                        depth: 0,
                    },
                    anchor,
                );
            }
            Event::SequenceStart(anchor, tag) | Event::MappingStart(anchor, tag) => {
                if self.open.len() >= MAX_DEPTH {
                    return Err(too_deep(span));
                }
                self.open.push(Open {
                    span,
                    anchor,
                    tag: foreign(tag.as_deref()),
                    children: Vec::new(),
                    bytes: NODE_BYTES,
                    depth: 0,
                });
            }
            Event::SequenceEnd | Event::MappingEnd => {
                let Some(open) = self.open.pop() else {
                    return Ok(());
                };
                let span = open.children.first().map_or(open.span, |first| first.span);
                let value = match open.tag {
                    Some(tag) => Value::Tagged(tag),
                    None if event == Event::MappingEnd => Value::Map(merged(open.children)?),
                    None => Value::List(open.children.into()),
                };
                self.close(
                    Measured {
                        node: Node { span, value },
                        bytes: open.bytes,
                        depth: open.depth + 1,
                    },
                    open.anchor,
                );
            }
            Event::Alias(anchor) => self.alias(anchor, span)?,
            _ => {}
        }
        Ok(())
    }

    fn alias(&mut self, anchor: usize, span: Span) -> Built<()> {
        let Some(target) = self.anchors.get(&anchor).cloned() else {
            let help =
                "an alias can only repeat a value that has ended, earlier in the same document";
            return Err(Diagnostic::error(span, "this alias names no finished value", help).into());
        };
        self.aliased += target.bytes;
        if self.aliased > MAX_ALIASED_BYTES {
            let message = format!(
                "aliases expand this file by more than the limit of {} MiB",
                MAX_ALIASED_BYTES >> 20
            );
            return Err(Diagnostic::error(
                span,
                message,
                "use fewer aliases of values that hold aliases",
            )
            .into());
        }
        if self.open.len() + target.depth > MAX_DEPTH {
            return Err(too_deep(span));
        }
        self.close(target, 0);
        Ok(())
    }

    fn close(&mut self, measured: Measured, anchor: usize) {
        if anchor != 0 {
            self.anchors.insert(anchor, measured.clone());
        }
        match self.open.last_mut() {
            Some(parent) => {
                parent.bytes += measured.bytes;
                parent.depth = parent.depth.max(measured.depth);
                parent.children.push(measured.node);
            }
            None => self.documents.push(measured.node),
        }
    }

    fn syntax_error(&self, span: Span, cause: &str) -> Box<Diagnostic> {
        if cause.contains("recursion limit") {
            return too_deep(span);
        }
        let usual = "check the indentation and quotes here and just above; quote a value that has `: ` or starts with a symbol";
        let help = self.sources.hint(span).unwrap_or(usual);
        Diagnostic::error(span, format!("invalid YAML: {cause}"), help).into()
    }
}

fn too_deep(span: Span) -> Box<Diagnostic> {
    Diagnostic::error(
        span,
        format!("values are nested deeper than the limit of {MAX_DEPTH} levels"),
        "leave this file out if it holds no policy",
    )
    .into()
}

fn foreign(tag: Option<&Tag>) -> Option<Rc<str>> {
    let is_plain = |tag: &Tag| {
        tag.is_yaml_core_schema()
            && matches!(
                &*tag.suffix,
                "str" | "int" | "float" | "bool" | "null" | "map" | "seq" | "timestamp" | "merge"
            )
    };
    tag.filter(|tag| !is_plain(tag))
        .map(|tag| tag.to_string().into())
}

/// A mapping's entries, then those that its `<<` keys add. The first to give a key wins.
fn merged(children: Vec<Node>) -> Built<Rc<[(Node, Node)]>> {
    let mut children = children.into_iter();
    let pairs = std::iter::from_fn(|| children.next().zip(children.next()));
    let (merges, mut entries): (Vec<_>, Vec<_>) =
        pairs.partition(|(key, _)| key.as_str() == Some("<<"));
    if merges.is_empty() {
        return Ok(entries.into());
    }
    let mut known: HashSet<String> = entries
        .iter()
        .filter_map(|(key, _)| key.as_str())
        .map(str::to_owned)
        .collect();
    for (key, value) in &merges {
        let parents = match &value.value {
            Value::List(parents) => parents,
            _ => std::slice::from_ref(value),
        };
        for parent in parents {
            let Value::Map(inherited) = &parent.value else {
                return Err(Diagnostic::error(
                    key.span,
                    "`<<` takes a mapping or a list of mappings",
                    "write `<<: *anchor`",
                )
                .into());
            };
            let start = entries.len();
            entries.extend(
                inherited
                    .iter()
                    .filter(|(key, _)| key.as_str().is_none_or(|key| !known.contains(key)))
                    .cloned(),
            );
            known.extend(
                entries[start..]
                    .iter()
                    .filter_map(|(key, _)| key.as_str())
                    .map(str::to_owned),
            );
        }
    }
    Ok(entries.into())
}

/// The parser counts lines and characters; spans count bytes.
struct Offsets {
    length: usize,
    /// The characters before each line.
    lines: Vec<usize>,
    /// For each character of several bytes: its position, and the extra bytes up to its end.
    wide: Vec<(usize, usize)>,
}

impl Offsets {
    fn new(text: &str) -> Self {
        let mut offsets = Self {
            length: text.len(),
            lines: vec![0],
            wide: Vec::new(),
        };
        for (position, (at, character)) in text.char_indices().enumerate() {
            if character == '\n' {
                offsets.lines.push(position + 1);
            } else if !character.is_ascii() {
                offsets
                    .wide
                    .push((position, at + character.len_utf8() - position - 1));
            }
        }
        offsets
    }

    fn of(&self, marker: Marker) -> usize {
        let Some(line) = self.lines.get(marker.line().saturating_sub(1)) else {
            return self.length;
        };
        let position = line + marker.col();
        let before = &self.wide[..self.wide.partition_point(|(wide, _)| *wide < position)];
        (position + before.last().map_or(0, |(_, extra)| *extra)).min(self.length)
    }
}
