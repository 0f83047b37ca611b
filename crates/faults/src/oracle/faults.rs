//! The faults that the plan has brought about, which are the only excuses that the oracle takes.
//!
//! The system may say that a player is not ready, was not reached or is written off. Each such word would loosen some
//! bound, so a broken system could talk its way past the oracle. Here each is a failure unless a fault explains it.

use crate::plan::{PATIENCE_US, Plan};
use crate::verdict::{Verdict, hold};

/// A dial, the greeting and the resynchronisation, and all again for a player that is turned away.
const JOINING_DELAYS: u64 = 14;

/// After a fault, each end may wait out its patience in turn before the link is made again.
const NOTICING_US: u64 = 2 * PATIENCE_US;

/// The process that a fault strikes.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Victim {
    Coordinator,
    Player(usize),
}

#[derive(Clone, Debug, Default)]
struct Process {
    is_running: bool,
    /// When every effect of its faults must be over.
    clear_us: u64,
    was_struck: bool,
    /// It has been stopped or killed, has lost its folder, or was retired by the operator.
    was_ended: bool,
    has_joined: bool,
}

#[derive(Debug)]
pub(crate) struct Faults {
    coordinator: Process,
    players: Vec<Process>,
    joining_us: u64,
    retires_the_absent: bool,
    is_restored: bool,
}

impl Faults {
    pub(super) fn new(plan: &Plan) -> Self {
        Self {
            coordinator: Process::default(),
            players: vec![Process::default(); plan.players.len()],
            joining_us: JOINING_DELAYS * plan.delay_us,
            retires_the_absent: plan.retire_after_ms.is_some(),
            is_restored: false,
        }
    }

    fn process(&mut self, victim: Victim) -> &mut Process {
        match victim {
            Victim::Coordinator => &mut self.coordinator,
            Victim::Player(player) => &mut self.players[player],
        }
    }

    pub fn start(&mut self, victim: Victim, now_us: u64) {
        let (joining_us, process) = (self.joining_us, self.process(victim));
        let noticing_us = if process.was_struck { NOTICING_US } else { 0 };
        process.is_running = true;
        process.clear_us = process.clear_us.max(now_us + noticing_us + joining_us);
    }

    /// The process is frozen, slowed or cut off until `until_us`.
    pub fn disturb(&mut self, victim: Victim, until_us: u64) {
        let (joining_us, process) = (self.joining_us, self.process(victim));
        process.clear_us = process.clear_us.max(until_us + NOTICING_US + joining_us);
        process.was_struck = true;
    }

    /// The process is killed, or is told to stop.
    pub fn end(&mut self, victim: Victim) {
        let process = self.process(victim);
        (process.is_running, process.was_ended) = (false, true);
        process.was_struck = true;
    }

    /// The operator tries to retire the player, which must fail unless it is in trouble.
    pub fn retire(&mut self, player: usize, now_us: u64) {
        self.players[player].was_ended |= self.may_trouble(player, now_us);
    }

    pub fn restore(&mut self) {
        self.is_restored = true;
    }

    /// Whether the store has gone back in time, so that its totals and alarms may lag.
    pub(super) fn is_restored(&self) -> bool {
        self.is_restored
    }

    /// Whether a fault can have come between the player and the coordinator at any time from `since_us` on.
    pub(super) fn may_trouble(&self, player: usize, since_us: u64) -> bool {
        let is_troubled = |process: &Process| !process.is_running || since_us <= process.clear_us;
        self.is_restored || is_troubled(&self.coordinator) || is_troubled(&self.players[player])
    }

    /// Whether a fault can have had some generation of the player written off or forgotten.
    pub(super) fn may_have_lost(&self, player: usize) -> bool {
        let was_absent = self.players[player].was_struck || self.coordinator.was_struck;
        self.is_restored || self.players[player].was_ended || (self.retires_the_absent && was_absent)
    }

    /// Whether any fault has struck, after which records may come too late for their window's row, and get another.
    pub(super) fn has_struck(&self) -> bool {
        self.players.iter().chain([&self.coordinator]).any(|process| process.was_struck)
    }

    pub(super) fn check_ready(&mut self, player: usize, now_us: u64, is_ready: bool) -> Verdict {
        let process = &mut self.players[player];
        process.has_joined |= is_ready;
        // A player whose first greeting is cut short may be forgotten, like one that has left.
        process.was_ended |= !process.has_joined && (process.was_struck || self.coordinator.was_struck);
        if !self.may_trouble(player, now_us) {
            hold!(StaysSmall, "only a fault keeps a player out", is_ready, "p{player} is not served");
        }
        Ok(())
    }

    /// Takes the answer to an operator's call that began at `begun_us`.
    pub(super) fn check_reached(&self, player: usize, begun_us: u64, is_reached: bool) -> Verdict {
        if !self.may_trouble(player, begun_us) {
            hold!(StaysSmall, "only a fault hides a player", is_reached, "a call has not reached p{player}");
        }
        Ok(())
    }

    pub(super) fn check_kept(&self, player: usize, is_lost: bool) -> Verdict {
        if !self.may_have_lost(player) {
            hold!(LittleInDoubt, "only a fault loses a player", !is_lost, "p{player} is written off");
        }
        Ok(())
    }

    pub(super) fn check_write_off(&self, amount: u64) -> Verdict {
        if !(0..self.players.len()).any(|player| self.may_have_lost(player)) {
            hold!(NeverShort, "only a fault writes credit off", amount == 0, "{amount} is written off");
        }
        Ok(())
    }
}
