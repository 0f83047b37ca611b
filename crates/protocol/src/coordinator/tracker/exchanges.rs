//! A tracker's conversation with each player: whose turn it is, who owes an answer, and the orders that go out.
//!
//! A player whose answer is late is treated, on that tracker alone, as one that has lost its link: first as lapsed, and
//! after the patience as unreachable. Its answer puts it back in step, and it keeps whatever credit it was left.

use std::collections::VecDeque;

use super::courier::Courier;
use super::polls::{Poll, Polls};
use crate::book::{Book, BySeat, Seat};
use crate::compat::Ability;
use crate::coordinator::fleet::Roster;
use crate::coordinator::ready::Ticket;
use crate::message::{Counted, OrderKind, Report, ReportKind};
use crate::presence::{MemberId, Presence};
use crate::strategies::Request;

/// A holder hears again once the others have counted this many thousandths of the threshold. Both ends round down.
const STALEST_THOUSANDTHS: u16 = 99;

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
enum Block {
    #[default]
    None,
    /// If that credit may soon be back, the player's request is kept, with no turn.
    InForce,
    /// The player must get an order to hear of this, whatever it says meanwhile.
    Lifted,
}

/// Where the conversation with one player stands.
#[derive(Debug, Default)]
struct Exchange {
    /// Boxed, like `event`, since most seats of most trackers have none.
    request: Option<Box<Request>>,
    has_turn: bool,
    owed: Option<Owed>,
    /// The number of the order that called for that answer, and when the player began to owe one.
    asked_in: u64,
    asked_us: u64,
    /// The round waits for that answer.
    is_awaited: bool,
    block: Block,
    /// What its last order said of the others' count.
    others_thousandths: u16,
    /// Its last order was credit for one event, which it reports as soon as it counts it.
    holds_single: bool,
    /// The event that it last named, kept only while an alarm is near.
    event: Option<Box<Counted>>,
}

/// A seat was given credit past its bound.
#[derive(Debug)]
struct Excess {
    seat: Seat,
    bound: u64,
    /// When to call it back.
    due_us: u64,
}

#[derive(Debug, Default)]
pub(super) struct Exchanges {
    seats: BySeat<Exchange>,
    /// The seats with a request, oldest first.
    turns: VecDeque<Seat>,
    /// Collections so far on behalf of the request whose turn it is.
    attempts: u8,
    /// How many answers the round waits for.
    counters_owed: u32,
    confirmations_owed: u32,
    excesses: Vec<Excess>,
    polls: Polls,
    /// The earliest deadline, at which [`Exchanges::wake`] is due.
    wake_us: Option<u64>,
}

/// What the others have taken, as an order to the seat would give it, in thousandths of the threshold.
fn others_thousandths(book: &Book, seat: Seat) -> u16 {
    let threshold = book.threshold().max(1);
    (u128::from(threshold.saturating_sub(book.cap(seat))) * 1000 / u128::from(threshold)) as u16
}

impl Exchanges {
    pub fn new(book: &Book) -> Self {
        Self { seats: book.accounts().seats().map(|_| Exchange::default()).collect(), ..Self::default() }
    }

    /// Whether nothing is under way with any player, and new ones would lose nothing that a holder has been told.
    pub fn are_quiet(&self, book: &Book) -> bool {
        let is_quiet = |(seat, exchange): (Seat, &Exchange)| {
            let has_credit = book[seat].is_live_holder() || (book[seat].is_live() && book[seat].credit() > 0);
            let is_told = has_credit && (exchange.holds_single || exchange.others_thousandths > 0);
            exchange.owed.is_none() && exchange.block == Block::None && !is_told
        };
        self.wake_us.is_none() && !self.are_busy() && self.seats.iter().all(is_quiet)
    }

    /// Whether a request or a call waits.
    pub fn are_busy(&self) -> bool {
        self.have_turns() || !self.polls.is_empty()
    }

    // Seats.

    pub fn seat(&mut self, book: &mut Book, member: MemberId, roster: &Roster) -> Seat {
        let seat = book.seat(member, roster[member].presence());
        self.seats.catch_up(book.accounts());
        seat
    }

    /// The book has dropped some accounts. `old_seats` has the seat that each of the others had.
    pub fn reseat(&mut self, old_seats: &BySeat<Seat>) {
        self.seats = old_seats.values().map(|&seat| std::mem::take(&mut self.seats[seat])).collect();
        let new_seat = |old| old_seats.seats().find(|&seat| old_seats[seat] == old);
        self.excesses.retain_mut(|excess| new_seat(excess.seat).map(|seat| excess.seat = seat).is_some());
    }

    /// Returns the exchanges of `book`, which follows `past`. Only the players that wait or are waited for come along.
    pub fn carry_over(&mut self, past: &mut Book, book: &mut Book, is_sweep_due: bool, roster: &Roster) -> Self {
        let mut next = Self { polls: std::mem::take(&mut self.polls), wake_us: self.wake_us, ..Self::default() };
        let mut old_seats = BySeat::default();
        for (old_seat, exchange) in self.seats.iter() {
            let member = past[old_seat].member;
            if past[old_seat].presence != roster[member].presence() {
                past.set_presence(old_seat, roster[member].presence());
            }
            let waits = self.is_blocked(old_seat) || self.request(old_seat).is_some_and(|request| request.waiting);
            if (roster[member].is_live() && (waits || is_sweep_due)) || next.polls.lack(old_seat) {
                let (seat, &Exchange { owed, asked_in, asked_us, .. }) = (next.seat(book, member, roster), exchange);
                old_seats.push(old_seat);
                // The answer that a call waits for will still do. A window may be shorter than it takes to come.
                next.seats[seat] =
                    Exchange { owed: owed.and(Some(Owed::Reading)), asked_in, asked_us, ..Exchange::default() };
                if waits {
                    next.enqueue(seat, self.request(old_seat).unwrap_or(Request::OWED_AN_ORDER));
                }
            }
        }
        next.polls.reseat(&old_seats);
        next
    }

    /// Changes how the seat's credit is treated, and gives the requests that credit was in the way of another turn.
    pub fn set_presence(&mut self, book: &mut Book, seat: Seat, presence: Presence) {
        book.set_presence(seat, presence);
        self.stop_awaiting(seat);
        (self.seats[seat].request, self.seats[seat].block) = (None, Block::None);
        if presence != Presence::Lapsed {
            self.lift_blocks();
        }
    }

    /// The seat's player has a new presence at the coordinator as a whole, so it will not answer what it was asked.
    pub fn follow(&mut self, book: &mut Book, seat: Seat, presence: Presence, courier: &Courier) {
        self.set_presence(book, seat, presence);
        self.seats[seat].owed = None;
        if presence == Presence::Live {
            self.check_max_credit(book, seat, courier);
        } else {
            self.polls.give_up(seat, &book[seat]);
            // Its last order may be lost.
            self.seats[seat].others_thousandths = 0;
        }
    }

    // Requests.

    pub fn request(&self, seat: Seat) -> Option<Request> {
        self.seats[seat].request.as_deref().copied()
    }

    pub fn drop_request(&mut self, seat: Seat) {
        self.seats[seat].request = None;
    }

    pub fn turns(&self) -> impl Iterator<Item = Seat> {
        self.turns.iter().copied()
    }

    pub fn have_turns(&self) -> bool {
        !self.turns.is_empty()
    }

    fn enqueue(&mut self, seat: Seat, request: Request) {
        self.seats[seat].request = Some(Box::new(request));
        if !std::mem::replace(&mut self.seats[seat].has_turn, true) {
            self.turns.push_back(seat);
        }
    }

    /// Takes the request in the report `seq`, which came from a player that had handled our messages up to `ack`.
    pub fn take_request(&mut self, book: &Book, seat: Seat, (seq, ack): (u64, u64), report: &Report, orders: u64) {
        let account = book[seat];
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
        } else if report.awaits_order() || has_queue || is_request {
            let waiting = report.awaits_order() || (has_queue && !needs_no_answer);
            let Report { want, demand, lead, traffic, is_impatient, .. } = *report;
            let amount = if want > 0 { want } else { report.event.as_ref().map_or(0, |event| event.amount) };
            // A collection has the player say its wants again, and that must not make the request any younger.
            let earlier = self.request(seat).filter(|earlier| earlier.want > 0 && !is_request);
            let made = earlier.map_or((seq, orders), |earlier| earlier.made);
            self.enqueue(seat, Request { want, demand, lead, traffic, amount, waiting, is_impatient, made });
        } else if self.seats[seat].has_turn {
            self.drop_request(seat);
        }
        self.announce_lifted_block(seat);
    }

    /// The request whose turn it is.
    pub fn next_request(&mut self) -> Option<(Seat, Request)> {
        while let Some(&seat) = self.turns.front() {
            if let Some(request) = self.request(seat) {
                return Some((seat, request));
            }
            self.end_turn();
        }
        None
    }

    fn end_turn(&mut self) {
        if let Some(seat) = self.turns.pop_front() {
            self.seats[seat].has_turn = false;
        }
        self.attempts = 0;
    }

    pub fn attempts(&self) -> u8 {
        self.attempts
    }

    pub fn note_attempt(&mut self) {
        self.attempts = self.attempts.saturating_add(1);
    }

    // Requests that credit out of reach is in the way of.

    pub fn is_blocked(&self, seat: Seat) -> bool {
        self.seats[seat].block == Block::InForce
    }

    /// Whether a request waits for credit that may soon be back.
    pub fn have_parked_request(&self, book: &Book) -> bool {
        book.has_credit_due_back() && self.seats.seats().any(|seat| self.is_blocked(seat))
    }

    /// Tells the seat whose turn it is that only amounts up to `reach` can be had until other credit is back.
    /// Its request is kept, so as to come before those that the same return brings.
    pub fn park(&mut self, book: &mut Book, seat: Seat, reach: u64, courier: &mut Courier) {
        let request = self.seats[seat].request.take();
        self.order(book, seat, OrderKind::Refuse { reach: Some(reach) }, courier);
        self.end_turn();
        self.seats[seat].request = request;
    }

    /// Gives each blocked request another turn.
    pub fn lift_blocks(&mut self) {
        for seat in self.seats.seats() {
            if self.is_blocked(seat) {
                self.seats[seat].block = Block::Lifted;
                self.announce_lifted_block(seat);
            }
        }
    }

    fn announce_lifted_block(&mut self, seat: Seat) {
        if self.seats[seat].block == Block::Lifted {
            self.enqueue(seat, Request { waiting: true, ..self.request(seat).unwrap_or(Request::OWED_AN_ORDER) });
        }
    }

    // Orders.

    /// Sends an order of the round, which waits for any answer that the order calls for.
    pub fn order(&mut self, book: &mut Book, seat: Seat, kind: OrderKind, courier: &mut Courier) {
        let owed = match kind {
            OrderKind::Collect { .. } => Some(Owed::Counter),
            OrderKind::Single => Some(Owed::Confirmation),
            OrderKind::Locate { .. } => Some(Owed::Event),
            OrderKind::Read => Some(Owed::Reading),
            OrderKind::Slack | OrderKind::Grant | OrderKind::Refuse { .. } | OrderKind::Held { .. } => None,
        };
        self.send(book, seat, kind, owed, courier);
    }

    /// An order that gives or refuses credit counts as the answer to the seat's request.
    pub fn send(&mut self, book: &mut Book, seat: Seat, kind: OrderKind, owed: Option<Owed>, courier: &mut Courier) {
        let seq = courier.send(book, seat, kind);
        if let Some(owed) = owed {
            self.stop_awaiting(seat);
            self.polls.note_question(seat, seq);
            (self.seats[seat].owed, self.seats[seat].asked_in) = (Some(owed), seq);
            // A player that is already late stays so.
            if book[seat].is_live() {
                (self.seats[seat].asked_us, self.seats[seat].is_awaited) = (courier.uptime_us(), owed != Owed::Reading);
                *self.owed_count(owed) += u32::from(owed != Owed::Reading);
                self.wake_by(courier.uptime_us() + courier.settings().patience_us());
            }
        }
        if matches!(kind, OrderKind::Slack | OrderKind::Grant | OrderKind::Single) {
            self.watch_excess(book, seat, courier);
        }
        let exchange = &mut self.seats[seat];
        exchange.others_thousandths = others_thousandths(book, seat);
        if kind != OrderKind::Read {
            let is_block = matches!(kind, OrderKind::Refuse { reach: Some(_) });
            exchange.block = if is_block { Block::InForce } else { Block::None };
            exchange.holds_single = kind == OrderKind::Single;
            let is_question = matches!(kind, OrderKind::Collect { .. } | OrderKind::Locate { .. });
            exchange.request.take_if(|_| !is_question || !exchange.has_turn);
        }
    }

    /// Whether the seat's credit is for one event, which it reports as soon as it counts it.
    pub fn holds_single(&self, seat: Seat) -> bool {
        self.seats[seat].holds_single
    }

    /// Sends its figures again to each holder whose `remaining` has grown stale.
    pub fn refresh_holders(&mut self, book: &mut Book, courier: &mut Courier) {
        if book.gone() < book.threshold() / 11 || !courier.settings().limits_doubt() {
            return;
        }
        for seat in self.seats.seats() {
            let (account, exchange) = (book[seat], &self.seats[seat]);
            // Any other is about to get an order.
            let is_quiet = exchange.owed.is_none() && !exchange.has_turn;
            if account.is_live()
                && account.credit() > 0
                && is_quiet
                && others_thousandths(book, seat) >= exchange.others_thousandths + STALEST_THOUSANDTHS
                && courier.fleet()[account.member].has(Ability::Refreshes)
            {
                // A grant would lift a block, turn credit for one event into credit for any, or hand back the credit of
                // a hold that has just ended, which a lowered threshold may have no room for.
                let is_plain =
                    exchange.block == Block::None && !exchange.holds_single && book.pool_under_threshold() >= 0;
                self.order(book, seat, if is_plain { OrderKind::Grant } else { OrderKind::Read }, courier);
            }
        }
    }

    // Answers.

    pub fn await_counters(&self) -> bool {
        self.counters_owed > 0
    }

    pub fn await_confirmations(&self) -> bool {
        self.confirmations_owed > 0
    }

    fn owed_count(&mut self, owed: Owed) -> &mut u32 {
        if owed == Owed::Counter { &mut self.counters_owed } else { &mut self.confirmations_owed }
    }

    /// Lets the round go on without the seat's answer.
    fn stop_awaiting(&mut self, seat: Seat) {
        if let (Some(owed), true) = (self.seats[seat].owed, std::mem::take(&mut self.seats[seat].is_awaited)) {
            *self.owed_count(owed) -= 1;
        }
    }

    /// Returns whether a report that acknowledges `ack` leaves the seat with no answer to give.
    pub fn take_answer(&mut self, seat: Seat, ack: u64) -> bool {
        self.polls.note_report(seat, ack);
        let has_answered = ack >= self.seats[seat].asked_in;
        if has_answered {
            self.stop_awaiting(seat);
            self.seats[seat].owed = None;
        }
        has_answered
    }

    pub fn event(&self, seat: Seat) -> Option<&Counted> {
        self.seats[seat].event.as_deref()
    }

    pub fn set_event(&mut self, seat: Seat, event: Option<Counted>) {
        self.seats[seat].event = event.map(Box::new);
    }

    // Deadlines.

    pub fn wake_us(&self) -> Option<u64> {
        self.wake_us
    }

    fn wake_by(&mut self, due_us: u64) {
        self.wake_us = Some(self.wake_us.map_or(due_us, |wake_us| wake_us.min(due_us)));
    }

    /// Waits no longer than the grace for answers that hold up an acquire or a sweep. Returns whether it has given up any.
    pub fn give_up_on_late(&mut self, book: &mut Book, is_sweep_due: bool, courier: &Courier) -> bool {
        let has_caller = |seat| self.request(seat).is_some_and(|request| request.want > 0);
        if !is_sweep_due && !self.turns().any(has_caller) {
            return false;
        }
        let mut has_given_up = false;
        for seat in self.seats.seats() {
            let exchange = &self.seats[seat];
            let due_us = exchange.asked_us + courier.fleet().grace_us();
            if !exchange.is_awaited || exchange.owed == Some(Owed::Event) {
                // Nothing can go on without the event that an alarm is to name.
            } else if due_us > courier.uptime_us() {
                self.wake_by(due_us);
            } else {
                self.set_presence(book, seat, Presence::Lapsed);
                has_given_up = true;
            }
        }
        has_given_up
    }

    /// When the seat's answer is overdue, if it owes one.
    fn due_us(&self, seat: Seat, courier: &Courier) -> Option<u64> {
        self.seats[seat].owed.map(|_| self.seats[seat].asked_us + courier.settings().patience_us())
    }

    /// Acts on the answers that are overdue, and returns whether it has given up any. `defaulters` gets the members
    /// that have answered a later ping, and not the order before it.
    pub fn wake(&mut self, book: &mut Book, defaulters: &mut Vec<MemberId>, courier: &Courier) -> bool {
        let (now_us, mut has_given_up) = (courier.uptime_us(), false);
        self.wake_us = None;
        for seat in self.seats.seats() {
            let Some(due_us) = self.due_us(seat, courier) else { continue };
            let (account, exchange) = (book[seat], &self.seats[seat]);
            if due_us > now_us {
                self.wake_by(due_us);
                continue;
            }
            if courier.fleet()[account.member].link().is_some_and(|link| link.has_passed(exchange.asked_in)) {
                defaulters.push(account.member);
            } else if exchange.owed != Some(Owed::Reading) && account.presence != Presence::Unreachable {
                self.set_presence(book, seat, Presence::Unreachable);
                has_given_up = true;
            }
            self.wake_by(now_us + courier.settings().patience_us());
        }
        has_given_up
    }

    // Credit past the bound.

    /// The seat's request has just been granted. If that passes the bound, it has a moment in which to use the credit.
    fn watch_excess(&mut self, book: &Book, seat: Seat, courier: &Courier) {
        let Some(request) = self.request(seat) else { return };
        let bound = courier.settings().bound(book, seat, request);
        if courier.settings().is_past(bound, &book[seat], request) {
            self.call_back_soon(seat, bound, courier);
        } else if let Some(excess) = self.excesses.iter_mut().find(|excess| excess.seat == seat) {
            excess.bound = bound;
        }
    }

    /// The seat may have come by credit past `max_credit` in some other way than a grant, such as a link that resumes.
    pub fn check_max_credit(&mut self, book: &Book, seat: Seat, courier: &Courier) {
        if let Some(bound) =
            courier.settings().max_credit().filter(|&it| book[seat].credit() - book[seat].collected > it)
        {
            self.call_back_soon(seat, bound, courier);
        }
    }

    fn call_back_soon(&mut self, seat: Seat, bound: u64, courier: &Courier) {
        let due_us = courier.uptime_us() + courier.settings().excess_us();
        self.excesses.retain(|excess| excess.seat != seat);
        self.excesses.push(Excess { seat, bound, due_us });
        self.wake_by(due_us);
    }

    pub fn recall_excesses(&mut self, book: &mut Book, is_sweep_due: bool, courier: &mut Courier) {
        for Excess { seat, bound, mut due_us } in std::mem::take(&mut self.excesses) {
            if book[seat].credit() - book[seat].collected <= bound || !courier.reaches(book, seat) {
                continue;
            }
            if due_us <= courier.uptime_us() {
                if self.seats[seat].owed.is_none() && !is_sweep_due {
                    self.send(book, seat, OrderKind::Collect { keep: bound }, Some(Owed::Reading), courier);
                }
                // A grant may cross the answer, and then the credit has not come back.
                due_us = courier.uptime_us() + courier.fleet().grace_us();
            }
            self.excesses.push(Excess { seat, bound, due_us });
            self.wake_by(due_us);
        }
    }

    // Operators' calls.

    pub fn polls(&self) -> &Polls {
        &self.polls
    }

    pub fn add_poll(&mut self, ticket: Ticket, book: &Book) {
        self.polls.add(ticket, book);
    }

    /// Asks the players that some call has yet to ask, and returns the polls that have heard all that they will.
    pub fn poll(&mut self, book: &mut Book, courier: &mut Courier) -> Vec<Poll> {
        for seat in self.seats.seats() {
            if !courier.reaches(book, seat) || self.due_us(seat, courier).is_some_and(|it| it <= courier.uptime_us()) {
                self.polls.give_up(seat, &book[seat]);
            }
            // One question at a time, since a report that crosses an order asks for nothing.
            if self.seats[seat].owed.is_none() && self.polls.have_yet_to_ask(seat) {
                self.order(book, seat, OrderKind::Read, courier);
            }
        }
        if book.targets().is_changing() { Vec::new() } else { self.polls.take_finished() }
    }
}
