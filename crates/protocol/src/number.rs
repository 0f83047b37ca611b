//! Whole numbers as people and JSON write them.

use std::fmt;
use std::ops::RangeInclusive;
use std::str::FromStr;

use serde::de::{self, Deserialize, Deserializer};

use crate::{MAX_COUNT, quoted};

/// Why some text is not a count.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum CountError {
    /// It is something else.
    #[error("{0} is not a whole number from 0 to {MAX_COUNT}")]
    Other(String),
    /// It is one number in English, and another in German.
    #[error("{0} is ambiguous, since a point can mark decimals or thousands: write the number without one")]
    Ambiguous(String),
}

const SUFFIXES: [(char, u32); 5] = [('k', 3), ('K', 3), ('M', 6), ('G', 9), ('T', 12)];
const SEPARATORS: [char; 6] = [',', ' ', '\u{a0}', '\u{202f}', '\'', '’'];

/// Reads a threshold or an amount with no rounding: `1000000`, `1,000,000`, `1_000_000`, `1e6`, `10k` or `2.5M`.
pub fn parse_count(text: &str) -> Result<u64, CountError> {
    check_unambiguous(text.trim())?;
    exact(text.trim()).filter(|&count| count <= MAX_COUNT).ok_or_else(|| CountError::Other(quoted(text)))
}

/// A parser for a flag, which reads what [`parse_count`] does and takes only `range`.
pub fn count_in<T>(range: RangeInclusive<T>) -> impl Fn(&str) -> Result<T, String> + Clone
where
    T: FromStr + TryFrom<u64> + PartialOrd + fmt::Display + Clone,
{
    move |text| {
        let count = text.parse().ok().or_else(|| parse_count(text).ok()?.try_into().ok());
        let advice = || format!("use a whole number from {} to {}", range.start(), range.end());
        count.filter(|count| range.contains(count)).ok_or_else(advice)
    }
}

/// Refuses a number such as `500.000`. The parsers of JSON and TOML would hand it over as 500.
pub fn check_unambiguous(text: &str) -> Result<(), CountError> {
    if is_in_thousands(text, '.') { Err(CountError::Ambiguous(quoted(text))) } else { Ok(()) }
}

fn is_in_thousands(text: &str, separator: char) -> bool {
    let is_digits = |group: &str| group.bytes().all(|byte| byte.is_ascii_digit());
    text.split_once(separator).is_some_and(|(first, rest)| {
        let starts_well = (1..=3).contains(&first.len()) && is_digits(first) && !first.starts_with('0');
        starts_well && rest.split(separator).all(|group| group.len() == 3 && is_digits(group))
    })
}

fn exact(text: &str) -> Option<u64> {
    let suffixed = || SUFFIXES.iter().find_map(|&(suffix, zeros)| Some((text.strip_suffix(suffix)?.trim_end(), zeros)));
    let (mantissa, exponent) = match text.split_once(['e', 'E']) {
        Some((mantissa, exponent)) => (mantissa, exponent.parse().ok()?),
        None => suffixed().unwrap_or((text, 0)),
    };
    scaled(mantissa, exponent).or_else(|| {
        // Before a suffix, as in `1,500M`, a comma may well mark decimals.
        let separator = SEPARATORS.into_iter().find(|&it| exponent == 0 && is_in_thousands(mantissa, it))?;
        scaled(&mantissa.replace(separator, ""), 0)
    })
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
    fn a_flag_takes_every_spelling_within_its_range() {
        let read = ["1k", "1,000", "+5", "0", "1001", "65537", "1.000"].map(|text| count_in(1..=1000_u16)(text).ok());
        assert_eq!(read, [Some(1000), Some(1000), Some(5), None, None, None, None]);
    }

    #[test]
    fn counts_are_read_without_rounding() {
        for (text, count) in [("0", 0), ("1_000_000", 1_000_000), ("1e6", 1_000_000), ("2.50E3", 2500), ("7.0", 7)] {
            assert_eq!(parse_count(text), Ok(count), "{text}");
        }
        for text in ["2,500,000", "2 500 000", "2’500’000", "2.5M", "2500k", "2500 K", "0.0025G", " 2500000.000\n"]
        {
            assert_eq!(parse_count(text), Ok(2_500_000), "{text}");
        }
        for text in ["500.000", "1.500", "1.000.000"] {
            assert!(matches!(parse_count(text), Err(CountError::Ambiguous(_))), "{text}");
        }
        for text in ["1,5", "1,0000", "0,500", "1,000 000", "1,500M", "5m", "k", "1.0001k", "1e3k", "9999999T"] {
            assert!(parse_count(text).is_err(), "{text}");
        }
        assert_eq!(parse_count("9223372036854775807"), Ok(MAX_COUNT));
        for text in ["", "-1", "1.5", "1e-1", "1e19", "9223372036854775808", "_1", "e3", "1.2.0e5"] {
            assert!(parse_count(text).is_err(), "{text}");
        }
    }
}
