//! Connections: ordered, slow, and liable to break with each end finding out in its own time.

use std::collections::VecDeque;

use rand::Rng;
use tallyline_protocol::compat::Revision;
use tallyline_protocol::coordinator::Ending;
use tallyline_protocol::message::{Down, Envelope, Generation, Hello, Up};

use super::checker::Origin;
use super::plan::{PATIENCE_US, pick};
use super::world::{Step, World};

/// Short enough that a budget can be used up within one window.
const HEALED_DELAY_US: u64 = 40;

#[derive(Clone, Debug)]
pub(super) enum Upward {
    Hello(Hello),
    Message(Envelope<Up>),
    Closed,
}

#[derive(Clone, Debug)]
pub(super) enum Downward {
    Message(Envelope<Down>, Option<Origin>),
    Closed(Ending),
}

#[derive(Debug)]
pub(super) struct Connection {
    pub player: usize,
    pub generation: Generation,
    /// That of its older end.
    pub revision: Revision,
    /// That of the coordinator at its other end.
    pub token: u64,
    /// The steady clock of the process that dialled, less simulated time.
    pub clock_origin_us: u64,
    pub up: VecDeque<Upward>,
    pub down: VecDeque<Downward>,
    /// The highest number that the player has been handed.
    pub last_heard: u64,
    pub is_broken: bool,
    /// The player has said goodbye on it, and heeds nothing more.
    pub is_over: bool,
}

impl Connection {
    pub fn new(player: usize, hello: &Hello, token: u64, clock_origin_us: u64) -> Self {
        Self {
            player,
            generation: hello.generation,
            revision: hello.revision,
            token,
            clock_origin_us,
            up: VecDeque::new(),
            down: VecDeque::new(),
            last_heard: 0,
            is_broken: false,
            is_over: false,
        }
    }
}

impl World<'_> {
    pub fn delay_us(&self) -> u64 {
        if self.healed { HEALED_DELAY_US } else { self.plan.delay_us }
    }

    pub fn send_up(&mut self, connection: usize, item: Upward) {
        if !self.connections[connection].is_broken {
            self.connections[connection].up.push_back(item);
            self.within(self.delay_us(), Step::DeliverUp(connection));
        }
    }

    pub fn send_down(&mut self, connection: usize, mut item: Downward) {
        if let Downward::Message(Envelope { body: Down::Welcome { revision, .. }, .. }, _) = &mut item {
            *revision = self.connections[connection].revision;
        }
        if !self.connections[connection].is_broken {
            self.connections[connection].down.push_back(item);
            let lag_us = self.players[self.connections[connection].player].lag_us(self.now_us);
            let delay_us = self.random.random_range(0..=self.delay_us());
            self.after(lag_us + delay_us, Step::DeliverDown(connection));
        }
    }

    /// Whether a message that has just arrived will arrive again, behind whatever is on its way.
    pub fn is_repeated(&mut self) -> bool {
        let is_repeated = self.plan.duplicates && !self.healed && self.random.random_bool(0.1);
        if is_repeated {
            self.note("message duplicated");
        }
        is_repeated
    }

    /// Loses the later part of what is on its way. An end may be told at once, late, or too late to matter.
    pub fn break_connection(&mut self, index: usize) {
        let connection = &mut self.connections[index];
        if connection.is_broken {
            return;
        }
        connection.is_broken = true;
        connection.up.truncate(self.random.random_range(0..=connection.up.len()));
        connection.down.truncate(self.random.random_range(0..=connection.down.len()));
        connection.up.push_back(Upward::Closed);
        connection.down.push_back(Downward::Closed(Ending::Broken));
        for step in [Step::DeliverUp(index), Step::DeliverDown(index)] {
            let most_us = pick(&mut self.random, &[self.plan.delay_us, self.plan.outage_us.min(2 * PATIENCE_US)]);
            self.within(most_us, step);
        }
    }
}
