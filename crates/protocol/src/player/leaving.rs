//! Stopping: the goodbye, which gives every count and all credit back.
//!
//! A record belongs to no count until an order binds it to one, and only then can an alarm name it. So a player with
//! such records first asks for those orders, for as long as they keep coming. The goodbye carries the rest by date.

use super::disk::{Disk, Slot};
use super::meter::Meter;
use super::{Outcome, Player, Stage};
use crate::Now;
use crate::compat::Ability;
use crate::message::Up;

/// The player is stopping, and any link that it gets ends in a goodbye.
#[derive(Debug, Default)]
pub(super) struct Leaving {
    /// The meters with records that no order has bound, the last to be asked for first.
    unbound: Vec<Slot>,
    /// When that list last grew shorter.
    progress_us: u64,
}

impl Meter {
    fn awaits_binding(&self) -> bool {
        self.unbound() > 0 && self.defined && !self.turned_away
    }
}

impl<D: Disk> Player<D> {
    /// Gives back all credit but that of its holds, and takes no more. Returns whether there is a link to say so on,
    /// which the coordinator ends once it has stored that. If not, the next link is for that alone.
    pub fn leave(&mut self, now: Now) -> bool {
        self.now = now;
        self.leaving = Some(Leaving::default());
        let is_linked = self.is_linked();
        if is_linked {
            self.begin_goodbye();
        }
        for slot in self.meters.select(|meter| !is_linked || !meter.waiters.is_empty()) {
            self.seal(slot);
            self.dismiss_all(slot, Outcome::Unavailable);
            self.speak(slot);
        }
        is_linked
    }

    /// There is a link to leave on.
    pub(super) fn begin_goodbye(&mut self) {
        let mut unbound = self.meters.select(Meter::awaits_binding);
        unbound.reverse();
        self.leaving = Some(Leaving { unbound, progress_us: self.now.steady_us });
        self.say_goodbye_if_due();
    }

    pub(super) fn say_goodbye_if_due(&mut self) {
        let is_linked = self.is_linked();
        let Some(leaving) = self.leaving.as_mut().filter(|_| is_linked) else { return };
        while leaving.unbound.pop_if(|slot| !self.meters.get(*slot).is_some_and(Meter::awaits_binding)).is_some() {
            leaving.progress_us = self.now.steady_us;
        }
        // A coordinator that grants nothing sends no order, and must still get the credit back.
        let is_in_vain =
            self.now.steady_us - leaving.progress_us >= self.patience_ms.unwrap_or(0).saturating_mul(1000) / 3;
        // An older coordinator takes no dated records, and would take a goodbye for the last word on them.
        let knows_dates = self.coordinator_revision.has(Ability::Dates);
        if leaving.unbound.is_empty() || (is_in_vain && knows_dates) {
            self.stage = Stage::Left;
            self.meters.select(Meter::awaits_binding).into_iter().for_each(|slot| self.file(slot));
            self.report_everything();
            if knows_dates {
                self.hand_holds_over();
            }
            self.send(Up::Goodbye);
        }
    }

    /// Whether the coordinator has stored the player's goodbye. The first revision only ends the link.
    pub fn has_left(&self) -> bool {
        self.stage == Stage::Left
            && (self.unacknowledged() == 0 || !self.coordinator_revision.has(Ability::AcknowledgedGoodbye))
    }

    /// Whether the coordinator may take the player to hold credit, or may lack some of its counts.
    pub fn has_dealings(&self) -> bool {
        let has_past = !self.closed.is_empty() || !self.backlog.is_empty();
        self.last_order > 0 || has_past || self.meters.iter().any(|(_, meter)| meter.counts.total > 0)
    }

    /// The credit that the coordinator takes the player to hold, used or not, over all trackers.
    pub fn credit_held(&self) -> u64 {
        self.meters.iter().map(|(_, meter)| meter.limit.saturating_sub(meter.reported)).fold(0, u64::saturating_add)
    }

    /// What has been counted with no credit and never reported, over all trackers.
    pub fn unreported(&self) -> u64 {
        let unreported = |(_, it): (_, &Meter)| it.counts.total.saturating_sub(it.reported.max(it.counts.used));
        self.meters.iter().map(unreported).fold(self.backlog.total(), u64::saturating_add)
    }
}
