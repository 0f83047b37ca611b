//! One call of a client.

use tallyline_protocol::Name;
use tallyline_protocol::player::{Answer, Operation, Outcome};

#[derive(Clone, Debug)]
pub(super) struct Request {
    /// Names this call, and no retry of it.
    pub number: u64,
    pub tracker: usize,
    pub operation: Operation,
    pub amount: u64,
    /// The other trackers that it names, each with its amount.
    pub others: Vec<(usize, u64)>,
    pub id: Option<Name>,
    pub ttl_ms: u64,
    /// In simulated time.
    pub begun_us: u64,
    /// By the player's clock.
    pub deadline_us: u64,
}

impl Request {
    pub fn is_group(&self) -> bool {
        !self.others.is_empty()
    }

    /// Whether it is an acquire or a record on one tracker.
    pub fn is_plain(&self) -> bool {
        !self.is_group() && matches!(self.operation, Operation::Acquire | Operation::Record)
    }

    /// Whether it can be refused.
    pub fn asks(&self) -> bool {
        matches!(self.operation, Operation::Acquire | Operation::Reserve)
    }

    /// The call as each of its trackers sees it.
    pub fn parts(&self) -> impl Iterator<Item = Self> {
        let all = [(self.tracker, self.amount)].into_iter().chain(self.others.iter().copied());
        all.map(|(tracker, amount)| Self { tracker, amount, ..self.clone() })
    }

    /// The parts that `answer` says something of: all if it admits, and otherwise the one that was refused.
    pub fn answered_parts(&self, answer: &Answer) -> impl Iterator<Item = (Self, Outcome)> {
        let parts = (0..).zip(self.parts()).filter(|(place, _)| answer.outcome.is_admitted() || *place == answer.part);
        parts.map(|(_, part)| (part, answer.outcome))
    }
}
