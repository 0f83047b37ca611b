//! Holds: amounts that are set aside until their caller settles them, or their time runs out.
//!
//! A hold is tied to the count in which it was made. One that was admitted with no credit has no pin, and is tied to
//! none. The id of a hold that has ended is remembered with the other ids: under `Settle` with its amount if it was
//! settled, and under `Reserve` if it had expired or was never made.

use std::collections::{BTreeMap, BTreeSet};

use super::disk::{Disk, Entry, Slot, StoredHold, Tie};
use super::meter::{LastWord, Meter};
use super::pins::{Pin, Purpose};
use super::{Answer, Operation, Outcome, Part, Parts, Player};
use crate::message::{StandingHold, Up};
use crate::{Name, Now};

/// Keeps a page of holds with the longest names far below the transport's limit on a message.
const HOLDS_PER_PAGE: usize = 1024;

/// If the two clocks differ by this much on a hold's expiry, the wall clock has stepped.
const CLOCK_STEP_MS: u64 = 100;

/// What has become of a player's holds since it started. Each tracker of a reserve has a hold of its own.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct HoldFigures {
    /// How many stand.
    pub standing: usize,
    /// How many ran out of time.
    pub expired: u64,
    /// How many settles found no hold, and were counted as records.
    pub late: u64,
    /// How many settles went to a count that had ended and is not kept.
    pub dropped: u64,
}

#[derive(Debug)]
struct Hold {
    stored: StoredHold,
    /// It is void once the count has left the meter.
    pin: Option<Pin>,
    expires_us: u64,
}

#[derive(Debug, Default)]
pub(super) struct Holds {
    /// Each has a handle on its slot.
    by_slot: BTreeMap<Slot, BTreeMap<Name, Hold>>,
    by_expiry: BTreeSet<(u64, Slot, Name)>,
    figures: HoldFigures,
    /// A goodbye has left it to the coordinator to free the pins, and it has yet to say which it has.
    pub is_handed_over: bool,
}

impl Holds {
    pub fn len(&self) -> usize {
        self.by_expiry.len()
    }

    pub fn next_us(&self) -> Option<u64> {
        self.by_expiry.first().map(|&(at_us, ..)| at_us)
    }

    fn get(&self, slot: Slot, id: &Name) -> Option<&StoredHold> {
        Some(&self.by_slot.get(&slot)?.get(id)?.stored)
    }

    fn insert(&mut self, hold: Hold) {
        let (slot, id) = (hold.stored.slot, hold.stored.id.clone());
        self.by_expiry.insert((hold.expires_us, slot, id.clone()));
        self.by_slot.entry(slot).or_default().insert(id, hold);
    }

    fn remove(&mut self, slot: Slot, id: &Name) -> Option<Hold> {
        let holds = self.by_slot.get_mut(&slot)?;
        let hold = holds.remove(id)?;
        if holds.is_empty() {
            self.by_slot.remove(&slot);
        }
        self.by_expiry.remove(&(hold.expires_us, slot, id.clone()));
        Some(hold)
    }

    /// The journal entries that bring these holds back.
    pub fn entries(&self) -> impl Iterator<Item = Entry> {
        let holds = self.by_slot.values().flat_map(BTreeMap::values).map(|hold| Entry::Hold(hold.stored.clone()));
        holds.chain([Entry::HandedOver(self.is_handed_over)])
    }
}

impl<D: Disk> Player<D> {
    /// What has become of the holds.
    pub fn hold_figures(&self) -> HoldFigures {
        HoldFigures { standing: self.holds.len(), ..self.holds.figures }
    }

    /// Counts each part in the place of the hold under `id`, or as a record where none stands.
    pub fn settle(&mut self, now: Now, parts: &Parts, id: &Name) -> Answer {
        self.expire_holds(now);
        let mut slots = Vec::with_capacity(parts.len());
        for (place, part) in (0..).zip(parts.iter()) {
            match self.slot_to_settle(part, id) {
                Ok(slot) => slots.push(slot),
                Err(outcome) => return Answer { part: place, ..outcome.into() },
            }
        }
        for (part, slot) in parts.iter().zip(slots) {
            slot.inspect(|&slot| self.settle_part(slot, part.amount, id));
        }
        let held = parts.iter().all(|part| self.ids.amount(&part.tracker, Operation::Reserve, id).is_none());
        let outcome = Outcome::Settled { held };
        Answer::least_left((0..).zip(parts.iter()).map(|(place, part)| {
            let slot = self.meters.find(&part.tracker).inspect(|&slot| self.begin(now, slot));
            Answer { part: place, ..slot.map_or(outcome.into(), |slot| self.meters[slot].answer(now, outcome)) }
        }))
    }

    /// `None` if the part is already settled. A hold can be settled even once its tracker is deleted.
    fn slot_to_settle(&mut self, part: &Part, id: &Name) -> Result<Option<Slot>, Outcome> {
        let slot = self.meters.find(&part.tracker).filter(|&slot| self.holds.get(slot, id).is_some());
        match self.ids.amount(&part.tracker, Operation::Settle, id) {
            _ if slot.is_some() => Ok(slot),
            Some(counted) if counted != part.amount => Err(Outcome::Conflict { counted }),
            Some(_) => Ok(None),
            None => self.open(self.now, &part.tracker).map(Some),
        }
    }

    fn settle_part(&mut self, slot: Slot, amount: u64, id: &Name) {
        self.begin(self.now, slot);
        self.stirred.note_change(slot);
        self.meters[slot].turned_away = false;
        self.remember(slot, Operation::Settle, id, amount);
        if self.holds.get(slot, id).is_some_and(|hold| self.is_unconfirmed(hold)) {
            self.end_hold(slot, id, 0);
        }
        if !self.end_hold(slot, id, amount) {
            self.holds.figures.late += 1;
            self.remember(slot, Operation::Reserve, id, 0);
            self.add_event(slot, amount, Some(id.clone()));
        }
    }

    /// Ends a hold, and counts `amount` where it belongs. Returns whether it stood.
    fn end_hold(&mut self, slot: Slot, id: &Name, amount: u64) -> bool {
        self.begin(self.now, slot);
        let Some(Hold { stored, pin, .. }) = self.holds.remove(slot, id) else { return false };
        self.drop_handle(slot);
        self.entries.push(Entry::HoldEnded(slot, id.clone()));
        let is_dropped = match (stored.tie, pin) {
            (Some(tie), Some(pin)) if tie.serial == self.meters[slot].counts.serial => {
                self.unpin(slot, pin);
                self.add_bound_event(slot, amount, id);
                self.meters[slot].is_sealed() && !tie.is_kept && tie.end_ms <= self.now.wall_ms
            }
            (Some(tie), _) => self.end_lingering_hold(tie, stored.amount, amount) && !tie.is_kept,
            (None, _) if stored.is_orphan => true,
            (None, _) => {
                self.add_event(slot, amount, Some(id.clone()));
                false
            }
        };
        self.holds.figures.dropped += u64::from(is_dropped && amount > 0);
        true
    }

    /// Counts an event in the meter's own count, even if that is sealed.
    fn add_bound_event(&mut self, slot: Slot, amount: u64, id: &Name) {
        if !self.meters[slot].is_sealed() {
            return self.add_event(slot, amount, Some(id.clone()));
        }
        self.meters[slot].last_word = LastWord::Unsaid;
        if let Some(event) = self.meters.edit_queue(slot, |meter| meter.count_bound(amount, id.clone())) {
            self.entries.push(Entry::BoundEvent { slot, counts: self.meters[slot].counts, event });
        }
    }

    /// Ends a pin. Queued records are the first to have what that frees.
    pub(super) fn unpin(&mut self, slot: Slot, pin: Pin) {
        self.begin(self.now, slot);
        self.meters[slot].unpin(pin);
        self.edit_count(slot, Meter::cover);
        self.watch_idleness(slot);
        self.stirred.note_change(slot);
    }

    /// The outcome of a reserve that needs no new hold.
    pub(super) fn precheck_hold(&self, slot: Slot, amount: u64, id: &Name) -> Option<Outcome> {
        let meter = &self.meters[slot];
        let is_known = |operation| self.ids.amount(&meter.tracker, operation, id).is_some();
        let hold = self.holds.by_slot.get(&slot).and_then(|holds| holds.get(id));
        match hold.filter(|hold| !hold.stored.is_orphan) {
            _ if !meter.defined => Some(Outcome::UnknownTracker),
            // Any input can answer a reserve that waits, and after a freeze it may come before the tick.
            Some(hold) if hold.expires_us <= self.now.steady_us => Some(Outcome::Ended),
            Some(Hold { stored, .. }) if stored.amount != amount => Some(Outcome::Conflict { counted: stored.amount }),
            Some(hold) if self.is_unconfirmed(&hold.stored) => Some(Outcome::Unavailable),
            Some(_) => Some(Outcome::Admitted),
            None => (is_known(Operation::Settle) || is_known(Operation::Reserve)).then_some(Outcome::Ended),
        }
    }

    pub(super) fn add_hold(&mut self, slot: Slot, id: &Name, amount: u64, ttl_ms: u64, pin: Option<Pin>) {
        // A deleted tracker's hold gives its id up to one of the next life.
        self.end_hold(slot, id, 0);
        let Meter { epoch, counts, is_kept, terms, .. } = self.meters[slot];
        let left_ms = terms.expiry.map_or(u64::MAX, |expiry| expiry.at_us.saturating_sub(self.now.steady_us) / 1000);
        let tie = Tie { epoch, serial: counts.serial, is_kept, end_ms: self.now.wall_ms.saturating_add(left_ms) };
        let (id, tie, expires_ms) = (id.clone(), pin.map(|_| tie), self.now.wall_ms.saturating_add(ttl_ms));
        let stored = StoredHold { slot, id, amount, tie, is_orphan: false, expires_ms, ttl_ms };
        self.entries.push(Entry::Hold(stored.clone()));
        self.insert_hold(stored, pin);
    }

    /// Makes a hold last at least `ttl_ms` from now, which is what the answer to a repeated reserve implies.
    pub(super) fn extend_hold(&mut self, slot: Slot, id: &Name, ttl_ms: u64) {
        let Some(Hold { mut stored, pin, expires_us }) = self.holds.remove(slot, id) else { return };
        let wanted_us = self.now.steady_us.saturating_add(ttl_ms.saturating_mul(1000));
        if wanted_us > expires_us {
            (stored.expires_ms, stored.ttl_ms) = (self.now.wall_ms.saturating_add(ttl_ms), ttl_ms);
            self.entries.push(Entry::Hold(stored.clone()));
        }
        self.holds.insert(Hold { stored, pin, expires_us: expires_us.max(wanted_us) });
    }

    /// Takes a hold from the journal, once the meters and the lingering counts are back.
    pub(super) fn restore_hold(&mut self, stored: StoredHold) {
        let meter = &mut self.meters[stored.slot];
        let is_in_meter = stored.tie.is_some_and(|tie| tie.serial == meter.counts.serial);
        let pin = is_in_meter.then(|| meter.pin(Purpose::Hold, stored.amount));
        meter.seal();
        stored.tie.inspect(|&tie| self.lingering.restore_pin(tie, stored.amount));
        self.insert_hold(stored, pin);
    }

    fn insert_hold(&mut self, stored: StoredHold, pin: Option<Pin>) {
        // The wall clock carries a hold's time across a restart. If it has gone back, the hold gets no more than anew.
        let left_ms = stored.expires_ms.saturating_sub(self.now.wall_ms).min(stored.ttl_ms);
        let expires_us = self.now.steady_us.saturating_add(left_ms.saturating_mul(1000));
        self.add_handle(stored.slot);
        self.holds.insert(Hold { stored, pin, expires_us });
    }

    /// An order has said whether the meter's count is kept.
    pub(super) fn note_kept(&mut self, slot: Slot) {
        let Meter { is_kept, counts, .. } = self.meters[slot];
        for Hold { stored, .. } in self.holds.by_slot.get_mut(&slot).into_iter().flat_map(BTreeMap::values_mut) {
            if let Some(tie) = stored.tie.as_mut().filter(|tie| tie.serial == counts.serial && tie.is_kept != is_kept) {
                tie.is_kept = is_kept;
                self.entries.push(Entry::Hold(stored.clone()));
            }
        }
    }

    /// The meter's count is about to go on under `serial`.
    pub(super) fn retie_holds(&mut self, slot: Slot, serial: u64) {
        let before = self.meters[slot].counts.serial;
        for Hold { stored, .. } in self.holds.by_slot.get_mut(&slot).into_iter().flat_map(BTreeMap::values_mut) {
            if let Some(tie) = stored.tie.as_mut().filter(|tie| tie.serial == before) {
                tie.serial = serial;
                self.entries.push(Entry::Hold(stored.clone()));
            }
        }
    }

    /// The count in which the hold has pinned this generation's credit, if it has.
    fn own_tie(&self, hold: &StoredHold) -> Option<Tie> {
        let is_in_meter = |tie: &Tie| tie.serial == self.meters[hold.slot].counts.serial;
        hold.tie.filter(|tie| is_in_meter(tie) || self.lingering.generation_of(*tie) == Some(self.identity.generation))
    }

    /// Whether the coordinator may have freed the hold.
    fn is_unconfirmed(&self, hold: &StoredHold) -> bool {
        self.holds.is_handed_over && self.own_tie(hold).is_some()
    }

    /// Tells the coordinator when each hold expires, as part of a goodbye.
    pub(super) fn hand_holds_over(&mut self) {
        let mut standing = Vec::new();
        for (expires_us, slot, id) in self.holds.by_expiry.clone() {
            let Some(tie) = self.holds.get(slot, &id).and_then(|hold| self.own_tie(hold)) else { continue };
            let Some(mut hold) = self.holds.remove(slot, &id) else { continue };
            // The coordinator names the holds that it has freed by a time, so their times must be in their order.
            let by_steady_ms = self.now.wall_ms.saturating_add(expires_us.saturating_sub(self.now.steady_us) / 1000);
            if by_steady_ms.abs_diff(hold.stored.expires_ms) >= CLOCK_STEP_MS {
                hold.stored.expires_ms = by_steady_ms;
                self.entries.push(Entry::Hold(hold.stored.clone()));
            }
            let left_ms = hold.stored.expires_ms.saturating_sub(self.now.wall_ms);
            let (tracker, StoredHold { amount, expires_ms, .. }) = (self.meters[slot].tracker.clone(), &hold.stored);
            standing.push(StandingHold {
                tracker,
                epoch: tie.epoch,
                amount: *amount,
                left_ms,
                expires_ms: *expires_ms,
            });
            self.holds.insert(hold);
        }
        if !standing.is_empty() {
            self.holds.is_handed_over = true;
            self.entries.push(Entry::HandedOver(true));
            self.effects.must_sync = true;
        }
        standing.chunks(HOLDS_PER_PAGE).for_each(|page| _ = self.send(Up::Holds(page.to_vec())));
    }

    /// Ends the holds that were handed over and expire by `freed_to_ms`. The others stand again.
    pub(super) fn confirm_holds(&mut self, freed_to_ms: u64) {
        if !self.holds.is_handed_over {
            return;
        }
        for (_, slot, id) in self.holds.by_expiry.clone() {
            if self.holds.get(slot, &id).is_some_and(|it| it.expires_ms <= freed_to_ms && self.is_unconfirmed(it)) {
                self.expire_hold(slot, &id);
            }
        }
        self.holds.is_handed_over = false;
        self.entries.push(Entry::HandedOver(false));
    }

    /// The slot's tracker is deleted.
    pub(super) fn orphan_holds(&mut self, slot: Slot) {
        for hold in self.holds.by_slot.get_mut(&slot).into_iter().flat_map(BTreeMap::values_mut) {
            if !std::mem::replace(&mut hold.stored.is_orphan, true) {
                self.entries.push(Entry::Hold(hold.stored.clone()));
            }
        }
    }

    pub(super) fn expire_holds(&mut self, now: Now) {
        self.now = now;
        while let Some((_, slot, id)) = self.holds.by_expiry.first().filter(|it| it.0 <= now.steady_us).cloned() {
            self.expire_hold(slot, &id);
        }
    }

    fn expire_hold(&mut self, slot: Slot, id: &Name) {
        if self.holds.get(slot, id).is_some_and(|hold| !hold.is_orphan) {
            self.remember(slot, Operation::Reserve, id, 0);
        }
        self.end_hold(slot, id, 0);
        self.holds.figures.expired += 1;
    }
}
