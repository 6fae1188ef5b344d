//! Passes over a container by counting brackets.

use super::lanes::{Lanes, find, load_block};
use super::string::Escapes;

/// Where the scanner is inside a container that nobody wants.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Skip {
    /// Containers open inside the skipped one.
    inner: u32,
    /// Set while inside a string.
    string: Option<Escapes>,
}

impl Skip {
    /// The position after the container's closing bracket, if `bytes` has it.
    #[inline(never)]
    pub fn run(&mut self, bytes: &[u8], mut at: usize) -> Option<usize> {
        loop {
            if let Some(escapes) = &mut self.string {
                at = escapes.skip(bytes, at)? + 1;
                self.string = None;
            }
            at = next_landmark(bytes, at);
            let byte = *bytes.get(at)?;
            at += 1;
            match byte {
                b'"' => {
                    at = quote_or_backslash(bytes, at);
                    match bytes.get(at) {
                        Some(b'"') => at += 1,
                        _ => self.string = Some(Escapes::default()),
                    }
                }
                b'{' | b'[' => self.inner = self.inner.saturating_add(1),
                _ if self.inner == 0 => return Some(at),
                _ => self.inner -= 1,
            }
        }
    }
}

/// The first quote or backslash from `at` on, or the length of `bytes`.
#[inline(always)]
pub(super) fn quote_or_backslash(bytes: &[u8], at: usize) -> usize {
    find(bytes, at, |group| {
        group.equals(b'"').or(group.equals(b'\\'))
    })
}

/// The first quote or bracket from `at` on, or the length of `bytes`.
#[inline(always)]
fn next_landmark(bytes: &[u8], mut at: usize) -> usize {
    // Square and curly brackets differ in one bit.
    let landmarks = |group: Lanes| {
        let curly = group.or(Lanes::splat(0x20));
        group
            .equals(b'"')
            .or(curly.equals(b'{'))
            .or(curly.equals(b'}'))
    };
    let rest = bytes.get(at..).unwrap_or_default();
    let near = rest
        .first_chunk()
        .map_or(0, |group| landmarks(Lanes::load(group)).mask());
    if near != 0 {
        return at + near.trailing_zeros() as usize;
    }
    for block in rest.as_chunks().0 {
        let [a, b, c, d] = load_block(block);
        if landmarks(a)
            .or(landmarks(b))
            .or(landmarks(c))
            .or(landmarks(d))
            .mask()
            != 0
        {
            break;
        }
        at += 64;
    }
    find(bytes, at, landmarks)
}
