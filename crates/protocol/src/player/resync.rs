//! Getting in step on a new link: by reporting every count, or where the link resumes, only those that need it.

use super::disk::{Disk, Slot};
use super::meter::Meter;
use super::{Player, Stage};
use crate::message::{ReportKind, Up};

impl Meter {
    /// Whether it expects nothing of the coordinator, and has nothing that the coordinator should not go on without.
    fn is_at_rest(&self) -> bool {
        let is_plain = self.terms.may_ask_ahead && !self.terms.is_single && self.terms.reach == u64::MAX;
        let has_pins = self.pinned().all > 0 || self.has_pin_news();
        let is_covered = self.counts.total == self.counts.used && self.waiters.is_empty();
        // The event that completed a count may be among those of a window that has ended meanwhile.
        let is_closed = self.is_sealed() && self.bound_total() == self.reported;
        (is_plain || is_closed) && is_covered && !has_pins && !self.awaiting && self.request_due(0).is_none()
    }
}

impl<D: Disk> Player<D> {
    /// `heard` is as in [`crate::message::Down::Listed`].
    pub(super) fn resynchronise(&mut self, heard: Option<u64>) {
        self.stage = Stage::Resyncing;
        let listed = std::mem::take(&mut self.listing);
        self.replace_catalog(listed);
        if self.leaving.is_some() {
            self.begin_goodbye();
        }
        if self.stage == Stage::Resyncing {
            match heard {
                Some(heard) => self.report_news(heard),
                None => self.report_everything(),
            }
            self.send(Up::Resynced);
        }
    }

    fn report_past_counts(&mut self) {
        // Dated records go first, since a last word may make their window's row final.
        self.meters.select(|meter| meter.date.is_some()).into_iter().for_each(|slot| self.file_if_due(slot));
        self.send_backlog();
        self.send_closed();
        for report in self.lingering.reports() {
            self.send(Up::Report(report));
        }
    }

    fn give_up_credit(&mut self, slot: Slot) {
        if !self.meters[slot].is_sealed() || self.meters[slot].awaiting {
            self.seal(slot);
        }
        let meter = &mut self.meters[slot];
        meter.waiters.iter_mut().for_each(|waiter| waiter.came_after = 0);
        // Even silence says that the credit is back.
        meter.said_in = self.sent_before + self.sequence.sent + 1;
    }

    fn report_news(&mut self, heard: u64) {
        self.report_past_counts();
        for slot in self.meters.select(|meter| meter.said_in > heard || !meter.is_at_rest()) {
            self.give_up_credit(slot);
            self.report(slot, ReportKind::Resync, None);
        }
    }

    /// Seals each meter and reports its count, even one that was reported on the last link: the coordinator may not
    /// have stored it.
    pub(super) fn report_everything(&mut self) {
        self.report_past_counts();
        self.effects.messages.reserve(self.meters.len() + 1);
        for slot in self.meters.select(|_| true) {
            // The coordinator stores each report of a goodbye as it comes, and whatever is left all at once.
            let gives_back = self.stage == Stage::Left && self.meters[slot].limit > self.meters[slot].counts.used;
            self.give_up_credit(slot);
            let meter = &self.meters[slot];
            let has_more = meter.held() > 0 || meter.has_told_pins || meter.refusals.is_some();
            if meter.bound_total() > 0 || gives_back || has_more {
                self.report(slot, ReportKind::Resync, None);
            }
        }
    }
}
