//! Drives the coordinator as its daemon does: inputs, one atomic commit, then the effects.

use std::convert::Infallible;

use rand::Rng;
use tallyline_protocol::coordinator::stored::Stored;
use tallyline_protocol::coordinator::{Coordinator, Effect, Ending, LinkId, Presence, Settings, Status};
use tallyline_protocol::message::{ClusterId, Down, Rejection, Up};
use tallyline_protocol::{Name, Now};

use super::network::{Downward, Upward};
use super::oracle::Victim;
use super::plan::{EXCESS_US, PATIENCE_US, Plan};
use super::revisions;
use super::standby::Deposed;
use super::verdict::{Verdict, hold};
use super::world::{Step, World};

#[derive(Debug)]
pub(super) struct CoordinatorShell {
    pub machine: Option<Coordinator>,
    pub store: Stored,
    /// The leader's, which the store holds too.
    pub token: u64,
    pub deposed: Option<Deposed>,
    /// It grants nothing yet, since it awaits the players' greetings.
    pub is_awaiting: bool,
    settings: Settings,
    /// The wall clock at the start of simulated time, which a step of the clock moves.
    pub wall_origin_ms: u64,
    pub frozen_until_us: u64,
    /// The process dies in its next flush that stores anything, after the commit.
    pub is_doomed: bool,
    next_wake_us: Option<u64>,
}

impl CoordinatorShell {
    pub fn new(plan: &Plan) -> Self {
        let settings = Settings {
            tuning: plan.tuning.clone(),
            patience_ms: PATIENCE_US / 1000,
            excess_ms: EXCESS_US / 1000,
            idle_ms: if plan.lazy_store { 1 } else { PATIENCE_US / 1000 },
            limits_doubt: plan.limits_doubt,
            retire_after_ms: plan.retire_after_ms,
            awaits_greetings: plan.has_standby,
            stopped_per_purge: 2,
            changes_per_commit: 1,
            postponed_per_commit: usize::from(!plan.lazy_store),
            ..Settings::default()
        };
        let store = Stored::new(ClusterId(1));
        Self {
            machine: None,
            token: 0,
            deposed: None,
            is_awaiting: false,
            store,
            settings,
            wall_origin_ms: plan.start_ms,
            frozen_until_us: 0,
            is_doomed: false,
            next_wake_us: None,
        }
    }
}

impl World<'_> {
    pub fn coordinator_now(&self) -> Now {
        Now { steady_us: self.now_us, wall_ms: self.coordinator.wall_origin_ms + self.now_us / 1000 }
    }

    pub fn start_coordinator(&mut self) -> Verdict {
        let (now, shell) = (self.coordinator_now(), &mut self.coordinator);
        if shell.machine.is_none() {
            let restored = Coordinator::restore(now, shell.settings.clone(), shell.store.clone());
            hold!(CountedOnce, "a sound store opens", restored.is_ok(), "the store is refused: {restored:?}");
            shell.machine = restored.ok();
            self.oracle.faults.start(Victim::Coordinator, self.now_us);
            shell.is_awaiting = shell.settings.awaits_greetings;
            self.log(format_args!("the coordinator starts"));
        }
        Ok(())
    }

    /// Every commit is durable, so this is also a loss of power.
    pub fn kill_coordinator(&mut self) {
        self.end_deposed();
        (self.coordinator.machine, self.coordinator.is_doomed, self.coordinator.frozen_until_us) = (None, false, 0);
        for connection in 0..self.connections.len() {
            self.break_connection(connection);
            self.connections[connection].up.clear();
        }
        self.checker.drop_calls();
        self.oracle.drop_errands();
        self.oracle.faults.end(Victim::Coordinator);
        self.within(self.plan.outage_us, Step::StartCoordinator);
    }

    pub fn restore_coordinator(&mut self, backup: Stored) -> Verdict {
        self.kill_coordinator();
        self.coordinator.store = backup;
        self.is_restored = true;
        self.oracle.faults.restore();
        self.start_coordinator()
    }

    pub fn tick_coordinator(&mut self) -> Verdict {
        self.after(self.coordinator.settings.tick_ms() * 1000, Step::TickCoordinator);
        self.tick_deposed();
        let now = self.coordinator_now();
        let Some(machine) = &mut self.coordinator.machine else { return Ok(()) };
        machine.tick(now);
        self.check_write_offs()?;
        self.flush_coordinator()?;
        self.read_statuses()
    }

    pub fn wake_coordinator(&mut self) -> Verdict {
        let (now, shell) = (self.coordinator_now(), &mut self.coordinator);
        let is_due = shell.next_wake_us.take_if(|&mut at_us| at_us <= now.steady_us).is_some();
        let Some(machine) = shell.machine.as_mut().filter(|_| is_due) else { return Ok(()) };
        machine.wake(now);
        self.flush_coordinator()
    }

    pub fn status(&self, tracker: usize) -> Option<Status> {
        self.coordinator.machine.as_ref()?.status(&self.plan.trackers[tracker].name)
    }

    fn read_statuses(&mut self) -> Verdict {
        for tracker in 0..self.plan.trackers.len() {
            if let Some(status) = self.status(tracker) {
                self.witness(&status);
                if self.coordinator.machine.as_ref().is_some_and(|it| it.overview().is_at_rest(&status.name)) {
                    self.summary.note(if status.rounds > 0 { "tracker at rest after use" } else { "tracker at rest" });
                }
                self.oracle.check_status(&status)?;
                self.check(|checker| checker.check_status(&status))?;
            }
        }
        Ok(())
    }

    /// A greeting, a retirement or a report of pins may have written credit off, and a later report may hide that it ever was.
    pub fn check_write_offs(&mut self) -> Verdict {
        for tracker in 0..self.plan.trackers.len() {
            if let Some(status) = self.status(tracker) {
                self.oracle.check_write_offs(&status)?;
            }
        }
        Ok(())
    }

    /// Shows the oracle the totals that its open calls depend on.
    pub fn review_calls(&mut self) {
        for tracker in 0..self.plan.trackers.len() {
            if self.oracle.is_timing(tracker) {
                self.oracle.review_calls(tracker, self.status(tracker).as_ref());
            }
        }
    }

    pub fn connected_players(&self) -> Vec<Name> {
        let players = self.coordinator.machine.iter().flat_map(|machine| machine.overview().cluster_status().players);
        players.filter(|player| player.presence == Presence::Live).map(|player| player.name).collect()
    }

    pub fn deliver_up(&mut self, connection: usize) -> Verdict {
        let Some(item) = self.connections[connection].up.pop_front() else { return Ok(()) };
        let (now, link, player) =
            (self.coordinator_now(), LinkId(connection as u64), self.connections[connection].player);
        self.log(format_args!("p{player} -{connection}-> {item:?}"));
        if matches!(item, Upward::Message(_)) && self.is_repeated() {
            self.send_up(connection, item.clone());
        }
        if self.connections[connection].token != self.coordinator.token {
            self.deliver_to_deposed(link, item);
            return Ok(());
        }
        let Some(machine) = &mut self.coordinator.machine else {
            self.send_down(connection, Downward::Closed(Ending::Broken));
            return Ok(());
        };
        match item {
            Upward::Hello(hello) => {
                self.checker.greet(player, &hello);
                machine.connect(now, link, &hello);
                self.check_write_offs()?;
            }
            Upward::Message(message) => {
                let has_pins = matches!(&message.body, Up::Report(report) if report.pinned.all > 0);
                if let Up::Dated(dated) = &message.body {
                    self.summary.note("dated records");
                    self.checker.note_clock(now.wall_ms);
                    self.checker.take_dated(player, dated, now.wall_ms.max(self.coordinator.store.cluster.wall_ms));
                }
                machine.receive(now, link, message, 0);
                if has_pins {
                    self.check_write_offs()?;
                }
            }
            Upward::Closed => machine.disconnect(now, link),
        }
        if self.plan.group_commit && !self.healed {
            self.within(self.plan.delay_us / 2, Step::FlushCoordinator);
            return Ok(());
        }
        self.flush_coordinator()
    }

    pub fn flush_coordinator(&mut self) -> Verdict {
        self.checker.note_clock(self.coordinator_now().wall_ms);
        let CoordinatorShell { machine: Some(machine), store, is_doomed, is_awaiting, .. } = &mut self.coordinator
        else {
            return Ok(());
        };
        *is_awaiting = *is_awaiting && !machine.overview().cluster_status().granting;
        let (mut alarms, mut rows, mut dies) = (Vec::new(), Vec::new(), false);
        let Ok(effects) = machine.ready().commit(|writes| {
            store.apply(writes);
            self.digest.iter_mut().for_each(|digest| digest.add_writes(writes));
            (alarms, rows, dies) = (writes.alarms.clone(), writes.usage.clone(), *is_doomed);
            Ok::<_, Infallible>(())
        });
        rows.iter().filter(|row| row.is_final()).for_each(|_| self.summary.note("final row of history"));
        self.oracle.check_rows(&rows)?;
        let carried_out = if dies { self.random.random_range(0..=effects.len()) } else { effects.len() };
        for (place, effect) in effects.into_iter().enumerate() {
            if let Effect::Alarm(alarm) = &effect {
                hold!(
                    OneAlarm,
                    "an alarm is stored first",
                    alarms.contains(alarm),
                    "{alarm:?} is announced and not stored"
                );
            }
            self.carry_out(effect, place < carried_out)?;
        }
        for alarm in &alarms {
            self.log(format_args!("{alarm:?}"));
            self.note(match (alarm.exact, &alarm.event_id) {
                (true, Some(_)) => "alarm that names its event",
                (true, None) => "alarm with no id",
                (false, _) => "inexact alarm",
            });
            self.oracle.check_alarm(alarm)?;
            self.check(|checker| checker.check_alarm(alarm))?;
        }
        self.alarms.extend(alarms);
        self.review_calls();
        let next_wake_us = self.coordinator.machine.as_ref().and_then(Coordinator::next_wake_us);
        if std::mem::replace(&mut self.coordinator.next_wake_us, next_wake_us) != next_wake_us
            && let Some(at_us) = next_wake_us
        {
            self.after(at_us.saturating_sub(self.now_us), Step::WakeCoordinator);
        }
        if dies {
            self.note("coordinator killed between commit and send");
            self.kill_coordinator();
        }
        Ok(())
    }

    /// The checker sees even an effect that dies with the process, since the store holds what it rests on.
    fn carry_out(&mut self, effect: Effect, is_alive: bool) -> Verdict {
        self.witness(&effect);
        let (link, item) = match effect {
            Effect::Send { link, message, .. } => {
                let connection = &self.connections[link.0 as usize];
                revisions::check_down(connection.revision, &message.body)?;
                if matches!(message.body, Down::Swept(_)) {
                    self.summary.note("link resumed past a sweep");
                }
                let now = Now { steady_us: self.now_us + connection.clock_origin_us, ..self.coordinator_now() };
                let origin = match &message.body {
                    Down::Order(order) if !self.is_restored && self.has_fence => {
                        Some(self.checker.check_order(connection.player, connection.generation, order, now)?)
                    }
                    _ => None,
                };
                (link, Downward::Message(message, origin))
            }
            Effect::End { link, player, ending } => {
                let is_error = match ending {
                    Ending::Violation(_) | Ending::Rejected(Rejection::OtherCluster) => true,
                    Ending::Rejected(Rejection::Ahead) => !self.is_restored,
                    _ => false,
                };
                hold!(
                    SoundLinks,
                    "the coordinator keeps a link",
                    !is_error,
                    "the coordinator ends the link of {player:?}: {ending}"
                );
                if ending == Ending::Silent {
                    self.note("silent player dropped");
                }
                (link, Downward::Closed(ending))
            }
            Effect::Done { ticket, status, unreached } => {
                self.log(format_args!("{ticket:?} is done, and did not reach {unreached:?}"));
                let reached = self.connected_players().into_iter().filter(|name| !unreached.contains(name));
                self.oracle.check_done(ticket, status.as_deref(), reached.collect())?;
                return self.check(|checker| checker.check_done(ticket, status.as_deref(), &unreached));
            }
            Effect::Retired(name) => {
                self.note("player retired for its absence");
                self.checker.write_off(self.plan.players.iter().position(|own| *own == name).expect("it is planned"));
                return Ok(());
            }
            Effect::Received { .. } | Effect::Alarm(_) => return Ok(()),
        };
        if is_alive {
            self.send_down(link.0 as usize, item);
        }
        Ok(())
    }
}
