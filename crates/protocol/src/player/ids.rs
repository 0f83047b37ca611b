//! The ids of recent events, so that a retry is counted once.

use std::collections::{HashMap, VecDeque};
use std::hash::Hasher;

use siphasher::sip128::{Hasher128, SipHasher13};

use super::answer::Outcome;
use super::disk::{Entry, Remembered, TemplateIds};
use super::event::Operation;
use super::meter::Meter;
use crate::Name;

/// Void ids are cleared out once this many trackers are deleted, or one for each id if that is more.
const FEWEST_FOR_A_PURGE: usize = 1024;

/// Ids are kept as keyed 128-bit hashes, so that a long one costs no more than a short one and nobody can aim a collision.
///
/// Each has a serial number. A deletion only notes the number that it voids ids up to, so it walks none of them.
#[derive(Debug, Default)]
pub(super) struct Ids {
    secret: [u8; 16],
    capacity: usize,
    lifetime_s: u64,
    /// Each id's amount and serial number.
    by_key: HashMap<[u8; 16], (u64, u64)>,
    oldest_first: VecDeque<(u64, Remembered)>,
    last_serial: u64,
    void_trackers: HashMap<[u8; 8], u64>,
    /// Oldest first.
    void_templates: VecDeque<(u64, TemplateIds)>,
}

impl Ids {
    pub fn new(capacity: usize, lifetime_s: u64) -> Self {
        Self { capacity, lifetime_s, ..Self::default() }
    }

    pub fn set_secret(&mut self, secret: [u8; 16]) {
        self.secret = secret;
    }

    /// Takes an entry, if it is about ids.
    pub fn apply(&mut self, entry: Entry) {
        match entry {
            Entry::Id(id) => self.insert(id),
            Entry::ForgetIds(trackers) => self.forget(&trackers),
            Entry::ForgetTemplateIds(ids) => self.void_templates.push_back((self.last_serial, ids)),
            _ => {}
        }
    }

    /// The outcome of an event that needs no counting.
    pub fn precheck(&self, meter: &Meter, operation: Operation, amount: u64, id: Option<&Name>) -> Option<Outcome> {
        match id.and_then(|id| self.amount(meter.tracker(), operation, id)) {
            _ if !meter.is_defined() => Some(Outcome::UnknownTracker),
            Some(counted) if counted != amount => Some(Outcome::Conflict { counted }),
            Some(_) => Some(Outcome::Admitted),
            None => (amount == 0).then_some(Outcome::Admitted),
        }
    }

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
        let &(amount, serial) = self.by_key.get(&self.key(tracker, operation, id))?;
        let mut later = self.void_templates.iter().rev().take_while(|(void_to, _)| serial <= *void_to);
        let is_void = self.is_void(self.tracker_key(tracker), serial) || later.any(|(_, void)| void.covers(tracker));
        (!is_void).then_some(amount)
    }

    fn is_void(&self, tracker: [u8; 8], serial: u64) -> bool {
        self.void_trackers.get(&tracker).is_some_and(|&void_to| serial <= void_to)
    }

    pub fn remember(&mut self, tracker: &str, operation: Operation, id: &str, amount: u64, at_s: u64) -> Remembered {
        let id = Remembered { key: self.key(tracker, operation, id), tracker: self.tracker_key(tracker), amount, at_s };
        self.insert(id);
        id
    }

    fn insert(&mut self, id: Remembered) {
        while let Some(&(serial, oldest)) = self.oldest_first.front()
            && (self.oldest_first.len() >= self.capacity || id.at_s.saturating_sub(oldest.at_s) > self.lifetime_s)
        {
            self.oldest_first.pop_front();
            self.unlist(serial, oldest);
            while self.void_templates.pop_front_if(|(void_to, _)| *void_to <= serial).is_some() {}
        }
        self.last_serial += 1;
        self.by_key.insert(id.key, (id.amount, self.last_serial));
        self.oldest_first.push_back((self.last_serial, id));
    }

    /// Leaves the key alone if a later life of the tracker has used it again.
    fn unlist(&mut self, serial: u64, id: Remembered) {
        if self.by_key.get(&id.key).is_some_and(|&(_, listed)| listed == serial) {
            self.by_key.remove(&id.key);
        }
    }

    pub fn is_empty(&self) -> bool {
        self.oldest_first.is_empty()
    }

    fn forget(&mut self, trackers: &[[u8; 8]]) {
        self.void_trackers.extend(trackers.iter().map(|&tracker| (tracker, self.last_serial)));
        if self.void_trackers.len() >= self.oldest_first.len().max(FEWEST_FOR_A_PURGE) {
            for (serial, id) in std::mem::take(&mut self.oldest_first) {
                match self.is_void(id.tracker, serial) {
                    true => self.unlist(serial, id),
                    false => self.oldest_first.push_back((serial, id)),
                }
            }
            self.void_trackers.clear();
        }
    }

    /// Adds the entries for up to `most` ids past the serial number `after`. Returns the last, unless there are no more.
    pub fn write_piece(&self, piece: &mut Vec<Entry>, after: u64, most: usize) -> Option<u64> {
        let mut ids = self.oldest_first.range(self.oldest_first.partition_point(|&(serial, _)| serial <= after)..);
        let mut voids = self.void_templates.iter().skip_while(|(void_to, _)| *void_to < after).peekable();
        let mut last = after;
        for &(serial, id) in ids.by_ref().take(most) {
            while let Some((_, void)) = voids.next_if(|(void_to, _)| *void_to < serial) {
                piece.push(Entry::ForgetTemplateIds(void.clone()));
            }
            piece.extend((!self.is_void(id.tracker, serial)).then_some(Entry::Id(id)));
            last = serial;
        }
        if ids.len() == 0 {
            piece.extend(voids.map(|(_, void)| Entry::ForgetTemplateIds(void.clone())));
        }
        (ids.len() > 0).then_some(last)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn ids_are_kept_apart_and_leave_by_number_age_or_deletion() {
        let mut ids = Ids::new(3, 100);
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

    #[test]
    fn an_id_of_a_later_life_outlasts_the_void_one_and_a_purge() {
        let mut ids = Ids::new(2, 100);
        ids.remember("t", Operation::Acquire, "a", 1, 0);
        ids.forget(&[ids.tracker_key("t")]);
        ids.remember("t", Operation::Acquire, "a", 2, 0);
        ids.remember("u", Operation::Acquire, "a", 3, 0);
        ids.forget(&[ids.tracker_key("u")]);
        (0..2000).for_each(|number| ids.forget(&[ids.tracker_key(&number.to_string())]));
        assert_eq!(["t", "u"].map(|tracker| ids.amount(tracker, Operation::Acquire, "a")), [Some(2), None]);
        assert!(ids.void_trackers.len() < FEWEST_FOR_A_PURGE);
    }

    #[test]
    fn a_template_voids_the_earlier_ids_of_its_own_trackers_also_in_a_snapshot() {
        let new = || Ids::new(9, 100);
        let (mut ids, mut copy, trackers) = (new(), new(), ["t:a", "t:b", "t:c1", "u", "t:d"]);
        trackers[..4].iter().for_each(|tracker| _ = ids.remember(tracker, Operation::Record, "x", 1, 0));
        let [template, exact, longer] = ["t:*", "t:b", "t:c*"].map(|name| name.parse().unwrap());
        ids.apply(Entry::ForgetTemplateIds(TemplateIds { template, spared: [exact, longer].into() }));
        ids.remember("t:d", Operation::Record, "x", 1, 0);
        let (mut entries, mut after) = (Vec::new(), Some(0));
        while let Some(serial) = after {
            after = ids.write_piece(&mut entries, serial, 2);
        }
        entries.into_iter().for_each(|entry| copy.apply(entry));
        for ids in [ids, copy] {
            assert_eq!(
                trackers.map(|it| ids.amount(it, Operation::Record, "x").is_some()),
                [false, true, true, true, true]
            );
        }
    }
}
