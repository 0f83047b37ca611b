//! Storage in memory, for simulators that never crash.

use std::convert::Infallible;

use super::disk::{Counts, Disk, Entry, Identity, Slot};
use super::machine::Player;
use super::recovery::Recovery;
use super::settings::Settings;
use crate::message::Generation;
use crate::{Name, Now};

#[derive(Clone, Copy, Debug, Default)]
struct Lane {
    headroom: u64,
    counted: u64,
}

/// A disk that keeps nothing but its lanes.
#[derive(Debug, Default)]
pub struct Lanes(Vec<Lane>);

impl Lanes {
    /// Counts `amount` in the slot's lane, if it fits.
    pub fn count(&mut self, slot: Slot, amount: u64) -> bool {
        let lane = self.0.get_mut(slot.0 as usize).filter(|lane| amount <= lane.headroom - lane.counted);
        lane.map(|lane| lane.counted += amount).is_some()
    }
}

impl Disk for Lanes {
    type Error = Infallible;

    fn close_lane(&mut self, slot: Slot) -> u64 {
        self.0.get_mut(slot.0 as usize).map_or(0, |lane| std::mem::take(lane).counted)
    }

    fn syncs_begun(&self) -> u64 {
        0
    }

    fn append(&mut self, _: &[Entry]) -> Result<(), Infallible> {
        Ok(())
    }

    fn publish(&mut self, slot: Slot, _: Counts, headroom: u64) -> Result<(), Infallible> {
        let index = slot.0 as usize;
        self.0.resize(self.0.len().max(index + 1), Lane::default());
        self.0[index] = Lane { headroom, counted: 0 };
        Ok(())
    }

    fn note_order(&mut self, _: Generation, _: u64) {}
}

/// A player with an empty folder.
pub fn new_player<D: Disk>(name: Name, generation: Generation, settings: Settings, disk: D) -> Player<D> {
    let mut recovery = Recovery::new(settings);
    recovery.apply(Entry::Identity(Identity { name, generation, cluster: None, id_key: [0; 16] }));
    recovery.finish(Now::default(), disk, 0, 0)
}
