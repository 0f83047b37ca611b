//! The room for acquires that wait, which all trackers share.

use std::collections::BTreeSet;

use super::disk::Slot;

/// How many acquires wait, in all and on each tracker.
#[derive(Debug, Default)]
pub(super) struct WaitingRoom {
    pub total: usize,
    by_length: BTreeSet<(usize, Slot)>,
}

impl WaitingRoom {
    /// The number of the slot's waiters has gone from `before` to `after`.
    pub fn note(&mut self, slot: Slot, before: usize, after: usize) {
        self.total = self.total + after - before;
        self.by_length.remove(&(before, slot));
        if after > 0 {
            self.by_length.insert((after, slot));
        }
    }

    /// The slot that must give a place up when the room is full, to one that has `waiters`. That is the slot with the
    /// most, if it would still have as many as the other. So a tracker may fill the room, but cannot keep it.
    pub fn crowded(&self, waiters: usize) -> Option<Slot> {
        self.by_length.last().filter(|&&(most, _)| most > waiters + 1).map(|&(_, slot)| slot)
    }
}
