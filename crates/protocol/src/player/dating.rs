//! Giving each record the window in which it happened, where no order comes in time to bind it to a count.
//!
//! A meter's first unbound record gets a date. If that date's window ends with no order, all its unbound records move
//! to the backlog, and the next one starts afresh.

use std::collections::BTreeMap;

use super::Player;
use super::disk::{Date, Disk, Entry, Slot};
use crate::Name;
use crate::compat::Ability;
use crate::message::{Dated, Schedule, Up};
use crate::window::Window;

/// On a healthy link an order comes within this part of the patience, and this many round trips.
const PATIENCE_PARTS: u64 = 30;
const ROUND_TRIPS: u64 = 4;

/// The trackers and templates that have windows.
#[derive(Debug, Default, PartialEq, Eq)]
pub(super) struct Schedules(BTreeMap<Name, Schedule>);

impl Schedules {
    pub fn set(&mut self, schedules: impl IntoIterator<Item = (Name, Schedule)>) {
        for (name, schedule) in schedules {
            _ = if schedule.window == Window::None { self.0.remove(&name) } else { self.0.insert(name, schedule) };
        }
    }

    /// What turns these into `next`.
    pub fn changes_to(&self, next: Self) -> Vec<(Name, Schedule)> {
        let gone = self.0.keys().filter(|name| !next.0.contains_key(*name));
        let gone: Vec<_> = gone.map(|name| (name.clone(), Schedule::default())).collect();
        next.0.into_iter().filter(|(name, schedule)| self.0.get(name) != Some(schedule)).chain(gone).collect()
    }

    pub fn entry(&self) -> Entry {
        Entry::Schedules(self.0.clone().into_iter().collect())
    }
}

impl<D: Disk> Player<D> {
    pub(super) fn set_schedules(&mut self, schedules: Vec<(Name, Schedule)>) {
        if !schedules.is_empty() {
            self.schedules.set(schedules.iter().cloned());
            self.entries.push(Entry::Schedules(schedules));
        }
    }

    pub(super) fn note_time(&mut self, wall_ms: u64) {
        if wall_ms > 0 {
            self.entries.extend(self.reckoning.note(self.now, wall_ms).map(Entry::Skew));
        }
    }

    /// Dates the meter's unbound records, if they have no date and their tracker has windows.
    pub(super) fn date_records(&mut self, slot: Slot) {
        let meter = &self.meters[slot];
        if meter.unbound() == 0 || meter.date.is_some() {
            return;
        }
        let Some(schedule) = self.source(&meter.tracker).and_then(|source| self.schedules.0.get(source)) else {
            return;
        };
        // An order that is about to come puts a record in the window that is open by then. Dating it likewise keeps a
        // healthy cluster from adding to windows that it has closed.
        let patience_ms = self.patience_ms.unwrap_or(0);
        let is_healthy = self.is_linked() && (self.now.steady_us - self.heard_us) / 1000 < patience_ms / 3;
        let delay_ms = patience_ms / PATIENCE_PARTS + ROUND_TRIPS * self.round_trip.estimate_us() / 1000;
        let at_ms = self.reckoning.wall_ms(self.now).saturating_add(if is_healthy { delay_ms } else { 0 });
        let Some(span) = schedule.span_at(at_ms) else { return };
        let date = Date { at_ms, end_ms: span.end_ms, forget_ms: (!schedule.is_kept).then(|| span.forget_ms()) };
        self.meters[slot].date = Some(Box::new(date));
        self.entries.push(Entry::Date(slot, date));
    }

    /// Moves the meter's unbound records to the backlog if their window has ended.
    pub(super) fn file_if_due(&mut self, slot: Slot) {
        if self.meters[slot].date.as_ref().is_some_and(|date| date.end_ms <= self.reckoning.wall_ms(self.now)) {
            self.file(slot);
        }
    }

    /// Moves the meter's unbound records to the backlog.
    pub(super) fn file(&mut self, slot: Slot) {
        self.take_lane(slot);
        let wall_ms = self.reckoning.wall_ms(self.now);
        let (serial, meter) = (self.next_serial(), &self.meters[slot]);
        let (at_ms, forget_ms) = meter.date.as_ref().map_or((wall_ms, None), |date| (date.at_ms, date.forget_ms));
        let dated = Dated {
            tracker: meter.tracker.clone(),
            generation: self.identity.generation,
            number: self.backlog.next_number(self.now),
            at_ms,
            amount: meter.unbound(),
            last_deletion: self.last_deletion.unwrap_or(0),
        };
        self.entries.push(Entry::Dated(dated.clone(), forget_ms));
        self.backlog.add(dated, forget_ms);
        self.backlog.forget_past(wall_ms);
        // The total falls, and a slot that still has the higher one must not pass for newer than the journal.
        self.retie_holds(slot, serial);
        self.meters.edit_queue(slot, |meter| meter.drop_unbound(serial));
        self.entries.extend(self.meters[slot].entries(slot));
        // Were this lost with the power after it is sent, the records would be counted twice.
        self.effects.must_sync = true;
        if self.is_synced() {
            self.send_backlog();
        }
    }

    pub(super) fn send_backlog(&mut self) {
        while let Some(dated) = self.backlog.next_unsent().filter(|_| self.coordinator_revision.has(Ability::Dates)) {
            let number = dated.number;
            let seq = self.send(Up::Dated(dated));
            self.backlog.note_sent(seq, number);
        }
    }
}
