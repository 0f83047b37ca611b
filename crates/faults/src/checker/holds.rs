//! Following each hold from its reserve to its end.

use tallyline_protocol::Now;
use tallyline_protocol::message::Generation;
use tallyline_protocol::player::{Operation, Outcome};

use super::Checker;
use crate::request::Request;
use crate::verdict::{Verdict, hold};

/// A restart goes by the wall clock, which is read in whole milliseconds.
const GRAIN_US: u64 = 1000;

#[derive(Debug)]
pub(super) struct Hold {
    player: usize,
    amount: u64,
    /// The count and the generation in which it has credit pinned.
    pin: Option<(usize, Generation)>,
    /// When it ends or has ended, in simulated time.
    until_us: u64,
    /// When its time runs out, by its player's wall clock.
    expires_ms: u64,
    /// A goodbye has let the coordinator free it, and no coordinator has said since whether it has.
    is_handed_over: bool,
}

impl Checker {
    fn pinned_in(&self, count: usize, wanted: impl Fn(&Hold) -> bool) -> u64 {
        let holds = self.holds.iter().filter(|hold| hold.pin.is_some_and(|(of, _)| of == count) && wanted(hold));
        holds.map(|hold| hold.amount).sum()
    }

    /// What is certainly held in `count`.
    pub(super) fn held(&self, count: usize) -> u64 {
        self.pinned_in(count, |hold| self.now_us + GRAIN_US < hold.until_us && !hold.is_handed_over)
    }

    /// What has been held in `count` at any time from `since_us` on.
    pub(super) fn held_since(&self, count: usize, since_us: u64) -> u64 {
        self.pinned_in(count, |hold| since_us <= hold.until_us)
    }

    pub fn restart_holds(&mut self, player: usize, now: Now) {
        for hold in self.holds.iter_mut().filter(|hold| hold.player == player && hold.until_us > self.now_us) {
            hold.until_us = self.now_us + hold.expires_ms.saturating_sub(now.wall_ms) * 1000;
        }
    }

    pub fn hand_over(&mut self, player: usize, has_handed_over: bool) {
        let generation = self.players[player].generation;
        for hold in self.holds.iter_mut().filter(|hold| has_handed_over && hold.player == player) {
            hold.is_handed_over = hold.pin.is_some_and(|(_, of)| of == generation);
        }
    }

    pub(super) fn confirm_holds(&mut self, player: usize, freed_to_ms: u64) {
        for hold in self.holds.iter_mut().filter(|hold| hold.player == player) {
            if std::mem::take(&mut hold.is_handed_over) && hold.expires_ms <= freed_to_ms {
                hold.until_us = hold.until_us.min(self.now_us);
            }
        }
    }

    /// A reserve has been answered again, so its hold lasts for the whole `ttl_ms` from now.
    pub(super) fn extend_hold(&mut self, player: usize, now: Now, request: &Request) {
        let until_us = self.now_us + request.ttl_ms * 1000;
        if let Some((hold, _)) = self.standing(player, request).filter(|&(it, _)| self.holds[it].until_us < until_us) {
            (self.holds[hold].until_us, self.holds[hold].expires_ms) = (until_us, now.wall_ms + request.ttl_ms);
        }
    }

    /// The player's writes are lost, and its callers settle nothing more.
    pub(super) fn lose_holds(&mut self, player: usize) {
        self.holds.iter_mut().filter(|hold| hold.player == player).for_each(|hold| hold.pin = None);
    }

    /// The hold that stands under the request's id, and whether it is of a tracker that has since been deleted.
    fn standing(&self, player: usize, request: &Request) -> Option<(usize, bool)> {
        let (meter, id) = (&self.players[player].meters[request.tracker], request.id.as_ref()?);
        let found = meter.holds.get(id).map(|&hold| (hold, false)).or(meter.orphans.get(id).map(|&hold| (hold, true)));
        found.filter(|&(hold, _)| self.now_us < self.holds[hold].until_us)
    }

    /// The answer that a reserve or a settle must get whatever the credit, if there is one.
    pub(super) fn due_to_hold(&self, player: usize, request: &Request) -> Option<Outcome> {
        let (meter, id) = (&self.players[player].meters[request.tracker], request.id.as_ref()?);
        let settled = meter.ids.get(&(Operation::Settle, id.clone())).copied();
        let same = |counted, outcome| if counted == request.amount { outcome } else { Outcome::Conflict { counted } };
        match (request.operation, self.standing(player, request), settled) {
            (Operation::Settle, Some(_), _) => None,
            (Operation::Settle, None, Some(counted)) => Some(same(counted, Outcome::Admitted)),
            _ if meter.is_undefined => Some(Outcome::UnknownTracker),
            (Operation::Settle, ..) => None,
            (_, Some((hold, false)), _) => {
                let Hold { amount, is_handed_over, .. } = self.holds[hold];
                Some(same(amount, if is_handed_over { Outcome::Unavailable } else { Outcome::Admitted }))
            }
            _ => (settled.is_some() || meter.holds.contains_key(id)).then_some(Outcome::Ended),
        }
    }

    /// `count` is where it has credit pinned.
    pub(super) fn add_hold(&mut self, player: usize, now: Now, request: &Request, count: Option<usize>) {
        self.end_hold(player, request);
        let (witness, id) = (&mut self.players[player], request.id.clone().expect("it names the hold"));
        witness.meters[request.tracker].holds.insert(id, self.holds.len());
        self.holds.push(Hold {
            player,
            amount: request.amount,
            pin: count.map(|count| (count, witness.generation)),
            until_us: self.now_us + request.ttl_ms * 1000,
            expires_ms: now.wall_ms + request.ttl_ms,
            is_handed_over: false,
        });
    }

    fn end_hold(&mut self, player: usize, request: &Request) -> Option<(usize, bool)> {
        self.standing(player, request).inspect(|&(hold, _)| self.holds[hold].until_us = self.now_us)
    }

    pub(super) fn check_settle(&mut self, player: usize, now: Now, request: &Request, outcome: Outcome) -> Verdict {
        let ended = self.end_hold(player, request).filter(|&(hold, _)| !self.holds[hold].is_handed_over);
        let is_right = |held: bool| held == ended.is_some() || (request.is_group() && !held);
        let is_right = matches!(outcome, Outcome::Settled { held } if is_right(held));
        hold!(
            CountedOnce,
            "a settle finds its hold",
            is_right,
            "p{player} answers {request:?} with {outcome:?}, and its hold is {ended:?}"
        );
        self.remember(player, request);
        match ended.map(|(hold, is_orphan)| (self.holds[hold].pin, self.holds[hold].amount, is_orphan)) {
            _ if request.amount == 0 => {}
            Some((Some((count, generation)), held, _)) => {
                let share = self.counts[count].share(player, generation);
                share.push(self.step, request.amount, request.id.clone());
                share.covered += request.amount.min(held);
            }
            Some((None, _, true)) => {}
            Some((None, _, false)) | None => self.record(player, now, request),
        }
        Ok(())
    }
}
