//! The history: a row for each count that has ended.
//!
//! Each player of the count is asked for its last word, even one with no credit, since it may have records. A row is in
//! memory only until all have answered. It is then final, and lives in the store alone.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};

use super::Coordinator;
use super::book::Book;
use super::context::Context;
use super::roster::{MemberId, Presence, Roster};
use super::stored::is_default;
use crate::definition::Definition;
use crate::message::{Down, Epoch, Report, ReportKind, Revision};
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
        self.open.is_empty()
    }

    fn close_part(&mut self, place: usize) {
        self.closed = self.closed.saturating_add(self.open.swap_remove(place).total);
    }
}

/// The rows that are not final, and those that the next flush stores.
#[derive(Debug, Default)]
pub(super) struct History {
    rows: BTreeMap<Epoch, Usage>,
    dirty: BTreeSet<Epoch>,
}

impl History {
    /// The store drops expired rows at its own pace, so it may have some whose players are forgotten.
    pub fn restore(mut rows: BTreeMap<Epoch, Usage>, roster: &Roster, wall_ms: u64) -> Self {
        rows.retain(|_, row| !row.is_final() && row.expires_ms > wall_ms);
        rows.retain(|_, row| row.open.iter().all(|part| roster.contains(part.player)));
        Self { rows, dirty: BTreeSet::new() }
    }

    pub fn changed(&self) -> impl Iterator<Item = &Usage> {
        self.dirty.iter().filter_map(|epoch| self.rows.get(epoch))
    }

    pub fn is_dirty(&self) -> bool {
        !self.dirty.is_empty()
    }

    pub fn note_stored(&mut self) {
        for epoch in std::mem::take(&mut self.dirty) {
            if self.rows.get(&epoch).is_some_and(Usage::is_final) {
                self.rows.remove(&epoch);
            }
        }
    }

    fn insert(&mut self, row: Usage) {
        self.dirty.insert(row.epoch);
        self.rows.insert(row.epoch, row);
    }

    pub fn expire(&mut self, wall_ms: u64) {
        self.rows.retain(|_, row| row.expires_ms > wall_ms);
    }

    /// The members that some row waits for.
    pub fn members(&self) -> impl Iterator<Item = MemberId> {
        self.rows.values().flat_map(|row| &row.open).map(|part| part.player)
    }

    /// Takes a report on `owner`'s count. Only a last word from that very generation replaces its credit.
    pub fn note_report(&mut self, owner: MemberId, is_own: bool, report: &Report) {
        let Some(row) = self.rows.get_mut(&report.epoch).filter(|row| row.tracker == report.tracker) else { return };
        let Some(place) = row.open.iter().position(|part| part.player == owner) else { return };
        let part = &mut row.open[place];
        part.total = part.total.max(report.total);
        part.pinned = report.pinned.all;
        if is_own && matches!(report.kind, ReportKind::Close { .. } | ReportKind::Resync) {
            part.limit = part.total;
            if part.pinned == 0 {
                row.close_part(place);
            }
        }
        self.dirty.insert(report.epoch);
    }
}

impl Context {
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
    pub fn begin_closing(&mut self, tracker: &Name, book: &Book, definition: &Definition) -> bool {
        let Some(mut row) = self.new_row(tracker, book, definition).filter(|_| book.is_used()) else { return false };
        let epoch = row.epoch;
        row.closed = book.folded_total();
        for account in book.participants() {
            let member = &self.roster[account.member];
            let (presence, keeps_counts) = (member.presence, member.record.revision >= Revision::FLEETS);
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
        self.context.history.rows.retain(|_, row| row.tracker != *tracker);
    }
}
