//! Holds the promises against a count of its own.
//!
//! The checker sees what callers and an eavesdropper could: events and their answers, messages, alarms, statuses, and
//! the faults themselves. It never reads the coordinator's books. It reads a player's state in one case alone: to
//! learn which unsynced records a loss of power has spared.

mod alarms;
mod calls;
mod dated;
mod events;
mod holds;
mod messages;
mod truth;

use std::collections::BTreeMap;

pub(super) use messages::{Heard, Origin};
use tallyline_protocol::coordinator::Ticket;
use tallyline_protocol::message::{Counted, Epoch, Generation, Hello, Policy};
use tallyline_protocol::player::disk::Entry;
use tallyline_protocol::{Name, Now};

use self::calls::Call;
use self::holds::Hold;
use self::truth::{Count, Life, Meter, Share, Witness};
use super::plan::{Plan, TrackerPlan};
use super::verdict::{Verdict, hold};

#[derive(Debug)]
struct Tracker {
    plan: TrackerPlan,
    /// `None` while it is deleted.
    life: Option<usize>,
    largest_amount: u64,
    /// The count in which an acquire was last decided.
    last_count: Option<usize>,
    /// The count that its last reset began, and the life that it ended.
    reset_in: Epoch,
    reset_life: usize,
}

#[derive(Debug)]
pub(super) struct Checker {
    trackers: Vec<Tracker>,
    players: Vec<Witness>,
    lives: Vec<Life>,
    counts: Vec<Count>,
    holds: Vec<Hold>,
    epochs: BTreeMap<Epoch, usize>,
    calls: BTreeMap<Ticket, Call>,
    last_alarm: u64,
    /// Something has happened that can make an alarm inexact.
    may_doubt: bool,
    short_queues: bool,
    has_pins: bool,
    now_us: u64,
    /// The number of the last step of any player.
    step: u64,
    /// The latest that the coordinator's wall clock has read.
    wall_ms: u64,
}

impl Checker {
    pub fn new(plan: &Plan) -> Self {
        let tracker = |plan: &TrackerPlan| Tracker {
            plan: plan.clone(),
            life: None,
            largest_amount: 0,
            last_count: None,
            reset_in: Epoch::NONE,
            reset_life: 0,
        };
        Self {
            trackers: plan.trackers.iter().map(tracker).collect(),
            players: plan.players.iter().map(|name| Witness::new(name.clone(), plan.trackers.len())).collect(),
            lives: Vec::new(),
            counts: Vec::new(),
            holds: Vec::new(),
            has_pins: plan.has_pins(),
            now_us: 0,
            step: 0,
            epochs: BTreeMap::new(),
            calls: BTreeMap::new(),
            last_alarm: 0,
            may_doubt: false,
            wall_ms: 0,
            short_queues: plan.short_queues,
        }
    }

    fn tracker_named(&self, name: &Name) -> usize {
        self.trackers.iter().position(|tracker| tracker.plan.name == *name).expect("only planned trackers are used")
    }

    /// The count of a window of the tracker as it is now defined.
    fn count_of(&mut self, tracker: usize, window: Option<u64>) -> Option<usize> {
        Some(self.count_of_life(tracker, self.trackers[tracker].life?, window))
    }

    fn count_of_life(&mut self, tracker: usize, life: usize, window: Option<u64>) -> usize {
        *self.lives[life].counts.entry(window).or_insert_with(|| {
            let end_ms = window.map_or(u64::MAX, |number| self.trackers[tracker].plan.windows.end_of(number));
            self.counts.push(Count {
                life,
                window,
                end_ms,
                shares: Vec::new(),
                admitted_under: None,
                alarms: Vec::new(),
                refusals: Vec::new(),
            });
            self.counts.len() - 1
        })
    }

    fn shares_of(&mut self, player: usize) -> impl Iterator<Item = &mut Share> {
        self.counts.iter_mut().flat_map(|count| &mut count.shares).filter(move |share| share.player == player)
    }

    pub fn has_many_windows(&self) -> bool {
        self.lives.iter().any(|life| life.counts.len() > 2)
    }

    pub fn set_time(&mut self, now_us: u64) {
        self.now_us = now_us;
    }

    /// The trials use pins whatever the plan.
    pub fn allow_pins(&mut self) {
        self.has_pins = true;
    }

    pub fn note_clock(&mut self, wall_ms: u64) {
        self.wall_ms = self.wall_ms.max(wall_ms);
    }

    /// The player has no meter for the tracker. A clock that steps forward can bring that about ahead of the expiry.
    pub fn check_dropped(&mut self, player: usize, tracker: usize, now: Now) -> Verdict {
        let meter = &mut self.players[player].meters[tracker];
        let is_live = meter.open_count(now.steady_us).is_some_and(|count| self.counts[count].end_ms > self.wall_ms);
        if meter.count.is_some() || !meter.unbound.is_empty() {
            hold!(
                CountedOnce,
                "no live meter is dropped",
                !is_live && meter.unbound.is_empty(),
                "p{player} has dropped {meter:?}"
            );
        }
        meter.close();
        Ok(())
    }

    pub fn allow_doubt(&mut self) {
        self.may_doubt = true;
    }

    /// The player's process has ended, and its credit with it.
    pub fn stop(&mut self, player: usize) {
        self.players[player].meters.iter_mut().for_each(|meter| (meter.open_until_us, meter.was_restored) = (0, true));
        self.shares_of(player).for_each(|share| share.was_restored = true);
    }

    /// Every generation that the player has had so far may be retired.
    pub fn write_off(&mut self, player: usize) {
        self.may_doubt = true;
        self.players[player].is_written_off = true;
        self.shares_of(player).for_each(Share::write_off);
    }

    pub fn is_written_off(&self, player: usize) -> bool {
        self.players[player].is_written_off
    }

    /// A greeting has arrived. If a later process or generation has overtaken it, nothing tells it from that of a
    /// folder which has gone back in time.
    pub fn greet(&mut self, player: usize, hello: &Hello) {
        let witness = &mut self.players[player];
        if (hello.process, hello.generation) < witness.last_greeted {
            self.write_off(player);
        } else {
            witness.last_greeted = (hello.process, hello.generation);
        }
    }

    pub fn renew(&mut self, player: usize, generation: Generation) {
        self.write_off(player);
        self.confirm_holds(player, u64::MAX);
        let witness = &mut self.players[player];
        (witness.generation, witness.is_written_off) = (generation, false);
        witness.meters.iter_mut().for_each(|meter| (meter.count, meter.open_until_us) = (None, 0));
    }

    /// The player may have lost any count, record or id that was not synced.
    pub fn lose_writes(&mut self, player: usize) {
        self.write_off(player);
        self.shares_of(player).for_each(|share| share.may_be_lost = true);
        self.lose_holds(player);
        self.players[player].meters.iter_mut().for_each(|meter| meter.ids.clear());
    }

    pub fn replace_folder(&mut self, player: usize, generation: Generation) {
        self.lose_writes(player);
        self.renew(player, generation);
        let witness = &mut self.players[player];
        witness.has_list = false;
        witness.meters.iter_mut().for_each(|meter| *meter = Meter::default());
    }

    /// Takes what a loss of power has left. A record that was ever reported must not be there to be counted again.
    pub fn check_remains(&mut self, player: usize, snapshot: impl Iterator<Item = Entry>) -> Verdict {
        let (mut list, mut spared) = (None, vec![Spared::default(); self.trackers.len()]);
        let (mut tracker, mut shadows) = (0, Vec::new());
        for entry in snapshot {
            match entry {
                Entry::Catalog(names) => list = Some(names),
                Entry::Policies(names, Policy::Shadow) => shadows = names,
                Entry::Meter { tracker: name, counts, .. } => {
                    tracker = self.tracker_named(&name);
                    (spared[tracker].start, spared[tracker].end) =
                        (counts.sealed_at.unwrap_or(counts.total), counts.total);
                }
                Entry::Event { event, .. } => spared[tracker].named.push(event),
                _ => {}
            }
        }
        let witness = &mut self.players[player];
        witness.has_list = list.is_some();
        for ((meter, tracker), spared) in witness.meters.iter_mut().zip(&self.trackers).zip(spared) {
            if spared.end > 0 {
                hold!(
                    CountedOnce,
                    "no reported record comes back",
                    spared.end - spared.start <= meter.unreported,
                    "p{player} recovers {spared:?}, of {meter:?}"
                );
            }
            if let Some(count) = meter.count.filter(|_| std::mem::take(&mut meter.is_half_bound)) {
                let share = self.counts[count].share(player, witness.generation);
                for (amount, id) in meter.unbound.drain(..) {
                    if share.total() + amount <= spared.start {
                        share.push(self.step, amount, id);
                    }
                }
            }
            meter.is_undefined = list.as_ref().is_some_and(|names| !names.contains(&tracker.plan.source));
            meter.is_shadow = shadows.contains(&tracker.plan.source);
            (meter.unbound, meter.newly_bound) = (spared.records(), 0);
            meter.ids.clear();
        }
        Ok(())
    }
}

/// The stretch of a recovered count that belongs to no window yet.
#[derive(Clone, Debug, Default)]
struct Spared {
    start: u64,
    end: u64,
    named: Vec<Counted>,
}

impl Spared {
    fn records(self) -> Vec<(u64, Option<Name>)> {
        let (mut records, mut position) = (Vec::new(), self.start);
        // A slot that has outlived the journal's entry for a settle can put the start inside an event.
        for event in self.named.into_iter().filter(|event| event.end - event.amount >= self.start) {
            records.extend([(event.end - event.amount - position, None), (event.amount, event.id)]);
            position = event.end;
        }
        records.push((self.end - position, None));
        records.retain(|&(amount, _)| amount > 0);
        records
    }
}
