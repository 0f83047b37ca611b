//! Records that no order has bound to a count in time, kept with their date until the coordinator has stored them.

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use super::disk::Entry;
use crate::message::Dated;
use crate::{Name, Now};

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

    /// Numbers follow the clock, so that a folder from a backup uses none that the coordinator has seen.
    pub fn next_number(&self, now: Now) -> u64 {
        self.last_number.saturating_add(1).max(now.wall_ms.saturating_mul(1000))
    }

    pub fn add(&mut self, dated: Dated, forget_ms: Option<u64>) {
        self.last_number = self.last_number.max(dated.number);
        self.by_forget_ms.extend(forget_ms.map(|forget_ms| (forget_ms, dated.number)));
        self.records.insert(dated.number, (dated, forget_ms));
    }

    /// Drops the records of past windows that have no history, so that a long outage takes no more room for them.
    pub fn forget_past(&mut self, wall_ms: u64) {
        for (_, number) in self.by_forget_ms.extract_if(..=(wall_ms, u64::MAX), |_| true) {
            self.records.remove(&number);
        }
    }

    /// Empties the records of the trackers that `is_deleted` picks. Returns each as it was, with the journal's entry.
    pub fn void(&mut self, is_deleted: impl Fn(&Name) -> bool) -> Vec<((Name, u64), Entry)> {
        let void = |(dated, forget_ms): &mut (Dated, Option<u64>)| {
            ((dated.tracker.clone(), std::mem::take(&mut dated.amount)), Entry::Dated(dated.clone(), *forget_ms))
        };
        self.records
            .values_mut()
            .filter(|(dated, _)| dated.amount > 0 && is_deleted(&dated.tracker))
            .map(void)
            .collect()
    }

    /// The oldest record that this link has yet to carry.
    pub fn next_unsent(&self) -> Option<Dated> {
        let first = self.in_flight.back().map_or(Some(0), |&(_, number)| number.checked_add(1))?;
        self.records.range(first..).next().map(|(_, (dated, _))| dated.clone())
    }

    pub fn note_sent(&mut self, seq: u64, number: u64) {
        self.in_flight.push_back((seq, number));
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
