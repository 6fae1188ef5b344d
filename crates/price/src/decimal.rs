//! Exact decimal numbers, for rates and factors.
//!
//! The ledger's `Unit` reads amounts by other rules, so the two share no code. A rate has 18 places
//! and drops any further digits. An amount has at most nine and refuses more, and may be written
//! as `$1,000` or `unlimited`.

use std::fmt;
use std::str::FromStr;

const PLACES: u32 = 18;
const ONE: u128 = 10_u128.pow(PLACES);
/// No rate or factor comes near this, and it keeps every product of two within 128 bits.
const LARGEST: u128 = 1_000_000_000 * ONE;

/// A number from 0 to a billion, with 18 decimal places.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Decimal(u128);

/// Why a text is not a [`Decimal`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum DecimalError {
    /// It is not digits with an optional point and exponent.
    Malformed,
    /// It has a minus sign.
    Negative,
    /// It is over a billion.
    TooLarge,
}

impl Decimal {
    /// `digits` with its last `places` digits behind the point, of which there are at most 18.
    pub(crate) const fn new(digits: u64, places: u32) -> Self {
        Self(digits as u128 * 10_u128.pow(PLACES - places))
    }

    /// The product, cut to 18 places and to a billion.
    #[must_use]
    pub fn times(self, factor: Self) -> Self {
        let (whole, fraction) = (self.0 / ONE, self.0 % ONE);
        let (factor_whole, factor_fraction) = (factor.0 / ONE, factor.0 % ONE);
        let product = whole * factor.0 + fraction * factor_whole + fraction * factor_fraction / ONE;
        Self(product.min(LARGEST))
    }

    /// What `count` things cost, in 10^-18 dollars, if this is the price of `lot` of them.
    pub(crate) fn cost_of(self, count: u64, lot: u64) -> u128 {
        self.0
            .checked_mul(count.into())
            .map_or(u128::MAX, |product| product / u128::from(lot))
    }
}

/// Shows a number of 10^-18 parts as a decimal without trailing zeros.
pub(crate) struct Scaled(pub u128);

impl fmt::Display for Scaled {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (whole, fraction) = (self.0 / ONE, self.0 % ONE);
        if fraction == 0 {
            return write!(f, "{whole}");
        }
        let fraction = format!("{fraction:018}");
        write!(f, "{whole}.{}", fraction.trim_end_matches('0'))
    }
}

impl fmt::Display for Decimal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        Scaled(self.0).fmt(f)
    }
}

impl FromStr for Decimal {
    type Err = DecimalError;

    /// Digits past the eighteenth place are dropped.
    fn from_str(text: &str) -> Result<Self, DecimalError> {
        if let Some(magnitude) = text.strip_prefix('-') {
            let is_number = !magnitude.starts_with('-') && magnitude.parse::<Self>().is_ok();
            return Err(if is_number {
                DecimalError::Negative
            } else {
                DecimalError::Malformed
            });
        }
        let (mantissa, exponent) = text.split_once(['e', 'E']).unwrap_or((text, "0"));
        let exponent: i16 = exponent.parse().map_err(|_| DecimalError::Malformed)?;
        let (whole, fraction) = mantissa.split_once('.').unwrap_or((mantissa, ""));
        if whole.is_empty() && fraction.is_empty() {
            return Err(DecimalError::Malformed);
        }

        // The power of ten that the next digit stands for, in parts of 10^-18.
        let mut power = whole.len() as i64 + i64::from(exponent) + i64::from(PLACES);
        let mut parts = 0_u128;
        for digit in whole.chars().chain(fraction.chars()) {
            let digit = digit.to_digit(10).ok_or(DecimalError::Malformed)?;
            power -= 1;
            if let Ok(power) = u32::try_from(power) {
                let value = 10_u128.saturating_pow(power).saturating_mul(digit.into());
                parts = parts.saturating_add(value);
            }
        }
        if parts > LARGEST {
            return Err(DecimalError::TooLarge);
        }
        Ok(Self(parts))
    }
}

impl fmt::Display for DecimalError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Malformed => "it is not a number such as 0.25",
            Self::Negative => "it is below 0",
            Self::TooLarge => "it is over a billion",
        })
    }
}

impl std::error::Error for DecimalError {}
