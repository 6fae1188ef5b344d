//! Reads the `model` and `prompt` fields of a `multipart/form-data` body (RFC 7578).
//!
//! Form parsers differ at every edge, so anything but the plain form is an error: a preamble,
//! bare line feeds, folded headers, encoded names.

use memchr::memchr;

use super::model::{MAX_MODEL, Model};
use super::prompt::MEDIA;
use crate::BodyError;
use crate::header::parameter;
use crate::json::is_space;
use crate::json::text::Text;

/// The longest header line of a part.
const MAX_LINE: usize = 8 * 1024;

/// RFC 2046 allows 70 bytes; some clients write more.
const MAX_BOUNDARY: usize = 256;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum State {
    /// Before the first delimiter, where only line ends may stand.
    Start,
    /// On the rest of a delimiter's line.
    Delimiter,
    Headers,
    Content,
    Closed,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Part {
    Model,
    Prompt,
    File,
    Other,
}

/// A form being read.
#[derive(Debug)]
pub(super) struct Multipart {
    /// A line feed, two dashes and the boundary. No other byte of it is a line feed.
    delimiter: Vec<u8>,
    /// How much of the delimiter the latest bytes match.
    matched: usize,
    /// The last byte of content before that.
    previous: u8,
    state: State,
    part: Option<Part>,
    has_transfer_encoding: bool,
    /// The open line, or the model's value.
    buffer: Vec<u8>,
    prompt: Text,
    files: u64,
    pub model: Model,
}

impl Multipart {
    pub fn new(content_type: &str) -> Result<Self, BodyError> {
        let boundary = parameter(content_type, "boundary").ok().flatten();
        let is_usable = |boundary: &&str| {
            (1..=MAX_BOUNDARY).contains(&boundary.len()) && !boundary.contains(['\r', '\n'])
        };
        let boundary = boundary.filter(is_usable).ok_or(BodyError::BadMultipart)?;
        Ok(Self {
            delimiter: [b"\n--", boundary.as_bytes()].concat(),
            matched: 1,
            previous: 0,
            state: State::Start,
            part: None,
            has_transfer_encoding: false,
            buffer: Vec::new(),
            prompt: Text::default(),
            files: 0,
            model: Model::default(),
        })
    }

    pub fn is_complete(&self) -> bool {
        self.state == State::Closed
    }

    /// The weight of the prompt and the files so far.
    pub fn weight(&self) -> u64 {
        self.prompt
            .weight
            .saturating_add(self.files.saturating_mul(MEDIA))
    }

    /// Must not be called again after an error.
    pub fn feed(&mut self, mut bytes: &[u8]) -> Result<(), BodyError> {
        while let Some((&byte, rest)) = bytes.split_first() {
            if self.state == State::Content && self.matched == 0 && byte != b'\n' {
                let line = memchr(b'\n', bytes).and_then(|end| bytes.split_at_checked(end));
                let (content, rest) = line.unwrap_or((bytes, &[]));
                self.content(content);
                bytes = rest;
                continue;
            }
            match self.state {
                State::Closed if is_space(byte) => {}
                State::Closed => return Err(BodyError::TrailingData),
                State::Start | State::Content => {
                    self.seek_delimiter(byte).ok_or(BodyError::BadMultipart)?
                }
                State::Delimiter | State::Headers => {
                    self.extend_line(byte).ok_or(BodyError::BadMultipart)?
                }
            }
            bytes = rest;
        }
        Ok(())
    }

    fn seek_delimiter(&mut self, byte: u8) -> Option<()> {
        if self.delimiter.get(self.matched) == Some(&byte) {
            self.matched += 1;
            return if self.matched == self.delimiter.len() {
                self.end_part()
            } else {
                Some(())
            };
        }
        if self.state == State::Start {
            return (self.matched == 1 && matches!(byte, b'\r' | b'\n')).then_some(());
        }
        let delimiter = std::mem::take(&mut self.delimiter);
        self.content(delimiter.get(..self.matched).unwrap_or_default());
        self.delimiter = delimiter;
        self.matched = usize::from(byte == b'\n');
        if byte != b'\n' {
            self.content(&[byte]);
        }
        Some(())
    }

    fn content(&mut self, bytes: &[u8]) {
        self.previous = bytes.last().copied().unwrap_or(self.previous);
        match self.part {
            // The value is kept with the line ends around it, and one byte to show excess.
            Some(Part::Model) => self.buffer.extend(
                bytes
                    .iter()
                    .take((MAX_MODEL + 3).saturating_sub(self.buffer.len())),
            ),
            Some(Part::Prompt) => self.prompt.extend(bytes),
            _ => {}
        }
    }

    fn end_part(&mut self) -> Option<()> {
        if self.state == State::Content && self.previous != b'\r' {
            return None;
        }
        if self.part == Some(Part::Model) {
            let value = self.buffer.strip_prefix(b"\n").unwrap_or_default();
            self.model
                .mention(Some(value.strip_suffix(b"\r").unwrap_or(value)));
        }
        self.buffer.clear();
        (self.state, self.part, self.has_transfer_encoding) = (State::Delimiter, None, false);
        Some(())
    }

    fn extend_line(&mut self, byte: u8) -> Option<()> {
        self.buffer.push(byte);
        if self.state == State::Delimiter && self.buffer == b"--" {
            self.state = State::Closed;
        } else if byte == b'\n' {
            let line = std::mem::take(&mut self.buffer);
            self.line(
                line.strip_suffix(b"\r\n")
                    .filter(|line| !line.contains(&b'\r'))?,
            )?;
        }
        (self.buffer.len() <= MAX_LINE).then_some(())
    }

    fn line(&mut self, line: &[u8]) -> Option<()> {
        if self.state == State::Delimiter {
            self.state = State::Headers;
            return line.trim_ascii().is_empty().then_some(());
        }
        if line.is_empty() {
            // A delimiter may follow at once, sharing this line's end.
            (self.state, self.matched, self.previous) = (State::Content, 1, b'\r');
            return (self.part? != Part::Model || !self.has_transfer_encoding).then_some(());
        }
        let line = String::from_utf8_lossy(line);
        let (name, value) = line
            .split_once(':')
            .filter(|(name, _)| !name.contains([' ', '\t']) && !name.starts_with("--"))?;
        if name.eq_ignore_ascii_case("content-transfer-encoding") {
            let is_verbatim = ["binary", "8bit", "7bit"]
                .iter()
                .any(|name| name.eq_ignore_ascii_case(value.trim_ascii()));
            self.has_transfer_encoding |= !is_verbatim;
        } else if name.eq_ignore_ascii_case("content-disposition") {
            let part = match parameter(value, "name").ok()?? {
                name if name.eq_ignore_ascii_case("model") => Part::Model,
                "prompt" => Part::Prompt,
                _ if parameter(value, "filename") != Ok(None) => Part::File,
                _ => Part::Other,
            };
            self.files += u64::from(part == Part::File);
            return self.part.replace(part).is_none().then_some(());
        }
        Some(())
    }
}
