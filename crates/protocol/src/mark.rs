//! Marks: alarms ahead of the threshold.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Deserializer, Serialize, Serializer};

use crate::definition::DefinitionError;
use crate::number::{Numeral, parse_count, scaled};
use crate::quoted;

const HUNDRED_PERCENT: u64 = 10_000;

/// An alarm ahead of the threshold.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Mark {
    /// At this total.
    At(u64),
    /// At this many hundredths of a percent of the threshold, rounded up.
    Share(u64),
    /// At the first acquire that is refused because the count is spent.
    Refusal,
}

impl Mark {
    /// The total at which the mark fires, or 0 if no total does.
    pub fn value(self, threshold: u64) -> u64 {
        match self {
            Self::At(value) => value,
            Self::Refusal => 0,
            Self::Share(share) => (u128::from(threshold) * u128::from(share)).div_ceil(HUNDRED_PERCENT.into()) as u64,
        }
    }
}

impl FromStr for Mark {
    type Err = DefinitionError;

    fn from_str(text: &str) -> Result<Self, DefinitionError> {
        let mark = match text.strip_suffix('%') {
            _ if text.eq_ignore_ascii_case("refusal") => Some(Self::Refusal),
            Some(percent) => scaled(percent, 2).filter(|share| (1..=HUNDRED_PERCENT).contains(share)).map(Self::Share),
            None => parse_count(text).ok().filter(|&value| value > 0).map(Self::At),
        };
        mark.ok_or_else(|| DefinitionError::BadMark(quoted(text)))
    }
}

impl fmt::Display for Mark {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::At(value) => write!(formatter, "{value}"),
            Self::Refusal => formatter.write_str("refusal"),
            Self::Share(share) => write!(formatter, "{}%", *share as f64 / 100.0),
        }
    }
}

impl Serialize for Mark {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        match self {
            Self::At(value) => serializer.serialize_u64(*value),
            Self::Share(_) | Self::Refusal => serializer.collect_str(self),
        }
    }
}

impl<'de> Deserialize<'de> for Mark {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_any(Numeral(str::parse::<Self>))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::MAX_COUNT;

    #[test]
    fn a_percentage_rounds_up_so_that_its_mark_is_never_early() {
        let value = |mark: &str, threshold| mark.parse::<Mark>().unwrap().value(threshold);
        assert_eq!(value("80%", 1000), 800);
        assert_eq!(value("99.5%", 10), 10);
        assert_eq!(value("100%", MAX_COUNT), MAX_COUNT);
        for text in ["0", "0%", "101%", "0.001%", "-5%", "%"] {
            assert!(text.parse::<Mark>().is_err(), "{text}");
        }
    }
}
