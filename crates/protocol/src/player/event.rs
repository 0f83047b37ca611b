//! What a caller says of an event: its operation, its trackers and amounts, and how long it waits.

use crate::Name;

/// How many trackers one event may name.
pub const MAX_PARTS: usize = 16;

/// What an event asks for. Ids are remembered apart for each, and the numbers are part of their stored hashes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Operation {
    /// Count the amount only if it fits.
    Acquire = 0,
    /// Count it in any case.
    Record = 1,
    /// Hold the amount if it fits.
    Reserve = 2,
    /// Count the amount in the place of a hold.
    Settle = 3,
}

/// Names a waiting acquire.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Ticket(pub u64);

/// How long an acquire will wait, and how to answer it then.
#[derive(Clone, Copy, Debug)]
pub struct Wait {
    /// Names it when it is answered or cancelled.
    pub ticket: Ticket,
    /// By the steady clock. It is never counted after this.
    pub deadline_us: u64,
}

/// What an event means to one tracker.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Part {
    /// The tracker.
    pub tracker: Name,
    /// The amount.
    pub amount: u64,
}

/// Why some parts make no event.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum PartsError {
    /// There are none, or too many.
    #[error("all: name 1 to {MAX_PARTS} trackers, not {0}")]
    Number(usize),
    /// Two name this tracker.
    #[error("all: the tracker {0:?} is named twice")]
    Twice(Name),
}

/// The parts of one event, each for another tracker.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Parts(Vec<Part>);

impl Parts {
    /// Checks them.
    pub fn new(parts: Vec<Part>) -> Result<Self, PartsError> {
        if !(1..=MAX_PARTS).contains(&parts.len()) {
            return Err(PartsError::Number(parts.len()));
        }
        let is_repeated = |&(place, part): &(usize, &Part)| parts[..place].iter().any(|it| it.tracker == part.tracker);
        match parts.iter().enumerate().find(is_repeated) {
            Some((_, part)) => Err(PartsError::Twice(part.tracker.clone())),
            None => Ok(Self(parts)),
        }
    }

    /// A single part.
    pub fn one(tracker: Name, amount: u64) -> Self {
        Self(vec![Part { tracker, amount }])
    }
}

impl std::ops::Deref for Parts {
    type Target = [Part];

    fn deref(&self) -> &[Part] {
        &self.0
    }
}
