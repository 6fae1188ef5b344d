//! Stamps for calls.
//!
//! A sender has one unanswered call at a time, so a counter needs only its latest sequence to spot
//! a repeat. Idle senders are reused latest first, which keeps their number, and so a counter's
//! marks, down to the number of calls under way at once.

use super::keyed::Key;
use crate::Stamp;

/// More idle senders than this are left over from a burst, and are forgotten.
const MAX_IDLE: usize = 4096;

pub(super) struct Senders {
    key: Key,
    created: u64,
    /// Each one's last stamp.
    idle: Vec<Stamp>,
}

impl Senders {
    pub fn new(key: Key) -> Self {
        Self {
            key,
            created: 0,
            idle: Vec::new(),
        }
    }

    pub fn take(&mut self) -> Stamp {
        let last = self.idle.pop().unwrap_or_else(|| {
            self.created += 1;
            Stamp {
                sender: self.key.random(b's', self.created).max(1),
                sequence: 0,
            }
        });
        Stamp {
            sequence: last.sequence + 1,
            ..last
        }
    }

    /// Frees a stamp's sender. The stamp must never be sent again.
    pub fn give_back(&mut self, stamp: Stamp) {
        if self.idle.len() < MAX_IDLE && stamp.sequence + 1 < Stamp::SEQUENCE_LIMIT {
            self.idle.push(stamp);
        }
    }
}
