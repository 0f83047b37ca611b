//! Judging the answers that clients get: promises 1, 2 and 4.

use std::ops::RangeInclusive;

use tallyline_protocol::definition::Fallback;
use tallyline_protocol::player::{Answer, Operation, Outcome};

use super::Oracle;
use super::history::{Event, NEVER};
use crate::faults::clients::Request;
use crate::faults::verdict::{Verdict, hold};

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
        let is_excused = !self.players[player].is_healthy || request.operation == Operation::Record;
        let call = Call { player, request: request.clone(), begun_us, timeout_us, earlier_due_us, is_excused };
        self.calls.insert(request.number, call);
        self.add_work(request.tracker, 1);
    }

    /// The player has died, or its caller has hung up. Each of those calls may or may not be counted.
    pub fn abandon(&mut self, is_abandoned: impl Fn(usize, u64) -> bool) {
        let calls: Vec<_> = self.calls.extract_if(.., |&number, call| is_abandoned(call.player, number)).collect();
        for (_, call) in calls {
            self.add_event(&call, 0..=NEVER, None);
        }
    }

    /// The call was counted in a lane, which does not say in which window.
    pub fn check_lane(&mut self, number: u64) -> Verdict {
        let call = &self.calls[&number];
        let history = &self.trackers[call.request.tracker];
        let has_windows = history.is_one_life(history.parts[call.player].known) && history.has_always_had_windows();
        // The wall clock is read in whole milliseconds.
        let by_clock = history.end_after(self.now.wall_ms - 1)..=history.end_after(self.now.wall_ms);
        let ends_ms = if self.stepped_us.is_none() && has_windows { by_clock } else { 0..=NEVER };
        self.check_outcome(number, Outcome::Admitted, ends_ms)
    }

    /// Takes an answer, unless its caller has hung up.
    pub fn check_answer(&mut self, number: u64, answer: Answer) -> Verdict {
        let Some(call) = self.calls.get(&number) else { return Ok(()) };
        let ends_ms = match (answer.window_end_ms, call.request.operation) {
            (Some(end_ms), _) => end_ms..=end_ms,
            (None, Operation::Acquire) if answer.outcome != Outcome::Degraded => NEVER..=NEVER,
            (None, _) => 0..=NEVER,
        };
        self.check_outcome(number, answer.outcome, ends_ms)
    }

    fn check_outcome(&mut self, number: u64, outcome: Outcome, ends_ms: RangeInclusive<u64>) -> Verdict {
        let call = self.calls.remove(&number).expect("each call is answered once");
        let (Call { player, request, .. }, end_ms) = (&call, *ends_ms.end());
        self.check_promptness(&call, outcome)?;

        let history = &self.trackers[request.tracker];
        let is_sure =
            |event: &&Event| event.is_answered && !event.may_be_lost && *event.lives.start() == history.life();
        if let Some(earlier) = self.same_id(&call).find(is_sure).filter(|_| outcome != Outcome::UnknownTracker) {
            let counted = earlier.amount;
            let due = if counted == request.amount { Outcome::Admitted } else { Outcome::Conflict { counted } };
            hold!(CountedOnce, outcome == due, "a retry gets {outcome:?}, where {due:?} is due: {call:?}");
            return Ok(());
        }
        match outcome {
            Outcome::Conflict { counted } => {
                let has_cause = self.same_id(&call).any(|event| event.amount == counted);
                hold!(CountedOnce, has_cause, "an id of an earlier life is not void: {call:?}");
            }
            Outcome::Admitted if request.amount > 0 => {
                self.add_event(&call, ends_ms.clone(), Some(outcome));
                let history = &self.trackers[request.tracker];
                let count = history.count(Some(end_ms).filter(|_| history.has_had_windows()));
                let is_certain = history.events.last().is_some_and(|event| event.is_first);
                let is_placed = !history.has_had_windows() || ends_ms == (end_ms..=end_ms);
                let most = self.thresholds(&call, end_ms).max().filter(|_| is_certain && is_placed);
                if let Some(most) = most.filter(|_| request.operation == Operation::Acquire) {
                    let acquired = history.acquired(count);
                    hold!(NeverOver, acquired <= most, "too much is admitted: {acquired} of {most}, with {call:?}");
                }
            }
            Outcome::Degraded => {
                let mut definitions = history.versions.iter().filter_map(|version| version.definition.as_ref());
                let is_allowed = definitions.any(|definition| definition.when_unavailable == Fallback::Admit);
                let is_calm = (0..self.players.len()).all(|player| self.has_noticed(player));
                hold!(
                    NeverOver,
                    is_allowed && !is_calm,
                    "an acquire is admitted with no credit and no cause: {call:?}"
                );
                self.add_event(&call, ends_ms, Some(outcome));
            }
            Outcome::Exhausted => {
                let taken = history.most(history.count(Some(end_ms))) + history.written_off;
                let room = self.thresholds(&call, end_ms).min().unwrap_or(0).saturating_sub(taken);
                hold!(NeverShort, request.amount > room, "what fits is exhausted: {room} is left for {call:?}");
                let is_stale = end_ms.saturating_add(self.notice_us() / 1000 + 1) <= self.now.wall_ms;
                hold!(NeverShort, !is_stale || !self.has_noticed(*player), "a past window is exhausted: {call:?}");
            }
            _ => {}
        }
        Ok(())
    }

    /// The thresholds that the caller's player may go by. There are none if it may be in an earlier life.
    fn thresholds(&self, call: &Call, end_ms: u64) -> impl Iterator<Item = u64> {
        let history = &self.trackers[call.request.tracker];
        let known = history.parts[call.player].known;
        // A window that has ended keeps the threshold that it had.
        let definitions = history.definitions_since(if end_ms <= self.highest_ms { 0 } else { known });
        definitions.map(|definition| definition.threshold).filter(move |_| history.is_one_life(known))
    }

    /// The events whose id the player may take for that of `call`.
    fn same_id(&self, call: &Call) -> impl Iterator<Item = &Event> {
        let (history, Request { operation, id, .. }) = (&self.trackers[call.request.tracker], &call.request);
        let life = history.versions[history.parts[call.player].known].life;
        let events = if id.is_some() { &history.events[..] } else { &[] };
        events.iter().filter(move |event| {
            (event.player, event.operation, &event.id) == (call.player, *operation, id)
                && (*event.lives.end() >= life || event.is_on_trust)
        })
    }

    fn add_event(&mut self, call: &Call, ends_ms: RangeInclusive<u64>, outcome: Option<Outcome>) {
        let (is_first, player) = (self.same_id(call).next().is_none(), call.player);
        let Request { tracker, operation, amount, ref id, .. } = call.request;
        let history = &mut self.trackers[tracker];
        history.events.push(Event {
            player,
            operation,
            is_unchecked: operation == Operation::Record || outcome != Some(Outcome::Admitted),
            amount,
            id: id.clone(),
            lives: history.versions[history.parts[player].known].life..=history.life(),
            ends_ms,
            is_answered: outcome.is_some(),
            is_first,
            is_on_trust: !self.players[player].has_list,
            may_be_lost: false,
        });
    }
}
