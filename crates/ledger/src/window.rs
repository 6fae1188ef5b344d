//! Windows: when spend is forgotten.

use std::fmt;

use serde::{Deserialize, Serialize};

const DAY: u64 = 86_400_000;
const WEEK: u64 = 7 * DAY;
/// The epoch was a Thursday, three days into a week.
const EPOCH_WEEKDAY: u64 = 3 * DAY;

/// The span of time over which a limit counts.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[serde(rename_all = "snake_case", deny_unknown_fields)]
pub enum Window {
    /// Spend is forgotten one window after it happened: never early, and at most a sixtieth late.
    Sliding {
        /// The length.
        seconds: u32,
    },
    /// Back-to-back windows aligned to UTC. Whole weeks start on Monday.
    Fixed {
        /// The length.
        seconds: u32,
    },
    /// UTC calendar months. Three make a quarter and twelve a year.
    Calendar {
        /// The length.
        months: u32,
    },
}

impl Window {
    /// Whether the window has a length. One without is treated as one second or month long.
    pub fn is_valid(self) -> bool {
        let (Self::Sliding { seconds: length }
        | Self::Fixed { seconds: length }
        | Self::Calendar { months: length }) = self;
        length > 0
    }

    /// The first instant at which spend made at `now` no longer counts.
    pub fn expiry(self, now: u64) -> u64 {
        match self {
            Self::Sliding { seconds } => {
                let length = milliseconds(seconds);
                next_boundary(now, length / 60, 0).saturating_add(length)
            }
            Self::Fixed { seconds } => {
                let length = milliseconds(seconds);
                let weekly = length.is_multiple_of(WEEK);
                next_boundary(now, length, if weekly { EPOCH_WEEKDAY } else { 0 })
            }
            Self::Calendar { months } => {
                let month = next_boundary(month_of(now / DAY), u64::from(months.max(1)), 0);
                first_day_of(month).saturating_mul(DAY)
            }
        }
    }
}

fn milliseconds(seconds: u32) -> u64 {
    u64::from(seconds.max(1)) * 1000
}

/// The next point after `at` of a grid whose origin is `lead` before zero.
fn next_boundary(at: u64, step: u64, lead: u64) -> u64 {
    at.saturating_add(step - (at % step + lead) % step)
}

/// The month, counted from January 1970, that holds a day counted from the epoch.
fn month_of(day: u64) -> u64 {
    // 400 years have 4,800 months and 146,097 days, so this is off by at most one.
    let guess = day * 4800 / 146_097;
    if first_day_of(guess) > day {
        guess.saturating_sub(1)
    } else {
        guess + u64::from(first_day_of(guess + 1) <= day)
    }
}

fn first_day_of(month: u64) -> u64 {
    // Years that start in March have their leap day last.
    let since_march = month + 1970 * 12 - 2;
    let (year, month) = (since_march / 12, since_march % 12);
    year * 365 + year / 4 - year / 100 + year / 400 + (153 * month + 2) / 5 - 719_468
}

impl fmt::Display for Window {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        const SECONDS: &[(u32, &str)] = &[(604_800, "w"), (86_400, "d"), (3600, "h"), (60, "m")];
        let (length, units, smallest, kind) = match *self {
            Self::Sliding { seconds } => (seconds, SECONDS, "s", "sliding"),
            Self::Fixed { seconds } => (seconds, SECONDS, "s", "fixed"),
            Self::Calendar { months } => (months, &[(12, "y")][..], "mo", "calendar"),
        };
        let whole = |&(size, _): &(u32, &str)| length > 0 && length.is_multiple_of(size);
        let (size, unit) = units.iter().copied().find(whole).unwrap_or((1, smallest));
        write!(f, "{}{unit} {kind}", length / size)
    }
}
