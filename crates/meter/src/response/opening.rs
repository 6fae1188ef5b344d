//! Skips the start that a stream's token events have in common.
//!
//! Most of such an event, up to its text, is the same as in the last: an id, a model, a
//! fingerprint. Reading is deterministic, so the same bytes lead to the same state, and comparing
//! them is several times cheaper than scanning them again.

use super::closing::Closing;
use super::event::{Cursor, Reader};
use crate::json::{Place, Scanner, Stop, starts_with};

/// The longest opening that is remembered.
const MAX_OPENING: usize = 512;

/// An event's bytes up to the quote that opens its first text.
#[derive(Debug, Default)]
pub(super) struct Opening {
    bytes: Vec<u8>,
    /// The state after them, once they have come a second time.
    after: Option<(Place, Cursor)>,
    /// The open event began with other bytes.
    pub has_missed: bool,
    /// The opening has just been taken, and the next bytes are its text.
    pub is_at_text: bool,
    closing: Closing,
}

impl Opening {
    /// Remembers the start of an event that had no counts, so that reading it had no other effect.
    pub fn learn(&mut self, bytes: &[u8]) {
        if bytes.len() <= MAX_OPENING {
            self.bytes.clear();
            self.bytes.extend_from_slice(bytes);
            self.after = None;
            self.closing.forget();
        }
    }

    /// Remembers the rest of an event whose opening was taken.
    pub fn learn_closing(&mut self, rest: &[u8], reader: &Reader) {
        self.closing.learn(&self.bytes, rest, reader);
    }

    /// With no document open: takes the opening off `bytes` if they have it, and the rest of the
    /// event too if that is known. Returns how many bytes it took.
    pub fn take(&mut self, bytes: &[u8], scanner: &mut Scanner, reader: &mut Reader) -> usize {
        self.has_missed = self.bytes.is_empty() || !starts_with(bytes, &self.bytes);
        if self.has_missed {
            return 0;
        }
        if let Some((place, cursor)) = &self.after {
            let rest = bytes.get(self.bytes.len()..).unwrap_or_default();
            if let Some(used) = self.closing.take(rest, cursor, reader) {
                return self.bytes.len() + used;
            }
            scanner.return_to(place);
            reader.cursor = *cursor;
        } else if scanner.feed(&self.bytes, 0, reader) == Stop::Hungry {
            self.after = Some((scanner.place(), reader.cursor));
        }
        self.is_at_text = true;
        self.bytes.len()
    }
}
