//! One player's part in one count.

use crate::presence::{MemberId, Presence};

/// What the coordinator knows of one player's part in one count. Only its book can change it.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Account {
    pub member: MemberId,
    pub presence: Presence,
    /// The part of `total` that has its place in the order of all events.
    pub used: u64,
    /// Everything that the player has reported, with the records that wait for credit.
    pub total: u64,
    pub limit: u64,
    /// As in its last report.
    pub pinned: u64,
    pub collected: u64,
    pub has_brief_pin: bool,
    /// The last order on this count. A report that has not seen it is stale.
    pub last_order: u64,
    /// It has only answered reads, and has said that it knows nothing of this count. So it can have no part in it.
    pub is_onlooker: bool,
}

impl Account {
    /// One with no count and no credit.
    pub(super) fn new(member: MemberId, presence: Presence) -> Self {
        let (used, total, limit, pinned, collected, has_brief_pin, last_order, is_onlooker) = Default::default();
        Self { member, presence, used, total, limit, pinned, collected, has_brief_pin, last_order, is_onlooker }
    }

    /// Credit whose use is unknown.
    pub fn credit(&self) -> u64 {
        self.limit.saturating_sub(self.total).max(self.pinned)
    }

    /// The part of that which is not pinned.
    pub fn spare(&self) -> u64 {
        self.credit() - self.pinned
    }

    /// Whether the player could count anything without saying so.
    pub(super) fn is_holder(&self) -> bool {
        self.limit > self.used.saturating_add(self.collected) || self.pinned > self.collected
    }

    pub fn is_live(&self) -> bool {
        self.presence == Presence::Live
    }

    pub fn is_written_off(&self) -> bool {
        self.presence == Presence::Retired && self.credit() > 0
    }

    /// Whether a collection could learn or recover anything here.
    pub fn is_live_holder(&self) -> bool {
        self.is_live() && self.is_holder()
    }
}
