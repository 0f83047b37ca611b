//! A coordinator and its players, with links that take no time and a note of all that passes.

use std::collections::{BTreeMap, VecDeque};
use std::convert::Infallible;

use tallyline_protocol::coordinator::stored::Stored;
use tallyline_protocol::coordinator::{self, Coordinator, Effect, Ending, LinkId};
use tallyline_protocol::message::{ClusterId, Down, Envelope, Generation, Rejection, Up};
use tallyline_protocol::player::disk::Slot;
use tallyline_protocol::player::memory::{Lanes, new_player};
use tallyline_protocol::player::{self, Outcome, Part, Parts, Player, Recovery, Wait};
use tallyline_protocol::{Name, Now};

use crate::wording;

/// 2027-01-01, at midnight.
const START_MS: u64 = 1_798_761_600_000;

/// Time passes in steps of this length.
const STEP_MS: u64 = 10;

/// Far more than any command leads to.
const MOST_MESSAGES: usize = 10_000;

/// One line of a transcript.
pub enum Line {
    Message(String),
    Other(String),
}

struct Actor {
    machine: Player<Lanes>,
    generation: u64,
    link: Option<LinkId>,
    is_frozen: bool,
    is_stopped: bool,
    /// The acquires that wait, each with its deadline and its description.
    waiting: BTreeMap<player::Ticket, (Option<Slot>, u64, String)>,
}

enum Passage {
    Up(Envelope<Up>),
    Down(Envelope<Down>),
    End(Ending),
}

pub struct Stage {
    pub coordinator: Coordinator,
    pub settings: coordinator::Settings,
    pub player_settings: player::Settings,
    pub store: Stored,
    backup: Stored,
    actors: BTreeMap<String, Actor>,
    in_flight: VecDeque<(LinkId, Passage)>,
    elapsed_ms: u64,
    wall_origin_ms: u64,
    last_number: u64,
    lines: Vec<Line>,
}

impl Stage {
    pub fn new() -> Self {
        let (store, settings) =
            (Stored::new(ClusterId(1)), coordinator::Settings { limits_doubt: false, ..Default::default() });
        let now = Now { steady_us: 0, wall_ms: START_MS };
        Self {
            coordinator: Coordinator::restore(now, settings.clone(), store.clone()).unwrap(),
            settings,
            player_settings: player::Settings::default(),
            backup: store.clone(),
            store,
            actors: BTreeMap::new(),
            in_flight: VecDeque::new(),
            elapsed_ms: 0,
            wall_origin_ms: START_MS,
            last_number: 0,
            lines: Vec::new(),
        }
    }

    pub fn coordinator_now(&self) -> Now {
        Now { wall_ms: self.wall_origin_ms + self.elapsed_ms, ..self.player_now() }
    }

    fn player_now(&self) -> Now {
        Now { steady_us: self.elapsed_ms * 1000, wall_ms: START_MS + self.elapsed_ms }
    }

    fn next_number(&mut self) -> u64 {
        self.last_number += 1;
        self.last_number
    }

    pub fn next_ticket(&mut self) -> coordinator::Ticket {
        coordinator::Ticket(self.next_number())
    }

    pub fn say(&mut self, text: String) {
        self.lines.push(Line::Other(text));
    }

    pub fn take_lines(&mut self) -> Vec<Line> {
        std::mem::take(&mut self.lines)
    }

    fn actor(&mut self, player: &str) -> &mut Actor {
        self.actors.entry(player.to_owned()).or_insert_with(|| Actor {
            machine: new_player(player.parse().unwrap(), Generation(1), self.player_settings, Lanes::default()),
            generation: 1,
            link: None,
            is_frozen: false,
            is_stopped: false,
            waiting: BTreeMap::new(),
        })
    }

    // Events.

    pub fn acquire(&mut self, player: &str, tracker: &Name, amount: u64, id: Option<Name>, timeout_ms: u64) {
        let (now, ticket) = (self.player_now(), player::Ticket(self.next_number()));
        let (what, deadline_us) = (format!("{player}: {amount} of {tracker}"), now.steady_us + timeout_ms * 1000);
        let wait = (timeout_ms > 0).then_some(Wait { ticket, deadline_us });
        let actor = self.actor(player);
        let answer = match actor.machine.open(now, tracker) {
            Err(outcome) => outcome.into(),
            Ok(slot) => match actor.machine.acquire(now, slot, amount, id, wait) {
                Some(answer) => answer,
                None => {
                    actor.waiting.insert(ticket, (Some(slot), deadline_us, what));
                    return;
                }
            },
        };
        self.say(wording::answer(&what, answer));
    }

    /// `text` is such as `t=2,u=1`.
    pub fn submit(&mut self, player: &str, verb: &str, text: &str, id: Option<Name>, ttl_ms: u64, timeout_ms: u64) {
        let part = |(tracker, amount): (&str, &str)| Part {
            tracker: tracker.parse().unwrap(),
            amount: amount.parse().unwrap(),
        };
        let parts = Parts::new(text.split(',').map(|it| part(it.split_once('=').unwrap())).collect()).unwrap();
        let (now, ticket) = (self.player_now(), player::Ticket(self.next_number()));
        let (what, deadline_us) = (format!("{player}: {verb} {text}"), now.steady_us + timeout_ms * 1000);
        let wait = (timeout_ms > 0).then_some(Wait { ticket, deadline_us });
        let actor = self.actor(player);
        let answer = match verb {
            "reserve" => actor.machine.reserve(now, &parts, id.unwrap(), ttl_ms, wait),
            "settle" => Some(actor.machine.settle(now, &parts, &id.unwrap())),
            _ => actor.machine.acquire_all(now, &parts, id, wait),
        };
        match answer {
            Some(answer) => self.say(wording::answer(&what, answer)),
            None => _ = actor.waiting.insert(ticket, (None, deadline_us, what)),
        }
    }

    pub fn record(&mut self, player: &str, tracker: &Name, amount: u64, id: Option<Name>) {
        let now = self.player_now();
        let machine = &mut self.actor(player).machine;
        let outcome = machine.open(now, tracker).map(|slot| machine.record(now, slot, amount, id).outcome);
        let (Ok(outcome) | Err(outcome)) = outcome;
        if outcome != Outcome::Admitted {
            self.say(wording::answer(&format!("{player}: {amount} of {tracker}"), outcome.into()));
        }
    }

    pub fn peek(&mut self, player: &str, tracker: &Name) {
        let now = self.player_now();
        let machine = &mut self.actor(player).machine;
        match machine.standing(now, tracker, true) {
            None => assert!(machine.peek(now, tracker)),
            known => self.say(wording::standing(player, known)),
        }
    }

    // Faults.

    pub fn start_if_stopped(&mut self, player: &str) {
        let (now, mut recovery) = (self.player_now(), Recovery::new(self.player_settings));
        let actor = self.actor(player);
        if std::mem::take(&mut actor.is_stopped) {
            actor.machine.snapshot().for_each(|entry| recovery.apply(entry));
            actor.machine = recovery.finish(now, Lanes::default(), actor.machine.connect(now, 1).last_order, 0);
        }
    }

    pub fn connect(&mut self, player: &str) {
        self.cut(player);
        let (now, link) = (self.player_now(), LinkId(self.next_number()));
        let actor = self.actor(player);
        actor.link = Some(link);
        let hello = actor.machine.connect(now, 1);
        self.lines.push(Line::Message(format!("{player} -> {}", wording::hello(&hello))));
        self.coordinator.connect(self.coordinator_now(), link, &hello);
    }

    pub fn cut(&mut self, player: &str) {
        let now = self.player_now();
        let actor = self.actor(player);
        actor.machine.disconnect(now);
        if let Some(link) = actor.link.take() {
            self.coordinator.disconnect(self.coordinator_now(), link);
        }
    }

    pub fn stop(&mut self, player: &str) {
        let now = self.player_now();
        self.actor(player).machine.leave(now);
        self.actor(player).is_stopped = true;
    }

    pub fn set_frozen(&mut self, player: &str, is_frozen: bool) {
        self.actor(player).is_frozen = is_frozen;
    }

    pub fn step_clock(&mut self, ms: i64) {
        self.wall_origin_ms = self.wall_origin_ms.strict_add_signed(ms);
    }

    pub fn back_up(&mut self) {
        self.coordinator.store_everything();
        self.deliver();
        self.backup = self.store.clone();
    }

    pub fn restore(&mut self) {
        self.store = self.backup.clone();
        self.restart();
    }

    pub fn restart(&mut self) {
        self.coordinator =
            Coordinator::restore(self.coordinator_now(), self.settings.clone(), self.store.clone()).unwrap();
        self.actors.keys().cloned().collect::<Vec<_>>().iter().for_each(|player| self.cut(player));
    }

    pub fn wait(&mut self, ms: u64) {
        for _ in 0..ms / STEP_MS {
            self.elapsed_ms += STEP_MS;
            let now = self.player_now();
            for actor in self.actors.values_mut().filter(|actor| !actor.is_frozen) {
                actor.machine.tick(now);
                for (ticket, (slot, _, what)) in actor.waiting.extract_if(.., |_, waiter| waiter.1 <= now.steady_us) {
                    let answer = match slot {
                        Some(slot) => actor.machine.cancel(now, slot, ticket),
                        None => actor.machine.cancel_all(now, ticket),
                    }
                    .unwrap();
                    self.lines.push(Line::Other(wording::answer(&what, answer)));
                }
            }
            if self.elapsed_ms.is_multiple_of(self.settings.tick_ms()) {
                self.coordinator.tick(self.coordinator_now());
            }
            self.coordinator.wake(self.coordinator_now());
            self.deliver();
        }
    }

    // Messages.

    fn owner(&self, link: LinkId) -> Option<(&String, &Actor)> {
        self.actors.iter().find(|(_, actor)| actor.link == Some(link))
    }

    pub fn deliver(&mut self) {
        self.flush();
        for _ in 0..MOST_MESSAGES {
            let is_free = |(link, passage): &(LinkId, Passage)| {
                matches!(passage, Passage::Up(_)) || self.owner(*link).is_none_or(|(_, actor)| !actor.is_frozen)
            };
            let Some(place) = self.in_flight.iter().position(is_free) else { return };
            let (link, passage) = self.in_flight.remove(place).unwrap();
            if let Some((player, _)) = self.owner(link) {
                self.pass(&player.clone(), link, passage);
                self.flush();
            }
        }
        panic!("the machines never fall quiet");
    }

    fn pass(&mut self, player: &str, link: LinkId, passage: Passage) {
        let now = self.player_now();
        match passage {
            Passage::Up(message) => {
                self.lines.extend(wording::up(&message.body).map(|text| Line::Message(format!("{player} -> {text}"))));
                self.coordinator.receive(self.coordinator_now(), link, message, 0);
            }
            Passage::Down(message) => {
                self.lines
                    .extend(wording::down(&message.body).map(|text| Line::Message(format!("{player} <- {text}"))));
                self.actor(player).machine.receive(now, message).unwrap();
            }
            Passage::End(ending) => {
                self.say(format!("{player}: the link ends: {}", wording::ending(ending)));
                self.cut(player);
                if ending == Ending::Rejected(Rejection::Retired) {
                    let actor = self.actor(player);
                    actor.generation += 1;
                    actor.machine.renew(now, Generation(actor.generation));
                    self.connect(player);
                }
            }
        }
    }

    fn flush(&mut self) {
        let Ok(effects) = self.coordinator.ready().commit(|writes| {
            self.store.apply(writes);
            Ok::<_, Infallible>(())
        });
        for effect in effects {
            match effect {
                Effect::Send { link, message, .. } => self.in_flight.push_back((link, Passage::Down(message))),
                Effect::End { link, ending, .. } => self.in_flight.push_back((link, Passage::End(ending))),
                Effect::Alarm(alarm) => self.say(wording::alarm(&alarm)),
                Effect::Done { status, unreached, .. } => self.say(wording::done(status.as_deref(), &unreached)),
                Effect::Retired(player) => self.say(format!("{player} is retired for its absence")),
                Effect::Received { .. } => {}
            }
        }
        for (player, actor) in &mut self.actors {
            let Ok(effects) = actor.machine.flush();
            for (ticket, answer) in effects.answers {
                let (_, _, what) = actor.waiting.remove(&ticket).unwrap();
                self.lines.push(Line::Other(wording::answer(&what, answer)));
            }
            let dropped =
                effects.dropped.iter().map(|(tracker, amount)| format!("{player}: {amount} of {tracker} is dropped"));
            self.lines.extend(dropped.map(Line::Other));
            self.lines.extend(effects.peeks.into_iter().map(|(_, it)| Line::Other(wording::standing(player, it))));
            self.in_flight.extend(effects.messages.into_iter().map(|it| (actor.link.unwrap(), Passage::Up(it))));
        }
    }
}
