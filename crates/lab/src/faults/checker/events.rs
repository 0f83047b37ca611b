//! Judging each answer that a player gives: promises 1, 2 and 4.

use tallyline_protocol::Now;
use tallyline_protocol::message::Down;
use tallyline_protocol::player::{Operation, Outcome};

use super::{Checker, Heard};
use crate::faults::clients::Request;
use crate::faults::folder::Tear;
use crate::faults::verdict::{Verdict, hold};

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
        answers: &[(Request, Outcome)],
    ) -> Verdict {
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
        mut heard: Option<Heard>,
        mut answers: Vec<(Request, Outcome)>,
        tear: Tear,
        kept_nameless: bool,
    ) -> Verdict {
        if tear == Tear::BeforeAppend {
            return Ok(());
        }
        if tear == Tear::BeforePublish {
            // The journal holds each new id, with the count up to it. Whatever came after was only in the slot.
            let is_counted = |(request, outcome): &(Request, Outcome)| outcome.is_admitted() && request.amount > 0;
            let is_journalled = |&place: &usize| {
                let request = &answers[place].0;
                let is_first = !answers[..place].iter().any(|other| is_counted(other) && other.0.id == request.id);
                let is_kept = request.id.is_some() || kept_nameless;
                is_counted(&answers[place]) && is_kept && is_first && !self.has_counted(player, request)
            };
            answers.truncate((0..answers.len()).rfind(is_journalled).map_or(0, |place| place + 1));
            let meters = &self.players[player].meters;
            heard.take_if(|heard| {
                let stays = heard.origin.is_some_and(|origin| meters[origin.tracker].count == Some(origin.count));
                matches!(heard.body, Down::Order(_)) && stays && answers.is_empty()
            });
        }
        self.check_step(player, now, heard, &answers)
    }

    fn check_answer(&mut self, player: usize, now: Now, request: &Request, outcome: Outcome) -> Verdict {
        let is_undefined = self.players[player].meters[request.tracker].is_undefined;
        let due = match self.counted_amount(player, request) {
            _ if is_undefined => Some(Outcome::UnknownTracker),
            Some(counted) if counted != request.amount => Some(Outcome::Conflict { counted }),
            Some(_) => Some(Outcome::Admitted),
            None => (request.amount == 0).then_some(Outcome::Admitted),
        };
        if let Some(due) = due {
            hold!(CountedOnce, outcome == due, "p{player} answers {request:?} with {outcome:?}, and {due:?} is due");
            return Ok(());
        }
        match (request.operation, outcome) {
            (_, Outcome::Admitted) => self.count(player, now, request, request.operation == Operation::Record),
            (Operation::Acquire, Outcome::Degraded) => self.count(player, now, request, true),
            (Operation::Acquire, Outcome::Exhausted) => self.check_exhausted(player, now, request),
            _ => {
                let may_be = request.operation == Operation::Acquire && outcome == Outcome::Unavailable;
                hold!(NeverShort, may_be, "p{player} answers {request:?} with {outcome:?}");
                Ok(())
            }
        }
    }

    fn count(&mut self, player: usize, now: Now, request: &Request, is_record: bool) -> Verdict {
        let witness = &mut self.players[player];
        let meter = &mut witness.meters[request.tracker];
        meter.ids.extend(request.id.clone().map(|id| ((request.operation, id), request.amount)));
        let Some(index) = meter.open_count(now.steady_us) else {
            hold!(NeverOver, is_record, "p{player} admits {request:?} with no credit that is still valid");
            meter.unbound.push((request.amount, request.id.clone()));
            meter.unreported += request.amount;
            return Ok(());
        };
        let count = &mut self.counts[index];
        let share = count.share(player, witness.generation);
        share.push(request.amount, request.id.clone());
        if is_record {
            return Ok(());
        }
        share.covered = share.total();
        count.admitted_under = count.admitted_under.max(Some(meter.version));
        hold!(CountedOnce, now.steady_us < request.deadline_us, "p{player} counts {request:?} after its deadline");
        let (covered, most) = (count.covered(), self.lives[count.life].thresholds_since(meter.version).max());
        hold!(NeverOver, Some(covered) <= most, "p{player} admits {request:?}, which makes {covered} of {most:?}");
        self.trackers[request.tracker].last_count = Some(index);
        Ok(())
    }

    fn check_exhausted(&mut self, player: usize, now: Now, request: &Request) -> Verdict {
        let meter = &self.players[player].meters[request.tracker];
        let index = meter.open_count(now.steady_us);
        let room = index.map(|index| &self.counts[index]).map_or(u64::MAX, |count| {
            let least = self.lives[count.life].thresholds_since(meter.version).min().unwrap_or(0);
            least.saturating_sub(count.total_with_doubt())
        });
        hold!(NeverShort, request.amount > room, "p{player} calls {request:?} exhausted, with room for {room}");
        self.trackers[request.tracker].last_count = index;
        Ok(())
    }
}
