//! Telling each life of a name from the last, for players that were away when it was deleted.
//!
//! Deletions are numbered, and a player says which it heard of last. Each definition knows the last deletion before its
//! trackers' lives began. That leaves out a name that is deleted while a template goes on standing for it, which gets a
//! *tombstone* with the number.

use std::collections::BTreeMap;
use std::ops::Bound::{Excluded, Included, Unbounded};

use crate::Name;
use crate::coordinator::stored::Changes;
use crate::coordinator::table::Table;

/// A player that has missed more deletions under templates than this keeps the ids of the oldest.
const MAX_TOMBSTONES: usize = 100_000;

#[derive(Debug)]
pub(super) struct Tombstones {
    by_name: Table<Name, u64>,
    by_number: BTreeMap<u64, Name>,
}

impl Tombstones {
    pub fn restore(by_name: BTreeMap<Name, u64>) -> Self {
        let by_number = by_name.iter().map(|(name, &number)| (number, name.clone())).collect();
        Self { by_name: Table::restore(by_name), by_number }
    }

    pub fn get(&self, name: &str) -> Option<u64> {
        self.by_name.get(name).copied()
    }

    pub fn is_full(&self) -> bool {
        self.by_number.len() >= MAX_TOMBSTONES
    }

    /// The names that `template` matches.
    pub fn under(&self, template: &Name) -> impl Iterator<Item = &Name> {
        let names = self.by_name.range::<str, _>((Included(template.trim_end_matches('*')), Unbounded));
        names.map(|(name, _)| name).take_while(|name| template.matches(name))
    }

    /// The names that were deleted after the deletion `number`.
    pub fn since(&self, number: u64) -> impl Iterator<Item = &Name> {
        self.by_number.range((Excluded(number), Unbounded)).map(|(_, name)| name)
    }

    pub fn remove(&mut self, name: &Name) {
        if let Some(number) = self.get(name) {
            self.by_name.put(name, None);
            self.by_number.remove(&number);
        }
    }

    pub fn insert(&mut self, name: &Name, number: u64) {
        self.remove(name);
        if self.is_full() {
            self.by_number.values().next().cloned().inspect(|oldest| self.remove(oldest));
        }
        self.by_name.put(name, Some(number));
        self.by_number.insert(number, name.clone());
    }

    pub fn take_changes(&mut self) -> Changes<Name, u64> {
        self.by_name.take_changes()
    }
}
