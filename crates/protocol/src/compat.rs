//! What each revision of a peer can do. No other module compares revisions.

use serde::{Deserialize, Serialize};

/// How new one end of a link is. Each end uses only the abilities that the other's revision has.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Revision(pub u32);

/// Something that the first release could not do.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Ability {
    /// Deletions are numbered, so that a player learns of those that it has missed.
    NumberedDeletions,
    /// A player leaves the amounts that it was refused out of its demand.
    HonestDemand,
    /// The coordinator acknowledges a goodbye before it ends the link.
    AcknowledgedGoodbye,
    /// A player keeps each count that has ended until it has given its last word on it.
    LastWords,
    /// A player returns credit that lies idle.
    IdleReturns,
    /// A player takes new figures in an order that it has not asked for.
    Refreshes,
    /// A player can ask where a tracker stands.
    Peeks,
    /// The coordinator lists the trackers that may admit without credit.
    Policies,
    /// Reports say what is pinned and what was refused, and a player honours every policy.
    Holds,
    /// A player takes `Ended` for an order, whose number shows a store to be stale.
    EndsAsOrders,
    /// Players are given a gateway's rules.
    Rules,
    /// Players know the windows and date records by them, and a goodbye hands holds over.
    Dates,
    /// A player whose link resumes gives up its credit on the trackers that are listed as swept.
    SweptLists,
}

impl Revision {
    /// The first release, which does not state its revision.
    pub const FIRST: Self = Self(0);
    /// This build's.
    pub const CURRENT: Self = Self(5);

    /// Whether a peer of this revision has `ability`.
    pub fn has(self, ability: Ability) -> bool {
        use Ability::*;
        let since = match ability {
            NumberedDeletions | HonestDemand | AcknowledgedGoodbye => 1,
            LastWords | IdleReturns | Refreshes | Peeks | Policies => 2,
            Holds | EndsAsOrders => 3,
            Rules => 4,
            Dates | SweptLists => 5,
        };
        self.0 >= since
    }
}
