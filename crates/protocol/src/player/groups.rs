//! Events that take effect on all of their trackers or on none: reserves, and acquires and records with several parts.
//!
//! With credit in hand for each part, such a *group* commits at once. Otherwise it waits at the first part that lacks
//! credit, in the order of the names, with a brief pin on each part before that. Since every player goes by the same
//! order, no two groups can wait for each other.

use std::collections::{BTreeMap, BTreeSet};

use super::disk::{Disk, Entry, Slot};
use super::pins::{Pin, Purpose};
use super::policy::Waiver;
use super::{Answer, Operation, Outcome, Parts, Player, Ticket, Wait};
use crate::compat::Ability;
use crate::{Name, Now};

/// A group drops its pins once it has waited this long and this many round trips, and goes on waiting without them.
const BRIEF_US: u64 = 250_000;
const BRIEF_ROUND_TRIPS: u64 = 4;

/// What a group does once it has its credit.
#[derive(Clone, Debug)]
enum Goal {
    Count(Operation, Option<Name>),
    Hold { id: Name, ttl_ms: u64 },
}

#[derive(Clone, Copy, Debug)]
struct Member {
    slot: Slot,
    amount: u64,
    /// Its place in the caller's list.
    place: u8,
    pin: Option<Pin>,
    /// The id has already taken effect on this tracker.
    is_done: bool,
}

#[derive(Debug)]
struct Group {
    goal: Goal,
    /// In the order of their names.
    members: Vec<Member>,
    /// Which of them it waits at.
    blocked: usize,
    /// Its entry in `Groups::timers`, while it has pins.
    unpin_us: Option<u64>,
}

impl Group {
    fn id(&self) -> Option<&Name> {
        match &self.goal {
            Goal::Count(_, id) => id.as_ref(),
            Goal::Hold { id, .. } => Some(id),
        }
    }
}

/// The groups that wait.
#[derive(Debug, Default)]
pub(super) struct Groups {
    by_ticket: BTreeMap<Ticket, Group>,
    timers: BTreeSet<(u64, Ticket)>,
}

impl Groups {
    pub fn next_us(&self) -> Option<u64> {
        self.timers.first().map(|&(at_us, _)| at_us)
    }

    fn take(&mut self, ticket: Ticket) -> Group {
        let group = self.by_ticket.remove(&ticket).expect("its waiter stands for it");
        self.timers.remove(&(group.unpin_us.unwrap_or(0), ticket));
        group
    }

    fn put(&mut self, ticket: Ticket, group: Group) {
        self.timers.extend(group.unpin_us.map(|at_us| (at_us, ticket)));
        self.by_ticket.insert(ticket, group);
    }
}

impl<D: Disk> Player<D> {
    /// Counts every part if each one fits. `None` means that the acquire waits, which it does only with `wait`.
    pub fn acquire_all(&mut self, now: Now, parts: &Parts, id: Option<Name>, wait: Option<Wait>) -> Option<Answer> {
        self.submit(now, parts, Goal::Count(Operation::Acquire, id), wait)
    }

    /// Counts every part, whether or not it fits.
    pub fn record_all(&mut self, now: Now, parts: &Parts, id: Option<Name>) -> Answer {
        self.submit(now, parts, Goal::Count(Operation::Record, id), None).expect("it was not given leave to wait")
    }

    /// Like [`Player::acquire_all`], but holds the amounts until [`Player::settle`], or for `ttl_ms`.
    pub fn reserve(&mut self, now: Now, parts: &Parts, id: Name, ttl_ms: u64, wait: Option<Wait>) -> Option<Answer> {
        self.submit(now, parts, Goal::Hold { id, ttl_ms }, wait)
    }

    /// Like [`Player::cancel`], for one of the above.
    pub fn cancel_all(&mut self, now: Now, ticket: Ticket) -> Option<Answer> {
        let group = self.groups.by_ticket.get(&ticket)?;
        self.cancel(now, group.members[group.blocked].slot, ticket)
    }

    fn submit(&mut self, now: Now, parts: &Parts, goal: Goal, wait: Option<Wait>) -> Option<Answer> {
        self.expire_holds(now);
        let mut members = Vec::with_capacity(parts.len());
        for (place, part) in (0..).zip(parts.iter()) {
            match self.open(now, &part.tracker) {
                Ok(slot) => members.push(Member { slot, amount: part.amount, place, pin: None, is_done: false }),
                Err(outcome) => return Some(Answer { part: place, ..outcome.into() }),
            }
        }
        members.sort_by_key(|member| &parts[usize::from(member.place)].tracker);
        for member in &members {
            self.add_handle(member.slot);
            self.meters[member.slot].turned_away = false;
        }
        self.attempt(Group { goal, members, blocked: 0, unpin_us: None }, wait, None)
    }

    /// Goes on with a group whose waiter has just left the queue of `slot`, since it can have its credit there.
    pub(super) fn resume_group(&mut self, slot: Slot, wait: Wait) {
        let group = self.groups.take(wait.ticket);
        let answer = self.attempt(group, Some(wait), Some(slot));
        self.effects.answers.extend(answer.map(|answer| (wait.ticket, answer)));
    }

    /// Answers a group whose waiter is turned away with `outcome`.
    pub(super) fn refuse_group(&mut self, ticket: Ticket, outcome: Outcome) -> Answer {
        let mut group = self.groups.take(ticket);
        let answer = self.judge(&mut group).unwrap_or_else(|| {
            // A retry may have counted this part meanwhile, and then no hold keeps it out.
            match &group.members[group.blocked] {
                member if member.is_done => self.answer_for(member, Outcome::Unavailable),
                _ => self.refuse_at(&group, group.blocked, outcome),
            }
        });
        self.disband(group);
        answer
    }

    /// `turn` is the slot at which the group has waited its turn.
    fn attempt(&mut self, mut group: Group, wait: Option<Wait>, turn: Option<Slot>) -> Option<Answer> {
        let verdict = self.judge(&mut group);
        let is_record = matches!(group.goal, Goal::Count(Operation::Record, _));
        let blocked = group.members.iter().position(|member| !is_record && !self.can_go(member, turn));
        let answer = match (verdict, blocked) {
            (Some(answer), _) => answer,
            (None, None) => self.commit(&mut group, turn),
            (None, Some(blocked)) => {
                let Member { slot, amount, .. } = group.members[blocked];
                let wait = wait.filter(|_| self.find_room(slot));
                // Credit for the other parts is asked for meanwhile, so that their round trips overlap.
                for member in &group.members[blocked + usize::from(wait.is_some())..] {
                    if !self.can_go(member, turn) {
                        self.meters[member.slot].impatient_amount = member.amount;
                    }
                }
                if let Some(wait) = wait {
                    group.blocked = blocked;
                    self.pin_those_before(&mut group, turn);
                    self.enqueue(slot, amount, None, wait, true);
                    self.groups.put(wait.ticket, group);
                    return None;
                }
                self.refuse_at(&group, blocked, Outcome::Unavailable)
            }
        };
        self.disband(group);
        Some(answer)
    }

    /// Brings the members up to date, and returns the answer that no credit would change, if there is one.
    fn judge(&mut self, group: &mut Group) -> Option<Answer> {
        for member in &mut group.members {
            self.stirred.watch(member.slot, &self.meters[member.slot]);
            self.begin(self.now, member.slot);
            member.pin.take_if(|pin| !self.meters[member.slot].stands(*pin));
        }
        for member in &mut group.members {
            let known = match &group.goal {
                Goal::Count(operation, id) => self.precheck(member.slot, *operation, member.amount, id.as_ref()),
                Goal::Hold { id, .. } => self.precheck_hold(member.slot, member.amount, id),
            };
            member.is_done = known == Some(Outcome::Admitted);
            if let Some(outcome) = known.filter(|_| !member.is_done) {
                return Some(self.answer_for(member, outcome));
            }
        }
        let left = group.members.iter().filter(|member| !member.is_done).count();
        let is_too_old = self.patience_ms.is_some() && !self.coordinator_revision.has(Ability::Holds);
        match group.goal {
            _ if left == 0 => Some(self.commit(group, None)),
            Goal::Count(Operation::Record, _) => None,
            _ if is_too_old => Some(Outcome::Unsupported.into()),
            Goal::Hold { .. } if self.holds.len() + left > self.settings.max_holds => {
                Some(Outcome::TooManyHolds.into())
            }
            _ => self.refuse_if_spent(group),
        }
    }

    /// Of several trackers that refuse, the caller hears of the one that it must wait longest for.
    fn refuse_if_spent(&mut self, group: &Group) -> Option<Answer> {
        let is_spent = |member: &Member| !member.is_done && self.is_spent_for(member.slot, member.amount);
        let spent: Vec<_> = (0..group.members.len()).filter(|&index| is_spent(&group.members[index])).collect();
        let answers = spent.into_iter().rev().map(|index| self.refuse_at(group, index, Outcome::Exhausted));
        answers.max_by_key(|answer| (answer.too_large, answer.window_left_us.unwrap_or(u64::MAX)))
    }

    fn refuse_at(&mut self, group: &Group, index: usize, outcome: Outcome) -> Answer {
        let member = &group.members[index];
        let outcome = self.meters[member.slot].refuse(outcome, member.amount, group.id());
        self.answer_for(member, outcome).refusing(member.amount)
    }

    fn has_credit(&self, member: &Member, turn: Option<Slot>) -> bool {
        let Member { slot, amount, pin, .. } = *member;
        pin.is_some() || (amount <= self.meters[slot].credit() && (turn == Some(slot) || self.may_pass(slot)))
    }

    fn can_go(&self, member: &Member, turn: Option<Slot>) -> bool {
        let needs_none = member.is_done || member.amount == 0;
        needs_none || self.has_credit(member, turn) || self.waiver(member.slot, member.amount).is_some()
    }

    fn pin_those_before(&mut self, group: &mut Group, turn: Option<Slot>) {
        let (before, rest) = group.members.split_at_mut(group.blocked);
        self.unpin_members(rest);
        for member in before.iter_mut().filter(|it| it.pin.is_none() && !it.is_done && it.amount > 0) {
            if self.has_credit(member, turn) && !self.is_shadow(member.slot) {
                member.pin = Some(self.meters[member.slot].pin(Purpose::Brief, member.amount));
            }
        }
        let brief_us = BRIEF_US.max(BRIEF_ROUND_TRIPS * self.round_trip.estimate_us());
        let has_pins = before.iter().any(|member| member.pin.is_some());
        group.unpin_us = has_pins.then(|| group.unpin_us.unwrap_or(self.now.steady_us + brief_us));
    }

    fn unpin_members(&mut self, members: &mut [Member]) {
        for member in members {
            member.pin.take().inspect(|&pin| self.unpin(member.slot, pin));
        }
    }

    /// Drops the pins that have stood for as long as they may.
    pub(super) fn end_brief_pins(&mut self) {
        while let Some(&(_, ticket)) = self.groups.timers.first().filter(|&&(at_us, _)| at_us <= self.now.steady_us) {
            let mut group = self.groups.take(ticket);
            self.unpin_members(&mut group.members);
            self.groups.put(ticket, Group { unpin_us: None, ..group });
        }
    }

    fn commit(&mut self, group: &mut Group, turn: Option<Slot>) -> Answer {
        let (id, mut outcome, mut would_refuse) = (group.id().cloned(), Outcome::Admitted, false);
        for member in &mut group.members {
            let Member { slot, amount, is_done, .. } = *member;
            if is_done {
                if let Goal::Hold { id, ttl_ms } = &group.goal {
                    self.extend_hold(slot, id, *ttl_ms);
                }
                continue;
            }
            let is_waived = match group.goal {
                Goal::Count(Operation::Record, _) => false,
                _ => amount > 0 && (self.is_shadow(slot) || !self.has_credit(member, turn)),
            };
            let waiver = self.waiver(slot, amount).filter(|_| is_waived);
            would_refuse |= waiver.is_some() && self.note_if_it_would_refuse(slot, amount, id.as_ref());
            outcome = if waiver == Some(Waiver::Fallback) { Outcome::Degraded } else { outcome };
            match &group.goal {
                Goal::Count(operation, id) => {
                    self.unpin_members(std::slice::from_mut(member));
                    self.count(slot, *operation, amount, id.clone());
                    // A slot is written on its own, and the journal takes all parts or none.
                    self.entries.extend(id.is_none().then_some(Entry::Counts(slot, self.meters[slot].counts)));
                }
                Goal::Hold { id, ttl_ms } => {
                    let meter = &mut self.meters[slot];
                    let pin = (amount > 0 && !is_waived).then(|| match member.pin.take() {
                        Some(brief) => meter.keep(brief),
                        None => meter.pin(Purpose::Hold, amount),
                    });
                    self.add_hold(slot, id, amount, *ttl_ms, pin);
                }
            }
        }
        Answer { would_refuse, ..self.least_left(group, outcome) }
    }

    fn disband(&mut self, mut group: Group) {
        self.unpin_members(&mut group.members);
        group.members.iter().for_each(|member| self.drop_handle(member.slot));
    }

    fn answer_for(&self, member: &Member, outcome: Outcome) -> Answer {
        Answer { part: member.place, ..self.meters[member.slot].answer(self.now, outcome) }
    }

    fn least_left(&self, group: &Group, outcome: Outcome) -> Answer {
        Answer::least_left(group.members.iter().map(|member| self.answer_for(member, outcome)))
    }
}
