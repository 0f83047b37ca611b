//! The ids of recent events, so that a retry is counted once.

use std::collections::{HashMap, VecDeque};
use std::hash::Hasher;

use siphasher::sip128::{Hasher128, SipHasher13};

use super::Operation;
use super::disk::Remembered;

/// Ids are kept as keyed 128-bit hashes, so that a long one costs no more than a short one and nobody can aim a collision.
#[derive(Debug, Default)]
pub(super) struct Ids {
    pub secret: [u8; 16],
    pub capacity: usize,
    pub lifetime_s: u64,
    amounts: HashMap<[u8; 16], u64>,
    oldest_first: VecDeque<Remembered>,
}

impl Ids {
    fn hash(&self, parts: &[&[u8]]) -> [u8; 16] {
        let mut hasher = SipHasher13::new_with_key(&self.secret);
        parts.iter().for_each(|part| hasher.write(part));
        hasher.finish128().as_bytes()
    }

    fn key(&self, tracker: &str, operation: Operation, id: &str) -> [u8; 16] {
        // Names hold no control characters, so the operation's byte also keeps the two apart.
        self.hash(&[tracker.as_bytes(), &[operation as u8], id.as_bytes()])
    }

    pub fn tracker_key(&self, tracker: &str) -> [u8; 8] {
        *self.hash(&[tracker.as_bytes()]).first_chunk().expect("16 is more than 8")
    }

    /// The amount that was counted under this id.
    pub fn amount(&self, tracker: &str, operation: Operation, id: &str) -> Option<u64> {
        self.amounts.get(&self.key(tracker, operation, id)).copied()
    }

    pub fn remember(&mut self, tracker: &str, operation: Operation, id: &str, amount: u64, at_s: u64) -> Remembered {
        let id = Remembered { key: self.key(tracker, operation, id), tracker: self.tracker_key(tracker), amount, at_s };
        self.insert(id);
        id
    }

    pub fn insert(&mut self, id: Remembered) {
        while let Some(oldest) = self.oldest_first.front()
            && (self.oldest_first.len() >= self.capacity || id.at_s.saturating_sub(oldest.at_s) > self.lifetime_s)
        {
            self.amounts.remove(&oldest.key);
            self.oldest_first.pop_front();
        }
        self.amounts.insert(id.key, id.amount);
        self.oldest_first.push_back(id);
    }

    /// `trackers` must be sorted.
    pub fn forget(&mut self, trackers: &[[u8; 8]]) {
        self.oldest_first
            .retain(|id| trackers.binary_search(&id.tracker).is_err() || self.amounts.remove(&id.key).is_none());
    }

    pub fn iter(&self) -> impl Iterator<Item = Remembered> {
        self.oldest_first.iter().copied()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn ids_are_kept_apart_and_leave_by_number_age_or_deletion() {
        let mut ids = Ids { capacity: 3, lifetime_s: 100, ..Ids::default() };
        let known = |ids: &Ids| ["a", "b", "c", "d", "e"].map(|id| ids.amount("t", Operation::Acquire, id).is_some());
        for (id, at_s) in [("a", 0), ("b", 10), ("c", 20), ("d", 30)] {
            ids.remember("t", Operation::Acquire, id, 7, at_s);
        }
        assert_eq!(known(&ids), [false, true, true, true, false]);
        assert_eq!(ids.amount("t", Operation::Record, "d"), None);
        assert_eq!(ids.amount("u", Operation::Acquire, "d"), None);

        ids.remember("t", Operation::Acquire, "e", 7, 125);
        assert_eq!(known(&ids), [false, false, false, true, true]);

        ids.remember("u", Operation::Acquire, "d", 9, 125);
        ids.forget(&[ids.tracker_key("t")]);
        assert_eq!(known(&ids), [false; 5]);
        assert_eq!(ids.amount("u", Operation::Acquire, "d"), Some(9));
    }
}
