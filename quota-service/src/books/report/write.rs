//! A report's rows as JSON or CSV, a batch at a time.

use std::{borrow::Cow, io::Write};

use anyhow::Result;
use futures_util::{Stream, StreamExt, TryStreamExt, stream};
use tokenweir_ledger::{Date, Totals, Unit};
use tokio::task::spawn_blocking;

use super::{Group, Key, Rows};

/// The columns after the keys, in the order of [`for_each_figure`].
const FIGURES: [&str; 9] = [
    "requests",
    "input_tokens",
    "output_tokens",
    "usd",
    "total_tokens",
    "cached_input_tokens",
    "cache_creation_input_tokens",
    "reasoning_tokens",
    "estimated_requests",
];

/// Writes one report.
#[derive(Clone)]
pub struct Writer {
    by: Vec<Key>,
    is_csv: bool,
}

impl Writer {
    pub fn new(by: &[Key], is_csv: bool) -> Self {
        Self {
            by: by.to_vec(),
            is_csv,
        }
    }

    /// The report's text, in pieces. Each batch is written on another thread while the next is
    /// read, which also keeps this work off the threads that give verdicts.
    pub fn write(
        self,
        batches: impl Stream<Item = Result<Rows>>,
    ) -> impl Stream<Item = Result<Vec<u8>>> {
        let names: Vec<_> = self
            .by
            .iter()
            .map(|key| key.name())
            .chain(FIGURES)
            .collect();
        let (start, end) = match self.is_csv {
            true => (names.join(",") + "\n", ""),
            false => ("[".to_owned(), "\n]\n"),
        };
        let mut is_first = !self.is_csv;
        let write = move |rows: Result<Rows>| {
            let writer = self.clone();
            let write = move |rows| match writer.is_csv {
                true => writer.csv(&rows),
                false => writer.json(&rows),
            };
            async { spawn_blocking(move || Ok(write(rows?)?)).await? }
        };
        let pieces = batches
            .map(write)
            .buffered(2)
            .map_ok(move |mut piece: Vec<u8>| {
                // Every object of JSON is written after a comma, which the very first must not have.
                if !piece.is_empty() && std::mem::take(&mut is_first) {
                    piece.remove(0);
                }
                piece
            });
        (stream::iter([Ok(start.into())]).chain(pieces)).chain(stream::iter([Ok(end.into())]))
    }

    fn csv(&self, rows: &Rows) -> std::io::Result<Vec<u8>> {
        let mut csv = csv::Writer::from_writer(Vec::new());
        let mut record = csv::ByteRecord::new();
        for (group, &totals) in rows {
            record.clear();
            for &key in &self.by {
                record.push_field(harmless(&text(group, key)).as_bytes());
            }
            for_each_figure(totals, |_, figure| record.push_field(figure.as_bytes()));
            csv.write_byte_record(&record)?;
        }
        csv.into_inner().map_err(csv::IntoInnerError::into_error)
    }

    fn json(&self, rows: &Rows) -> std::io::Result<Vec<u8>> {
        let mut out = Vec::new();
        for (group, &totals) in rows {
            out.extend(b",\n{");
            for &key in &self.by {
                write!(out, "\"{}\":", key.name())?;
                serde_json::to_writer(&mut out, &text(group, key))?;
                out.push(b',');
            }
            for_each_figure(totals, |name, figure| {
                let quote = if name == "usd" { "\"" } else { "" };
                for piece in ["\"", name, "\":", quote, figure, quote, ","] {
                    out.extend_from_slice(piece.as_bytes());
                }
            });
            out.pop();
            out.push(b'}');
        }
        Ok(out)
    }
}

/// Nanodollars as an exact decimal number of dollars.
fn dollars(nanodollars: i64) -> String {
    let size = Unit::Usd.exact(nanodollars.unsigned_abs());
    if nanodollars < 0 {
        return format!("-{size}");
    }
    size
}

fn text(group: &Group, key: Key) -> Cow<'_, str> {
    match key {
        Key::Tenant => group.tenant.as_deref().unwrap_or_default().into(),
        Key::Model => (&group.model).into(),
        Key::Day => Date::from_days(group.day).to_string().into(),
    }
}

/// Gives each column's name and text.
fn for_each_figure(totals: Totals, mut take: impl FnMut(&str, &str)) {
    let figures = [
        totals.requests,
        totals.input_tokens,
        totals.output_tokens,
        totals.nanodollars,
        totals.total_tokens,
        totals.cached_input_tokens,
        totals.cache_creation_input_tokens,
        totals.reasoning_tokens,
        totals.estimated_requests,
    ];
    for (name, figure) in FIGURES.into_iter().zip(figures) {
        match name {
            "usd" => take(name, &dollars(figure)),
            _ => take(name, itoa::Buffer::new().format(figure)),
        }
    }
}

/// Puts `'` before whatever a spreadsheet would run as a formula. That includes the text after a
/// semicolon, which starts a new cell where the decimal mark is a comma. Control characters are
/// replaced, since they could start a new cell or steer a terminal.
fn harmless(cell: &str) -> Cow<'_, str> {
    let is_plain = |byte: u8| byte.is_ascii_graphic() && byte != b';';
    if cell.starts_with(|c: char| c.is_ascii_alphanumeric()) && cell.bytes().all(is_plain) {
        return cell.into();
    }
    let mut safe = String::with_capacity(cell.len());
    for (at, piece) in cell.split(';').enumerate() {
        if at > 0 {
            safe.push(';');
        }
        let start = piece.trim_start_matches(|c: char| c.is_whitespace() || c == '"');
        if start.starts_with(['=', '+', '-', '@', '＝', '＋', '－', '＠']) {
            safe.push('\'');
        }
        safe.extend(
            piece
                .chars()
                .map(|c| if c.is_control() { '\u{fffd}' } else { c }),
        );
    }
    safe.into()
}
