//! One input's way through a tracker: the window moves on, the input reaches the counts and the round, and the round does
//! all that follows from it.

use super::counts::Counts;
use super::courier::Courier;
use super::message_count::MessageCount;
use super::round::Round;
use crate::book::Book;
use crate::coordinator::calls::Polled;
use crate::coordinator::clock::Clock;
use crate::coordinator::fleet::Fleet;
use crate::coordinator::history::{History, new_row};
use crate::coordinator::ready::Ticket;
use crate::coordinator::requests::Adjustment;
use crate::coordinator::stored::{DefinitionRecord, SalvagedCount};
use crate::definition::Definition;
use crate::ledger::Kind;
use crate::message::{Dated, Epoch, Pinned, Report, ReportKind, StandingHold, Violation};
use crate::presence::{MemberId, Presence};
use crate::window::Span;

/// What can happen to a tracker.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Input<'a> {
    /// It has just been declared.
    Declared,
    /// `seq` is the report's number, and `ack` the last of our messages that its sender had handled.
    Report {
        member: MemberId,
        seq: u64,
        ack: u64,
        report: &'a Report,
        bytes: usize,
    },
    /// `ended` is their window, if it has ended.
    Dated {
        member: MemberId,
        dated: &'a Dated,
        ended: Option<Span>,
        bytes: usize,
    },
    /// The member's presence has changed.
    Presence(MemberId),
    /// A hold that the member has handed over has expired.
    HoldExpired(MemberId, &'a StandingHold),
    /// This is its definition now, and may be news.
    Defined(&'a DefinitionRecord, Option<Ticket>),
    /// It was stored before this definition had reached it.
    Behind(&'a DefinitionRecord),
    /// `None` is a retry, which asks the players again so that it waits for them as the first call did.
    Adjust(Option<Adjustment>, Ticket),
    Read(Ticket),
    /// The players that the first round waits for have joined.
    Start,
    /// Granting may have resumed.
    Resume,
    /// Its deadline has passed.
    Wake,
}

/// How soon a change to a tracker must be stored.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Urgency {
    /// Nothing that is stored has changed.
    #[default]
    Never,
    /// Only once something rests on it. A resynchronisation touches every tracker, and can be lost without harm: the
    /// stored record then has the higher limit, and the player reports again on its next link.
    Later,
    Now,
}

/// What the rest of the coordinator must know of a visit.
#[derive(Debug, Default)]
pub(crate) struct Reaction {
    pub urgency: Urgency,
    /// Another record has changed with it, and the two must be in one commit.
    pub is_tied: bool,
    /// It waits for a new leader to be greeted.
    pub is_stalled: bool,
    pub polled: Vec<Polled>,
    /// The members that have broken the protocol.
    pub violations: Vec<(MemberId, Violation)>,
    /// The dated records are of a window that it has no book for.
    pub lacks_window: bool,
}

pub(super) struct Visit<'a> {
    counts: &'a mut Counts,
    messages: &'a mut MessageCount,
    round: &'a mut Round,
    clock: &'a Clock,
    fleet: &'a mut Fleet,
    history: &'a mut History,
    reaction: Reaction,
}

impl<'a> Visit<'a> {
    pub fn new(
        (counts, messages, round): (&'a mut Counts, &'a mut MessageCount, &'a mut Round),
        clock: &'a Clock,
        fleet: &'a mut Fleet,
        history: &'a mut History,
    ) -> Self {
        Self { counts, messages, round, clock, fleet, history, reaction: Reaction::default() }
    }

    fn with_round<T>(&mut self, work: impl FnOnce(&mut Round, &mut Book, &mut Courier) -> T) -> T {
        let (book, settings) = self.counts.split();
        work(self.round, book, &mut Courier::new(settings, self.messages, self.clock, self.fleet, self.history))
    }

    /// This changes whenever something is promised that the store must be able to answer for.
    fn promises(&self) -> (u64, u64, u64, bool) {
        let cluster = self.history.record(self.fleet.record());
        (self.fleet.orders(), cluster.last_alarm, cluster.last_sweep, self.counts.book().targets().is_changing())
    }

    /// `is_postponed` says that an earlier change has yet to be stored.
    pub fn run(mut self, input: Input<'_>, is_postponed: bool) -> Reaction {
        let mut urgency = match input {
            // The book must stop counting on a player before the window can move on and carry its request over.
            Input::Presence(member) => self.follow(member, is_postponed),
            Input::Report { member, report, .. } if self.is_resync(member, report) => {
                // On a resumed link it may not be said again.
                if self.fleet[member].is_resumed() { Urgency::Now } else { Urgency::Later }
            }
            Input::Behind(_) => Urgency::Later,
            Input::Resume | Input::Wake => Urgency::Never,
            _ => Urgency::Now,
        };
        let (promises, last_sweep) = (self.promises(), self.fleet.record().last_sweep);
        if self.roll() {
            // A record that is out of date may name a player that is about to be forgotten.
            urgency = urgency.max(Urgency::Later);
        }
        self.apply(input);
        self.claim_salvage();
        let (polls, is_stalled) = self.with_round(Round::advance);
        for poll in polls {
            let status =
                self.counts.status(self.messages.rounds(), self.messages.ledger(), self.clock, self.fleet.roster());
            self.reaction.polled.push(poll.result(status, self.counts.book(), self.fleet.roster()));
        }
        self.with_round(Round::tidy);
        if self.fleet.record().last_sweep != last_sweep {
            self.counts.note_sweep(self.fleet.record().last_sweep);
        }
        if self.promises() != promises || self.round.is_sweep_due() {
            urgency = Urgency::Now;
        }
        Reaction { urgency, is_stalled, ..self.reaction }
    }

    fn apply(&mut self, input: Input<'_>) {
        match input {
            // Declaring a threshold of 0 is the change that reaches it.
            Input::Declared => self.counts.book_mut().targets_mut().arm(),
            Input::Report { member, seq, ack, report, bytes } => {
                let (kind, credit) = (report.kind.into(), report.limit.saturating_sub(report.total));
                self.with_round(|_, book, courier| courier.note_received(book, member, kind, credit, bytes));
                let result = self.receive(member, (seq, ack), report);
                self.reaction.violations.extend(result.err().map(|violation| (member, violation)));
            }
            Input::Dated { member, dated, ended, bytes } => {
                self.with_round(|_, book, courier| courier.note_received(book, member, Kind::Close, 0, bytes));
                self.take_dated(member, dated, ended);
            }
            Input::Presence(member) => self.with_round(|round, book, courier| {
                book.find(member).into_iter().for_each(|seat| round.catch_up(book, seat, courier));
            }),
            Input::HoldExpired(member, hold) => {
                for book in self.counts.books_mut().filter(|book| book.epoch() == hold.epoch) {
                    book.find(member).into_iter().for_each(|seat| book.free(seat, hold.amount));
                }
                self.round.lift_blocks();
            }
            Input::Defined(declared, ticket) => {
                if self.counts.differs_from(declared) {
                    self.adopt(declared);
                }
                ticket.into_iter().for_each(|ticket| self.round.add_poll(ticket, self.counts.book()));
            }
            Input::Behind(declared) => self.adopt(declared),
            Input::Adjust(adjustment, ticket) => {
                match adjustment {
                    Some(Adjustment::Reset) => self.reset(),
                    Some(Adjustment::TopUp(amount)) => self.retarget(amount),
                    None => {}
                }
                self.round.add_poll(ticket, self.counts.book());
            }
            Input::Read(ticket) => {
                self.round.seat_everyone(self.counts.book_mut(), self.fleet.roster());
                self.round.add_poll(ticket, self.counts.book());
            }
            Input::Start => self.with_round(|round, _, courier| round.start(courier)),
            Input::Resume => self.with_round(|round, _, courier| round.resume(courier)),
            Input::Wake => {
                let unanswered = |member| (member, Violation("an order went unanswered"));
                self.reaction.violations = self.with_round(Round::wake).into_iter().map(unanswered).collect();
            }
        }
    }

    // Windows and changes.

    /// Moves on to the current window, and returns whether it has had to. Only a visit does, so an idle tracker costs nothing.
    pub fn roll(&mut self) -> bool {
        let has_ended = self.counts.open_book(self.clock).is_none();
        if has_ended {
            self.next_count(&self.counts.definition().clone());
        }
        has_ended
    }

    /// Ends the count, which was kept under `definition`.
    fn next_count(&mut self, definition: &Definition) {
        // Were the count's end lost and its row kept, the row would be started again.
        self.reaction.is_tied |= self.counts.begin_closing(definition, self.clock, self.fleet, self.history);
        let mut past = self.counts.start_count(self.clock, self.history);
        let exchanges = self.round.carry_over(&mut past, self.counts.book_mut(), self.fleet.roster());
        if self.counts.keep(past) {
            self.counts.fire_past(|seat| exchanges.event(seat), self.clock, self.fleet.roster(), self.history);
        }
    }

    /// The same, ahead of the window's end.
    fn replace_count(&mut self, definition: &Definition) {
        let members: Vec<_> = self.counts.book().participants().map(|account| account.member).collect();
        self.next_count(definition);
        // The old count's players have no timer that would end their credit, so the sweep must reach them.
        for member in members {
            self.round.seat(self.counts.book_mut(), member, self.fleet.roster());
        }
        self.round.require_sweep();
    }

    /// Takes a new definition, keeps the usage unless the change says otherwise, and calls all credit back.
    fn adopt(&mut self, declared: &DefinitionRecord) {
        let before = self.counts.redefine(declared);
        if let Some(before) = before {
            let targets = self.counts.book().targets();
            let moves_alarms = targets.is_changing() || !targets.agree_with(self.counts.definition().thresholds());
            self.replace_count(&before);
            if moves_alarms {
                self.counts.book_mut().targets_mut().resume_change(false);
            }
        } else if self.counts.has_other_end(self.clock) {
            self.counts.move_end(self.clock);
            self.with_round(|round, book, courier| {
                book.accounts().seats().for_each(|seat| round.announce_new_end(book, seat, courier));
            });
        }
        self.retarget(0);
    }

    fn retarget(&mut self, top_up: u64) {
        self.counts.retarget(top_up);
        self.round.start_afresh();
    }

    /// Starts a new count in the same window, with the same top-ups.
    fn reset(&mut self) {
        let topped_up = self.counts.book().targets().topped_up();
        self.replace_count(&self.counts.definition().clone());
        if topped_up > 0 {
            self.retarget(topped_up);
            // The count starts spent if the top-ups are all of its threshold, and records may pass them during the sweep.
            self.counts.book_mut().targets_mut().arm();
        }
    }

    // What players do.

    fn follow(&mut self, member: MemberId, is_postponed: bool) -> Urgency {
        let (presence, is_resumed) = (self.fleet[member].presence(), self.fleet[member].is_resumed());
        if self.counts.book().account_of(member).is_some_and(|account| account.is_written_off()) {
            self.round.void_write_off();
        }
        self.counts.set_presence(member, presence);
        // A player leaves, or becomes live on a fresh link, only after it has reported every count.
        let has_said_all = presence == Presence::Left || (presence == Presence::Live && !is_resumed);
        let has_lowered = has_said_all && self.counts.take_credit_back(member, self.clock.wall_ms());
        self.with_round(|round, book, courier| book.find(member).map(|seat| round.follow(book, seat, courier)));
        match has_lowered {
            // A player that is gone will not report again, so its last counts cannot wait.
            _ if presence.is_gone() && (has_lowered || is_postponed) => Urgency::Now,
            true => Urgency::Later,
            false => Urgency::Never,
        }
    }

    /// From a live player, a report of that kind is part of a goodbye instead.
    fn is_resync(&self, member: MemberId, report: &Report) -> bool {
        report.kind == ReportKind::Resync && !self.fleet[member].is_live()
    }

    fn receive(&mut self, member: MemberId, (seq, ack): (u64, u64), report: &Report) -> Result<(), Violation> {
        if let ReportKind::Close { .. } = report.kind {
            if let Some(owner) = self.fleet.roster().known_owner(member, report) {
                self.take_last_word(owner, report.epoch, report.total, report.pinned);
            }
            return Ok(());
        }
        self.counts.take_past_report((member, ack), report, self.clock, self.fleet.roster(), self.history)?;
        self.with_round(|round, book, courier| round.receive(book, member, (seq, ack), report, courier))?;
        if self.is_resync(member, report) && self.fleet[member].is_resumed() {
            self.counts.take_credit_back(member, self.clock.wall_ms());
        }
        Ok(())
    }

    fn take_last_word(&mut self, owner: MemberId, epoch: Epoch, total: u64, pins: Pinned) {
        let roster = self.fleet.roster();
        if epoch == self.counts.book().epoch() {
            self.round.take_last_word(self.counts.book_mut(), owner, total, pins, roster);
        } else if self.counts.take_last_word(owner, epoch, total, pins, roster) {
            self.counts.fire_past(|_| None, self.clock, roster, self.history);
        }
    }

    /// Dated records are no part of any player's cumulative count, so a book takes them as a plain sum.
    fn take_dated(&mut self, member: MemberId, dated: &Dated, ended: Option<Span>) {
        let is_earlier = self.counts.book().span().is_some_and(|span| dated.at_ms < span.start_ms);
        if is_earlier && self.counts.take_dated((member, dated), ended, self.clock, self.fleet.roster(), self.history) {
            return;
        }
        let has_row = self.history.row_at(self.counts.name(), dated.at_ms).is_some();
        self.reaction.lacks_window = is_earlier && (ended.is_some() || has_row);
        if !self.reaction.lacks_window {
            self.round.add_unowned(self.counts.book_mut(), dated.amount);
        }
    }

    /// Takes the salvaged counts that belong to this window or the last. One that matches neither is kept.
    fn claim_salvage(&mut self) {
        for id in self.fleet.roster().with_salvage().clone() {
            let Some(mut counts) = self.fleet[id].record().salvage.counts.get(self.counts.name()).cloned() else {
                continue;
            };
            let before = counts.len();
            counts.retain(|count| !self.take_salvaged(id, count) && count.is_wanted(self.clock.wall_ms()));
            if counts.len() < before {
                self.fleet.keep_salvaged(id, self.counts.name(), counts);
                self.reaction.is_tied = true;
            }
        }
    }

    /// Returns whether a book is that of the count.
    fn take_salvaged(&mut self, id: MemberId, count: &SalvagedCount) -> bool {
        let current = self.counts.book();
        let epoch = match self.counts.previous().filter(|book| count.is_in(book) && !count.is_in(current)) {
            Some(previous) => previous.epoch(),
            // A player that does not say which window is taken to mean this one, which admits nothing twice.
            None if count.is_in(current) || count.forget_ms.is_none() => current.epoch(),
            None => return false,
        };
        let before = self.counts.previous().map_or(0, Book::at_least);
        if !self.fleet[id].record().salvage.was_forgotten {
            self.take_last_word(
                id,
                epoch,
                count.total,
                Pinned { all: count.pinned, collected: count.pinned, is_brief: false },
            );
        } else if epoch == current.epoch() {
            let book = self.counts.book_mut();
            let seat = self.round.seat(book, id, self.fleet.roster());
            book.doubt(seat, count.total.saturating_add(count.pinned));
        }
        if let Some(book) = self.counts.previous().filter(|book| book.at_least() > before)
            && let Some(row) = new_row(self.counts.name(), book, self.counts.definition(), Vec::new(), self.clock)
        {
            self.history.add_salvaged_row(row, book.at_least() - before);
        }
        true
    }
}
