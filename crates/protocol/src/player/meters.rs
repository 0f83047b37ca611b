//! All of a player's meters, by slot and by name.

use std::collections::HashMap;

use super::disk::Slot;
use super::meter::Meter;
use crate::Name;

#[derive(Debug, Default)]
pub(super) struct Meters {
    /// Boxed, so that the table's spare room costs little.
    by_slot: Vec<Option<Box<Meter>>>,
    by_name: HashMap<Name, Slot>,
    free: Vec<Slot>,
    /// The runs in all queues together.
    pub queued_runs: usize,
}

impl Meters {
    pub fn len(&self) -> usize {
        self.by_name.len()
    }

    pub fn find(&self, tracker: &str) -> Option<Slot> {
        self.by_name.get(tracker).copied()
    }

    pub fn get(&self, slot: Slot) -> Option<&Meter> {
        self.by_slot.get(slot.0 as usize)?.as_deref()
    }

    pub fn iter(&self) -> impl Iterator<Item = (Slot, &Meter)> {
        (0..).map(Slot).zip(&self.by_slot).filter_map(|(slot, meter)| Some((slot, meter.as_deref()?)))
    }

    /// The slots of the meters that `wanted` picks.
    pub fn select(&self, wanted: impl Fn(&Meter) -> bool) -> Vec<Slot> {
        self.iter().filter(|(_, meter)| wanted(meter)).map(|(slot, _)| slot).collect()
    }

    pub fn vacancy(&mut self) -> Slot {
        self.free.pop().unwrap_or(Slot(self.by_slot.len() as u32))
    }

    /// Fills a slot from `vacancy`, or one past all that are filled.
    pub fn insert(&mut self, slot: Slot, meter: Meter) {
        let index = slot.0 as usize;
        self.free.extend((self.by_slot.len() as u32..slot.0).map(Slot));
        self.by_slot.resize_with(self.by_slot.len().max(index + 1), || None);
        self.by_name.insert(meter.tracker.clone(), slot);
        self.queued_runs += meter.queue.runs().len();
        self.by_slot[index] = Some(Box::new(meter));
    }

    pub fn remove(&mut self, slot: Slot) {
        let meter = self.by_slot[slot.0 as usize].take().expect("the slot is filled");
        self.by_name.remove(&meter.tracker);
        self.queued_runs -= meter.queue.runs().len();
        self.free.push(slot);
    }

    /// Makes a change that may alter the length of the meter's queue.
    pub fn edit_queue<T>(&mut self, slot: Slot, change: impl FnOnce(&mut Meter) -> T) -> T {
        self.queued_runs -= self[slot].queue.runs().len();
        let output = change(&mut self[slot]);
        self.queued_runs += self[slot].queue.runs().len();
        output
    }
}

impl std::ops::Index<Slot> for Meters {
    type Output = Meter;

    fn index(&self, slot: Slot) -> &Meter {
        self.get(slot).expect("the slot is filled")
    }
}

impl std::ops::IndexMut<Slot> for Meters {
    fn index_mut(&mut self, slot: Slot) -> &mut Meter {
        self.by_slot[slot.0 as usize].as_deref_mut().expect("the slot is filled")
    }
}
