//! Counts that have left their meters while holds still stand in them.
//!
//! Such a count takes the settles of those holds. Its player tells the coordinator that it is not final, and gives the
//! last word on it when the last hold ends.

use std::collections::BTreeMap;

use super::Player;
use super::disk::{Closed, Disk, Entry, Slot, Tie};
use super::meter::MAX_TOTAL;
use crate::message::{Epoch, Generation, Pinned, Report, Up};

#[derive(Debug)]
struct Count {
    closed: Closed,
    held: u64,
}

impl Count {
    fn report(&self) -> Report {
        Report { pinned: Pinned { all: self.held, collected: self.held, is_brief: false }, ..self.closed.report() }
    }

    fn entry(&self, serial: u64) -> Entry {
        Entry::Lingering { serial, count: self.closed.clone(), forget_ms: self.closed.forget_ms.unwrap_or(0) }
    }
}

/// By epoch, and by the serial number that each had in its meter.
#[derive(Debug, Default)]
pub(super) struct Lingering(BTreeMap<(Epoch, u64), Count>);

impl Lingering {
    /// Takes a count from the journal. Its pins come with its holds.
    pub fn restore(&mut self, serial: u64, closed: Closed) {
        self.0.insert((closed.epoch, serial), Count { closed, held: 0 });
    }

    pub fn restore_pin(&mut self, tie: Tie, amount: u64) {
        self.0.entry((tie.epoch, tie.serial)).and_modify(|count| count.held += amount);
    }

    pub fn generation_of(&self, tie: Tie) -> Option<Generation> {
        self.0.get(&(tie.epoch, tie.serial)).map(|count| count.closed.generation)
    }

    pub fn remove(&mut self, epoch: Epoch, serial: u64) {
        self.0.remove(&(epoch, serial));
    }

    pub fn last_serial(&self) -> u64 {
        self.0.keys().map(|&(_, serial)| serial).max().unwrap_or(0)
    }

    pub fn entries(&self) -> impl Iterator<Item = Entry> {
        self.0.iter().map(|(&(_, serial), count)| count.entry(serial))
    }

    pub fn reports(&self) -> Vec<Report> {
        self.0.values().map(Count::report).collect()
    }

    pub fn report_on(&self, epoch: Epoch, generation: Generation) -> Option<Report> {
        let mut counts = self.0.range((epoch, 0)..=(epoch, u64::MAX)).map(|(_, count)| count);
        counts.find(|count| count.closed.generation == generation).map(Count::report)
    }
}

impl<D: Disk> Player<D> {
    /// Takes over the count that the meter is about to drop, with its holds.
    pub(super) fn linger(&mut self, slot: Slot, closed: Closed) {
        let meter = &self.meters[slot];
        let (serial, count) = (meter.counts.serial, Count { closed, held: meter.held() });
        self.entries.push(count.entry(serial));
        if self.is_linked() {
            self.send(Up::Report(count.report()));
        }
        self.lingering.0.insert((count.closed.epoch, serial), count);
    }

    /// Counts `amount` in the place of a hold of `held`. Returns whether the count has ended: that of an earlier
    /// generation may be going on.
    pub(super) fn end_lingering_hold(&mut self, tie: Tie, held: u64, amount: u64) -> bool {
        let Some(mut count) = self.lingering.0.remove(&(tie.epoch, tie.serial)) else { return true };
        let has_ended = count.closed.generation == self.identity.generation || tie.end_ms <= self.now.wall_ms;
        count.held -= held;
        count.closed.total = count.closed.total.saturating_add(amount).min(MAX_TOTAL);
        if count.held == 0 {
            self.entries.push(Entry::Lingered(tie.epoch, tie.serial));
            self.queue_closed(count.closed);
        } else {
            self.entries.push(count.entry(tie.serial));
            self.lingering.0.insert((tie.epoch, tie.serial), count);
        }
        has_ended
    }
}
