//! A tracker's conversation with each player: whose turn it is, who owes an answer, and the orders that go out.

use super::roster::MemberId;
use super::seat::Seat;
use super::tracker::Tracker;
use super::{Context, Effect};
use crate::ledger::{Entry, Kind};
use crate::message::{Counted, Down, Expiry, Order, OrderKind};
use crate::strategies::Request;

/// An answer that a player owes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Owed {
    Counter,
    Confirmation,
}

/// Where the conversation with one player stands.
#[derive(Debug, Default)]
pub(super) struct Exchange {
    /// Boxed, like `event`, since most seats of most trackers have none.
    pub request: Option<Box<Request>>,
    pub has_turn: bool,
    pub owed: Option<Owed>,
    /// The number of the order that called for that answer.
    pub owed_since: u64,
    /// The player was told that unreachable credit is in its way, and must be told when that changes.
    pub blocked: bool,
    /// Its last order was credit for one event, which it reports as soon as it counts it.
    pub holds_single: bool,
    /// The event that it last named, kept only while an alarm is near.
    pub event: Option<Box<Counted>>,
}

impl Exchange {
    pub fn request(&self) -> Option<Request> {
        self.request.as_deref().copied()
    }
}

impl Tracker {
    pub(super) fn enqueue(&mut self, seat: Seat, request: Request) {
        let exchange = &mut self.exchanges[seat];
        exchange.request = Some(Box::new(request));
        if !std::mem::replace(&mut exchange.has_turn, true) {
            self.turns.push_back(seat);
        }
    }

    fn owed_count(&mut self, owed: Owed) -> &mut u32 {
        match owed {
            Owed::Counter => &mut self.counters_owed,
            Owed::Confirmation => &mut self.confirmations_owed,
        }
    }

    /// Stops waiting for the seat's answer.
    pub(super) fn stop_awaiting(&mut self, seat: Seat) {
        if let Some(owed) = self.exchanges[seat].owed.take() {
            *self.owed_count(owed) -= 1;
        }
    }

    pub(super) fn is_waiting(&self) -> bool {
        self.counters_owed + self.confirmations_owed > 0
    }

    /// The members that have answered a later ping, and not the order that calls for an answer.
    pub(super) fn defaulters<'a>(&'a self, context: &'a Context) -> impl Iterator<Item = MemberId> + 'a {
        let owed = self.book.accounts().values().zip(self.exchanges.values());
        let owed = owed.filter_map(|(account, exchange)| exchange.owed.map(|_| (account.member, exchange.owed_since)));
        let has_passed =
            |member: MemberId, seq| context.roster[member].link.as_ref().is_some_and(|link| link.last_pong >= seq);
        owed.filter(move |&(member, seq)| has_passed(member, seq)).map(|(member, _)| member)
    }

    /// Sends the seat its figures. Any order but a collection counts as the answer to the seat's request.
    pub(super) fn order(&mut self, seat: Seat, kind: OrderKind, context: &mut Context) {
        let account = self.book.accounts()[seat];
        let member = &context.roster[account.member];
        let link = member.link.as_ref().expect("orders go to live players");
        let expiry = self.book.span.map(|span| {
            let left_us = i128::from(span.end_ms.saturating_sub(context.cluster.wall_ms)) * 1000;
            let at_us = i128::from(context.now.steady_us) + link.clock_offset_us + left_us;
            Expiry { at_us: at_us.clamp(0, u64::MAX.into()) as u64, end_ms: span.end_ms, forget_ms: span.forget_ms() }
        });
        let order = Order {
            tracker: self.name.clone(),
            kind,
            epoch: self.book.epoch,
            limit: account.limit,
            cap: self.book.cap(seat),
            spent: self.book.is_spent() && !self.change_is_open,
            adaptive: !self.traits(context).keeps_paper_rounds,
            expiry,
        };
        let credit = match kind {
            OrderKind::Collect { keep } => keep.min(account.credit()),
            _ => account.credit(),
        };
        let entry = self.enter(account.member, kind.into(), credit, context);
        context.roster.dirty.insert(account.member);
        context.orders += 1;
        let (link, message) = context.roster[account.member].wrap(context.now, Down::Order(order)).expect("it is live");
        let seq = message.seq;
        context.effects.push(Effect::Send { link, message, entry: Some(entry) });

        self.book.note_order(seat, seq);
        self.exchanges[seat].blocked = matches!(kind, OrderKind::Refuse { reach: Some(_) });
        self.exchanges[seat].holds_single = kind == OrderKind::Single;
        let owed = match kind {
            OrderKind::Collect { .. } => Some(Owed::Counter),
            OrderKind::Single | OrderKind::Locate { .. } => Some(Owed::Confirmation),
            _ => None,
        };
        if let Some(owed) = owed {
            self.stop_awaiting(seat);
            (self.exchanges[seat].owed, self.exchanges[seat].owed_since) = (Some(owed), seq);
            *self.owed_count(owed) += 1;
        }
        if !matches!(kind, OrderKind::Collect { .. } | OrderKind::Locate { .. }) {
            self.exchanges[seat].request = None;
        }
    }

    /// Counts one message.
    pub(super) fn enter(&mut self, member: MemberId, kind: Kind, credit: u64, context: &Context) -> Entry {
        let entry = Entry {
            tracker: self.name.clone(),
            player: context.roster[member].record.name.clone(),
            kind,
            paper: kind.is_in_paper() || !self.traits(context).keeps_paper_rounds,
            round: self.round.max(1),
            remainder: self.round_remainder,
            threshold: self.book.threshold(),
            credit,
        };
        self.ledger.add_bounded(&entry);
        entry
    }
}
