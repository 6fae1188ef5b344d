//! Keeping the end of a message back while a store is asked.
//!
//! Envoy makes this hard in three ways. Paused data counts against a buffer limit, often 32 KiB,
//! that a single HTTP/1 chunk can exceed. With Content-Length the receiver has the whole message
//! before Envoy reports its end. And after a resume in mid-body, the next data is lost unless it is
//! paused too. So a gate pauses only the last data, only if it is small, and resumes at the end.

use crate::{Flow, Host, Side};

/// Data up to this size can be paused under any sane buffer limit. It is HTTP/2's usual frame.
pub const PAUSABLE: usize = 16 * 1024;

/// The most that may follow a closed document for its last data to count as the message's.
const MAX_PADDING: u64 = 1024;

/// One direction of a stream.
#[derive(Debug)]
pub struct Gate {
    side: Side,
    paused: Paused,
    /// The bytes still to come, where Content-Length tells.
    remaining: Option<u64>,
    /// A body callback has come. Until one has, paused headers keep all others away.
    has_data: bool,
    /// Envoy has reported the end of the stream.
    ended: bool,
    /// The last byte, cut out of data too large to pause.
    tail: Option<u8>,
    /// Resumed in mid-body, so Envoy moves the next data to a buffer that only a resume sends.
    must_pause_next: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Paused {
    Nothing,
    Headers,
    /// Envoy shows these bytes again, ahead of the next data.
    Data(usize),
    Trailers,
}

impl Gate {
    pub fn new(side: Side) -> Self {
        Self {
            side,
            paused: Paused::Nothing,
            remaining: None,
            has_data: false,
            ended: false,
            tail: None,
            must_pause_next: false,
        }
    }

    /// Notes the headers.
    pub fn start(&mut self, content_length: Option<&str>, end_of_stream: bool) {
        self.remaining = content_length.and_then(|length| length.trim_ascii().parse().ok());
        self.ended = end_of_stream;
    }

    /// Notes a body callback, and returns where the bytes that are new in it are.
    pub fn receive(&mut self, size: usize, end_of_stream: bool) -> std::ops::Range<usize> {
        let seen = match self.paused {
            Paused::Data(seen) => seen.min(size),
            _ => 0,
        };
        self.remaining = self
            .remaining
            .and_then(|remaining| remaining.checked_sub((size - seen) as u64));
        (self.has_data, self.ended) = (true, end_of_stream);
        seen..size
    }

    /// Notes the trailers.
    pub fn receive_trailers(&mut self) {
        self.ended = true;
    }

    /// The bytes still to come, where Content-Length tells.
    pub fn remaining(&self) -> Option<u64> {
        self.remaining
    }

    /// Whether Envoy has reported the end of the stream.
    pub fn has_ended(&self) -> bool {
        self.ended
    }

    /// Whether every byte of the body has been seen.
    pub fn has_whole_body(&self) -> bool {
        self.ended || self.remaining == Some(0)
    }

    /// Whether the receiver could act on the message if all that has been seen were passed on.
    pub fn is_closing(&self, document_closed: bool) -> bool {
        self.has_whole_body()
            || (document_closed
                && self
                    .remaining
                    .is_none_or(|remaining| remaining <= MAX_PADDING))
    }

    /// Whether all that is left of the message is its end, and Envoy will report that.
    pub fn is_about_to_end(&self, document_closed: bool) -> bool {
        self.has_data && !self.ended && self.is_closing(document_closed)
    }

    /// Whether anything is kept back.
    pub fn is_holding(&self) -> bool {
        self.paused != Paused::Nothing || self.tail.is_some()
    }

    /// Ends a headers callback.
    pub fn headers(&mut self, wait: bool) -> Flow {
        self.pause_if(wait, Paused::Headers)
    }

    /// Ends a trailers callback.
    pub fn trailers(&mut self, wait: bool) -> Flow {
        self.pause_if(wait, Paused::Trailers)
    }

    /// Ends a body callback whose data is now `size` bytes.
    pub fn data(&mut self, host: &impl Host, mut size: usize, wait: bool) -> Flow {
        if let Some(tail) = self.tail.take() {
            host.replace_body_start(self.side, 0, &[tail]);
            size = size.saturating_add(1);
        }
        let would_be_lost = std::mem::take(&mut self.must_pause_next) && size > 0;
        self.pause_if(wait || would_be_lost, Paused::Data(size))
    }

    /// Ends a body callback by passing all but the last byte. Only for a message that cannot end
    /// in trailers: the byte goes back in at the next body callback.
    pub fn data_but_last_byte(&mut self, host: &impl Host, size: usize) -> Flow {
        let mut bytes = host.read_body(self.side, 0, size);
        self.tail = bytes.pop();
        host.replace_body_start(self.side, size, &bytes);
        self.pause_if(false, Paused::Nothing)
    }

    /// Whether a byte was cut out and can no longer be put back.
    pub fn has_lost_tail(&self) -> bool {
        self.ended && self.tail.is_some()
    }

    /// Passes on what is paused, unless more is to come: the next callback then does it.
    pub fn open(&mut self, host: &impl Host) {
        if self.ended || self.paused == Paused::Headers {
            self.force_open(host);
        }
    }

    /// Passes on what is paused, even in mid-body.
    pub fn force_open(&mut self, host: &impl Host) {
        let paused = std::mem::replace(&mut self.paused, Paused::Nothing);
        if paused != Paused::Nothing {
            self.must_pause_next = matches!(paused, Paused::Data(_));
            host.resume(self.side);
        }
    }

    fn pause_if(&mut self, wait: bool, what: Paused) -> Flow {
        self.paused = if wait { what } else { Paused::Nothing };
        if wait { Flow::Pause } else { Flow::Continue }
    }
}
