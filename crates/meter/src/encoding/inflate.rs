//! gzip (RFC 1952) and deflate, with or without its zlib wrapper.
//!
//! Checksums are left to whoever receives the body.

use miniz_oxide::inflate::TINFLStatus;
use miniz_oxide::inflate::core::inflate_flags::{
    TINFL_FLAG_HAS_MORE_INPUT, TINFL_FLAG_IGNORE_ADLER32, TINFL_FLAG_PARSE_ZLIB_HEADER,
};
use miniz_oxide::inflate::core::{DecompressorOxide, decompress};

use super::{DecodeError, Sink};

/// How far back deflate can refer.
const WINDOW: usize = 32 * 1024;

/// The flags of a gzip header's optional fields, in the order in which the fields come.
const EXTRA: u8 = 4;
const NAME: u8 = 8;
const COMMENT: u8 = 16;
const HEADER_CHECKSUM: u8 = 2;

#[derive(Clone, Copy, PartialEq, Eq)]
enum State {
    /// Before a deflate stream's first byte, which tells whether it is wrapped.
    Unwrapping,
    /// This many bytes into a gzip header.
    Magic(u8),
    ExtraLength(Option<u8>),
    /// This many more header bytes mean nothing to us.
    Ignoring(u16),
    ZeroTerminated,
    Data,
    /// This many bytes of a gzip trailer are left; another member may follow.
    Trailer(u8),
    Ended,
}

/// A decoder for both encodings.
pub(super) struct Inflate {
    state: State,
    is_gzip: bool,
    /// The optional header fields still to come.
    fields: u8,
    flags: u32,
    core: DecompressorOxide,
    window: Vec<u8>,
    written: usize,
}

impl Inflate {
    pub fn gzip() -> Box<Self> {
        Self::starting(State::Magic(0))
    }

    pub fn deflate() -> Box<Self> {
        Self::starting(State::Unwrapping)
    }

    pub fn zlib() -> Box<Self> {
        let mut inflate = Self::deflate();
        inflate.flags |= TINFL_FLAG_PARSE_ZLIB_HEADER;
        inflate
    }

    fn starting(state: State) -> Box<Self> {
        Box::new(Self {
            state,
            is_gzip: state != State::Unwrapping,
            fields: 0,
            flags: TINFL_FLAG_HAS_MORE_INPUT | TINFL_FLAG_IGNORE_ADLER32,
            core: DecompressorOxide::new(),
            window: vec![0; WINDOW],
            written: 0,
        })
    }

    pub fn feed(&mut self, mut bytes: &[u8], sink: Sink<'_>) -> Result<(), DecodeError> {
        while let Some((&byte, rest)) = bytes.split_first() {
            match self.state {
                State::Unwrapping => {
                    if byte & 0x8f == 0x08 {
                        self.flags |= TINFL_FLAG_PARSE_ZLIB_HEADER;
                    }
                    self.state = State::Data;
                }
                State::Data => bytes = self.inflate(bytes, sink)?,
                _ => {
                    self.state = self.wrapper(byte).ok_or(DecodeError::Corrupt)?;
                    bytes = rest;
                }
            }
        }
        Ok(())
    }

    /// Returns what follows the compressed data.
    fn inflate<'a>(
        &mut self,
        mut bytes: &'a [u8],
        sink: Sink<'_>,
    ) -> Result<&'a [u8], DecodeError> {
        loop {
            let (status, read, made) = decompress(
                &mut self.core,
                bytes,
                &mut self.window,
                self.written,
                self.flags,
            );
            bytes = bytes.get(read..).unwrap_or_default();
            sink(
                self.window
                    .get(self.written..self.written + made)
                    .unwrap_or_default(),
            )?;
            self.written = (self.written + made) % WINDOW;
            match status {
                TINFLStatus::HasMoreOutput => {}
                TINFLStatus::NeedsMoreInput => return Ok(&[]),
                TINFLStatus::Done => {
                    self.core.init();
                    self.state = if self.is_gzip {
                        State::Trailer(8)
                    } else {
                        State::Ended
                    };
                    return Ok(bytes);
                }
                _ => return Err(DecodeError::Corrupt),
            }
        }
    }

    /// The state after one byte of a gzip header or trailer.
    fn wrapper(&mut self, byte: u8) -> Option<State> {
        Some(match (self.state, byte) {
            (State::Magic(seen @ 0), 0x1f)
            | (State::Magic(seen @ 1), 0x8b)
            | (State::Magic(seen @ 2), 8) => State::Magic(seen + 1),
            (State::Magic(3), fields) => {
                self.fields = fields;
                State::Ignoring(6)
            }
            (State::ExtraLength(None), low) => State::ExtraLength(Some(low)),
            (State::ExtraLength(Some(0)), 0)
            | (State::Ignoring(..=1), _)
            | (State::ZeroTerminated, 0) => self.next_field(),
            (State::ExtraLength(Some(low)), high) => {
                State::Ignoring(u16::from_le_bytes([low, high]))
            }
            (State::Ignoring(left), _) => State::Ignoring(left - 1),
            (State::ZeroTerminated, _) => State::ZeroTerminated,
            (State::Trailer(..=1), _) => State::Magic(0),
            (State::Trailer(left), _) => State::Trailer(left - 1),
            _ => return None,
        })
    }

    fn next_field(&mut self) -> State {
        let fields = [
            (EXTRA, State::ExtraLength(None)),
            (NAME, State::ZeroTerminated),
            (COMMENT, State::ZeroTerminated),
            (HEADER_CHECKSUM, State::Ignoring(2)),
        ];
        let (flag, state) = fields
            .into_iter()
            .find(|(flag, _)| self.fields & flag != 0)
            .unwrap_or((0, State::Data));
        self.fields &= !flag;
        state
    }
}
