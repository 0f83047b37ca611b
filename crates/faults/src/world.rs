//! Simulated time, and everything that lives in it.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::fmt;

use rand::{Rng, SeedableRng};
use rand_pcg::Pcg64Mcg;
use tallyline_protocol::Name;
use tallyline_protocol::compat::Revision;
use tallyline_protocol::coordinator::{Adjustment, Alarm};

use super::checker::Checker;
use super::clients::Clients;
use super::coordinator_shell::CoordinatorShell;
use super::digest::Digest;
use super::network::Connection;
use super::oracle::{Moment, Oracle};
use super::plan::Plan;
use super::player_shell::PlayerShell;
use super::verdict::{Summary, Verdict, hold};

/// Far more than any plan needs, so that machines which talk for ever fail the run instead of hanging it.
const MOST_STEPS: u64 = 300_000;

pub(super) type Log<'a> = Option<&'a mut dyn FnMut(fmt::Arguments<'_>)>;

/// Something that is due. Each number is a connection's or a player's index.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Step {
    Event,
    Incident,
    DeliverUp(usize),
    DeliverDown(usize),
    StartCoordinator,
    TickCoordinator,
    WakeCoordinator,
    FlushCoordinator,
    StartPlayer(usize),
    TickPlayer(usize),
    WatchLink(usize),
    Dial(usize),
    EndDrain { player: usize, process: u64 },
    GiveUp { player: usize, ticket: u64 },
}

pub(super) struct World<'a> {
    pub random: Pcg64Mcg,
    pub plan: Plan,
    pub now_us: u64,
    pub coordinator: CoordinatorShell,
    pub players: Vec<PlayerShell>,
    pub connections: Vec<Connection>,
    pub clients: Clients,
    /// The resets and top-ups that the operator could retry, each with its tracker and id.
    pub adjustments: Vec<(usize, Adjustment, Name)>,
    pub checker: Checker,
    pub oracle: Oracle,
    pub summary: Summary,
    /// When the last freeze or partition ends.
    pub stalls_end_us: u64,
    /// The faults have stopped.
    pub healed: bool,
    /// The store has gone back to a backup.
    pub is_restored: bool,
    /// Every alarm that has been stored.
    pub alarms: Vec<Alarm>,
    /// The store refuses the commits of a leader that has been replaced.
    pub has_fence: bool,
    pub digest: Option<Digest>,
    agenda: BinaryHeap<Reverse<(u64, u64, Step)>>,
    last_number: u64,
    log: Log<'a>,
}

impl<'a> World<'a> {
    pub fn new(seed: u64, log: Log<'a>) -> Self {
        let mut random = Pcg64Mcg::seed_from_u64(seed);
        let plan = Plan::draw(&mut random);
        Self {
            coordinator: CoordinatorShell::new(&plan),
            players: (0..plan.players.len()).map(|player| PlayerShell::new(player, &plan, &mut random)).collect(),
            connections: Vec::new(),
            clients: Clients::default(),
            adjustments: Vec::new(),
            checker: Checker::new(&plan),
            oracle: Oracle::new(&plan),
            is_restored: false,
            alarms: Vec::new(),
            has_fence: true,
            digest: None,
            summary: Summary::default(),
            stalls_end_us: 0,
            healed: false,
            agenda: BinaryHeap::new(),
            last_number: 0,
            now_us: 0,
            random,
            plan,
            log,
        }
    }

    pub fn run(&mut self) -> Verdict {
        if let Some(log) = &mut self.log {
            log(format_args!("{:?}", self.plan));
        }
        if self.plan.windows {
            self.note(self.plan.trackers[0].windows.kind());
        }
        if self.plan.oldest_revision() != Revision::CURRENT {
            self.note("mixed revisions");
        }
        self.inform_oracle()?;
        self.start_coordinator()?;
        self.declare_missing()?;
        self.after(0, Step::TickCoordinator);
        for player in 0..self.players.len() {
            let is_late = self.plan.late_joins && self.random.random();
            self.within(if is_late { self.plan.length_us } else { 0 }, Step::StartPlayer(player));
            self.after(0, Step::WatchLink(player));
        }
        self.after(0, Step::Event);
        for _ in 0..self.plan.incident_count {
            self.within(self.plan.length_us, Step::Incident);
        }
        self.run_until(self.plan.length_us, |_| false)?;
        self.end()?;
        self.run_trial()
    }

    /// Takes steps until `is_done`, or for `most_us`.
    pub fn run_until(&mut self, most_us: u64, is_done: impl Fn(&Self) -> bool) -> Verdict {
        let end_us = self.now_us + most_us;
        while !is_done(self) {
            let Some(&Reverse((at_us, _, step))) = self.agenda.peek().filter(|next| next.0.0 <= end_us) else {
                self.now_us = end_us;
                self.inform_oracle()?;
                break;
            };
            hold!(Progress, "the machines fall quiet", self.last_number < MOST_STEPS, "the machines never fall quiet");
            self.agenda.pop();
            self.now_us = at_us;
            self.inform_oracle()?;
            match self.stalled_until(step) {
                until_us if until_us > at_us => self.after(until_us - at_us, step),
                _ => self.take(step)?,
            }
        }
        Ok(())
    }

    /// When the frozen process or the partition that holds `step` up lets go.
    fn stalled_until(&self, step: Step) -> u64 {
        let player_of = |connection: usize| &self.players[self.connections[connection].player];
        match step {
            Step::DeliverUp(connection) => player_of(connection).cut_until_us.max(self.coordinator.frozen_until_us),
            Step::DeliverDown(connection) => {
                player_of(connection).cut_until_us.max(player_of(connection).frozen_until_us)
            }
            Step::TickCoordinator | Step::WakeCoordinator | Step::FlushCoordinator => self.coordinator.frozen_until_us,
            Step::TickPlayer(player)
            | Step::WatchLink(player)
            | Step::Dial(player)
            | Step::EndDrain { player, .. }
            | Step::GiveUp { player, .. } => self.players[player].frozen_until_us,
            Step::Event | Step::Incident | Step::StartCoordinator | Step::StartPlayer(_) => 0,
        }
    }

    fn take(&mut self, step: Step) -> Verdict {
        match step {
            Step::Event | Step::Incident if self.healed => Ok(()),
            Step::Event => self.random_event(),
            Step::Incident => self.random_incident(),
            Step::DeliverUp(connection) => self.deliver_up(connection),
            Step::DeliverDown(connection) => self.deliver_down(connection),
            Step::StartCoordinator => self.start_coordinator(),
            Step::TickCoordinator => self.tick_coordinator(),
            Step::WakeCoordinator => self.wake_coordinator(),
            Step::FlushCoordinator => self.flush_coordinator(),
            Step::StartPlayer(player) => self.start_player(player),
            Step::TickPlayer(player) => self.tick_player(player),
            Step::WatchLink(player) => self.watch_link(player),
            Step::Dial(player) => self.dial(player),
            Step::EndDrain { player, process } if process == self.players[player].process => self.end_drain(player),
            Step::EndDrain { .. } => Ok(()),
            Step::GiveUp { player, ticket } => self.give_up(player, ticket),
        }
    }

    /// Tells the oracle the time, and which players are served.
    pub fn inform_oracle(&mut self) -> Verdict {
        // A commit can wait for half as long as a message takes.
        let (us, round_trip_us) = (self.now_us, self.delay_us() * 5 / 2);
        self.checker.set_time(us);
        self.oracle.set_time(Moment { us, wall_ms: self.coordinator_now().wall_ms, round_trip_us });
        for player in 0..self.players.len() {
            let shell = &self.players[player];
            let stalled_us = shell.stalled_until_us().max(self.coordinator.frozen_until_us);
            let is_healthy = self.is_in_step(player) && stalled_us <= us && !self.coordinator.is_awaiting;
            self.oracle.check_health(player, is_healthy)?;
        }
        Ok(())
    }

    /// Consults the checker. It follows one history, so a restored backup or a missing fence leaves the rest to the oracle.
    pub fn check(&mut self, check: impl FnOnce(&mut Checker) -> Verdict) -> Verdict {
        if self.is_restored || !self.has_fence { Ok(()) } else { check(&mut self.checker) }
    }

    pub fn after(&mut self, delay_us: u64, step: Step) {
        let number = self.next_number();
        self.agenda.push(Reverse((self.now_us + delay_us, number, step)));
    }

    pub fn within(&mut self, most_us: u64, step: Step) {
        let delay_us = self.random.random_range(0..=most_us);
        self.after(delay_us, step);
    }

    /// A number that nothing else has.
    pub fn next_number(&mut self) -> u64 {
        self.last_number += 1;
        self.last_number
    }

    pub fn log(&mut self, line: fmt::Arguments<'_>) {
        if let Some(log) = &mut self.log {
            log(format_args!("{:>8} {line}", self.now_us));
        }
    }

    /// Adds an output of a machine to the digest, if one is kept.
    pub fn witness(&mut self, output: impl fmt::Debug) {
        if let Some(digest) = &mut self.digest {
            digest.add((self.now_us, output));
        }
    }

    /// Counts a fault or an outcome in the summary.
    pub fn note(&mut self, what: &'static str) {
        self.log(format_args!("({what})"));
        self.summary.note(what);
    }
}
