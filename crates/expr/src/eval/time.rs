//! Durations and timestamps. A calendar library would cost the module more than all of this crate.

use std::ops::RangeInclusive;

use tokenweir_ledger::Date;

use super::{Outcome, mismatch};
use crate::node::Op;
use crate::{EvalError, Value};

const SECOND: i64 = 1_000_000_000;
const DAY_SECONDS: i64 = 86_400;
/// A [`Date`] starts in 1970, and a timestamp in the year 1. The calendar repeats every 400 years,
/// so a timestamp is moved by whole cycles into the one that starts in 1970.
const CYCLE_YEARS: i64 = 400;
const CYCLE_DAYS: i64 = 146_097;
/// The years 1 to 9999.
const TIMESTAMP_SECONDS: RangeInclusive<i64> = -62_135_596_800..=253_402_300_799;

/// A timestamp as nanoseconds since the epoch.
pub(super) fn nanos(seconds: i64, nanos: u32) -> i128 {
    i128::from(seconds) * i128::from(SECOND) + i128::from(nanos)
}

/// The timestamp at nanoseconds since the epoch.
pub(super) fn timestamp(nanos: i128) -> Outcome {
    match i64::try_from(nanos.div_euclid(SECOND.into())) {
        Ok(seconds) if TIMESTAMP_SECONDS.contains(&seconds) => Ok(Value::Timestamp(
            seconds,
            nanos.rem_euclid(SECOND.into()) as u32,
        )),
        _ => Err(EvalError::Overflow),
    }
}

/// The `get...` methods.
pub(super) fn call(op: Op, operands: &[Value]) -> Outcome {
    let (seconds, nanos) = match (op, operands) {
        (Op::Hours, [Value::Duration(nanos)]) => return Ok(Value::Int(nanos / (3600 * SECOND))),
        (Op::Minutes, [Value::Duration(nanos)]) => return Ok(Value::Int(nanos / (60 * SECOND))),
        (Op::Seconds, [Value::Duration(nanos)]) => return Ok(Value::Int(nanos / SECOND)),
        (_, [Value::Timestamp(seconds, nanos)]) => (*seconds, *nanos),
        (_, [Value::Timestamp(seconds, nanos), Value::Int(zone)]) => {
            (seconds.saturating_add(*zone), *nanos)
        }
        _ => return Err(mismatch(operands)),
    };
    let (days, clock) = (
        seconds.div_euclid(DAY_SECONDS),
        seconds.rem_euclid(DAY_SECONDS),
    );
    let (year, month, day) = date(days);
    Ok(Value::Int(match op {
        Op::FullYear => year,
        Op::Month => month - 1,
        Op::Date => day,
        Op::DayOfMonth => day - 1,
        // The epoch was a Thursday, and Sunday is 0.
        Op::DayOfWeek => (days + 4).rem_euclid(7),
        Op::DayOfYear => days - days_to(year, 1, 1).ok_or(EvalError::Overflow)?,
        Op::Hours => clock / 3600,
        Op::Minutes => clock / 60 % 60,
        Op::Seconds => clock % 60,
        Op::Milliseconds => i64::from(nanos / 1_000_000),
        _ => return Err(EvalError::WrongType),
    }))
}

/// The days from the epoch to a date. `None` if there is no such date.
fn days_to(year: i64, month: i64, day: i64) -> Option<i64> {
    let years = year - 1970;
    let date = Date {
        year: 1970 + years.rem_euclid(CYCLE_YEARS) as u32,
        month: month.try_into().ok()?,
        day: day.try_into().ok()?,
    };
    Some(years.div_euclid(CYCLE_YEARS) * CYCLE_DAYS + i64::from(date.to_days()?))
}

/// The year, month and day that lie `days` after the epoch.
fn date(days: i64) -> (i64, i64, i64) {
    let date = Date::from_days(days.rem_euclid(CYCLE_DAYS) as u32);
    let year = i64::from(date.year) + days.div_euclid(CYCLE_DAYS) * CYCLE_YEARS;
    (year, date.month.into(), date.day.into())
}

fn leading_digits(text: &str) -> (&str, &str) {
    let length = text.bytes().take_while(u8::is_ascii_digit).count();
    text.split_at_checked(length).unwrap_or_default()
}

/// That fraction of `unit` which the digits after a decimal point spell, rounded down.
fn fraction_of(unit: i64, digits: &str) -> i64 {
    digits
        .bytes()
        .rev()
        .fold(0, |sum, digit| (sum + i64::from(digit & 0xf) * unit) / 10)
}

/// Reads Go's syntax, such as `1h30m` or `-1.5s`, as nanoseconds.
pub(super) fn read_duration(text: &str) -> Option<i128> {
    const UNITS: [(&str, i64); 8] = [
        ("ns", 1),
        ("us", 1000),
        ("\u{b5}s", 1000),
        ("\u{3bc}s", 1000),
        ("ms", 1_000_000),
        ("s", SECOND),
        ("m", 60 * SECOND),
        ("h", 3600 * SECOND),
    ];
    let mut rest = text.strip_prefix(['-', '+']).unwrap_or(text);
    if rest == "0" {
        return Some(0);
    }
    let mut total = 0_i128;
    loop {
        let (whole, after) = leading_digits(rest);
        let (fraction, after) = after.strip_prefix('.').map_or(("", after), leading_digits);
        let (unit, after) = UNITS
            .iter()
            .find_map(|(name, unit)| Some((*unit, after.strip_prefix(name)?)))?;
        let whole: u64 = if whole.is_empty() && !fraction.is_empty() {
            0
        } else {
            whole.parse().ok()?
        };
        total = total.checked_add(
            i128::from(whole) * i128::from(unit) + i128::from(fraction_of(unit, fraction)),
        )?;
        rest = after;
        if rest.is_empty() {
            return Some(if text.starts_with('-') { -total } else { total });
        }
    }
}

/// Takes a number of exactly `width` digits, and then `separator`, off the front of `rest`.
fn field(
    rest: &mut &str,
    width: usize,
    range: RangeInclusive<i64>,
    separator: &str,
) -> Option<i64> {
    let (digits, after) = leading_digits(rest);
    *rest = after.strip_prefix(separator)?;
    digits
        .parse()
        .ok()
        .filter(|number| digits.len() == width && range.contains(number))
}

/// Reads `+02:00` or `-07:30` as seconds east of UTC.
pub(crate) fn zone_offset(text: &str) -> Option<i64> {
    let rest = &mut text.strip_prefix(['+', '-'])?;
    let seconds = field(rest, 2, 0..=23, ":")? * 3600 + field(rest, 2, 0..=59, "")? * 60;
    rest.is_empty().then_some(if text.starts_with('-') {
        -seconds
    } else {
        seconds
    })
}

/// Reads RFC 3339 as nanoseconds since the epoch.
pub(super) fn read_timestamp(mut text: &str) -> Option<i128> {
    let rest = &mut text;
    let year = field(rest, 4, 0..=9999, "-")?;
    let month = field(rest, 2, 1..=12, "-")?;
    let days = days_to(year, month, field(rest, 2, 1..=31, "T")?)?;
    let clock = field(rest, 2, 0..=23, ":")? * 3600
        + field(rest, 2, 0..=59, ":")? * 60
        + field(rest, 2, 0..=59, "")?;
    let (fraction, zone) = match rest.strip_prefix('.') {
        Some(after) => Some(leading_digits(after)).filter(|(digits, _)| !digits.is_empty())?,
        None => ("", *rest),
    };
    let offset = if zone == "Z" { 0 } else { zone_offset(zone)? };
    let seconds = days * DAY_SECONDS + clock - offset;
    Some(nanos(seconds, 0) + i128::from(fraction_of(SECOND, fraction)))
}

/// `.25` for a quarter of a second, and nothing for zero.
fn decimals(nanos: u64) -> String {
    format!(".{nanos:09}")
        .trim_end_matches('0')
        .trim_end_matches('.')
        .into()
}

pub(super) fn write_duration(nanos: i64) -> String {
    let sign = if nanos < 0 { "-" } else { "" };
    let (seconds, nanos) = (
        (nanos / SECOND).unsigned_abs(),
        (nanos % SECOND).unsigned_abs(),
    );
    format!("{sign}{seconds}{}s", decimals(nanos))
}

pub(super) fn write_timestamp(seconds: i64, nanos: u32) -> String {
    let (year, month, day) = date(seconds.div_euclid(DAY_SECONDS));
    let clock = seconds.rem_euclid(DAY_SECONDS);
    let (hour, minute, second) = (clock / 3600, clock / 60 % 60, clock % 60);
    let decimals = decimals(nanos.into());
    format!("{year:04}-{month:02}-{day:02}T{hour:02}:{minute:02}:{second:02}{decimals}Z")
}
