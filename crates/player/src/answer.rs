use std::time::{Duration, SystemTime};

use tallyline_protocol::{player, quoted};

use crate::{Error, ErrorKind};

/// What became of an acquire.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[must_use]
// As wide as an `Error`, so that a `Result` of the two is a pair of registers.
#[repr(usize)]
pub enum Outcome {
    /// The amount fits, and is counted or held.
    Admitted,
    /// The amount does not fit. Nothing is counted.
    Exhausted,
    /// The amount may fit, but no credit came in time. Nothing is counted, then or later.
    Unavailable,
}

/// An acquire's outcome, with what the player knows of the tracker.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[must_use]
#[non_exhaustive]
pub struct Answer {
    /// What became of the acquire.
    pub outcome: Outcome,
    /// It was admitted with no credit, because the tracker's `when_unavailable` is `admit`.
    pub degraded: bool,
    /// Where the tracker stands afterwards, once the player has heard.
    /// Of several, it is the one that refused, or else that with the least left.
    pub standing: Option<Standing>,
    /// Why it is [`Outcome::Exhausted`].
    pub reason: Option<Reason>,
    /// If it is exhausted, the place of the tracker that refused among those that the call named.
    pub refused_by: Option<usize>,
    /// It was admitted because a tracker's `mode` is `shadow`, and is known not to fit.
    pub would_refuse: bool,
    /// It is exhausted by an amount above the limit itself, so waiting will not help. A limit of 0 does not set this.
    pub too_large: bool,
}

/// Why an amount does not fit.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Reason {
    /// Too much is counted.
    Spent,
    /// It would fit but for holds, so it may fit soon.
    Held,
}

impl Answer {
    /// `tracker` is the one that `answer` is about.
    pub(crate) fn new(answer: player::Answer, tracker: &str) -> Result<Self, Error> {
        let (outcome, reason) = match answer.outcome {
            outcome if outcome.is_admitted() => (Outcome::Admitted, None),
            player::Outcome::Exhausted => (Outcome::Exhausted, Some(Reason::Spent)),
            player::Outcome::Held => (Outcome::Exhausted, Some(Reason::Held)),
            player::Outcome::Unavailable => (Outcome::Unavailable, None),
            other => return Err(refusal(tracker, other)),
        };
        Ok(Self {
            outcome,
            degraded: answer.outcome == player::Outcome::Degraded,
            standing: answer.standing().map(Standing::new),
            reason,
            refused_by: reason.map(|_| answer.part.into()),
            would_refuse: answer.would_refuse,
            too_large: answer.too_large,
        })
    }

    pub(crate) fn among(answer: player::Answer, parts: &player::Parts) -> Result<Self, Error> {
        Self::new(answer, &parts[usize::from(answer.part)].tracker)
    }
}

/// Where a tracker stands, as far as one player knows.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Standing {
    /// The threshold.
    pub limit: u64,
    /// The threshold, less what is known to be counted or written off. The truth may be lower.
    pub remaining: u64,
    /// When the window ends by the coordinator's clock, if the tracker has windows.
    pub window_end: Option<SystemTime>,
}

impl Standing {
    pub(crate) fn new(player::Standing { limit, remaining, window_end_ms }: player::Standing) -> Self {
        let window_end = window_end_ms.and_then(|ms| SystemTime::UNIX_EPOCH.checked_add(Duration::from_millis(ms)));
        Self { limit, remaining, window_end }
    }

    /// Whether nothing is left.
    pub fn is_exhausted(&self) -> bool {
        self.remaining == 0
    }
}

/// The error for an outcome that is not one of the public three.
pub(crate) fn refusal(tracker: &str, outcome: player::Outcome) -> Error {
    let tracker = quoted(tracker);
    match outcome {
        player::Outcome::Conflict { counted } => {
            Error::new(ErrorKind::Conflict, format!("the id was already used with the amount {counted}"))
        }
        player::Outcome::Ended => Error::new(ErrorKind::Conflict, "the hold with this id has ended: use a new id"),
        player::Outcome::TooManyHolds => Error::new(
            ErrorKind::TooManyHolds,
            "the player has as many holds as it may: settle some, or raise its --max-holds",
        ),
        player::Outcome::Unsupported => Error::new(
            ErrorKind::Unsupported,
            "the coordinator is too old for holds and for acquires on several trackers: upgrade it",
        ),
        player::Outcome::TooManyTrackers => Error::new(
            ErrorKind::TooManyTrackers,
            format!(
                "there is no room for the tracker {tracker}: delete some, or raise the coordinator's --max-trackers"
            ),
        ),
        _ => Error::new(
            ErrorKind::UnknownTracker,
            format!("there is no tracker {tracker}: create it, or a template for it, with `tallyline tracker set`"),
        ),
    }
}
