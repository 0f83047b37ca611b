//! A round's one way out of its tracker. It can look at the players and the time, send orders, and fire alarms.

use super::message_count::MessageCount;
use super::settings::TrackerSettings;
use crate::Name;
use crate::book::{Book, Seat};
use crate::coordinator::clock::Clock;
use crate::coordinator::fleet::Fleet;
use crate::coordinator::history::{Firing, History};
use crate::coordinator::ready::Effect;
use crate::ledger::{Entry, Kind};
use crate::message::{Expiry, Order, OrderKind};
use crate::presence::MemberId;

pub(super) struct Courier<'a> {
    tracker: &'a Name,
    settings: TrackerSettings<'a>,
    messages: &'a mut MessageCount,
    clock: &'a Clock,
    fleet: &'a mut Fleet,
    history: &'a mut History,
}

impl<'a> Courier<'a> {
    pub fn new(
        (tracker, settings): (&'a Name, TrackerSettings<'a>),
        messages: &'a mut MessageCount,
        clock: &'a Clock,
        fleet: &'a mut Fleet,
        history: &'a mut History,
    ) -> Self {
        Self { tracker, settings, messages, clock, fleet, history }
    }

    pub fn settings(&self) -> TrackerSettings<'a> {
        self.settings
    }

    pub fn fleet(&self) -> &Fleet {
        self.fleet
    }

    pub fn uptime_us(&self) -> u64 {
        self.clock.uptime_us()
    }

    /// Whether the seat's player can be sent an order. Its account is live too, unless an answer is late.
    pub fn reaches(&self, book: &Book, seat: Seat) -> bool {
        self.fleet[book[seat].member].is_live()
    }

    pub fn fire(&mut self, firing: Firing) {
        self.history.fire(self.tracker, firing, self.clock, self.fleet.roster());
    }

    pub fn begin_round(&mut self, book: &Book) {
        self.messages.begin_round(book.remainder());
    }

    pub fn begin_sweep(&mut self) {
        self.fleet.note_single_sweep();
    }

    pub fn require_last_order(&mut self, member: MemberId, is_of_sweep: bool) {
        self.fleet.update(member, |member| member.require_last_order(is_of_sweep));
    }

    /// Sends the seat its figures, and returns the order's number.
    pub fn send(&mut self, book: &mut Book, seat: Seat, kind: OrderKind) -> u64 {
        let (account, now) = (book[seat], self.clock.now());
        let expiry = book.span().map(|span| {
            let left_ms = self.clock.time_left_ms(span);
            let at_us = self.fleet.update(account.member, |member| member.time_order(self.tracker, span, now, left_ms));
            Expiry { at_us, end_ms: span.end_ms, forget_ms: span.forget_ms() }
        });
        let order = Order {
            tracker: self.tracker.clone(),
            kind,
            epoch: book.epoch(),
            limit: account.limit,
            cap: book.cap(seat),
            spent: book.is_spent() && !book.targets().is_changing(),
            adaptive: !self.settings.keeps_paper_rounds(),
            threshold: Some(book.threshold()),
            is_kept: self.settings.keeps_history(),
            is_out_of_reach: matches!(kind, OrderKind::Refuse { reach: Some(_) })
                && !(self.fleet.may_grant() && book.has_credit_due_back()),
            awaits_refusal: book.targets().awaits_refusal(),
            expiry,
        };
        let credit = if let OrderKind::Collect { keep } = kind { keep.min(account.credit()) } else { account.credit() };
        let entry = self.enter(book, account.member, kind.into(), credit);
        let seq = self.fleet.order(account.member, order, entry, now);
        book.note_order(seat, seq);
        seq
    }

    pub fn note_received(&mut self, book: &Book, member: MemberId, kind: Kind, credit: u64, bytes: usize) {
        let entry = self.enter(book, member, kind, credit);
        self.fleet.emit(Effect::Received { entry, bytes });
    }

    fn enter(&mut self, book: &Book, member: MemberId, kind: Kind, credit: u64) -> Entry {
        let (tracker, player) = (self.tracker.clone(), self.fleet[member].name().clone());
        let paper = kind.is_in_paper() || !self.settings.keeps_paper_rounds();
        let mut entry =
            Entry { tracker, player, kind, paper, round: 0, remainder: 0, threshold: book.threshold(), credit };
        self.messages.add(&mut entry);
        entry
    }
}
