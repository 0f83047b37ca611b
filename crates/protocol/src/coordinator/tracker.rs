//! One tracker: its books, and what players, changes and windows do to them. `rounds.rs` decides what it does next.

use std::collections::VecDeque;
use std::sync::Arc;

use super::Context;
use super::book::Book;
use super::courtesy::Courtesy;
use super::deadlines::Excess;
use super::exchange::Exchange;
use super::roster::{MemberId, Presence};
use super::seat::{BySeat, Seat};
use super::stored::{DefinitionRecord, TrackerRecord};
use super::sweep::Sweep;
use crate::Name;
use crate::definition::Definition;
use crate::ledger::Ledger;
use crate::message::{OrderKind, Policy};
use crate::strategies::{Request, Strategy, StrategyName, Traits};
use crate::window::Span;

/// Where the current round stands.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Phase {
    /// There is no round until somebody asks.
    Idle,
    /// The next round starts as soon as it can.
    Due,
    Open,
    Collecting,
}

/// How soon a change to a tracker must be stored.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Urgency {
    Now,
    /// Only once something rests on it. A resynchronisation touches every tracker, and can be lost without harm: the
    /// stored record then has the higher limit, and the player reports again on its next link.
    Later,
    /// The input changes nothing that is stored, unless it leads to an order or an alarm.
    Never,
}

#[derive(Debug)]
pub(crate) struct Tracker {
    /// It is among the trackers that a later flush stores.
    pub(super) is_postponed: bool,
    pub(super) name: Name,
    pub(super) definition: Arc<Definition>,
    /// That of the definition which it last took.
    calendar: u32,
    born: u64,
    pub(super) book: Book,
    pub(super) previous: Option<Box<Book>>,
    pub(super) ledger: Ledger,
    /// Built when the first round opens, and dropped when the window or the definition changes.
    pub(super) strategy: Option<Box<dyn Strategy>>,
    pub(super) phase: Phase,
    pub(super) round: u64,
    pub(super) round_remainder: u64,
    /// Something other than the flow of events has touched this round.
    pub(super) disturbed: bool,
    /// Collections so far on behalf of the request whose turn it is.
    pub(super) attempts: u8,
    pub(super) exchanges: BySeat<Exchange>,
    /// The seats with a request, oldest first.
    pub(super) turns: VecDeque<Seat>,
    pub(super) counters_owed: u32,
    pub(super) confirmations_owed: u32,
    /// The seat that was asked to name the event at a position.
    pub(super) locating: Option<(Seat, u64)>,
    /// [`Context::orders`] when the last collection began that asked every player with a pin.
    pub(super) pins_asked_at: Option<u64>,
    /// The definition has changed, and alarms wait until every count is in.
    pub(super) change_is_open: bool,
    pub(super) sweep: Sweep,
    pub(super) courtesy: Option<Box<Courtesy>>,
    pub(super) excess: Vec<Excess>,
    /// Its entry in the coordinator's timers.
    pub(super) timer_us: Option<u64>,
}

impl Tracker {
    pub(super) fn new(name: Name, declared: &DefinitionRecord, context: &mut Context) -> Self {
        let definition = declared.definition.of(&name);
        let book = context.new_book(&definition);
        let born = context.cluster.last_deletion;
        Self { calendar: declared.calendar, born, ..Self::with_book(name, definition, book) }
    }

    fn with_book(name: Name, definition: Arc<Definition>, book: Book) -> Self {
        Self {
            is_postponed: false,
            name,
            definition,
            calendar: 0,
            born: 0,
            exchanges: book.accounts().seats().map(|_| Exchange::default()).collect(),
            round_remainder: book.remainder(),
            book,
            previous: None,
            ledger: Ledger::default(),
            strategy: None,
            phase: Phase::Idle,
            round: 0,
            disturbed: false,
            attempts: 0,
            turns: VecDeque::new(),
            counters_owed: 0,
            confirmations_owed: 0,
            locating: None,
            pins_asked_at: None,
            change_is_open: false,
            sweep: Sweep::default(),
            courtesy: None,
            excess: Vec::new(),
            timer_us: None,
        }
    }

    pub(super) fn restore(
        name: Name,
        declared: &DefinitionRecord,
        record: TrackerRecord,
        context: &mut Context,
    ) -> Self {
        let TrackerRecord { current, previous, changing, sweeping, calendar, born, round, ledger } = record;
        let restore = |record| Book::restore(record, |member| context.roster[member].presence);
        let definition = declared.definition.of(&name);
        let mut tracker = Self::with_book(name, definition, restore(current));
        tracker.sweep.is_due = changing || sweeping;
        tracker.book.is_moved = changing;
        let round_remainder = ledger.by_round.back().map_or(tracker.round_remainder, |round| round.remainder);
        let previous = previous.map(restore).map(Box::new);
        tracker =
            Self { previous, change_is_open: changing, calendar, born, round, round_remainder, ledger, ..tracker };
        tracker.book.is_unbounded |= tracker.definition.policy() != Policy::Enforce;
        let has_other_windows = calendar != declared.calendar || tracker.has_other_end(context);
        if has_other_windows || !tracker.book.has_targets_of(&tracker.definition) {
            tracker.act(Urgency::Later, context, |tracker, context| tracker.adopt(declared, context));
        }
        tracker
    }

    pub(super) fn record(&self) -> TrackerRecord {
        TrackerRecord {
            current: self.book.record(),
            previous: self.previous.as_ref().map(|book| book.record()),
            changing: self.change_is_open,
            sweeping: self.sweep.is_due,
            calendar: self.calendar,
            born: self.born,
            round: self.round,
            ledger: self.ledger.clone(),
        }
    }

    /// Applies `input` to the current window, and then does all that follows from it.
    pub(super) fn act<T>(
        &mut self,
        urgency: Urgency,
        context: &mut Context,
        input: impl FnOnce(&mut Self, &mut Context) -> T,
    ) -> T {
        let promised = |tracker: &Self, context: &Context| {
            (context.orders, context.cluster.last_alarm, context.cluster.last_sweep, tracker.change_is_open)
        };
        let before = promised(self, context);
        let epoch = self.book.epoch;
        self.roll(context);
        // A record that is out of date may name a player that is about to be forgotten.
        let urgency = if urgency == Urgency::Never && self.book.epoch != epoch { Urgency::Later } else { urgency };
        let output = input(self, context);
        self.claim_salvage(context);
        self.advance(context);
        if urgency == Urgency::Now || promised(self, context) != before || self.sweep.is_due {
            self.is_postponed = false;
            context.dirty_trackers.insert(self.name.clone());
        } else if urgency == Urgency::Later && !std::mem::replace(&mut self.is_postponed, true) {
            context.postponed.push(self.name.clone());
        }
        output
    }

    pub(super) fn strategy_name(&self, context: &Context) -> StrategyName {
        self.definition.strategy.unwrap_or(context.settings.strategy)
    }

    pub(super) fn traits(&self, context: &Context) -> Traits {
        self.strategy_name(context).traits()
    }

    pub(super) fn seat(&mut self, member: MemberId, context: &Context) -> Seat {
        let seat = self.book.seat(member, context.roster[member].presence);
        self.exchanges.catch_up(self.book.accounts());
        seat
    }

    pub(super) fn seat_everyone(&mut self, context: &Context) {
        for member in context.roster.live() {
            self.seat(member, context);
        }
    }

    pub(super) fn books(&self) -> impl Iterator<Item = &Book> {
        self.previous.as_deref().into_iter().chain([&self.book])
    }

    pub(super) fn involves(&self, member: MemberId) -> bool {
        self.books().any(|book| book.find(member).is_some())
    }

    /// Follows a change in the member's presence. Returns whether that has lowered a limit.
    pub(super) fn follow(&mut self, member: MemberId, context: &mut Context) -> bool {
        let (presence, is_resumed) = (context.roster[member].presence, context.roster[member].is_resumed());
        let account = self.book.find(member).map(|seat| self.book.accounts()[seat]);
        if account.is_some_and(|it| it.presence == Presence::Retired && it.credit() > 0) {
            // A write-off is taken back. Whatever was reckoned with it is void, such as the others' caps.
            self.locating = None;
            self.sweep.is_due = true;
        }
        for book in self.previous.as_deref_mut().into_iter().chain([&mut self.book]) {
            book.find(member).into_iter().for_each(|seat| book.set_presence(seat, presence));
        }
        // A player leaves, or becomes live on a fresh link, only after it has reported every count.
        let has_said_all = presence == Presence::Left || (presence == Presence::Live && !is_resumed);
        let has_lowered = has_said_all && self.take_credit_back(member, context);
        if let Some(seat) = self.book.find(member) {
            self.clear_owed(seat);
            self.set_presence(seat, presence);
            if presence != Presence::Live {
                self.sweep.give_up(seat, &self.book.accounts()[seat]);
                // Its last order may be lost.
                self.exchanges[seat].others_thousandths = 0;
            } else if let Some(bound) = self.definition.max_credit {
                self.note_excess(seat, bound, context);
            }
        }
        has_lowered
    }

    /// The member has reported its count, and given up all credit but its pins. Returns whether that lowers a limit.
    pub(super) fn take_credit_back(&mut self, member: MemberId, context: &Context) -> bool {
        let mut has_lowered = false;
        for book in self.previous.as_deref_mut().into_iter().chain([&mut self.book]) {
            // A window may be so old that the player has dropped its count.
            let Some(seat) = book.find(member).filter(|_| !book.is_forgotten(context.cluster.wall_ms)) else {
                continue;
            };
            let account = book.accounts()[seat];
            let kept = account.used.saturating_add(account.pinned);
            has_lowered |= account.limit > kept;
            book.lower(seat, kept);
        }
        has_lowered
    }

    pub(super) fn redefine(&mut self, declared: &DefinitionRecord, context: &mut Context) {
        if self.definition != declared.definition.of(&self.name) || self.calendar != declared.calendar {
            self.adopt(declared, context);
        }
    }

    /// Takes a new definition, keeps the usage unless the change says otherwise, and calls all credit back.
    fn adopt(&mut self, declared: &DefinitionRecord, context: &mut Context) {
        let before = std::mem::replace(&mut self.definition, declared.definition.of(&self.name));
        context.next_forget_ms = self.book.span.map_or(u64::MAX, |span| span.end_ms).min(context.next_forget_ms);
        let moves_alarms = self.change_is_open || !self.book.has_targets_of(&self.definition);
        if std::mem::replace(&mut self.calendar, declared.calendar) != declared.calendar {
            self.replace_count(&before, context);
        } else if self.has_other_end(context) {
            self.move_end(context);
        }
        self.change_is_open = moves_alarms;
        self.retarget();
    }

    /// Whether the count is under way, and its definition has the present window end elsewhere.
    fn has_other_end(&self, context: &Context) -> bool {
        let end_ms = |span: Option<Span>| span.map(|span| span.end_ms);
        self.current_book(context).is_some_and(|book| end_ms(book.span) != end_ms(context.span(&self.definition)))
    }

    /// Has the count go on until the next boundary of its new windows.
    fn move_end(&mut self, context: &mut Context) {
        let start_ms = self.book.span.map(|span| span.start_ms);
        let span = context.span(&self.definition);
        self.book.span = span.map(|span| Span { start_ms: start_ms.unwrap_or(span.start_ms), ..span });
        self.book.has_new_end = true;
        context.next_forget_ms = span.map_or(u64::MAX, |span| span.end_ms).min(context.next_forget_ms);
        self.exchanges.seats().for_each(|seat| self.announce_new_end(seat, context));
    }

    /// Tells the seat's player when the count ends, ahead of any ping that would have it drop the count by the old
    /// end. It would then start from 0 under a limit that takes its earlier events to be there.
    pub(super) fn announce_new_end(&mut self, seat: Seat, context: &mut Context) {
        if self.book.has_new_end && self.is_in_step(seat, context) && !self.book.accounts()[seat].is_onlooker {
            self.send(seat, OrderKind::Read, None, context);
        }
    }

    /// Gives the count its threshold and marks, and calls all credit back.
    pub(super) fn retarget(&mut self) {
        // Any other change fires nothing, so an event that crosses meanwhile must still be named.
        self.change_is_open |= !self.book.has_targets_of(&self.definition);
        self.book.retarget(&self.definition);
        self.strategy = None;
        self.sweep.is_due = true;
    }

    /// Ends the count, which was kept under `definition`, ahead of its window's end.
    pub(super) fn replace_count(&mut self, definition: &Definition, context: &mut Context) {
        let members: Vec<_> = self.book.participants().map(|account| account.member).collect();
        self.end_count(definition, context);
        self.start_count(context);
        // The old count's players have no timer that would end their credit, so the sweep must reach them.
        for member in members {
            self.seat(member, context);
        }
        self.sweep.is_due = true;
    }

    /// Moves on to the current window. This happens only when the tracker is touched, so an idle one costs nothing.
    pub(super) fn roll(&mut self, context: &mut Context) {
        if self.book.span.is_some_and(|span| context.cluster.wall_ms >= span.end_ms) {
            self.end_count(&self.definition, context);
            self.start_count(context);
        }
    }

    fn end_count(&self, definition: &Definition, context: &mut Context) {
        // Were the count's end lost and its row kept, the row would be started again.
        if context.begin_closing(&self.name, &self.book, definition, self.book.unfired().collect()) {
            context.dirty_trackers.insert(self.name.clone());
        }
    }

    fn start_count(&mut self, context: &mut Context) {
        let mut past = std::mem::replace(&mut self.book, context.new_book(&self.definition));
        let exchanges = std::mem::take(&mut self.exchanges);
        self.turns.clear();
        self.excess.clear();
        (self.counters_owed, self.confirmations_owed, self.locating, self.attempts) = (0, 0, None, 0);
        (self.strategy, self.phase, self.courtesy) = (None, Phase::Idle, None);
        self.change_is_open = false;
        let mut old_seats = BySeat::default();
        for (old_seat, exchange) in exchanges.iter() {
            let member = past.accounts()[old_seat].member;
            let presence = context.roster[member].presence;
            if past.accounts()[old_seat].presence != presence {
                past.set_presence(old_seat, presence);
            }
            let waits = exchange.is_blocked() || exchange.request().is_some_and(|request| request.waiting);
            let is_owed_an_order = presence == Presence::Live && (waits || self.sweep.is_due);
            if !is_owed_an_order && !self.sweep.lacks(old_seat) {
                continue;
            }
            let seat = self.seat(member, context);
            old_seats.push(old_seat);
            // The answer that a call waits for will still do. A window may be shorter than it takes to come.
            self.exchanges[seat] = exchange.carried_over();
            if waits {
                self.enqueue(seat, exchange.request().unwrap_or(Request::OWED_AN_ORDER));
            }
        }
        self.sweep.reseat(&old_seats);
        // A window that nobody has touched has nothing to show, and late reports may still come for the one before.
        if past.is_used() || past.topped_up > 0 {
            self.previous = Some(Box::new(past));
            self.ring_past(|seat| exchanges[seat].event.as_deref(), context);
        }
    }
}
