//! Finds where a string ends, 64 bytes at a time however many escapes it has.

use super::lanes::{load_block, positions};
use super::text::{Text, WIDE_ESCAPE};

const ODD_BITS: u64 = 0xaaaa_aaaa_aaaa_aaaa;

/// What must be remembered when the input stops inside a string.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Escapes {
    /// The next byte follows an escaping backslash.
    pending: bool,
    /// Which of the last four bytes were the `u` of an escape; the latest is bit 3.
    recent_u: u8,
}

impl Escapes {
    /// The position of the closing quote at or after `at`, if `bytes` has it.
    #[inline(never)]
    pub fn skip(&mut self, bytes: &[u8], at: usize) -> Option<usize> {
        self.scan::<false>(bytes, at, &mut Text::default())
    }

    /// As `skip`, adding what it passes to `text`.
    #[inline(never)]
    pub fn measure(&mut self, bytes: &[u8], at: usize, text: &mut Text) -> Option<usize> {
        // Working on copies keeps the state in registers.
        let (mut escapes, mut sum) = (*self, *text);
        let end = escapes.scan::<true>(bytes, at, &mut sum);
        sum.bytes += end.unwrap_or(bytes.len()).saturating_sub(at) as u64;
        (*self, *text) = (escapes, sum);
        end
    }

    #[inline(always)]
    fn scan<const MEASURE: bool>(
        &mut self,
        bytes: &[u8],
        mut at: usize,
        text: &mut Text,
    ) -> Option<usize> {
        let (blocks, tail) = bytes.get(at..)?.as_chunks();
        for block in blocks {
            let block = load_block(block);
            let escaped = self.escaped(positions(&block, b'\\'));
            let quotes = positions(&block, b'"') & !escaped;
            if MEASURE {
                let inside = quotes.wrapping_sub(1) & !quotes;
                let u = if escaped == 0 {
                    0
                } else {
                    positions(&block, b'u') & escaped
                };
                let before = u64::from(self.recent_u);
                let mut counted = inside;
                if u | before != 0 {
                    let first_digits = u << 1 | before >> 3;
                    let carried = before | before >> 1 | before >> 2;
                    counted &= !(u | first_digits | u << 2 | u << 3 | u << 4 | carried);
                    let wide = first_digits & !positions(&block, b'0') & inside;
                    text.weight += WIDE_ESCAPE * u64::from(wide.count_ones());
                    text.is_prose |= wide != 0;
                    self.recent_u = (u >> 60) as u8;
                }
                text.weigh_block(&block, counted);
            }
            if quotes != 0 {
                *self = Self::default();
                return Some(at + quotes.trailing_zeros() as usize);
            }
            at += 64;
        }
        for &byte in tail {
            if byte == b'"' && !self.pending {
                *self = Self::default();
                return Some(at);
            }
            if MEASURE {
                self.weigh(byte, text);
            }
            self.pending = byte == b'\\' && !self.pending;
            at += 1;
        }
        None
    }

    /// The bytes of a block that follow an odd run of backslashes.
    #[inline(always)]
    fn escaped(&mut self, backslashes: u64) -> u64 {
        let first = u64::from(self.pending);
        let starters = backslashes & !first;
        // The subtraction borrows through each run, which leaves its parity on the byte after it.
        let parity = (starters << 1 | ODD_BITS).wrapping_sub(starters) ^ ODD_BITS;
        self.pending = (parity & backslashes) >> 63 == 1;
        parity ^ (backslashes | first)
    }

    /// What the block loop does for 64 bytes, for one: a `\u` escape counts as its character.
    #[inline(always)]
    fn weigh(&mut self, byte: u8, text: &mut Text) {
        let is_u = self.pending && byte == b'u';
        if self.recent_u & 8 != 0 && byte != b'0' {
            text.weight += WIDE_ESCAPE;
            text.is_prose = true;
        }
        if !is_u && self.recent_u == 0 {
            text.weigh(byte);
        }
        self.recent_u = self.recent_u >> 1 | u8::from(is_u) << 3;
    }
}
