//! A coordinator and its players, with messages that move only when a test says so.

use std::collections::VecDeque;
use std::convert::Infallible;

use tallyline_protocol::coordinator::stored::Stored;
use tallyline_protocol::coordinator::{Alarm, Coordinator, Effect, Ending, LinkId, Settings, Status};
use tallyline_protocol::definition::Definition;
use tallyline_protocol::message::{ClusterId, Down, Envelope, Generation, Hello, Up};
use tallyline_protocol::player::memory::{Lanes, new_player};
use tallyline_protocol::player::{self, Outcome, Player, Ticket, Wait};
use tallyline_protocol::strategies::StrategyName;
use tallyline_protocol::{Name, Now};

pub fn name(text: &str) -> Name {
    text.parse().unwrap()
}

pub fn definition(strategy: StrategyName, threshold: u64) -> Definition {
    Definition { threshold, strategy: Some(strategy), ..Definition::default() }
}

/// Nothing is stored before it must be.
fn settings() -> Settings {
    Settings { postponed_per_commit: 0, ..Settings::default() }
}

pub struct Station {
    pub player: Player<Lanes>,
    pub process: u64,
    pub link: LinkId,
    pub up: VecDeque<Envelope<Up>>,
    pub down: VecDeque<Envelope<Down>>,
    pub answer: Option<Outcome>,
}

pub struct Bench {
    pub now: Now,
    pub coordinator: Coordinator,
    pub store: Stored,
    pub stations: Vec<Station>,
    pub endings: Vec<(LinkId, Ending)>,
    pub alarms: Vec<Alarm>,
    /// In the answer to the last call.
    pub unreached: Vec<Name>,
    pub calls_answered: u64,
    last_link: u64,
}

impl Bench {
    /// The default tracker, and players named `p0`, `p1` and so on, all in step.
    pub fn new(definition: Definition, players: usize) -> Self {
        let (now, store) = (Now::default(), Stored::new(ClusterId(1)));
        let mut coordinator = Coordinator::restore(now, settings(), store.clone()).unwrap();
        coordinator.configure(now, &[(Name::default_tracker(), definition)]).unwrap();
        let station = |index| Station {
            player: new_player(
                name(&format!("p{index}")),
                Generation(1),
                player::Settings::default(),
                Lanes::default(),
            ),
            process: 1,
            link: LinkId(0),
            up: VecDeque::new(),
            down: VecDeque::new(),
            answer: None,
        };
        let stations = (0..players).map(station).collect();
        let mut bench = Self {
            now,
            coordinator,
            store,
            stations,
            endings: Vec::new(),
            alarms: Vec::new(),
            unreached: Vec::new(),
            calls_answered: 0,
            last_link: 0,
        };
        (0..players).for_each(|player| bench.reconnect(player));
        bench
    }

    /// Drops whatever is on the player's link, opens a new one, and lets everything settle.
    pub fn reconnect(&mut self, player: usize) {
        self.cut(player);
        self.stations[player].link = self.next_link();
        let station = &mut self.stations[player];
        let hello = station.player.connect(self.now, station.process);
        self.greet(&hello);
        self.settle();
    }

    /// The link that the next greeting opens.
    pub fn next_link(&self) -> LinkId {
        LinkId(self.last_link + 1)
    }

    pub fn greet(&mut self, hello: &Hello) {
        self.last_link += 1;
        self.coordinator.connect(self.now, LinkId(self.last_link), hello);
        self.flush();
    }

    pub fn cut(&mut self, player: usize) {
        let station = &mut self.stations[player];
        station.player.disconnect(self.now);
        self.coordinator.disconnect(self.now, std::mem::replace(&mut station.link, LinkId(0)));
        station.up.clear();
        station.down.clear();
        self.flush();
        self.endings.retain(|(_, ending)| *ending != Ending::Broken);
    }

    /// Kills the coordinator, and starts another from `store`.
    pub fn restart(&mut self, store: Stored) {
        self.coordinator = Coordinator::restore(self.now, settings(), store.clone()).unwrap();
        self.store = store;
        (0..self.stations.len()).for_each(|player| self.cut(player));
    }

    pub fn flush(&mut self) {
        let store = &mut self.store;
        let Ok(effects) = self.coordinator.ready().commit(|writes| {
            store.apply(writes);
            Ok::<_, Infallible>(())
        });
        for effect in effects {
            match effect {
                Effect::Send { link, message, .. } => {
                    if let Some(station) = self.stations.iter_mut().find(|station| station.link == link) {
                        station.down.push_back(message);
                    }
                }
                Effect::End { link, ending, .. } => self.endings.push((link, ending)),
                Effect::Alarm(alarm) => self.alarms.push(alarm),
                Effect::Done { unreached, .. } => {
                    (self.unreached, self.calls_answered) = (unreached, self.calls_answered + 1)
                }
                Effect::Received { .. } | Effect::Retired(_) => {}
            }
        }
        for station in &mut self.stations {
            let Ok(effects) = station.player.flush();
            station.up.extend(effects.messages);
            station.answer = effects.answers.last().map(|(_, answer)| answer.outcome).or(station.answer);
        }
    }

    /// Delivers the player's next message to the coordinator. Returns whether there was one.
    pub fn step_up(&mut self, player: usize) -> bool {
        let Some(message) = self.stations[player].up.pop_front() else { return false };
        self.coordinator.receive(self.now, self.stations[player].link, message, 0);
        self.flush();
        true
    }

    /// Delivers the coordinator's next message to the player. Returns whether there was one.
    pub fn step_down(&mut self, player: usize) -> bool {
        let Some(message) = self.stations[player].down.pop_front() else { return false };
        self.stations[player].player.receive(self.now, message).unwrap();
        self.flush();
        true
    }

    pub fn settle(&mut self) {
        while (0..self.stations.len()).any(|player| self.step_up(player) || self.step_down(player)) {}
    }

    /// Moves both clocks on, and lets the coordinator tick.
    pub fn pass(&mut self, ms: u64) {
        self.now = Now { steady_us: self.now.steady_us + ms * 1000, wall_ms: self.now.wall_ms + ms };
        self.coordinator.tick(self.now);
        self.flush();
    }

    /// Starts an acquire, and delivers nothing.
    pub fn begin_acquire(&mut self, player: usize, amount: u64, waits: bool) {
        let station = &mut self.stations[player];
        let slot = station.player.open(self.now, &Name::default_tracker()).unwrap();
        let wait = waits.then_some(Wait { ticket: Ticket(0), deadline_us: u64::MAX });
        station.answer = station.player.acquire(self.now, slot, amount, None, wait).map(|answer| answer.outcome);
        self.flush();
    }

    /// The outcome once everything has settled, or `None` if the acquire still waits.
    pub fn acquire(&mut self, player: usize, amount: u64) -> Option<Outcome> {
        self.begin_acquire(player, amount, true);
        self.settle();
        self.stations[player].answer
    }

    /// Records, and delivers nothing.
    pub fn record(&mut self, player: usize, amount: u64, id: &str) {
        let player = &mut self.stations[player].player;
        let slot = player.open(self.now, &Name::default_tracker()).unwrap();
        player.record(self.now, slot, amount, Some(name(id)));
        self.flush();
    }

    pub fn status(&self) -> Status {
        self.coordinator.status(&Name::default_tracker()).unwrap()
    }
}
