//! The player's end of the link: greeting, resynchronisation, orders and reports.

use super::disk::{Disk, Entry, Slot};
use super::meter::{LastWord, Meter};
use super::outage::Outage;
use super::{Player, Stage};
use crate::Now;
use crate::compat::{Ability, Revision};
use crate::message::{
    Down, Envelope, Epoch, Generation, Hello, Order, OrderKind, Predecessor, Report, ReportKind, Sequence, Up,
    Violation,
};

impl<D: Disk> Player<D> {
    /// Starts a new link, and returns the greeting to open it with. Sync the disk before sending it.
    pub fn connect(&mut self, now: Now, process: u64) -> Hello {
        self.drop_link(now);
        self.stage = Stage::Greeting;
        let (name, generation, cluster) = (self.identity.name.clone(), self.identity.generation, self.identity.cluster);
        Hello {
            name,
            generation,
            process,
            cluster,
            last_order: self.last_order,
            revision: Revision::CURRENT,
            last_deletion: self.last_deletion,
            predecessor: self.predecessor,
            sent_before: self.leaving.is_none().then_some(self.sent_before),
        }
    }

    /// The link is gone. The player goes on within its credit.
    pub fn disconnect(&mut self, now: Now) {
        let before = self.outage.replace(Outage::Certain);
        self.drop_link(now);
        if before != Some(Outage::Certain) {
            for slot in self.meters.select(|meter| !meter.waiters.is_empty()) {
                self.begin(now, slot);
                self.serve(slot);
            }
        }
    }

    fn drop_link(&mut self, now: Now) {
        self.now = now;
        let stage = std::mem::replace(&mut self.stage, Stage::Offline);
        self.effects.messages.clear();
        self.round_trip.note_disconnect();
        self.reckoning.note_new_link();
        self.backlog.note_new_link();
        self.closed.iter_mut().for_each(|(_, seq)| *seq = None);
        let Sequence { sent, acked, .. } = std::mem::take(&mut self.sequence);
        self.sent_before += sent;
        // A link that got no further has touched no meter, and a failed dial must not cost a walk over all of them.
        if matches!(stage, Stage::Offline | Stage::Greeting | Stage::Listing) {
            return;
        }
        for slot in self.meters.select(|meter| matches!(meter.last_word, LastWord::Sent(_))) {
            let is_stored = matches!(self.meters[slot].last_word, LastWord::Sent(seq) if seq <= acked);
            self.meters[slot].last_word = if is_stored { LastWord::Stored } else { LastWord::Unsaid };
        }
    }

    /// Becomes a new generation, after [`crate::message::Rejection::Retired`] or a loss of power.
    ///
    /// The old generation's counts go to the coordinator as its last word.
    pub fn renew(&mut self, now: Now, generation: Generation) {
        self.disconnect(now);
        self.confirm_holds(u64::MAX);
        for slot in self.meters.select(|meter| meter.epoch != Epoch::NONE) {
            self.begin(now, slot);
            self.meters[slot].last_word = LastWord::Unsaid;
            self.restart_meter(slot, Epoch::NONE, None);
        }
        if self.last_order > 0 {
            self.set_predecessor(Some(Predecessor {
                generation: self.identity.generation,
                last_order: self.last_order,
            }));
        }
        (self.identity.generation, self.last_order) = (generation, 0);
        self.entries.push(Entry::Identity(self.identity.clone()));
    }

    fn set_predecessor(&mut self, predecessor: Option<Predecessor>) {
        if std::mem::replace(&mut self.predecessor, predecessor) != predecessor {
            self.entries.push(Entry::Predecessor(predecessor));
        }
    }

    /// Asks the coordinator to say when nothing is in flight. Returns the number that [`super::Effects::quiet`] must
    /// reach, or `None` if the player is not in step.
    pub fn barrier(&mut self, now: Now) -> Option<u64> {
        self.now = now;
        self.is_synced().then(|| self.send(Up::Barrier))
    }

    /// Handles a message. After a violation, drop the link.
    pub fn receive(&mut self, now: Now, message: Envelope<Down>) -> Result<(), Violation> {
        self.expire_holds(now);
        match self.stage {
            Stage::Offline => return Ok(()),
            Stage::Left => {
                self.sequence.acked = message.ack.clamp(self.sequence.acked, self.sequence.sent);
                self.entries.extend(self.backlog.note_ack(self.sequence.acked));
                return Ok(());
            }
            // The coordinator's numbers run on from earlier links.
            Stage::Greeting => {
                self.sequence = Sequence { received: message.seq.saturating_sub(1), ..Sequence::default() }
            }
            _ => {}
        }
        if !self.sequence.accept(&message)? {
            return Ok(());
        }
        self.round_trip.note_ack(now, message.ack, matches!(message.body, Down::Order(_)));
        self.note_delivered();
        self.heard_us = now.steady_us;

        match (self.stage, message.body) {
            (Stage::Greeting, Down::Welcome { cluster, patience_ms, max_trackers, revision }) => {
                if self.identity.cluster.is_some_and(|known| known != cluster) {
                    return Err(Violation("the welcome comes from another cluster"));
                }
                if self.identity.cluster.replace(cluster).is_none() {
                    self.entries.push(Entry::Identity(self.identity.clone()));
                    self.effects.must_sync = true;
                }
                (self.stage, self.patience_ms) = (Stage::Listing, Some(patience_ms));
                self.settings.max_trackers = max_trackers.try_into().unwrap_or(usize::MAX);
                self.coordinator_revision = revision;
                self.outage = None;
                self.listing = Default::default();
            }
            (Stage::Listing, Down::Defined(names)) => {
                self.listing.defined.extend(names);
                // A long list on a slow link must not look like silence.
                self.send(Up::Pong);
            }
            (Stage::Listing, Down::Reborn(names)) => {
                self.listing.reborn.extend(names);
                self.send(Up::Pong);
            }
            (Stage::Listing, Down::Policies { names, policy }) => self.listing.policies.set(&names, policy),
            (Stage::Resyncing | Stage::Synced, Down::Policies { names, policy }) => self.set_policies(names, policy),
            (Stage::Listing, Down::Schedules { schedules, wall_ms }) => {
                self.note_time(wall_ms);
                self.listing.schedules.set(schedules);
            }
            (Stage::Resyncing | Stage::Synced, Down::Schedules { schedules, wall_ms }) => {
                self.note_time(wall_ms);
                self.set_schedules(schedules);
            }
            (Stage::Listing, Down::Rules(rules)) => self.listing.rules = Some(rules),
            (Stage::Resyncing | Stage::Synced, Down::Rules(rules)) => self.set_rules(rules),
            (Stage::Synced, Down::Ended { tracker, epoch }) => {
                if self.coordinator_revision.has(Ability::EndsAsOrders) {
                    self.last_order = message.seq;
                }
                self.say_last_word(tracker, epoch);
            }
            (Stage::Synced, Down::Peeked(tracker, figures)) => self.note_peeked(tracker, figures),
            (Stage::Listing, Down::Listed { last_deletion, heard, freed_to_ms }) => {
                if freed_to_ms.is_some() {
                    self.last_order = message.seq;
                }
                self.confirm_holds(freed_to_ms.unwrap_or(0));
                self.note_deletion(last_deletion, message.seq);
                self.resynchronise(heard);
            }
            (Stage::Resyncing, Down::Synced) => {
                self.stage = Stage::Synced;
                self.set_predecessor(None);
                self.send_backlog();
                self.send_closed();
                for slot in self.meters.select(|meter| !meter.is_idle() || meter.request_due(0).is_some()) {
                    self.begin(now, slot);
                    self.speak(slot);
                }
            }
            (Stage::Resyncing | Stage::Synced, Down::Defined(names)) => self.define(names),
            (Stage::Resyncing | Stage::Synced, Down::Deleted { name, number }) => {
                self.note_deletion(number, message.seq);
                self.delete(name);
            }
            (Stage::Resyncing | Stage::Synced, Down::Ping { wall_ms }) => {
                self.send(Up::Pong);
                self.note_time(wall_ms);
                self.end_windows(wall_ms);
                self.forget_past(wall_ms);
            }
            (Stage::Synced, Down::Order(order)) => {
                self.last_order = message.seq;
                self.obey(&order)?;
            }
            (Stage::Synced, Down::Full(tracker)) => self.turn_away(&tracker),
            (Stage::Synced, Down::Quiet) => self.effects.quiet = Some(message.ack),
            _ => return Err(Violation("a message is out of turn")),
        }
        self.say_goodbye_if_due();
        Ok(())
    }

    fn obey(&mut self, order: &Order) -> Result<(), Violation> {
        if order.epoch == Epoch::NONE || order.tracker.is_template() {
            return Err(Violation("an order names no count"));
        }
        let slot = self.meters.find(&order.tracker);
        // Had this player learnt of the count, it could put records there, and the count's row would wait for it.
        if slot.is_none() && order.kind == OrderKind::Read && order.limit == 0 {
            self.send(Up::Report(Report::of_total(order.tracker.clone(), ReportKind::Counter, Epoch::NONE, 0)));
            return Ok(());
        }
        let slot = slot.unwrap_or_else(|| self.add_meter(order.tracker.clone()));
        self.begin(self.now, slot);
        let meter = &self.meters[slot];
        if order.epoch < meter.epoch || (order.epoch == meter.epoch && order.limit < meter.floor()) {
            return Err(Violation("an order goes back on an earlier one"));
        }
        let (is_new, carries_records) = (order.epoch > meter.epoch, meter.unbound() > 0);
        let forget_ms = order.expiry.map(|expiry| expiry.forget_ms);
        if is_new {
            self.restart_meter(slot, order.epoch, forget_ms);
        } else if std::mem::replace(&mut self.meters[slot].forget_ms, forget_ms) != forget_ms {
            // The coordinator's time has been taken back, and the count has a new end.
            self.entries.extend(self.meters[slot].entries(slot));
        }
        self.clear_timer(slot);
        let (reach_before, limit_before) = (self.meters[slot].terms.reach, self.meters[slot].limit);
        let is_moved = self.meters[slot].terms.threshold.is_some_and(|before| Some(before) != order.threshold);
        let may_differ = self.meters[slot].is_sealed() || self.meters[slot].is_kept != order.is_kept;
        self.meters[slot].accept(order, self.now);
        if may_differ {
            self.note_kept(slot);
        }
        self.meters[slot].terms.may_ask_ahead &= self.settings.ask_ahead;
        if self.is_shadow(slot) {
            // Only an order brings the cap, by which the player knows what it would refuse.
            self.meters[slot].terms.tells_left = 0;
        }
        if carries_records {
            // Were this lost with the power after they are reported, they would be counted again in the next epoch.
            self.entries.extend(self.meters[slot].entries(slot));
            self.effects.must_sync = true;
        }
        if let Some(expiry) = order.expiry {
            self.timers.insert((expiry.at_us, slot));
            self.first_end_ms = self.first_end_ms.min(expiry.end_ms);
            self.expire(slot);
        }

        self.edit_count(slot, Meter::cover);
        // A question or a refusal that crossed a report must not hand back the credit which that report gave up.
        if !matches!(order.kind, OrderKind::Slack | OrderKind::Grant | OrderKind::Single) {
            let meter = &mut self.meters[slot];
            meter.limit = meter.limit.min(limit_before.max(meter.floor()));
        }
        // The credit may be for an acquire that has passed a blocked one, which must not shut it out again.
        let reach = self.meters[slot].terms.reach;
        self.meters[slot].terms.reach = reach.min(reach_before);
        self.serve(slot);
        let meter = &mut self.meters[slot];
        meter.terms.reach = reach;
        if is_moved {
            // The credit was given under another threshold, and may not be counted after the change has been answered.
            meter.drop_brief_pins();
        }
        match order.kind {
            OrderKind::Single => self.report(slot, ReportKind::Confirm, None),
            OrderKind::Collect { keep } => {
                meter.limit = meter.limit.min(meter.floor().saturating_add(keep));
                meter.collect_pins();
                self.report(slot, ReportKind::Counter, None);
            }
            OrderKind::Read => self.report(slot, ReportKind::Counter, None),
            OrderKind::Locate { position } => self.report(slot, ReportKind::Confirm, Some(position)),
            // Those holds belong to a window that has ended.
            OrderKind::Held { .. } if meter.is_sealed() => {}
            OrderKind::Held { ceiling, asked_in } => {
                self.dismiss_held_out(slot, ceiling, asked_in);
                self.serve(slot);
            }
            OrderKind::Slack | OrderKind::Grant | OrderKind::Refuse { .. } => {}
        }
        self.speak(slot);
        self.watch_idleness(slot);
        Ok(())
    }

    fn lead(&self, slot: Slot) -> u64 {
        let meter = &self.meters[slot];
        if self.settings.ask_ahead { meter.pace.lead(self.now, meter.counts.total, self.round_trip) } else { 0 }
    }

    /// Sends the request that the meter is due to make, if any.
    pub(super) fn speak(&mut self, slot: Slot) {
        if self.is_synced()
            && let Some(kind) = self.meters[slot].request_due(self.lead(slot))
        {
            self.report(slot, kind, None);
            self.round_trip.note_request(self.now, self.sequence.sent);
        }
    }

    pub(super) fn report(&mut self, slot: Slot, kind: ReportKind, position: Option<u64>) {
        let meter = &mut self.meters[slot];
        meter.pace.rate.measure(self.now, meter.counts.total);
        let lead = self.lead(slot);
        let meter = &mut self.meters[slot];
        let mut report = meter.report(kind, lead);
        if let Some(position) = position {
            report.event = meter.event_at(position).filter(|event| event.end <= report.total);
        }
        let seq = self.send(Up::Report(report));
        let meter = &mut self.meters[slot];
        meter.said_in = self.sent_before + seq;
        if meter.is_sealed() && meter.last_word == LastWord::Unsaid {
            meter.last_word = LastWord::Sent(seq);
        }
    }

    pub(super) fn send(&mut self, body: Up) -> u64 {
        self.effects.messages.push(self.sequence.wrap(self.now.steady_us, body));
        self.sequence.sent
    }
}
