//! Judging the answers that clients get: promises 1, 2 and 4.

use std::ops::RangeInclusive;

use tallyline_protocol::definition::Fallback;
use tallyline_protocol::player::{Answer, Operation, Outcome};

use super::Oracle;
use super::history::{Event, NEVER};
use crate::request::Request;
use crate::verdict::{Verdict, hold};

/// A client's call that has no answer yet.
#[derive(Debug)]
pub(super) struct Call {
    pub player: usize,
    pub request: Request,
    pub begun_us: u64,
    /// `None` if it does not wait.
    pub timeout_us: Option<u64>,
    /// When the work before it was due to be done.
    pub earlier_due_us: u64,
    /// At some moment it had a reason to wait, or to be refused.
    pub is_excused: bool,
}

impl Oracle {
    pub fn begin_call(&mut self, player: usize, request: &Request, timeout_us: Option<u64>) {
        let (begun_us, earlier_due_us) = (self.now.us, self.trackers[request.tracker].due_us);
        let is_excused = !self.players[player].is_healthy || !request.asks() || request.is_group();
        let call = Call { player, request: request.clone(), begun_us, timeout_us, earlier_due_us, is_excused };
        self.calls.insert((request.number, request.tracker), call);
        self.add_work(request.tracker, 1);
    }

    /// The player has died, or its caller has hung up. Each of those calls may or may not be counted.
    pub fn abandon(&mut self, is_abandoned: impl Fn(usize, u64) -> bool) {
        let calls: Vec<_> = self.calls.extract_if(.., |&(number, _), call| is_abandoned(call.player, number)).collect();
        for (_, call) in calls {
            match call.request.operation {
                Operation::Reserve => _ = self.add_hold(&call, 0..=NEVER, false),
                Operation::Settle => self.check_settle(&call, None).expect("no answer is a wrong one"),
                Operation::Acquire | Operation::Record => self.add_event(&call, 0..=NEVER, None),
            }
        }
    }

    /// The windows in which a player can have valid credit now.
    fn ends_by_clock(&self, call: &Call) -> RangeInclusive<u64> {
        let history = &self.trackers[call.request.tracker];
        let has_windows = history.is_one_life(history.parts[call.player].known) && history.has_always_had_windows();
        // The wall clock is read in whole milliseconds.
        let by_clock = history.end_after(self.now.wall_ms - 1)..=history.end_after(self.now.wall_ms);
        if self.stepped_us.is_none() && has_windows { by_clock } else { 0..=NEVER }
    }

    /// Whether the call was admitted, if at all, on credit.
    fn is_checked(&self, call: &Call, outcome: Option<Outcome>) -> bool {
        let may_be_shadow = self.trackers[call.request.tracker].shadows_at(call.player).any(|it| it);
        call.request.asks() && outcome == Some(Outcome::Admitted) && !may_be_shadow
    }

    /// The call was counted in a lane, which does not say in which window.
    pub fn check_lane(&mut self, request: &Request) -> Verdict {
        let call = self.calls.remove(&(request.number, request.tracker)).expect("it has just begun");
        self.check_outcome(&call, Outcome::Admitted, self.ends_by_clock(&call))
    }

    /// Takes an answer, unless its caller has hung up.
    pub fn check_answer(&mut self, request: &Request, answer: Answer) -> Verdict {
        for (place, part) in (0..).zip(request.parts()) {
            let Some(call) = self.calls.remove(&(request.number, part.tracker)) else { continue };
            let is_checked = self.is_checked(&call, Some(answer.outcome));
            let ends_ms = match answer.window_end_ms {
                _ if place != answer.part && !answer.outcome.is_admitted() => continue,
                _ if place != answer.part && is_checked => self.ends_by_clock(&call),
                Some(end_ms) if place == answer.part => end_ms..=end_ms,
                None if is_checked || !answer.outcome.is_admitted() => NEVER..=NEVER,
                _ => 0..=NEVER,
            };
            self.check_outcome(&call, answer.outcome, ends_ms)?;
        }
        Ok(())
    }

    fn check_outcome(&mut self, call: &Call, outcome: Outcome, ends_ms: RangeInclusive<u64>) -> Verdict {
        let (Call { player, request, .. }, end_ms) = (call, *ends_ms.end());
        self.check_promptness(call, outcome)?;

        let history = &self.trackers[request.tracker];
        let is_sure =
            |event: &&Event| event.is_answered && !event.may_be_lost && *event.lives.start() == history.life();
        let is_about_others =
            outcome == Outcome::UnknownTracker || (request.is_group() && outcome == Outcome::Unavailable);
        if let Some(earlier) = self.same_id(call).find(is_sure).filter(|_| !is_about_others) {
            let counted = earlier.amount;
            let due = if counted == request.amount { Outcome::Admitted } else { Outcome::Conflict { counted } };
            let is_repeat = due == Outcome::Admitted && outcome.is_admitted() && !request.is_plain();
            hold!(
                CountedOnce,
                "a retry gets its first answer",
                outcome == due || is_repeat,
                "a retry gets {outcome:?}, where {due:?} is due: {call:?}"
            );
            return Ok(());
        }
        let is_shadow = self.players[*player].has_list && history.shadows_at(*player).all(|it| it);
        let is_refused = matches!(outcome, Outcome::Exhausted | Outcome::Held);
        if is_shadow {
            hold!(NeverShort, "shadow mode refuses no caller", !is_refused, "shadow mode refuses: {call:?}");
        }
        match outcome {
            Outcome::Settled { .. } => self.check_settle(call, Some(outcome))?,
            Outcome::Conflict { counted } if request.operation != Operation::Reserve => {
                let has_cause = self.same_id(call).any(|event| event.amount == counted);
                hold!(
                    CountedOnce,
                    "a conflict has a cause",
                    has_cause,
                    "an id of an earlier life is not void: {call:?}"
                );
            }
            Outcome::Admitted if request.amount > 0 || request.operation == Operation::Reserve => {
                let is_certain = self.add_admitted(call, ends_ms.clone(), outcome) && request.amount > 0;
                let history = &self.trackers[request.tracker];
                let count = history.count(Some(end_ms).filter(|_| history.has_had_windows()));
                let is_placed = !history.has_had_windows() || ends_ms == (end_ms..=end_ms);
                if let Some(most) = self.thresholds(call, end_ms).max().filter(|_| is_certain && is_placed) {
                    let taken = history.acquired(count) + history.held(count, self.now.us);
                    hold!(
                        NeverOver,
                        "callers get at most N",
                        taken <= most,
                        "too much is admitted or held: {taken} of {most}, with {call:?}"
                    );
                }
            }
            Outcome::Degraded => {
                let mut definitions = history.versions.iter().filter_map(|version| version.definition.as_ref());
                let is_allowed = request.is_group() || definitions.any(|it| it.when_unavailable == Fallback::Admit);
                let is_calm = (0..self.players.len()).all(|player| self.has_noticed(player));
                hold!(
                    NeverOver,
                    "a degraded answer has a cause",
                    is_allowed && !is_calm,
                    "an acquire is admitted with no credit and no cause: {call:?}"
                );
                self.add_admitted(call, ends_ms, outcome);
            }
            Outcome::Exhausted | Outcome::Held => {
                let held = if outcome == Outcome::Held { history.most_held_since(call.begun_us) } else { 0 };
                let taken = history.most(history.count(Some(end_ms))) + history.written_off + held;
                let room = self.thresholds(call, end_ms).min().unwrap_or(0).saturating_sub(taken);
                if self.thresholds(call, end_ms).next().is_some() {
                    hold!(
                        NeverShort,
                        "callers get what fits",
                        request.amount > room,
                        "what fits is exhausted: {room} is left for {call:?}"
                    );
                }
                let is_stale = end_ms.saturating_add(self.notice_us() / 1000 + 1) <= self.now.wall_ms;
                if end_ms != NEVER && self.has_noticed(*player) {
                    hold!(
                        NeverShort,
                        "a past window refuses nothing",
                        !is_stale,
                        "a past window is exhausted: {call:?}"
                    );
                }
            }
            _ => {}
        }
        Ok(())
    }

    /// Returns whether the call has certainly taken credit.
    fn add_admitted(&mut self, call: &Call, ends_ms: RangeInclusive<u64>, outcome: Outcome) -> bool {
        let is_checked = self.is_checked(call, Some(outcome));
        if call.request.operation == Operation::Reserve {
            return self.add_hold(call, ends_ms, is_checked && call.request.amount > 0);
        }
        let is_first = self.same_id(call).next().is_none();
        if call.request.amount > 0 {
            self.add_event(call, ends_ms, Some(outcome));
        }
        is_checked && is_first
    }

    /// The thresholds that the caller's player may go by. There are none if it may be in an earlier life.
    fn thresholds(&self, call: &Call, end_ms: u64) -> impl Iterator<Item = u64> {
        let history = &self.trackers[call.request.tracker];
        let known = history.parts[call.player].known;
        // A window that has ended keeps the threshold that it had.
        let definitions = history.topped_up_since(if end_ms <= self.highest_ms { 0 } else { known }, end_ms);
        definitions.map(|definition| definition.threshold).filter(move |_| history.is_one_life(known))
    }

    /// The events whose id the player may take for that of `call`.
    fn same_id(&self, call: &Call) -> impl Iterator<Item = &Event> {
        let (history, Request { operation, id, .. }) = (&self.trackers[call.request.tracker], &call.request);
        let life = history.versions[history.parts[call.player].known].born;
        let events = if id.is_some() { &history.events[..] } else { &[] };
        events.iter().filter(move |event| {
            (event.player, event.operation, &event.id) == (call.player, *operation, id)
                && (event.id_life >= life || event.is_on_trust)
        })
    }

    pub(super) fn add_event(&mut self, call: &Call, ends_ms: RangeInclusive<u64>, outcome: Option<Outcome>) {
        let (is_first, player) = (self.same_id(call).next().is_none(), call.player);
        let Request { tracker, operation, amount, ref id, .. } = call.request;
        let is_unchecked = !self.is_checked(call, outcome);
        let history = &mut self.trackers[tracker];
        history.events.push(Event {
            player,
            operation,
            is_unchecked,
            amount,
            id: id.clone(),
            lives: history.lives_at(player),
            id_life: history.life(),
            ends_ms,
            is_answered: outcome.is_some(),
            is_first,
            is_on_trust: !self.players[player].has_list,
            may_be_lost: false,
        });
    }
}
