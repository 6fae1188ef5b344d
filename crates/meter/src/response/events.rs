//! The JSON documents of a response, however they are framed.

use super::counts::{Count, Witness};
use super::event::Reader;
use super::opening::Opening;
use super::progress::Coverage;
use crate::Usage;
use crate::json::pointer::{Picker, Pointer};
use crate::json::text::blind_weight;
use crate::json::token::count;
use crate::json::{Scanner, Stop};

/// The headers in which Bedrock reports the usage of `InvokeModel`.
const BEDROCK_HEADERS: [(&str, Count); 4] = [
    ("x-amzn-bedrock-input-token-count", Count::Input),
    ("x-amzn-bedrock-output-token-count", Count::Output),
    (
        "x-amzn-bedrock-cache-read-input-token-count",
        Count::CacheReadApart,
    ),
    (
        "x-amzn-bedrock-cache-write-input-token-count",
        Count::CacheWriteApart,
    ),
];

/// Reads documents one after another, and keeps what they add up to.
#[derive(Debug, Default)]
pub(super) struct Events {
    scanner: Scanner,
    pub reader: Reader,
    opening: Opening,
    picker: Option<Box<Picker>>,
    /// The index of the best pointer that has found a number, and its latest number.
    pointed: Option<(usize, u64)>,
    has_header_counts: bool,
    /// Bytes that were not JSON. They may still be generated text.
    pub unread: u64,
}

impl Events {
    pub fn new<'a>(header: &dyn Fn(&str) -> Option<&'a str>, total_pointers: &[String]) -> Self {
        let mut events = Self::default();
        if !total_pointers.is_empty() {
            events.picker = Picker::new(&Pointer::parse_all(total_pointers));
        }
        // Bedrock sends none of the others without the first.
        for (name, counted) in BEDROCK_HEADERS {
            match header(name).and_then(|value| count(value.trim_ascii().as_bytes())) {
                Some(value) => events.reader.counts.set(Witness::Headers, counted, value),
                None if counted == Count::Input => break,
                None => {}
            }
            events.has_header_counts = true;
        }
        events
    }

    /// Reads the start of `bytes` at once if it opens an event as the last token event did.
    /// Returns how much it read, which may be the whole document, but includes no line end.
    pub fn skip_opening(&mut self, bytes: &[u8]) -> usize {
        if !self.is_idle() || self.picker.is_some() {
            return 0;
        }
        self.opening
            .take(bytes, &mut self.scanner, &mut self.reader)
    }

    /// Between two server-sent events: reads as many whole ones as repeat the last token event
    /// but for its text. Returns how many bytes they were.
    pub fn skip_repeats(&mut self, bytes: &[u8]) -> usize {
        self.opening.take_repeats(bytes, &mut self.reader.progress)
    }

    /// Reads until the bytes or a document end. After a fault it is ready for a new document.
    pub fn feed(&mut self, bytes: &[u8]) -> Stop {
        let may_learn = std::mem::take(&mut self.opening.has_missed) && self.is_idle();
        let is_at_text = std::mem::take(&mut self.opening.is_at_text);
        self.reader.first_text = None;
        let stop = self.scanner.feed(bytes, 0, &mut self.reader);
        if may_learn
            && let Some(opening) = self.reader.first_text.and_then(|quote| bytes.get(..=quote))
        {
            self.opening.learn(opening);
        }
        if is_at_text && let Stop::Ended(end) = stop {
            self.opening
                .learn_closing(bytes.get(..end).unwrap_or_default(), &self.reader);
        }
        if self.picker.is_some() {
            self.pick(bytes, stop);
        }
        if matches!(stop, Stop::Malformed(_) | Stop::TooDeep(_)) {
            self.abandon();
        }
        stop
    }

    /// Reads a piece of a frame, to its end or its first fault. Returns false at a fault.
    pub fn feed_all(&mut self, mut bytes: &[u8]) -> bool {
        while !bytes.is_empty() {
            match self.feed(bytes) {
                Stop::Hungry => break,
                Stop::Ended(end) => bytes = bytes.get(end..).unwrap_or_default(),
                Stop::Malformed(at) | Stop::TooDeep(at) => {
                    self.unread += bytes.len().saturating_sub(at) as u64;
                    return false;
                }
            }
        }
        true
    }

    fn pick(&mut self, bytes: &[u8], stop: Stop) {
        let Some(picker) = &mut self.picker else {
            return;
        };
        let Stop::Ended(end) = stop else {
            return picker.feed(bytes);
        };
        // Only a whole document counts, since a later key may replace the number.
        picker.feed(bytes.get(..end).unwrap_or_default());
        let mut numbers = picker
            .hits()
            .iter()
            .enumerate()
            .filter_map(|(index, hit)| Some((index, count(hit.value()?)?)));
        if let Some(found) = numbers
            .next()
            .filter(|(index, _)| self.pointed.is_none_or(|(best, _)| *index <= best))
        {
            self.pointed = Some(found);
        }
        picker.reset();
    }

    /// Whether no document is open.
    pub fn is_idle(&self) -> bool {
        self.scanner.is_idle()
    }

    /// The frame has ended, so a document that is still open will never close.
    pub fn end_frame(&mut self) {
        if !self.is_idle() {
            self.abandon();
        }
    }

    #[cold]
    fn abandon(&mut self) {
        self.opening.is_at_text = false;
        self.reader.abandon(self.scanner.open_text());
        self.scanner.reset();
        if let Some(picker) = &mut self.picker {
            picker.reset();
        }
    }

    /// The weight of the output seen, an unfinished event's included.
    pub fn weight(&self) -> u64 {
        let open =
            self.reader.cursor.event.weight() + self.reader.cursor.weigh(self.scanner.open_text());
        self.reader.progress.weight() + open
    }

    /// The weight of what could not be read.
    pub fn unread_weight(&self) -> u64 {
        blind_weight(self.unread)
    }

    /// What has been reported. A total found by a pointer overrides the provider's.
    pub fn usage(&self) -> Option<Usage> {
        let usage = self.reader.counts.usage();
        let Some((_, total)) = self.pointed else {
            return usage;
        };
        Some(Usage {
            total_tokens: total,
            ..usage.unwrap_or(Usage {
                input_tokens: total,
                ..Usage::default()
            })
        })
    }

    /// Whether [`usage`](Self::usage) is the provider's last word. `is_whole` says that all of the
    /// response was read, and `is_stream` that it came as several events.
    pub fn is_exact(&self, is_whole: bool, is_stream: bool) -> bool {
        let (progress, open) = (&self.reader.progress, &self.reader.cursor.event);
        if self.has_header_counts {
            return true;
        }
        if is_whole && (self.pointed.is_some() || (!is_stream && progress.had_counts)) {
            return true;
        }
        match progress.coverage {
            Coverage::Lacking => false,
            Coverage::Behind | Coverage::Running => is_whole,
            Coverage::Final => is_whole || (!open.has_counts && open.weight() == 0),
        }
    }
}
