//! The paper's model, on the production state machines: one event at a time, and messages that take no time.

use std::collections::{BTreeSet, VecDeque};
use std::convert::Infallible;

use tallyline_protocol::coordinator::stored::Stored;
use tallyline_protocol::coordinator::{self, Alarm, Coordinator, Effect, LinkId};
use tallyline_protocol::definition::{Definition, DefinitionError};
use tallyline_protocol::ledger::{Entry, Ledger};
use tallyline_protocol::message::{ClusterId, Down, Envelope, Generation, Up};
use tallyline_protocol::player::disk::Slot;
use tallyline_protocol::player::{self, Outcome, Player, Ticket, Wait};
use tallyline_protocol::strategies::{Shares, StrategyName, Tuning};
use tallyline_protocol::{Name, Now};

use tallyline_protocol::player::memory::{Lanes, new_player};
use tallyline_traces::{Event, Trace};

/// Events that have no times of their own come at 100 a second.
const EVENT_GAP_US: u64 = 10_000;

/// What to simulate.
#[derive(Clone, Debug)]
pub struct Setup {
    /// The players, in the order in which events index them.
    pub players: Vec<Name>,
    /// The one tracker.
    pub definition: Definition,
    /// The constants of the paper's algorithms, and the shares.
    pub tuning: Tuning,
    /// Whether events are acquired, where by default they are recorded.
    pub acquire: bool,
    /// Whether credit is as the daemons have it by default: bounded, given back when idle, and with `remaining` kept
    /// fresh. Only then does time pass.
    pub limits_doubt: bool,
}

impl Setup {
    /// The paper's constants, with `weights` as the shares of `players`.
    pub fn new(
        players: Vec<Name>,
        weights: impl IntoIterator<Item = f64>,
        strategy: StrategyName,
        threshold: u64,
    ) -> Self {
        let shares: Shares = players.iter().cloned().zip(weights).collect();
        let definition = Definition { threshold, strategy: Some(strategy), ..Definition::default() };
        Self {
            players,
            definition,
            tuning: Tuning { shares, ..Tuning::default() },
            acquire: false,
            limits_doubt: false,
        }
    }

    /// For a whole trace: its total is the threshold, and its frequencies are the shares.
    pub fn for_trace(trace: &Trace, strategy: StrategyName) -> Self {
        let players = trace.players().iter().map(|name| Name::new(name).expect("the reader checks names")).collect();
        let totals = trace.totals();
        let threshold = totals.iter().fold(0, |sum: u64, &total| sum.saturating_add(total));
        Self::new(
            players,
            totals.iter().map(|&total| total as f64),
            strategy,
            threshold.min(tallyline_protocol::MAX_COUNT),
        )
    }
}

/// A message as it passes.
#[derive(Clone, Copy, Debug)]
pub enum Passing<'a> {
    /// To the coordinator.
    Up(&'a Envelope<Up>),
    /// To a player.
    Down(&'a Envelope<Down>),
}

/// Sees each message about the tracker, with the index of its player.
pub trait Observer: FnMut(&Entry, u32, Passing<'_>) {}

impl<F: FnMut(&Entry, u32, Passing<'_>)> Observer for F {}

/// The observer that looks at nothing.
pub fn unobserved(_: &Entry, _: u32, _: Passing<'_>) {}

/// What has happened so far.
#[derive(Clone, Debug, Default)]
pub struct Run {
    /// How many events were played.
    pub events: u64,
    /// Each alarm, and the event that it came on, from 1. That is 0 for a threshold of 0.
    pub alarms: Vec<(u64, Alarm)>,
    /// The messages.
    pub ledger: Ledger,
}

/// A coordinator and its players, joined by links that deliver at once.
#[derive(Debug)]
pub struct Simulator<O> {
    coordinator: Coordinator,
    players: Vec<(Player<Lanes>, Slot)>,
    acquire: bool,
    limits_doubt: bool,
    now: Now,
    /// When each player may have something to do.
    timers: BTreeSet<(u64, u32)>,
    in_flight: VecDeque<(u32, Envelope<Up>)>,
    waited: Option<Outcome>,
    observer: O,
    run: Run,
}

impl<O: Observer> Simulator<O> {
    /// Connects every player, which starts the first round.
    pub fn new(setup: &Setup, observer: O) -> Result<Self, DefinitionError> {
        let (tuning, tracker) = (setup.tuning.clone(), Name::default_tracker());
        let (Setup { acquire, limits_doubt, .. }, now) = (setup.clone(), Now::default());
        let settings =
            coordinator::Settings { tuning, players: setup.players.len(), limits_doubt, ..Default::default() };
        let mut coordinator = Coordinator::restore(now, settings, Stored::new(ClusterId(1))).expect("it is empty");
        coordinator.configure(now, &[(tracker.clone(), setup.definition.clone())])?;

        let (players, timers, in_flight, waited, run) = Default::default();
        let mut this =
            Self { coordinator, players, acquire, limits_doubt, now, timers, in_flight, waited, observer, run };
        for (index, name) in (0..).zip(&setup.players) {
            let mut settings = player::Settings { ask_ahead: false, ..Default::default() };
            settings.idle_credit_us.take_if(|_| !limits_doubt);
            let mut player = new_player(name.clone(), Generation(1), settings, Lanes::default());
            let slot = player.open(now, &tracker).expect("a new player takes any name");
            player.add_handle(slot);
            this.coordinator.connect(now, LinkId(index), &player.connect(now, 0));
            this.players.push((player, slot));
            this.flush_coordinator(None);
            this.deliver();
        }
        Ok(this)
    }

    /// Plays one event, and delivers every message that it leads to.
    #[inline]
    pub fn play(&mut self, event: Event) -> Outcome {
        self.run.events += 1;
        let (player, slot) = &mut self.players[event.player as usize];
        if player.disk_mut().count(*slot, event.amount) { Outcome::Admitted } else { self.play_slowly(event) }
    }

    fn play_slowly(&mut self, event: Event) -> Outcome {
        let (player, slot) = &mut self.players[event.player as usize];
        let wait = Some(Wait { ticket: Ticket(0), deadline_us: u64::MAX });
        let answer = match self.acquire {
            true => player.acquire(self.now, *slot, event.amount, None, wait),
            false => Some(player.record(self.now, *slot, event.amount, None)),
        };
        self.flush_player(event.player);
        self.deliver();
        answer.map(|answer| answer.outcome).or(self.waited.take()).expect("with no faults, every acquire is answered")
    }

    /// Plays events until the threshold's alarm has fired. `times_us` has the time of each, or is empty.
    pub fn play_until_alarm(&mut self, events: impl IntoIterator<Item = Event>, times_us: &[u64]) {
        for (number, event) in events.into_iter().enumerate() {
            if self.has_reached() {
                break;
            }
            if self.limits_doubt {
                self.pass_time(1 + times_us.get(number).copied().unwrap_or(number as u64 * EVENT_GAP_US));
            }
            self.play(event);
        }
    }

    /// Has the machines do all that falls due by `until_us`.
    fn pass_time(&mut self, until_us: u64) {
        loop {
            let player = self.timers.first().map(|&(due_us, index)| (due_us, Some(index)));
            let coordinator = self.coordinator.next_wake_us().map(|due_us| (due_us, None));
            let next = player.into_iter().chain(coordinator).min().filter(|&(due_us, _)| due_us <= until_us);
            self.now.steady_us = next.map_or(until_us, |(due_us, _)| due_us).max(self.now.steady_us);
            match next {
                Some((due_us, Some(index))) => {
                    self.timers.remove(&(due_us, index));
                    self.players[index as usize].0.tick(self.now);
                    self.flush_player(index);
                }
                Some((_, None)) => {
                    self.coordinator.wake(self.now);
                    self.flush_coordinator(None);
                }
                None => return,
            }
            self.deliver();
        }
    }

    /// Whether the threshold's alarm has fired.
    #[inline]
    pub fn has_reached(&self) -> bool {
        self.run.alarms.last().is_some_and(|(_, alarm)| alarm.kind == coordinator::AlarmKind::Threshold)
    }

    /// What has happened so far.
    pub fn run(&self) -> &Run {
        &self.run
    }

    /// The coordinator, to read from.
    pub fn coordinator(&self) -> &Coordinator {
        &self.coordinator
    }

    fn deliver(&mut self) {
        while let Some((index, message)) = self.in_flight.pop_front() {
            self.coordinator.receive(self.now, LinkId(index.into()), message.clone(), 0);
            self.flush_coordinator(Some((index, &message)));
        }
    }

    fn flush_coordinator(&mut self, received: Option<(u32, &Envelope<Up>)>) {
        let Ok(effects) = self.coordinator.ready().commit(|_| Ok::<_, Infallible>(()));
        for effect in effects {
            match effect {
                Effect::Received { entry, .. } => {
                    let (index, message) = received.expect("only a message leads to this");
                    self.observe(&entry, index, Passing::Up(message));
                }
                Effect::Send { link, message, entry } => {
                    let index = link.0 as u32;
                    if let Some(entry) = &entry {
                        self.observe(entry, index, Passing::Down(&message));
                    }
                    self.players[index as usize]
                        .0
                        .receive(self.now, message)
                        .expect("the coordinator keeps the protocol");
                    self.flush_player(index);
                }
                Effect::Alarm(alarm) => self.run.alarms.push((self.run.events, alarm)),
                Effect::End { .. } | Effect::Done { .. } | Effect::Retired(_) => {
                    unreachable!("{effect:?} with no fault and no call")
                }
            }
        }
    }

    fn observe(&mut self, entry: &Entry, index: u32, passing: Passing<'_>) {
        self.run.ledger.add(entry);
        (self.observer)(entry, index, passing);
    }

    fn flush_player(&mut self, index: u32) {
        let Ok(effects) = self.players[index as usize].0.flush();
        self.timers.extend(self.players[index as usize].0.next_tick_us().map(|due_us| (due_us, index)));
        self.waited = self.waited.or(effects.answers.first().map(|(_, answer)| answer.outcome));
        self.in_flight.extend(effects.messages.into_iter().map(|message| (index, message)));
    }
}

/// Plays `events` until the threshold's alarm, or their end.
pub fn simulate(setup: &Setup, events: impl IntoIterator<Item = Event>) -> Result<Run, DefinitionError> {
    let mut simulator = Simulator::new(setup, unobserved)?;
    simulator.play_until_alarm(events, &[]);
    Ok(simulator.run)
}
