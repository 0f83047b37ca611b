//! What an operator says a tracker is.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Deserializer, Serialize};

use crate::duration::{DAY_MS, Retention};
pub use crate::mark::Mark;
use crate::number::Count;
use crate::strategies::StrategyName;
use crate::window::{Span, Window};

const MAX_MARKS: usize = 32;

/// The settings whose value is one word. It hands its rows to the macro `$then`.
///
/// A row is the help text, the name, the type that parses the word, the type that a definition keeps, and the
/// placeholder in `--help`. The flag, the configuration file, the API, its description and `status` all follow from
/// it, given an `optional string` of the same name in `SetTrackerRequest` and in `Tracker`.
#[macro_export]
macro_rules! with_word_settings {
    ($then:ident) => {
        $then! {
            /// How credit is shared out; by default, the coordinator's --strategy
            strategy: $crate::strategies::StrategyName => Option<$crate::strategies::StrategyName>, "NAME";
            /// minute, hour, day, week, month, a duration from 100ms to 3660d, or none; a new kind starts a new count
            window: $crate::window::Window => $crate::window::Window, "WINDOW";
            /// The time zone of a calendar window, such as Europe/Paris; by default, UTC
            timezone: $crate::window::Zone => $crate::window::Zone, "ZONE";
            /// How long to keep ended counts, or none; by default none under a day, 100d under 28 days, and else 400d
            history: $crate::duration::Retention => Option<$crate::duration::Retention>, "DURATION";
            /// refuse (the default), or admit past the threshold while the credit that is needed cannot be reached
            when_unavailable: $crate::definition::Fallback => $crate::definition::Fallback, "WHAT";
        }
    };
}

macro_rules! definition {
    ($(#[doc = $help:literal] $name:ident: $word:ty => $kept:ty, $placeholder:literal;)+) => {
        /// The settings of a tracker or a template.
        #[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
        pub struct Definition {
            /// N.
            pub threshold: u64,
            $(#[doc = $help] #[serde(default)] pub $name: $kept,)+
            /// Alarms ahead of the threshold.
            pub marks: Vec<Mark>,
            /// A bound on each player's unreported credit.
            pub max_credit: Option<u64>,
        }

        /// A change to a definition. What it omits stays as it is.
        #[derive(Clone, Debug, Default, PartialEq, Eq, Deserialize)]
        #[serde(deny_unknown_fields)]
        pub struct Change {
            /// Needed to create a tracker.
            pub threshold: Option<Count>,
            $(#[doc = $help] pub $name: Option<$word>,)+
            /// Replaces all marks.
            pub marks: Option<Vec<Mark>>,
            /// `Some(None)`, which JSON spells `null`, removes the bound.
            #[serde(default, deserialize_with = "present")]
            pub max_credit: Option<Option<Count>>,
        }

        /// The name and the help text of each setting whose value is one word.
        pub const WORD_SETTINGS: &[(&str, &str)] = &[$((stringify!($name), $help.trim_ascii())),+];

        impl Change {
            /// The definition that results from this change to `current`.
            pub fn apply(self, current: Option<&Definition>) -> Result<Definition, DefinitionError> {
                let threshold = self.threshold.map(|count| count.0).or(current.map(|current| current.threshold));
                let threshold = threshold.ok_or(DefinitionError::NoThreshold)?;
                let current = current.cloned().unwrap_or_default();
                let marks = self.marks.map(|marks| checked(marks, threshold)).transpose()?;
                Ok(Definition {
                    threshold,
                    $($name: self.$name.map_or(current.$name, Into::into),)+
                    marks: marks.unwrap_or(current.marks),
                    max_credit: self.max_credit.map_or(current.max_credit, |bound| bound.map(|count| count.0)),
                })
            }
        }

        impl From<Definition> for Change {
            /// The change that gives every setting which the definition has.
            fn from(definition: Definition) -> Self {
                Self {
                    threshold: Some(Count(definition.threshold)),
                    $($name: definition.$name.into(),)+
                    marks: Some(definition.marks),
                    max_credit: Some(definition.max_credit.map(Count)),
                }
            }
        }
    };
}

with_word_settings!(definition);

/// What becomes of an acquire whose credit cannot be reached.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub enum Fallback {
    /// It is unavailable.
    #[default]
    Refuse,
    /// It is admitted, and counted like a record.
    Admit,
}

impl FromStr for Fallback {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let found = [Self::Refuse, Self::Admit].into_iter().find(|word| word.to_string() == text);
        found.ok_or_else(|| format!("{} is neither refuse nor admit", crate::quoted(text)))
    }
}

impl fmt::Display for Fallback {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(if *self == Self::Admit { "admit" } else { "refuse" })
    }
}

crate::window::serde_as_text!(Fallback);

impl Definition {
    /// How long ended counts are kept.
    pub fn retention(&self) -> Retention {
        let days = match self.window {
            Window::Minute | Window::Hour | Window::Every(..DAY_MS) => None,
            Window::Every(length_ms) if length_ms < 28 * DAY_MS => Some(100),
            Window::Day | Window::Week => Some(100),
            Window::Month | Window::Every(_) | Window::None => Some(400),
        };
        self.history.unwrap_or(Retention(days.map(|days| days * DAY_MS)))
    }

    pub(crate) fn span_at(&self, wall_ms: u64) -> Option<Span> {
        self.window.span_at(&self.timezone, wall_ms)
    }

    /// Whether a count kept under `self` can go on under `other`.
    pub(crate) fn same_windows(&self, other: &Self) -> bool {
        self.window == other.window && (!self.window.follows_calendar() || self.timezone == other.timezone)
    }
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

#[cfg(test)]
mod tests {
    use super::*;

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
