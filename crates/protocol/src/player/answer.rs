//! What a caller is told about its event.

use super::meter::Meter;
use crate::Now;

/// What became of an event. Only `Admitted` counts anything.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Outcome {
    /// It is counted, now or under the same id before.
    Admitted,
    /// It does not fit.
    Exhausted,
    /// It may fit, but no credit came in time.
    Unavailable,
    /// No tracker or template has that name.
    UnknownTracker,
    /// The tracker would be one too many.
    TooManyTrackers,
    /// Its id was used with another amount.
    Conflict {
        /// That amount.
        counted: u64,
    },
}

/// An outcome, and the window that it belongs to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Answer {
    /// The outcome.
    pub outcome: Outcome,
    /// When the window ends, by the coordinator's clock.
    pub window_end_ms: Option<u64>,
    /// How long that is from now.
    pub window_left_us: Option<u64>,
}

impl From<Outcome> for Answer {
    /// An answer that knows nothing of the tracker.
    fn from(outcome: Outcome) -> Self {
        Self { outcome, window_end_ms: None, window_left_us: None }
    }
}

impl Meter {
    pub fn answer(&self, now: Now, outcome: Outcome) -> Answer {
        let expiry = self.terms.expiry;
        Answer {
            outcome,
            window_end_ms: expiry.map(|expiry| expiry.end_ms),
            window_left_us: expiry.map(|expiry| expiry.at_us.saturating_sub(now.steady_us)),
        }
    }
}
