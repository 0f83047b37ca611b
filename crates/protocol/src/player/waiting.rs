//! The room for acquires that wait, which all trackers share.

use std::collections::BTreeSet;

use super::disk::Slot;
use super::meter::{Meter, Waiter};

/// How many acquires wait, in all and on each tracker. The waiters themselves are in their meters.
#[derive(Debug, Default)]
pub(super) struct WaitingRoom {
    total: usize,
    by_length: BTreeSet<(usize, Slot)>,
}

impl WaitingRoom {
    pub fn len(&self) -> usize {
        self.total
    }

    pub fn enter(&mut self, slot: Slot, meter: &mut Meter, waiter: Waiter) {
        self.by_length.remove(&(meter.waiters().len(), slot));
        meter.waiters_mut().push_back(waiter);
        self.by_length.insert((meter.waiters().len(), slot));
        self.total += 1;
    }

    pub fn leave(&mut self, slot: Slot, meter: &mut Meter, place: usize) -> Waiter {
        let waiters = meter.waiters_mut();
        self.by_length.remove(&(waiters.len(), slot));
        let waiter = waiters.remove(place).expect("the caller has seen it");
        match waiters.len() {
            0 => waiters.shrink_to_fit(),
            length => _ = self.by_length.insert((length, slot)),
        }
        self.total -= 1;
        waiter
    }

    /// The slot that must give a place up when the room is full, to one that has `waiters`. That is the slot with the
    /// most, if it would still have as many as the other. So a tracker may fill the room, but cannot keep it.
    pub fn crowded(&self, waiters: usize) -> Option<Slot> {
        self.by_length.last().filter(|&&(most, _)| most > waiters + 1).map(|&(_, slot)| slot)
    }
}
