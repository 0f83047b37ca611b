//! Bringing a player back from its journal and its slots.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::sync::Arc;

use super::backlog::Backlog;
use super::dating::Schedules;
use super::disk::{Closed, Counts, Date, Disk, Entry, Identity, Slot, StoredHold};
use super::ids::Ids;
use super::lingering::Lingering;
use super::meter::{MAX_TOTAL, Meter};
use super::meters::Meters;
use super::outage::Outage;
use super::policy::Policies;
use super::reckoning::Reckoning;
use super::{Player, Settings, Stage};
use crate::message::{Counted, Epoch, Predecessor};
use crate::{Name, Now};

/// Serial numbers rise by one, so none gets this far.
const MAX_SERIAL: u64 = 1 << 62;

#[derive(Debug)]
struct StoredMeter {
    tracker: Name,
    epoch: Epoch,
    forget_ms: Option<u64>,
    counts: Counts,
    /// The events that an alarm could still ask for.
    events: VecDeque<Counted>,
    date: Option<Date>,
}

/// A player's state, folded from its journal.
#[derive(Debug)]
pub struct Recovery {
    settings: Settings,
    identity: Option<Identity>,
    catalog: Option<BTreeSet<Name>>,
    last_deletion: Option<u64>,
    predecessor: Option<Predecessor>,
    policies: Policies,
    schedules: Schedules,
    skew_ms: i64,
    backlog: Backlog,
    is_handed_over: bool,
    rules: Option<Arc<str>>,
    holds: BTreeMap<(Slot, Name), StoredHold>,
    lingering: Lingering,
    meters: BTreeMap<Slot, StoredMeter>,
    ids: Ids,
    closed: VecDeque<Closed>,
}

impl Recovery {
    /// Starts with an empty journal.
    pub fn new(settings: Settings) -> Self {
        let (identity, catalog, meters, closed) = Default::default();
        let mut ids = Ids::default();
        (ids.capacity, ids.lifetime_s) = (settings.max_ids, settings.id_lifetime_s);
        Self {
            settings,
            identity,
            catalog,
            last_deletion: None,
            predecessor: None,
            policies: Policies::default(),
            schedules: Schedules::default(),
            skew_ms: 0,
            backlog: Backlog::default(),
            is_handed_over: false,
            rules: None,
            holds: BTreeMap::new(),
            lingering: Lingering::default(),
            meters,
            ids,
            closed,
        }
    }

    /// Takes the journal's next entry.
    pub fn apply(&mut self, entry: Entry) {
        match entry {
            Entry::Identity(identity) => self.identity = Some(identity),
            Entry::Catalog(names) => self.catalog = Some(names.into_iter().collect()),
            Entry::Defined(names) => self.catalog.get_or_insert_default().extend(names),
            Entry::Deleted(name) => _ = self.catalog.get_or_insert_default().remove(&name),
            Entry::Meter { slot, tracker, epoch, forget_ms, counts } => {
                let (events, date) = Default::default();
                self.meters.insert(slot, StoredMeter { tracker, epoch, forget_ms, counts, events, date });
            }
            Entry::Free(slot) => _ = self.meters.remove(&slot),
            Entry::Event { slot, counts, event } => {
                let Some(meter) = self.meters.get_mut(&slot) else { return };
                meter.counts = counts;
                while meter.events.pop_front_if(|event| event.end < counts.used).is_some() {}
                if meter.events.len() < self.settings.max_queued {
                    meter.events.push_back(event);
                }
            }
            Entry::BoundEvent { slot, counts, event } => {
                let Some(meter) = self.meters.get_mut(&slot) else { return };
                meter.counts = counts;
                let place =
                    meter.events.partition_point(|earlier| earlier.end <= event.end.saturating_sub(event.amount));
                meter.events.range_mut(place..).for_each(|later| later.end = later.end.saturating_add(event.amount));
                meter.events.insert(place, event);
            }
            Entry::Counts(slot, counts) => self.apply_slot(slot, counts),
            Entry::Id(id) => self.ids.insert(id),
            Entry::ForgetIds(trackers) => self.ids.forget(&trackers),
            Entry::Closed(closed) => self.closed.push_back(closed),
            Entry::ClosedIn(closed, forget_ms) => {
                self.closed.push_back(Closed { forget_ms: Some(forget_ms), ..closed })
            }
            Entry::ForgetTemplateIds(ids) => self.ids.forget_template(ids),
            Entry::Predecessor(predecessor) => self.predecessor = predecessor,
            Entry::Policies(names, policy) => self.policies.set(&names, policy),
            Entry::Rules(rules) => self.rules = Some(rules),
            Entry::Schedules(schedules) => self.schedules.set(schedules),
            Entry::Skew(skew_ms) => self.skew_ms = skew_ms,
            Entry::Date(slot, date) => _ = self.meters.entry(slot).and_modify(|meter| meter.date = Some(date)),
            Entry::Dated(dated, forget_ms) => self.backlog.add(dated, forget_ms),
            Entry::DatedDelivered(number) => self.backlog.remove_up_to(number),
            Entry::HandedOver(is_handed_over) => self.is_handed_over = is_handed_over,
            Entry::Hold(hold) => _ = self.holds.insert((hold.slot, hold.id.clone()), hold),
            Entry::HoldEnded(slot, id) => _ = self.holds.remove(&(slot, id)),
            Entry::Lingering { serial, count, forget_ms } => {
                self.lingering.restore(serial, Closed { forget_ms: Some(forget_ms), ..count })
            }
            Entry::Lingered(epoch, serial) => self.lingering.remove(epoch, serial),
            Entry::LastDeletion(number) => self.last_deletion = number,
            Entry::Delivered(count) => _ = self.closed.drain(..count.min(self.closed.len())),
        }
    }

    /// The identity in the entries so far.
    pub fn identity(&self) -> Option<&Identity> {
        self.identity.as_ref()
    }

    /// Takes what a slot holds, if that is no older than the journal.
    pub fn apply_slot(&mut self, slot: Slot, counts: Counts) {
        if let Some(meter) = self.meters.get_mut(&slot)
            && counts.serial == meter.counts.serial
            && counts.total >= meter.counts.total
        {
            // A seal only ever moves up, and the process may have died before that word was written.
            let sealed_at = counts.sealed_at.map(|at| at.max(meter.counts.sealed_at.unwrap_or(0)));
            meter.counts = Counts { sealed_at, ..counts };
        }
    }

    /// The slots that the journal knows, and what it says of each.
    pub fn slots(&self) -> Vec<(Slot, Counts)> {
        self.meters.iter().map(|(&slot, meter)| (slot, meter.counts)).collect()
    }

    /// Whether a player could have written what has been applied. A checksum shows only that a frame is whole.
    pub fn is_sound(&self) -> bool {
        let meter_is_sound = |it: &StoredMeter| it.counts.total <= MAX_TOTAL && it.counts.serial < MAX_SERIAL;
        let mut held = BTreeMap::new();
        let hold_is_sound = |hold: &StoredHold| {
            let sum: &mut u64 = held.entry(hold.tie.map(|tie| tie.serial)).or_default();
            *sum = sum.saturating_add(hold.amount);
            self.meters.contains_key(&hold.slot) && (hold.tie.is_none() || *sum < MAX_TOTAL)
        };
        self.meters.values().all(meter_is_sound)
            && self.holds.values().all(hold_is_sound)
            && self.lingering.last_serial() < MAX_SERIAL
    }

    /// The player, which has no credit but that of its holds. `last_serial` is the highest in any slot.
    /// The next flush publishes each one.
    ///
    /// # Panics
    /// If no entry gave an identity, and perhaps if the entries are not sound.
    pub fn finish<D: Disk>(mut self, now: Now, disk: D, last_order: u64, last_serial: u64) -> Player<D> {
        let identity = self.identity.expect("a journal starts with the identity");
        self.ids.secret = identity.id_key;
        let last_serial = last_serial.max(self.lingering.last_serial());
        let mut player = Player {
            settings: self.settings,
            disk,
            identity,
            last_order,
            predecessor: self.predecessor,
            last_serial: self.meters.values().map(|meter| meter.counts.serial).fold(last_serial, u64::max),
            catalog: self.catalog,
            last_deletion: self.last_deletion,
            listing: Default::default(),
            meters: Meters::default(),
            ids: self.ids,
            closed: self.closed.into_iter().map(|closed| (closed, None)).collect(),
            stage: Stage::Offline,
            sequence: Default::default(),
            patience_ms: None,
            coordinator_revision: Default::default(),
            round_trip: Default::default(),
            timers: BTreeSet::new(),
            idle_timers: BTreeSet::new(),
            policies: self.policies,
            schedules: self.schedules,
            reckoning: Reckoning::new(now, self.skew_ms),
            backlog: self.backlog,
            rules: self.rules,
            holds: Default::default(),
            lingering: self.lingering,
            groups: Default::default(),
            sent_before: 0,
            stirred: Default::default(),
            outage: Some(Outage::Possible),
            heard_us: now.steady_us,
            leaving: None,
            first_end_ms: u64::MAX,
            next_forget_us: 0,
            waiting: Default::default(),
            now,
            touched: self.meters.keys().copied().collect(),
            entries: Vec::new(),
            effects: Default::default(),
        };
        for (slot, stored) in self.meters {
            let mut meter = stored.into_meter();
            meter.defined = player.is_defined(&meter.tracker);
            player.meters.insert(slot, meter);
        }
        player.holds.is_handed_over = self.is_handed_over;
        self.holds.into_values().for_each(|hold| player.restore_hold(hold));
        player
    }
}

impl StoredMeter {
    fn into_meter(self) -> Meter {
        let Counts { serial, total, used, sealed_at } = self.counts;
        // A slot is written a word at a time, so the process may have died between two of them.
        let sealed_at = sealed_at.unwrap_or(total).min(total);
        let counts = Counts { serial, total, used: used.min(sealed_at), sealed_at: Some(sealed_at) };
        let has_told_pins = self.epoch != Epoch::NONE;
        let mut meter =
            Meter { touched: true, has_told_pins, ..Meter::new(self.tracker, self.epoch, self.forget_ms, counts) };
        meter.date = self.date.filter(|_| total > sealed_at).map(Box::new);

        // Of the queue, only events with ids are in the journal. The gaps between them come back as nameless units.
        // So does an event that the seal lies inside, as when a loss of power has spared a settle's slot and not its entry.
        let nameless = |end| Counted { end, amount: 1, id: None };
        let mut position = counts.used;
        for event in self.events.into_iter().filter(|event| event.end <= total && event.amount > 0) {
            let start = event.end.saturating_sub(event.amount);
            if event.end == counts.used {
                meter.covered = Some(event);
            } else if start >= position && !(start + 1..event.end).contains(&sealed_at) {
                if start > position {
                    meter.queue.push(nameless(start), false);
                }
                position = event.end;
                meter.queue.push(event, false);
            }
        }
        if total > position {
            meter.queue.push(nameless(total), false);
        }
        meter
    }
}

impl<D: Disk> Player<D> {
    /// The shortest journal that brings this player back, given its slots. Call it just after a flush.
    pub fn snapshot(&self) -> impl Iterator<Item = Entry> {
        let catalog = self.catalog.iter().map(|names| Entry::Catalog(names.iter().cloned().collect()));
        [
            Entry::Identity(self.identity.clone()),
            Entry::Predecessor(self.predecessor),
            Entry::LastDeletion(self.last_deletion),
            Entry::Skew(self.reckoning.skew_ms()),
            self.schedules.entry(),
        ]
        .into_iter()
        .chain(catalog)
        .chain(self.policies.entries())
        .chain(self.rules.clone().map(Entry::Rules))
        .chain(self.meters.iter().flat_map(|(slot, meter)| meter.entries(slot)))
        .chain(self.lingering.entries())
        .chain(self.backlog.entries())
        .chain(self.holds.entries())
        .chain(self.ids.entries())
        .chain(self.closed.iter().map(|(closed, _)| closed.clone().into()))
    }
}
