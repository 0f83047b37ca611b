//! One tracker: its books, and what reports, players and windows do to them. `rounds.rs` decides what it does next.

use std::collections::VecDeque;
use std::sync::Arc;

use super::book::{Book, Seat, make_room};
use super::exchange::Exchange;
use super::roster::{MemberId, Presence};
use super::stored::TrackerRecord;
use super::{Shared, Ticket};
use crate::Name;
use crate::definition::Definition;
use crate::ledger::Ledger;
use crate::message::{Report, ReportKind, Violation};
use crate::strategies::{Request, Strategy, StrategyName};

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
}

#[derive(Debug)]
pub(crate) struct Tracker {
    /// It is among the trackers that a later flush stores.
    pub(super) is_postponed: bool,
    pub(super) name: Name,
    pub(super) definition: Arc<Definition>,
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
    /// Collections so far on behalf of the request at the head of the line.
    pub(super) attempts: u8,
    /// By seat.
    pub(super) exchanges: Vec<Exchange>,
    /// The seats with a request, oldest first.
    pub(super) line: VecDeque<Seat>,
    pub(super) counters_owed: u32,
    pub(super) confirmations_owed: u32,
    /// The seat that was asked to name the event at a position.
    pub(super) locating: Option<(Seat, u64)>,
    /// The definition has changed, and alarms wait until every count is in.
    pub(super) changing: bool,
    /// Nothing else may happen until everyone has been collected from, after the collection under way.
    pub(super) sweep_due: bool,
    /// The last collection was a sweep.
    pub(super) swept_last: bool,
    /// Callers that wait for a sweep, and whether theirs has begun.
    pub(super) tickets: Vec<(Ticket, bool)>,
}

impl Tracker {
    pub(super) fn new(name: Name, definition: Arc<Definition>, shared: &mut Shared) -> Self {
        let book = shared.new_book(&definition);
        Self::with_book(name, definition, book)
    }

    fn with_book(name: Name, definition: Arc<Definition>, book: Book) -> Self {
        Self {
            is_postponed: false,
            name,
            definition,
            exchanges: book.accounts().iter().map(|_| Exchange::default()).collect(),
            round_remainder: book.remainder(),
            book,
            previous: None,
            ledger: Ledger::default(),
            strategy: None,
            phase: Phase::Idle,
            round: 0,
            disturbed: false,
            attempts: 0,
            line: VecDeque::new(),
            counters_owed: 0,
            confirmations_owed: 0,
            locating: None,
            changing: false,
            sweep_due: false,
            swept_last: false,
            tickets: Vec::new(),
        }
    }

    pub(super) fn restore(name: Name, definition: Arc<Definition>, record: TrackerRecord, shared: &Shared) -> Self {
        let TrackerRecord { current, previous, changing, round, ledger } = record;
        let restore = |record| Book::restore(record, |member| shared.roster[member].presence);
        let tracker = Self::with_book(name, definition, restore(current));
        let round_remainder = ledger.by_round.back().map_or(tracker.round_remainder, |round| round.remainder);
        let previous = previous.map(restore).map(Box::new);
        Self { previous, changing, sweep_due: changing, round, round_remainder, ledger, ..tracker }
    }

    pub(super) fn record(&self) -> TrackerRecord {
        TrackerRecord {
            current: self.book.record(),
            previous: self.previous.as_ref().map(|book| book.record()),
            changing: self.changing,
            round: self.round,
            ledger: self.ledger.clone(),
        }
    }

    /// Applies `input` to the current window, and then does all that follows from it.
    pub(super) fn act<T>(
        &mut self,
        urgency: Urgency,
        shared: &mut Shared,
        input: impl FnOnce(&mut Self, &mut Shared) -> T,
    ) -> T {
        let marks = |tracker: &Self, shared: &Shared| (shared.orders, shared.cluster.last_alarm, tracker.changing);
        let (was_waiting, before) = (self.is_waiting(), marks(self, shared));
        self.roll(shared);
        let output = input(self, shared);
        self.advance(shared);
        match (was_waiting, self.is_waiting()) {
            (false, true) => _ = shared.waiting.insert(self.name.clone()),
            (true, false) => _ = shared.waiting.remove(&self.name),
            _ => {}
        }
        if urgency == Urgency::Now || marks(self, shared) != before {
            shared.dirty_trackers.insert(self.name.clone());
        } else if !std::mem::replace(&mut self.is_postponed, true) {
            shared.postponed.push(self.name.clone());
        }
        output
    }

    pub(super) fn strategy_name(&self, shared: &Shared) -> StrategyName {
        self.definition.strategy.unwrap_or(shared.settings.strategy)
    }

    pub(super) fn seat(&mut self, member: MemberId, shared: &Shared) -> Seat {
        let seat = self.book.seat(member, shared.roster[member].presence);
        make_room(&mut self.exchanges, self.book.accounts().len());
        self.exchanges.resize_with(self.book.accounts().len(), Exchange::default);
        seat
    }

    pub(super) fn seat_everyone(&mut self, shared: &Shared) {
        for member in shared.roster.live() {
            self.seat(member, shared);
        }
    }

    // Inputs.

    /// Takes in a report whose sender had handled our messages up to `ack`.
    pub(super) fn receive(
        &mut self,
        member: MemberId,
        ack: u64,
        report: Report,
        shared: &mut Shared,
    ) -> Result<(), Violation> {
        if let ReportKind::Close(generation) = report.kind {
            self.close(shared.roster.find(&shared.roster[member].record.name, generation), member, &report, shared);
            return Ok(());
        }
        let awaits = report.awaits_order();
        let amount = report.event.as_ref().filter(|_| report.want == 0).map_or(report.want, |event| event.amount);
        let is_current = report.epoch == self.book.epoch;
        if !is_current {
            self.merge_past(member, ack, &report, shared)?;
            if !awaits && self.book.find(member).is_none() {
                return Ok(());
            }
        }
        let seat = self.seat(member, shared);
        if is_current {
            merge(&mut self.book, seat, ack, &report)?;
            self.exchanges[seat].event = report.event.map(Box::new);
        }
        if ack >= self.exchanges[seat].owed_since {
            self.forgive(seat);
        }

        let account = self.book.accounts()[seat];
        let has_queue = account.total > account.limit && report.total > report.used;
        if !account.is_live() {
            // It is resynchronising, and asks afterwards.
        } else if ack < account.last_order {
            // The order that this report crossed makes the player state its wants again, but not its records.
            if has_queue {
                self.enqueue(seat, Request::OWED_AN_ORDER);
            }
        } else if awaits || has_queue || matches!(report.kind, ReportKind::Notify | ReportKind::Ask) {
            let waiting = awaits || (has_queue && report.kind != ReportKind::Tell);
            self.enqueue(seat, Request { want: report.want, demand: report.demand, amount, waiting });
        } else {
            self.exchanges[seat].request = None;
        }
        Ok(())
    }

    fn merge_past(
        &mut self,
        member: MemberId,
        ack: u64,
        report: &Report,
        shared: &mut Shared,
    ) -> Result<(), Violation> {
        if let Some(book) = self.previous.as_mut().filter(|book| book.epoch == report.epoch) {
            let seat = book.seat(member, shared.roster[member].presence);
            merge(book, seat, ack, report)?;
            self.ring_past(|crosser| report.event.as_ref().filter(|_| crosser == seat), shared);
        }
        Ok(())
    }

    /// Takes the last word on a count. An earlier generation's may be stale, so its credit stays written off.
    fn close(&mut self, owner: Option<MemberId>, sender: MemberId, report: &Report, shared: &mut Shared) {
        let Some(owner) = owner else { return };
        if report.epoch == self.book.epoch {
            let seat = self.seat(owner, shared);
            // A position that was reckoned with this write-off must not pass for exact once the truth replaces it.
            let account = self.book.accounts()[seat];
            self.locating.take_if(|_| account.presence == Presence::Retired && account.credit() > 0);
            self.book.merge(seat, report.total, report.total);
        } else if let Some(book) = self.previous.as_mut().filter(|book| book.epoch == report.epoch) {
            let seat = book.seat(owner, shared.roster[owner].presence);
            book.merge(seat, report.total, report.total);
            if owner == sender {
                book.lower(seat, report.total);
            }
            self.ring_past(|crosser| report.event.as_ref().filter(|_| crosser == seat), shared);
        }
    }

    pub(super) fn involves(&self, member: MemberId) -> bool {
        self.previous.as_deref().into_iter().chain([&self.book]).any(|book| book.find(member).is_some())
    }

    /// Follows a change in the member's presence.
    pub(super) fn follow(&mut self, member: MemberId, shared: &mut Shared) {
        let presence = shared.roster[member].presence;
        let follow = |book: &mut Book| {
            let seat = book.find(member)?;
            book.set_presence(seat, presence);
            // A player becomes live, or leaves, only after it has reported every count and given up all credit.
            // That leaves out a window so old that the player may have dropped its count.
            let is_forgotten = book.span.is_some_and(|span| span.forget_ms() <= shared.cluster.wall_ms);
            if matches!(presence, Presence::Live | Presence::Left) && !is_forgotten {
                book.lower(seat, book.accounts()[seat].used);
            }
            Some(seat)
        };
        self.previous.as_deref_mut().and_then(follow);
        let Some(seat) = follow(&mut self.book) else { return };
        self.forgive(seat);
        self.exchanges[seat].request = None;
        self.exchanges[seat].blocked = false;
        self.disturbed = true;
        for seat in 0..self.exchanges.len() {
            if std::mem::take(&mut self.exchanges[seat].blocked) && self.exchanges[seat].request.is_none() {
                self.enqueue(seat, Request::OWED_AN_ORDER);
            }
        }
    }

    /// Takes a new definition, keeps the usage unless the windows differ, and calls all credit back.
    pub(super) fn redefine(&mut self, definition: Arc<Definition>, shared: &mut Shared) {
        if self.definition == definition {
            return;
        }
        self.roll(shared);
        let same_windows = self.definition.same_windows(&definition);
        // Any other change fires nothing, so an event that crosses meanwhile must still be named.
        self.changing |=
            (self.definition.threshold, &self.definition.marks) != (definition.threshold, &definition.marks);
        self.definition = definition;
        if !same_windows {
            let members: Vec<_> = self.book.accounts().iter().map(|account| account.member).collect();
            self.start_count(shared);
            // The old count's players have no timer that would end their credit, so the sweep must reach them.
            for member in members {
                self.seat(member, shared);
            }
        }
        self.book.retarget(&self.definition);
        self.strategy = None;
        self.sweep_due = true;
    }

    /// Moves on to the current window. This happens only when the tracker is touched, so an idle one costs nothing.
    pub(super) fn roll(&mut self, shared: &mut Shared) {
        if self.book.span.is_some_and(|span| shared.cluster.wall_ms >= span.end_ms) {
            self.start_count(shared);
        }
    }

    fn start_count(&mut self, shared: &mut Shared) {
        let past = std::mem::replace(&mut self.book, shared.new_book(&self.definition));
        let exchanges = std::mem::take(&mut self.exchanges);
        self.line.clear();
        (self.counters_owed, self.confirmations_owed, self.locating, self.attempts) = (0, 0, None, 0);
        (self.strategy, self.phase) = (None, Phase::Idle);
        self.sweep_due |= self.changing || !self.tickets.is_empty();
        for (account, exchange) in past.accounts().iter().zip(&exchanges) {
            let waits = exchange.blocked || exchange.request().is_some_and(|request| request.waiting);
            // Whoever a sweep had yet to reach must be reached by the next.
            if account.is_live() && (waits || self.sweep_due) {
                let seat = self.seat(account.member, shared);
                if waits {
                    self.enqueue(seat, exchange.request().unwrap_or(Request::OWED_AN_ORDER));
                }
            }
        }
        // A window that no player heard of has nothing to show, and late reports may still come for the one before.
        if !past.accounts().is_empty() {
            self.previous = Some(Box::new(past));
            self.ring_past(|seat| exchanges[seat].event.as_deref(), shared);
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
    book.merge(seat, report.used, report.total);
    Ok(())
}
