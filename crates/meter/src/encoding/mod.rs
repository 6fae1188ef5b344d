//! Content encodings, decoded as they flow.

mod brotli;
mod inflate;

use self::brotli::Brotli;
use self::inflate::Inflate;

/// Beyond its allowance, a body may decode to this many times its size on the wire.
pub(crate) const MAX_EXPANSION: u64 = 100;

/// What a `Content-Encoding` header means.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Encoding {
    Identity,
    Gzip,
    Deflate,
    Brotli,
    /// One we cannot read, or several on top of each other.
    Unknown,
}

impl Encoding {
    /// Reads a header's value.
    pub fn of(header: Option<&str>) -> Self {
        let Some(header) = header else {
            return Self::Identity;
        };
        let mut applied = header
            .split(',')
            .map(Self::named)
            .filter(|encoding| *encoding != Self::Identity);
        match (applied.next(), applied.next()) {
            (None, _) => Self::Identity,
            (Some(only), None) => only,
            _ => Self::Unknown,
        }
    }

    fn named(name: &str) -> Self {
        const NAMES: [(&str, Encoding); 6] = [
            ("gzip", Encoding::Gzip),
            ("deflate", Encoding::Deflate),
            ("br", Encoding::Brotli),
            ("x-gzip", Encoding::Gzip),
            ("identity", Encoding::Identity),
            ("", Encoding::Identity),
        ];
        let known = NAMES
            .iter()
            .find(|(known, _)| known.eq_ignore_ascii_case(name.trim_ascii()));
        known.map_or(Self::Unknown, |(_, encoding)| *encoding)
    }
}

/// An `Accept-Encoding` value without the encodings that the meter cannot read, if it had any.
pub fn readable_encodings(accept_encoding: &str) -> Option<String> {
    fn name(entry: &str) -> &str {
        entry.split(';').next().unwrap_or_default().trim_ascii()
    }
    let entries = || {
        accept_encoding
            .split(',')
            .map(str::trim_ascii)
            .filter(|entry| !entry.is_empty())
    };
    let is_readable = |entry: &&str| Encoding::named(name(entry)) != Encoding::Unknown;
    if entries().all(|entry| is_readable(&entry)) {
        return None;
    }
    let kept: Vec<&str> = entries().filter(is_readable).collect();
    // An empty header would be dropped on the way, and no header at all allows anything.
    Some(if kept.is_empty() {
        "identity".to_owned()
    } else {
        kept.join(", ")
    })
}

/// Why decoding stopped for good.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum DecodeError {
    Corrupt,
    /// Past the expansion limit, or the memory that decoders may use.
    TooLarge,
}

/// Takes decoded bytes, and may refuse more.
type Sink<'a> = &'a mut dyn FnMut(&[u8]) -> Result<(), DecodeError>;

enum Codec {
    Inflate(Box<Inflate>),
    Brotli(Brotli),
}

/// Decodes one body. It must not be fed after an error.
pub(crate) struct Decoder {
    codec: Codec,
    /// How many more bytes it may produce.
    credit: u64,
}

impl Decoder {
    /// A decoder that may produce `allowance` bytes plus [`MAX_EXPANSION`] for each byte fed.
    /// `None` unless the encoding is a compression that we can read.
    pub fn new(encoding: Encoding, allowance: u64) -> Option<Self> {
        let codec = match encoding {
            Encoding::Gzip => Codec::Inflate(Inflate::gzip()),
            Encoding::Deflate => Codec::Inflate(Inflate::deflate()),
            Encoding::Brotli => Codec::Brotli(Brotli::default()),
            Encoding::Identity | Encoding::Unknown => return None,
        };
        Some(Self {
            codec,
            credit: allowance,
        })
    }

    /// As `new`, but deflate must have its zlib wrapper: without one, the same bytes can be both
    /// a deflate stream and a JSON document, and a server that ignores the header reads the latter.
    pub fn for_request(encoding: Encoding, allowance: u64) -> Option<Self> {
        match encoding {
            Encoding::Deflate => Some(Self {
                codec: Codec::Inflate(Inflate::zlib()),
                credit: allowance,
            }),
            _ => Self::new(encoding, allowance),
        }
    }

    /// Passes on all that `chunk` lets it decode.
    pub fn feed(&mut self, chunk: &[u8], read: &mut dyn FnMut(&[u8])) -> Result<(), DecodeError> {
        let credit = &mut self.credit;
        *credit = credit.saturating_add(MAX_EXPANSION.saturating_mul(chunk.len() as u64));
        let mut sink = |decoded: &[u8]| {
            *credit = credit
                .checked_sub(decoded.len() as u64)
                .ok_or(DecodeError::TooLarge)?;
            read(decoded);
            Ok(())
        };
        match &mut self.codec {
            Codec::Inflate(inflate) => inflate.feed(chunk, &mut sink),
            Codec::Brotli(brotli) => brotli.feed(chunk, &mut sink),
        }
    }
}
