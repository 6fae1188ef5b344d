//! Lengths of time as policies and flags write them.

use tokenweir_ledger::Window;

const DAY: u32 = 86_400;
/// Longest first, so that `ms` and `mo` are not taken for `m`.
const UNITS: [(&str, u64); 6] = [
    ("ms", 1),
    ("s", 1000),
    ("m", 60_000),
    ("h", 3_600_000),
    ("d", 86_400_000),
    ("w", 604_800_000),
];
const MAX_YEARS: u32 = 10;

/// How long a window is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Length {
    Seconds(u32),
    Months(u32),
}

/// Reads `250ms`, `1h30m`, `7d` and the like.
pub(crate) fn parse_milliseconds(text: &str) -> Option<u64> {
    let mut rest = Some(text).filter(|text| !text.is_empty())?;
    let mut total = 0u64;
    while !rest.is_empty() {
        let (digits, tail) =
            rest.split_at(rest.find(|character: char| !character.is_ascii_digit())?);
        let (unit, size) = UNITS.iter().find(|(unit, _)| tail.starts_with(unit))?;
        total = total.checked_add(digits.parse::<u64>().ok()?.checked_mul(*size)?)?;
        rest = &tail[unit.len()..];
    }
    Some(total)
}

impl Length {
    /// Also reads `1mo` and `1y`. An error completes the sentence "this duration ...".
    pub fn parse(text: &str) -> Result<Self, &'static str> {
        let whole = |unit, months: u32| {
            Some(
                text.strip_suffix(unit)?
                    .parse::<u32>()
                    .ok()?
                    .saturating_mul(months),
            )
        };
        let length = match whole("mo", 1).or_else(|| whole("y", 12)) {
            Some(months) => Self::Months(months),
            None => match parse_milliseconds(text).ok_or("is not a duration")? {
                milliseconds if milliseconds % 1000 != 0 => {
                    return Err("is not a whole number of seconds");
                }
                milliseconds => {
                    Self::Seconds(u32::try_from(milliseconds / 1000).unwrap_or(u32::MAX))
                }
            },
        };
        match length {
            Self::Seconds(0) | Self::Months(0) => Err("is empty"),
            Self::Seconds(seconds) if seconds <= MAX_YEARS * 366 * DAY => Ok(length),
            Self::Months(months) if months <= MAX_YEARS * 12 => Ok(length),
            _ => Err("is longer than the limit of 10 years"),
        }
    }

    /// A sliding month is 30 days, and a sliding year 365.
    pub fn window(self, slides: bool) -> Window {
        match (self, slides) {
            (Self::Seconds(seconds), true) => Window::Sliding { seconds },
            (Self::Seconds(seconds), false) => Window::Fixed { seconds },
            (Self::Months(months), true) => Window::Sliding {
                seconds: (months / 12 * 365 + months % 12 * 30) * DAY,
            },
            (Self::Months(months), false) => Window::Calendar { months },
        }
    }
}

/// A window's length in its largest whole unit, such as `90m` or `1mo`.
pub(crate) fn describe_window(window: Window) -> String {
    match window {
        Window::Calendar { months } if months % 12 == 0 => format!("{}y", months / 12),
        Window::Calendar { months } => format!("{months}mo"),
        Window::Sliding { seconds } | Window::Fixed { seconds } => {
            let (unit, size) = [("d", DAY), ("h", 3600), ("m", 60)]
                .into_iter()
                .find(|(_, size)| seconds % size == 0)
                .unwrap_or(("s", 1));
            format!("{}{unit}", seconds / size)
        }
    }
}
