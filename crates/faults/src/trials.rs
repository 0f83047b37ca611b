//! The last phase: one situation at a time on a calm cluster, where the oracle's bounds are tight.

use rand::Rng;
use tallyline_protocol::compat::Ability;
use tallyline_protocol::coordinator::Adjustment;
use tallyline_protocol::coordinator::Tally;
use tallyline_protocol::definition::{Change, Definition, Fallback, Follows, Mark};
use tallyline_protocol::player::{Operation, Outcome};
use tallyline_protocol::strategies::StrategyName;

use super::ending::{QUIET_US, RECOVERY_US};
use super::plan::{EXCESS_US, Incident, LONGEST_IDLE_US, PATIENCE_US, name, pick};
use super::request::Request;
use super::verdict::{Broken, Verdict, hold};
use super::world::World;

const LONG_WAIT_US: u64 = 3 * PATIENCE_US;

impl World<'_> {
    pub fn run_trial(&mut self) -> Verdict {
        let trials = [
            Self::serve_around_trouble,
            Self::never_wait,
            Self::abandon_a_grant,
            Self::miss_a_reset,
            Self::overspend,
            Self::restore,
            Self::fall_quiet,
            Self::admit_in_an_outage,
            Self::cross_groups,
            Self::follow_a_plan,
            Self::record_through_an_outage,
            Self::stop_in_a_stall,
            Self::stop_with_a_hold,
        ];
        let (trial, tracker) = (pick(&mut self.random, &trials), self.any_tracker());
        trial(self, tracker)
    }

    pub fn any_player(&mut self) -> usize {
        self.random.random_range(0..self.players.len())
    }

    pub fn calm_down(&mut self) -> Verdict {
        self.run_until(RECOVERY_US, |world| world.oracle.is_idle())?;
        self.run_until(QUIET_US, |_| false)?;
        self.oracle.note_calm();
        Ok(())
    }

    /// Raises the threshold to `room` above all that may be counted, with a mark on the way if the plan has marks.
    fn make_room(&mut self, tracker: usize, room: u64) -> Verdict {
        self.calm_down()?;
        let mut definition = self.oracle.definition(tracker).expect("all are declared").clone();
        let tally = self.status(tracker).map(|status| status.current).unwrap_or_default();
        definition.threshold = tally.at_most + room;
        definition.marks = Vec::from_iter(self.plan.marks.then_some(Mark::At(tally.at_most + room * 4 / 5)));
        self.operate(|world| world.set(tracker, definition))?;
        self.calm_down()
    }

    fn call(&mut self, player: usize, tracker: usize, amount: u64, wait_us: Option<u64>) -> Verdict {
        let request = self.plain_request(tracker, Operation::Acquire, amount);
        self.submit(player, request, wait_us)
    }

    /// Acquires, and waits for that answer alone.
    pub fn acquire(&mut self, player: usize, tracker: usize, amount: u64) -> Verdict {
        let request = self.plain_request(tracker, Operation::Acquire, amount);
        let number = request.number;
        self.submit(player, request, Some(LONG_WAIT_US))?;
        self.run_until(RECOVERY_US, |world| !world.clients.is_waiting(number))
    }

    /// One player stalls. Whatever does not need its credit must go on, beside calls that do.
    fn serve_around_trouble(&mut self, tracker: usize) -> Verdict {
        self.note("trial: a player in trouble");
        self.make_room(tracker, 300)?;
        (0..self.players.len()).try_for_each(|player| self.acquire(player, tracker, 1))?;
        self.calm_down()?;
        let victim = self.any_player();
        let incident = pick(&mut self.random, &[Incident::FreezePlayer, Incident::Partition, Incident::SlowPlayer]);
        self.befall(incident, victim, self.now_us + 4 * PATIENCE_US)?;
        let lull_us = pick(&mut self.random, &[0, 0, 2 * PATIENCE_US]);
        self.run_until(lull_us, |_| false)?;
        if self.random.random() {
            self.operate(|world| world.read(tracker))?;
        }
        for step in 0..12 {
            let player = self.any_player();
            let (other, amount) = (self.any_tracker(), self.random.random_range(1..=15));
            match step {
                _ if player == victim => {}
                0 => (0..4).try_for_each(|_| self.call(player, tracker, 290, Some(LONG_WAIT_US)))?,
                1 => self.acquire(player, other, 1)?,
                _ => self.acquire(player, tracker, amount)?,
            }
        }
        Ok(())
    }

    /// Acquires that never wait go round the players, and must reach the threshold.
    fn never_wait(&mut self, tracker: usize) -> Verdict {
        self.note("trial: acquires that never wait");
        let amount = pick(&mut self.random, &[1, 1, 7]);
        self.make_room(tracker, 10 * amount)?;
        for player in (0..self.players.len()).cycle().take(300) {
            self.call(player, tracker, amount, None)?;
            if self.clients.last_outcome == Some(Outcome::Exhausted) {
                break;
            }
            self.run_until(self.oracle.allowance_us(), |_| false)?;
        }
        Ok(())
    }

    /// A large amount is asked for by a caller that is gone when the credit comes.
    fn abandon_a_grant(&mut self, tracker: usize) -> Verdict {
        self.note("trial: an abandoned grant");
        self.make_room(tracker, 300)?;
        let (player, wait_us) = (self.any_player(), pick(&mut self.random, &[None, Some(1)]));
        self.call(player, tracker, 200, wait_us)?;
        self.run_until(EXCESS_US + PATIENCE_US / 2, |_| false)
    }

    /// A player with credit is cut off while a tracker is reset, and must not use that credit once its link has resumed.
    fn miss_a_reset(&mut self, tracker: usize) -> Verdict {
        self.note("trial: a missed reset");
        self.make_room(tracker, 300)?;
        let player = self.any_player();
        self.acquire(player, tracker, 1)?;
        self.run_until(PATIENCE_US / 2, |_| false)?;
        self.befall(Incident::Partition, player, self.now_us + 2 * PATIENCE_US)?;
        self.run_until(3 * PATIENCE_US / 2, |_| false)?;
        let count = |world: &Self| world.status(tracker).map(|status| status.current).unwrap_or_default();
        let before = count(self);
        self.operate(|world| world.adjust_any(Adjustment::Reset))?;
        self.run_until(PATIENCE_US, |_| false)?;
        self.await_recovery()?;
        self.acquire(player, tracker, 1)?;
        let is_admitted = self.clients.last_outcome == Some(Outcome::Admitted);
        self.operate(|world| world.read(tracker))?;
        self.calm_down()?;
        let after = count(self);
        if is_admitted && after.span.is_none() && after.epoch != before.epoch {
            hold!(NeverOver, "a reset ends old credit", after.at_least > 0, "an acquire is not in {after:?}");
        }
        Ok(())
    }

    /// Records go on far past the threshold, and nobody asks for the total.
    fn overspend(&mut self, tracker: usize) -> Verdict {
        self.note("trial: records past the threshold");
        for _ in 0..30 {
            let (player, request) = (self.any_player(), self.plain_request(tracker, Operation::Record, 20));
            self.submit(player, request, None)?;
            self.run_until(QUIET_US / 10, |_| false)?;
        }
        self.calm_down()?;
        // Queued records may each take a round trip.
        self.run_until(4 * QUIET_US, |_| false)?;
        self.status(tracker).map_or(Ok(()), |status| self.oracle.check_excess_is_shown(&status))
    }

    /// Deletes the tracker, and makes it again. Unless `amend` says otherwise, it has far more room than a trial uses.
    pub fn start_afresh(&mut self, tracker: usize, amend: impl FnOnce(Definition) -> Definition) -> Verdict {
        self.calm_down()?;
        let old = self.oracle.definition(tracker).expect("all are declared").clone();
        self.operate(|world| world.delete(&world.plan.trackers[tracker].source.clone()))?;
        self.calm_down()?;
        let (strategy, marks, when_unavailable) = (Some(StrategyName::Adaptive), Vec::new(), Fallback::Refuse);
        let new = amend(Definition { threshold: 100_000, strategy, marks, max_credit: None, when_unavailable, ..old });
        self.operate(|world| world.set(tracker, new))?;
        self.calm_down()
    }

    /// A large threshold sees a few events, and then none.
    fn fall_quiet(&mut self, tracker: usize) -> Verdict {
        self.note("trial: a quiet tracker");
        self.start_afresh(tracker, |it| it)?;
        for _ in 0..6 {
            let (player, amount) = (self.any_player(), self.random.random_range(1..=3));
            self.acquire(player, tracker, amount)?;
        }
        let status = self.status(tracker).filter(|_| self.plan.limits_doubt);
        status.map_or(Ok(()), |status| self.oracle.check_little_is_held(&status, 3))?;
        self.run_until(LONGEST_IDLE_US * 3 / 2, |_| false)?;
        let status = self.status(tracker).filter(|_| self.plan.idle_credit_us.is_some());
        status.map_or(Ok(()), |status| self.oracle.check_quiet_total(&status))?;
        self.oracle.check_rows_are_final()
    }

    /// The coordinator is down, and the tracker's owner has chosen to admit. All of it must be counted afterwards.
    fn admit_in_an_outage(&mut self, tracker: usize) -> Verdict {
        if !self.plan.oldest_revision().has(Ability::Holds) {
            return Ok(());
        }
        self.note("trial: admitting in an outage");
        self.start_afresh(tracker, |it| Definition { when_unavailable: Fallback::Admit, ..it })?;
        self.kill_coordinator();
        self.run_until(RECOVERY_US, |world| world.players.iter().any(|shell| shell.connection.is_none()))?;
        if let Some(player) = self.players.iter().position(|shell| shell.connection.is_none()) {
            for amount in [1, 500, 7] {
                self.clients.last_outcome = None;
                self.call(player, tracker, amount, Some(LONG_WAIT_US))?;
                let outcome = self.clients.last_outcome;
                hold!(
                    Progress,
                    "an outage admits",
                    outcome.is_some_and(Outcome::is_admitted),
                    "p{player} answers with {outcome:?}"
                );
            }
        }
        self.await_recovery()?;
        self.calm_down()?;
        self.operate(|world| world.read(tracker))?;
        self.calm_down()
    }

    /// Callers at every player name all trackers, in opposite orders. Exactly what fits must be admitted.
    fn cross_groups(&mut self, _: usize) -> Verdict {
        let trackers = self.plan.trackers.len();
        if trackers == 1 || self.plan.windows || !self.plan.oldest_revision().has(Ability::Holds) {
            return Ok(());
        }
        self.note("trial: groups in opposite orders");
        self.checker.allow_pins();
        for tracker in 0..trackers {
            self.make_room(tracker, 40)?;
        }
        for tracker in 0..trackers {
            self.operate(|world| world.read(tracker))?;
            self.calm_down()?;
        }
        let room = |world: &Self, tracker| {
            let status = world.status(tracker)?;
            let Tally { topped_up, at_least, written_off, .. } = status.current;
            Some((status.definition.threshold + topped_up).saturating_sub(at_least + written_off))
        };
        let Some(least) = (0..trackers).map(|tracker| room(self, tracker)).min().flatten().filter(|&it| it >= 6) else {
            return Ok(());
        };
        let admitted = |world: &Self| world.summary.count("admitted on several trackers");
        let (before, amount) = (admitted(self), least / 6);
        for round in 0..10 {
            let mut parts: Vec<_> = (0..trackers).map(|tracker| (tracker, amount)).collect();
            parts.rotate_left(round % trackers);
            let (player, request) = (self.any_player(), self.plain_request(parts[0].0, Operation::Acquire, amount));
            self.submit(player, Request { others: parts[1..].to_vec(), ..request }, Some(LONG_WAIT_US))?;
            if self.plan.short_queues {
                self.calm_down()?;
            }
        }
        self.run_until(PATIENCE_US, |world| world.clients.are_answered())?;
        hold!(Progress, "groups do not deadlock", self.clients.are_answered(), "groups wait for each other");
        let admitted = admitted(self) - before;
        hold!(
            NeverShort,
            "groups that fit are admitted",
            admitted == (least / amount).min(10),
            "{admitted} groups of {amount} are admitted, of {least}"
        );
        Ok(())
    }

    /// The tracker follows a template, which is raised just before the coordinator dies.
    fn follow_a_plan(&mut self, tracker: usize) -> Verdict {
        let (own, template) = (self.plan.trackers[tracker].source.clone(), name("plan:*"));
        if own.is_template() {
            return Ok(());
        }
        self.note("trial: a tracker that follows a template");
        self.calm_down()?;
        let mut plan = self.oracle.definition(tracker).expect("all are declared").clone();
        self.operate(|world| world.change(&template, plan.clone().into(), &template, &plan))?;
        let follows = Change { follows: Some(Follows(Some(template.clone()))), ..Change::default() };
        self.operate(|world| world.change(&own, follows, &own, &plan))?;
        plan.threshold += 50;
        self.coordinator.is_doomed = self.random.random();
        self.operate(|world| world.change(&template, plan.clone().into(), &own, &plan))?;
        self.await_recovery()?;
        self.calm_down()?;
        self.use_up(tracker)
    }

    /// The store goes back to before a tracker was made, or a window began, or just to before some of its use.
    fn restore(&mut self, tracker: usize) -> Verdict {
        self.note("trial: a restored backup");
        self.make_room(tracker, 60)?;
        if self.random.random() {
            self.operate(|world| world.delete(&world.plan.trackers[tracker].source.clone()))?;
            self.calm_down()?;
        }
        let backup = self.coordinator.store.clone();
        self.declare_missing()?;
        let lull_us =
            pick(&mut self.random, &[QUIET_US, self.plan.trackers[tracker].windows.length_ms.min(1000) * 1000]);
        self.run_until(lull_us, |_| false)?;
        let definition = self.oracle.definition(tracker).expect("all are declared").clone();
        let spender = self.any_player();
        (0..6).try_for_each(|_| self.acquire(spender, tracker, definition.threshold / 7 + 1))?;
        self.calm_down()?;

        if self.random.random_bool(0.2) {
            // The player comes back as a new generation, which has seen no order itself.
            self.machine(spender).disk_mut().sync();
            self.cut_power(spender);
        }
        self.restore_coordinator(backup)?;
        self.operate(|world| world.set(tracker, definition))?;
        for player in self.await_greetings()? {
            // The player may be down when the operator acts, and the others must not spend its count meanwhile.
            if self.random.random() {
                self.kill_player(player);
            }
            self.operate(|world| world.retire(player))?;
        }
        for _ in 0..8 {
            let player = self.any_player();
            if self.players[player].machine.is_some() {
                self.call(player, tracker, 10, Some(QUIET_US))?;
            }
        }
        self.await_recovery()?;
        self.use_up(tracker)
    }

    /// Waits until the restored coordinator has heard from every player. Returns those that it shows as ahead.
    fn await_greetings(&mut self) -> Result<Vec<usize>, Broken> {
        let is_ahead = |world: &Self, player: usize| {
            let shown = world.coordinator.machine.as_ref().map(|machine| machine.overview().cluster_status().players);
            shown.iter().flatten().any(|it| it.ahead && it.name == world.plan.players[player])
        };
        let has_greeted = |world: &Self| (0..world.players.len()).all(|it| world.is_in_step(it) || is_ahead(world, it));
        self.run_until(RECOVERY_US, has_greeted)?;
        hold!(
            Progress,
            "a restored store is greeted",
            has_greeted(self),
            "a player has not greeted the restored coordinator"
        );
        Ok((0..self.players.len()).filter(|&player| is_ahead(self, player)).collect())
    }
}
