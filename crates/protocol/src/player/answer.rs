//! What a caller is told about its event.

use crate::Now;

/// What became of an event. Only `Admitted`, `Degraded` and `Settled` count or hold anything.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Outcome {
    /// It is counted or held, now or under the same id before.
    Admitted,
    /// Like `Admitted`, through the tracker's `when_unavailable` and with no credit.
    Degraded,
    /// The settle is counted, now or before.
    Settled {
        /// Whether each of its holds was still active.
        held: bool,
    },
    /// It does not fit.
    Exhausted,
    /// It would fit but for holds.
    Held,
    /// It may fit, but no credit came in time.
    Unavailable,
    /// No tracker or template has that name.
    UnknownTracker,
    /// The tracker would be one too many.
    TooManyTrackers,
    /// The player has as many holds as it may.
    TooManyHolds,
    /// The coordinator is of a release that knows no pins.
    Unsupported,
    /// The hold with that id has ended.
    Ended,
    /// Its id was used with another amount.
    Conflict {
        /// That amount.
        counted: u64,
    },
}

impl Outcome {
    /// Whether the event is counted or held.
    pub fn is_admitted(self) -> bool {
        matches!(self, Self::Admitted | Self::Degraded | Self::Settled { .. })
    }
}

/// An outcome, and what the player knows of its tracker.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Answer {
    /// The outcome.
    pub outcome: Outcome,
    /// The place of the part that the rest is about: the one that was refused, or that with the least left.
    pub part: u8,
    /// It was admitted in shadow mode, and is known not to fit.
    pub would_refuse: bool,
    /// It is exhausted by an amount above the limit itself, so waiting will not help.
    pub too_large: bool,
    /// When the window ends, by the coordinator's clock.
    pub window_end_ms: Option<u64>,
    /// How long that is from now.
    pub window_left_us: Option<u64>,
    /// How long the window is.
    pub window_ms: Option<u64>,
    /// The threshold.
    pub limit: Option<u64>,
    /// The threshold, less what is known to be counted or written off.
    pub remaining: Option<u64>,
}

impl Answer {
    pub(super) fn least_left(answers: impl Iterator<Item = Self>) -> Self {
        answers.min_by_key(|answer| answer.remaining.unwrap_or(u64::MAX)).expect("an event has a part")
    }

    /// Whether `amount` is above the limit itself. A limit of 0 closes a tracker, and is no fault of the amount.
    pub fn is_too_large(&self, amount: u64) -> bool {
        self.limit.is_some_and(|limit| limit > 0 && amount > limit)
    }

    /// Where the tracker stands, if the player knows.
    pub fn standing(&self) -> Option<Standing> {
        Some(Standing { limit: self.limit?, remaining: self.remaining?, window_end_ms: self.window_end_ms })
    }
}

impl From<Outcome> for Answer {
    /// An answer that knows nothing of the tracker.
    fn from(outcome: Outcome) -> Self {
        Self {
            outcome,
            part: 0,
            would_refuse: false,
            too_large: false,
            window_end_ms: None,
            window_left_us: None,
            window_ms: None,
            limit: None,
            remaining: None,
        }
    }
}

/// Where a tracker stands, as far as one player knows.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Standing {
    /// The threshold.
    pub limit: u64,
    /// The threshold, less what is known to be counted or written off.
    pub remaining: u64,
    /// When the window ends, by the coordinator's clock.
    pub window_end_ms: Option<u64>,
}

impl Standing {
    /// The same as an answer. The time that is left goes by the player's own wall clock.
    pub fn answer(self, now: Now) -> Answer {
        Answer {
            window_end_ms: self.window_end_ms,
            window_left_us: self.window_end_ms.map(|end_ms| end_ms.saturating_sub(now.wall_ms).saturating_mul(1000)),
            limit: Some(self.limit),
            remaining: Some(self.remaining),
            ..Outcome::Admitted.into()
        }
    }
}
