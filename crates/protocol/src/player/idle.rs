//! Giving back credit that lies idle, so that a quiet tracker's total becomes exact.
//!
//! The lanes read no clock, so a meter is looked at several times over its wait, to see whether its total has moved.

use super::Player;
use super::disk::{Disk, Slot};
use super::meter::Meter;
use crate::Now;
use crate::compat::Ability;
use crate::message::ReportKind;

/// The credit goes back at most this part of the wait late.
const LOOKS_PER_WAIT: u8 = 8;

/// How long one meter has been unused.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Idleness {
    /// When it is next looked at, or 0 if it is not.
    due_us: u64,
    /// The total at the last look, and how many looks in a row have found it so.
    total: u64,
    looks: u8,
    /// How often its credit has gone back. The wait doubles each time: were it fixed, slow traffic would cost more
    /// than a round trip for each event.
    returns: u8,
}

impl Meter {
    /// Whether the coordinator's total for it is in doubt.
    fn has_something_to_return(&self) -> bool {
        let is_untold = self.counts.total > self.reported || self.has_untold_refusals();
        !self.is_sealed() && (self.limit > self.floor() || is_untold)
    }
}

impl<D: Disk> Player<D> {
    /// Starts looking at the meter, if it has come to need that.
    pub(super) fn watch_idleness(&mut self, slot: Slot) {
        let meter = &mut self.meters[slot];
        if meter.idleness.due_us == 0 && meter.has_something_to_return() {
            meter.idleness.total = meter.counts.total;
            meter.idleness.looks = 0;
            self.look_later(slot);
        }
    }

    fn look_later(&mut self, slot: Slot) {
        let Some(first_us) = self.settings.idle_credit_us else { return };
        let idleness = &mut self.meters[slot].idleness;
        let doubled_us = first_us.saturating_mul(1 << idleness.returns.min(32));
        let wait_us = doubled_us.min(self.settings.longest_idle_us.max(first_us));
        idleness.due_us = self.now.steady_us.saturating_add(wait_us.div_ceil(LOOKS_PER_WAIT.into()).max(1));
        self.idle_timers.insert((idleness.due_us, slot));
    }

    pub(super) fn stop_looking(&mut self, slot: Slot) {
        self.idle_timers.remove(&(std::mem::take(&mut self.meters[slot].idleness.due_us), slot));
    }

    pub(super) fn return_idle_credit(&mut self, now: Now) {
        while let Some(&(_, slot)) = self.idle_timers.first().filter(|&&(due_us, _)| due_us <= now.steady_us) {
            self.stop_looking(slot);
            self.begin(now, slot);
            let may_speak = self.is_synced();
            let meter = &mut self.meters[slot];
            let is_unused = std::mem::replace(&mut meter.idleness.total, meter.counts.total) == meter.counts.total;
            meter.idleness.looks = if is_unused { meter.idleness.looks.saturating_add(1) } else { 0 };
            if !meter.has_something_to_return() {
                continue;
            }
            if meter.idleness.looks < LOOKS_PER_WAIT || !may_speak || meter.awaiting || !meter.waiters.is_empty() {
                self.look_later(slot);
                continue;
            }
            meter.limit = meter.floor();
            meter.idleness.returns = meter.idleness.returns.saturating_add(1);
            // To an older coordinator, a confirmation says the same.
            let is_known = self.coordinator_revision.has(Ability::IdleReturns);
            self.report(slot, if is_known { ReportKind::Return } else { ReportKind::Confirm }, None);
        }
    }
}
