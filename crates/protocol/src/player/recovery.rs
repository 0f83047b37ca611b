//! Bringing a player back from its journal and its slots.

use std::collections::{BTreeMap, VecDeque};

use super::admission::Admission;
use super::backlog::Backlog;
use super::catalog::Catalog;
use super::disk::{Counts, Date, Disk, Entry, Identity, MAX_TOTAL, Slot, StoredHold};
use super::ended::EndedCounts;
use super::holds::Holds;
use super::ids::Ids;
use super::link::{Link, Membership};
use super::machine::Player;
use super::meter::Meter;
use super::meters::Meters;
use super::settings::Settings;
use super::trackers::Trackers;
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
    /// An order may have bound its records, and the entry that said so may be lost.
    is_in_doubt: bool,
}

/// A player's state, folded from its journal.
#[derive(Debug, Default)]
pub struct Recovery {
    settings: Settings,
    identity: Option<Identity>,
    last_deletion: Option<u64>,
    predecessor: Option<Predecessor>,
    skew_ms: i64,
    catalog: Catalog,
    meters: BTreeMap<Slot, StoredMeter>,
    holds: BTreeMap<(Slot, Name), StoredHold>,
    is_handed_over: bool,
    ended: EndedCounts,
    backlog: Backlog,
    ids: Ids,
    is_past_last_sync: bool,
}

impl Recovery {
    /// Starts with an empty journal.
    pub fn new(settings: Settings) -> Self {
        Self { settings, ids: Ids::new(settings.max_ids, settings.id_lifetime_s), ..Self::default() }
    }

    /// After a loss of power, call it where the part of the journal that is known to have been synced ends.
    ///
    /// A player reports the first records of a new meter without a sync. So a meter that starts past this point may have
    /// had its records counted already, and they are dropped, as any others since the last sync might have been.
    pub fn pass_last_sync(&mut self) {
        self.is_past_last_sync = true;
    }

    /// Takes the journal's next entry.
    pub fn apply(&mut self, entry: Entry) {
        match entry {
            Entry::Identity(identity) => self.identity = Some(identity),
            Entry::Meter { slot, tracker, epoch, forget_ms, counts } => {
                let (events, date) = Default::default();
                let is_in_doubt = self.is_past_last_sync && epoch == Epoch::NONE && counts.total == 0;
                self.meters.insert(slot, StoredMeter { tracker, epoch, forget_ms, counts, events, date, is_in_doubt });
            }
            Entry::Free(slot) => _ = self.meters.remove(&slot),
            Entry::Event { slot, counts, event } => {
                let Some(meter) = self.meters.get_mut(&slot) else { return };
                meter.counts = counts;
                // Records with an id are synced before they are reported. Were they dropped, a retry would count nothing.
                meter.is_in_doubt &= event.id.is_none();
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
            Entry::Date(slot, date) => _ = self.meters.entry(slot).and_modify(|meter| meter.date = Some(date)),
            Entry::Predecessor(predecessor) => self.predecessor = predecessor,
            Entry::LastDeletion(number) => self.last_deletion = number,
            Entry::Skew(skew_ms) => self.skew_ms = skew_ms,
            Entry::Dated(dated, forget_ms) => self.backlog.add(dated, forget_ms),
            Entry::DatedDelivered(number) => self.backlog.remove_up_to(number),
            Entry::HandedOver(is_handed_over) => self.is_handed_over = is_handed_over,
            Entry::Hold(hold) => _ = self.holds.insert((hold.slot, hold.id.clone()), hold),
            Entry::HoldEnded(slot, id) => _ = self.holds.remove(&(slot, id)),
            Entry::Id(_) | Entry::ForgetIds(_) | Entry::ForgetTemplateIds(_) => self.ids.apply(entry),
            Entry::Catalog(_) | Entry::Defined(_) | Entry::Deleted(_) => self.catalog.apply(entry),
            Entry::Policies(..) | Entry::Schedules(_) | Entry::Rules(_) => self.catalog.apply(entry),
            Entry::Closed(_) | Entry::ClosedIn(..) | Entry::Delivered(_) => self.ended.apply(entry),
            Entry::HeldCount { .. } | Entry::HeldCountClosed(..) => self.ended.apply(entry),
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
            && self.ended.last_serial() < MAX_SERIAL
    }

    /// The player, which has no credit but that of its holds. `last_serial` is the highest in any slot.
    /// The next flush publishes each one.
    ///
    /// # Panics
    /// If no entry gave an identity, and perhaps if the entries are not sound.
    pub fn finish<D: Disk>(mut self, now: Now, disk: D, last_order: u64, last_serial: u64) -> Player<D> {
        let identity = self.identity.expect("a journal starts with the identity");
        self.ids.set_secret(identity.id_key);
        let Self { settings, predecessor, last_deletion, .. } = self;
        let serials = self.meters.values().map(|meter| meter.counts.serial).chain([self.ended.last_serial()]);
        let mut meters = Meters::new(settings, disk, serials.fold(last_serial, u64::max));
        let mut in_doubt = Vec::new();
        for (slot, StoredMeter { tracker, epoch, forget_ms, counts, events, date, is_in_doubt }) in self.meters {
            in_doubt.extend((is_in_doubt && counts.total > 0).then_some(slot));
            // A slot is written a word at a time, so the process may have died between two of them.
            let sealed_at = counts.sealed_at.unwrap_or(counts.total).min(counts.total);
            let counts = Counts { used: counts.used.min(sealed_at), sealed_at: Some(sealed_at), ..counts };
            let mut meter = Meter::new(tracker, epoch, forget_ms, counts, settings.ask_ahead);
            meter.restore(events, date);
            meter.look_up(&self.catalog);
            meters.insert(slot, meter);
        }
        let mut holds = Holds::new(settings.max_holds, self.is_handed_over);
        for hold in self.holds.into_values() {
            let meter = &mut meters[hold.slot];
            let is_in_meter = hold.tie.is_some_and(|tie| tie.serial == meter.counts().serial);
            let pin = is_in_meter.then(|| meter.credit_mut().restore_pin(hold.amount));
            meter.seal();
            hold.tie.inspect(|&tie| self.ended.restore_pin(tie, hold.amount));
            meters.add_handle(hold.slot);
            holds.add(now, hold, pin);
        }
        let link = Link::new(now, Membership { identity, last_order, predecessor, last_deletion }, self.skew_ms);
        let mut trackers = Trackers::new(self.catalog, meters, holds, self.ended, self.backlog);
        in_doubt.into_iter().for_each(|slot| trackers.void_count(slot));
        Player::new(link, trackers, Admission::new(self.ids, settings.max_waiting))
    }
}
