//! Trials of what a deploy or a long outage does to a calm cluster.

use rand::Rng;
use tallyline_protocol::compat::Ability;
use tallyline_protocol::coordinator::AlarmKind;
use tallyline_protocol::definition::{Definition, Fallback};
use tallyline_protocol::duration::Retention;
use tallyline_protocol::player::{Operation, Outcome};

use super::ending::RECOVERY_US;
use super::plan::{Incident, PATIENCE_US, name, pick};
use super::request::Request;
use super::verdict::{Broken, Verdict, hold};
use super::world::World;

const THRESHOLD: u64 = 100;

impl World<'_> {
    /// Makes the tracker again with a small threshold, and returns whether the plan suits these trials.
    fn start_small(&mut self, tracker: usize, has_windows: bool) -> Result<bool, Broken> {
        let has_short_windows = self.plan.trackers[tracker].windows.length_ms <= 400;
        let is_steady = !self.plan.incidents.contains(&Incident::StepClock);
        if !self.plan.oldest_revision().has(Ability::Dates) || !is_steady || (has_windows && !has_short_windows) {
            return Ok(false);
        }
        let history = Some(Retention(Some(3_600_000)));
        let when_unavailable = if has_windows && self.random.random() { Fallback::Admit } else { Fallback::Refuse };
        let windows = self.plan.trackers[tracker].windows.clone();
        self.start_afresh(tracker, |it| {
            windows.apply(has_windows, Definition { threshold: THRESHOLD, history, when_unavailable, ..it })
        })?;
        Ok(true)
    }

    fn record(&mut self, player: usize, tracker: usize, amount: u64) -> Verdict {
        let request = self.plain_request(tracker, Operation::Record, amount);
        self.submit(player, request, None)
    }

    /// Waits until the middle of the next window, and returns that window's end.
    fn await_next_window(&mut self, tracker: usize) -> Result<u64, Broken> {
        let (windows, wall_ms) = (&self.plan.trackers[tracker].windows, self.coordinator_now().wall_ms);
        let end_ms = windows.end_of(windows.number_at(wall_ms) + 1);
        self.run_until((end_ms - windows.length_ms / 2 - wall_ms) * 1000, |_| false)?;
        Ok(end_ms)
    }

    /// A player is cut off for several windows, and records in each while another keeps the tracker moving.
    pub(super) fn record_through_an_outage(&mut self, tracker: usize) -> Verdict {
        if !self.start_small(tracker, true)? {
            return Ok(());
        }
        self.note("trial: records through a long outage");
        let (victim, other) = (self.any_player(), self.any_player());
        let (first_alarm, length_ms) = (self.alarms.len(), self.plan.trackers[tracker].windows.length_ms);
        let mut windows = vec![(self.await_next_window(tracker)?, 1 + THRESHOLD)];
        self.record(victim, tracker, 1)?;
        self.calm_down()?;
        self.befall(Incident::Partition, victim, self.now_us + 4 * length_ms * 1000)?;
        self.record(victim, tracker, THRESHOLD)?;
        for amount in [THRESHOLD * 2 / 3, THRESHOLD * 2 / 3, THRESHOLD] {
            let (end_ms, own) = (self.await_next_window(tracker)?, u64::from(self.random.random::<bool>()));
            self.record(victim, tracker, amount)?;
            self.record(other, tracker, own)?;
            windows.push((end_ms, amount + own));
        }
        self.run_until(length_ms * 1000, |_| false)?;
        self.await_recovery()?;
        self.run_until(PATIENCE_US, |_| false)?;

        let (name, numbers) = (&self.plan.trackers[tracker].name, &self.plan.trackers[tracker].windows);
        for (end_ms, total) in windows {
            let rows = self.coordinator.store.usage.values().filter(|it| it.tracker == *name && it.ended_ms == end_ms);
            let billed: u64 = rows.map(|row| row.at_least()).sum();
            hold!(CountedOnce, "a record is in its own window", billed == total, "{billed} of {total} by {end_ms}");
            let window = Some(numbers.number_at(end_ms - 1));
            let alarms = self.alarms[first_alarm..].iter().filter(|it| it.tracker == *name && it.window == window);
            let fired = alarms.filter(|alarm| alarm.kind == AlarmKind::Threshold).count();
            let is_right = fired == usize::from(total >= THRESHOLD);
            hold!(OneAlarm, "a late window has its alarm", is_right, "{fired} alarms for {total} by {end_ms}");
        }
        Ok(())
    }

    /// Stops the player, does `meanwhile` once its goodbye is stored, and only then starts it again.
    fn while_stopped(&mut self, player: usize, meanwhile: impl FnOnce(&mut Self) -> Verdict) -> Verdict {
        self.checker.allow_doubt();
        self.begin_drain(player)?;
        self.run_until(RECOVERY_US, |world| world.players[player].machine.is_none())?;
        let folder = self.players[player].folder.take();
        hold!(Progress, "a goodbye is stored", folder.is_some(), "p{player} is still stopping");
        meanwhile(self)?;
        self.players[player].folder = folder;
        self.start_player(player)?;
        self.await_recovery()
    }

    /// A player records on a tracker that is new to it, and stops while the coordinator or the link stalls.
    pub(super) fn stop_in_a_stall(&mut self, tracker: usize) -> Verdict {
        if !self.start_small(tracker, false)? {
            return Ok(());
        }
        self.note("trial: a stop in a stall");
        let player = self.any_player();
        // After a partition a ping comes ahead of the order, so the player gives up and sends the record by its date.
        let stall = pick(&mut self.random, &[Incident::FreezeCoordinator, Incident::Partition]);
        self.befall(stall, player, self.now_us + PATIENCE_US / 2)?;
        self.record(player, tracker, 50)?;
        self.while_stopped(player, |world| {
            let total = world.status(tracker).map(|status| status.current.at_least);
            hold!(CountedOnce, "a goodbye has every record", total == Some(50), "{total:?} is counted, of 50");
            Ok(())
        })
    }

    /// A player stops with a hold, and stays away until the coordinator has freed it.
    pub(super) fn stop_with_a_hold(&mut self, tracker: usize) -> Verdict {
        if self.players.len() == 1 || !self.start_small(tracker, false)? {
            return Ok(());
        }
        self.note("trial: a stop with a hold");
        self.checker.allow_pins();
        let (player, id) = (self.any_player(), Some(name("left behind")));
        let request = Request { id: id.clone(), ..self.plain_request(tracker, Operation::Reserve, THRESHOLD - 10) };
        let ttl_ms = request.ttl_ms;
        self.submit(player, request, Some(PATIENCE_US))?;
        self.calm_down()?;
        self.while_stopped(player, |world| {
            // After a step of the coordinator's clock, the player comes back while the hold has time left by its own.
            if world.random.random() {
                world.flush_coordinator()?;
                world.step_clock(ttl_ms as i64);
            } else {
                world.run_until(ttl_ms * 1000, |_| false)?;
            }
            world.run_until(PATIENCE_US / 3, |_| false)?;
            world.acquire((player + 1) % world.players.len(), tracker, THRESHOLD)?;
            let outcome = world.clients.last_outcome;
            hold!(NeverShort, "a stopped player's hold is freed", outcome == Some(Outcome::Admitted), "{outcome:?}");
            Ok(())
        })?;
        let request = Request { id, ..self.plain_request(tracker, Operation::Settle, 0) };
        self.submit(player, request, None)?;
        let outcome = self.clients.last_outcome;
        hold!(NeverOver, "a freed hold stays free", outcome == Some(Outcome::Settled { held: false }), "{outcome:?}");
        Ok(())
    }
}
