//! The count of live counters, kept without ever walking the table.
//!
//! The value is a list of (time, number of counters that expire then), 8 and 4 bytes, little-endian.
//! Windows expire on a grid, so the list is short, and a busy counter moves in it once a slot.

use super::codec::take;
use super::{MAX_ATTEMPTS, SharedData, read};

const KEY: &str = "tokenweir/1/census";

/// How many counters are live.
pub(super) fn live(data: &impl SharedData, now: u64) -> u64 {
    let (bytes, _) = read(data, KEY);
    let sum: i64 = rows(&bytes, now).map(|(_, count)| i64::from(count)).sum();
    u64::try_from(sum).unwrap_or(0)
}

/// Notes that a counter which was to expire at `from` now expires at `to`. A time that has passed
/// stands for a counter that is not there.
pub(super) fn shift(data: &impl SharedData, from: u64, to: u64, now: u64) {
    for _ in 0..MAX_ATTEMPTS {
        let (mut bytes, cas) = read(data, KEY);
        let mut counts: Vec<_> = rows(&bytes, now).collect();
        // Counts are signed because two workers may report one counter's moves out of order.
        for (time, change) in [(from, -1), (to, 1)] {
            match counts.iter_mut().find(|row| row.0 == time) {
                Some((_, count)) => *count = count.saturating_add(change),
                None => counts.push((time, change)),
            }
        }
        bytes.clear();
        for (time, count) in counts {
            if time > now && count != 0 {
                bytes.extend_from_slice(&time.to_le_bytes());
                bytes.extend_from_slice(&count.to_le_bytes());
            }
        }
        if super::write(data, KEY, &bytes, cas) {
            return;
        }
    }
}

fn rows(mut bytes: &[u8], now: u64) -> impl Iterator<Item = (u64, i32)> {
    let row = move || {
        let time = u64::from_le_bytes(take(&mut bytes)?);
        Some((time, i32::from_le_bytes(take(&mut bytes)?)))
    };
    std::iter::from_fn(row).filter(move |&(time, _)| time > now)
}
