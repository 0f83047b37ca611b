//! Records by key that remember which of them have changed since they were last stored.

use std::collections::{BTreeMap, BTreeSet};

use super::stored::Changes;

/// It reads as a map.
#[derive(Debug)]
pub(super) struct Table<K, T> {
    records: BTreeMap<K, T>,
    dirty: BTreeSet<K>,
}

impl<K: Ord + Clone, T: Clone> Table<K, T> {
    pub fn restore(records: BTreeMap<K, T>) -> Self {
        Self { records, dirty: BTreeSet::new() }
    }

    /// Writes a record, or with `None` deletes it. Returns the one before.
    pub fn put(&mut self, key: &K, record: Option<T>) -> Option<T> {
        self.dirty.insert(key.clone());
        if let Some(record) = record { self.records.insert(key.clone(), record) } else { self.records.remove(key) }
    }

    pub fn delete_if(&mut self, is_gone: impl Fn(&T) -> bool) {
        self.dirty.extend(self.records.extract_if(.., |_, record| is_gone(record)).map(|(key, _)| key));
    }

    pub fn take_changes(&mut self) -> Changes<K, T> {
        let change = |key| (K::clone(&key), self.records.get(&key).cloned());
        std::mem::take(&mut self.dirty).into_iter().map(change).collect()
    }
}

impl<K, T> std::ops::Deref for Table<K, T> {
    type Target = BTreeMap<K, T>;

    fn deref(&self) -> &Self::Target {
        &self.records
    }
}
