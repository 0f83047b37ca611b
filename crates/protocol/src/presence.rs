//! How the coordinator names a player, and whether it can reach it.

use serde::{Deserialize, Serialize};

/// One generation of one player.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct MemberId(pub u32);

/// How a player's credit is treated.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Presence {
    /// Connected and in step.
    Live,
    /// Just lost, and worth waiting for before an alarm is called inexact or an amount is called blocked.
    Lapsed,
    /// The others go on without it.
    Unreachable,
    /// It stopped cleanly, and gave its credit back.
    Left,
    /// Its credit counts as spent.
    Retired,
}

impl Presence {
    /// Whether the player is lost, and may still be counting.
    pub(crate) fn is_away(self) -> bool {
        matches!(self, Self::Lapsed | Self::Unreachable)
    }

    /// Whether nobody expects another report from it.
    pub(crate) fn is_gone(self) -> bool {
        matches!(self, Self::Left | Self::Retired)
    }
}
