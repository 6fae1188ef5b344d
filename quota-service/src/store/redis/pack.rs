//! The arguments and replies of the counter script, in the forms that `lua/` reads and writes.

use rmp::encode::{ByteBuf, write_array_len, write_sint, write_str_len};
use tokenweir_ledger::{
    Check, Limit, Line, RequestId, Rule, Stamp, Standing, Update, Window, tally::Stamped,
};

use super::{
    layout::{Key, ONCE},
    script::{Call, garbled},
    stored,
};
use crate::store::{Failure, Retention, retention::month_of};

/// Times in the script have 48 bits.
pub const FOREVER: u64 = (1 << 48) - 1;
/// A total of this size or more goes as two words, since Lua's numbers would round it.
const LARGE: u64 = 1 << 52;
const STANDING_SIZE: usize = 41;
/// A list of windows' ends reaches this many milliseconds either way from the present, or this many
/// windows if that is less. It is how far a shard's clock may be from the others'.
const REACH: u64 = 3_600_000;
const REACH_WINDOWS: u64 = 16;

/// A counter as an admission found it.
#[derive(Clone, Copy)]
pub struct Found {
    /// Without what an earlier copy of the admission took.
    pub standing: Standing,
    /// Whether there was such a copy.
    pub is_repeat: bool,
}

/// Writes MessagePack as Redis's `cmsgpack` reads it.
#[derive(Default)]
struct Message(ByteBuf);

/// Who takes: the head of `take_back`, and the start of each admit in the head of `admit`.
pub fn taker(stamp: Option<Stamp>, id: RequestId, hold_ttl: u64) -> Vec<u8> {
    let mut packed = Vec::with_capacity(40);
    let (sender, sequence) = stamp.map_or((0, 0), |stamp| (stamp.sender, stamp.sequence));
    packed.extend([sender, sequence].map(u64::to_be_bytes).as_flattened());
    put_hold(&mut packed, id, hold_ttl);
    packed
}

pub fn rule(rule: &Rule) -> Vec<u8> {
    let mut packed = Vec::with_capacity(16);
    put_rule(&mut packed, rule);
    packed
}

pub fn check(check: &Check, now: u64) -> Vec<u8> {
    let (mut packed, _) = window(&check.counter.limit, now);
    let amounts = [check.ceiling, check.charge, check.hold];
    packed.extend(amounts.map(u64::to_be_bytes).as_flattened());
    packed
}

/// Adds an entry to a `settle` call.
pub fn entry(call: &mut Call, key: &Key, update: &Update, retention: Retention, now: u64) {
    let first_key = call.push_counter(key);
    put_count(&mut call.head, first_key);
    let (limit, stamp) = (&update.counter.limit, update.stamp);
    let (mut packed, listed_from) = window(limit, now);
    let numbers = [update.cost, stamp.sender, stamp.sequence];
    packed.extend(numbers.map(u64::to_be_bytes).as_flattened());
    put_count(&mut packed, update.renewals.len());
    put_count(&mut packed, update.releases.len());
    for &(id, ttl) in &update.renewals {
        put_hold(&mut packed, id, ttl);
    }
    packed.extend(update.releases.iter().flat_map(|id| id.0.to_be_bytes()));
    if update.lines.len() + update.once.len() + update.refunds.len() + update.resizes.len() > 0 {
        call.has_extras = true;
        let mut extras = Message::default();
        extras
            .array(4)
            .lines(call, key, update.lines.iter(), retention);
        extras.array(update.once.len());
        for once in &update.once {
            extras.array(5).number(call.push_key(key.with(ONCE)) as u64);
            extras.bytes(&once.key.0.to_be_bytes()).amount(once.cost);
            extras.lines(call, key, once.lines.iter(), retention);
        }
        // The script would take a charge from before the listed windows for one in the first.
        let refunds = update.refunds.iter();
        let refunds: Vec<_> = refunds
            .filter(|refund| limit.expiry(now.saturating_sub(refund.age)) > listed_from)
            .collect();
        extras.array(refunds.len());
        for refund in refunds {
            extras.array(3).amount(refund.amount).number(refund.age);
        }
        extras.array(update.resizes.len());
        for (id, amount) in &update.resizes {
            extras.array(3).amount(*amount).bytes(&id.0.to_be_bytes());
        }
        packed.extend(extras.0.as_slice());
    }
    call.arguments.push(packed);
}

/// A `restore` call.
pub fn restoration(key: &Key, state: &Stamped, now: u64) -> Call {
    let (tally, mut message) = (&state.tally, Message::default());
    message.array(5).bytes(&stored::pack_slots(tally.spend()));
    message.bytes(&stored::pack_slots(tally.grants()));
    message.array(tally.holds(now).count());
    for hold in tally.holds(now) {
        message.array(4).amount(hold.slot.amount);
        message
            .bytes(&hold.id.0.to_be_bytes())
            .number(hold.slot.expiry);
    }
    message.array(state.marks().count());
    for (sender, mark) in state.marks() {
        let (written, sequence) = (stored::short(mark.written), stored::short(mark.sequence));
        let value = [&written[..], &sequence, &[mark.by_admit.into()]].concat();
        message.array(2).bytes(&sender.to_be_bytes()).bytes(&value);
    }
    message.bytes(&standing_limit(tally.ceiling()));
    Call::new("restore", message.0.into_vec()).with(key, Vec::new())
}

/// A `restore_history` call.
pub fn history<'a>(
    key: &Key,
    lines: impl ExactSizeIterator<Item = &'a Line>,
    retention: Retention,
) -> Call {
    let (mut call, mut message) = (Call::new("restore_history", Vec::new()), Message::default());
    call.push_counter(key);
    message.lines(&mut call, key, lines, retention);
    call.head = message.0.into_vec();
    call
}

/// The head of `set_limit`.
pub fn standing_limit(limit: Option<u64>) -> Vec<u8> {
    limit.into_iter().flat_map(u64::to_be_bytes).collect()
}

/// Takes the verdict on an admit with `count` checks from the start of the reply of `admit`.
pub fn verdict(reply: &mut &[u8], count: usize) -> Result<(bool, Vec<Found>), Failure> {
    let admitted = *reply.split_off_first().ok_or_else(garbled)? == 1;
    let packed = reply.split_off(..count * STANDING_SIZE);
    Ok((admitted, standings(packed.ok_or_else(garbled)?, count)?))
}

/// Reads exactly `count` standings.
pub fn standings(packed: &[u8], count: usize) -> Result<Vec<Found>, Failure> {
    let (standings, rest) = packed.as_chunks::<STANDING_SIZE>();
    if standings.len() != count || !rest.is_empty() {
        return Err(garbled());
    }
    let unpack = |packed: &[u8; STANDING_SIZE]| {
        let (numbers, flag) = packed.as_chunks::<8>();
        let [used, held, ceiling, reset, retry] =
            std::array::from_fn(|at| u64::from_be_bytes(numbers[at]));
        let standing = Standing {
            used,
            held,
            ceiling,
            reset,
            retry,
            known: true,
        };
        Found {
            standing,
            is_repeat: flag == [1],
        }
    };
    Ok(standings.iter().map(unpack).collect())
}

/// A limit's window, and the earliest time that it is right for.
fn window(limit: &Limit, now: u64) -> (Vec<u8>, u64) {
    let mut packed = Vec::with_capacity(96);
    let (kind, seconds) = match limit.window {
        Window::Sliding { seconds } => (0, seconds),
        Window::Fixed { seconds } if limit.details.calendar.is_default() => (1, seconds),
        window => {
            let length = window.nominal_seconds().saturating_mul(1000);
            let reach = REACH.min(length.saturating_mul(REACH_WINDOWS));
            let from = now.saturating_sub(reach);
            let ends: Vec<_> = limit.boundaries(from, now + reach).collect();
            packed.push(2);
            put_count(&mut packed, ends.len());
            packed.extend([from].into_iter().chain(ends).flat_map(stored::short));
            return (packed, from);
        }
    };
    packed.push(kind);
    packed.extend(seconds.max(1).to_be_bytes());
    (packed, 0)
}

fn put_hold(packed: &mut Vec<u8>, id: RequestId, ttl: u64) {
    packed.extend(id.0.to_be_bytes());
    packed.extend(ttl.min(FOREVER).to_be_bytes());
}

fn put_rule(packed: &mut Vec<u8>, rule: &Rule) {
    let (kind, number, parts) = match rule {
        Rule::Room(index) => (0, *index, &[][..]),
        Rule::All(parts) => (1, parts.len(), &parts[..]),
        Rule::Any(parts) => (2, parts.len(), &parts[..]),
    };
    packed.push(kind);
    put_count(packed, number);
    parts.iter().for_each(|part| put_rule(packed, part));
}

pub fn put_count(packed: &mut Vec<u8>, count: usize) {
    packed.extend(narrow(count).to_be_bytes());
}

fn narrow(count: usize) -> u32 {
    u32::try_from(count).unwrap_or(u32::MAX)
}

// Writing to memory cannot fail.
impl Message {
    fn array(&mut self, length: usize) -> &mut Self {
        let _ = write_array_len(&mut self.0, narrow(length));
        self
    }

    fn total(&mut self, total: i64) -> &mut Self {
        if total.unsigned_abs() >= LARGE {
            return self.array(2).total(total >> 32).total(total & 0xffff_ffff);
        }
        let _ = write_sint(&mut self.0, total);
        self
    }

    fn number(&mut self, number: u64) -> &mut Self {
        self.total(number.min(FOREVER).cast_signed())
    }

    /// Two items: the high word and the low word.
    fn amount(&mut self, amount: u64) -> &mut Self {
        self.number(amount >> 32).number(amount & 0xffff_ffff)
    }

    /// As a string, since `cmsgpack` knows no binary type.
    fn bytes(&mut self, bytes: &[u8]) -> &mut Self {
        let _ = write_str_len(&mut self.0, narrow(bytes.len()));
        self.0.as_mut_vec().extend(bytes);
        self
    }

    /// Also adds the keys of their months to `call`.
    fn lines<'a>(
        &mut self,
        call: &mut Call,
        key: &Key,
        lines: impl ExactSizeIterator<Item = &'a Line>,
        retention: Retention,
    ) {
        self.array(lines.len());
        for line in lines {
            let (totals, month) = (line.totals.to_array(), key.history(month_of(line.day)));
            self.array(4 + totals.len())
                .number(call.push_key(month) as u64);
            self.number(retention.expiry(line.day))
                .number(line.day.into());
            self.bytes(line.model.as_bytes());
            for total in totals {
                self.total(total);
            }
        }
    }
}
