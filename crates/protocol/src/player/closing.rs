//! The last word on a count that has ended, which the player keeps until the coordinator has stored it.

use super::Player;
use super::disk::{Closed, Disk, Entry, Slot};
use super::meter::LastWord;
use crate::Name;
use crate::message::{Epoch, Report, ReportKind, Up};

impl Closed {
    pub(super) fn report(&self) -> Report {
        let Self { ref tracker, generation, epoch, total, forget_ms } = *self;
        Report::of_total(tracker.clone(), ReportKind::Close { generation, forget_ms }, epoch, total)
    }
}

impl<D: Disk> Player<D> {
    /// Ends the meter's count, and starts one for `epoch` with the records that belonged to none.
    pub(super) fn restart_meter(&mut self, slot: Slot, epoch: Epoch, forget_ms: Option<u64>) {
        self.clear_timer(slot);
        let is_stored = match self.meters[slot].last_word {
            LastWord::Unsaid => false,
            LastWord::Sent(seq) => seq <= self.sequence.acked,
            LastWord::Stored => true,
        };
        if !is_stored || self.meters[slot].held() > 0 {
            self.close_count(slot);
        }
        let serial = self.next_serial();
        self.meters.edit_queue(slot, |meter| meter.restart(epoch, serial));
        self.meters[slot].forget_ms = forget_ms;
        self.entries.extend(self.meters[slot].entries(slot));
    }

    fn closed_count(&self, slot: Slot) -> Closed {
        let meter = &self.meters[slot];
        Closed {
            tracker: meter.tracker.clone(),
            generation: self.identity.generation,
            epoch: meter.epoch,
            total: meter.bound_total(),
            forget_ms: Some(meter.forget_ms.unwrap_or(0)),
        }
    }

    /// Queues the last word on a count that the meter is about to drop.
    pub(super) fn close_count(&mut self, slot: Slot) {
        let closed = self.closed_count(slot);
        if self.meters[slot].held() > 0 {
            self.linger(slot, closed);
        } else if closed.total > 0 || self.meters[slot].has_told_pins {
            self.queue_closed(closed);
        }
        self.meters[slot].clear_pins();
    }

    pub(super) fn queue_closed(&mut self, closed: Closed) {
        self.entries.push(closed.clone().into());
        self.closed.push_back((closed, None));
        if self.is_synced() {
            self.send_closed();
        }
    }

    /// Answers the coordinator's word that a count has ended. If the meter has moved on, all has been said already,
    /// unless holds stand in the count.
    pub(super) fn say_last_word(&mut self, tracker: Name, epoch: Epoch) {
        let slot = self.meters.find(&tracker).inspect(|&slot| self.file_if_due(slot));
        let slot = slot.filter(|&slot| self.meters[slot].epoch == epoch);
        let Some(slot) = slot else {
            let closed = Closed { tracker, generation: self.identity.generation, epoch, total: 0, forget_ms: None };
            let report = self.lingering.report_on(epoch, closed.generation).unwrap_or_else(|| closed.report());
            self.send(Up::Report(report));
            return;
        };
        if self.meters[slot].held() > 0 {
            self.seal(slot);
            self.restart_meter(slot, Epoch::NONE, None);
            return self.speak(slot);
        }
        // A sealed meter may be awaiting an order for the next count.
        if !self.meters[slot].is_sealed() {
            self.seal(slot);
        }
        let seq = self.send(Up::Report(self.closed_count(slot).report()));
        let meter = &mut self.meters[slot];
        meter.last_word = LastWord::Sent(seq);
        meter.said_in = self.sent_before + seq;
        meter.is_kept = true;
        meter.reported = meter.bound_total();
        meter.tell_pins();
        self.speak(slot);
    }

    pub(super) fn send_closed(&mut self) {
        let unsent = self.closed.partition_point(|(_, seq)| seq.is_some());
        for place in unsent..self.closed.len() {
            self.closed[place].1 = Some(self.send(Up::Report(self.closed[place].0.report())));
        }
    }

    pub(super) fn note_delivered(&mut self) {
        self.entries.extend(self.backlog.note_ack(self.sequence.acked));
        let delivered = self.closed.partition_point(|(_, seq)| seq.is_some_and(|seq| seq <= self.sequence.acked));
        if delivered > 0 {
            self.closed.drain(..delivered);
            self.entries.push(Entry::Delivered(delivered));
        }
    }
}
