//! Judging how long things take: promises 2 and 7, and the bound on credit.
//!
//! An acquire *fits* while its amount fits beside all that may be counted or held, all that waits and could be granted, and
//! the credit of each player that is in trouble. If it fits throughout, and its own player is healthy, it must be
//! admitted within [`ROUND_TRIPS`] round trips for each call on its tracker that may be ahead of it.

use tallyline_protocol::coordinator::{AlarmKind, Presence, Status};
use tallyline_protocol::player::{Operation, Outcome};
use tallyline_protocol::window::Window;

use super::Oracle;
use super::answers::Call;
use super::history::NEVER;
use crate::plan::{EXCESS_US, GRACE_US, PATIENCE_US};
use crate::verdict::{Verdict, hold};

/// The request, a collection under way, four collections of its own, one to find an alarm's event, a grant for one
/// event, and a second request if the window has ended meanwhile.
const ROUND_TRIPS: u64 = 10;

/// How many collections may each wait for a player in trouble, before the coordinator goes on without it.
const GRACES: u64 = 3;

/// How many acquires in a row that do not wait may be unavailable, for each player.
const STRIKES: usize = 10;

impl Oracle {
    /// How long the work that one call leads to may take.
    pub fn allowance_us(&self) -> u64 {
        let troubled = self.players.iter().filter(|player| !player.is_healthy).count() as u64;
        ROUND_TRIPS * self.now.round_trip_us + troubled * GRACES * GRACE_US
    }

    /// How long news takes to reach a player that asks for none.
    pub(super) fn notice_us(&self) -> u64 {
        PATIENCE_US / 6 + self.allowance_us()
    }

    pub(super) fn has_noticed(&self, player: usize) -> bool {
        let since_us = self.players[player].since_us.max(self.stepped_us.unwrap_or(0));
        self.players[player].is_healthy && self.now.us > since_us + self.notice_us()
    }

    pub(super) fn add_work(&mut self, tracker: usize, calls: u64) {
        self.trackers[tracker].due_us = self.trackers[tracker].due_us.max(self.now.us) + calls * self.allowance_us();
    }

    pub(super) fn note_change(&mut self, tracker: usize) {
        self.calls.values_mut().filter(|call| call.request.tracker == tracker).for_each(|call| call.is_excused = true);
        self.trackers[tracker].parts.iter_mut().for_each(|part| part.excess_us = None);
        self.trackers[tracker].strikes = (0, 0);
        self.add_work(tracker, 1);
    }

    /// A player must be healthy soon after each fault. One that says so earlier is held to the deadlines from then on.
    pub fn check_health(&mut self, player: usize, is_healthy: bool) -> Verdict {
        self.faults.check_ready(player, self.now.us, is_healthy)?;
        if std::mem::replace(&mut self.players[player].is_healthy, is_healthy) == is_healthy {
            return Ok(());
        }
        self.players[player].since_us = self.now.us;
        self.calls.values_mut().filter(|call| call.player == player).for_each(|call| call.is_excused = true);
        for tracker in 0..self.trackers.len() {
            // A player that comes back may bring all of its records, and each may need a grant of its own.
            let events = self.trackers[tracker].events.iter();
            let records = events.filter(|it| {
                is_healthy && it.player == player && (it.is_unchecked || it.operation == Operation::Settle)
            });
            self.add_work(tracker, 1 + records.map(|record| record.amount).sum::<u64>());
            self.trackers[tracker].strikes = (0, 0);
        }
        Ok(())
    }

    /// Every player is healthy, and nothing has been in flight for a while.
    pub fn note_calm(&mut self) {
        for history in &mut self.trackers {
            history.due_us = self.now.us;
            let end_ms = history.end_after(self.highest_ms);
            for event in history.events.iter_mut().filter(|event| event.ends_ms == (0..=NEVER)) {
                event.ends_ms = 0..=end_ms;
            }
        }
    }

    /// Whether some acquire on the tracker has had no reason to wait so far.
    pub fn is_timing(&self, tracker: usize) -> bool {
        self.calls.values().any(|call| call.request.tracker == tracker && !call.is_excused)
    }

    /// Excuses the acquires that do not fit now. A tracker that is yet to be made from its template has no status.
    pub fn review_calls(&mut self, tracker: usize, status: Option<&Status>) {
        let room = self.room(tracker, status);
        let amounts = self.calls.values().map(|call| &call.request).filter(|request| request.tracker == tracker);
        let wanted: u64 = amounts.filter(|it| it.amount <= room || it.is_group()).map(|request| request.amount).sum();
        let history = &self.trackers[tracker];
        for call in self.calls.values_mut().filter(|call| call.request.tracker == tracker) {
            call.is_excused |=
                wanted.max(call.request.amount) > room || history.parts[call.player].known < history.latest();
        }
    }

    /// What can certainly be had without a player that is in trouble.
    pub fn room(&self, tracker: usize, status: Option<&Status>) -> u64 {
        let history = &self.trackers[tracker];
        let Some(definition) = history.definition().filter(|_| !self.faults.is_restored()) else { return 0 };
        let by_clock = (definition.window != Window::None).then(|| history.end_after(self.highest_ms));
        let count = history.count(status.map_or(by_clock, |it| it.current.span.map(|span| span.end_ms)));
        let definition = history.top_ups.apply(history.latest(), count.end_ms, definition);
        let is_troubled = |name| self.names.iter().zip(&self.players).any(|(own, it)| own == name && !it.is_healthy);
        let holders = status.iter().flat_map(|status| &status.holders);
        let away: u64 = holders.filter(|holder| is_troubled(&holder.player)).map(|holder| holder.credit).sum();

        // A mark waits for a player in trouble, once, so as to be exact.
        let has_fired = |value| {
            history.alarms.iter().any(|(of, it)| (*of, it.kind, it.threshold) == (count, AlarmKind::Mark, value))
        };
        let marks = definition.marks.iter().map(|mark| mark.value(definition.threshold)).filter(|&value| value > 0);
        let is_changed = history.definitions_since(0).count() > 1;
        let ahead =
            marks.filter(|&value| (is_changed || !has_fired(value)) && !self.players.iter().all(|it| it.is_healthy));
        let taken = history.most(count) + history.written_off + history.most_held_since(self.now.us);
        ahead.fold(definition.threshold, u64::min).saturating_sub(taken + away)
    }

    pub(super) fn check_promptness(&mut self, call: &Call, outcome: Outcome) -> Verdict {
        let (now_us, tracker) = (self.now.us, call.request.tracker);
        let is_alone = !self.calls.values().any(|it| (it.player, it.request.tracker) == (call.player, tracker));
        let history = &mut self.trackers[tracker];
        if let Some(timeout_us) = call.timeout_us.filter(|_| !call.request.is_group()) {
            if !call.is_excused {
                hold!(
                    StaysSmall,
                    "what fits is prompt",
                    now_us <= history.due_us,
                    "an acquire that fits is slow: {call:?}"
                );
            }
            let is_early = outcome == Outcome::Unavailable && now_us < call.begun_us + timeout_us;
            let has_cause = !is_alone || !self.players[call.player].is_healthy;
            if !has_cause {
                hold!(
                    StaysSmall,
                    "a call has room to wait",
                    !is_early,
                    "other trackers have taken all the room: {call:?}"
                );
            }
        }
        if outcome == Outcome::Admitted || history.strikes.0 != call.request.amount {
            history.strikes = (call.request.amount, 0);
        }
        if outcome == Outcome::Unavailable && !call.is_excused && call.begun_us >= call.earlier_due_us {
            history.strikes.1 += 1;
            let is_stuck = history.strikes.1 > STRIKES * self.players.len();
            hold!(NeverShort, "impatient acquires get on", !is_stuck, "acquires that do not wait are stuck: {call:?}");
        }
        if history.definition().and_then(|it| it.max_credit).is_some_and(|bound| call.request.amount > bound) {
            history.parts[call.player].excess_us = None;
        }
        Ok(())
    }

    /// Credit past `max_credit` must come back once nothing waits for it.
    pub(super) fn check_excess(&mut self, tracker: usize, status: &Status) -> Verdict {
        let (bound, allowance_us) = (status.definition.max_credit.unwrap_or(u64::MAX), self.allowance_us());
        for (player, name) in self.names.iter().enumerate() {
            let holders =
                status.holders.iter().filter(|holder| holder.player == *name && holder.presence != Presence::Retired);
            let credit = holders.map(|holder| holder.credit).max().unwrap_or(0);
            let has_holds = self.trackers[tracker].holds_since(self.now.us).any(|hold| hold.player == player);
            let is_needed =
                has_holds || self.calls.values().any(|it| (it.player, it.request.tracker) == (player, tracker));
            let due_us = self.trackers[tracker].due_us;
            let excess_us = &mut self.trackers[tracker].parts[player].excess_us;
            if credit <= bound || is_needed || !self.players[player].is_healthy {
                *excess_us = None;
                continue;
            }
            let since_us = (*excess_us.get_or_insert(self.now.us)).max(due_us);
            let is_late = self.now.us > since_us + EXCESS_US + allowance_us;
            hold!(
                Honest,
                "excess credit comes back",
                !is_late,
                "credit past the bound stays out: {name:?} holds {credit}, of {bound}"
            );
        }
        Ok(())
    }
}
