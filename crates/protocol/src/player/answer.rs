//! What a caller is told about its event.

use super::Player;
use super::disk::Disk;
use super::meter::Meter;
use crate::compat::Ability;
use crate::message::{Figures, Up};
use crate::{Name, Now};

/// What became of an event. Only `Admitted`, `Degraded` and `Settled` count or hold anything.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Outcome {
    /// It is counted or held, now or under the same id before.
    Admitted,
    /// Like `Admitted`, through the tracker's `when_unavailable` and with no credit.
    Degraded,
    /// The settle is counted, now or before.
    Settled {
        /// Whether each of its holds still stood.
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

    /// This answer, for an acquire of `amount` that is not counted.
    pub(super) fn refusing(self, amount: u64) -> Self {
        Self { too_large: self.outcome == Outcome::Exhausted && self.is_too_large(amount), ..self }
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

impl Meter {
    pub fn answer(&self, now: Now, outcome: Outcome) -> Answer {
        let expiry = self.terms.expiry;
        Answer {
            outcome,
            part: 0,
            would_refuse: false,
            too_large: false,
            window_end_ms: expiry.map(|expiry| expiry.end_ms),
            window_left_us: expiry.map(|expiry| expiry.at_us.saturating_sub(now.steady_us)),
            window_ms: expiry.map(|expiry| expiry.length_ms()),
            limit: self.terms.threshold,
            remaining: self.terms.threshold.map(|_| self.terms.cap.saturating_sub(self.counts.total)),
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

impl<D: Disk> Player<D> {
    /// What an answer would say of the tracker now, if it has a meter.
    pub fn glance(&mut self, now: Now, tracker: &str) -> Option<Answer> {
        let slot = self.meters.find(tracker)?;
        self.begin(now, slot);
        Some(self.meters[slot].answer(now, Outcome::Admitted))
    }

    /// The standing by the last order. With `is_fresh`, only while the coordinator keeps that up to date.
    pub fn standing(&mut self, now: Now, tracker: &str, is_fresh: bool) -> Option<Standing> {
        let standing = self.glance(now, tracker)?.standing()?;
        let meter = &self.meters[self.meters.find(tracker)?];
        (!is_fresh || meter.credit() > 0 || standing.remaining == 0).then_some(standing)
    }

    /// Asks the coordinator for a standing, which comes in [`super::Effects::peeks`]. Returns whether it could.
    pub fn peek(&mut self, now: Now, tracker: &Name) -> bool {
        self.now = now;
        let can_ask = self.is_synced() && self.coordinator_revision.has(Ability::Peeks);
        if can_ask {
            self.send(Up::Peek(tracker.clone()));
        }
        can_ask
    }

    pub(super) fn note_peeked(&mut self, tracker: Name, figures: Option<Figures>) {
        let slot = self.meters.find(&tracker).inspect(|&slot| self.begin(self.now, slot));
        let standing = figures.map(|Figures { epoch, threshold, cap, end_ms }| {
            let own = |meter: &Meter| if meter.epoch == epoch { meter.counts.total } else { meter.unbound() };
            let remaining = cap.saturating_sub(slot.map_or(0, |slot| own(&self.meters[slot])));
            Standing { limit: threshold, remaining, window_end_ms: end_ms }
        });
        self.effects.peeks.push((tracker, standing));
    }
}
