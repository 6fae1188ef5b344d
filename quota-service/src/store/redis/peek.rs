//! Reading counters without a script.
//!
//! Most admits write nothing, and Redis spends longer starting the script than on the rest of such
//! a call. So these fetch the counters and Redis's time, and the arithmetic is done here.

use futures_util::{StreamExt, TryStreamExt, stream};
use tokenweir_ledger::{Check, Standing, tally::Slot};

use super::{FAN_OUT, Redis, layout::Key, link::Link, script::garbled};
use crate::store::Failure;

const SLOT_SIZE: usize = 14;

/// A counter's string, as `lua/counter.lua` saves it.
#[derive(Default)]
struct Stored<'a> {
    /// The sum of the holds, and a time before which none of them expires.
    holds: Option<Slot>,
    grants: &'a [[u8; SLOT_SIZE]],
    spend: &'a [[u8; SLOT_SIZE]],
}

impl Redis {
    /// The standings of checks that write nothing. `None` if a hold may have expired, since only
    /// the script can tell which.
    pub(super) async fn peek(
        &self,
        link: &Link,
        keys: &[Key],
        checks: &[Check],
    ) -> Result<Option<Vec<Standing>>, Failure> {
        let width = if link.is_cluster() {
            1
        } else {
            keys.len().max(1)
        };
        let fetch = |start: usize| {
            self.fetch(
                link,
                &keys[start..start + width],
                &checks[start..start + width],
            )
        };
        let groups = stream::iter((0..keys.len()).step_by(width))
            .map(fetch)
            .buffered(FAN_OUT);
        let groups: Vec<_> = groups.try_collect().await?;
        Ok(groups.into_iter().flatten().collect())
    }

    /// Reads counters of one slot in one round trip.
    async fn fetch(
        &self,
        link: &Link,
        keys: &[Key],
        checks: &[Check],
    ) -> Result<Vec<Option<Standing>>, Failure> {
        // MGET goes first because, while a slot moves, only the first command follows it.
        let mut pipeline = redis::pipe();
        pipeline
            .cmd("MGET")
            .arg(keys.iter().map(Key::as_str).collect::<Vec<_>>())
            .cmd("TIME");
        let slot = keys.first().ok_or_else(garbled)?.slot();
        let (values, (seconds, micros)): (Vec<Option<Vec<u8>>>, (u64, u64)) =
            self.connection.guard(link.send_all(pipeline, slot)).await?;
        if values.len() != checks.len() {
            return Err(garbled());
        }
        let now = self
            .clock
            .virtual_now()
            .unwrap_or(seconds.saturating_mul(1000).saturating_add(micros / 1000));
        let standing = |(value, check): (&Option<Vec<u8>>, _)| {
            let stored = value
                .as_deref()
                .map_or(Some(Stored::default()), Stored::parse);
            Ok(stored.ok_or_else(garbled)?.standing(check, now))
        };
        values.iter().zip(checks).map(standing).collect()
    }
}

impl<'a> Stored<'a> {
    fn parse(packed: &'a [u8]) -> Option<Self> {
        let (&[.., grants, holds_high, holds_low], mut rest) = packed.split_first_chunk::<11>()?;
        let mut holds = None;
        if [holds_high, holds_low] != [0, 0] {
            let (summary, after) = rest.split_first_chunk::<22>()?;
            (holds, rest) = (
                Some(Slot {
                    amount: number(&summary[..10]),
                    expiry: number(&summary[10..16]),
                }),
                after,
            );
        }
        let (slots, []) = rest.as_chunks() else {
            return None;
        };
        let (grants, spend) = slots.split_at_checked(grants.into())?;
        Some(Self {
            holds,
            grants,
            spend,
        })
    }

    fn standing(&self, check: &Check, now: u64) -> Option<Standing> {
        if self.holds.is_some_and(|holds| holds.expiry <= now) {
            return None;
        }
        let granted = running_totals(self.grants, now)
            .last()
            .map_or(0, |oldest| oldest.amount);
        let ceiling = check.ceiling.saturating_add(granted);
        let spend = || running_totals(self.spend, now);
        let retry_at = match ceiling {
            0 => check.counter.limit.window.expiry(now),
            _ => spend()
                .find(|slot| slot.amount >= ceiling)
                .map_or(now, |slot| slot.expiry),
        };
        Some(Standing {
            used: spend().last().map_or(0, |oldest| oldest.amount),
            held: self.holds.map_or(0, |holds| holds.amount),
            ceiling,
            reset: spend().next().map_or(0, |newest| newest.expiry - now),
            retry: retry_at.saturating_sub(now),
            known: true,
        })
    }
}

/// The live slots from the newest back, each with the sum of itself and those newer.
fn running_totals(slots: &[[u8; SLOT_SIZE]], now: u64) -> impl Iterator<Item = Slot> {
    slots.iter().rev().scan(0_u64, move |sum, packed| {
        let (expiry, amount) = (number(&packed[..6]), number(&packed[6..]));
        *sum = sum.saturating_add(amount);
        (expiry > now).then_some(Slot {
            expiry,
            amount: *sum,
        })
    })
}

/// A big-endian number of any length, saturating.
fn number(bytes: &[u8]) -> u64 {
    bytes.iter().fold(0_u64, |high, &byte| {
        high.saturating_mul(256).saturating_add(byte.into())
    })
}
