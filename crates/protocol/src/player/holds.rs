//! Holds: amounts that are set aside until their caller settles them, or their time runs out.
//!
//! A hold is tied to the count in which it was made. One that was admitted with no credit has no pin, and is tied to none.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Bound;

use super::credit::Pin;
use super::disk::{Entry, Slot, StoredHold, Tie};
use super::link::Link;
use crate::message::{Epoch, StandingHold, Up};
use crate::{Name, Now};

/// Keeps a page of holds with the longest names far below the transport's limit on a message.
const HOLDS_PER_PAGE: usize = 1024;

/// If the two clocks differ by this much on a hold's expiry, the wall clock has stepped.
const CLOCK_STEP_MS: u64 = 100;

/// What has become of a player's holds since it started. Each tracker of a reserve has a hold of its own.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct HoldFigures {
    /// How many have yet to end.
    pub active: usize,
    /// How many ran out of time.
    pub expired: u64,
    /// How many settles found no hold, and were counted as records.
    pub late: u64,
    /// How many settles went to a count that had ended and is not kept.
    pub dropped: u64,
}

#[derive(Debug)]
pub(super) struct Hold {
    pub stored: StoredHold,
    /// It is void once the count has left the meter.
    pub pin: Option<Pin>,
    pub expires_us: u64,
}

/// A hold's expiry, slot and id.
pub(super) type Key = (u64, Slot, Name);

#[derive(Debug, Default)]
pub(super) struct Holds {
    by_slot: BTreeMap<Slot, BTreeMap<Name, Hold>>,
    by_expiry: BTreeSet<Key>,
    /// A goodbye has left it to the coordinator to free the pins, and it has yet to say which it has.
    is_handed_over: bool,
    capacity: usize,
}

impl Holds {
    pub fn new(capacity: usize, is_handed_over: bool) -> Self {
        Self { capacity, is_handed_over, ..Self::default() }
    }

    pub fn has_room_for(&self, more: usize) -> bool {
        self.by_expiry.len() + more <= self.capacity
    }

    pub fn get(&self, slot: Slot, id: &Name) -> Option<&Hold> {
        self.by_slot.get(&slot)?.get(id)
    }

    pub fn by_expiry(&self) -> &BTreeSet<Key> {
        &self.by_expiry
    }

    pub fn is_handed_over(&self) -> bool {
        self.is_handed_over
    }

    /// Returns the journal's entry for that.
    pub fn set_handed_over(&mut self, is_handed_over: bool) -> Entry {
        self.is_handed_over = is_handed_over;
        Entry::HandedOver(is_handed_over)
    }

    pub fn add(&mut self, now: Now, stored: StoredHold, pin: Option<Pin>) {
        // The wall clock carries a hold's time across a restart. In case it has gone back, the time is capped at the TTL.
        let left_ms = stored.expires_ms.saturating_sub(now.wall_ms).min(stored.ttl_ms);
        self.insert(Hold { stored, pin, expires_us: now.steady_us.saturating_add(left_ms.saturating_mul(1000)) });
    }

    fn insert(&mut self, hold: Hold) {
        let (slot, id) = (hold.stored.slot, hold.stored.id.clone());
        self.by_expiry.insert((hold.expires_us, slot, id.clone()));
        self.by_slot.entry(slot).or_default().insert(id, hold);
    }

    pub fn remove(&mut self, slot: Slot, id: &Name) -> Option<Hold> {
        let holds = self.by_slot.get_mut(&slot)?;
        let hold = holds.remove(id)?;
        if holds.is_empty() {
            self.by_slot.remove(&slot);
        }
        self.by_expiry.remove(&(hold.expires_us, slot, id.clone()));
        Some(hold)
    }

    /// Makes a hold last at least `ttl_ms` from now, which is what the answer to a repeated reserve implies.
    pub fn extend(&mut self, now: Now, journal: &mut Vec<Entry>, slot: Slot, id: &Name, ttl_ms: u64) {
        let Some(Hold { mut stored, pin, expires_us }) = self.remove(slot, id) else { return };
        let wanted_us = now.steady_us.saturating_add(ttl_ms.saturating_mul(1000));
        if wanted_us > expires_us {
            (stored.expires_ms, stored.ttl_ms) = (now.wall_ms.saturating_add(ttl_ms), ttl_ms);
            journal.push(Entry::Hold(stored.clone()));
        }
        self.insert(Hold { stored, pin, expires_us: expires_us.max(wanted_us) });
    }

    /// Changes the ties to the slot's count with this serial number.
    pub fn retie(&mut self, journal: &mut Vec<Entry>, slot: Slot, serial: u64, change: impl Fn(Tie) -> Tie) {
        self.amend(journal, slot, |it| it.tie = it.tie.map(|tie| if tie.serial == serial { change(tie) } else { tie }));
    }

    /// Changes the ties of the slot's holds, or makes orphans of them, and stores those that have changed.
    pub fn amend(&mut self, journal: &mut Vec<Entry>, slot: Slot, change: impl Fn(&mut StoredHold)) {
        for Hold { stored, .. } in self.by_slot.get_mut(&slot).into_iter().flat_map(BTreeMap::values_mut) {
            let before = (stored.tie, stored.is_orphan);
            change(stored);
            journal.extend((before != (stored.tie, stored.is_orphan)).then(|| Entry::Hold(stored.clone())));
        }
    }

    /// Tells the coordinator when each hold expires, as part of a goodbye. `count_of` gives the tracker and epoch of
    /// those that concern it. Returns whether any does.
    pub fn hand_over(
        &mut self,
        link: &mut Link,
        journal: &mut Vec<Entry>,
        count_of: impl Fn(&StoredHold) -> Option<(Name, Epoch)>,
    ) -> bool {
        let (now, mut handed) = (link.now(), Vec::new());
        for (expires_us, slot, id) in &self.by_expiry {
            let Some(Hold { stored, .. }) = self.by_slot.get_mut(slot).and_then(|it| it.get_mut(id)) else { continue };
            let Some((tracker, epoch)) = count_of(stored) else { continue };
            // The coordinator names the holds that it has freed by a time, so their times must be in their order.
            let by_steady_ms = now.wall_ms.saturating_add(expires_us.saturating_sub(now.steady_us) / 1000);
            if by_steady_ms.abs_diff(stored.expires_ms) >= CLOCK_STEP_MS {
                stored.expires_ms = by_steady_ms;
                journal.push(Entry::Hold(stored.clone()));
            }
            let (amount, expires_ms) = (stored.amount, stored.expires_ms);
            let left_ms = expires_ms.saturating_sub(now.wall_ms);
            handed.push(StandingHold { tracker, epoch, amount, left_ms, expires_ms });
        }
        journal.extend((!handed.is_empty()).then(|| self.set_handed_over(true)));
        handed.chunks(HOLDS_PER_PAGE).for_each(|page| _ = link.send(Up::Holds(page.to_vec())));
        !handed.is_empty()
    }

    /// Adds the entries for up to `most` holds. Returns the last of them, unless there are no more. A hold whose expiry
    /// moves meanwhile is not missed, since that is an entry of its own.
    pub fn write_piece(&self, piece: &mut Vec<Entry>, after: Bound<Key>, most: usize) -> Option<Key> {
        let keys: Vec<_> = self.by_expiry.range((after, Bound::Unbounded)).take(most).collect();
        piece.extend(keys.iter().filter_map(|(_, slot, id)| Some(Entry::Hold(self.get(*slot, id)?.stored.clone()))));
        piece.push(Entry::HandedOver(self.is_handed_over));
        keys.get(most - 1).map(|&key| key.clone())
    }
}
