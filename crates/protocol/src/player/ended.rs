//! Counts that have left their meters. The player keeps each until the coordinator has stored its last word on it.
//!
//! A count in which holds are still active takes the settles of those holds. The player tells the coordinator that such
//! a count is not final, and closes it when the last hold ends.

use std::collections::{BTreeMap, VecDeque};

use super::disk::{Closed, Entry, MAX_TOTAL, StoredHold, Tie};
use super::link::Link;
use super::meter::Meter;
use crate::Name;
use crate::message::{Epoch, Generation, Pinned, Report, Up};

#[derive(Debug)]
struct HeldCount {
    count: Closed,
    held: u64,
}

impl HeldCount {
    fn report(&self) -> Report {
        Report { pinned: Pinned { all: self.held, collected: self.held, is_brief: false }, ..self.count.report() }
    }

    fn entry(&self, serial: u64) -> Entry {
        Entry::HeldCount { serial, count: self.count.clone(), forget_ms: self.count.forget_ms.unwrap_or(0) }
    }
}

#[derive(Debug, Default)]
pub(super) struct EndedCounts {
    /// By epoch, and by the serial number that each had in its meter.
    held: BTreeMap<(Epoch, u64), HeldCount>,
    /// Oldest first, each with the message of this link that carries it.
    closed: VecDeque<(Closed, Option<u64>)>,
}

impl EndedCounts {
    /// Takes an entry, if it is about an ended count. What is held in a count comes back with its holds.
    pub fn apply(&mut self, entry: Entry) {
        let with = |count, forget_ms| Closed { forget_ms: Some(forget_ms), ..count };
        match entry {
            Entry::Closed(count) => self.closed.push_back((count, None)),
            Entry::ClosedIn(count, forget_ms) => self.closed.push_back((with(count, forget_ms), None)),
            Entry::Delivered(number) => _ = self.closed.drain(..number.min(self.closed.len())),
            Entry::HeldCount { serial, count, forget_ms } => {
                self.held.insert((count.epoch, serial), HeldCount { count: with(count, forget_ms), held: 0 });
            }
            Entry::HeldCountClosed(epoch, serial) => _ = self.held.remove(&(epoch, serial)),
            _ => {}
        }
    }

    pub fn restore_pin(&mut self, tie: Tie, amount: u64) {
        self.held.entry((tie.epoch, tie.serial)).and_modify(|count| count.held += amount);
    }

    /// The epoch in which the hold has pinned credit of this generation, if it has. `meter` is that of its slot.
    pub fn own_epoch(&self, generation: Generation, meter: &Meter, hold: &StoredHold) -> Option<Epoch> {
        let Tie { epoch, serial, .. } = hold.tie?;
        let is_held = || self.held.get(&(epoch, serial)).is_some_and(|it| it.count.generation == generation);
        (serial == meter.counts().serial || is_held()).then_some(epoch)
    }

    pub fn last_serial(&self) -> u64 {
        self.held.keys().map(|&(_, serial)| serial).max().unwrap_or(0)
    }

    pub fn has_closed(&self) -> bool {
        !self.closed.is_empty()
    }

    /// Each tracker's sum of the closed counts that this link has yet to carry.
    pub fn unsent_totals(&self) -> BTreeMap<Name, u64> {
        let mut totals = BTreeMap::new();
        for (count, _) in self.closed.iter().filter(|(_, seq)| seq.is_none()) {
            let total: &mut u64 = totals.entry(count.tracker.clone()).or_default();
            *total = total.saturating_add(count.total);
        }
        totals
    }

    pub fn close(&mut self, link: &mut Link, journal: &mut Vec<Entry>, count: Closed) {
        journal.push(count.clone().into());
        self.closed.push_back((count, None));
        if link.is_synced() {
            self.send_closed(link);
        }
    }

    /// Takes over a count in which `held` is still pinned.
    pub fn keep_open(&mut self, link: &mut Link, journal: &mut Vec<Entry>, serial: u64, count: Closed, held: u64) {
        let (key, count) = ((count.epoch, serial), HeldCount { count, held });
        journal.push(count.entry(serial));
        if link.is_linked() {
            link.send(Up::Report(count.report()));
        }
        self.held.insert(key, count);
    }

    /// Counts `amount` in the place of a hold of `held`. Returns whether the count is over at the coordinator too: that
    /// of an earlier generation may be going on.
    pub fn end_hold(&mut self, link: &mut Link, journal: &mut Vec<Entry>, tie: Tie, held: u64, amount: u64) -> bool {
        let Some(mut it) = self.held.remove(&(tie.epoch, tie.serial)) else { return true };
        let is_over = it.count.generation == link.generation() || tie.end_ms <= link.now().wall_ms;
        it.held -= held;
        it.count.total = it.count.total.saturating_add(amount).min(MAX_TOTAL);
        if it.held == 0 {
            journal.push(Entry::HeldCountClosed(tie.epoch, tie.serial));
            self.close(link, journal, it.count);
        } else {
            journal.push(it.entry(tie.serial));
            self.held.insert((tie.epoch, tie.serial), it);
        }
        is_over
    }

    /// Reports on a count that no meter has. Unless holds keep it open, its total has been sent already, so this says 0.
    pub fn send_last_word(&self, link: &mut Link, tracker: Name, epoch: Epoch) {
        let empty = Closed { tracker, generation: link.generation(), epoch, total: 0, forget_ms: None };
        let mut held = self.held.range((epoch, 0)..=(epoch, u64::MAX)).map(|(_, count)| count);
        let own = held.find(|it| it.count.generation == empty.generation);
        link.send(Up::Report(own.map_or_else(|| empty.report(), HeldCount::report)));
    }

    pub fn send_closed(&mut self, link: &mut Link) {
        let unsent = self.closed.partition_point(|(_, seq)| seq.is_some());
        self.closed.range_mut(unsent..).for_each(|(count, seq)| *seq = Some(link.send(Up::Report(count.report()))));
    }

    pub fn send_held(&self, link: &mut Link) {
        self.held.values().for_each(|count| _ = link.send(Up::Report(count.report())));
    }

    /// The coordinator has stored the messages up to `ack`. Returns the journal's entry for that, if it is news.
    pub fn note_ack(&mut self, ack: u64) -> Option<Entry> {
        let delivered = self.closed.partition_point(|(_, seq)| seq.is_some_and(|seq| seq <= ack));
        self.closed.drain(..delivered);
        (delivered > 0).then_some(Entry::Delivered(delivered))
    }

    pub fn note_new_link(&mut self) {
        self.closed.iter_mut().for_each(|(_, seq)| *seq = None);
    }

    /// The journal entries that bring these counts back.
    pub fn entries(&self) -> impl Iterator<Item = Entry> {
        let held = self.held.iter().map(|(&(_, serial), count)| count.entry(serial));
        held.chain(self.closed.iter().map(|(count, _)| count.clone().into()))
    }
}
