//! Lengths of time as people write them.

use std::fmt;
use std::str::FromStr;

use jiff::SignedDuration;
use serde::{Deserialize, Serialize};

use crate::quoted;

pub(crate) const MINUTE_MS: u64 = 60_000;
pub(crate) const DAY_MS: u64 = 24 * 60 * MINUTE_MS;
const LONGEST_MS: u64 = 3660 * DAY_MS;
const UNITS: [(&str, u64); 5] = [("d", DAY_MS), ("h", 60 * MINUTE_MS), ("m", MINUTE_MS), ("s", 1000), ("ms", 1)];

/// Some text is not a length of time.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0} is not a duration: write one such as 30s, 10m or 100d, up to 3660d{1}")]
pub struct DurationError(String, &'static str);

/// Reads a duration such as `500ms`, `90m` or `7d`, as milliseconds.
pub fn parse_ms(text: &str) -> Result<u64, DurationError> {
    let days = text.strip_suffix('d').and_then(|days| days.parse::<u64>().ok()?.checked_mul(DAY_MS));
    let length = days.or_else(|| text.parse::<SignedDuration>().ok()?.as_millis().try_into().ok());
    length.or((text == "0").then_some(0)).filter(|&ms| ms <= LONGEST_MS).ok_or_else(|| DurationError(quoted(text), ""))
}

pub(crate) fn write_ms(formatter: &mut fmt::Formatter<'_>, length_ms: u64) -> fmt::Result {
    let (unit, size) = UNITS.into_iter().find(|(_, size)| length_ms.is_multiple_of(*size)).expect("1 divides it");
    write!(formatter, "{}{unit}", length_ms / size)
}

/// A length of time in milliseconds, or none, which is written `none` or `never`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct Period(pub Option<u64>);

impl FromStr for Period {
    type Err = DurationError;

    fn from_str(text: &str) -> Result<Self, DurationError> {
        if ["none", "never"].iter().any(|word| text.eq_ignore_ascii_case(word)) {
            return Ok(Self(None));
        }
        let length_ms = parse_ms(text).ok().filter(|&length_ms| length_ms > 0);
        length_ms.map(Some).map(Self).ok_or_else(|| DurationError(quoted(text), " and above 0, or none, or never"))
    }
}

impl fmt::Display for Period {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.0 {
            Some(length_ms) => write_ms(formatter, length_ms),
            None => formatter.write_str("none"),
        }
    }
}

crate::window::serde_as_text!(Period);
