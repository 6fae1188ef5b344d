//! Reading and writing one counter in its bucket.
//!
//! A bucket is a run of records: a 16-byte fingerprint, an 8-byte expiry, a 4-byte length (all
//! little-endian) and that many bytes of tally. Each write drops the records that have expired.

use super::codec::{self, take};
use super::{SharedData, census, read, write};
use crate::tally::Tally;

const HEADER_LEN: usize = 28;

/// One counter as it was read, with what is needed to write it back.
pub(super) struct Snapshot {
    pub tally: Tally,
    fingerprint: u128,
    /// As the census has it; 0 for a counter that is not in the table.
    expiry: u64,
    bucket: Vec<u8>,
    cas: u32,
}

struct Record<'a> {
    fingerprint: u128,
    expiry: u64,
    tally: &'a [u8],
    whole: &'a [u8],
}

impl Snapshot {
    pub fn read(data: &impl SharedData, fingerprint: u128, now: u64) -> Self {
        let (bucket, cas) = with_key(fingerprint, |key| read(data, key));
        let own = records(&bucket, now).find(|record| record.fingerprint == fingerprint);
        let expiry = own.as_ref().map_or(0, |record| record.expiry);
        let tally = own.and_then(|record| codec::decode(record.tally));
        Self {
            tally: tally.unwrap_or_default(),
            fingerprint,
            expiry,
            bucket,
            cas,
        }
    }

    pub fn read_again(&mut self, data: &impl SharedData, now: u64) {
        *self = Self::read(data, self.fingerprint, now);
    }

    /// Whether writing the counter would take a new place in the table.
    pub fn is_new(&self) -> bool {
        self.expiry == 0
    }

    /// Writes the tally back. False if the bucket has changed since it was read.
    pub fn write(&self, data: &impl SharedData, now: u64) -> bool {
        let expiry = expiry(&self.tally, now);
        let mut bucket = Vec::with_capacity(self.bucket.len() + 96);
        if expiry > now {
            bucket.extend_from_slice(&self.fingerprint.to_le_bytes());
            bucket.extend_from_slice(&expiry.to_le_bytes());
            bucket.extend_from_slice(&[0; 4]);
            codec::encode(&self.tally, &mut bucket);
            // A tally's slots and holds are bounded, so its length fits.
            let length = (bucket.len() - HEADER_LEN) as u32;
            if let Some(field) = bucket.get_mut(HEADER_LEN - 4..HEADER_LEN) {
                field.copy_from_slice(&length.to_le_bytes());
            }
        }
        for record in records(&self.bucket, now) {
            if record.fingerprint != self.fingerprint {
                bucket.extend_from_slice(record.whole);
            }
        }
        let written = with_key(self.fingerprint, |key| write(data, key, &bucket, self.cas));
        if written && expiry.max(now) != self.expiry.max(now) {
            census::shift(data, self.expiry, expiry, now);
        }
        written
    }
}

/// When the counter gives up its place. Holds expire at any millisecond, so their times are rounded
/// up, by at most a sixteenth of what is left, to keep the census short.
fn expiry(tally: &Tally, now: u64) -> u64 {
    let spend = tally.spend.last().map_or(0, |slot| slot.expiry);
    let holds = tally.holds(now).map(|hold| hold.slot.expiry).max();
    let rounded = holds.map_or(0, |expiry| {
        let step = 1_u64 << ((expiry - now) / 16).max(1).ilog2();
        expiry | (step - 1)
    });
    spend.max(rounded)
}

/// The live records.
fn records(mut bytes: &[u8], now: u64) -> impl Iterator<Item = Record<'_>> {
    let record = move || {
        let start = bytes;
        let fingerprint = u128::from_le_bytes(take(&mut bytes)?);
        let expiry = u64::from_le_bytes(take(&mut bytes)?);
        let length = usize::try_from(u32::from_le_bytes(take(&mut bytes)?)).ok()?;
        let (tally, rest) = bytes.split_at_checked(length)?;
        bytes = rest;
        let whole = start.get(..HEADER_LEN + length)?;
        Some(Record {
            fingerprint,
            expiry,
            tally,
            whole,
        })
    };
    std::iter::from_fn(record).filter(move |record| record.expiry > now)
}

/// Calls `use_key` with the bucket's key, which is short so that Envoy need not allocate for it.
fn with_key<T>(fingerprint: u128, use_key: impl FnOnce(&str) -> T) -> T {
    let mut key = *b"tw1/0000";
    for (place, byte) in key.iter_mut().rev().take(4).enumerate() {
        let digit = (fingerprint >> (4 * place)) as u8 & 0xf;
        *byte = if digit < 10 {
            b'0' + digit
        } else {
            b'a' + digit - 10
        };
    }
    use_key(std::str::from_utf8(&key).unwrap_or_default())
}
