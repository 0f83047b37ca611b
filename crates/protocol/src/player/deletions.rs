//! The end of a tracker's life: its count, its credit and its ids are void, whenever the player comes to hear of it.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Bound;

use super::Player;
use super::disk::{Disk, Entry, Slot, TemplateIds};
use super::meter::LastWord;
use crate::Name;
use crate::message::{Epoch, Policy, Schedule};
use crate::name::resolve;

impl<D: Disk> Player<D> {
    /// Takes the number that came with the message `seq`.
    pub(super) fn note_deletion(&mut self, number: Option<u64>, seq: u64) {
        // A store that lacks this deletion still has the counts that it voided, so the player must prove it stale.
        if self.last_deletion.is_some() && number > self.last_deletion {
            self.last_order = seq;
        }
        if std::mem::replace(&mut self.last_deletion, number) != number {
            self.entries.push(Entry::LastDeletion(number));
        }
    }

    pub(super) fn delete(&mut self, name: Name) {
        let slots = match name.is_template() {
            true => self.meters.select(|it| name.matches(&it.tracker) && self.source(&it.tracker) == Some(&name)),
            false => self.meters.find(&name).into_iter().collect(),
        };
        let mut backlog = std::mem::take(&mut self.backlog);
        let voided = backlog.void(|tracker| *tracker == name || self.source(tracker) == Some(&name));
        self.backlog = backlog;
        self.note_voided(voided);
        self.catalog.get_or_insert_default().remove(&name);
        self.entries.push(Entry::Deleted(name.clone()));
        self.set_policies(vec![name.clone()], Policy::Enforce);
        self.set_schedules(vec![(name.clone(), Schedule::default())]);
        self.forget_ids(&name, |_| true);
        self.erase(slots);
    }

    /// Voids what was deleted while the player was away. The catalog is already the new one.
    pub(super) fn catch_up_on_deletions(&mut self, before: BTreeSet<Name>, reborn: BTreeSet<Name>) {
        let catalog = self.catalog.as_ref().expect("the list has come");
        let is_reborn = |tracker: &str| {
            resolve(tracker, |name| if reborn.contains(name) { Some(true) } else { catalog.get(name).map(|_| false) })
        };
        let slots = self.meters.select(|meter| meter.defined && is_reborn(&meter.tracker) != Some(false));
        let gone: Vec<_> = before.into_iter().filter(|name| is_reborn(name).is_none()).collect();
        let voided = self.backlog.void(|tracker| is_reborn(tracker) != Some(false));
        self.note_voided(voided);
        for name in reborn.iter().chain(&gone) {
            self.forget_ids(name, |better| !reborn.contains(better));
        }
        // History may have been switched on meanwhile.
        slots.iter().for_each(|&slot| self.meters[slot].is_kept = true);
        self.erase(slots);
    }

    fn note_voided(&mut self, voided: Vec<((Name, u64), Entry)>) {
        for (dropped, entry) in voided {
            self.effects.dropped.push(dropped);
            self.entries.push(entry);
        }
    }

    /// Forgets the ids of a tracker, or of a template's trackers but those under a better name that `lives_on`.
    fn forget_ids(&mut self, name: &Name, lives_on: impl Fn(&Name) -> bool) {
        if self.ids.is_empty() {
            return;
        }
        let Some(prefix) = name.strip_suffix('*') else {
            if !self.meters.find(name).is_some_and(|slot| self.meters[slot].is_on_trust()) {
                let keys = vec![self.ids.tracker_key(name)];
                self.ids.forget(&keys);
                self.entries.push(Entry::ForgetIds(keys));
            }
            return;
        };
        let names = self.catalog.iter().flat_map(|it| it.range::<str, _>((Bound::Included(prefix), Bound::Unbounded)));
        let better = names.take_while(|other| name.matches(other)).filter(|&other| other != name && lives_on(other));
        let on_trust = self.meters.iter().filter(|(_, meter)| meter.is_on_trust()).map(|(_, meter)| &meter.tracker);
        let ids = TemplateIds { template: name.clone(), spared: better.chain(on_trust).cloned().collect() };
        self.ids.forget_template(ids.clone());
        self.entries.push(Entry::ForgetTemplateIds(ids));
    }

    /// Drops the counts in `slots`, and says what they came to.
    fn erase(&mut self, slots: Vec<Slot>) {
        // Those of an earlier generation may hold records that were made after the deletion, too.
        let mut closed = BTreeMap::new();
        for (count, _) in self.closed.iter().filter(|(_, seq)| seq.is_none()) {
            let total: &mut u64 = closed.entry(count.tracker.clone()).or_default();
            *total = total.saturating_add(count.total);
        }
        for &slot in &slots {
            self.seal(slot);
            let meter = &mut self.meters[slot];
            let dropped = meter.counts.total.saturating_add(closed.remove(&meter.tracker).unwrap_or(0));
            self.effects.dropped.extend((dropped > 0).then(|| (meter.tracker.clone(), dropped)));
            if meter.is_kept || meter.held() > 0 {
                self.close_count(slot);
            }
            self.orphan_holds(slot);
            let meter = &mut self.meters[slot];
            meter.counts.sealed_at = Some(meter.counts.total);
            meter.last_word = LastWord::Stored;
            self.restart_meter(slot, Epoch::NONE, None);
        }
        self.reassess(slots);
    }

    /// Ends the credit in `slots`, whose trackers may no longer be defined.
    pub(super) fn reassess(&mut self, slots: Vec<Slot>) {
        for slot in slots {
            self.seal(slot);
            self.meters[slot].defined = self.is_defined(&self.meters[slot].tracker);
            // An event that waits here may name other trackers, which the same message is yet to change.
            if self.meters[slot].is_idle() { self.remove_meter(slot) } else { self.stirred.note_change(slot) }
        }
    }
}
