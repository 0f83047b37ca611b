//! All of a player's meters, by slot and by name, with their lanes and their timers.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use super::deadlines::Deadlines;
use super::disk::{Counts, Disk, Entry, Slot};
use super::idle::Idleness;
use super::link::{Link, Stage};
use super::meter::Meter;
use super::settings::Settings;
use crate::compat::Ability;
use crate::message::{Epoch, Expiry, ReportKind};
use crate::{Name, Now};

#[cfg(test)]
thread_local! {
    /// How often all the meters have been walked over.
    pub static WALKS: std::cell::Cell<u64> = const { std::cell::Cell::new(0) };
}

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
    /// When it is next looked at for idle credit.
    next_look_us: Option<u64>,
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
    timers: Timers,
    /// The meters that the coordinator has had no room for. Some may have tried again since.
    turned_away: BTreeSet<Slot>,
}

#[derive(Debug, Default)]
struct Timers {
    /// When each meter's credit expires, and when it is next looked at for idle credit, by the steady clock.
    expiries_us: Deadlines<Slot>,
    looks_us: Deadlines<Slot>,
    /// When each meter's window ends, and when its count may be forgotten, by the coordinator's clock.
    ends_ms: Deadlines<Slot>,
    forgets_ms: Deadlines<Slot>,
}

/// What a waiter's answer depends on.
fn service_key(meter: &Meter) -> [u64; 3] {
    [meter.spare(), meter.counts().total, meter.credit().held()]
}

impl<D: Disk> Meters<D> {
    pub fn new(settings: Settings, disk: D, last_serial: u64) -> Self {
        let (by_slot, by_name, free, queued_runs, unpublished, to_serve, timers, turned_away) = Default::default();
        Self {
            settings,
            disk,
            by_slot,
            by_name,
            free,
            last_serial,
            queued_runs,
            unpublished,
            to_serve,
            timers,
            turned_away,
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
        #[cfg(test)]
        WALKS.set(WALKS.get() + 1);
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
        self.timers.forgets_ms.shift(slot, None, meter.forget_at_ms());
        self.unpublished.push(slot);
        let idleness = Idleness::default();
        let row = Row { meter, is_unpublished: true, handles: 0, added_at: None, idleness, next_look_us: None };
        self.by_slot[slot.0 as usize] = Some(Box::new(row));
    }

    pub fn remove(&mut self, journal: &mut Vec<Entry>, slot: Slot) {
        self.seal(slot);
        let row = self.by_slot[slot.0 as usize].take().expect("the slot is filled");
        self.timers.looks_us.shift(slot, row.next_look_us, None);
        self.timers.forgets_ms.shift(slot, row.meter.forget_at_ms(), None);
        self.turned_away.remove(&slot);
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

    /// Makes a change that may alter the length of the meter's queue or when it is forgotten, or may cover an event.
    pub fn edit<T>(&mut self, journal: &mut Vec<Entry>, slot: Slot, change: impl FnOnce(&mut Meter) -> T) -> T {
        let (others, meter) = (self.queued_runs - self[slot].queued_runs(), &mut self[slot]);
        let (before, forget_before_ms) = (meter.credit().used(), meter.forget_at_ms());
        let output = change(meter);
        journal.extend(meter.nameless_jump(before).map(|event| Entry::Event { slot, counts: meter.counts(), event }));
        let forget_ms = meter.forget_at_ms();
        self.queued_runs = others + meter.queued_runs();
        self.timers.forgets_ms.shift(slot, forget_before_ms, forget_ms);
        output
    }

    pub fn count(&mut self, journal: &mut Vec<Entry>, slot: Slot, amount: u64, id: Option<Name>) {
        let merge = self.queued_runs >= self.settings.max_queued;
        // A record with an id needs a sync before it is reported, since recovery cannot drop it and keep its id.
        self.row(slot).added_at.take_if(|_| id.is_some());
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
        self.shift_expiry(slot, self[slot].conditions().expiry, None);
    }

    pub fn set_expiry(&mut self, slot: Slot) {
        self.shift_expiry(slot, None, self[slot].conditions().expiry);
    }

    fn shift_expiry(&mut self, slot: Slot, from: Option<Expiry>, to: Option<Expiry>) {
        self.timers.expiries_us.shift(slot, from.map(|it| it.at_us), to.map(|it| it.at_us));
        self.timers.ends_ms.shift(slot, from.map(|it| it.end_ms), to.map(|it| it.end_ms));
    }

    pub fn seal_if_expired(&mut self, now: Now, slot: Slot) {
        if self[slot].conditions().expiry.is_some_and(|expiry| expiry.at_us <= now.steady_us) {
            self.seal(slot);
        }
    }

    pub fn first_expired(&self, now: Now) -> Option<Slot> {
        self.timers.expiries_us.first_due(now.steady_us)
    }

    /// Ends the windows that the coordinator's clock has passed ahead of their timers, as it does when it steps forward
    /// or a machine has slept.
    pub fn end_windows(&mut self, link: &mut Link, wall_ms: u64) {
        for slot in BTreeSet::from_iter(self.timers.ends_ms.due(wall_ms)) {
            self.seal(slot);
            self[slot].report_if_due(link);
        }
    }

    /// The meters whose counts the coordinator has no more use for, and that nothing here needs.
    pub fn past(&self, wall_ms: u64) -> BTreeSet<Slot> {
        self.timers
            .forgets_ms
            .due(wall_ms)
            .filter(|&slot| !self[slot].awaits_order() && !self.is_needed(slot))
            .collect()
    }

    pub fn turn_away(&mut self, slot: Slot) {
        self[slot].turn_away();
        self.turned_away.insert(slot);
    }

    /// Lets the meters that were turned away with records ask again.
    pub fn retry_turned_away(&mut self, link: &mut Link) {
        for slot in std::mem::take(&mut self.turned_away) {
            if self[slot].unbound() == 0 {
                self.turned_away.extend(self[slot].is_turned_away().then_some(slot));
            } else if self[slot].try_again() {
                self[slot].report_if_due(link);
            }
        }
    }

    pub fn next_timer_us(&self) -> Option<u64> {
        self.timers.expiries_us.next().into_iter().chain(self.timers.looks_us.next()).min()
    }

    /// Starts looking at the meter for idle credit, if it has come to need that.
    pub fn watch_idleness(&mut self, now: Now, slot: Slot) {
        let row = self.row(slot);
        if row.next_look_us.is_none() && row.meter.has_something_to_return() {
            row.idleness.start(row.meter.counts().total);
            self.look_later(now, slot);
        }
    }

    fn look_later(&mut self, now: Now, slot: Slot) {
        let idleness = self.row(slot).idleness;
        self.set_next_look(slot, idleness.interval_us(&self.settings).map(|it| now.steady_us.saturating_add(it)));
    }

    fn set_next_look(&mut self, slot: Slot, at_us: Option<u64>) {
        let before_us = std::mem::replace(&mut self.row(slot).next_look_us, at_us);
        self.timers.looks_us.shift(slot, before_us, at_us);
    }

    pub fn first_due_for_look(&self, now: Now) -> Option<Slot> {
        self.timers.looks_us.first_due(now.steady_us)
    }

    /// Gives the meter's credit back if it has lain idle for long enough.
    pub fn look(&mut self, link: &mut Link, slot: Slot) {
        self.set_next_look(slot, None);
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

    /// Adds the entries for up to `most` slots. Returns the next slot, unless there are no more.
    pub fn write_piece(&self, piece: &mut Vec<Entry>, from: Slot, most: usize) -> Option<Slot> {
        let mut slots = (from.0..self.by_slot.len() as u32).map(Slot);
        for slot in slots.by_ref().take(most) {
            piece.extend(self.get(slot).into_iter().flat_map(|meter| meter.entries(slot)));
            if piece.len() >= most {
                break;
            }
        }
        slots.next()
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
