//! The life of each tracker's count at a player: it starts in a meter, takes orders and holds, and ends or is deleted.
//!
//! Whatever moves a count from one part to another is here, so that the parts change together and in one journal frame.

use std::collections::BTreeSet;

use super::answer::Outcome;
use super::backlog::Backlog;
use super::catalog::{Catalog, Listing};
use super::credit::Pin;
use super::disk::{Date, Disk, Entry, Slot, StoredHold, TemplateIds, Tie};
use super::ended::EndedCounts;
use super::event::Operation;
use super::holds::{Hold, Holds};
use super::ids::Ids;
use super::link::{Link, Stage};
use super::meter::{Conditions, Meter};
use super::meters::Meters;
use super::ready::{Effects, Ready, Writes};
use crate::message::{Epoch, Order, OrderKind, Policy, Schedule};
use crate::{Name, Now};

/// How often meters of past windows are looked for.
const FORGET_EVERY_US: u64 = 1_000_000;

/// Why an acquire needs no credit.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Waiver {
    Shadow,
    Fallback,
}

#[derive(Debug)]
pub(super) struct Trackers<D> {
    catalog: Catalog,
    meters: Meters<D>,
    holds: Holds,
    ended: EndedCounts,
    backlog: Backlog,
    writes: Writes,
    next_forget_us: u64,
}

impl<D: Disk> Trackers<D> {
    pub fn new(catalog: Catalog, meters: Meters<D>, holds: Holds, ended: EndedCounts, backlog: Backlog) -> Self {
        Self { catalog, meters, holds, ended, backlog, writes: Writes::default(), next_forget_us: 0 }
    }

    pub fn catalog(&self) -> &Catalog {
        &self.catalog
    }

    pub fn meters(&self) -> &Meters<D> {
        &self.meters
    }

    pub fn meters_mut(&mut self) -> &mut Meters<D> {
        &mut self.meters
    }

    pub fn holds(&self) -> &Holds {
        &self.holds
    }

    pub fn journal(&mut self) -> &mut Vec<Entry> {
        &mut self.writes.journal
    }

    pub fn ready(&mut self, link: &Link, effects: Effects) -> Ready<'_, D> {
        self.meters.publish(&mut self.writes.slots);
        self.writes.last_order = Some((link.generation(), link.membership().last_order));
        Ready::new(self.meters.disk_mut(), &mut self.writes, effects)
    }

    /// Takes the coordinator's cap on trackers, and the entry that says that the player has joined its first cluster.
    pub fn join(&mut self, max_trackers: u64, joined: Option<Entry>) {
        self.meters.set_capacity(max_trackers);
        self.writes.must_sync |= joined.is_some();
        self.writes.journal.extend(joined);
    }

    pub fn open(&mut self, tracker: &Name) -> Result<Slot, Outcome> {
        match self.meters.find(tracker) {
            Some(slot) if self[slot].is_defined() => Ok(slot),
            _ if tracker.is_template() || !self.catalog.is_defined(tracker) => Err(Outcome::UnknownTracker),
            _ if self.meters.is_full() => Err(Outcome::TooManyTrackers),
            _ => Ok(self.add_meter(tracker)),
        }
    }

    pub fn add_meter(&mut self, tracker: &Name) -> Slot {
        // Sharing the catalog's copy of a name keeps a meter small.
        let tracker = self.catalog.source(tracker).filter(|&source| source == tracker).unwrap_or(tracker);
        self.meters.add(&mut self.writes.journal, tracker.clone())
    }

    /// Brings a meter up to date with its lane and the clock. Whatever reads or changes a count calls this first.
    pub fn update(&mut self, link: &mut Link, slot: Slot) {
        self.meters.close_lane(slot);
        self.meters.seal_if_expired(link.now(), slot);
        self.move_to_backlog_if_due(link, slot);
    }

    /// The slot of a tracker that has a meter, which is brought up to date.
    pub fn find(&mut self, link: &mut Link, tracker: &str) -> Option<Slot> {
        self.meters.find(tracker).inspect(|&slot| self.update(link, slot))
    }

    fn update_and_report(&mut self, link: &mut Link, slot: Slot) {
        self.update(link, slot);
        self[slot].report_if_due(link);
    }

    /// Ends the credit of windows that are over, and gives idle credit back.
    pub fn tick(&mut self, link: &mut Link) {
        while let Some(slot) = self.meters.first_expired(link.now()) {
            self.update_and_report(link, slot);
        }
        while let Some(slot) = self.meters.first_due_for_look(link.now()) {
            self.update(link, slot);
            self.meters.look(link, slot);
        }
    }

    pub fn is_shadow(&self, slot: Slot) -> bool {
        self.catalog.policy_of(self[slot].tracker()) == Policy::Shadow
    }

    /// Whether an acquire is to be refused as spent.
    pub fn is_spent_for(&self, slot: Slot, amount: u64) -> bool {
        self[slot].can_never_fit(amount) && !self.is_shadow(slot)
    }

    /// Why an acquire that has no credit is to be admitted all the same, if it is.
    pub fn waiver(&self, link: &Link, slot: Slot, amount: u64) -> Option<Waiver> {
        let (meter, &Conditions { is_out_of_reach, reach, .. }) = (&self[slot], self[slot].conditions());
        let is_unreachable = link.is_cut_off() || (is_out_of_reach && amount > reach);
        match self.catalog.policy_of(meter.tracker()) {
            Policy::Enforce => None,
            Policy::AdmitIfUnavailable => (is_unreachable && !meter.is_held_out(amount)).then_some(Waiver::Fallback),
            Policy::Shadow => Some(Waiver::Shadow),
        }
    }

    /// Counts an event, and remembers its id.
    pub fn count_once(&mut self, link: &Link, ids: &mut Ids, op: Operation, slot: Slot, amount: u64, id: Option<Name>) {
        if let Some(id) = &id {
            self.remember(link, ids, op, slot, amount, id);
        }
        self.count(link, slot, amount, id);
    }

    pub fn remember(&mut self, link: &Link, ids: &mut Ids, operation: Operation, slot: Slot, amount: u64, id: &Name) {
        let id = ids.remember(self[slot].tracker(), operation, id, amount, link.now().wall_ms / 1000);
        self.writes.journal.push(Entry::Id(id));
    }

    pub fn count(&mut self, link: &Link, slot: Slot, amount: u64, id: Option<Name>) {
        self.meters.count(&mut self.writes.journal, slot, amount, id);
        self.date_records(link, slot);
        self.meters.watch_idleness(link.now(), slot);
    }

    /// Dates the meter's unbound records, if they have no date and their tracker has windows.
    fn date_records(&mut self, link: &Link, slot: Slot) {
        if self[slot].unbound() > 0
            && self[slot].date().is_none()
            && let Some(schedule) = self.catalog.schedule_of(self[slot].tracker())
            && let at_ms = link.record_date_ms()
            && let Some(span) = schedule.span_at(at_ms)
        {
            let date = Date { at_ms, end_ms: span.end_ms, forget_ms: (!schedule.is_kept).then(|| span.forget_ms()) };
            self[slot].set_date(date);
            self.writes.journal.push(Entry::Date(slot, date));
        }
    }

    fn move_to_backlog_if_due(&mut self, link: &mut Link, slot: Slot) {
        if self[slot].date().is_some_and(|date| date.end_ms <= link.wall_ms()) {
            self.move_to_backlog(link, slot);
        }
    }

    /// Takes the unbound records out of the meter, to be sent with their date.
    pub fn move_to_backlog(&mut self, link: &mut Link, slot: Slot) {
        self.meters.close_lane(slot);
        let journal = &mut self.writes.journal;
        journal.push(self.backlog.take_from(link, &self.meters[slot]));
        // The total falls. A new serial number keeps a slot that has the higher one from passing for the newer.
        let (old, serial) = (self.meters[slot].counts().serial, self.meters.next_serial());
        self.holds.retie(journal, slot, old, |tie| Tie { serial, ..tie });
        self.meters.edit(journal, slot, |meter| meter.drop_unbound(serial));
        journal.extend(self.meters[slot].entries(slot));
        // If a loss of power undid this after the records were sent, they would be counted twice.
        self.writes.must_sync = true;
        if link.is_synced() {
            self.backlog.send(link);
        }
    }

    /// Takes the figures of an order. Returns the conditions that they replace.
    pub fn accept(&mut self, link: &mut Link, slot: Slot, order: &Order) -> Conditions {
        let (binds_records, forget_ms) = (self[slot].unbound() > 0, order.expiry.map(|expiry| expiry.forget_ms));
        if order.epoch > self[slot].epoch() {
            self.restart(link, slot, order.epoch, forget_ms);
        } else if self.meters.edit(&mut self.writes.journal, slot, |meter| meter.set_forget_ms(forget_ms)) {
            // The coordinator's time has been taken back, and the count has a new end.
            self.writes.journal.extend(self.meters[slot].entries(slot));
        }
        self.meters.clear_expiry(slot);
        let is_unsynced = self.meters.take_is_unsynced(slot);
        let (is_shadow, journal, meter) = (self.is_shadow(slot), &mut self.writes.journal, &mut self.meters[slot]);
        let (before, limit_before, serial) = (*meter.conditions(), meter.credit().limit(), meter.counts().serial);
        if meter.is_sealed() || meter.is_kept() != order.is_kept {
            self.holds.retie(journal, slot, serial, |tie| Tie { is_kept: order.is_kept, ..tie });
        }
        meter.accept(link.now(), order, is_shadow);
        if binds_records {
            // If a loss of power undid this after the records were reported, the next epoch would count them again.
            // That cannot happen to a meter that was never synced, because recovery then drops its records.
            journal.extend(meter.entries(slot));
            self.writes.must_sync |= !is_unsynced;
        }
        self.meters.set_expiry(slot);
        self.meters.seal_if_expired(link.now(), slot);
        self.meters.edit(journal, slot, Meter::cover);
        // A question or a refusal that crossed a report must not hand back the credit which that report gave up.
        if !matches!(order.kind, OrderKind::Slack | OrderKind::Grant | OrderKind::Single) {
            self[slot].credit_mut().lower_to(limit_before);
        }
        before
    }

    /// Ends the meter's count, and starts one for `epoch` with the records that were unbound.
    fn restart(&mut self, link: &mut Link, slot: Slot, epoch: Epoch, forget_ms: Option<u64>) {
        if !self[slot].is_last_word_stored(link.sequence().acked) || self[slot].credit().held() > 0 {
            self.close_count(link, slot);
        }
        self.start_count(slot, epoch, forget_ms);
    }

    fn start_count(&mut self, slot: Slot, epoch: Epoch, forget_ms: Option<u64>) {
        self.meters.clear_expiry(slot);
        let serial = self.meters.next_serial();
        self.meters.edit(&mut self.writes.journal, slot, |meter| meter.restart(epoch, serial, forget_ms));
        self.writes.journal.extend(self.meters[slot].entries(slot));
    }

    /// Empties a sealed meter, unbound records and all.
    pub fn void_count(&mut self, slot: Slot) {
        self[slot].bind_records();
        self.start_count(slot, Epoch::NONE, None);
    }

    /// Keeps a count that its meter is about to drop, if the coordinator must hear of it.
    fn close_count(&mut self, link: &mut Link, slot: Slot) {
        let (meter, journal) = (&self.meters[slot], &mut self.writes.journal);
        let (count, held) = (meter.closed(link.generation()), meter.credit().held());
        if held > 0 {
            self.ended.keep_open(link, journal, meter.counts().serial, count, held);
        } else if count.total > 0 || meter.credit().has_told_pins() {
            self.ended.close(link, journal, count);
        }
    }

    /// Ends every count, as the last act of a generation.
    pub fn close_all(&mut self, link: &mut Link) {
        for slot in self.meters.select(|meter| meter.epoch() != Epoch::NONE) {
            self.update(link, slot);
            self.close_count(link, slot);
            self.start_count(slot, Epoch::NONE, None);
        }
    }

    /// Answers the coordinator's notice that a count has ended.
    pub fn send_last_word(&mut self, link: &mut Link, tracker: Name, epoch: Epoch) {
        let slot = self.meters.find(&tracker).inspect(|&slot| self.move_to_backlog_if_due(link, slot));
        let Some(slot) = slot.filter(|&slot| self[slot].epoch() == epoch) else {
            return self.ended.send_last_word(link, tracker, epoch);
        };
        let is_held = self[slot].credit().held() > 0;
        // A sealed meter may be awaiting an order for the next count, and sealing it again would forget that.
        if is_held || !self[slot].is_sealed() {
            self.meters.seal(slot);
        }
        if is_held {
            self.restart(link, slot, Epoch::NONE, None)
        } else {
            self[slot].send_last_word(link)
        }
        self[slot].report_if_due(link);
    }

    /// Drops the meters that hold nothing which the coordinator still cares for, and retries those that it turned away.
    pub fn forget_past(&mut self, link: &mut Link, wall_ms: u64) {
        if link.now().steady_us < self.next_forget_us {
            return;
        }
        self.next_forget_us = link.now().steady_us.saturating_add(FORGET_EVERY_US);
        for slot in self.meters.past(wall_ms) {
            self.meters.seal(slot);
            if self[slot].is_kept() {
                self.close_count(link, slot);
            }
            self.meters.remove(&mut self.writes.journal, slot);
        }
        self.meters.retry_turned_away(link);
    }

    /// Ends a pin. Queued records are the first to have the credit that this frees.
    pub fn unpin(&mut self, link: &mut Link, slot: Slot, pin: Pin) {
        self.update(link, slot);
        self[slot].credit_mut().unpin(pin);
        self.meters.edit(&mut self.writes.journal, slot, Meter::cover);
        self.meters.watch_idleness(link.now(), slot);
        self.meters.serve_later(slot);
    }

    pub fn add_hold(&mut self, link: &mut Link, slot: Slot, id: &Name, amount: u64, ttl_ms: u64, pin: Option<Pin>) {
        // A deleted tracker's hold gives its id up to one of the next life.
        self.end_hold(link, slot, id, 0);
        let (meter, Now { steady_us, wall_ms }) = (&self[slot], link.now());
        let left_ms = meter.conditions().expiry.map_or(u64::MAX, |it| it.at_us.saturating_sub(steady_us) / 1000);
        let (end_ms, expires_ms) = (wall_ms.saturating_add(left_ms), wall_ms.saturating_add(ttl_ms));
        let tie =
            pin.map(|_| Tie { epoch: meter.epoch(), serial: meter.counts().serial, is_kept: meter.is_kept(), end_ms });
        let stored = StoredHold { slot, id: id.clone(), amount, tie, is_orphan: false, expires_ms, ttl_ms };
        self.writes.journal.push(Entry::Hold(stored.clone()));
        self.meters.add_handle(slot);
        self.holds.add(link.now(), stored, pin);
    }

    pub fn extend_hold(&mut self, now: Now, slot: Slot, id: &Name, ttl_ms: u64) {
        self.holds.extend(now, &mut self.writes.journal, slot, id, ttl_ms);
    }

    /// Ends a hold, and counts `amount` where it belongs. Returns whether that is in a count which has ended and is not
    /// kept, or `None` if there is no such hold.
    pub fn end_hold(&mut self, link: &mut Link, slot: Slot, id: &Name, amount: u64) -> Option<bool> {
        self.update(link, slot);
        let Hold { stored, pin, .. } = self.holds.remove(slot, id)?;
        self.meters.drop_handle(slot);
        let journal = &mut self.writes.journal;
        journal.push(Entry::HoldEnded(slot, id.clone()));
        match (stored.tie, pin) {
            (Some(tie), Some(pin)) if tie.serial == self.meters[slot].counts().serial => self.unpin(link, slot, pin),
            (Some(tie), _) => {
                return Some(self.ended.end_hold(link, journal, tie, stored.amount, amount) && !tie.is_kept);
            }
            (None, _) if stored.is_orphan => return Some(true),
            (None, _) => {}
        }
        // The settle belongs to the count in which the credit was pinned, even if that is sealed by now.
        let (Some(tie), true) = (stored.tie, self[slot].is_sealed()) else {
            self.count(link, slot, amount, Some(id.clone()));
            return Some(false);
        };
        let event = self.meters.edit(&mut self.writes.journal, slot, |meter| meter.count_bound(amount, id.clone()));
        let counts = self[slot].counts();
        self.writes.journal.extend(event.map(|event| Entry::BoundEvent { slot, counts, event }));
        Some(!tie.is_kept && tie.end_ms <= link.now().wall_ms)
    }

    /// Whether the coordinator may have freed the hold.
    pub fn is_unconfirmed(&self, link: &Link, hold: &StoredHold) -> bool {
        self.holds.is_handed_over() && self.ended.own_epoch(link.generation(), &self[hold.slot], hold).is_some()
    }

    pub fn hand_holds_over(&mut self, link: &mut Link) {
        let (generation, meters, ended) = (link.generation(), &self.meters, &self.ended);
        self.writes.must_sync |= self.holds.hand_over(link, &mut self.writes.journal, |hold| {
            Some((meters[hold.slot].tracker().clone(), ended.own_epoch(generation, &meters[hold.slot], hold)?))
        });
    }

    pub fn take_holds_back(&mut self) {
        self.writes.journal.push(self.holds.set_handed_over(false));
    }

    pub fn change_catalog(&mut self, entry: Entry) {
        self.catalog.change(&mut self.writes.journal, entry);
    }

    pub fn define(&mut self, link: &mut Link, names: Vec<Name>) {
        let slots = match names.iter().any(Name::is_template) {
            true => self.meters.select(|meter| !meter.is_defined()),
            false => names.iter().filter_map(|name| self.meters.find(name)).collect(),
        };
        self.change_catalog(Entry::Defined(names));
        self.revive(link, slots);
    }

    fn revive(&mut self, link: &mut Link, slots: Vec<Slot>) {
        for slot in slots {
            self.meters[slot].look_up(&self.catalog);
            self.update_and_report(link, slot);
        }
    }

    /// Voids the counts, credit and ids of a tracker or a template. Returns what is dropped of each tracker.
    pub fn delete(&mut self, link: &mut Link, ids: &mut Ids, name: Name) -> Vec<(Name, u64)> {
        let is_deleted = |tracker: &Name| *tracker == name || self.catalog.source(tracker) == Some(&name);
        let slots = match name.is_template() {
            true => self.meters.select(|meter| name.matches(meter.tracker()) && is_deleted(meter.tracker())),
            false => self.meters.find(&name).into_iter().collect(),
        };
        let mut dropped = self.backlog.void(&mut self.writes.journal, is_deleted);
        self.change_catalog(Entry::Deleted(name.clone()));
        self.change_catalog(Entry::Policies(vec![name.clone()], Policy::Enforce));
        self.change_catalog(Entry::Schedules(vec![(name.clone(), Schedule::default())]));
        self.forget_ids(ids, &name, &BTreeSet::new());
        dropped.extend(self.erase(link, slots, false));
        dropped
    }

    /// Takes a link's first list, and voids what was deleted while the player was away. Returns what is dropped.
    pub fn relist(
        &mut self,
        link: &mut Link,
        ids: &mut Ids,
        Listing { list, reborn, .. }: Listing,
    ) -> Vec<(Name, u64)> {
        let ((names, has_changed), mut dropped) = (self.catalog.adopt(&mut self.writes.journal, list), Vec::new());
        if !has_changed && reborn.is_empty() {
            return dropped;
        }
        if let Some(before) = self.catalog.replace_names(&mut self.writes.journal, names) {
            let is_void = |tracker: &Name| self.catalog.lives_on(tracker, &reborn) != Some(true);
            let slots = self.meters.select(|meter| meter.is_defined() && is_void(meter.tracker()));
            dropped = self.backlog.void(&mut self.writes.journal, is_void);
            let gone: Vec<_> = before.iter().filter(|name| self.catalog.lives_on(name, &reborn).is_none()).collect();
            reborn.iter().chain(gone).for_each(|name| self.forget_ids(ids, name, &reborn));
            // History may have been switched on meanwhile, so the coordinator gets the last word on every count.
            dropped.extend(self.erase(link, slots, true));
        } else {
            // Records that were taken before any list wait for their tracker to be defined.
            self.reassess(self.meters.select(|meter| !self.catalog.is_defined(meter.tracker())));
        }
        self.revive(link, self.meters.select(|meter| !meter.is_defined()));
        dropped
    }

    /// Forgets the ids of a tracker, or of a template's trackers but those under a better name that is not `reborn`.
    fn forget_ids(&mut self, ids: &mut Ids, name: &Name, reborn: &BTreeSet<Name>) {
        if ids.is_empty() || self.meters.find(name).is_some_and(|slot| self[slot].is_on_trust()) {
            return;
        }
        let entry = if name.is_template() {
            let on_trust = self.meters.iter().filter(|(_, it)| it.is_on_trust()).map(|(_, meter)| meter.tracker());
            let spared = self.catalog.under(name).filter(|&better| !reborn.contains(better)).chain(on_trust);
            Entry::ForgetTemplateIds(TemplateIds { template: name.clone(), spared: spared.cloned().collect() })
        } else {
            Entry::ForgetIds(vec![ids.tracker_key(name)])
        };
        ids.apply(entry.clone());
        self.writes.journal.push(entry);
    }

    /// Drops the counts in `slots`, and returns what they came to.
    fn erase(&mut self, link: &mut Link, slots: Vec<Slot>, are_kept: bool) -> Vec<(Name, u64)> {
        // The closed counts of an earlier generation may hold records that were made after the deletion, too.
        let (mut unsent, mut dropped) = (self.ended.unsent_totals(), Vec::new());
        for &slot in &slots {
            self.meters.seal(slot);
            let meter = &self.meters[slot];
            let total = meter.counts().total.saturating_add(unsent.remove(meter.tracker()).unwrap_or(0));
            dropped.extend((total > 0).then(|| (meter.tracker().clone(), total)));
            if are_kept || meter.is_kept() || meter.credit().held() > 0 {
                self.close_count(link, slot);
            }
            self.holds.amend(&mut self.writes.journal, slot, |hold| hold.is_orphan = true);
            self.void_count(slot);
        }
        self.reassess(slots);
        dropped
    }

    /// Ends the credit in `slots`, whose trackers may no longer be defined.
    fn reassess(&mut self, slots: Vec<Slot>) {
        for slot in slots {
            self.meters.seal(slot);
            self.meters[slot].look_up(&self.catalog);
            match self.meters.is_needed(slot) {
                // An event that waits here may name other trackers, which the same message is yet to change.
                true => self.meters.serve_later(slot),
                false => self.meters.remove(&mut self.writes.journal, slot),
            }
        }
    }

    /// Reports on a new link or in a goodbye. `resumed` is as in [`Meters::resynchronise`].
    pub fn resynchronise(&mut self, link: &mut Link, resumed: Option<(u64, &BTreeSet<Name>)>) {
        // Dated records go first, since a last word may make their window's row final.
        for slot in self.meters.select(|meter| meter.date().is_some()) {
            self.move_to_backlog_if_due(link, slot);
        }
        self.backlog.send(link);
        self.ended.send_closed(link);
        self.ended.send_held(link);
        self.meters.resynchronise(link, resumed);
    }

    /// Sends what has come up while the player was not in step.
    pub fn note_synced(&mut self, link: &mut Link) {
        self.backlog.send(link);
        self.ended.send_closed(link);
        let due = self.meters.iter().filter(|&(slot, it)| self.meters.is_needed(slot) || it.request_due(0).is_some());
        let slots: Vec<_> = due.map(|(slot, _)| slot).collect();
        slots.into_iter().for_each(|slot| self.update_and_report(link, slot));
    }

    /// Drops what the coordinator has stored. After a goodbye the closed counts stay, to be sent once more.
    pub fn note_ack(&mut self, link: &Link) {
        self.writes.journal.extend(self.backlog.note_ack(link.sequence().acked));
        if link.stage() != Stage::Left {
            self.writes.journal.extend(self.ended.note_ack(link.sequence().acked));
        }
    }

    /// The link is about to end.
    pub fn note_link_ending(&mut self, link: &Link) {
        self.backlog.note_new_link();
        self.ended.note_new_link();
        // A link that got no further has touched no meter, and a failed dial must not cost a walk over all of them.
        if link.is_linked() || link.stage() == Stage::Left {
            self.meters.note_link_ended(link.sequence().acked);
        }
    }

    /// Whether anything is counted here that the coordinator may lack.
    pub fn has_counts(&self) -> bool {
        self.ended.has_closed() || !self.backlog.is_empty() || self.meters.iter().any(|(_, it)| it.counts().total > 0)
    }

    pub fn unreported(&self) -> u64 {
        let unreported = |it: &Meter| it.counts().total.saturating_sub(it.reported().max(it.credit().used()));
        self.meters.iter().map(|(_, meter)| unreported(meter)).fold(self.backlog.total(), u64::saturating_add)
    }

    /// The journal entries that bring back the ended counts and the backlog.
    pub fn undelivered_entries(&self) -> impl Iterator<Item = Entry> {
        self.ended.entries().chain(self.backlog.entries())
    }
}

impl<D: Disk> std::ops::Index<Slot> for Trackers<D> {
    type Output = Meter;

    fn index(&self, slot: Slot) -> &Meter {
        &self.meters[slot]
    }
}

impl<D: Disk> std::ops::IndexMut<Slot> for Trackers<D> {
    fn index_mut(&mut self, slot: Slot) -> &mut Meter {
        &mut self.meters[slot]
    }
}
