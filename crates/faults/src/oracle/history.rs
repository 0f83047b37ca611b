//! All that callers have seen of one tracker, and the bounds that follow for its counts.

use std::ops::RangeInclusive;

use tallyline_protocol::Name;
use tallyline_protocol::coordinator::Alarm;
use tallyline_protocol::definition::{Definition, Fallback, Mode};
use tallyline_protocol::message::Epoch;
use tallyline_protocol::player::Operation;
use tallyline_protocol::window::Window;

use super::holds::Hold;
use crate::plan::TrackerPlan;
use crate::windows::TopUps;

/// The end of a count that has no window.
pub(super) const NEVER: u64 = u64::MAX;

/// The tracker between two calls of the operator.
#[derive(Clone, Debug)]
pub(super) struct Version {
    /// How often it has been deleted or reset.
    pub life: usize,
    /// The life that its last deletion began. Ids from before that are void.
    pub born: usize,
    pub definition: Option<Definition>,
}

/// One window of one life.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Count {
    pub life: usize,
    pub end_ms: u64,
}

/// An event that is counted, or may be.
#[derive(Debug)]
pub(super) struct Event {
    pub player: usize,
    pub operation: Operation,
    /// It is a record, or may have been admitted with no credit.
    pub is_unchecked: bool,
    pub amount: u64,
    pub id: Option<Name>,
    /// The lives that its player can have been in, and the ends of the windows that it can belong to.
    pub lives: RangeInclusive<usize>,
    pub ends_ms: RangeInclusive<u64>,
    /// The latest life in which its id can have been taken.
    pub id_life: usize,
    /// Its caller was told that it is admitted.
    pub is_answered: bool,
    /// It cannot have been a retry of another.
    pub is_first: bool,
    /// Its player had no list of trackers, so it may wait for a later life.
    pub is_on_trust: bool,
    pub may_be_lost: bool,
}

/// One player's part in the tracker.
#[derive(Clone, Debug, Default)]
pub(super) struct Part {
    /// The oldest version that the player may still go by.
    pub known: usize,
    /// The latest version when it last dialled.
    pub dialled_at: usize,
    /// Since when its credit has been seen past `max_credit`, with no call that needs it.
    pub excess_us: Option<u64>,
}

#[derive(Debug)]
pub(super) struct History {
    pub plan: TrackerPlan,
    pub versions: Vec<Version>,
    pub parts: Vec<Part>,
    pub events: Vec<Event>,
    pub holds: Vec<Hold>,
    /// The count that the last reset began.
    pub reset_in: Epoch,
    pub top_ups: TopUps,
    pub alarms: Vec<(Count, Alarm)>,
    /// The most that any total has shown as written off.
    pub written_off: u64,
    /// What players have logged as dropped since the last deletion.
    pub dropped: u64,
    /// The players at which a hold may have stood at the last deletion.
    pub held_at_deletion: Vec<usize>,
    /// When all the work that is known of must be done.
    pub due_us: u64,
    /// An amount, and how often in a row acquires of it that would not wait have been unavailable with no cause.
    pub strikes: (u64, usize),
    /// Its last life has ended since the last commit.
    pub is_just_deleted: bool,
}

impl History {
    pub fn new(plan: TrackerPlan, players: usize) -> Self {
        Self {
            plan,
            versions: vec![Version { life: 0, born: 0, definition: None }],
            parts: vec![Part::default(); players],
            events: Vec::new(),
            holds: Vec::new(),
            reset_in: Epoch::NONE,
            top_ups: TopUps::default(),
            alarms: Vec::new(),
            written_off: 0,
            dropped: 0,
            held_at_deletion: Vec::new(),
            due_us: 0,
            strikes: (0, 0),
            is_just_deleted: false,
        }
    }

    pub fn latest(&self) -> usize {
        self.versions.len() - 1
    }

    pub fn life(&self) -> usize {
        self.versions[self.latest()].life
    }

    pub fn definition(&self) -> Option<&Definition> {
        self.versions[self.latest()].definition.as_ref()
    }

    /// Whether the tracker has not been deleted or reset since `version`.
    pub fn is_one_life(&self, version: usize) -> bool {
        self.versions[version].life == self.life()
    }

    /// The definitions of the current life, from `version` on.
    pub fn definitions_since(&self, version: usize) -> impl Iterator<Item = &Definition> {
        let versions = self.versions[version..].iter().filter(|version| version.life == self.life());
        versions.filter_map(|version| version.definition.as_ref())
    }

    /// The same, as the window that ends at `end_ms` has them, with its own top-ups.
    pub fn topped_up_since(&self, version: usize, end_ms: u64) -> impl Iterator<Item = Definition> {
        let versions = self.versions.iter().enumerate().skip(version).filter(|(_, it)| it.life == self.life());
        versions.filter_map(move |(version, it)| Some(self.top_ups.apply(version, end_ms, it.definition.as_ref()?)))
    }

    /// The lives that the player can be in.
    pub fn lives_at(&self, player: usize) -> RangeInclusive<usize> {
        self.versions[self.parts[player].known].life..=self.life()
    }

    /// For each version that the player may go by, whether it is in shadow mode.
    pub fn shadows_at(&self, player: usize) -> impl Iterator<Item = bool> {
        let versions = self.versions[self.parts[player].known..].iter();
        versions.map(|version| version.definition.as_ref().is_some_and(|it| it.mode == Mode::Shadow))
    }

    /// Whether a count is from before a reset. Nothing outside tells which events are in it.
    pub fn is_before_reset(&self, epoch: Epoch) -> bool {
        epoch != Epoch::NONE && epoch < self.reset_in
    }

    /// Whether each of its definitions has let players admit without credit.
    pub fn has_always_waived(&self) -> bool {
        let mut definitions = self.versions.iter().flat_map(|version| &version.definition);
        definitions.all(|it| it.mode == Mode::Shadow || it.when_unavailable == Fallback::Admit)
    }

    pub fn has_had_windows(&self) -> bool {
        self.definitions_since(0).any(|definition| definition.window != Window::None)
    }

    pub fn has_always_had_windows(&self) -> bool {
        self.definitions_since(0).all(|definition| definition.window != Window::None)
    }

    /// The end of the window that holds `wall_ms`, whenever the tracker has windows.
    pub fn end_after(&self, wall_ms: u64) -> u64 {
        self.plan.windows.end_of(self.plan.windows.number_at(wall_ms))
    }

    /// A count of the current life.
    pub fn count(&self, end_ms: Option<u64>) -> Count {
        Count { life: self.life(), end_ms: end_ms.unwrap_or(NEVER) }
    }

    /// The events that may be in `count`.
    pub fn possible(&self, count: Count) -> impl Iterator<Item = &Event> {
        self.events.iter().filter(move |event| {
            let is_vague = event.ends_ms.start() != event.ends_ms.end();
            (event.lives.contains(&count.life) || event.is_on_trust)
                && (event.ends_ms.contains(&count.end_ms) || (is_vague && count.end_ms == NEVER))
        })
    }

    /// The most that `count` can have come to.
    pub fn most(&self, count: Count) -> u64 {
        self.possible(count).map(|event| event.amount).sum()
    }

    /// The events among the first `events` that are certainly in `count`, which must be of the current life.
    pub fn certain(&self, count: Count, events: usize) -> impl Iterator<Item = &Event> {
        let events = self.events[..events].iter().filter(|event| event.is_answered && event.is_first);
        events.filter(move |event| self.is_certainly_in(count, &event.lives, &event.ends_ms))
    }

    pub fn is_certainly_in(&self, count: Count, lives: &RangeInclusive<usize>, ends_ms: &RangeInclusive<u64>) -> bool {
        let is_only_count = || count.end_ms == NEVER && !self.has_had_windows();
        *lives == (count.life..=count.life) && (*ends_ms == (count.end_ms..=count.end_ms) || is_only_count())
    }

    /// The least that acquires have taken of `count`.
    pub fn acquired(&self, count: Count) -> u64 {
        let acquires = self.certain(count, self.events.len()).filter(|event| !event.is_unchecked);
        acquires.map(|event| event.amount).sum()
    }
}
