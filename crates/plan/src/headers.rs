//! The headers of a request or a response.

use std::borrow::Cow;
use std::ops::Range;

use percent_encoding::percent_decode;

/// Headers, pseudo-headers included, with names in lower case.
///
/// All their bytes are in one block, so that Envoy's copy can be used as it comes.
#[derive(Clone, Debug, Default)]
pub struct Headers {
    bytes: Vec<u8>,
    /// Where each name and value is.
    fields: Vec<(Range<usize>, Range<usize>)>,
    /// The union of the names' [`mark`]s. Most lookups are for a header that is not there.
    marks: u64,
}

impl Headers {
    /// Headers whose names and values are at these places in `bytes`.
    pub fn within(bytes: Vec<u8>, fields: Vec<(Range<usize>, Range<usize>)>) -> Self {
        let mut headers = Self {
            bytes,
            fields,
            marks: 0,
        };
        headers.marks = headers.iter().fold(0, |all, (name, _)| all | mark(name));
        headers
    }

    /// Every name and value, in order.
    pub fn iter(&self) -> impl Iterator<Item = (&[u8], &[u8])> {
        self.fields
            .iter()
            .map(|(name, value)| (self.part(name), self.part(value)))
    }

    /// A header's value. Repeated ones are joined with commas, as Envoy's own matchers do.
    #[inline]
    pub fn get(&self, name: &str) -> Option<Cow<'_, [u8]>> {
        self.may_have(name).then(|| self.join(name))?
    }

    /// A header's first value.
    #[inline]
    pub fn first(&self, name: &str) -> Option<&[u8]> {
        self.may_have(name).then(|| self.values(name).next())?
    }

    /// A header's value, as text. A byte that is not UTF-8 becomes a private-use character of its own,
    /// so that different values stay different.
    #[inline]
    pub fn text(&self, name: &str) -> Option<Cow<'_, str>> {
        self.may_have(name).then(|| self.join_text(name))?
    }

    /// The first query parameter of this name, decoded.
    pub fn query(&self, name: &str) -> Option<Vec<u8>> {
        let unescape =
            |text: &str| percent_decode(text.replace('+', " ").as_bytes()).collect::<Vec<u8>>();
        let path = self.text(":path")?;
        let pairs = path.split_once('?')?.1.split('&');
        pairs
            .map(|pair| pair.split_once('=').unwrap_or((pair, "")))
            .find(|(key, _)| unescape(key) == name.as_bytes())
            .map(|(_, value)| unescape(value))
    }

    /// The host, in lower case and without the port.
    pub(crate) fn host(&self) -> Option<String> {
        let authority = self.text(":authority")?;
        let host = match authority.rsplit_once(':') {
            Some((host, port)) if port.bytes().all(|byte| byte.is_ascii_digit()) => host,
            _ => &authority,
        };
        Some(host.trim_end_matches('.').to_ascii_lowercase())
    }

    #[inline]
    fn may_have(&self, name: &str) -> bool {
        self.marks & mark(name.as_bytes()) != 0
    }

    fn values(&self, name: &str) -> impl Iterator<Item = &[u8]> {
        self.fields
            .iter()
            .filter(move |(known, _)| {
                known.end.wrapping_sub(known.start) == name.len()
                    && self.part(known) == name.as_bytes()
            })
            .map(|(_, value)| self.part(value))
    }

    #[inline(never)]
    fn join(&self, name: &str) -> Option<Cow<'_, [u8]>> {
        let mut joined = None;
        for value in self.values(name) {
            match &mut joined {
                None => joined = Some(Cow::Borrowed(value)),
                Some(joined) => joined.to_mut().extend(b",".iter().chain(value)),
            }
        }
        joined
    }

    #[inline(never)]
    fn join_text(&self, name: &str) -> Option<Cow<'_, str>> {
        Some(match self.join(name)? {
            Cow::Borrowed(bytes) => decode(bytes),
            Cow::Owned(bytes) => decode(&bytes).into_owned().into(),
        })
    }

    fn part(&self, range: &Range<usize>) -> &[u8] {
        self.bytes.get(range.clone()).unwrap_or_default()
    }
}

impl<N: AsRef<[u8]>, V: AsRef<[u8]>> Extend<(N, V)> for Headers {
    fn extend<T: IntoIterator<Item = (N, V)>>(&mut self, fields: T) {
        for (name, value) in fields {
            let [name, value] = [name.as_ref(), value.as_ref()].map(|part| {
                self.bytes.extend_from_slice(part);
                self.bytes.len() - part.len()..self.bytes.len()
            });
            self.marks |= mark(self.part(&name));
            self.fields.push((name, value));
        }
    }
}

impl<N: AsRef<[u8]>, V: AsRef<[u8]>> FromIterator<(N, V)> for Headers {
    fn from_iter<T: IntoIterator<Item = (N, V)>>(fields: T) -> Self {
        let mut headers = Self::default();
        headers.extend(fields);
        headers
    }
}

/// One bit that depends on a name, and is a constant where the name is.
#[inline]
fn mark(name: &[u8]) -> u64 {
    let last = name.last().copied().unwrap_or(0);
    1 << (name.len().wrapping_mul(7).wrapping_add(last.into()) % 64)
}

/// Bytes as text, as [`Headers::text`] gives it.
pub(crate) fn decode(bytes: &[u8]) -> Cow<'_, str> {
    str::from_utf8(bytes).map_or_else(|_| decode_invalid(bytes).into(), Cow::Borrowed)
}

#[cold]
fn decode_invalid(bytes: &[u8]) -> String {
    const PRIVATE_USE: u32 = 0x10_FE00;
    let letters = bytes.utf8_chunks().flat_map(|chunk| {
        let invalid = chunk
            .invalid()
            .iter()
            .filter_map(|byte| char::from_u32(PRIVATE_USE + u32::from(*byte)));
        chunk.valid().chars().chain(invalid)
    });
    letters.collect()
}
