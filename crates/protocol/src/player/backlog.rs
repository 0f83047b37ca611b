//! Records that no order has bound to a count in time, kept with their date until the coordinator has stored them.
//!
//! A meter's first unbound record gets a date. If that date's window ends with no order, all its unbound records move here.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::ops::Bound;

use super::disk::Entry;
use super::link::Link;
use super::meter::Meter;
use crate::Name;
use crate::compat::Ability;
use crate::message::{Dated, Up};

#[derive(Debug, Default)]
pub(super) struct Backlog {
    /// By number, each with the time after which the coordinator has no use for it.
    records: BTreeMap<u64, (Dated, Option<u64>)>,
    by_forget_ms: BTreeSet<(u64, u64)>,
    last_number: u64,
    /// The messages of this link that await their acknowledgement, each with its record's number.
    in_flight: VecDeque<(u64, u64)>,
}

impl Backlog {
    pub fn is_empty(&self) -> bool {
        self.records.is_empty()
    }

    pub fn total(&self) -> u64 {
        self.records.values().map(|(dated, _)| dated.amount).fold(0, u64::saturating_add)
    }

    pub fn add(&mut self, dated: Dated, forget_ms: Option<u64>) {
        self.last_number = self.last_number.max(dated.number);
        self.by_forget_ms.extend(forget_ms.map(|forget_ms| (forget_ms, dated.number)));
        self.records.insert(dated.number, (dated, forget_ms));
    }

    /// Takes a copy of the meter's unbound records, and returns the journal's entry for that.
    pub fn take_from(&mut self, link: &Link, meter: &Meter) -> Entry {
        let (at_ms, forget_ms) = meter.date().map_or((link.wall_ms(), None), |date| (date.at_ms, date.forget_ms));
        // Numbers follow the clock, so that a folder from a backup uses none that the coordinator has seen.
        let number = self.last_number.saturating_add(1).max(link.now().wall_ms.saturating_mul(1000));
        let (generation, last_deletion) = (link.generation(), link.membership().last_deletion.unwrap_or(0));
        let (tracker, amount) = (meter.tracker().clone(), meter.unbound());
        let dated = Dated { tracker, generation, number, at_ms, amount, last_deletion };
        self.add(dated.clone(), forget_ms);
        // The records of past windows that have no history go, so that a long outage takes no more room for them.
        for (_, number) in self.by_forget_ms.extract_if(..=(link.wall_ms(), u64::MAX), |_| true) {
            self.records.remove(&number);
        }
        Entry::Dated(dated, forget_ms)
    }

    /// Empties the records of the trackers that `is_deleted` picks. Returns what each came to.
    pub fn void(&mut self, journal: &mut Vec<Entry>, is_deleted: impl Fn(&Name) -> bool) -> Vec<(Name, u64)> {
        let mut dropped = Vec::new();
        for (dated, forget_ms) in self.records.values_mut().filter(|(it, _)| it.amount > 0 && is_deleted(&it.tracker)) {
            dropped.push((dated.tracker.clone(), std::mem::take(&mut dated.amount)));
            journal.push(Entry::Dated(dated.clone(), *forget_ms));
        }
        dropped
    }

    /// Sends the records that this link has yet to carry, if the coordinator takes dated records.
    pub fn send(&mut self, link: &mut Link) {
        if link.revision().has(Ability::Dates) {
            let first = self.in_flight.back().map_or(Bound::Unbounded, |&(_, number)| Bound::Excluded(number));
            let unsent = self.records.range((first, Bound::Unbounded));
            self.in_flight.extend(unsent.map(|(&number, (dated, _))| (link.send(Up::Dated(dated.clone())), number)));
        }
    }

    pub fn note_new_link(&mut self) {
        self.in_flight.clear();
    }

    /// The coordinator has stored the messages up to `ack`. Returns the journal's entry for that, if it is news.
    pub fn note_ack(&mut self, ack: u64) -> Option<Entry> {
        let (_, number) = std::iter::from_fn(|| self.in_flight.pop_front_if(|(seq, _)| *seq <= ack)).last()?;
        self.remove_up_to(number);
        Some(Entry::DatedDelivered(number))
    }

    pub fn remove_up_to(&mut self, last: u64) {
        self.last_number = self.last_number.max(last);
        for (number, (_, forget_ms)) in self.records.extract_if(..=last, |_, _| true) {
            self.by_forget_ms.remove(&(forget_ms.unwrap_or(0), number));
        }
    }

    /// The journal entries that bring these records back, and the last number.
    pub fn entries(&self) -> impl Iterator<Item = Entry> {
        let records = self.records.values().map(|(dated, forget_ms)| Entry::Dated(dated.clone(), *forget_ms));
        [Entry::DatedDelivered(self.last_number)].into_iter().chain(records)
    }
}
