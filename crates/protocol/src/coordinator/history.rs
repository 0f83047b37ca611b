//! The history: a row for each count that has ended.
//!
//! Each player of the count is asked for its last word, even one with no credit, since it may have records. A row is in
//! memory only until all have answered. It is then final, and lives in the store alone. Until then it has the alarms
//! that its count has yet to fire, since a player may come back long after the tracker has dropped that count's book.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};

use super::book::{Book, Target};
use super::context::Context;
use super::roster::{MemberId, Presence, Roster};
use super::stored::is_default;
use super::{Alarm, Coordinator};
use crate::compat::Ability;
use crate::definition::Definition;
use crate::message::{Dated, Down, Epoch, Report, ReportKind, StandingHold};
use crate::window::Span;
use crate::{MAX_COUNT, Name};

/// One count that has ended. The store keeps it as JSON.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Usage {
    /// Whose.
    pub tracker: Name,
    /// Which.
    pub epoch: Epoch,
    /// Its window, if it had one.
    pub span: Option<Span>,
    /// The end of its window, or when it was deleted or replaced if that was sooner.
    pub ended_ms: u64,
    /// When the row is dropped.
    pub expires_ms: u64,
    /// N, at the end.
    pub threshold: u64,
    /// What the players counted that have given their last word.
    closed: u64,
    /// The others.
    open: Vec<OpenPart>,
    /// Its players had leave to admit without credit.
    #[serde(default, skip_serializing_if = "is_default")]
    is_waived: bool,
    /// The players that have no part in it, but are away and may have dated records for it.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    absent: Vec<MemberId>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    unfired: Vec<Target>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
struct OpenPart {
    player: MemberId,
    total: u64,
    limit: u64,
    /// An older player may drop its count unsaid, so its silence proves nothing.
    keeps_counts: bool,
    /// Its holds may still be settled, so it has not said its last.
    #[serde(default, skip_serializing_if = "is_default")]
    pinned: u64,
}

impl Usage {
    fn sum(&self, part: impl Fn(&OpenPart) -> u64) -> u64 {
        self.open.iter().map(part).fold(self.closed, u64::saturating_add).min(MAX_COUNT)
    }

    /// What the players have reported.
    pub fn at_least(&self) -> u64 {
        self.sum(|part| part.total)
    }

    /// That, and all credit whose use is unknown. With no upper bound, it is the largest count.
    pub fn at_most(&self) -> u64 {
        if self.is_unbounded() {
            return MAX_COUNT;
        }
        self.sum(|part| part.total.saturating_add(part.pinned).max(part.limit))
    }

    /// Whether a player that has yet to give its last word may have admitted any amount.
    pub fn is_unbounded(&self) -> bool {
        self.is_waived && !self.is_final()
    }

    /// Whether it is exact, and can never change.
    pub fn is_final(&self) -> bool {
        self.open.is_empty() && self.absent.is_empty()
    }

    fn members(&self) -> impl Iterator<Item = MemberId> {
        self.open.iter().map(|part| part.player).chain(self.absent.iter().copied())
    }

    fn close_part(&mut self, place: usize) {
        self.closed = self.closed.saturating_add(self.open.swap_remove(place).total);
    }

    fn place(&self) -> (Name, u64, Epoch) {
        (self.tracker.clone(), self.span.map_or(0, |span| span.start_ms), self.epoch)
    }
}

/// The rows that are not final, and those that the next flush stores.
#[derive(Debug, Default)]
pub(super) struct History {
    rows: BTreeMap<Epoch, Usage>,
    /// The same rows, by tracker and start.
    places: BTreeSet<(Name, u64, Epoch)>,
    dirty: BTreeSet<Epoch>,
}

impl History {
    /// The store drops expired rows at its own pace, so it may have some whose players are forgotten.
    pub fn restore(mut rows: BTreeMap<Epoch, Usage>, roster: &Roster, wall_ms: u64) -> Self {
        rows.retain(|_, row| !row.is_final() && row.expires_ms > wall_ms);
        rows.retain(|_, row| row.members().all(|member| roster.contains(member)));
        Self { places: rows.values().map(Usage::place).collect(), rows, dirty: BTreeSet::new() }
    }

    pub fn changed(&self) -> impl Iterator<Item = &Usage> {
        self.dirty.iter().filter_map(|epoch| self.rows.get(epoch))
    }

    pub fn is_dirty(&self) -> bool {
        !self.dirty.is_empty()
    }

    /// Drops what a final row has no use for, before it is stored.
    pub fn trim(&mut self) {
        for epoch in &self.dirty {
            self.rows.get_mut(epoch).into_iter().filter(|row| row.is_final()).for_each(|row| row.unfired.clear());
        }
    }

    pub fn note_stored(&mut self) {
        for epoch in std::mem::take(&mut self.dirty) {
            for (_, row) in self.rows.extract_if(epoch..=epoch, |_, row| row.is_final()) {
                self.places.remove(&row.place());
            }
        }
    }

    fn insert(&mut self, row: Usage) {
        self.dirty.insert(row.epoch);
        self.places.insert(row.place());
        self.rows.insert(row.epoch, row);
    }

    fn remove(&mut self, is_gone: impl Fn(&Usage) -> bool) {
        self.rows.extract_if(.., |_, row| is_gone(row)).for_each(|(_, row)| _ = self.places.remove(&row.place()));
    }

    pub fn expire(&mut self, wall_ms: u64) {
        self.remove(|row| row.expires_ms <= wall_ms);
    }

    /// The latest row of the window that holds `at_ms`, among those that can still change.
    fn row_at(&self, tracker: &Name, at_ms: u64) -> Option<Epoch> {
        let places = (tracker.clone(), 0, Epoch::NONE)..=(tracker.clone(), at_ms, Epoch(u64::MAX));
        let &(.., epoch) = self.places.range(places).next_back()?;
        let row = &self.rows[&epoch];
        (row.span.is_some() && at_ms < row.ended_ms).then_some(epoch)
    }

    pub fn has_row_at(&self, tracker: &Name, at_ms: u64) -> bool {
        self.row_at(tracker, at_ms).is_some()
    }

    /// The count's book has fired `target`.
    pub fn note_fired(&mut self, epoch: Epoch, target: Target) {
        if let Some(row) = self.rows.get_mut(&epoch) {
            row.unfired.retain(|other| other.mark != target.mark);
            self.dirty.insert(epoch);
        }
    }

    /// The trackers that `is_deleted` picks fire no more alarms.
    pub fn disarm(&mut self, is_deleted: impl Fn(&Name) -> bool) {
        for row in self.rows.values_mut().filter(|row| !row.unfired.is_empty() && is_deleted(&row.tracker)) {
            row.unfired.clear();
            self.dirty.insert(row.epoch);
        }
    }

    /// A hold that `member` has handed over has expired.
    pub fn free(&mut self, member: MemberId, hold: &StandingHold) {
        let Some(row) = self.rows.get_mut(&hold.epoch) else { return };
        let Some(place) = row.open.iter().position(|part| part.player == member) else { return };
        let part = &mut row.open[place];
        part.pinned = part.pinned.saturating_sub(hold.amount);
        part.limit = part.limit.saturating_sub(hold.amount);
        if part.pinned == 0 {
            row.close_part(place);
        }
        self.dirty.insert(hold.epoch);
    }

    /// The members that some row waits for.
    pub fn members(&self) -> impl Iterator<Item = MemberId> {
        self.rows.values().flat_map(Usage::members)
    }
}

impl Context {
    /// Takes a report on `owner`'s count, and returns whether a row has. Only a last word from that very generation
    /// replaces its credit.
    pub fn note_report(&mut self, owner: MemberId, is_own: bool, report: &Report) -> bool {
        let row = self.history.rows.get_mut(&report.epoch).filter(|row| row.tracker == report.tracker);
        let Some(row) = row else { return false };
        let Some(place) = row.open.iter().position(|part| part.player == owner) else { return false };
        let part = &mut row.open[place];
        part.total = part.total.max(report.total);
        part.pinned = report.pinned.all;
        if is_own && matches!(report.kind, ReportKind::Close { .. } | ReportKind::Resync) {
            part.limit = part.total;
            if part.pinned == 0 {
                row.close_part(place);
            }
        }
        self.note_growth(report.epoch, owner);
        true
    }

    /// Adds dated records to the row of their window, and returns whether one can take them.
    pub fn add_to_row(&mut self, sender: MemberId, dated: &Dated) -> bool {
        let Some(epoch) = self.history.row_at(&dated.tracker, dated.at_ms) else { return false };
        self.history.rows.entry(epoch).and_modify(|row| row.closed = row.closed.saturating_add(dated.amount));
        self.note_growth(epoch, sender);
        true
    }

    /// Stores the row, and fires the alarms that it has reached by `member`'s events.
    fn note_growth(&mut self, epoch: Epoch, member: MemberId) {
        self.history.dirty.insert(epoch);
        let Some(row) = self.history.rows.get_mut(&epoch) else { return };
        let (tracker, span, total) = (row.tracker.clone(), row.span, row.at_least());
        for target in row.unfired.extract_if(.., |target| target.value <= total).collect::<Vec<_>>() {
            let alarm = Alarm { total, ..self.new_alarm(&tracker, epoch, span, target, Some(member)) };
            self.alarms.push(alarm);
        }
    }

    /// The members that may have dated records. One that has been away for longer than the patience is taken to have
    /// none, unless `is_likely`: a lost player must not keep every tracker's rows open.
    fn absent(&self, is_likely: bool) -> impl Iterator<Item = MemberId> {
        self.roster.away.iter().copied().filter(move |&id| {
            self.roster[id].record.revision.has(Ability::Dates)
                && (is_likely || self.roster[id].presence == Presence::Lapsed)
        })
    }

    /// Starts a row for dated records of `book`'s window, which had no row or has a final one.
    pub fn start_late_row(&mut self, tracker: &Name, book: &Book, definition: &Definition, unfired: Vec<Target>) {
        if let Some(row) = self.new_row(tracker, book, definition).filter(|it| it.expires_ms > self.cluster.wall_ms) {
            self.cluster.last_epoch.0 += 1;
            let absent = self.absent(true).collect();
            self.history.insert(Usage { epoch: self.cluster.last_epoch, absent, unfired, ..row });
        }
    }

    /// An empty row for `book`, if `definition` keeps a history.
    fn new_row(&self, tracker: &Name, book: &Book, definition: &Definition) -> Option<Usage> {
        let ended_ms = book.span.map_or(u64::MAX, |span| span.end_ms).min(self.cluster.wall_ms);
        Some(Usage {
            tracker: tracker.clone(),
            epoch: book.epoch,
            span: book.span,
            ended_ms,
            expires_ms: ended_ms + definition.retention().0?,
            threshold: book.threshold(),
            closed: 0,
            open: Vec::new(),
            is_waived: book.is_unbounded,
            absent: Vec::new(),
            unfired: Vec::new(),
        })
    }

    /// After a restore, an ended count has grown by `amount`. Its row may be final, so the amount gets one of its own.
    pub fn add_salvaged_row(&mut self, tracker: &Name, book: &Book, definition: &Definition, amount: u64) {
        if let Some(row) = self.new_row(tracker, book, definition).filter(|_| amount > 0) {
            self.cluster.last_epoch.0 += 1;
            self.history.insert(Usage { epoch: self.cluster.last_epoch, closed: amount, ..row });
        }
    }

    /// Starts the row of a count that has just ended, if `definition` keeps a history. Returns whether it has.
    pub fn begin_closing(
        &mut self,
        tracker: &Name,
        book: &Book,
        definition: &Definition,
        unfired: Vec<Target>,
    ) -> bool {
        let Some(mut row) = self.new_row(tracker, book, definition).filter(|_| book.is_used()) else { return false };
        let epoch = row.epoch;
        (row.closed, row.unfired) = (book.folded_total(), unfired);
        if book.span.is_some_and(|span| span.end_ms == row.ended_ms) {
            let has_part = |&id: &MemberId| book.find(id).is_some_and(|seat| !book.accounts()[seat].is_onlooker);
            row.absent = self.absent(book.is_unbounded).filter(|id| !has_part(id)).collect();
        }
        for account in book.participants() {
            let member = &self.roster[account.member];
            let (presence, keeps_counts) = (member.presence, member.record.revision.has(Ability::LastWords));
            // A hold may have been settled after the goodbye, and the settle lost with a generation that is now retired.
            let is_certain = account.credit() == 0 || (keeps_counts && presence != Presence::Retired);
            if member.has_said_all() && account.pinned == 0 && is_certain {
                row.closed = row.closed.saturating_add(account.total);
                continue;
            }
            row.open.push(OpenPart {
                player: account.member,
                total: account.total,
                limit: account.limit,
                pinned: account.pinned,
                keeps_counts,
            });
            if presence == Presence::Live && keeps_counts {
                self.send(account.member, Down::Ended { tracker: tracker.clone(), epoch });
            }
        }
        self.history.insert(row);
        true
    }

    /// A member that is back in step is asked for the last words that it owes. One that has left has given them,
    /// but where its holds still stand.
    pub fn close_counts_of(&mut self, member: MemberId) {
        let (presence, mut asks) = (self.roster[member].presence, Vec::new());
        for row in self.history.rows.values_mut() {
            if row.absent.contains(&member) && !self.roster.away.contains(&member) {
                row.absent.retain(|&other| other != member);
                self.history.dirty.insert(row.epoch);
            }
            let Some(place) = row.open.iter().position(|it| it.player == member && it.keeps_counts) else { continue };
            if presence == Presence::Left && row.open[place].pinned == 0 {
                row.close_part(place);
                self.history.dirty.insert(row.epoch);
            } else if presence == Presence::Live {
                asks.push(Down::Ended { tracker: row.tracker.clone(), epoch: row.epoch });
            }
        }
        asks.into_iter().for_each(|ask| self.send(member, ask));
    }
}

impl Coordinator {
    /// Drops the rows of `tracker` that are not final, so that none is stored again after the store has erased it.
    pub fn erase_usage(&mut self, tracker: &Name) {
        self.context.history.remove(|row| row.tracker == *tracker);
    }
}
