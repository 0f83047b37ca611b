//! The faults.

use rand::Rng;
use tallyline_protocol::coordinator::Adjustment;
use tallyline_protocol::message::Generation;

use super::folder::{Folder, Tear};
use super::oracle::Victim;
use super::plan::{Incident, pick};
use super::verdict::Verdict;
use super::world::World;

impl World<'_> {
    pub fn random_incident(&mut self) -> Verdict {
        if self.plan.incidents.is_empty() {
            return Ok(());
        }
        let incident = pick(&mut self.random, &self.plan.incidents);
        let player = self.random.random_range(0..self.players.len());
        let until_us = self.now_us + self.random.random_range(0..=self.plan.outage_us);
        self.befall(incident, player, until_us)
    }

    /// Brings `incident` about, at `player` if it strikes one, and until `until_us` if it lasts.
    pub fn befall(&mut self, incident: Incident, player: usize, until_us: u64) -> Verdict {
        let shell = &self.players[player];
        let is_running = shell.machine.is_some();
        let is_awake = is_running && shell.frozen_until_us <= self.now_us;
        self.log(format_args!("{incident:?}, at p{player} if at a player"));
        if matches!(
            incident,
            Incident::Partition
                | Incident::FreezePlayer
                | Incident::SlowPlayer
                | Incident::FreezeCoordinator
                | Incident::TakeOver
        ) {
            self.stalls_end_us = self.stalls_end_us.max(until_us);
        }
        match incident {
            Incident::BreakLink => {
                let Some(connection) = self.players[player].connection else { return Ok(()) };
                self.note("connection lost");
                self.oracle.faults.disturb(Victim::Player(player), self.now_us);
                self.break_connection(connection);
            }
            Incident::Partition => {
                self.note("partition");
                self.oracle.faults.disturb(Victim::Player(player), until_us);
                self.players[player].cut_until_us = until_us.max(self.players[player].cut_until_us);
            }
            Incident::FreezePlayer if is_running => {
                self.note("player frozen");
                self.oracle.faults.disturb(Victim::Player(player), until_us);
                // The watch that notices a long absence is frozen too.
                self.checker.allow_doubt();
                self.players[player].frozen_until_us = until_us.max(self.players[player].frozen_until_us);
            }
            Incident::SlowPlayer if self.players[player].slow_us.end <= self.now_us => {
                self.note("player slowed");
                self.oracle.faults.disturb(Victim::Player(player), until_us);
                self.checker.allow_doubt();
                self.players[player].slow_us = self.now_us..until_us;
            }
            Incident::FreezeCoordinator => {
                self.flush_coordinator()?;
                self.note("coordinator frozen");
                self.oracle.faults.disturb(Victim::Coordinator, until_us);
                self.coordinator.frozen_until_us = until_us.max(self.coordinator.frozen_until_us);
            }
            Incident::StopPlayer if is_awake && !self.players[player].is_draining => {
                self.note("player stopped");
                // Nobody waits for a player that has left, even to ask it which event crossed.
                self.checker.allow_doubt();
                self.stop_player(player)?;
            }
            Incident::KillPlayer if is_running => {
                self.note("player killed");
                self.kill_player(player);
            }
            Incident::TearPlayerFlush if is_running => {
                let tears = [Tear::BeforeAppend, Tear::BeforePublish, Tear::BeforePublish, Tear::AfterPublish];
                self.players[player].doom = Some(pick(&mut self.random, &tears));
            }
            Incident::CutPlayerPower if is_running => self.cut_power(player),
            Incident::LoseFolder => self.lose_folder(player),
            Incident::KillCoordinator if self.coordinator.machine.is_some() => {
                self.note("coordinator killed");
                self.kill_coordinator();
            }
            Incident::TakeOver if self.plan.has_standby => self.take_over(until_us)?,
            Incident::TearCoordinatorFlush => self.coordinator.is_doomed = true,
            Incident::StepClock => {
                self.flush_coordinator()?;
                let most_ms = pick(&mut self.random, &[50, 300, 2_000]);
                let step_ms = self.random.random_range(-most_ms..=most_ms);
                self.step_clock(step_ms);
            }
            Incident::Compact if is_awake => self.machine(player).disk_mut().start_compaction(),
            Incident::Retire => self.operate(|world| world.retire(player))?,
            Incident::ReadExactly => self.operate(Self::read_any)?,
            Incident::Change => self.operate(Self::change_any)?,
            Incident::Delete => self.operate(Self::delete_any)?,
            Incident::Reset => self.operate(|world| world.adjust_any(Adjustment::Reset))?,
            Incident::TopUp => {
                let amount = self.random.random_range(1..=10 * self.plan.largest_amount);
                self.operate(|world| world.adjust_any(Adjustment::TopUp(amount)))?;
            }
            _ => {}
        }
        self.inform_oracle()
    }

    /// Moves the coordinator's wall clock. What it has done by the old time must have been flushed.
    pub fn step_clock(&mut self, step_ms: i64) {
        self.note(if step_ms < 0 { "clock stepped back" } else { "clock stepped forward" });
        self.oracle.note_clock_step();
        self.coordinator.wall_origin_ms = self.coordinator.wall_origin_ms.saturating_add_signed(step_ms);
    }

    pub fn cut_power(&mut self, player: usize) {
        self.note(if self.plan.sync_mode { "power lost in sync mode" } else { "power lost" });
        self.kill_player(player);
        let shell = &mut self.players[player];
        shell.folder.as_mut().expect("its process has ended").lose_power(&mut self.random);
        shell.lost_power = true;
        if !self.plan.sync_mode {
            self.checker.lose_writes(player);
            self.oracle.lose_writes(player);
            self.clients.forget(player);
        }
    }

    fn lose_folder(&mut self, player: usize) {
        self.note("folder lost");
        self.kill_player(player);
        let generation = Generation(self.next_number());
        let folder = Folder::new(self.plan.players[player].clone(), generation, self.plan.sync_mode);
        (self.players[player].folder, self.players[player].lost_power) = (Some(folder), false);
        self.checker.replace_folder(player, generation);
        self.oracle.lose_writes(player);
        self.clients.forget(player);
    }
}
