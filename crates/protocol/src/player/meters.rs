//! All of a player's meters, by slot and by name, with their lanes and their timers.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use super::disk::{Counts, Disk, Entry, Slot};
use super::idle::Idleness;
use super::link::{Link, Stage};
use super::meter::Meter;
use super::settings::Settings;
use crate::compat::Ability;
use crate::message::{Epoch, ReportKind};
use crate::{Name, Now};

#[derive(Debug)]
struct Row {
    meter: Meter,
    /// The lane is closed, and the slot is due to be published.
    is_unpublished: bool,
    /// How many callers, holds and groups point at the slot.
    handles: u32,
    /// The disk's `syncs_begun` when the meter was added, until its first order.
    added_at: Option<u64>,
    idleness: Idleness,
    /// When it is next looked at for idle credit, or 0 if it is not.
    next_look_us: u64,
}

#[derive(Debug)]
pub(super) struct Meters<D> {
    settings: Settings,
    disk: D,
    /// Boxed, so that the table's spare room costs little.
    by_slot: Vec<Option<Box<Row>>>,
    by_name: HashMap<Name, Slot>,
    free: Vec<Slot>,
    last_serial: u64,
    /// The runs in all queues together.
    queued_runs: usize,
    unpublished: Vec<Slot>,
    /// The meters whose waiters are served before the next publication, unless their `service_key` is still this.
    /// Each is here once, since serving one in an outage looks at all of its waiters.
    to_serve: BTreeMap<Slot, Option<[u64; 3]>>,
    /// When each meter's credit expires.
    expiries: BTreeSet<(u64, Slot)>,
    /// No meter's window ends before this, by the coordinator's clock.
    first_end_ms: u64,
    idle_looks: BTreeSet<(u64, Slot)>,
}

/// What a waiter's answer depends on.
fn service_key(meter: &Meter) -> [u64; 3] {
    [meter.spare(), meter.counts().total, meter.credit().held()]
}

impl<D: Disk> Meters<D> {
    pub fn new(settings: Settings, disk: D, last_serial: u64) -> Self {
        let (by_slot, by_name, free, unpublished, to_serve, expiries, idle_looks) = Default::default();
        Self {
            settings,
            disk,
            by_slot,
            by_name,
            free,
            last_serial,
            queued_runs: 0,
            unpublished,
            to_serve,
            expiries,
            first_end_ms: u64::MAX,
            idle_looks,
        }
    }

    pub fn disk(&self) -> &D {
        &self.disk
    }

    pub fn disk_mut(&mut self) -> &mut D {
        &mut self.disk
    }

    pub fn len(&self) -> usize {
        self.by_name.len()
    }

    pub fn is_full(&self) -> bool {
        self.len() >= self.settings.max_trackers
    }

    pub fn set_capacity(&mut self, max_trackers: u64) {
        self.settings.max_trackers = max_trackers.try_into().unwrap_or(usize::MAX);
    }

    pub fn find(&self, tracker: &str) -> Option<Slot> {
        self.by_name.get(tracker).copied()
    }

    pub fn get(&self, slot: Slot) -> Option<&Meter> {
        self.by_slot.get(slot.0 as usize)?.as_ref().map(|row| &row.meter)
    }

    fn row(&mut self, slot: Slot) -> &mut Row {
        self.by_slot[slot.0 as usize].as_mut().expect("the slot is filled")
    }

    pub fn iter(&self) -> impl Iterator<Item = (Slot, &Meter)> {
        (0..).map(Slot).zip(&self.by_slot).filter_map(|(slot, row)| Some((slot, &row.as_ref()?.meter)))
    }

    /// The slots of the meters that `wanted` picks.
    pub fn select(&self, wanted: impl Fn(&Meter) -> bool) -> Vec<Slot> {
        self.iter().filter(|(_, meter)| wanted(meter)).map(|(slot, _)| slot).collect()
    }

    pub fn next_serial(&mut self) -> u64 {
        self.last_serial += 1;
        self.last_serial
    }

    pub fn add(&mut self, journal: &mut Vec<Entry>, tracker: Name) -> Slot {
        let counts = Counts { serial: self.next_serial(), total: 0, used: 0, sealed_at: Some(0) };
        let slot = self.free.pop().unwrap_or(Slot(self.by_slot.len() as u32));
        self.insert(slot, Meter::new(tracker, Epoch::NONE, None, counts, self.settings.ask_ahead));
        self.row(slot).added_at = Some(self.disk.syncs_begun());
        journal.extend(self[slot].entries(slot));
        slot
    }

    /// Call it for each order. Returns whether this is the meter's first, and no sync has begun since it was added.
    pub fn take_is_unsynced(&mut self, slot: Slot) -> bool {
        self.row(slot).added_at.take() == Some(self.disk.syncs_begun())
    }

    /// Fills a slot that is not on the free list. Its lane must be closed.
    pub fn insert(&mut self, slot: Slot, meter: Meter) {
        self.free.extend((self.by_slot.len() as u32..slot.0).map(Slot));
        self.by_slot.resize_with(self.by_slot.len().max(slot.0 as usize + 1), || None);
        self.by_name.insert(meter.tracker().clone(), slot);
        self.queued_runs += meter.queued_runs();
        self.unpublished.push(slot);
        let idleness = Idleness::default();
        let row = Row { meter, is_unpublished: true, handles: 0, added_at: None, idleness, next_look_us: 0 };
        self.by_slot[slot.0 as usize] = Some(Box::new(row));
    }

    pub fn remove(&mut self, journal: &mut Vec<Entry>, slot: Slot) {
        self.seal(slot);
        let row = self.by_slot[slot.0 as usize].take().expect("the slot is filled");
        self.idle_looks.remove(&(row.next_look_us, slot));
        self.by_name.remove(row.meter.tracker());
        self.queued_runs -= row.meter.queued_runs();
        self.free.push(slot);
        journal.push(Entry::Free(slot));
    }

    pub fn add_handle(&mut self, slot: Slot) {
        self.row(slot).handles += 1;
    }

    pub fn drop_handle(&mut self, slot: Slot) {
        self.row(slot).handles -= 1;
    }

    /// Whether a handle, a waiter or an unbound record needs the meter to stay.
    pub fn is_needed(&self, slot: Slot) -> bool {
        let row = self.by_slot[slot.0 as usize].as_ref();
        row.is_some_and(|row| row.handles > 0 || !row.meter.waiters().is_empty() || row.meter.unbound() > 0)
    }

    /// Closes the lane until the slot is published, and takes what was counted there.
    pub fn close_lane(&mut self, slot: Slot) {
        if !std::mem::replace(&mut self.row(slot).is_unpublished, true) {
            let counted = self.disk.close_lane(slot);
            self[slot].take_from_lane(counted);
            self.unpublished.push(slot);
        }
    }

    /// Lists the slots whose lanes are closed, each with its counts and its next headroom.
    pub fn publish(&mut self, slots: &mut Vec<(Slot, Counts, u64)>) {
        for slot in self.unpublished.drain(..) {
            if let Some(row) = &mut self.by_slot[slot.0 as usize]
                && std::mem::take(&mut row.is_unpublished)
            {
                let (counts, headroom) = row.meter.publish();
                slots.push((slot, counts, headroom));
            }
        }
    }

    /// Makes a change that may alter the length of the meter's queue, or cover an event.
    pub fn edit<T>(&mut self, journal: &mut Vec<Entry>, slot: Slot, change: impl FnOnce(&mut Meter) -> T) -> T {
        let (others, meter) = (self.queued_runs - self[slot].queued_runs(), &mut self[slot]);
        let before = meter.credit().used();
        let output = change(meter);
        journal.extend(meter.nameless_jump(before).map(|event| Entry::Event { slot, counts: meter.counts(), event }));
        self.queued_runs = others + meter.queued_runs();
        output
    }

    pub fn count(&mut self, journal: &mut Vec<Entry>, slot: Slot, amount: u64, id: Option<Name>) {
        let merge = self.queued_runs >= self.settings.max_queued;
        let event = self.edit(journal, slot, |meter| meter.count(amount, id, merge)).filter(|event| event.id.is_some());
        journal.extend(event.map(|event| Entry::Event { slot, counts: self[slot].counts(), event }));
    }

    pub fn serve_later(&mut self, slot: Slot) {
        self.to_serve.insert(slot, None);
    }

    /// Call it before what may or may not change the meter.
    pub fn serve_later_if_changed(&mut self, slot: Slot) {
        let key = service_key(&self[slot]);
        self.to_serve.entry(slot).or_insert(Some(key));
    }

    /// The next of those meters, and a test of whether it has changed.
    pub fn next_to_serve(&mut self) -> Option<(Slot, impl Fn(&Meter) -> bool + use<D>)> {
        let (slot, before) = self.to_serve.pop_last()?;
        Some((slot, move |meter: &Meter| before != Some(service_key(meter))))
    }

    pub fn seal(&mut self, slot: Slot) {
        self.close_lane(slot);
        self.clear_expiry(slot);
        self[slot].seal();
    }

    pub fn clear_expiry(&mut self, slot: Slot) {
        if let Some(expiry) = self[slot].conditions().expiry {
            self.expiries.remove(&(expiry.at_us, slot));
        }
    }

    pub fn set_expiry(&mut self, slot: Slot) {
        if let Some(expiry) = self[slot].conditions().expiry {
            self.expiries.insert((expiry.at_us, slot));
            self.first_end_ms = self.first_end_ms.min(expiry.end_ms);
        }
    }

    pub fn seal_if_expired(&mut self, now: Now, slot: Slot) {
        if self[slot].conditions().expiry.is_some_and(|expiry| expiry.at_us <= now.steady_us) {
            self.seal(slot);
        }
    }

    pub fn first_expired(&self, now: Now) -> Option<Slot> {
        self.expiries.first().filter(|&&(at_us, _)| at_us <= now.steady_us).map(|&(_, slot)| slot)
    }

    /// Ends the windows that the coordinator's clock has passed ahead of their timers, as it does when it steps forward
    /// or a machine has slept.
    pub fn end_windows(&mut self, link: &mut Link, wall_ms: u64) {
        if wall_ms < self.first_end_ms {
            return;
        }
        let end_ms = |meter: &Meter| meter.conditions().expiry.map_or(u64::MAX, |expiry| expiry.end_ms);
        for slot in self.select(|meter| end_ms(meter) <= wall_ms) {
            self.seal(slot);
            self[slot].report_if_due(link);
        }
        self.first_end_ms = self.iter().map(|(_, meter)| end_ms(meter)).min().unwrap_or(u64::MAX);
    }

    pub fn next_timer_us(&self) -> Option<u64> {
        self.expiries.first().into_iter().chain(self.idle_looks.first()).map(|&(at_us, _)| at_us).min()
    }

    /// Starts looking at the meter for idle credit, if it has come to need that.
    pub fn watch_idleness(&mut self, now: Now, slot: Slot) {
        let row = self.row(slot);
        if row.next_look_us == 0 && row.meter.has_something_to_return() {
            row.idleness.start(row.meter.counts().total);
            self.look_later(now, slot);
        }
    }

    fn look_later(&mut self, now: Now, slot: Slot) {
        let Some(interval_us) = { self.row(slot).idleness }.interval_us(&self.settings) else { return };
        let at_us = now.steady_us.saturating_add(interval_us);
        self.row(slot).next_look_us = at_us;
        self.idle_looks.insert((at_us, slot));
    }

    pub fn first_due_for_look(&self, now: Now) -> Option<Slot> {
        self.idle_looks.first().filter(|&&(at_us, _)| at_us <= now.steady_us).map(|&(_, slot)| slot)
    }

    /// Gives the meter's credit back if it has lain idle for long enough.
    pub fn look(&mut self, link: &mut Link, slot: Slot) {
        let due_us = std::mem::take(&mut self.row(slot).next_look_us);
        self.idle_looks.remove(&(due_us, slot));
        let Row { meter, idleness, .. } = self.row(slot);
        let is_quiet = link.is_synced() && !meter.awaits_order() && meter.waiters().is_empty();
        if idleness.look(meter.counts().total, is_quiet && meter.has_something_to_return()) {
            meter.credit_mut().lower_to(0);
            // To an older coordinator, a confirmation says the same.
            let kind = if link.revision().has(Ability::IdleReturns) { ReportKind::Return } else { ReportKind::Confirm };
            meter.report(link, kind, None);
        } else if meter.has_something_to_return() {
            self.look_later(link.now(), slot);
        }
    }

    /// Seals and reports every meter, even one that was reported on the last link, because the coordinator may not have
    /// stored that. A link that has `resumed` after some message needs only those with news since, and those that it lists.
    pub fn resynchronise(&mut self, link: &mut Link, resumed: Option<(u64, &BTreeSet<Name>)>) {
        let is_needed = |meter: &Meter| {
            resumed.is_none_or(|(heard, swept)| meter.has_news_since(heard) || swept.contains(meter.tracker()))
        };
        for slot in self.select(is_needed) {
            // The coordinator stores each report of a goodbye as it comes, but the credit of silent meters all at once.
            let gives_back = link.stage() == Stage::Left && self[slot].credit().limit() > self[slot].credit().used();
            if !self[slot].is_sealed() || self[slot].awaits_order() {
                self.seal(slot);
            }
            self[slot].resynchronise(link, gives_back || resumed.is_some());
        }
    }

    pub fn note_link_ended(&mut self, acked: u64) {
        self.by_slot.iter_mut().flatten().for_each(|row| row.meter.note_link_ended(acked));
    }
}

impl<D: Disk> std::ops::Index<Slot> for Meters<D> {
    type Output = Meter;

    fn index(&self, slot: Slot) -> &Meter {
        self.get(slot).expect("the slot is filled")
    }
}

impl<D: Disk> std::ops::IndexMut<Slot> for Meters<D> {
    fn index_mut(&mut self, slot: Slot) -> &mut Meter {
        &mut self.row(slot).meter
    }
}
