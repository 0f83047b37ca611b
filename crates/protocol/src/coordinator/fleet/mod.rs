//! The players, what is sent to them, and whether anything may be granted.
//!
//! A player that has seen later orders than the store has is *ahead*, and nothing is granted while one is. An operator
//! who retires it accepts the store. The player then comes back as a new generation, with its last word on each count.
//! Those are *salvaged*: kept until a tracker claims them. Only when they are in does granting resume.

mod link;
mod member;
mod roster;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

pub(super) use self::member::Member;
pub(super) use self::roster::Roster;
use super::clock::Clock;
use super::ready::{Effect, Ending, LinkId};
use super::settings::Settings;
use super::stored::{ClusterRecord, PlayerRecord, SalvagedCount, Writes};
use crate::compat::{Ability, Revision};
use crate::ledger::Entry;
use crate::message::{ClusterId, Down, Envelope, Hello, Order, Rejection, Report, ReportKind, Up, Violation};
use crate::presence::{MemberId, Presence};
use crate::{Name, Now};

/// A player that stops waits for as long as it sees its reports acknowledged, so a ping follows this many.
const REPORTS_PER_PING: u64 = 1024;

/// A player that has missed the sweeps of more trackers than this starts afresh.
const MOST_SWEPT: usize = 1024;

#[derive(Debug)]
pub(super) struct Fleet {
    settings: Arc<Settings>,
    cluster: ClusterId,
    roster: Roster,
    outbox: Vec<Effect>,
    /// The players that the first round waits for have joined.
    has_started: bool,
    /// The members that a new leader waits to be greeted by.
    awaited: BTreeSet<MemberId>,
    /// Rises with each change that calls credit back.
    last_sweep: u64,
    /// How many of the latest were each of one tracker. No link resumes from before those.
    single_sweeps: u64,
    connection_messages: u64,
    /// How many orders have been sent since the start.
    orders: u64,
    /// The shortest round trip of any link, at the last tick.
    quickest_us: u64,
    /// Some player waits to hear that nothing is under way.
    has_barrier: bool,
}

impl Fleet {
    pub fn restore(
        settings: Arc<Settings>,
        now: Now,
        cluster: &ClusterRecord,
        players: BTreeMap<MemberId, PlayerRecord>,
        forgotten: BTreeMap<u64, u64>,
    ) -> Self {
        let roster = Roster::restore(players, forgotten, now.steady_us + settings.patience_us());
        let was_linked = |member: &Member| member.presence() == Presence::Lapsed && !member.record().away;
        Self {
            awaited: roster.select(|member| settings.awaits_greetings && was_linked(member)).into_iter().collect(),
            settings,
            cluster: cluster.id,
            roster,
            outbox: Vec::new(),
            has_started: cluster.started,
            last_sweep: cluster.last_sweep,
            single_sweeps: cluster.single_sweeps,
            connection_messages: cluster.connection_messages,
            orders: 0,
            quickest_us: 0,
            has_barrier: false,
        }
    }

    /// Its part of the cluster's record.
    pub fn record(&self) -> ClusterRecord {
        let Self { cluster: id, has_started: started, last_sweep, single_sweeps, connection_messages, .. } = *self;
        ClusterRecord { id, started, last_sweep, single_sweeps, connection_messages, ..ClusterRecord::default() }
    }

    pub fn roster(&self) -> &Roster {
        &self.roster
    }

    pub fn update<T>(&mut self, id: MemberId, change: impl FnOnce(&mut Member) -> T) -> T {
        self.roster.update(id, change)
    }

    pub fn forget(&mut self, id: MemberId) {
        self.roster.forget(id);
    }

    pub fn take_changes(&mut self, writes: &mut Writes) {
        self.roster.take_changes(writes);
    }

    // Whether to grant.

    fn may_start(&self) -> bool {
        self.has_started || self.settings.players == 0
    }

    /// Returns whether enough players have just joined for the first rounds.
    pub fn start_if_ready(&mut self) -> bool {
        let starts = !self.may_start() && self.roster.live().len() >= self.settings.players;
        self.has_started |= starts;
        starts
    }

    pub fn may_grant(&self) -> bool {
        self.may_start() && self.roster.ahead().is_empty() && !self.awaits_greetings()
    }

    pub fn awaits_greetings(&self) -> bool {
        !self.awaited.is_empty()
    }

    /// Waits no longer for the greetings of the players that `is_done` picks.
    pub fn stop_awaiting(&mut self, is_done: impl Fn(&Name) -> bool) {
        self.awaited.retain(|&id| self.roster.contains(id) && !is_done(self.roster[id].name()));
    }

    // The life of a link.

    pub fn note_if_ahead(&mut self, hello: &Hello) -> bool {
        self.roster.note_if_ahead(hello)
    }

    /// As [`Roster::check_rivals`], for a greeting that has just come.
    pub fn check_greeting(&mut self, hello: &Hello) -> Result<Option<MemberId>, Rejection> {
        self.connection_messages += 1;
        let is_foreign = hello.cluster.is_some_and(|cluster| cluster != self.cluster);
        if is_foreign { Err(Rejection::OtherCluster) } else { self.roster.check_rivals(hello) }
    }

    pub fn admit(&mut self, hello: &Hello, changes: &mut Vec<(MemberId, Presence)>) -> Result<MemberId, Rejection> {
        self.roster.admit(hello, changes)
    }

    /// Opens the link, and sends `Welcome`. Returns how many of the player's messages the store has, if the link resumes.
    /// `swept_since` lists the trackers that have had a sweep after the one with a number.
    pub fn welcome(
        &mut self,
        id: MemberId,
        link: LinkId,
        hello: &Hello,
        swept_since: impl Fn(u64) -> Vec<Name>,
        clock: &Clock,
    ) -> Option<u64> {
        let resume = self[id].resume_point(hello).filter(|it| it.sweep >= self.last_sweep - self.single_sweeps);
        let swept = resume.filter(|it| it.sweep != self.last_sweep).map_or(Vec::new(), |it| swept_since(it.sweep));
        let most = if hello.revision.has(Ability::SweptLists) { MOST_SWEPT } else { 0 };
        let resume = if swept.len() <= most { resume } else { None };
        self.roster.update(id, |member| member.open_link(link, clock.now(), hello, resume, self.last_sweep));
        let (patience_ms, max_trackers) = (self.settings.patience_ms, self.settings.max_trackers as u64);
        let welcome = Down::Welcome { cluster: self.cluster, patience_ms, max_trackers, revision: Revision::CURRENT };
        self.send(id, welcome, clock);
        if resume.is_some() && !swept.is_empty() {
            self.send(id, Down::Swept(swept), clock);
        }
        resume.map(|resume| resume.heard)
    }

    /// Sends a player that has been welcomed `listing`, which goes up to the deletion `last_deletion`.
    pub fn list(
        &mut self,
        id: MemberId,
        hello: &Hello,
        listing: Vec<Down>,
        last_deletion: u64,
        heard: Option<u64>,
        clock: &Clock,
    ) {
        listing.into_iter().for_each(|message| self.send(id, message, clock));
        let last_deletion = hello.revision.has(Ability::NumberedDeletions).then_some(last_deletion);
        let freed_to_ms = self.update(id, |member| member.edit().handover.as_mut().map(|handover| handover.stop()));
        self.send(id, Down::Listed { last_deletion, heard, freed_to_ms }, clock);
        if hello.last_deletion.is_some() && last_deletion > hello.last_deletion {
            self.update(id, Member::take_last_as_order);
        }
    }

    /// Returns whether the message is new. `is_whole` says that the next commit has the effects of all earlier ones.
    pub fn accept(
        &mut self,
        id: MemberId,
        message: &Envelope<Up>,
        is_whole: bool,
        clock: &Clock,
    ) -> Result<bool, Violation> {
        if !self.update(id, |member| member.accept(clock.now(), message))? {
            return Ok(false);
        }
        if message.body.comes_in_bulk() && self[id].is_live() && message.seq.is_multiple_of(REPORTS_PER_PING) {
            self.ping(id, clock);
        }
        self.roster.update(id, |member| member.move_resume_point(message, is_whole, self.last_sweep));
        message.body.check(self[id].is_live())?;
        self.has_barrier |= message.body == Up::Barrier;
        self.connection_messages += u64::from(!matches!(message.body, Up::Report(_) | Up::Dated(_)));
        Ok(true)
    }

    /// The member has resynchronised. Returns false if it had resumed, and a sweep has passed it by since its greeting.
    pub fn confirm_in_step(&mut self, id: MemberId, clock: &Clock) -> bool {
        let is_in_step = !self.roster.update(id, |member| member.is_overtaken(self.last_sweep));
        if is_in_step {
            self.send(id, Down::Synced, clock);
            self.update(id, |member| member.edit().handover = None);
        }
        is_in_step
    }

    /// Takes the member's holds over, and acknowledges its goodbye, which tells this end of the link from any other.
    pub fn take_goodbye(&mut self, id: MemberId, clock: &Clock) {
        self.update(id, |member| member.take_over_holds(clock));
        self.ping(id, clock);
    }

    /// Returns the presence that follows, if there was a link.
    pub fn end_link(&mut self, id: MemberId, ending: Ending, now: Now) -> Option<Presence> {
        let lapse_ends_us = now.steady_us + self.settings.patience_us();
        let (link, presence) = self.update(id, |member| member.end_link(ending, lapse_ends_us))?;
        self.emit(Effect::End { link, player: self[id].name().clone(), ending });
        Some(presence)
    }

    /// Allows for a stall of the coordinator's own, and measures the links. Returns every member.
    pub fn begin_tick(&mut self, now: Now, stall_us: u64) -> Vec<MemberId> {
        let (members, patience_us) = (self.roster.select(|_| true), self.settings.patience_us());
        members.iter().for_each(|&id| self.update(id, |member| member.excuse(now, stall_us, patience_us)));
        let links = self.roster.iter().filter_map(|(_, member)| member.link());
        self.quickest_us = links.map(|link| link.round_trip_us()).min().unwrap_or(0);
        members
    }

    pub fn is_silent(&self, id: MemberId, now: Now) -> bool {
        self[id].link().is_some_and(|link| link.silence_us(now) >= self.settings.patience_us())
    }

    /// How long an acquire is held up by an answer before the tracker goes on without it. A cluster whose players are
    /// all far away gets longer.
    pub fn grace_us(&self) -> u64 {
        self.settings.patience_us() / 30 + 2 * self.quickest_us
    }

    /// Any tracker may have changed, so each player that misses this must report them all.
    pub fn note_general_sweep(&mut self) {
        (self.last_sweep, self.single_sweeps) = (self.last_sweep + 1, 0);
    }

    pub fn note_single_sweep(&mut self) {
        (self.last_sweep, self.single_sweeps) = (self.last_sweep + 1, self.single_sweeps + 1);
    }

    // What goes out.

    pub fn emit(&mut self, effect: Effect) {
        self.outbox.push(effect);
    }

    pub fn take_effects(&mut self) -> Vec<Effect> {
        // Under load the next batch is much like this one, and growing its list would copy it again and again.
        let room = Vec::with_capacity(self.outbox.len());
        std::mem::replace(&mut self.outbox, room)
    }

    /// Sends a message that belongs to the connection.
    pub fn send(&mut self, id: MemberId, body: Down, clock: &Clock) {
        if let Some((link, message)) = self.update(id, |member| member.wrap(clock.now(), body)) {
            self.connection_messages += 1;
            self.emit(Effect::Send { link, message, entry: None });
        }
    }

    /// Returns the order's number.
    pub fn order(&mut self, id: MemberId, order: Order, entry: Entry, now: Now) -> u64 {
        let (link, message) = self.update(id, |member| member.wrap(now, Down::Order(order))).expect("it is live");
        let seq = message.seq;
        self.orders += 1;
        self.emit(Effect::Send { link, message, entry: Some(entry) });
        seq
    }

    pub fn orders(&self) -> u64 {
        self.orders
    }

    pub fn broadcast(&mut self, message: &Down, clock: &Clock) {
        for id in self.roster.linked() {
            self.send(id, message.clone(), clock);
            self.update(id, Member::note_broadcast);
        }
    }

    pub fn ping(&mut self, id: MemberId, clock: &Clock) {
        // A player drops past counts by this time, and one that is not in step may not know that an end has moved.
        self.send(id, Down::Ping { wall_ms: if self[id].is_live() { clock.wall_ms() } else { 0 } }, clock);
    }

    /// Whether the member has handled the message `seq`. If not, it will soon say so.
    pub fn has_handled_or_ping(&mut self, id: MemberId, seq: u64, clock: &Clock) -> bool {
        let has_handled = self[id].has_handled(seq);
        if !has_handled && self[id].link().is_some_and(|link| !link.has_pinged_since(seq)) {
            self.ping(id, clock);
        }
        has_handled
    }

    /// Answers barriers, once every order has been handled and whatever it caused has come back.
    pub fn finish_barriers(&mut self, clock: &Clock) {
        if !std::mem::take(&mut self.has_barrier) {
            return;
        }
        for id in self.roster.linked() {
            self.has_barrier |= !self.has_handled_or_ping(id, self[id].record().last_order, clock);
        }
        for id in self.roster.linked() {
            if !self.has_barrier && self.update(id, Member::take_wish_for_quiet) {
                self.send(id, Down::Quiet, clock);
            }
        }
    }

    // Salvage.

    /// The generations of `player` that are ahead.
    pub fn ahead_of_store(&self, player: &Name) -> Vec<MemberId> {
        self.roster.ahead().iter().copied().filter(|&id| self[id].name() == player).collect()
    }

    /// An operator retires a member that is ahead. To do so again is to go on without its counts.
    pub fn accept_store(&mut self, id: MemberId) {
        self.update(id, |member| {
            let salvage = &mut member.edit().salvage;
            (salvage.reported, salvage.accepted) = (salvage.reported || salvage.accepted, true);
        });
    }

    /// Notes whether a member that is ahead `has_reported` its counts. Returns whether it is now ahead no longer.
    pub fn finish_salvage(&mut self, id: MemberId, has_reported: bool) -> bool {
        self.update(id, |member| {
            let record = member.edit();
            record.salvage.reported |= has_reported;
            record.ahead &= !(record.salvage.accepted && record.salvage.reported);
            !record.ahead
        })
    }

    /// Keeps the count in a report from `sender`, if it is the last word of a member that is ahead. Returns whether it is.
    pub fn salvage(&mut self, sender: MemberId, report: &Report, wall_ms: u64) -> bool {
        let ReportKind::Close { forget_ms, .. } = report.kind else { return false };
        let count = SalvagedCount { epoch: report.epoch, forget_ms, total: report.total, pinned: report.pinned.all };
        let owner = self.roster.owner(sender, report);
        let Some(owner) = owner.filter(|&id| self[id].has_foreign_epochs() && count.is_wanted(wall_ms)) else {
            return false;
        };
        self.update(owner, |member| {
            let counts = member.edit().salvage.counts.entry(report.tracker.clone()).or_default();
            counts.extend((!counts.contains(&count)).then_some(count));
        });
        true
    }

    /// The tracker has claimed all of the member's salvaged counts but `rest`.
    pub fn keep_salvaged(&mut self, id: MemberId, tracker: &Name, rest: Vec<SalvagedCount>) {
        self.update(id, |member| {
            let all = &mut member.edit().salvage.counts;
            _ = if rest.is_empty() { all.remove(tracker) } else { all.insert(tracker.clone(), rest) };
        });
    }
}

impl std::ops::Index<MemberId> for Fleet {
    type Output = Member;

    fn index(&self, id: MemberId) -> &Member {
        &self.roster[id]
    }
}
