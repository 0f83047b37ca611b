//! What a player's report does to its tracker.

use super::alarms::ring_refusal;
use super::book::Book;
use super::context::Context;
use super::roster::{MemberId, Presence};
use super::seat::Seat;
use super::tracker::Tracker;
use crate::message::{Epoch, Pinned, Report, ReportKind, Violation};
use crate::strategies::Request;

/// Where a report lies in its link.
#[derive(Clone, Copy, Debug)]
pub(super) struct Place {
    pub seq: u64,
    /// The last of our messages that its sender had handled.
    pub ack: u64,
}

impl Tracker {
    pub(super) fn receive(
        &mut self,
        member: MemberId,
        Place { seq, ack }: Place,
        report: &Report,
        context: &mut Context,
    ) -> Result<(), Violation> {
        if let ReportKind::Close { .. } = report.kind {
            if let Some(owner) = context.roster.known_owner(member, report) {
                self.close(owner, report.epoch, report.total, report.pinned, context);
            }
            return Ok(());
        }
        let awaits = report.awaits_order();
        let amount = report.event.as_ref().filter(|_| report.want == 0).map_or(report.want, |event| event.amount);
        let is_current = report.epoch == self.book.epoch;
        if !is_current {
            self.merge_past(member, ack, report, context)?;
            if !awaits && self.book.find(member).is_none() {
                return Ok(());
            }
        }
        let seat = self.seat(member, context);
        if is_current {
            self.merge_current(seat, ack, report, context)?;
        } else if report.kind == ReportKind::Counter && report.epoch == Epoch::NONE {
            self.book.note_onlooker(seat, ack);
        }
        self.sweep.note_report(seat, ack);
        if ack >= self.exchanges[seat].asked_in {
            self.clear_owed(seat);
            if self.is_in_step(seat, context) && !self.book.accounts()[seat].is_live() {
                self.set_presence(seat, Presence::Live);
            }
        }

        let account = self.book.accounts()[seat];
        let has_queue = account.total.saturating_add(account.pinned) > account.limit && report.total > report.used;
        let is_request = matches!(report.kind, ReportKind::Notify | ReportKind::Ask);
        let needs_no_answer = matches!(report.kind, ReportKind::Tell | ReportKind::Return | ReportKind::Notice);
        if !account.is_live() {
            // It is resynchronising or owes an answer, and asks afterwards.
        } else if ack < account.last_order {
            // The order that this report crossed makes the player state its wants again, but not its records.
            if has_queue {
                self.enqueue(seat, Request::OWED_AN_ORDER);
            }
        } else if awaits || has_queue || is_request {
            let waiting = awaits || (has_queue && !needs_no_answer);
            let Report { want, demand, lead, traffic, is_impatient, .. } = *report;
            // A collection has the player say its wants again, and that must not make the request any younger.
            let earlier = self.exchanges[seat].request().filter(|earlier| earlier.want > 0 && !is_request);
            let made = earlier.map_or((seq, context.orders), |earlier| earlier.made);
            self.enqueue(seat, Request { want, demand, lead, traffic, amount, waiting, is_impatient, made });
        } else if self.exchanges[seat].has_turn {
            self.exchanges[seat].request = None;
        }
        self.announce_lifted_block(seat);
        Ok(())
    }

    fn merge_current(&mut self, seat: Seat, ack: u64, report: &Report, context: &mut Context) -> Result<(), Violation> {
        let before = self.book.accounts()[seat];
        merge(&mut self.book, seat, ack, report)?;
        ring_refusal(&self.name, &mut self.book, seat, report, context);
        // A late answer has put events ahead of the one that is being sought, so the search starts again.
        self.locating.take_if(|(asked, _)| *asked != seat && self.book.accounts()[seat].used > before.used);
        // An order that crossed the end of a collected pin has handed its credit back.
        if let Some(bound) = self.definition.max_credit.filter(|_| report.pinned.collected < before.collected) {
            self.note_excess(seat, bound, context);
        }
        self.exchanges[seat].event = report.event.clone().map(Box::new);
        if report.pinned.all < before.pinned || (before.has_brief_pin && !report.pinned.is_brief) {
            self.lift_blocks();
        }
        Ok(())
    }

    fn merge_past(
        &mut self,
        member: MemberId,
        ack: u64,
        report: &Report,
        context: &mut Context,
    ) -> Result<(), Violation> {
        if let Some(book) = self.previous.as_mut().filter(|book| book.epoch == report.epoch) {
            let seat = book.seat(member, context.roster[member].presence);
            merge(book, seat, ack, report)?;
            ring_refusal(&self.name, book, seat, report, context);
            self.ring_past(|crosser| report.event.as_ref().filter(|_| crosser == seat), context);
        }
        Ok(())
    }

    /// Takes the last word on a count. An earlier generation's may be stale, so its credit stays written off.
    pub(super) fn close(&mut self, owner: MemberId, epoch: Epoch, total: u64, pins: Pinned, context: &mut Context) {
        if epoch == self.book.epoch {
            let seat = self.seat(owner, context);
            // A position that was reckoned with this write-off must not pass for exact once the truth replaces it.
            let account = self.book.accounts()[seat];
            self.locating.take_if(|_| account.presence == Presence::Retired && account.credit() > 0);
            if account.pinned > 0 {
                // Pins that were written off stay so, since others may have been refused for them.
                self.book.doubt(seat, account.total.saturating_add(account.pinned).min(crate::MAX_COUNT));
            }
            self.book.merge(seat, total, total, pins);
        } else if let Some(book) = self.previous.as_mut().filter(|book| book.epoch == epoch) {
            let seat = book.seat(owner, context.roster[owner].presence);
            book.merge(seat, total, total, pins);
            if context.roster[owner].link.is_some() {
                book.lower(seat, total.saturating_add(pins.all));
            }
            self.ring_past(|_| None, context);
        }
    }
}

fn merge(book: &mut Book, seat: Seat, ack: u64, report: &Report) -> Result<(), Violation> {
    let account = book.accounts()[seat];
    if report.limit > account.limit {
        return Err(Violation("a report claims credit that was never granted"));
    }
    if ack >= account.last_order {
        book.lower(seat, report.limit);
    }
    book.merge(seat, report.used, report.total, report.pinned);
    book.refused = book.refused.saturating_add(report.refused).min(crate::MAX_COUNT);
    Ok(())
}
