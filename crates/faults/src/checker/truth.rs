//! What really happened.

use std::collections::BTreeMap;

use tallyline_protocol::Name;
use tallyline_protocol::coordinator::Alarm;
use tallyline_protocol::definition::Definition;
use tallyline_protocol::message::{Counted, Generation};
use tallyline_protocol::player::Operation;

use crate::windows::TopUps;

/// One tracker, from its declaration to its deletion.
#[derive(Debug, Default)]
pub(super) struct Life {
    /// Each definition that it has had. A *version* is an index here.
    pub versions: Vec<Definition>,
    pub top_ups: TopUps,
    /// The tracker whose reset has ended it.
    pub reset_of: Option<usize>,
    /// By window number.
    pub counts: BTreeMap<Option<u64>, usize>,
}

impl Life {
    pub fn latest(&self) -> usize {
        self.versions.len() - 1
    }

    /// The versions as `count` has them, with its own top-ups.
    pub fn definitions(&self, count: &Count) -> impl Iterator<Item = Definition> {
        self.versions.iter().enumerate().map(|(version, it)| self.top_ups.apply(version, count.end_ms, it))
    }

    /// The thresholds that may bind a player which last acknowledged `version`.
    pub fn thresholds_since(&self, count: &Count, version: usize) -> impl Iterator<Item = u64> {
        self.definitions(count).skip(version).map(|definition| definition.threshold)
    }
}

/// One window of one life.
#[derive(Debug)]
pub(super) struct Count {
    pub life: usize,
    pub window: Option<u64>,
    pub end_ms: u64,
    pub shares: Vec<Share>,
    /// The latest version under which an acquire was admitted.
    pub admitted_under: Option<usize>,
    /// Each with the version in force when it fired.
    pub alarms: Vec<(usize, Alarm)>,
    /// The players and ids of the calls that may have been refused for it.
    pub refusals: Vec<(usize, Option<Name>)>,
}

impl Count {
    pub fn share(&mut self, player: usize, generation: Generation) -> &mut Share {
        let found = self.shares.iter().position(|share| (share.player, share.generation) == (player, generation));
        let place = found.unwrap_or_else(|| {
            self.shares.push(Share::new(player, generation));
            self.shares.len() - 1
        });
        &mut self.shares[place]
    }

    pub fn total(&self) -> u64 {
        self.shares.iter().map(Share::total).sum()
    }

    pub fn has_dated(&self) -> bool {
        self.shares.iter().any(|share| share.is_dated)
    }

    pub fn covered(&self) -> u64 {
        self.shares.iter().map(|share| share.covered).sum()
    }

    /// The total, with the most credit that can have been written off.
    pub fn total_with_doubt(&self) -> u64 {
        self.shares
            .iter()
            .map(|it| (it.total() + if it.is_written_off { it.most_pinned } else { 0 }).max(it.doubt))
            .sum()
    }
}

/// One generation of one player's part in a count.
#[derive(Debug)]
pub(super) struct Share {
    pub player: usize,
    pub generation: Generation,
    pub events: Vec<Counted>,
    /// How much of the events credit is known to have covered.
    pub covered: u64,
    /// The last step that added to them, and their total before it.
    pub before_step: (u64, u64),
    /// The most that any report has shown as pinned.
    pub most_pinned: u64,
    /// In the last order.
    pub limit: u64,
    pub is_written_off: bool,
    /// The highest limit that can have been written off. Others may go by it for a moment after it is taken back.
    pub doubt: u64,
    pub may_be_lost: bool,
    /// Its events with no id may have become units.
    pub was_restored: bool,
    /// Any of its events may have become nameless units.
    pub is_blurred: bool,
    /// It is one lot of dated records, which the count may have.
    pub is_dated: bool,
}

impl Share {
    fn new(player: usize, generation: Generation) -> Self {
        let (events, covered, limit, is_written_off, doubt, may_be_lost, was_restored, is_blurred) = Default::default();
        Self {
            player,
            generation,
            events,
            before_step: (0, 0),
            most_pinned: 0,
            covered,
            limit,
            is_written_off,
            doubt,
            may_be_lost,
            was_restored,
            is_blurred,
            is_dated: false,
        }
    }

    pub fn total(&self) -> u64 {
        self.events.last().map_or(0, |event| event.end)
    }

    pub fn write_off(&mut self) {
        self.is_written_off = true;
        self.doubt = self.doubt.max(self.limit);
    }

    pub fn push(&mut self, step: u64, amount: u64, id: Option<Name>) {
        if self.before_step.0 != step {
            self.before_step = (step, self.total());
        }
        self.events.push(Counted { end: self.total() + amount, amount, id });
    }
}

/// What one player has been told, and has answered.
#[derive(Debug)]
pub(super) struct Witness {
    pub name: Name,
    pub generation: Generation,
    /// The latest process and generation that the coordinator has heard from.
    pub last_greeted: (u64, Generation),
    pub is_written_off: bool,
    pub has_list: bool,
    /// The list of names that is arriving.
    pub listing: Option<Vec<Name>>,
    pub reborn: Vec<Name>,
    pub shadows: Vec<Name>,
    /// By tracker.
    pub meters: Vec<Meter>,
}

impl Witness {
    pub fn new(name: Name, trackers: usize) -> Self {
        let (generation, meters) = (Generation(0), (0..trackers).map(|_| Meter::default()).collect());
        Self {
            name,
            generation,
            last_greeted: (0, generation),
            is_written_off: false,
            has_list: false,
            listing: None,
            reborn: Vec::new(),
            shadows: Vec::new(),
            meters,
        }
    }
}

/// One tracker at one player.
#[derive(Debug, Default)]
pub(super) struct Meter {
    /// The count of the last order.
    pub count: Option<usize>,
    /// The version that the player has acknowledged.
    pub version: usize,
    /// Until when events belong to `count`, by the player's clock.
    pub open_until_us: u64,
    pub is_undefined: bool,
    pub is_shadow: bool,
    /// The amounts and ids of records that belong to the next count that the player hears of.
    pub unbound: Vec<(u64, Option<Name>)>,
    /// What has been in `unbound` and never in a report.
    pub unreported: u64,
    /// The part of that which the next report will hold.
    pub newly_bound: u64,
    /// The part that deletions have dropped since records were last dated. A loss of power may undo those deletions.
    pub erased: u64,
    /// An order that has bound `unbound` is in the journal and not in the slot, which a loss of power may undo.
    pub is_half_bound: bool,
    /// `unbound` has come through a restart.
    pub was_restored: bool,
    pub ids: BTreeMap<(Operation, Name), u64>,
    /// The holds that it has made, and those from before a deletion.
    pub holds: BTreeMap<Name, usize>,
    pub orphans: BTreeMap<Name, usize>,
}

impl Meter {
    pub fn open_count(&self, steady_us: u64) -> Option<usize> {
        self.count.filter(|_| steady_us < self.open_until_us)
    }

    pub fn close(&mut self) {
        self.open_until_us = 0;
    }

    /// The player has heard that the tracker is deleted.
    pub fn erase(&mut self) {
        self.erased += self.newly_bound + self.unbound.drain(..).map(|(amount, _)| amount).sum::<u64>();
        (self.count, self.newly_bound) = (None, 0);
        self.ids.clear();
        self.orphans.append(&mut self.holds);
    }
}
