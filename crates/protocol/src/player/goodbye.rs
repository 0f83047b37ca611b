//! Stopping: the goodbye, which gives every count and all credit back.
//!
//! A record belongs to no count until an order binds it to one, and only then can an alarm name it. So a player with
//! such records first asks for those orders, for as long as they keep coming. The goodbye carries the rest by date.

use super::disk::{Disk, Slot};
use super::link::Link;
use super::meter::Meter;
use super::trackers::Trackers;
use crate::compat::Ability;
use crate::message::Up;

/// A goodbye that waits for orders.
#[derive(Debug)]
pub(super) struct Goodbye {
    /// The meters with unbound records, the last to be asked for first.
    unbound: Vec<Slot>,
    /// When that list last grew shorter.
    progress_us: u64,
}

impl Goodbye {
    pub fn new(trackers: &Trackers<impl Disk>, link: &Link) -> Self {
        let unbound = trackers.meters().select(Meter::awaits_binding).into_iter().rev().collect();
        Self { unbound, progress_us: link.now().steady_us }
    }

    pub fn send_if_due(&mut self, trackers: &mut Trackers<impl Disk>, link: &mut Link) {
        while self.unbound.pop_if(|slot| !trackers.meters().get(*slot).is_some_and(Meter::awaits_binding)).is_some() {
            self.progress_us = link.now().steady_us;
        }
        // A coordinator that grants nothing sends no order, and must still get the credit back.
        let patience_us = link.patience_ms().unwrap_or(0).saturating_mul(1000);
        let is_in_vain = link.now().steady_us - self.progress_us >= patience_us / 3;
        // An older coordinator takes no dated records, and would take a goodbye for the last word on them.
        let knows_dates = link.revision().has(Ability::Dates);
        if link.is_linked() && (self.unbound.is_empty() || (is_in_vain && knows_dates)) {
            link.note_goodbye();
            let unbound = trackers.meters().select(Meter::awaits_binding);
            unbound.into_iter().for_each(|slot| trackers.move_to_backlog(link, slot));
            trackers.resynchronise(link, None);
            if knows_dates {
                trackers.hand_holds_over(link);
            }
            link.send(Up::Goodbye);
        }
    }
}
