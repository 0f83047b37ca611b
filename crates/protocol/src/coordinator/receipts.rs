//! The ids of resets and top-ups, and the numbers of dated records, so that a retry takes effect once.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};

/// One reset or top-up, or a generation's last dated record. The store keeps it as JSON.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Receipt {
    /// The last deletion before the life of the tracker that it was for. A later life voids it.
    pub(super) born: u64,
    /// 0 for a reset, and its number for a record.
    pub(super) amount: u64,
    pub(super) expires_ms: u64,
}

#[derive(Debug)]
pub(super) struct Receipts {
    by_key: BTreeMap<String, Receipt>,
    dirty: BTreeSet<String>,
}

impl Receipts {
    pub fn restore(by_key: BTreeMap<String, Receipt>) -> Self {
        Self { by_key, dirty: BTreeSet::new() }
    }

    pub fn get(&self, key: &str) -> Option<Receipt> {
        self.by_key.get(key).copied()
    }

    pub fn insert(&mut self, key: String, receipt: Receipt) {
        self.dirty.insert(key.clone());
        self.by_key.insert(key, receipt);
    }

    pub fn expire(&mut self, wall_ms: u64) {
        self.dirty.extend(self.by_key.extract_if(.., |_, receipt| receipt.expires_ms <= wall_ms).map(|(key, _)| key));
    }

    pub fn is_dirty(&self) -> bool {
        !self.dirty.is_empty()
    }

    pub fn changed(&self) -> impl Iterator<Item = (&String, Option<Receipt>)> {
        self.dirty.iter().map(|key| (key, self.get(key)))
    }

    pub fn note_stored(&mut self) {
        self.dirty.clear();
    }
}
