//! Telling each life of a name from the last, for players that were away when it was deleted.
//!
//! Deletions are numbered, and a player says which it heard of last. Each definition knows the last deletion before its
//! trackers' lives began. That leaves out a name that is deleted while a template goes on standing for it, which gets a
//! *tombstone* with the number.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Bound;

use super::Coordinator;
use crate::Name;
use crate::name::resolve_any;

/// A player that has missed more deletions under templates than this keeps the ids of the oldest.
const MAX_TOMBSTONES: usize = 100_000;

#[derive(Debug)]
pub(super) struct Tombstones {
    by_name: BTreeMap<Name, u64>,
    by_number: BTreeMap<u64, Name>,
    pub dirty: BTreeSet<Name>,
}

impl Tombstones {
    pub fn restore(by_name: BTreeMap<Name, u64>) -> Self {
        let by_number = by_name.iter().map(|(name, &number)| (number, name.clone())).collect();
        Self { by_name, by_number, dirty: BTreeSet::new() }
    }

    pub fn get(&self, name: &str) -> Option<u64> {
        self.by_name.get(name).copied()
    }

    pub fn remove(&mut self, name: &Name) {
        if let Some(number) = self.by_name.remove(name) {
            self.by_number.remove(&number);
            self.dirty.insert(name.clone());
        }
    }

    fn insert(&mut self, name: &Name, number: u64) {
        self.remove(name);
        if let Some(oldest) = self.by_number.values().next().filter(|_| self.by_number.len() >= MAX_TOMBSTONES) {
            self.remove(&oldest.clone());
        }
        self.by_name.insert(name.clone(), number);
        self.by_number.insert(number, name.clone());
        self.dirty.insert(name.clone());
    }
}

impl Coordinator {
    /// The last deletion before the present lives of the trackers that `name` stands for.
    pub(super) fn birth(&self, name: &Name) -> u64 {
        let birth = |name: &str| self.tombstones.get(name).or(self.definitions.get(name).map(|record| record.born));
        resolve_any(name, birth).unwrap_or(self.context.cluster.last_deletion)
    }

    /// Numbers the deletion of `name`, whose definition, if it had one, is gone.
    pub(super) fn bury(&mut self, name: &Name) -> u64 {
        if self.tombstones.by_number.len() >= MAX_TOMBSTONES {
            // A player that never hears of the deletion that is about to be forgotten must not keep that tracker's credit.
            self.context.note_sweep();
        }
        if let Some(prefix) = name.strip_suffix('*') {
            let names = self.tombstones.by_name.range::<str, _>((Bound::Included(prefix), Bound::Unbounded));
            let is_its_own = |other: &&Name| {
                let source = |source: &str| {
                    (source == &**name || self.definitions.contains_key(source)).then_some(source == &**name)
                };
                resolve_any(other, source) == Some(true)
            };
            let older = names.map(|(other, _)| other).take_while(|other| name.matches(other)).filter(is_its_own);
            older.cloned().collect::<Vec<_>>().iter().for_each(|other| self.tombstones.remove(other));
        }
        self.context.cluster.last_deletion += 1;
        let number = self.context.cluster.last_deletion;
        if resolve_any(name, |name| self.definitions.get(name)).is_some() {
            self.tombstones.insert(name, number);
        }
        number
    }

    /// The names whose present lives began after the deletion `number`.
    pub(super) fn reborn_since(&self, number: u64) -> Vec<Name> {
        let defined = self.definitions.iter().filter(|(_, record)| record.born > number).map(|(name, _)| name);
        let buried = self.tombstones.by_number.range((Bound::Excluded(number), Bound::Unbounded));
        defined.chain(buried.map(|(_, name)| name)).cloned().collect()
    }
}
