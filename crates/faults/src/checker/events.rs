//! Judging each answer that a player gives: promises 1, 2 and 4.

use tallyline_protocol::Now;
use tallyline_protocol::player::{Answer, Operation, Outcome};

use super::{Checker, Heard};
use crate::folder::Tear;
use crate::request::Request;
use crate::verdict::{Verdict, hold};

impl Checker {
    /// A player is about to see `request`.
    pub fn expect(&mut self, request: &Request) {
        let tracker = &mut self.trackers[request.tracker];
        tracker.largest_amount = tracker.largest_amount.max(request.amount);
    }

    fn counted_amount(&self, player: usize, request: &Request) -> Option<u64> {
        self.players[player].meters[request.tracker].ids.get(&(request.operation, request.id.clone()?)).copied()
    }

    pub fn has_counted(&self, player: usize, request: &Request) -> bool {
        self.counted_amount(player, request).is_some()
    }

    /// Takes one step of a player: the message that it heard, if any, and the answers that it gave.
    pub fn check_step(
        &mut self,
        player: usize,
        now: Now,
        heard: Option<Heard>,
        answers: &[(Request, Answer)],
    ) -> Verdict {
        let parts: Vec<_> = answers.iter().flat_map(|(request, answer)| request.answered_parts(answer)).collect();
        self.take_step(player, now, heard, &parts)?;
        let refused = answers.iter().filter(|(_, answer)| answer.outcome == Outcome::Exhausted || answer.would_refuse);
        for part in refused.flat_map(|(request, _)| request.parts()) {
            if let Some(count) = self.players[player].meters[part.tracker].count {
                self.counts[count].refusals.push((player, part.id));
            }
        }
        Ok(())
    }

    fn take_step(&mut self, player: usize, now: Now, heard: Option<Heard>, answers: &[(Request, Outcome)]) -> Verdict {
        self.step += 1;
        if let Some(heard) = &heard {
            self.hear(player, heard);
        }
        answers.iter().try_for_each(|(request, outcome)| self.check_answer(player, now, request, *outcome))?;
        // Waiting acquires may still use the old credit that the order calls back.
        if let Some(Heard { origin: Some(origin), .. }) = heard {
            let meter = &mut self.players[player].meters[origin.tracker];
            meter.version = meter.version.max(origin.version);
        }
        Ok(())
    }

    /// Takes the part of a step that outlives the process. No caller saw an answer, so a retry must find it or redo it.
    pub fn check_torn_step(
        &mut self,
        player: usize,
        now: Now,
        heard: Option<Heard>,
        answers: Vec<(Request, Answer)>,
        tear: Tear,
        kept_nameless: bool,
    ) -> Verdict {
        if tear == Tear::BeforeAppend {
            return Ok(());
        }
        let mut answers: Vec<_> = answers.iter().flat_map(|(request, answer)| request.answered_parts(answer)).collect();
        if tear == Tear::BeforePublish {
            // The journal holds each new id and each group, with the count up to it, and all that concerns holds.
            // Whatever came after was only in the slot.
            let is_counted = |(request, outcome): &(Request, Outcome)| {
                outcome.is_admitted() && request.amount > 0 && request.operation != Operation::Reserve
            };
            let is_journalled = |place: usize| {
                let request = &answers[place].0;
                let is_same = |other: &Request| (other.tracker, &other.id) == (request.tracker, &request.id);
                let is_first = !answers[..place].iter().any(|other| is_counted(other) && is_same(&other.0));
                let is_new = is_first && !self.has_counted(player, request);
                is_counted(&answers[place])
                    && if request.id.is_some() { is_new } else { request.is_group() || (kept_nameless && is_first) }
            };
            let is_kept = |&place: &usize| {
                let mut later =
                    (place..answers.len()).filter(|&later| answers[later].0.tracker == answers[place].0.tracker);
                answers[place].1.is_admitted() && (!answers[place].0.is_plain() || later.any(is_journalled))
            };
            answers = (0..answers.len()).filter(is_kept).map(|place| answers[place].clone()).collect();
            // An order for the same count binds records only in the slot, unless an event has followed it.
            let origin = heard.as_ref().and_then(|heard| heard.origin);
            let stays = origin.filter(|it| self.players[player].meters[it.tracker].count == Some(it.count));
            if let Some(origin) =
                stays.filter(|it| !answers.iter().any(|other| other.0.tracker == it.tracker && is_counted(other)))
            {
                let unbound = std::mem::take(&mut self.players[player].meters[origin.tracker].unbound);
                self.take_step(player, now, heard.filter(|_| !answers.is_empty()), &answers)?;
                self.players[player].meters[origin.tracker].unbound = unbound;
                self.players[player].meters[origin.tracker].is_half_bound = true;
                return Ok(());
            }
        }
        self.take_step(player, now, heard, &answers)
    }

    fn check_answer(&mut self, player: usize, now: Now, request: &Request, outcome: Outcome) -> Verdict {
        let is_undefined = self.players[player].meters[request.tracker].is_undefined;
        let due = match self.counted_amount(player, request) {
            _ if matches!(request.operation, Operation::Reserve | Operation::Settle) => {
                self.due_to_hold(player, request)
            }
            _ if is_undefined => Some(Outcome::UnknownTracker),
            Some(counted) if counted != request.amount => Some(Outcome::Conflict { counted }),
            Some(_) => Some(Outcome::Admitted),
            None => (request.amount == 0).then_some(Outcome::Admitted),
        };
        if !self.short_queues {
            hold!(
                NeverShort,
                "a player has room for holds",
                outcome != Outcome::TooManyHolds,
                "p{player} has no room for {request:?}"
            );
        }
        // This one is about the player, and names the first part for want of another.
        if outcome == Outcome::TooManyHolds {
            return Ok(());
        }
        // A group may time out on a part that a retry has counted meanwhile, and a stop ends a reserve that waits.
        let may_give_up =
            request.is_group() || (request.operation == Operation::Reserve && request.begun_us < self.now_us);
        if let Some(due) = due.filter(|_| !may_give_up || outcome != Outcome::Unavailable) {
            let is_repeat = due == Outcome::Admitted && outcome.is_admitted() && !request.is_plain();
            hold!(
                CountedOnce,
                "a known call gets its due",
                outcome == due || is_repeat,
                "p{player} answers {request:?} with {outcome:?}, and {due:?} is due"
            );
            if request.operation == Operation::Reserve && outcome.is_admitted() {
                self.extend_hold(player, now, request);
            }
            return Ok(());
        }
        let is_shadow = self.players[player].meters[request.tracker].is_shadow;
        if is_shadow && request.asks() {
            let is_refused = matches!(outcome, Outcome::Exhausted | Outcome::Held);
            hold!(
                NeverShort,
                "shadow mode refuses nothing",
                !is_refused,
                "p{player} refuses {request:?} in shadow mode"
            );
        }
        match (request.operation, outcome) {
            (Operation::Settle, _) => return self.check_settle(player, now, request, outcome),
            (_, Outcome::Admitted) if request.asks() && !is_shadow && request.amount > 0 => {
                return self.admit(player, now, request);
            }
            (Operation::Reserve, Outcome::Admitted | Outcome::Degraded) => self.add_hold(player, now, request, None),
            (Operation::Record, Outcome::Admitted) | (Operation::Acquire, Outcome::Admitted | Outcome::Degraded) => {
                self.remember(player, request);
                self.record(player, now, request);
            }
            (_, Outcome::Exhausted | Outcome::Held) if request.asks() => {
                return self.check_refusal(player, now, request, outcome);
            }
            _ => {
                let may_be = request.asks() && outcome == Outcome::Unavailable;
                hold!(NeverShort, "an answer suits its call", may_be, "p{player} answers {request:?} with {outcome:?}");
            }
        }
        Ok(())
    }

    pub(super) fn remember(&mut self, player: usize, request: &Request) {
        let ids = &mut self.players[player].meters[request.tracker].ids;
        ids.extend(request.id.clone().map(|id| ((request.operation, id), request.amount)));
    }

    /// Counts an event that needs no credit.
    pub(super) fn record(&mut self, player: usize, now: Now, request: &Request) {
        let witness = &mut self.players[player];
        let meter = &mut witness.meters[request.tracker];
        match meter.open_count(now.steady_us) {
            Some(index) => {
                self.counts[index].share(player, witness.generation).push(self.step, request.amount, request.id.clone())
            }
            None => {
                meter.unbound.push((request.amount, request.id.clone()));
                meter.unreported += request.amount;
            }
        }
    }

    /// Counts or holds an amount that must fit.
    fn admit(&mut self, player: usize, now: Now, request: &Request) -> Verdict {
        let meter = &self.players[player].meters[request.tracker];
        let (index, version) = (meter.open_count(now.steady_us), meter.version);
        hold!(
            NeverOver,
            "an admission has credit",
            index.is_some(),
            "p{player} admits {request:?} with no credit that is still valid"
        );
        if request.deadline_us != u64::MAX {
            hold!(
                CountedOnce,
                "nothing counts past a deadline",
                now.steady_us < request.deadline_us,
                "p{player} counts {request:?} after its deadline"
            );
        }
        let index = index.unwrap_or_default();
        if request.operation == Operation::Reserve {
            self.add_hold(player, now, request, Some(index));
        } else {
            self.remember(player, request);
            self.record(player, now, request);
            let share = self.counts[index].share(player, self.players[player].generation);
            // A group may have pinned its credit before some records came that have none.
            share.covered = if request.is_group() { share.covered + request.amount } else { share.total() };
        }
        let (held, count) = (self.held(index), &mut self.counts[index]);
        count.admitted_under = count.admitted_under.max(Some(version));
        let (taken, most) = (count.covered() + held, self.lives[count.life].thresholds_since(count, version).max());
        hold!(
            NeverOver,
            "the count stays within N",
            Some(taken) <= most,
            "p{player} admits {request:?}, which makes {taken} of {most:?}"
        );
        self.trackers[request.tracker].last_count = Some(index);
        Ok(())
    }

    fn check_refusal(&mut self, player: usize, now: Now, request: &Request, outcome: Outcome) -> Verdict {
        let meter = &self.players[player].meters[request.tracker];
        let index = meter.open_count(now.steady_us);
        let room = index.map_or(u64::MAX, |index| {
            let count = &self.counts[index];
            let least = self.lives[count.life].thresholds_since(count, meter.version).min().unwrap_or(0);
            let held = if outcome == Outcome::Held { self.held_since(index, request.begun_us) } else { 0 };
            least.saturating_sub(count.total_with_doubt() + held)
        });
        hold!(
            NeverShort,
            "a refusal has no room",
            request.amount > room,
            "p{player} calls {request:?} {outcome:?}, with room for {room}"
        );
        self.trackers[request.tracker].last_count = index;
        Ok(())
    }
}
