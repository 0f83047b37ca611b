//! The applications beside the players: they acquire, record, give up and retry.

use std::collections::BTreeMap;

use rand::Rng;
use tallyline_protocol::Name;
use tallyline_protocol::player::{Operation, Outcome, Ticket, Wait};

use super::plan::{PATIENCE_US, name, pick};
use super::verdict::{Verdict, hold};
use super::world::{Step, World};

#[derive(Clone, Debug)]
pub(super) struct Request {
    /// Names this call, and no retry of it.
    pub number: u64,
    pub tracker: usize,
    pub operation: Operation,
    pub amount: u64,
    pub id: Option<Name>,
    /// By the player's clock.
    pub deadline_us: u64,
}

#[derive(Debug, Default)]
pub(super) struct Clients {
    /// By ticket, each with its player.
    waiting: BTreeMap<u64, (usize, Request)>,
    /// Every event with an id, and its player.
    history: Vec<(usize, Request)>,
    /// Ids are numbered apart for each player, tracker and operation, so that the same id occurs in all of them.
    last_ids: BTreeMap<(usize, usize, Operation), u64>,
    pub last_outcome: Option<Outcome>,
}

impl Clients {
    pub fn take_waiting(&mut self, ticket: u64) -> Option<Request> {
        self.waiting.remove(&ticket).map(|(_, request)| request)
    }

    pub fn hang_up(&mut self, player: usize) {
        self.waiting.retain(|_, (at, _)| *at != player);
    }

    /// The player may have lost ids, so its clients cannot retry safely.
    pub fn forget(&mut self, player: usize) {
        self.history.retain(|(at, _)| *at != player);
    }

    pub fn is_waiting(&self, ticket: u64) -> bool {
        self.waiting.contains_key(&ticket)
    }

    pub fn are_answered(&self) -> bool {
        self.waiting.is_empty()
    }
}

impl World<'_> {
    pub fn random_event(&mut self) -> Verdict {
        // Most events come in bursts, which is when they race.
        let gap_us = if self.random.random_bool(0.25) { 8 * self.plan.length_us / self.plan.event_count } else { 50 };
        let is_lull = self.plan.lulls && self.random.random_ratio(3, self.plan.event_count as u32);
        self.within(if is_lull { self.plan.length_us / 2 } else { gap_us }, Step::Event);
        let (player, request) = self.retry().unwrap_or_else(|| self.fresh_event());
        let shell = &self.players[player];
        if shell.machine.is_none() || shell.is_draining || shell.frozen_until_us > self.now_us {
            return Ok(());
        }
        let never_waits = self.random.random_bool(self.plan.impatience_chance);
        let wait_us = pick(&mut self.random, &[self.plan.delay_us, 10 * self.plan.delay_us, 3 * PATIENCE_US]);
        self.submit(player, request, (!never_waits).then_some(wait_us))
    }

    /// A recent event again, whether it was answered, lost or still waits. Now and then its amount is wrong.
    fn retry(&mut self) -> Option<(usize, Request)> {
        let reach = pick(&mut self.random, &[1, 10, usize::MAX]).min(self.clients.history.len());
        if reach == 0 || !self.random.random_bool(0.2) {
            return None;
        }
        let place = self.clients.history.len() - self.random.random_range(1..=reach);
        let (player, mut request) = self.clients.history[place].clone();
        request.amount += u64::from(self.random.random_bool(0.05));
        request.number = self.next_number();
        Some((player, request))
    }

    fn fresh_event(&mut self) -> (usize, Request) {
        let mut any_player = || self.random.random_range(0..self.players.len());
        let player = any_player().min(any_player());
        let tracker = self.random.random_range(0..self.plan.trackers.len());
        let is_record = self.random.random_bool(self.plan.record_chance);
        let operation = if is_record { Operation::Record } else { Operation::Acquire };
        let least = u64::from(!self.random.random_bool(0.02));
        let amount = self.random.random_range(least..=self.plan.largest_amount);
        let mut request = self.plain_request(tracker, operation, amount);
        if self.random.random_bool(self.plan.id_chance) {
            let number = self.clients.last_ids.entry((player, tracker, operation)).or_default();
            *number += 1;
            request.id = Some(name(&format!("e{number}")));
            self.clients.history.push((player, request.clone()));
        }
        (player, request)
    }

    pub fn plain_request(&mut self, tracker: usize, operation: Operation, amount: u64) -> Request {
        Request { number: self.next_number(), tracker, operation, amount, id: None, deadline_us: u64::MAX }
    }

    /// Hands an event to a running player. An acquire waits for up to `wait_us`.
    pub fn submit(&mut self, player: usize, mut request: Request, wait_us: Option<u64>) -> Verdict {
        self.tick_player(player)?;
        self.log(format_args!("p{player} gets {request:?}, which waits for {wait_us:?}"));
        self.checker.expect(&request);
        self.oracle.begin_call(player, &request, wait_us);
        self.review_calls();
        let (now, tracker) = (self.player_now(player), self.plan.trackers[request.tracker].name.clone());
        if self.machine(player).find(&tracker).is_none() {
            self.check(|checker| checker.check_dropped(player, request.tracker, now))?;
        }
        let slot = match self.machine(player).open(now, &tracker) {
            Ok(slot) => slot,
            Err(outcome) => return self.flush_player(player, None, Some((request, outcome.into()))),
        };
        if request.id.is_none() && self.machine(player).disk_mut().count_in_lane(slot, request.amount) {
            self.note("counted in a lane");
            self.clients.last_outcome = Some(Outcome::Admitted);
            self.oracle.check_lane(request.number)?;
            return self.check(|checker| checker.check_step(player, now, None, &[(request, Outcome::Admitted)]));
        }
        self.arm_doom(player);
        let (ticket, amount, id) = (request.number, request.amount, request.id.clone());
        let wait = wait_us.map(|wait_us| Wait { ticket: Ticket(ticket), deadline_us: now.steady_us + wait_us });
        let answer = match request.operation {
            Operation::Acquire => self.machine(player).acquire(now, slot, amount, id, wait),
            Operation::Record => Some(self.machine(player).record(now, slot, amount, id)),
        };
        if let Some(answer) = answer {
            return self.flush_player(player, None, Some((request, answer)));
        }
        hold!(Progress, wait.is_some(), "{request:?} waits, though it must not");
        let wait_us = wait_us.unwrap_or(0);
        request.deadline_us = now.steady_us + wait_us;
        self.clients.waiting.insert(ticket, (player, request));
        // A caller may hang up before its deadline, and a timer may fire after it.
        let give_up_us = if self.healed { wait_us } else { pick(&mut self.random, &[1, 4, 4, 5]) * wait_us / 4 };
        self.after(give_up_us, Step::GiveUp { player, ticket });
        self.flush_player(player, None, None)
    }

    pub fn give_up(&mut self, player: usize, ticket: u64) -> Verdict {
        let Some(request) = self.clients.take_waiting(ticket) else { return Ok(()) };
        self.note("acquire cancelled");
        let (now, tracker) = (self.player_now(player), self.plan.trackers[request.tracker].name.clone());
        let machine = self.machine(player);
        let answer = machine.find(&tracker).and_then(|slot| machine.cancel(now, slot, Ticket(ticket)));
        hold!(Progress, answer.is_some(), "p{player} has dropped {request:?} with no answer");
        if now.steady_us < request.deadline_us {
            self.note("caller hung up");
            self.oracle.abandon(|_, number| number == ticket);
        }
        self.flush_player(player, None, answer.map(|answer| (request, answer)))
    }

    pub fn note_answer(&mut self, player: usize, request: &Request, outcome: Outcome) {
        self.log(format_args!("p{player} answers {request:?}"));
        self.clients.last_outcome = Some(outcome);
        self.note(match outcome {
            Outcome::Admitted if self.checker.has_counted(player, request) => "retry recognised",
            Outcome::Admitted if request.operation == Operation::Record => "recorded",
            Outcome::Admitted => "admitted",
            Outcome::Degraded => "admitted with no credit",
            Outcome::Exhausted => "exhausted",
            Outcome::Unavailable => "unavailable",
            Outcome::UnknownTracker | Outcome::TooManyTrackers => "no such tracker",
            Outcome::Conflict { .. } => "conflict",
        });
    }
}
