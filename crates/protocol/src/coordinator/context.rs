//! All of the coordinator that a tracker needs beside itself: the time, the players, and where its outputs go.

use std::collections::BTreeSet;

use super::book::Book;
use super::history::History;
use super::roster::{Member, MemberId, Presence, Roster};
use super::stored::ClusterRecord;
use super::sweep::Swept;
use super::{Alarm, Effect, Settings};
use crate::definition::Definition;
use crate::message::Down;
use crate::window::Span;
use crate::{Name, Now};

/// What every tracker works with.
#[derive(Debug)]
pub(super) struct Context {
    pub settings: Settings,
    pub cluster: ClusterRecord,
    pub roster: Roster,
    pub history: History,
    pub now: Now,
    /// The time since the start, less stalls in which no player could have been heard. Deadlines go by it.
    pub uptime_us: u64,
    pub effects: Vec<Effect>,
    pub alarms: Vec<Alarm>,
    /// The calls that a tracker has done its part of.
    pub swept: Vec<Swept>,
    /// The earliest time at which a tracker, or a player's count of a window, could be closed or dropped.
    /// It is never more than a day away, which keeps the stored time fresh enough to judge a clock by.
    pub next_forget_ms: u64,
    /// That time has passed. It must be stored before a ping tells of it, or a restart could reopen the window.
    pub clock_is_dirty: bool,
    /// How many rounds have begun, and how many orders were sent, since the start.
    pub rounds: u64,
    pub orders: u64,
    /// The members whose greeting is awaited, and the trackers that would have granted meanwhile.
    pub awaited: BTreeSet<MemberId>,
    pub stalled: BTreeSet<Name>,
    /// The next deadline of each tracker that has one.
    pub timers: BTreeSet<(u64, Name)>,
    /// The trackers that the next flush stores, and those that some later one does.
    pub dirty_trackers: BTreeSet<Name>,
    pub postponed: Vec<Name>,
}

impl Context {
    pub fn new(now: Now, settings: Settings, cluster: ClusterRecord, roster: Roster, history: History) -> Self {
        let was_linked = |member: &Member| member.presence == Presence::Lapsed && !member.record.away;
        let awaited =
            roster.iter().filter(|(_, it)| settings.awaits_greetings && was_linked(it)).map(|(id, _)| id).collect();
        let mut context = Self {
            settings,
            cluster,
            roster,
            history,
            now,
            effects: Vec::new(),
            alarms: Vec::new(),
            swept: Vec::new(),
            next_forget_ms: 0,
            clock_is_dirty: false,
            rounds: 0,
            orders: 0,
            awaited,
            stalled: BTreeSet::new(),
            timers: BTreeSet::new(),
            uptime_us: 0,
            dirty_trackers: BTreeSet::new(),
            postponed: Vec::new(),
        };
        context.set_time(now);
        context
    }

    /// How long an acquire is held up by an answer before the tracker goes on without it. A cluster whose players are
    /// all far away gets longer.
    pub fn grace_us(&self) -> u64 {
        self.settings.patience_ms * 1000 / 30 + 2 * self.roster.quickest_us
    }

    pub fn may_start(&self) -> bool {
        self.cluster.started || self.settings.players == 0
    }

    pub fn may_grant(&self) -> bool {
        self.may_start() && self.roster.ahead.is_empty() && self.awaited.is_empty()
    }

    pub fn new_book(&mut self, definition: &Definition) -> Book {
        self.cluster.last_epoch.0 += 1;
        let span = self.span(definition);
        self.next_forget_ms = span.map_or(u64::MAX, |span| review_ms(span, definition)).min(self.next_forget_ms);
        Book::new(self.cluster.last_epoch, span, definition)
    }

    /// Sends a message that belongs to the connection.
    pub fn send(&mut self, member: MemberId, body: Down) {
        if let Some((link, message)) = self.roster[member].wrap(self.now, body) {
            if self.roster[member].record.last_order == message.seq {
                self.roster.dirty.insert(member);
            }
            self.cluster.connection_messages += 1;
            self.effects.push(Effect::Send { link, message, entry: None });
        }
    }

    pub fn ping(&mut self, member: MemberId) {
        // A player drops past counts by this time, and one that is not in step may not know that an end has moved.
        let wall_ms = if self.roster[member].presence == Presence::Live { self.cluster.wall_ms } else { 0 };
        self.send(member, Down::Ping { wall_ms });
    }

    /// Whether the member has handled the message `seq`. If not, it will soon say so.
    pub fn has_handled_or_ping(&mut self, id: MemberId, seq: u64) -> bool {
        let member = &self.roster[id];
        let handled = member.has_handled(seq);
        if !handled && member.link.as_ref().is_some_and(|link| link.last_ping < seq) {
            self.ping(id);
        }
        handled
    }
}

/// When a count is next due for a look: to be closed if it goes into the history, and otherwise to be dropped.
pub(super) fn review_ms(span: Span, definition: &Definition) -> u64 {
    if definition.retention().0.is_some() { span.end_ms } else { span.forget_ms() }
}
