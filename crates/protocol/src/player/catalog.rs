//! Which trackers exist, and the coming and going of their meters.

use std::collections::BTreeSet;
use std::sync::Arc;

use super::dating::Schedules;
use super::disk::{Counts, Disk, Entry, Slot};
use super::meter::Meter;
use super::policy::Policies;
use super::{Outcome, Player};
use crate::message::Epoch;
use crate::name::resolve;
use crate::{Name, Now};

/// How often meters of past windows are looked for.
const FORGET_EVERY_US: u64 = 1_000_000;

/// The first list of a link, as it arrives.
#[derive(Debug, Default)]
pub(super) struct Listing {
    pub defined: BTreeSet<Name>,
    pub reborn: BTreeSet<Name>,
    pub policies: Policies,
    pub schedules: Schedules,
    pub rules: Option<Arc<str>>,
}

impl<D: Disk> Player<D> {
    /// The slot of a tracker that has a meter.
    pub fn find(&self, tracker: &str) -> Option<Slot> {
        self.meters.find(tracker)
    }

    /// The slot of a tracker, which must not be a template. It stays valid until the next `receive`, or while it has a handle.
    ///
    /// A player that has never heard from its coordinator takes any name, so that `record` need not wait.
    pub fn open(&mut self, now: Now, tracker: &Name) -> Result<Slot, Outcome> {
        self.now = now;
        match self.meters.find(tracker) {
            Some(slot) if self.meters[slot].defined => Ok(slot),
            _ if tracker.is_template() || !self.is_defined(tracker) => Err(Outcome::UnknownTracker),
            _ if self.meters.len() >= self.settings.max_trackers => Err(Outcome::TooManyTrackers),
            _ => Ok(self.add_meter(tracker.clone())),
        }
    }

    /// Keeps the slot for its tracker until a matching [`Player::drop_handle`].
    pub fn add_handle(&mut self, slot: Slot) {
        self.meters[slot].handles += 1;
    }

    /// Undoes one [`Player::add_handle`].
    pub fn drop_handle(&mut self, slot: Slot) {
        self.meters[slot].handles -= 1;
    }

    /// One of the trackers that were recorded on before the first list and are not in it, and how many there are.
    pub fn undefined_records(&self) -> Option<(Name, usize)> {
        let slots = self.meters.select(Meter::is_on_trust);
        slots.first().map(|&slot| (self.meters[slot].tracker.clone(), slots.len()))
    }

    /// The name that defines `tracker`.
    pub(super) fn source(&self, tracker: &str) -> Option<&Name> {
        resolve(tracker, |name| self.catalog.as_ref()?.get(name))
    }

    /// Whether the tracker exists or can be made from a template, as far as the player knows.
    pub fn is_defined(&self, tracker: &str) -> bool {
        self.catalog.is_none() || self.source(tracker).is_some()
    }

    pub(super) fn add_meter(&mut self, tracker: Name) -> Slot {
        // Sharing the catalog's copy of a name keeps a meter small.
        let tracker = self.source(&tracker).filter(|&source| *source == tracker).cloned().unwrap_or(tracker);
        let counts = Counts { serial: self.next_serial(), total: 0, used: 0, sealed_at: Some(0) };
        let (slot, meter) = (self.meters.vacancy(), Meter::new(tracker, Epoch::NONE, None, counts));
        self.entries.extend(meter.entries(slot));
        self.meters.insert(slot, meter);
        self.begin(self.now, slot);
        slot
    }

    pub(super) fn remove_meter(&mut self, slot: Slot) {
        self.seal(slot);
        self.stop_looking(slot);
        self.meters.remove(slot);
        self.entries.push(Entry::Free(slot));
    }

    /// Takes the whole list, at the start of a link.
    pub(super) fn replace_catalog(&mut self, Listing { defined, reborn, policies, schedules, rules }: Listing) {
        self.set_schedules(self.schedules.changes_to(schedules));
        rules.into_iter().for_each(|rules| self.set_rules(rules));
        self.replace_policies(&policies);
        if self.catalog.as_ref() == Some(&defined) && reborn.is_empty() {
            return;
        }
        self.entries.push(Entry::Catalog(defined.iter().cloned().collect()));
        match self.catalog.replace(defined) {
            Some(before) => self.catch_up_on_deletions(before, reborn),
            // Records taken on trust, before any list, wait for their tracker to be defined.
            None => self.reassess(self.meters.select(|meter| !self.is_defined(&meter.tracker))),
        }
        self.revive(self.meters.select(|meter| !meter.defined));
    }

    /// The gateway's rules that a coordinator last gave, if any has.
    pub fn rules(&self) -> Option<&Arc<str>> {
        self.rules.as_ref()
    }

    pub(super) fn set_rules(&mut self, rules: Arc<str>) {
        if self.rules.as_ref() != Some(&rules) {
            self.entries.push(Entry::Rules(self.rules.insert(rules).clone()));
        }
    }

    pub(super) fn define(&mut self, names: Vec<Name>) {
        let slots = match names.iter().any(Name::is_template) {
            true => self.meters.select(|meter| !meter.defined),
            false => names.iter().filter_map(|name| self.meters.find(name)).collect(),
        };
        self.catalog.get_or_insert_default().extend(names.iter().cloned());
        self.entries.push(Entry::Defined(names));
        self.revive(slots);
    }

    fn revive(&mut self, slots: Vec<Slot>) {
        for slot in slots {
            self.begin(self.now, slot);
            self.meters[slot].defined = self.is_defined(&self.meters[slot].tracker);
            self.speak(slot);
        }
    }

    /// The coordinator has no room for `tracker`. Its records stay here until it has.
    pub(super) fn turn_away(&mut self, tracker: &str) {
        let Some(slot) = self.meters.find(tracker) else { return };
        self.begin(self.now, slot);
        self.dismiss_all(slot, Outcome::TooManyTrackers);
        let meter = &mut self.meters[slot];
        (meter.awaiting, meter.turned_away) = (false, true);
    }

    /// Ends the windows that the coordinator's clock has passed ahead of their timers, as it does when it steps forward
    /// or a machine has slept.
    pub(super) fn end_windows(&mut self, wall_ms: u64) {
        if wall_ms < self.first_end_ms {
            return;
        }
        let end_ms = |meter: &Meter| meter.terms.expiry.map_or(u64::MAX, |expiry| expiry.end_ms);
        for slot in self.meters.select(|meter| end_ms(meter) <= wall_ms) {
            self.seal(slot);
            self.speak(slot);
        }
        self.first_end_ms = self.meters.iter().map(|(_, meter)| end_ms(meter)).min().unwrap_or(u64::MAX);
    }

    /// Drops the meters that hold nothing which the coordinator still cares for.
    pub(super) fn forget_past(&mut self, wall_ms: u64) {
        if self.now.steady_us < self.next_forget_us {
            return;
        }
        self.next_forget_us = self.now.steady_us.saturating_add(FORGET_EVERY_US);
        let is_past =
            |meter: &Meter| meter.epoch == Epoch::NONE || meter.forget_ms.is_some_and(|due_ms| due_ms <= wall_ms);
        for slot in self.meters.select(|meter| is_past(meter) && meter.is_idle() && !meter.awaiting) {
            if self.meters[slot].is_kept {
                self.seal(slot);
                self.close_count(slot);
            }
            self.remove_meter(slot);
        }
        for slot in self.meters.select(|meter| meter.turned_away && meter.unbound() > 0) {
            self.meters[slot].turned_away = false;
            self.speak(slot);
        }
    }
}
