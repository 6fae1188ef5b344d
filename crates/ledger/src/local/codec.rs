//! A tally as bytes. Every call to shared data copies them, so they are kept few.
//!
//! The number of slots; for each, its expiry less the one before, and its amount; then, to the
//! end, each hold's 16-byte id, expiry and amount. Numbers are LEB128.

use crate::RequestId;
use crate::tally::{Hold, Slot, Tally};

pub(super) fn encode(tally: &Tally, out: &mut Vec<u8>) {
    put_number(out, tally.spend.len() as u64);
    let mut previous = 0;
    for slot in &tally.spend {
        put_number(out, slot.expiry.wrapping_sub(previous));
        put_number(out, slot.amount);
        previous = slot.expiry;
    }
    for hold in &tally.holds {
        out.extend_from_slice(&hold.id.0.to_le_bytes());
        put_number(out, hold.slot.expiry);
        put_number(out, hold.slot.amount);
    }
}

pub(super) fn decode(mut bytes: &[u8]) -> Option<Tally> {
    let bytes = &mut bytes;
    let mut tally = Tally::default();
    let slots = usize::try_from(take_number(bytes)?).ok()?;
    // One more, for the charge that usually follows.
    tally.spend.reserve(slots.min(bytes.len()) + 1);
    let mut expiry = 0_u64;
    for _ in 0..slots {
        expiry = expiry.wrapping_add(take_number(bytes)?);
        let amount = take_number(bytes)?;
        tally.spend.push(Slot { expiry, amount });
    }
    while !bytes.is_empty() {
        let id = RequestId(u128::from_le_bytes(take(bytes)?));
        let (expiry, amount) = (take_number(bytes)?, take_number(bytes)?);
        tally.holds.push(Hold {
            id,
            slot: Slot { expiry, amount },
        });
    }
    Some(tally)
}

/// Cuts `N` bytes off the front.
pub(super) fn take<const N: usize>(bytes: &mut &[u8]) -> Option<[u8; N]> {
    let (first, rest) = bytes.split_first_chunk()?;
    *bytes = rest;
    Some(*first)
}

fn put_number(out: &mut Vec<u8>, mut number: u64) {
    while number >= 0x80 {
        out.push(number as u8 | 0x80);
        number >>= 7;
    }
    out.push(number as u8);
}

fn take_number(bytes: &mut &[u8]) -> Option<u64> {
    let mut number = 0;
    for shift in (0..64).step_by(7) {
        let [byte] = take(bytes)?;
        number |= u64::from(byte & 0x7f) << shift;
        if byte < 0x80 {
            return Some(number);
        }
    }
    None
}
