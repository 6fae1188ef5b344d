//! The Gregorian calendar. Days count from 1 January 1970, and months from January 1970.

use std::fmt;

/// A date from 1970 on.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Date {
    /// In full, such as 2026.
    pub year: u32,
    /// From 1 to 12.
    pub month: u32,
    /// From 1 to 31.
    pub day: u32,
}

impl Date {
    /// The date that is this many days after 1 January 1970.
    pub fn from_days(days: u32) -> Self {
        let month = month_of(days.into());
        // Each is smaller than `days` plus 1970, divided by 12 or more.
        Self {
            year: (1970 + month / 12) as u32,
            month: (month % 12 + 1) as u32,
            day: (u64::from(days) - first_day_of(month) + 1) as u32,
        }
    }

    /// The days since 1 January 1970. `None` if there is no such date, or it is earlier.
    pub fn to_days(self) -> Option<u32> {
        let years = u64::from(self.year.checked_sub(1970)?);
        let month = years * 12 + u64::from(self.month.checked_sub(1)?);
        let days = u32::try_from(first_day_of(month) + u64::from(self.day.checked_sub(1)?)).ok()?;
        (Self::from_days(days) == self).then_some(days)
    }

    /// Reads `2026-02-28`. `None` if there is no such date.
    pub fn parse(text: &str) -> Option<Self> {
        let (year, rest) = text.split_once('-')?;
        let (month, day) = rest.split_once('-')?;
        let date = Self {
            year: year.parse().ok()?,
            month: month.parse().ok()?,
            day: day.parse().ok()?,
        };
        date.to_days().map(|_| date)
    }
}

impl fmt::Display for Date {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:04}-{:02}-{:02}", self.year, self.month, self.day)
    }
}

pub(super) fn month_of(day: u64) -> u64 {
    // 400 years have 4,800 months and 146,097 days, so this is off by at most one.
    let guess = day * 4800 / 146_097;
    if first_day_of(guess) > day {
        guess.saturating_sub(1)
    } else {
        guess + u64::from(first_day_of(guess + 1) <= day)
    }
}

pub(super) fn first_day_of(month: u64) -> u64 {
    // Years that start in March have their leap day last.
    let since_march = month + 1970 * 12 - 2;
    let (year, month) = (since_march / 12, since_march % 12);
    year * 365 + year / 4 - year / 100 + year / 400 + (153 * month + 2) / 5 - 719_468
}

/// From 0 for Monday. The epoch was a Thursday.
pub(super) fn weekday_of(day: u64) -> u64 {
    (day + 3) % 7
}
