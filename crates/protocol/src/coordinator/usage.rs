//! One row of the history.

use serde::{Deserialize, Serialize};

use crate::book::{Account, Book, Target};
use crate::message::{Epoch, Report, ReportKind};
use crate::presence::MemberId;
use crate::window::Span;
use crate::{MAX_COUNT, Name, is_default};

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
    /// Its players were allowed to admit without credit.
    #[serde(default, skip_serializing_if = "is_default")]
    is_waived: bool,
    /// The players that have no part in it, but are away and may have dated records for it.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    absent: Vec<MemberId>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    unfired: Vec<Target>,
    /// Its tracker has been deleted, so any dated records that still count are a later one's.
    #[serde(default, skip_serializing_if = "is_default")]
    is_deleted: bool,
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
    /// An empty row for the window of `book`, with the alarms that it may yet fire.
    pub(super) fn new(tracker: &Name, book: &Book, wall_ms: u64, retention_ms: u64, unfired: Vec<Target>) -> Self {
        let ended_ms = book.span().map_or(u64::MAX, |span| span.end_ms).min(wall_ms);
        Self {
            tracker: tracker.clone(),
            epoch: book.epoch(),
            span: book.span(),
            ended_ms,
            expires_ms: ended_ms + retention_ms,
            threshold: book.threshold(),
            closed: 0,
            open: Vec::new(),
            is_waived: book.is_unbounded(),
            absent: Vec::new(),
            unfired,
            is_deleted: false,
        }
    }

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

    /// The members that it waits for.
    pub(super) fn members(&self) -> impl Iterator<Item = MemberId> {
        self.open.iter().map(|part| part.player).chain(self.absent.iter().copied())
    }

    pub(super) fn add(&mut self, amount: u64) {
        self.closed = self.closed.saturating_add(amount);
    }

    pub(super) fn await_last_word(
        &mut self,
        &Account { member: player, total, limit, pinned, .. }: &Account,
        keeps_counts: bool,
    ) {
        self.open.push(OpenPart { player, total, limit, pinned, keeps_counts });
    }

    pub(super) fn await_return(&mut self, members: impl Iterator<Item = MemberId>) {
        self.absent.extend(members);
    }

    /// Returns whether it was waiting for the member.
    pub(super) fn note_return(&mut self, member: MemberId) -> bool {
        self.absent.extract_if(.., |other| *other == member).count() > 0
    }

    /// Whether the member has yet to give its last word, and can be asked for it.
    pub(super) fn can_ask(&self, member: MemberId) -> bool {
        self.open.iter().any(|part| part.player == member && part.keeps_counts)
    }

    /// Changes the member's open part, and closes it if `change` says so and no hold stands. Returns whether it has.
    fn update(&mut self, member: MemberId, change: impl FnOnce(&mut OpenPart) -> bool) -> Option<bool> {
        let place = self.open.iter().position(|part| part.player == member)?;
        let closes = change(&mut self.open[place]) && self.open[place].pinned == 0;
        if closes {
            let part = self.open.swap_remove(place);
            self.add(part.total);
        }
        Some(closes)
    }

    /// The member's goodbye has given its last word. Returns whether that changes the row.
    pub(super) fn note_goodbye(&mut self, member: MemberId) -> bool {
        self.update(member, |part| part.keeps_counts) == Some(true)
    }

    /// Returns whether `owner` has an open part. Only a last word from that very generation replaces its credit.
    pub(super) fn note_report(&mut self, owner: MemberId, is_own: bool, report: &Report) -> bool {
        let is_last = is_own && matches!(report.kind, ReportKind::Close { .. } | ReportKind::Resync);
        let change = |part: &mut OpenPart| {
            (part.total, part.pinned) = (part.total.max(report.total), report.pinned.all);
            part.limit = if is_last { part.total } else { part.limit };
            is_last
        };
        self.update(owner, change).is_some()
    }

    /// A hold that `member` has handed over has expired. Returns whether it has an open part.
    pub(super) fn free(&mut self, member: MemberId, amount: u64) -> bool {
        let change = |part: &mut OpenPart| {
            (part.pinned, part.limit) = (part.pinned.saturating_sub(amount), part.limit.saturating_sub(amount));
            true
        };
        self.update(member, change).is_some()
    }

    /// Whether it can take records that are dated `at_ms`, which is not before its start.
    pub(super) fn takes(&self, at_ms: u64) -> bool {
        self.span.is_some() && at_ms < self.ended_ms && !self.is_deleted
    }

    /// It fires no more alarms. Returns whether that is news.
    pub(super) fn note_deletion(&mut self) -> bool {
        self.unfired.clear();
        !std::mem::replace(&mut self.is_deleted, true)
    }

    /// Removes and returns the alarms that `is_picked` picks.
    pub(super) fn take_alarms(&mut self, is_picked: impl Fn(Target) -> bool) -> Vec<Target> {
        self.unfired.extract_if(.., |target| is_picked(*target)).collect()
    }
}
