//! A tracker's definition and its books: that of the current window, and that of the last which saw any use.

use std::sync::Arc;

use super::crossing;
use super::settings::TrackerSettings;
use crate::Name;
use crate::book::{Book, Seat};
use crate::coordinator::clock::Clock;
use crate::coordinator::fleet::{Fleet, Roster};
use crate::coordinator::history::{History, new_row};
use crate::coordinator::settings::Settings;
use crate::coordinator::status::{Holder, Status, Tally};
use crate::coordinator::stored::{DefinitionRecord, TrackerRecord};
use crate::coordinator::warning::Warning;
use crate::definition::Definition;
use crate::ledger::Ledger;
use crate::message::{Counted, Dated, Epoch, Pinned, Report, Violation};
use crate::presence::{MemberId, Presence};
use crate::window::Span;

#[derive(Debug)]
pub(crate) struct Counts {
    name: Name,
    definition: Arc<Definition>,
    settings: Arc<Settings>,
    /// That of the definition which it last took.
    calendar: u32,
    /// The last deletion before its life began.
    born: u64,
    last_sweep: u64,
    current: Book,
    previous: Option<Box<Book>>,
}

fn new_book(definition: &Definition, clock: &Clock, history: &mut History) -> Book {
    Book::new(history.next_epoch(), clock.span(definition), definition.thresholds())
}

impl Counts {
    pub fn new(
        name: &Name,
        declared: &DefinitionRecord,
        born: u64,
        settings: &Arc<Settings>,
        clock: &Clock,
        history: &mut History,
    ) -> Self {
        let (name, definition, settings) = (name.clone(), declared.definition.of(name), settings.clone());
        let current = new_book(&definition, clock, history);
        Self { name, definition, settings, calendar: declared.calendar, born, last_sweep: 0, current, previous: None }
    }

    pub fn restore(
        name: &Name,
        declared: &DefinitionRecord,
        record: &TrackerRecord,
        settings: &Arc<Settings>,
        roster: &Roster,
    ) -> Self {
        let restore = |record| Book::restore(record, |member| roster[member].presence());
        let (name, definition, settings) = (name.clone(), declared.definition.of(name), settings.clone());
        let (mut current, previous) = (restore(&record.current), record.previous.as_ref().map(restore).map(Box::new));
        current.note_policy(definition.thresholds());
        if record.changing {
            current.targets_mut().resume_change(true);
        }
        let TrackerRecord { calendar, born, last_sweep, .. } = *record;
        Self { name, definition, settings, calendar, born, last_sweep, current, previous }
    }

    pub(super) fn record(&self, sweeping: bool, round: u64, ledger: Ledger) -> TrackerRecord {
        let (current, previous) = (self.current.record(), self.previous.as_deref().map(Book::record));
        let (&Self { calendar, born, last_sweep, .. }, changing) = (self, self.current.targets().is_changing());
        TrackerRecord { current, previous, changing, sweeping, last_sweep, calendar, born, round, ledger }
    }

    pub fn name(&self) -> &Name {
        &self.name
    }

    pub(super) fn settings(&self) -> TrackerSettings<'_> {
        TrackerSettings::new(&self.definition, &self.settings, self.previous())
    }

    pub fn definition(&self) -> &Arc<Definition> {
        &self.definition
    }

    /// The latest book, whose window may have passed if nothing has touched the tracker since.
    pub fn book(&self) -> &Book {
        &self.current
    }

    pub(super) fn book_mut(&mut self) -> &mut Book {
        &mut self.current
    }

    /// The latest book, unless its window has passed.
    pub fn open_book(&self, clock: &Clock) -> Option<&Book> {
        self.current.span().is_none_or(|span| clock.wall_ms() < span.end_ms).then_some(&self.current)
    }

    pub fn previous(&self) -> Option<&Book> {
        self.previous.as_deref()
    }

    pub fn books(&self) -> impl Iterator<Item = &Book> {
        self.previous().into_iter().chain([&self.current])
    }

    pub(super) fn books_mut(&mut self) -> impl Iterator<Item = &mut Book> {
        self.previous.as_deref_mut().into_iter().chain([&mut self.current])
    }

    /// What a round works on, and what it goes by.
    pub(super) fn split(&mut self) -> (&mut Book, (&Name, TrackerSettings<'_>)) {
        (
            &mut self.current,
            (&self.name, TrackerSettings::new(&self.definition, &self.settings, self.previous.as_deref())),
        )
    }

    // Changes.

    pub(super) fn last_sweep(&self) -> u64 {
        self.last_sweep
    }

    pub(super) fn note_sweep(&mut self, number: u64) {
        self.last_sweep = number;
    }

    /// Whether `declared` says anything that it has yet to take.
    pub(super) fn differs_from(&self, declared: &DefinitionRecord) -> bool {
        self.definition != declared.definition.of(&self.name) || self.calendar != declared.calendar
    }

    /// Whether it was stored before `declared` had reached it.
    pub fn is_behind(&self, declared: &DefinitionRecord, clock: &Clock) -> bool {
        let has_targets = self.current.targets().agree_with(self.definition.thresholds());
        self.calendar != declared.calendar || self.has_other_end(clock) || !has_targets
    }

    /// Takes a new definition. If that starts a new count, it returns the one that the present count was kept under.
    pub(super) fn redefine(&mut self, declared: &DefinitionRecord) -> Option<Arc<Definition>> {
        let before = std::mem::replace(&mut self.definition, declared.definition.of(&self.name));
        (std::mem::replace(&mut self.calendar, declared.calendar) != declared.calendar).then_some(before)
    }

    /// Whether the count is under way, and its definition has the present window end elsewhere.
    pub(super) fn has_other_end(&self, clock: &Clock) -> bool {
        let end_ms = |span: Option<Span>| span.map(|span| span.end_ms);
        self.open_book(clock).is_some_and(|book| end_ms(book.span()) != end_ms(clock.span(&self.definition)))
    }

    /// Has the count go on until the next boundary of its new windows.
    pub(super) fn move_end(&mut self, clock: &Clock) {
        self.current.move_end(clock.span(&self.definition));
    }

    /// Gives the count the definition's threshold and marks, and `top_up` more than it had.
    pub(super) fn retarget(&mut self, top_up: u64) {
        self.current.note_policy(self.definition.thresholds());
        self.current.targets_mut().change(self.definition.thresholds(), top_up);
    }

    /// The cluster's time has gone back from `from_ms`. The count goes on until the next true boundary.
    pub(super) fn rewind(&mut self, from_ms: u64, clock: &Clock) {
        self.previous.iter_mut().for_each(|book| book.rewind(from_ms, book.span()));
        self.current.rewind(from_ms, clock.span(&self.definition));
    }

    // The end of a count.

    /// The times at which the count goes into the history, and at which it or the last one may be dropped.
    pub(super) fn deadlines_ms(&self) -> impl Iterator<Item = u64> {
        let end_ms = self.definition.retention().0.and(self.current.span()).map(|span| span.end_ms);
        self.books().filter_map(|book| Some(book.span()?.forget_ms())).chain(end_ms)
    }

    /// Whether its window has passed, and its count has yet to go into the history.
    pub fn is_to_close(&self, clock: &Clock) -> bool {
        self.open_book(clock).is_none() && self.current.is_used() && self.definition.retention().0.is_some()
    }

    /// Starts the row of the count, if `definition` keeps a history. Returns whether it has.
    pub(super) fn begin_closing(
        &self,
        definition: &Definition,
        clock: &Clock,
        fleet: &mut Fleet,
        history: &mut History,
    ) -> bool {
        let unfired = self.current.targets().unfired().collect();
        let row = self.current.is_used().then(|| new_row(&self.name, &self.current, definition, unfired, clock));
        row.flatten().map(|row| history.begin_closing(row, &self.current, clock, fleet)).is_some()
    }

    /// Starts the next count, and returns the one that it replaces.
    pub(super) fn start_count(&mut self, clock: &Clock, history: &mut History) -> Book {
        std::mem::replace(&mut self.current, new_book(&self.definition, clock, history))
    }

    /// A window that nobody has touched has nothing to show, and late reports may still come for the one before.
    /// Returns whether `past` is kept.
    pub(super) fn keep(&mut self, past: Book) -> bool {
        (past.is_used() || past.targets().topped_up() > 0).then(|| self.previous = Some(Box::new(past))).is_some()
    }

    /// Fires what the last window has reached. Nobody can be asked any more, so only `event_of` can name an event.
    pub(super) fn fire_past<'a>(
        &mut self,
        event_of: impl Fn(Seat) -> Option<&'a Counted>,
        clock: &Clock,
        roster: &Roster,
        history: &mut History,
    ) {
        let Some(book) = self.previous.as_deref_mut() else { return };
        book.place_all();
        while let Some(target) = book.reached() {
            let crossing = crossing::placed(book, target);
            let firing = crossing::fire(book, target, crossing, crossing.and_then(|(seat, _)| event_of(seat)));
            history.fire(&self.name, firing, clock, roster);
        }
    }

    // What players say of the last window.

    pub(super) fn take_past_report(
        &mut self,
        (member, ack): (MemberId, u64),
        report: &Report,
        clock: &Clock,
        roster: &Roster,
        history: &mut History,
    ) -> Result<(), Violation> {
        if let Some(book) = self.previous.as_mut().filter(|book| book.epoch() == report.epoch) {
            let seat = book.seat(member, roster[member].presence());
            book.take_report(seat, ack, report)?;
            if let Some(firing) = crossing::fire_refusal(book, seat, report) {
                history.fire(&self.name, firing, clock, roster);
            }
            self.fire_past(
                |crosser| if crosser == seat { report.event.as_ref() } else { None },
                clock,
                roster,
                history,
            );
        }
        Ok(())
    }

    /// Returns whether `epoch` is the last window's.
    pub(super) fn take_last_word(
        &mut self,
        owner: MemberId,
        epoch: Epoch,
        total: u64,
        pins: Pinned,
        roster: &Roster,
    ) -> bool {
        let Some(book) = self.previous.as_mut().filter(|book| book.epoch() == epoch) else { return false };
        let seat = book.seat(owner, roster[owner].presence());
        book.merge(seat, total, total, pins);
        if roster[owner].link().is_some() {
            book.lower(seat, total.saturating_add(pins.all));
        }
        true
    }

    /// Counts dated records in the last window, if that is theirs, and returns whether it is. `ended` is their window.
    pub(super) fn take_dated(
        &mut self,
        (sender, dated): (MemberId, &Dated),
        ended: Option<Span>,
        clock: &Clock,
        roster: &Roster,
        history: &mut History,
    ) -> bool {
        let has_row = history.row_at(&self.name, dated.at_ms).is_some();
        // The last window may have had no count. It gets one, so that its alarms fire once for all such records.
        let is_last = ended.zip(self.current.span()).is_some_and(|(ended, current)| ended.end_ms == current.start_ms);
        if is_last && !has_row && self.previous().is_none_or(|book| book.is_forgotten(clock.wall_ms())) {
            self.previous = Some(Box::new(Book::new(history.next_epoch(), ended, self.definition.thresholds())));
        }
        let is_theirs = |book: &&mut Book| book.span().is_some_and(|span| span.holds(dated.at_ms));
        let Some(book) = self.previous.as_deref_mut().filter(is_theirs) else { return false };
        book.add_unowned(dated.amount);
        if !has_row {
            // The book has the alarms of this window.
            history.add_late_row(new_row(&self.name, book, &self.definition, Vec::new(), clock), clock, roster);
        }
        self.fire_past(|_| None, clock, roster, history);
        history.take_dated(sender, dated, clock, roster);
        true
    }

    // Players that come and go.

    pub(super) fn set_presence(&mut self, member: MemberId, presence: Presence) {
        for book in self.books_mut() {
            book.find(member).into_iter().for_each(|seat| book.set_presence(seat, presence));
        }
    }

    /// The member has reported its count, and given up all credit but its pins. Returns whether that lowers a limit.
    pub(super) fn take_credit_back(&mut self, member: MemberId, wall_ms: u64) -> bool {
        let mut has_lowered = false;
        // A window may be so old that the player has dropped its count.
        for book in self.books_mut().filter(|book| !book.is_forgotten(wall_ms)) {
            let Some(seat) = book.find(member) else { continue };
            let kept = book[seat].used.saturating_add(book[seat].pinned);
            has_lowered |= book[seat].limit > kept;
            book.lower(seat, kept);
        }
        has_lowered
    }

    /// The members that may have more to say of a count, so that their accounts cannot be folded into its sums.
    pub(super) fn unsettled(&self, wall_ms: u64, roster: &Roster) -> impl Iterator<Item = MemberId> {
        self.books().flat_map(move |book| {
            // The history has yet to take the accounts of a count that is about to be closed.
            let is_closed = book.epoch() != self.current.epoch() || self.definition.retention().0.is_none();
            let is_past = is_closed && book.is_forgotten(wall_ms);
            let unsettled = book.accounts().values().filter(move |it| {
                let is_settled = roster[it.member].has_said_all() && it.credit() == 0 && it.used == it.total;
                !(is_settled || (is_past && it.presence == Presence::Retired))
            });
            unsettled.map(|account| account.member)
        })
    }

    // What operators see.

    pub fn short_window(&self, member: MemberId, roster: &Roster) -> Option<Warning> {
        let (tracker, window, player) = (&self.name, self.definition.window, roster[member].name());
        let is_short = roster[member].link()?.is_too_slow_for(self.current.span()?.length_ms());
        is_short.then(|| Warning::ShortWindow { tracker: tracker.clone(), window, player: player.clone() })
    }

    pub(super) fn status(&self, rounds: u64, ledger: Ledger, clock: &Clock, roster: &Roster) -> Status {
        let unused = Status::unused(&self.name, &self.definition, clock.span(&self.definition), self.settings.strategy);
        let mut status = Status { rounds, ledger, ..unused };
        let mut accounts = [&self.current].into_iter().chain(self.previous()).flat_map(|book| book.accounts().values());
        status.warnings.extend(accounts.find_map(|account| self.short_window(account.member, roster)));
        status.warnings.extend(self.current.span().and(clock.warning()));
        let Some(book) = self.open_book(clock) else {
            return Status { previous: Some(Tally::from(&self.current)), ..status };
        };
        let holders = book.accounts().values().map(|account| Holder {
            player: roster[account.member].name().clone(),
            presence: account.presence,
            reported: account.total,
            credit: account.credit(),
        });
        Status {
            current: book.into(),
            previous: self.previous().map(Tally::from),
            holders: holders.collect(),
            ..status
        }
    }
}
