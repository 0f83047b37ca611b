//! Lengths of time as people write them.

use std::fmt;
use std::str::FromStr;

use jiff::{Span, SpanRelativeTo};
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

/// Reads a duration such as `500ms`, `1h30m`, `7d` or `2 weeks`, as milliseconds.
pub fn parse_ms(text: &str) -> Result<u64, DurationError> {
    let read = |text: &str| text.parse::<Span>().ok()?.to_duration(SpanRelativeTo::days_are_24_hours()).ok();
    // `1M` may mean a month.
    let lower = || Some(text.trim()).filter(|it| !it.ends_with('M')).and_then(|it| read(&it.to_lowercase()));
    let length = read(text).or_else(lower).and_then(|length| length.as_millis().try_into().ok());
    length.or((text == "0").then_some(0)).filter(|&ms| ms <= LONGEST_MS).ok_or_else(|| DurationError(quoted(text), ""))
}

pub(crate) fn write_ms(formatter: &mut fmt::Formatter<'_>, length_ms: u64) -> fmt::Result {
    let (unit, size) = UNITS.into_iter().find(|(_, size)| length_ms.is_multiple_of(*size)).expect("1 divides it");
    write!(formatter, "{}{unit}", length_ms / size)
}

/// Declares a length of time above 0, in milliseconds, for which `$word` stands for `None`.
macro_rules! optional_length {
    ($(#[$doc:meta])* $name:ident, $word:literal) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
        #[serde(try_from = "String", into = "String")]
        pub struct $name(pub Option<u64>);

        impl FromStr for $name {
            type Err = DurationError;

            fn from_str(text: &str) -> Result<Self, DurationError> {
                match parse_ms(text) {
                    Ok(length_ms @ 1..) => Ok(Self(Some(length_ms))),
                    _ if text.eq_ignore_ascii_case($word) => Ok(Self(None)),
                    _ => Err(DurationError(quoted(text), concat!(" and above 0, or ", $word))),
                }
            }
        }

        impl fmt::Display for $name {
            fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
                match self.0 {
                    Some(length_ms) => write_ms(formatter, length_ms),
                    None => formatter.write_str($word),
                }
            }
        }

        crate::window::serde_as_text!($name);
    };
}

optional_length! {
    /// How long until something happens.
    Delay, "never"
}

optional_length! {
    /// How long something is kept. It does not take `never`, which reads as "never expires".
    Retention, "none"
}
