//! A takeover: a second coordinator starts from the store, while the first goes on as if it still led.
//!
//! The old one has no lease here, as if its clock had stopped. It keeps its links and takes new ones, and only the fence
//! in the store's commits stands between it and a second budget.

use rand::Rng;
use tallyline_protocol::coordinator::{Coordinator, Effect, LinkId};

use super::network::{Downward, Upward};
use super::oracle::Victim;
use super::verdict::Verdict;
use super::world::World;

/// A leader that has been replaced, and does not know.
#[derive(Debug)]
pub(super) struct Deposed {
    machine: Coordinator,
    /// When it finds out, if no commit has told it.
    until_us: u64,
}

/// The store has another leader's token.
struct Fenced;

impl World<'_> {
    pub fn take_over(&mut self, until_us: u64) -> Verdict {
        self.end_deposed();
        let Some(machine) = self.coordinator.machine.take() else { return Ok(()) };
        self.note("leader replaced");
        self.coordinator.deposed = Some(Deposed { machine, until_us });
        self.coordinator.token += 1;
        (self.coordinator.is_doomed, self.coordinator.frozen_until_us) = (false, 0);
        self.checker.allow_doubt();
        self.checker.drop_calls();
        self.oracle.drop_errands();
        self.oracle.faults.disturb(Victim::Coordinator, until_us);
        self.start_coordinator()
    }

    /// The token of the coordinator that a player's next call reaches.
    pub fn pick_coordinator(&mut self) -> u64 {
        self.coordinator.token - u64::from(self.coordinator.deposed.is_some() && self.random.random())
    }

    pub fn end_deposed(&mut self) {
        self.coordinator.deposed = None;
        for connection in 0..self.connections.len() {
            if self.connections[connection].token != self.coordinator.token {
                self.break_connection(connection);
                self.connections[connection].up.clear();
            }
        }
    }

    pub fn tick_deposed(&mut self) {
        let now = self.coordinator_now();
        match &mut self.coordinator.deposed {
            Some(deposed) if deposed.until_us > now.steady_us => deposed.machine.tick(now),
            Some(_) => self.end_deposed(),
            None => {}
        }
        self.flush_deposed();
    }

    pub fn deliver_to_deposed(&mut self, link: LinkId, item: Upward) {
        let now = self.coordinator_now();
        let Some(Deposed { machine, .. }) = &mut self.coordinator.deposed else { return };
        match item {
            Upward::Hello(hello) => machine.connect(now, link, &hello),
            Upward::Message(message) => machine.receive(now, link, message, 0),
            Upward::Closed => machine.disconnect(now, link),
        }
        self.flush_deposed();
    }

    fn flush_deposed(&mut self) {
        let (has_fence, shell) = (self.has_fence, &mut self.coordinator);
        let Some(Deposed { machine, .. }) = &mut shell.deposed else { return };
        let commit = machine.ready().commit(|writes| (!has_fence).then(|| shell.store.apply(writes)).ok_or(Fenced));
        let Ok(effects) = commit else {
            self.note("commit fenced");
            return self.end_deposed();
        };
        for effect in effects {
            match effect {
                Effect::Send { link, message, .. } => self.send_down(link.0 as usize, Downward::Message(message, None)),
                Effect::End { link, ending, .. } => self.send_down(link.0 as usize, Downward::Closed(ending)),
                _ => {}
            }
        }
    }
}
