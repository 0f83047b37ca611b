//! What has happened: the numbers of the counts, the alarms, and a row for each count that has ended.
//!
//! Each player of such a count is asked for its last word, even one with no credit, since it may have records. A row is in
//! memory only until all have answered. It is then final, and lives in the store alone. Until then it has the alarms
//! that its count has yet to fire, since a player may come back long after the tracker has dropped that count's book.

use std::collections::{BTreeMap, BTreeSet};

use super::alarm::{Alarm, AlarmKind};
use super::clock::Clock;
use super::fleet::{Fleet, Roster};
use super::stored::{ClusterRecord, Writes};
use super::usage::Usage;
use crate::Name;
use crate::book::{Book, Target};
use crate::compat::Ability;
use crate::definition::{Definition, Mark};
use crate::message::{Dated, Down, Epoch, Report, StandingHold};
use crate::presence::{MemberId, Presence};
use crate::window::Span;

/// What a count knows of an alarm that it fires. The fields are as in [`Alarm`].
#[derive(Debug)]
pub(super) struct Firing {
    pub epoch: Epoch,
    pub span: Option<Span>,
    pub target: Target,
    pub total: u64,
    pub member: Option<MemberId>,
    pub event_id: Option<Name>,
    pub exact: bool,
}

#[derive(Debug)]
pub(super) struct History {
    last_epoch: Epoch,
    last_alarm: u64,
    /// Those that have fired since the last flush.
    alarms: Vec<Alarm>,
    /// The rows that are not final, and those that the next flush stores.
    rows: BTreeMap<Epoch, Usage>,
    /// The same rows, by tracker and start.
    places: BTreeSet<(Name, u64, Epoch)>,
    dirty: BTreeSet<Epoch>,
}

fn place(row: &Usage) -> (Name, u64, Epoch) {
    (row.tracker.clone(), row.span.map_or(0, |span| span.start_ms), row.epoch)
}

/// An empty row for the window of `book`, if `definition` keeps a history.
pub(super) fn new_row(
    tracker: &Name,
    book: &Book,
    definition: &Definition,
    unfired: Vec<Target>,
    clock: &Clock,
) -> Option<Usage> {
    Some(Usage::new(tracker, book, clock.wall_ms(), definition.retention().0?, unfired))
}

/// The members that may have dated records. One that has been away for longer than the patience is taken to have none,
/// unless `is_likely`: a lost player must not keep every tracker's rows open.
fn absent(roster: &Roster, is_likely: bool) -> impl Iterator<Item = MemberId> {
    let may_have = move |id| roster[id].has(Ability::Dates) && (is_likely || roster[id].presence() == Presence::Lapsed);
    roster.away().iter().copied().filter(move |&id| may_have(id))
}

impl History {
    /// The store drops expired rows at its own pace, so it may have some whose players are forgotten.
    pub fn restore(cluster: &ClusterRecord, mut rows: BTreeMap<Epoch, Usage>, roster: &Roster) -> Self {
        rows.retain(|_, row| !row.is_final() && row.expires_ms > cluster.wall_ms);
        rows.retain(|_, row| row.members().all(|member| roster.contains(member)));
        let (ClusterRecord { last_epoch, last_alarm, .. }, places) = (*cluster, rows.values().map(place).collect());
        Self { last_epoch, last_alarm, alarms: Vec::new(), rows, places, dirty: BTreeSet::new() }
    }

    /// Fills in its part of the cluster's record.
    pub fn record(&self, rest: ClusterRecord) -> ClusterRecord {
        ClusterRecord { last_epoch: self.last_epoch, last_alarm: self.last_alarm, ..rest }
    }

    pub fn take_changes(&mut self, writes: &mut Writes) {
        writes.alarms = std::mem::take(&mut self.alarms);
        for epoch in std::mem::take(&mut self.dirty) {
            for (_, mut row) in self.rows.extract_if(epoch..=epoch, |_, row| row.is_final()) {
                self.places.remove(&place(&row));
                row.take_alarms(|_| true);
                writes.usage.push(row);
            }
            writes.usage.extend(self.rows.get(&epoch).cloned());
        }
    }

    pub fn next_epoch(&mut self) -> Epoch {
        self.last_epoch.0 += 1;
        self.last_epoch
    }

    pub fn has_begun(&self, epoch: Epoch) -> bool {
        epoch <= self.last_epoch
    }

    // Alarms.

    pub fn fire(&mut self, tracker: &Name, firing: Firing, clock: &Clock, roster: &Roster) {
        let Firing { epoch, span, target, total, member, event_id, exact } = firing;
        if let Some(row) = self.rows.get_mut(&epoch) {
            row.take_alarms(|other| other.mark == target.mark);
            self.dirty.insert(epoch);
        }
        self.last_alarm += 1;
        self.alarms.push(Alarm {
            seq: self.last_alarm,
            kind: match target.mark {
                None => AlarmKind::Threshold,
                Some(Mark::Refusal) => AlarmKind::Refusal,
                Some(_) => AlarmKind::Mark,
            },
            tracker: tracker.clone(),
            window: span.map(|span| span.number),
            epoch: Some(epoch),
            threshold: target.value,
            total,
            player: member.map(|member| roster[member].name().clone()),
            event_id,
            exact,
            time_ms: clock.now().wall_ms,
        });
    }

    /// The trackers that `is_deleted` picks fire no more alarms, and their rows take no more dated records.
    pub fn note_deletion(&mut self, is_deleted: impl Fn(&Name) -> bool) {
        for row in self.rows.values_mut().filter(|row| is_deleted(&row.tracker)) {
            self.dirty.extend(row.note_deletion().then_some(row.epoch));
        }
    }

    /// Stores the row, and fires the alarms that it has reached by `member`'s events.
    fn note_growth(&mut self, epoch: Epoch, member: MemberId, clock: &Clock, roster: &Roster) {
        self.dirty.insert(epoch);
        let Some(row) = self.rows.get_mut(&epoch) else { return };
        let (tracker, span, total) = (row.tracker.clone(), row.span, row.at_least());
        for target in row.take_alarms(|target| target.value <= total) {
            let firing = Firing { epoch, span, target, total, member: Some(member), event_id: None, exact: false };
            self.fire(&tracker, firing, clock, roster);
        }
    }

    // Starting and ending rows.

    fn insert(&mut self, row: Usage) {
        self.dirty.insert(row.epoch);
        self.places.insert(place(&row));
        self.rows.insert(row.epoch, row);
    }

    /// Fills the empty `row` of a count that has just ended, and asks its players for their last words.
    pub fn begin_closing(&mut self, mut row: Usage, book: &Book, clock: &Clock, fleet: &mut Fleet) {
        row.add(book.folded_total());
        if book.span().is_some_and(|span| span.end_ms == row.ended_ms) {
            let has_no_part = |&id: &MemberId| book.account_of(id).is_none_or(|account| account.is_onlooker);
            row.await_return(absent(fleet.roster(), book.is_unbounded()).filter(has_no_part));
        }
        for account in book.participants() {
            let member = &fleet[account.member];
            let keeps_counts = member.has(Ability::LastWords);
            // A hold may have been settled after the goodbye, and the settle lost with a generation that is now retired.
            let is_certain = account.credit() == 0 || (keeps_counts && member.presence() != Presence::Retired);
            if member.has_said_all() && account.pinned == 0 && is_certain {
                row.add(account.total);
                continue;
            }
            row.await_last_word(account, keeps_counts);
            if member.is_live() && keeps_counts {
                fleet.send(account.member, Down::Ended { tracker: row.tracker.clone(), epoch: row.epoch }, clock);
            }
        }
        self.insert(row);
    }

    /// Keeps the empty `row` for dated records of a window that had no row, or has a final one.
    pub fn add_late_row(&mut self, row: Option<Usage>, clock: &Clock, roster: &Roster) {
        if let Some(mut row) = row.filter(|row| row.expires_ms > clock.wall_ms()) {
            row.epoch = self.next_epoch();
            row.await_return(absent(roster, true));
            self.insert(row);
        }
    }

    /// After a restore, an ended count has grown by `amount`. Its row may be final, so the amount goes in the empty `row`.
    pub fn add_salvaged_row(&mut self, mut row: Usage, amount: u64) {
        row.epoch = self.next_epoch();
        row.add(amount);
        self.insert(row);
    }

    pub fn remove(&mut self, is_gone: impl Fn(&Usage) -> bool) {
        self.rows.extract_if(.., |_, row| is_gone(row)).for_each(|(_, row)| _ = self.places.remove(&place(&row)));
    }

    /// The members that some row waits for.
    pub fn members(&self) -> impl Iterator<Item = MemberId> {
        self.rows.values().flat_map(Usage::members)
    }

    // What players say.

    /// The latest row of the window that holds `at_ms`, among those that can still change.
    pub fn row_at(&self, tracker: &Name, at_ms: u64) -> Option<Epoch> {
        let places = (tracker.clone(), 0, Epoch::NONE)..=(tracker.clone(), at_ms, Epoch(u64::MAX));
        self.places.range(places).next_back().map(|&(.., epoch)| epoch).filter(|epoch| self.rows[epoch].takes(at_ms))
    }

    /// Returns whether a row has taken the report.
    pub fn take_report(&mut self, sender: MemberId, report: &Report, clock: &Clock, roster: &Roster) -> bool {
        let Some(row) = self.rows.get_mut(&report.epoch).filter(|row| row.tracker == report.tracker) else {
            return false;
        };
        let owner = roster.known_owner(sender, report).filter(|&owner| row.note_report(owner, owner == sender, report));
        owner.inspect(|&owner| self.note_growth(report.epoch, owner, clock, roster)).is_some()
    }

    /// Adds dated records to the row of their window, and returns whether one can take them.
    pub fn take_dated(&mut self, sender: MemberId, dated: &Dated, clock: &Clock, roster: &Roster) -> bool {
        let Some(epoch) = self.row_at(&dated.tracker, dated.at_ms) else { return false };
        self.rows.entry(epoch).and_modify(|row| row.add(dated.amount));
        self.note_growth(epoch, sender, clock, roster);
        true
    }

    /// A hold that `member` has handed over has expired.
    pub fn free(&mut self, member: MemberId, hold: &StandingHold) {
        if self.rows.get_mut(&hold.epoch).is_some_and(|row| row.free(member, hold.amount)) {
            self.dirty.insert(hold.epoch);
        }
    }

    /// A member that is back in step is asked for the last words that it owes. One that has left has given them,
    /// but where its holds still stand.
    pub fn follow(&mut self, member: MemberId, clock: &Clock, fleet: &mut Fleet) {
        let presence = fleet[member].presence();
        for row in self.rows.values_mut() {
            let is_back = !presence.is_away() && row.note_return(member);
            if (presence == Presence::Left && row.note_goodbye(member)) || is_back {
                self.dirty.insert(row.epoch);
            }
            if presence == Presence::Live && row.can_ask(member) {
                fleet.send(member, Down::Ended { tracker: row.tracker.clone(), epoch: row.epoch }, clock);
            }
        }
    }
}
