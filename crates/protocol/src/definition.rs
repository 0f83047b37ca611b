//! What an operator says a tracker is.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Deserializer, Serialize, Serializer};

use crate::number::{Count, Numeral, parse_count, scaled};
use crate::quoted;
use crate::strategies::StrategyName;
use crate::window::{Span, Window, Zone};

const MAX_MARKS: usize = 32;
const HUNDRED_PERCENT: u64 = 10_000;

/// The settings of a tracker or a template.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Definition {
    /// N.
    pub threshold: u64,
    /// `None` follows the coordinator's default.
    pub strategy: Option<StrategyName>,
    /// When the count starts again.
    pub window: Window,
    /// The time zone of a calendar window.
    pub timezone: Zone,
    /// Alarms ahead of the threshold.
    pub marks: Vec<Mark>,
    /// A bound on each player's unreported credit.
    pub max_credit: Option<u64>,
}

impl Definition {
    pub(crate) fn span_at(&self, wall_ms: u64) -> Option<Span> {
        self.window.span_at(&self.timezone, wall_ms)
    }

    /// Whether a count kept under `self` can go on under `other`.
    pub(crate) fn same_windows(&self, other: &Self) -> bool {
        self.window == other.window && (!self.window.follows_calendar() || self.timezone == other.timezone)
    }
}

/// A change to a definition. What it omits stays as it is.
#[derive(Clone, Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Change {
    /// Needed to create a tracker.
    pub threshold: Option<Count>,
    /// See [`Definition::strategy`].
    pub strategy: Option<StrategyName>,
    /// See [`Definition::window`].
    pub window: Option<Window>,
    /// See [`Definition::timezone`].
    pub timezone: Option<Zone>,
    /// See [`Definition::marks`].
    pub marks: Option<Vec<Mark>>,
    /// `Some(None)`, which JSON spells `null`, removes the bound.
    #[serde(default, deserialize_with = "present")]
    pub max_credit: Option<Option<Count>>,
}

fn present<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Option<Option<Count>>, D::Error> {
    Option::deserialize(deserializer).map(Some)
}

/// Why a definition is refused.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum DefinitionError {
    /// There is nothing to take the threshold from.
    #[error("a new tracker needs a threshold")]
    NoThreshold,
    /// Some text is not a mark.
    #[error("{0} is not a mark: use a whole number from 1, or a percentage from 0.01% to 100%")]
    BadMark(String),
    /// A mark could never fire.
    #[error("the mark {0} lies above the threshold {1}")]
    MarkAboveThreshold(u64, u64),
    /// There are this many marks.
    #[error("{0} marks are too many: at most {MAX_MARKS} are allowed")]
    TooManyMarks(usize),
    /// The strategy has no distribution to work from.
    #[error("the strategy {0} needs a distribution: start the coordinator with --shares, such as a=0.6,b=0.4")]
    NoShares(StrategyName),
    /// The cap on trackers is reached.
    #[error("the coordinator holds its limit of {0} trackers: delete some, or raise --max-trackers")]
    TooManyTrackers(usize),
}

impl Change {
    /// The definition that results from this change to `current`.
    pub fn apply(self, current: Option<&Definition>) -> Result<Definition, DefinitionError> {
        let threshold = self.threshold.map(|count| count.0).or(current.map(|current| current.threshold));
        let threshold = threshold.ok_or(DefinitionError::NoThreshold)?;
        let current = current.cloned().unwrap_or_default();
        let marks = self.marks.map(|marks| checked(marks, threshold)).transpose()?;
        Ok(Definition {
            threshold,
            strategy: self.strategy.or(current.strategy),
            window: self.window.unwrap_or(current.window),
            timezone: self.timezone.unwrap_or(current.timezone),
            marks: marks.unwrap_or(current.marks),
            max_credit: self.max_credit.map_or(current.max_credit, |bound| bound.map(|count| count.0)),
        })
    }
}

fn checked(mut marks: Vec<Mark>, threshold: u64) -> Result<Vec<Mark>, DefinitionError> {
    if marks.len() > MAX_MARKS {
        return Err(DefinitionError::TooManyMarks(marks.len()));
    }
    marks.sort_by_key(|mark| (mark.value(threshold), *mark));
    marks.dedup();
    match marks.last().map(|mark| mark.value(threshold)) {
        Some(value) if value > threshold => Err(DefinitionError::MarkAboveThreshold(value, threshold)),
        _ => Ok(marks),
    }
}

/// An alarm ahead of the threshold.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Mark {
    /// At this total.
    At(u64),
    /// At this many hundredths of a percent of the threshold, rounded up.
    Share(u64),
}

impl Mark {
    /// The total at which the mark fires.
    pub fn value(self, threshold: u64) -> u64 {
        match self {
            Self::At(value) => value,
            Self::Share(share) => (u128::from(threshold) * u128::from(share)).div_ceil(HUNDRED_PERCENT.into()) as u64,
        }
    }
}

impl FromStr for Mark {
    type Err = DefinitionError;

    fn from_str(text: &str) -> Result<Self, DefinitionError> {
        let mark = match text.strip_suffix('%') {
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
            Self::Share(share) => write!(formatter, "{}%", *share as f64 / 100.0),
        }
    }
}

impl Serialize for Mark {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        match self {
            Self::At(value) => serializer.serialize_u64(*value),
            Self::Share(_) => serializer.collect_str(self),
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

    #[test]
    fn a_change_keeps_what_it_omits() {
        let current =
            Definition { threshold: 1000, marks: vec![Mark::At(800)], max_credit: Some(5), ..Default::default() };
        let lowered = Change { threshold: Some(Count(500)), ..Default::default() }.apply(Some(&current));
        assert_eq!(lowered, Ok(Definition { threshold: 500, ..current.clone() }));
        let too_high = Change { marks: Some(vec![Mark::At(1001)]), ..Default::default() }.apply(Some(&current));
        assert_eq!(too_high, Err(DefinitionError::MarkAboveThreshold(1001, 1000)));
        assert_eq!(Change::default().apply(None), Err(DefinitionError::NoThreshold));
    }
}
