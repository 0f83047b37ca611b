//! A tracker's conversation with each player: whose turn it is, who owes an answer, and the orders that go out.

use super::roster::{MemberId, Presence};
use super::seat::Seat;
use super::tracker::Tracker;
use super::{Context, Effect};
use crate::ledger::{Entry, Kind};
use crate::message::{Counted, Down, Expiry, Order, OrderKind};
use crate::strategies::Request;

/// An answer that a player owes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Owed {
    /// Its part of a collection.
    Counter,
    /// What became of a grant for one event.
    Confirmation,
    /// The event that an alarm is to name.
    Event,
    /// A count that no round waits for.
    Reading,
}

/// Whether a player takes unreachable credit to be in its way, so that it asks only for small amounts.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) enum Block {
    #[default]
    None,
    /// If that credit may soon be back, the player's request is kept, with no turn.
    InForce,
    /// The player must get an order to hear of this, whatever it says meanwhile.
    Lifted,
}

/// Where the conversation with one player stands.
#[derive(Debug, Default)]
pub(super) struct Exchange {
    /// Boxed, like `event`, since most seats of most trackers have none.
    pub request: Option<Box<Request>>,
    pub has_turn: bool,
    pub owed: Option<Owed>,
    /// The number of the order that called for that answer, and when the player began to owe one.
    pub asked_in: u64,
    pub asked_us: u64,
    /// The round waits for that answer.
    pub is_awaited: bool,
    pub block: Block,
    /// What its last order said of the others' count.
    pub others_thousandths: u16,
    /// Its last order was credit for one event, which it reports as soon as it counts it.
    pub holds_single: bool,
    /// The event that it last named, kept only while an alarm is near.
    pub event: Option<Box<Counted>>,
}

impl Exchange {
    /// What is left of it in the next count: an answer may still be owed, though no round waits for it.
    pub fn carried_over(&self) -> Self {
        let Self { owed, asked_in, asked_us, .. } = *self;
        Self { owed: owed.map(|_| Owed::Reading), asked_in, asked_us, ..Self::default() }
    }

    pub fn is_blocked(&self) -> bool {
        self.block == Block::InForce
    }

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
        if owed == Owed::Counter { &mut self.counters_owed } else { &mut self.confirmations_owed }
    }

    /// Lets the round go on without the seat's answer.
    fn stop_awaiting(&mut self, seat: Seat) {
        let exchange = &mut self.exchanges[seat];
        if let Some(owed) = exchange.owed.filter(|_| std::mem::take(&mut exchange.is_awaited)) {
            *self.owed_count(owed) -= 1;
        }
    }

    /// The seat has answered, or never will.
    pub(super) fn clear_owed(&mut self, seat: Seat) {
        self.stop_awaiting(seat);
        self.exchanges[seat].owed = None;
    }

    /// Whether the seat's player can be sent an order. Its account is live too, unless an answer is late.
    pub(super) fn is_in_step(&self, seat: Seat, context: &Context) -> bool {
        context.roster[self.book.accounts()[seat].member].presence == Presence::Live
    }

    /// Changes how the seat's credit is treated, and gives the requests that credit was in the way of another turn.
    pub(super) fn set_presence(&mut self, seat: Seat, presence: Presence) {
        self.book.set_presence(seat, presence);
        self.stop_awaiting(seat);
        self.exchanges[seat].request = None;
        self.exchanges[seat].block = Block::None;
        self.disturbed = true;
        if presence != Presence::Lapsed {
            self.lift_blocks();
        }
    }

    /// Gives another turn to each request that credit out of reach was in the way of.
    pub(super) fn lift_blocks(&mut self) {
        for seat in self.exchanges.seats() {
            if self.exchanges[seat].is_blocked() {
                self.exchanges[seat].block = Block::Lifted;
                self.announce_lifted_block(seat);
            }
        }
    }

    /// Makes sure that the seat gets an order, if its block is lifted.
    pub(super) fn announce_lifted_block(&mut self, seat: Seat) {
        if self.exchanges[seat].block == Block::Lifted {
            let request = self.exchanges[seat].request().unwrap_or(Request::OWED_AN_ORDER);
            self.enqueue(seat, Request { waiting: true, ..request });
        }
    }

    /// Tells the seat whose turn it is that only amounts up to `reach` can be had until other credit is back.
    /// Its request is kept, so as to come before those that the same return brings.
    pub(super) fn park(&mut self, seat: Seat, reach: u64, context: &mut Context) {
        let request = self.exchanges[seat].request.take();
        self.order(seat, OrderKind::Refuse { reach: Some(reach) }, context);
        self.end_turn();
        self.exchanges[seat].request = request;
    }

    /// Whether a request waits for credit that may soon be back.
    pub(super) fn has_parked_request(&self) -> bool {
        self.book.has_credit_due_back() && self.exchanges.values().any(Exchange::is_blocked)
    }

    pub(super) fn end_turn(&mut self) {
        if let Some(seat) = self.turns.pop_front() {
            self.exchanges[seat].has_turn = false;
        }
        self.attempts = 0;
    }

    /// Sends an order of the round, which waits for any answer that the order calls for.
    pub(super) fn order(&mut self, seat: Seat, kind: OrderKind, context: &mut Context) {
        let owed = match kind {
            OrderKind::Collect { .. } => Some(Owed::Counter),
            OrderKind::Single => Some(Owed::Confirmation),
            OrderKind::Locate { .. } => Some(Owed::Event),
            OrderKind::Read => Some(Owed::Reading),
            OrderKind::Slack | OrderKind::Grant | OrderKind::Refuse { .. } | OrderKind::Held { .. } => None,
        };
        self.send(seat, kind, owed, context);
    }

    /// Sends the seat its figures. An order that gives or refuses credit counts as the answer to the seat's request.
    pub(super) fn send(&mut self, seat: Seat, kind: OrderKind, owed: Option<Owed>, context: &mut Context) {
        let account = self.book.accounts()[seat];
        let link = context.roster[account.member].link.as_mut().expect("orders go to live players");
        self.book.span.inspect(|span| link.note_window(&self.name, span.length_ms()));
        let offset_us = link.clock_offset_us;
        let expiry = self.book.span.map(|span| {
            let left_us = i128::from(context.time_left_ms(span)) * 1000;
            let at_us = i128::from(context.now.steady_us) + offset_us + left_us;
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
            threshold: Some(self.book.threshold()),
            is_kept: self.definition.retention().0.is_some(),
            is_out_of_reach: matches!(kind, OrderKind::Refuse { reach: Some(_) })
                && !(context.may_grant() && self.book.has_credit_due_back()),
            awaits_refusal: self.book.awaits_refusal(),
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
        if let Some(owed) = owed {
            self.note_owed(seat, owed, seq, context);
        }
        if matches!(kind, OrderKind::Slack | OrderKind::Grant | OrderKind::Single) {
            self.watch_excess(seat, context);
        }
        self.exchanges[seat].others_thousandths = self.others_thousandths(seat);
        let exchange = &mut self.exchanges[seat];
        if kind != OrderKind::Read {
            let is_block = matches!(kind, OrderKind::Refuse { reach: Some(_) });
            exchange.block = if is_block { Block::InForce } else { Block::None };
            exchange.holds_single = kind == OrderKind::Single;
            let is_question = matches!(kind, OrderKind::Collect { .. } | OrderKind::Locate { .. });
            exchange.request.take_if(|_| !is_question || !exchange.has_turn);
        }
    }

    fn note_owed(&mut self, seat: Seat, owed: Owed, seq: u64, context: &mut Context) {
        self.stop_awaiting(seat);
        self.sweep.note_question(seat, seq);
        let exchange = &mut self.exchanges[seat];
        exchange.owed = Some(owed);
        exchange.asked_in = seq;
        // A player that is already late stays so.
        if self.book.accounts()[seat].is_live() {
            exchange.asked_us = context.uptime_us;
            exchange.is_awaited = owed != Owed::Reading;
            *self.owed_count(owed) += u32::from(owed != Owed::Reading);
            self.wake_at(context.uptime_us + context.settings.patience_ms * 1000, context);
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
