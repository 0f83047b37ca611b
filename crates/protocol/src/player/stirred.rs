//! The meters that an event on another has touched, which are served at the next flush.

use std::collections::BTreeMap;

use super::Player;
use super::disk::{Disk, Slot};
use super::meter::Meter;

/// What a waiter's answer depends on: the meter's credit, count and holds.
type Standing = (u64, u64, u64);

fn standing(meter: &Meter) -> Standing {
    (meter.credit(), meter.counts.total, meter.held())
}

/// Each meter once, since serving one in an outage looks at all of its waiters.
#[derive(Debug, Default)]
pub(super) struct Stirred(BTreeMap<Slot, Option<Standing>>);

impl Stirred {
    pub fn note_change(&mut self, slot: Slot) {
        self.0.insert(slot, None);
    }

    /// Call it before what may or may not change the meter.
    pub fn watch(&mut self, slot: Slot, meter: &Meter) {
        self.0.entry(slot).or_insert(Some(standing(meter)));
    }
}

impl<D: Disk> Player<D> {
    pub(super) fn serve_stirred(&mut self) {
        while let Some((slot, before)) = self.stirred.0.pop_last() {
            if self.meters.get(slot).is_some() {
                self.begin(self.now, slot);
                if before != Some(standing(&self.meters[slot])) {
                    self.serve(slot);
                }
                self.speak(slot);
                self.watch_idleness(slot);
            }
        }
    }
}
