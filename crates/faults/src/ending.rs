//! The second phase: faults stop, and whatever is left of each budget must be used.

use rand::Rng;
use tallyline_protocol::definition::{Definition, Mode};
use tallyline_protocol::player::{Operation, Outcome};

use super::plan::{LONGEST_TTL_MS, PATIENCE_US};
use super::verdict::{Broken, Verdict, hold};
use super::world::World;

/// Longer than any fault lasts, with the timeouts that follow it.
pub(super) const RECOVERY_US: u64 = 10 * PATIENCE_US;

/// Many round trips on a healed network, and a small part of a window.
pub(super) const QUIET_US: u64 = 2_000;

/// Enough to use up a budget several times over, since a window may end on the way.
const MOST_ACQUIRES: usize = 2_000;

/// A never-waiting acquire can be unlucky, as when its credit expires with the window, or must wait its turn.
const MOST_TRIES: usize = 40;

impl World<'_> {
    pub fn end(&mut self) -> Verdict {
        self.heal()?;
        self.declare_missing()?;
        for tracker in 0..self.plan.trackers.len() {
            if let Some(shadow) = self.oracle.definition(tracker).filter(|it| it.mode == Mode::Shadow).cloned() {
                self.operate(|world| world.set(tracker, Definition { mode: Mode::Enforce, ..shadow }))?;
            }
        }
        self.run_until(if self.plan.reserve_chance > 0.0 { LONGEST_TTL_MS * 1000 } else { 0 }, |_| false)?;
        self.run_until(QUIET_US, |_| false)?;
        self.run_until(RECOVERY_US, |world| world.checker.is_settled())?;
        hold!(
            Progress,
            "all settles after the faults",
            self.checker.is_settled(),
            "a call has no answer, or a record has no window"
        );
        for tracker in 0..self.plan.trackers.len() {
            self.use_up(tracker)?;
            self.run_until(QUIET_US, |_| false)?;
            self.operate(|world| world.read(tracker))?;
            self.run_until(QUIET_US, |world| world.checker.is_settled())?;
            hold!(Progress, "an exact read is answered", self.checker.is_settled(), "an exact read has no answer");
            self.status(tracker).map_or(Ok(()), |status| self.oracle.check_alarm_has_fired(&status))?;
            if self.checker.check_used_up(tracker)? {
                self.note("exactly N admitted, with one exact alarm");
            }
        }
        self.oracle.check_rows_are_final()?;
        if self.checker.has_many_windows() {
            self.note("run over several windows");
        }
        self.note("seeds");
        Ok(())
    }

    fn heal(&mut self) -> Verdict {
        self.note("faults stop");
        self.healed = true;
        self.plan.shadows = false;
        self.coordinator.is_doomed = false;
        self.players.iter_mut().for_each(|shell| shell.doom = None);
        // After a stall, either end may still be about to give up on a link that looks sound.
        let grace_us = if self.stalls_end_us > 0 { PATIENCE_US / 2 } else { 2 * self.plan.delay_us };
        self.run_until(self.stalls_end_us.saturating_sub(self.now_us) + grace_us, |_| false)?;
        self.await_recovery()
    }

    pub fn await_recovery(&mut self) -> Verdict {
        let is_whole = |world: &Self| {
            world.clients.are_answered() && (0..world.players.len()).all(|player| world.is_in_step(player))
        };
        self.run_until(RECOVERY_US, is_whole)?;
        hold!(Progress, "every player recovers", is_whole(self), "a player is still not in step");
        self.run_until(2 * self.plan.delay_us, |_| false)
    }

    /// Acquires ever smaller amounts, until every player in a row refuses even 1.
    pub fn use_up(&mut self, tracker: usize) -> Verdict {
        let threshold = self.oracle.definition(tracker).map_or(0, |definition| definition.threshold);
        let (mut amount, mut refusals) = (threshold / 6 + 1, 0);
        let mut player = self.random.random_range(0..self.players.len());
        for turn in 1..=MOST_ACQUIRES {
            player = (player + 1) % self.players.len();
            // Small amounts could take longer than a window lasts, and the oracle's figure for the room may be too low.
            if turn % 200 == 0 {
                amount = threshold / 6 + 1;
            }
            let outcome = self.insist(player, tracker, amount)?;
            let is_decided = matches!(outcome, Some(Outcome::Admitted | Outcome::Exhausted));
            hold!(
                Progress,
                "a calm acquire is decided",
                is_decided,
                "with no fault left, p{player} answers {amount} with {outcome:?}"
            );
            match outcome {
                // A new window may have begun since the amount was last cut.
                Some(Outcome::Admitted) => (amount, refusals) = (amount.max(self.room(tracker) / 6), 0),
                _ if amount > 1 => amount /= 2,
                _ => refusals += 1,
            }
            if refusals == self.players.len() {
                break;
            }
        }
        hold!(Progress, "the budget runs out", refusals == self.players.len(), "the budget never runs out");
        Ok(())
    }

    /// About how much is left. The oracle does not say after a restore.
    fn room(&self, tracker: usize) -> u64 {
        let shown = self.status(tracker).filter(|_| self.is_restored);
        shown.map_or(self.oracle.room(tracker, None), |it| it.definition.threshold.saturating_sub(it.current.at_most))
    }

    /// Waits for an answer or, in a plan whose clients never wait, tries again a little later.
    fn insist(&mut self, player: usize, tracker: usize, amount: u64) -> Result<Option<Outcome>, Broken> {
        if self.plan.impatience_chance < 1.0 {
            let request = self.plain_request(tracker, Operation::Acquire, amount);
            self.submit(player, request, Some(2 * PATIENCE_US))?;
            self.run_until(RECOVERY_US, |world| world.clients.are_answered())?;
            return Ok(self.clients.last_outcome);
        }
        for _ in 0..MOST_TRIES {
            let request = self.plain_request(tracker, Operation::Acquire, amount);
            self.submit(player, request, None)?;
            if self.clients.last_outcome != Some(Outcome::Unavailable) {
                break;
            }
            self.run_until(QUIET_US / 4, |_| false)?;
        }
        Ok(self.clients.last_outcome)
    }
}
