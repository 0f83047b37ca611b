//! The player's end of the link: greeting, resynchronisation, orders and reports.

use super::disk::{Closed, Disk, Entry, Slot};
use super::line::{LastWord, Line};
use super::{Outcome, Player, Stage};
use crate::Now;
use crate::message::{
    Down, Envelope, Epoch, Generation, Hello, Order, OrderKind, Report, ReportKind, Sequence, Up, Violation,
};

impl<D: Disk> Player<D> {
    /// Starts a new link, and returns the greeting to open it with. Sync the disk before sending it.
    pub fn connect(&mut self, now: Now, process: u64) -> Hello {
        self.disconnect(now);
        self.stage = Stage::Greeting;
        let (name, generation, cluster) = (self.identity.name.clone(), self.identity.generation, self.identity.cluster);
        Hello { name, generation, process, cluster, last_order: self.last_order }
    }

    /// The link is gone. The player goes on within its credit.
    pub fn disconnect(&mut self, now: Now) {
        self.now = now;
        let stage = std::mem::replace(&mut self.stage, Stage::Offline);
        self.effects.messages.clear();
        self.round_trip.note_disconnect();
        self.closed.iter_mut().for_each(|(_, seq)| *seq = None);
        let acked = std::mem::take(&mut self.sequence).acked;
        // A link that got no further has touched no line, and a failed dial must not cost a walk over all of them.
        if matches!(stage, Stage::Offline | Stage::Greeting | Stage::Listing) {
            return;
        }
        for slot in self.lines.select(|line| matches!(line.last_word, LastWord::Sent(_))) {
            let is_stored = matches!(self.lines[slot].last_word, LastWord::Sent(seq) if seq <= acked);
            self.lines[slot].last_word = if is_stored { LastWord::Stored } else { LastWord::Unsaid };
        }
        for slot in self.lines.select(|line| !line.waiters.is_empty()) {
            self.begin(now, slot);
            self.serve(slot);
        }
    }

    /// Becomes a new generation, after [`crate::message::Rejection::Retired`] or a loss of power.
    ///
    /// The old generation's counts go to the coordinator as its last word.
    pub fn renew(&mut self, now: Now, generation: Generation) {
        self.disconnect(now);
        for slot in self.lines.select(|line| line.epoch != Epoch::NONE) {
            self.begin(now, slot);
            self.lines[slot].last_word = LastWord::Unsaid;
            self.restart_line(slot, Epoch::NONE, None);
        }
        (self.identity.generation, self.last_order) = (generation, 0);
        self.entries.push(Entry::Identity(self.identity.clone()));
    }

    /// Gives all credit back and takes no more. The coordinator ends the link once it has stored that.
    pub fn leave(&mut self, now: Now) {
        self.now = now;
        let is_linked = matches!(self.stage, Stage::Resyncing | Stage::Synced);
        self.stage = Stage::Left;
        for slot in self.lines.select(|_| true) {
            self.seal(slot);
            while !self.lines[slot].waiters.is_empty() {
                self.dismiss_unserved(slot, Outcome::Unavailable);
            }
        }
        if is_linked {
            self.report_everything();
            self.send(Up::Goodbye);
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
        self.now = now;
        match self.stage {
            Stage::Offline | Stage::Left => return Ok(()),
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

        match (self.stage, message.body) {
            (Stage::Greeting, Down::Welcome { cluster, patience_ms, max_trackers }) => {
                if self.identity.cluster.is_some_and(|known| known != cluster) {
                    return Err(Violation("the welcome comes from another cluster"));
                }
                if self.identity.cluster.replace(cluster).is_none() {
                    self.entries.push(Entry::Identity(self.identity.clone()));
                    self.effects.must_sync = true;
                }
                (self.stage, self.patience_ms) = (Stage::Listing, Some(patience_ms));
                self.settings.max_trackers = max_trackers.try_into().unwrap_or(usize::MAX);
                self.listing.clear();
            }
            (Stage::Listing, Down::Defined(names)) => {
                self.listing.extend(names);
                // A long list on a slow link must not look like silence.
                self.send(Up::Pong);
            }
            (Stage::Listing, Down::Listed) => self.resynchronise(),
            (Stage::Resyncing, Down::Synced) => {
                self.stage = Stage::Synced;
                self.send_closed();
                for slot in self.lines.select(|line| !line.is_idle()) {
                    self.begin(now, slot);
                    self.speak(slot);
                }
            }
            (Stage::Resyncing | Stage::Synced, Down::Defined(names)) => self.define(names),
            (Stage::Resyncing | Stage::Synced, Down::Deleted(name)) => self.delete(name),
            (Stage::Resyncing | Stage::Synced, Down::Ping { wall_ms }) => {
                self.send(Up::Pong);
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
        Ok(())
    }

    fn resynchronise(&mut self) {
        self.stage = Stage::Resyncing;
        let listed = std::mem::take(&mut self.listing);
        self.replace_catalog(listed);
        self.report_everything();
        self.send(Up::Resynced);
    }

    /// Seals each line and reports its count, even one that was reported on the last link: the coordinator may not
    /// have stored it.
    fn report_everything(&mut self) {
        self.send_closed();
        self.effects.messages.reserve(self.lines.len() + 1);
        for slot in self.lines.select(|_| true) {
            if !self.lines[slot].is_sealed() || self.lines[slot].awaiting {
                self.seal(slot);
            }
            if self.lines[slot].bound_total() > 0 {
                self.report(slot, ReportKind::Resync, None);
            }
        }
    }

    fn obey(&mut self, order: &Order) -> Result<(), Violation> {
        if order.epoch == Epoch::NONE || order.tracker.is_template() {
            return Err(Violation("an order names no count"));
        }
        let slot = self.lines.find(&order.tracker).unwrap_or_else(|| self.add_line(order.tracker.clone()));
        self.begin(self.now, slot);
        let line = &self.lines[slot];
        if order.epoch < line.epoch || (order.epoch == line.epoch && order.limit < line.counts.used) {
            return Err(Violation("an order goes back on an earlier one"));
        }
        let (is_new, carries_records) = (order.epoch > line.epoch, line.unbound() > 0);
        if is_new {
            self.restart_line(slot, order.epoch, order.expiry.map(|expiry| expiry.forget_ms));
        }
        self.clear_timer(slot);
        self.lines[slot].accept(order, self.now);
        self.lines[slot].terms.may_ask_ahead &= self.settings.ask_ahead;
        if carries_records {
            // Were this lost with the power after they are reported, they would be counted again in the next epoch.
            self.entries.extend(self.lines[slot].entries(slot));
            self.effects.must_sync = true;
        }
        if let Some(expiry) = order.expiry {
            self.timers.insert((expiry.at_us, slot));
            self.expire(slot);
        }

        self.edit_count(slot, Line::cover);
        self.serve(slot);
        let line = &mut self.lines[slot];
        match order.kind {
            OrderKind::Single => self.report(slot, ReportKind::Confirm, None),
            OrderKind::Collect { keep } => {
                line.limit = line.limit.min(line.counts.used.saturating_add(keep));
                self.report(slot, ReportKind::Counter, None);
            }
            OrderKind::Locate { position } => self.report(slot, ReportKind::Confirm, Some(position)),
            OrderKind::Slack | OrderKind::Grant | OrderKind::Refuse { .. } => {}
        }
        self.speak(slot);
        Ok(())
    }

    /// Ends the line's count, and starts one for `epoch` with the records that belonged to none.
    pub(super) fn restart_line(&mut self, slot: Slot, epoch: Epoch, forget_ms: Option<u64>) {
        self.clear_timer(slot);
        let line = &self.lines[slot];
        let is_stored = match line.last_word {
            LastWord::Unsaid => false,
            LastWord::Sent(seq) => seq <= self.sequence.acked,
            LastWord::Stored => true,
        };
        if !is_stored && line.bound_total() > 0 {
            let (tracker, generation) = (line.tracker.clone(), self.identity.generation);
            let closed = Closed { tracker, generation, epoch: line.epoch, total: line.bound_total() };
            self.entries.push(Entry::Closed(closed.clone()));
            self.closed.push_back((closed, None));
            if self.is_synced() {
                self.send_closed();
            }
        }
        let serial = self.next_serial();
        self.lines.edit_queue(slot, |line| line.restart(epoch, serial));
        self.lines[slot].forget_ms = forget_ms;
        self.entries.extend(self.lines[slot].entries(slot));
    }

    fn send_closed(&mut self) {
        let unsent = self.closed.partition_point(|(_, seq)| seq.is_some());
        for place in unsent..self.closed.len() {
            let Closed { tracker, generation, epoch, total } = self.closed[place].0.clone();
            let kind = ReportKind::Close(generation);
            let report =
                Report { tracker, kind, epoch, used: total, total, limit: total, want: 0, demand: 0, event: None };
            self.closed[place].1 = Some(self.send(Up::Report(report)));
        }
    }

    fn note_delivered(&mut self) {
        let delivered = self.closed.partition_point(|(_, seq)| seq.is_some_and(|seq| seq <= self.sequence.acked));
        if delivered > 0 {
            self.closed.drain(..delivered);
            self.entries.push(Entry::Delivered(delivered));
        }
    }

    fn lead(&self, slot: Slot) -> u64 {
        let line = &self.lines[slot];
        if self.settings.ask_ahead { line.pace.lead(self.now, line.counts.total, self.round_trip) } else { 0 }
    }

    /// Sends the request that the line is due to make, if any.
    pub(super) fn speak(&mut self, slot: Slot) {
        if self.is_synced()
            && let Some(kind) = self.lines[slot].request_due(self.lead(slot))
        {
            self.report(slot, kind, None);
            self.round_trip.note_request(self.now, self.sequence.sent);
        }
    }

    fn report(&mut self, slot: Slot, kind: ReportKind, position: Option<u64>) {
        let lead = self.lead(slot);
        let line = &mut self.lines[slot];
        let mut report = line.report(kind, lead);
        if let Some(position) = position {
            report.event = line.event_at(position).filter(|event| event.end <= report.total);
        }
        let seq = self.send(Up::Report(report));
        let line = &mut self.lines[slot];
        if line.is_sealed() && line.last_word == LastWord::Unsaid {
            line.last_word = LastWord::Sent(seq);
        }
    }

    fn send(&mut self, body: Up) -> u64 {
        self.effects.messages.push(self.sequence.wrap(self.now.steady_us, body));
        self.sequence.sent
    }
}
