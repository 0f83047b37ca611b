//! The holds of a player that has stopped, which the coordinator frees as each one's time runs out.
//!
//! That is safe because the player takes none of them to stand until a coordinator has said which were freed.

use serde::{Deserialize, Serialize};

use crate::message::StandingHold;

/// What a goodbye has said of a player's holds. The store keeps it as JSON.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Handover {
    /// The cluster's time at the goodbye.
    at_ms: u64,
    /// Those that have yet to be freed, the last to expire first.
    holds: Vec<StandingHold>,
    /// The holds that expire by this time, on their player's clock, are freed.
    freed_to_ms: u64,
}

impl Handover {
    pub fn new(mut holds: Vec<StandingHold>, at_ms: u64) -> Option<Self> {
        holds.sort_by_key(|hold| std::cmp::Reverse(hold.left_ms));
        (!holds.is_empty()).then_some(Self { at_ms, holds, freed_to_ms: 0 })
    }

    pub fn is_pending(&self) -> bool {
        !self.holds.is_empty()
    }

    /// Frees no more, and returns how far it has come.
    pub fn stop(&mut self) -> u64 {
        self.holds = Vec::new();
        self.freed_to_ms
    }

    /// The cluster's time stands still while the clock is behind it, so the time served since the goodbye counts too.
    pub fn take_expired(&mut self, wall_ms: u64, served_ms: u64) -> Option<StandingHold> {
        let passed_ms = wall_ms.saturating_sub(self.at_ms).max(served_ms);
        let hold = self.holds.pop_if(|hold| hold.left_ms <= passed_ms)?;
        self.freed_to_ms = self.freed_to_ms.max(hold.expires_ms);
        Some(hold)
    }
}
