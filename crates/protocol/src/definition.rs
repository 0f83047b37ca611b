//! What an operator says a tracker is.

use std::sync::Arc;

use serde::{Deserialize, Deserializer, Serialize};

use crate::Name;
use crate::book::Thresholds;
use crate::duration::{DAY_MS, Retention};
pub use crate::mark::Mark;
use crate::message::{Policy, Schedule};
use crate::number::Count;
use crate::strategies::StrategyName;
use crate::window::{Anchor, Calendar, Span, Window, Zone};
pub use crate::words::{Fallback, Follows, Mode};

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
            /// second, minute, hour, day, week, month, quarter, year, 100ms to 3660d, or none
            window: $crate::window::Window => $crate::window::Window, "WINDOW";
            /// The time zone of a calendar window, such as Europe/Paris; by default, UTC
            timezone: $crate::window::Zone => $crate::window::Zone, "ZONE";
            /// A time at which a window starts, such as a billing date, or none
            anchor: $crate::window::Anchor => $crate::window::Anchor, "TIME";
            /// How long to keep ended counts, or none; by default none under a day, 100d under 28 days, and else 400d
            history: $crate::duration::Retention => Option<$crate::duration::Retention>, "DURATION";
            /// refuse (the default), or admit past the threshold while the credit that is needed cannot be reached
            when_unavailable: $crate::definition::Fallback => $crate::definition::Fallback, "WHAT";
            /// enforce (the default), or shadow, which counts every acquire and refuses none
            mode: $crate::definition::Mode => $crate::definition::Mode, "MODE";
            /// A template whose settings it takes as they change, or none; setting any other but anchor ends that
            follows: $crate::definition::Follows => $crate::definition::Follows, "TEMPLATE";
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
            /// In a template: each tracker's name has its threshold from this byte on, and `threshold` is the most.
            #[serde(default, skip_serializing_if = "Option::is_none")]
            pub threshold_at: Option<usize>,
            /// As in [`Change::keep_usage`]. It says how to get to these settings, so those in force never have it.
            #[serde(default, skip_serializing_if = "std::ops::Not::not")]
            pub keep_usage: bool,
        }

        impl Definition {
            /// These settings, but for those in which `after` differs from `before`.
            pub(crate) fn amended(&self, before: &Self, after: &Self) -> Self {
                Self {
                    threshold: newest(&self.threshold, &before.threshold, &after.threshold),
                    $($name: newest(&self.$name, &before.$name, &after.$name),)+
                    marks: newest(&self.marks, &before.marks, &after.marks),
                    max_credit: newest(&self.max_credit, &before.max_credit, &after.max_credit),
                    threshold_at: after.threshold_at,
                    keep_usage: after.keep_usage,
                }
            }
        }

        /// A change to a definition. What it omits stays as it is.
        #[derive(Clone, Debug, Default, PartialEq, Eq, Deserialize)]
        #[serde(deny_unknown_fields)]
        pub struct Change {
            /// Needed to create a tracker.
            pub threshold: Option<Count>,
            $(#[doc = $help] #[serde(default, deserialize_with = "word")] pub $name: Option<$word>,)+
            /// Replaces all marks.
            pub marks: Option<Vec<Mark>>,
            /// `Some(None)`, which JSON spells `null`, removes the bound.
            #[serde(default, deserialize_with = "present")]
            pub max_credit: Option<Option<Count>>,
            /// If the change moves the window's boundaries, the count goes on until the next new one.
            pub keep_usage: Option<bool>,
        }

        /// The name and the help text of each setting whose value is one word.
        pub const WORD_SETTINGS: &[(&str, &str)] = &[$((stringify!($name), $help.trim_ascii())),+];

        impl Change {
            fn merge(self, current: Option<&Definition>) -> Result<Definition, DefinitionError> {
                let threshold = self.threshold.map(|count| count.0).or(current.map(|current| current.threshold));
                let threshold = threshold.ok_or(DefinitionError::NoThreshold)?;
                let current = current.cloned().unwrap_or_default();
                let marks = self.marks.map(|marks| checked(marks, threshold)).transpose()?;
                Ok(Definition {
                    threshold,
                    $($name: self.$name.map_or(current.$name, Into::into),)+
                    marks: marks.unwrap_or(current.marks),
                    max_credit: self.max_credit.map_or(current.max_credit, |bound| bound.map(|count| count.0)),
                    threshold_at: current.threshold_at,
                    keep_usage: self.keep_usage == Some(true),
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
                    keep_usage: definition.keep_usage.then_some(true),
                }
            }
        }
    };
}

with_word_settings!(definition);

fn newest<T: Clone + PartialEq>(current: &T, before: &T, after: &T) -> T {
    if after == before { current.clone() } else { after.clone() }
}

impl Change {
    /// The definition that results from this change to `current`. One that follows a template has nothing but its own
    /// anchor, until [`Definition::following`] gives it the rest.
    pub fn apply(self, current: Option<&Definition>, own_anchor: Anchor) -> Result<Definition, DefinitionError> {
        let sets_others = Self { follows: None, anchor: None, keep_usage: None, ..self.clone() } != Self::default();
        let follows = self.follows.clone().or(current.filter(|_| !sets_others).map(|current| current.follows.clone()));
        match follows.unwrap_or_default() {
            Follows(Some(_)) if sets_others => Err(DefinitionError::FollowsAndMore),
            follows @ Follows(Some(_)) => {
                let (anchor, keep_usage) = (self.anchor.unwrap_or(own_anchor), self.keep_usage == Some(true));
                Ok(Definition { follows, anchor, keep_usage, ..Definition::default() })
            }
            follows @ Follows(None) => {
                let sets_anchor = self.anchor.is_some_and(|anchor| anchor.0.is_some());
                let definition = Definition { follows, ..self.merge(current)? };
                let is_idle = sets_anchor && definition.window == Window::None;
                if is_idle { Err(DefinitionError::AnchorWithNoWindow) } else { Ok(definition) }
            }
        }
    }
}

/// What `null` says of a setting whose value is one word. For most it is the same as leaving the setting out.
trait Word: Sized {
    const NULL: Option<Self> = None;
}

impl Word for StrategyName {}
impl Word for Window {}
impl Word for Zone {}
impl Word for Retention {}
impl Word for Fallback {}
impl Word for Mode {}

impl Word for Anchor {
    const NULL: Option<Self> = Some(Self(None));
}

impl Word for Follows {
    const NULL: Option<Self> = Some(Self(None));
}

fn word<'de, D: Deserializer<'de>, W: Word + Deserialize<'de>>(deserializer: D) -> Result<Option<W>, D::Error> {
    Ok(Option::deserialize(deserializer)?.or(W::NULL))
}

impl Definition {
    /// These settings, but for those that a gateway's `rule` has words for.
    pub fn under_rule(&self, rule: &Self) -> Self {
        let Self { threshold, threshold_at, window, mode, .. } = *rule;
        Self { threshold, threshold_at, window, mode, follows: Follows(None), ..self.clone() }
    }

    /// How long ended counts are kept.
    pub fn retention(&self) -> Retention {
        let days = match self.window {
            Window::Second | Window::Minute | Window::Hour | Window::Every(..DAY_MS) => None,
            Window::Every(length_ms) if length_ms < 28 * DAY_MS => Some(100),
            Window::Day | Window::Week => Some(100),
            Window::Month | Window::Quarter | Window::Year | Window::Every(_) | Window::None => Some(400),
        };
        self.history.unwrap_or(Retention(days.map(|days| days * DAY_MS)))
    }

    /// Its windows.
    pub(crate) fn calendar(&self) -> Calendar {
        Calendar::new(self.window, &self.timezone, self.anchor)
    }

    /// What a player needs to know of its windows.
    pub(crate) fn schedule(&self) -> Schedule {
        if self.window == Window::None {
            return Schedule::default();
        }
        let is_kept = self.retention().0.is_some();
        Schedule { window: self.window, zone: self.timezone.clone(), anchor_ms: self.anchor.0, is_kept }
    }

    /// The window that holds `wall_ms`, unless there are no windows.
    pub fn span_at(&self, wall_ms: u64) -> Option<Span> {
        self.calendar().span_at(wall_ms)
    }

    /// What players do with an acquire that they have no credit for.
    pub(crate) fn policy(&self) -> Policy {
        match (self.mode, self.when_unavailable) {
            (Mode::Shadow, _) => Policy::Shadow,
            (Mode::Enforce, Fallback::Admit) => Policy::AdmitIfUnavailable,
            (Mode::Enforce, Fallback::Refuse) => Policy::Enforce,
        }
    }

    pub(crate) fn thresholds(&self) -> Thresholds<'_> {
        Thresholds { threshold: self.threshold, marks: &self.marks, is_enforced: self.policy() == Policy::Enforce }
    }

    /// The settings that this definition gives `tracker`.
    pub(crate) fn of(self: &Arc<Self>, tracker: &str) -> Arc<Self> {
        let Some(start) = self.threshold_at else { return self.clone() };
        let digits = tracker.get(start..).and_then(|rest| rest.split(':').next());
        let threshold = digits.and_then(|digits| digits.parse().ok()).unwrap_or(0).min(self.threshold);
        Arc::new(Self { threshold, threshold_at: None, ..Self::clone(self) })
    }

    /// The settings of a tracker that follows `template`, of which these are the settings.
    pub(crate) fn following(&self, template: &Name, own_anchor: Anchor) -> Self {
        Self {
            follows: Follows(Some(template.clone())),
            anchor: Anchor(own_anchor.0.or(self.anchor.0)),
            threshold_at: None,
            ..self.clone()
        }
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
    #[error("{0} is not a mark: use a whole number from 1, a percentage from 0.01% to 100%, or refusal")]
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
    /// An anchor would have no effect.
    #[error("an anchor says when a window starts, so it needs a window")]
    AnchorWithNoWindow,
    /// A change both names a template and overrides it.
    #[error("a tracker that follows a template takes every setting from it but anchor: leave the others out")]
    FollowsAndMore,
    /// A template was told to follow another.
    #[error("only a tracker can follow a template, and {0:?} is a template itself")]
    TemplateFollows(Name),
    /// Some text does not name a template.
    #[error("{0} is not a template's name, which ends in *: write one such as pro:*, or none")]
    NotATemplate(String),
    /// The template to follow does not exist.
    #[error("there is no template {0:?} to follow: create it first")]
    NoTemplate(Name),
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
        let lowered = Change { threshold: Some(Count(500)), ..Default::default() }.apply(Some(&current), Anchor(None));
        assert_eq!(lowered, Ok(Definition { threshold: 500, ..current.clone() }));
        let too_high =
            Change { marks: Some(vec![Mark::At(1001)]), ..Default::default() }.apply(Some(&current), Anchor(None));
        assert_eq!(too_high, Err(DefinitionError::MarkAboveThreshold(1001, 1000)));
        assert_eq!(Change::default().apply(None, Anchor(None)), Err(DefinitionError::NoThreshold));
    }
}
