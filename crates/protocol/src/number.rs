//! Whole numbers as people and JSON write them.

use std::fmt;

use serde::de::{self, Deserialize, Deserializer};

use crate::{MAX_COUNT, quoted};

/// Some text is not a count.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0} is not a whole number from 0 to {MAX_COUNT}")]
pub struct CountError(String);

/// Reads a threshold or an amount: `1000000`, `1_000_000`, `1e6` or `2.5e3`, with no rounding.
pub fn parse_count(text: &str) -> Result<u64, CountError> {
    exact(text).filter(|&count| count <= MAX_COUNT).ok_or_else(|| CountError(quoted(text)))
}

fn exact(text: &str) -> Option<u64> {
    let (mantissa, exponent) = match text.split_once(['e', 'E']) {
        Some((mantissa, exponent)) => (mantissa, exponent.parse().ok()?),
        None => (text, 0),
    };
    scaled(mantissa, exponent)
}

/// `decimal` × 10^`exponent`, if that is a whole number.
pub(crate) fn scaled(decimal: &str, exponent: u32) -> Option<u64> {
    let (whole, fraction) = decimal.split_once('.').unwrap_or((decimal, ""));
    let fraction = fraction.trim_end_matches('0');
    let zeros = exponent.checked_sub(u32::try_from(fraction.len()).ok()?)?;
    if !whole.starts_with(|c: char| c.is_ascii_digit()) {
        return None;
    }
    let mut digits = whole.chars().filter(|&c| c != '_').chain(fraction.chars());
    let value =
        digits.try_fold(0_u64, |value, digit| value.checked_mul(10)?.checked_add(digit.to_digit(10)?.into()))?;
    value.checked_mul(10_u64.checked_pow(zeros)?)
}

/// A threshold or an amount in JSON or TOML, as a number or a string.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Count(pub u64);

impl<'de> Deserialize<'de> for Count {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_any(Numeral(parse_count)).map(Self)
    }
}

/// Hands a number or a string to one parser, so that both spellings follow the same rules.
pub(crate) struct Numeral<F>(pub F);

impl<T, P: fmt::Display, F: FnOnce(&str) -> Result<T, P>> de::Visitor<'_> for Numeral<F> {
    type Value = T;

    fn expecting(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "a whole number from 0 to {MAX_COUNT}")
    }

    fn visit_str<E: de::Error>(self, text: &str) -> Result<T, E> {
        self.0(text).map_err(E::custom)
    }

    fn visit_u64<E: de::Error>(self, value: u64) -> Result<T, E> {
        self.visit_str(&value.to_string())
    }

    fn visit_i64<E: de::Error>(self, value: i64) -> Result<T, E> {
        self.visit_str(&value.to_string())
    }

    fn visit_f64<E: de::Error>(self, value: f64) -> Result<T, E> {
        // From 2^53 on, the parser may already have rounded what the user wrote.
        if value.abs() >= (1_u64 << f64::MANTISSA_DIGITS) as f64 {
            return Err(E::custom(format_args!("{value:e} is too large: write it in digits, at most {MAX_COUNT}")));
        }
        self.visit_str(&value.to_string())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn counts_are_read_without_rounding() {
        for (text, count) in [("0", 0), ("1_000_000", 1_000_000), ("1e6", 1_000_000), ("2.50E3", 2500), ("7.0", 7)] {
            assert_eq!(parse_count(text), Ok(count), "{text}");
        }
        assert_eq!(parse_count("9223372036854775807"), Ok(MAX_COUNT));
        for text in ["", "-1", "1.5", "1e-1", "1e19", "9223372036854775808", "_1", "1,000", "e3", "1.2.0e5"] {
            assert!(parse_count(text).is_err(), "{text}");
        }
    }
}
