//! The applications beside the players: they acquire, record, reserve, settle, give up and retry.

use std::collections::BTreeMap;

use rand::Rng;
use rand::seq::SliceRandom;
use tallyline_protocol::Now;
use tallyline_protocol::compat::Ability;
use tallyline_protocol::player::{Answer, Operation, Outcome, Part, Parts, Ticket, Wait};

use super::plan::{LONGEST_TTL_MS, PATIENCE_US, name, pick};
use super::request::Request;
use super::verdict::{Verdict, hold};
use super::world::{Step, World};

#[derive(Debug, Default)]
pub(super) struct Clients {
    /// By ticket, each with its player.
    waiting: BTreeMap<u64, (usize, Request)>,
    /// Every event with an id, and its player.
    history: Vec<(usize, Request)>,
    /// The reserves that are yet to be settled, whatever their answer.
    unsettled: Vec<(usize, Request)>,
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
        self.unsettled.retain(|(at, _)| *at != player);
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
        let (player, request) = self.retry().or_else(|| self.settlement()).unwrap_or_else(|| self.fresh_event());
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

    /// The settle of a recent reserve, for less than it held, or nothing, or more. Some callers never settle.
    fn settlement(&mut self) -> Option<(usize, Request)> {
        let reach = self.clients.unsettled.len().min(4);
        if reach == 0 || !self.random.random_bool(0.4) {
            return None;
        }
        let place = self.clients.unsettled.len() - self.random.random_range(1..=reach);
        let (player, reserve) = self.clients.unsettled.remove(place);
        let mut request = Request { number: self.next_number(), operation: Operation::Settle, ..reserve };
        for amount in request.others.iter_mut().map(|(_, amount)| amount).chain([&mut request.amount]) {
            let less = self.random.random_range(0..=*amount);
            *amount = pick(&mut self.random, &[0, less, less, *amount, *amount, *amount + less]);
        }
        self.clients.history.push((player, request.clone()));
        Some((player, request))
    }

    fn fresh_event(&mut self) -> (usize, Request) {
        let mut any_player = || self.random.random_range(0..self.players.len());
        let player = any_player().min(any_player());
        let tracker = self.random.random_range(0..self.plan.trackers.len());
        let is_record = self.random.random_bool(self.plan.record_chance);
        let may_pin = self.players[player].revision.has(Ability::Holds);
        let operation = match may_pin && self.random.random_bool(self.plan.reserve_chance) {
            true => Operation::Reserve,
            false if is_record => Operation::Record,
            false => Operation::Acquire,
        };
        let least = u64::from(!self.random.random_bool(0.02));
        let amount = self.random.random_range(least..=self.plan.largest_amount);
        let mut request = self.plain_request(tracker, operation, amount);
        // A degraded reserve does not say which of its parts have credit pinned, and the judges would need to know.
        let may_group = operation != Operation::Reserve || !self.plan.fallbacks;
        if may_pin && may_group && self.random.random_bool(self.plan.group_chance) {
            let others = (0..self.plan.trackers.len()).filter(|&other| other != tracker);
            request.others =
                others.map(|other| (other, self.random.random_range(least..=self.plan.largest_amount))).collect();
            request.others.shuffle(&mut self.random);
        }
        if operation == Operation::Reserve || self.random.random_bool(self.plan.id_chance) {
            let number = self.clients.last_ids.entry((player, tracker, operation)).or_default();
            *number += 1;
            request.id =
                Some(name(&if request.is_plain() { format!("e{number}") } else { format!("g{}", request.number) }));
            self.clients.history.push((player, request.clone()));
        }
        if operation == Operation::Reserve {
            request.ttl_ms = pick(&mut self.random, &[2, 30, LONGEST_TTL_MS]);
            self.clients.unsettled.push((player, request.clone()));
        }
        (player, request)
    }

    pub fn plain_request(&mut self, tracker: usize, operation: Operation, amount: u64) -> Request {
        Request {
            number: self.next_number(),
            tracker,
            operation,
            amount,
            others: Vec::new(),
            id: None,
            ttl_ms: LONGEST_TTL_MS,
            begun_us: 0,
            deadline_us: u64::MAX,
        }
    }

    /// Hands an event to a running player. An acquire waits for up to `wait_us`.
    pub fn submit(&mut self, player: usize, mut request: Request, wait_us: Option<u64>) -> Verdict {
        self.tick_player(player)?;
        self.log(format_args!("p{player} gets {request:?}, which waits for {wait_us:?}"));
        request.begun_us = self.now_us;
        let now = self.player_now(player);
        for part in request.parts() {
            self.checker.expect(&part);
            self.oracle.begin_call(player, &part, wait_us);
            let tracker = self.plan.trackers[part.tracker].name.clone();
            if self.machine(player).find(&tracker).is_none() {
                self.check(|checker| checker.check_dropped(player, part.tracker, now))?;
            }
        }
        self.review_calls();
        if self.count_in_lane(player, &request) {
            self.note("counted in a lane");
            self.clients.last_outcome = Some(Outcome::Admitted);
            self.oracle.check_lane(&request)?;
            return self.check(|checker| checker.check_step(player, now, None, &[(request, Outcome::Admitted.into())]));
        }
        self.arm_doom(player);
        let ticket = request.number;
        let wait = wait_us.map(|wait_us| Wait { ticket: Ticket(ticket), deadline_us: now.steady_us + wait_us });
        let answer = self.decide(player, now, &request, wait);
        if wait.is_none() {
            hold!(
                Progress,
                "an impatient call does not wait",
                answer.is_some(),
                "{request:?} waits, though it must not"
            );
        }
        if let Some(answer) = answer {
            return self.flush_player(player, None, Some((request, answer)));
        }
        let wait_us = wait_us.unwrap_or(0);
        request.deadline_us = now.steady_us + wait_us;
        self.clients.waiting.insert(ticket, (player, request));
        // A caller may hang up before its deadline, and a timer may fire after it.
        let give_up_us = if self.healed { wait_us } else { pick(&mut self.random, &[1, 4, 4, 5]) * wait_us / 4 };
        self.after(give_up_us, Step::GiveUp { player, ticket });
        self.flush_player(player, None, None)
    }

    fn count_in_lane(&mut self, player: usize, request: &Request) -> bool {
        let tracker = self.plan.trackers[request.tracker].name.clone();
        let slot = self.machine(player).find(&tracker).filter(|_| request.is_plain() && request.id.is_none());
        slot.is_some_and(|slot| self.machine(player).disk_mut().count_in_lane(slot, request.amount))
    }

    fn decide(&mut self, player: usize, now: Now, request: &Request, wait: Option<Wait>) -> Option<Answer> {
        let part = |part: Request| Part { tracker: self.plan.trackers[part.tracker].name.clone(), amount: part.amount };
        let parts = Parts::new(request.parts().map(part).collect()).expect("the trackers are distinct");
        let (machine, id) = (self.machine(player), request.id.clone());
        match request.operation {
            Operation::Reserve => machine.reserve(now, &parts, id.expect("it names the hold"), request.ttl_ms, wait),
            Operation::Settle => Some(machine.settle(now, &parts, &id.expect("it names the hold"))),
            Operation::Acquire if request.is_group() => machine.acquire_all(now, &parts, id, wait),
            Operation::Record if request.is_group() => Some(machine.record_all(now, &parts, id)),
            operation => match machine.open(now, &parts[0].tracker) {
                Err(outcome) => Some(outcome.into()),
                Ok(slot) if operation == Operation::Record => Some(machine.record(now, slot, request.amount, id)),
                Ok(slot) => machine.acquire(now, slot, request.amount, id, wait),
            },
        }
    }

    pub fn give_up(&mut self, player: usize, ticket: u64) -> Verdict {
        let Some(request) = self.clients.take_waiting(ticket) else { return Ok(()) };
        self.note("acquire cancelled");
        let (now, tracker) = (self.player_now(player), self.plan.trackers[request.tracker].name.clone());
        let machine = self.machine(player);
        let answer = match request.is_plain() {
            true => machine.find(&tracker).and_then(|slot| machine.cancel(now, slot, Ticket(ticket))),
            false => machine.cancel_all(now, Ticket(ticket)),
        };
        hold!(
            Progress,
            "a cancelled call is answered",
            answer.is_some(),
            "p{player} has dropped {request:?} with no answer"
        );
        if now.steady_us < request.deadline_us {
            self.note("caller hung up");
            self.oracle.abandon(|_, number| number == ticket);
        }
        self.flush_player(player, None, answer.map(|answer| (request, answer)))
    }

    pub fn note_answer(
        &mut self,
        player: usize,
        request: &Request,
        Answer { outcome, would_refuse, part, .. }: Answer,
    ) {
        self.log(format_args!("p{player} answers {request:?} with {outcome:?} on part {part}"));
        self.clients.last_outcome = Some(outcome);
        self.note(match outcome {
            Outcome::Admitted if self.checker.has_counted(player, request) => "retry recognised",
            Outcome::Admitted if request.operation == Operation::Record => "recorded",
            Outcome::Admitted if would_refuse => "would be refused",
            Outcome::Admitted if request.is_group() => "admitted on several trackers",
            Outcome::Admitted if request.operation == Operation::Reserve => "reserved",
            Outcome::Settled { held: true } => "settled",
            Outcome::Settled { held: false } => "settled late",
            Outcome::Held => "kept out by holds",
            Outcome::Ended => "reserve of a hold that has ended",
            Outcome::TooManyHolds => "too many holds",
            Outcome::Admitted => "admitted",
            Outcome::Degraded => "admitted with no credit",
            Outcome::Exhausted => "exhausted",
            Outcome::Unavailable | Outcome::Unsupported => "unavailable",
            Outcome::UnknownTracker | Outcome::TooManyTrackers => "no such tracker",
            Outcome::Conflict { .. } => "conflict",
        });
    }
}
