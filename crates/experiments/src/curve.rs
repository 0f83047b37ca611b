//! What is left to track, round by round.

use tallyline_protocol::ledger::Totals;

/// Where a tracker stands at the start of a round, or after its last message.
#[derive(Clone, Copy, Debug)]
pub(super) struct Step {
    /// The round that starts, or `None` at the end.
    pub round: Option<u64>,
    /// The messages so far.
    pub messages: Totals,
    pub remainder: u64,
    pub threshold: u64,
}

impl Step {
    pub fn untracked_share(&self) -> f64 {
        self.remainder.min(self.threshold) as f64 / self.threshold.max(1) as f64
    }

    /// Whether this carries on the count of `earlier`. A new window, threshold or store begins another.
    pub fn continues(&self, earlier: &Self) -> bool {
        let went_back = self.round.is_some() && self.round < earlier.round;
        !went_back && self.remainder <= earlier.remainder && self.threshold == earlier.threshold
    }
}
