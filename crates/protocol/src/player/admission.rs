//! Deciding events: which are counted now, which wait for credit, and which are refused or were counted before.
//!
//! The id of a hold that has ended is remembered with the other ids: under `Settle` with its amount if it was settled,
//! and under `Reserve` if it had expired or was never made.

use super::answer::{Answer, Outcome};
use super::disk::{Disk, Slot};
use super::event::{Operation, Part, Parts, Ticket, Wait};
use super::groups::{Group, Groups};
use super::holds::HoldFigures;
use super::ids::Ids;
use super::link::Link;
use super::meter::Waiter;
use super::trackers::{Trackers, Waiver};
use super::waiting::WaitingRoom;
use crate::Name;

/// An acquire or a record on one tracker.
#[derive(Debug)]
pub(super) struct Event {
    pub slot: Slot,
    pub amount: u64,
    pub id: Option<Name>,
}

#[derive(Debug, Default)]
pub(super) struct Admission {
    ids: Ids,
    room: WaitingRoom,
    max_waiting: usize,
    groups: Groups,
    /// For the acquires that have waited.
    answers: Vec<(Ticket, Answer)>,
    figures: HoldFigures,
}

impl Admission {
    pub fn new(ids: Ids, max_waiting: usize) -> Self {
        Self { ids, max_waiting, ..Self::default() }
    }

    pub fn ids(&self) -> &Ids {
        &self.ids
    }

    pub fn ids_mut(&mut self) -> &mut Ids {
        &mut self.ids
    }

    pub fn groups(&self) -> &Groups {
        &self.groups
    }

    pub fn waiting(&self) -> usize {
        self.room.len()
    }

    pub fn hold_figures(&self, trackers: &Trackers<impl Disk>) -> HoldFigures {
        HoldFigures { active: trackers.holds().by_expiry().len(), ..self.figures }
    }

    pub fn acquire(
        &mut self,
        trackers: &mut Trackers<impl Disk>,
        link: &mut Link,
        event: Event,
        wait: Option<Wait>,
    ) -> Option<Answer> {
        let Event { slot, amount, .. } = event;
        trackers.update(link, slot);
        trackers[slot].try_again();
        let answer = if let Some(outcome) = self.decide(trackers, slot, amount, event.id.as_ref()) {
            Some(refuse(trackers, link, event, outcome))
        } else if amount <= trackers[slot].spare() && trackers[slot].may_pass(link) {
            Some(self.admit(trackers, link, event, None))
        } else if let Some(waiver) = trackers.waiver(link, slot, amount) {
            Some(self.admit(trackers, link, event, Some(waiver)))
        } else if let Some(wait) = wait
            && self.find_room(trackers, link, slot)
        {
            let waiter = Waiter { wait, amount, id: event.id, came_after: link.sequence().sent, is_group: false };
            self.room.enter(slot, &mut trackers[slot], waiter);
            None
        } else {
            trackers[slot].note_impatient(amount);
            Some(refuse(trackers, link, event, Outcome::Unavailable))
        };
        trackers[slot].report_if_due(link);
        answer
    }

    /// The outcome of an acquire that no credit would change.
    fn decide(&self, trackers: &Trackers<impl Disk>, slot: Slot, amount: u64, id: Option<&Name>) -> Option<Outcome> {
        let exhausted = || trackers.is_spent_for(slot, amount).then_some(Outcome::Exhausted);
        self.ids.precheck(&trackers[slot], Operation::Acquire, amount, id).or_else(exhausted)
    }

    /// Counts an acquire. With a waiver it needs no credit, and is counted as a record would be.
    fn admit(&mut self, trackers: &mut Trackers<impl Disk>, link: &Link, it: Event, waiver: Option<Waiver>) -> Answer {
        let would_refuse = waiver.is_some() && trackers[it.slot].would_refuse(link.now(), it.amount, it.id.as_ref());
        trackers.count_once(link, &mut self.ids, Operation::Acquire, it.slot, it.amount, it.id);
        let outcome = if waiver == Some(Waiver::Fallback) { Outcome::Degraded } else { Outcome::Admitted };
        Answer { would_refuse, ..trackers[it.slot].answer(link.now(), outcome) }
    }

    pub fn record(&mut self, trackers: &mut Trackers<impl Disk>, link: &mut Link, event: Event) -> Answer {
        let Event { slot, amount, id } = event;
        trackers.update(link, slot);
        trackers[slot].try_again();
        let outcome = self.ids.precheck(&trackers[slot], Operation::Record, amount, id.as_ref());
        if outcome.is_none() {
            trackers.count_once(link, &mut self.ids, Operation::Record, slot, amount, id);
        }
        trackers[slot].report_if_due(link);
        trackers[slot].answer(link.now(), outcome.unwrap_or(Outcome::Admitted))
    }

    /// Decides a group, or has it wait. `turn` is the slot at which it has just waited its turn.
    pub fn attempt(
        &mut self,
        trackers: &mut Trackers<impl Disk>,
        link: &mut Link,
        mut group: Group,
        wait: Option<Wait>,
        turn: Option<Slot>,
    ) -> Option<Answer> {
        let answer = if let Some(answer) = group.judge(trackers, link, &mut self.ids) {
            answer
        } else if let Some((slot, amount)) = group.block(trackers, link, turn) {
            let waits = wait.is_some() && self.find_room(trackers, link, slot);
            group.ask_for_the_rest(trackers, link, waits);
            if waits && let Some(wait) = wait {
                group.pin(trackers, link);
                let waiter = Waiter { wait, amount, id: None, came_after: link.sequence().sent, is_group: true };
                self.room.enter(slot, &mut trackers[slot], waiter);
                self.groups.put(wait.ticket, group);
                return None;
            }
            group.refuse(trackers, link.now(), Outcome::Unavailable)
        } else {
            group.commit(trackers, link, &mut self.ids)
        };
        group.close(trackers, link);
        Some(answer)
    }

    /// Whether one more acquire may wait on the slot, if need be in the place of one on a more crowded tracker.
    fn find_room(&mut self, trackers: &mut Trackers<impl Disk>, link: &mut Link, slot: Slot) -> bool {
        if self.room.len() >= self.max_waiting
            && let Some(crowded) = self.room.crowded(trackers[slot].waiters().len())
        {
            trackers.update(link, crowded);
            self.dismiss(trackers, link, (crowded, trackers[crowded].waiters().len() - 1), Outcome::Unavailable);
        }
        self.room.len() < self.max_waiting
    }

    pub fn cancel(
        &mut self,
        trackers: &mut Trackers<impl Disk>,
        link: &mut Link,
        slot: Slot,
        ticket: Ticket,
    ) -> Option<Answer> {
        trackers.meters().get(slot)?;
        trackers.update(link, slot);
        let place = trackers[slot].waiters().iter().position(|waiter| waiter.wait.ticket == ticket)?;
        let was_in_turn = trackers[slot].is_in_turn(link, &trackers[slot].waiters()[place]);
        self.dismiss(trackers, link, (slot, place), Outcome::Unavailable);
        // The caller is here to take its answer, so that does not go out with the others.
        let answer = self.answers.pop().map(|(_, answer)| answer);
        // One that was not in turn has held nobody up, and thousands of those may time out together.
        if was_in_turn || trackers[slot].waiters().is_empty() {
            self.serve(trackers, link, slot);
        }
        trackers[slot].report_if_due(link);
        answer
    }

    /// Answers the waiting acquires that can be answered, in order.
    pub fn serve(&mut self, trackers: &mut Trackers<impl Disk>, link: &mut Link, slot: Slot) {
        let mut place = 0;
        while let Some(waiter) = trackers[slot].waiters().get(place) {
            let has_credit = waiter.amount <= trackers[slot].spare();
            let waiver = if has_credit { None } else { trackers.waiver(link, slot, waiter.amount) };
            let is_late = link.now().steady_us >= waiter.wait.deadline_us;
            if is_late || self.decide(trackers, slot, waiter.amount, waiter.id.as_ref()).is_some() {
                self.dismiss(trackers, link, (slot, place), Outcome::Unavailable);
            } else if has_credit || waiver.is_some() {
                let Waiter { wait, amount, id, is_group, .. } = self.room.leave(slot, &mut trackers[slot], place);
                let answer = match is_group.then(|| self.groups.take(wait.ticket)) {
                    Some(group) => self.attempt(trackers, link, group, Some(wait), Some(slot)),
                    None => Some(self.admit(trackers, link, Event { slot, amount, id }, waiver)),
                };
                self.answers.extend(answer.map(|answer| (wait.ticket, answer)));
            } else if trackers[slot].is_in_turn(link, waiter) {
                break;
            } else {
                place += 1;
            }
        }
        trackers[slot].review_impatient();
    }

    /// Serves the meters that events on other meters have changed. Returns all the answers since the last call.
    pub fn finish(&mut self, trackers: &mut Trackers<impl Disk>, link: &mut Link) -> Vec<(Ticket, Answer)> {
        while let Some((slot, has_changed)) = trackers.meters_mut().next_to_serve() {
            if trackers.meters().get(slot).is_some() {
                trackers.update(link, slot);
                if has_changed(&trackers[slot]) {
                    self.serve(trackers, link, slot);
                }
                trackers[slot].report_if_due(link);
                trackers.meters_mut().watch_idleness(link.now(), slot);
            }
        }
        std::mem::take(&mut self.answers)
    }

    /// Turns away the waiters that came before the report `asked_in`, and that holds keep above `ceiling`.
    pub fn dismiss_held_out(
        &mut self,
        trackers: &mut Trackers<impl Disk>,
        link: &mut Link,
        slot: Slot,
        ceiling: u64,
        asked_in: u64,
    ) {
        let mut place = 0;
        while let Some(waiter) = trackers[slot].waiters().get(place).filter(|waiter| waiter.came_after < asked_in) {
            let taken = trackers[slot].counts().total.saturating_add(trackers[slot].credit().held());
            if waiter.amount > ceiling.saturating_sub(taken) {
                self.dismiss(trackers, link, (slot, place), Outcome::Held);
            } else {
                place += 1;
            }
        }
    }

    pub fn dismiss_all(&mut self, trackers: &mut Trackers<impl Disk>, link: &mut Link, slot: Slot, outcome: Outcome) {
        while !trackers[slot].waiters().is_empty() {
            self.dismiss(trackers, link, (slot, 0), outcome);
        }
    }

    /// Answers the waiter at a slot and place with `outcome`, unless more is known by now, such as that its id is counted.
    fn dismiss(&mut self, trackers: &mut Trackers<impl Disk>, link: &mut Link, at: (Slot, usize), outcome: Outcome) {
        let Waiter { wait, amount, id, is_group, .. } = self.room.leave(at.0, &mut trackers[at.0], at.1);
        let answer = if is_group {
            let mut group = self.groups.take(wait.ticket);
            let known = group.judge(trackers, link, &mut self.ids);
            let answer = known.unwrap_or_else(|| group.refuse(trackers, link.now(), outcome));
            group.close(trackers, link);
            answer
        } else {
            let outcome = self.decide(trackers, at.0, amount, id.as_ref()).unwrap_or(outcome);
            refuse(trackers, link, Event { slot: at.0, amount, id }, outcome)
        };
        self.answers.push((wait.ticket, answer));
    }

    pub fn settle(&mut self, trackers: &mut Trackers<impl Disk>, link: &mut Link, parts: &Parts, id: &Name) -> Answer {
        let mut unsettled = Vec::with_capacity(parts.len());
        for (place, part) in (0..).zip(parts.iter()) {
            match self.to_settle(trackers, part, id) {
                Ok(slot) => unsettled.extend(slot.map(|slot| (slot, part.amount))),
                Err(outcome) => return Answer { part: place, ..outcome.into() },
            }
        }
        for (slot, amount) in unsettled {
            trackers.update(link, slot);
            trackers.meters_mut().serve_later(slot);
            trackers[slot].try_again();
            trackers.remember(link, &mut self.ids, Operation::Settle, slot, amount, id);
            if trackers.holds().get(slot, id).is_some_and(|hold| trackers.is_unconfirmed(link, &hold.stored)) {
                trackers.end_hold(link, slot, id, 0);
            }
            if let Some(is_dropped) = trackers.end_hold(link, slot, id, amount) {
                self.figures.dropped += u64::from(is_dropped && amount > 0);
            } else {
                self.figures.late += 1;
                trackers.remember(link, &mut self.ids, Operation::Reserve, slot, 0, id);
                trackers.count(link, slot, amount, Some(id.clone()));
            }
        }
        let held = parts.iter().all(|part| self.ids.amount(&part.tracker, Operation::Reserve, id).is_none());
        let outcome = Outcome::Settled { held };
        Answer::least_left((0..).zip(parts.iter()).map(|(place, part)| {
            let slot = trackers.find(link, &part.tracker);
            Answer { part: place, ..slot.map_or(outcome.into(), |slot| trackers[slot].answer(link.now(), outcome)) }
        }))
    }

    /// The part's slot, unless it is already settled. A hold can be settled even once its tracker is deleted.
    fn to_settle(&self, trackers: &mut Trackers<impl Disk>, it: &Part, id: &Name) -> Result<Option<Slot>, Outcome> {
        let slot = trackers.meters().find(&it.tracker).filter(|&slot| trackers.holds().get(slot, id).is_some());
        match self.ids.amount(&it.tracker, Operation::Settle, id) {
            _ if slot.is_some() => Ok(slot),
            Some(counted) if counted != it.amount => Err(Outcome::Conflict { counted }),
            Some(_) => Ok(None),
            None => trackers.open(&it.tracker).map(Some),
        }
    }

    /// Ends the holds that were handed over and expire by `freed_to_ms`. The others are active again.
    pub fn confirm_holds(&mut self, trackers: &mut Trackers<impl Disk>, link: &mut Link, freed_to_ms: u64) {
        if trackers.holds().is_handed_over() {
            for (_, slot, id) in trackers.holds().by_expiry().clone() {
                let hold = trackers.holds().get(slot, &id).map(|hold| &hold.stored);
                if hold.is_some_and(|hold| hold.expires_ms <= freed_to_ms && trackers.is_unconfirmed(link, hold)) {
                    self.expire_hold(trackers, link, slot, &id);
                }
            }
            trackers.take_holds_back();
        }
    }

    pub fn expire_holds(&mut self, trackers: &mut Trackers<impl Disk>, link: &mut Link) {
        let now_us = link.now().steady_us;
        while let Some((_, slot, id)) = trackers.holds().by_expiry().first().filter(|it| it.0 <= now_us).cloned() {
            self.expire_hold(trackers, link, slot, &id);
        }
    }

    fn expire_hold(&mut self, trackers: &mut Trackers<impl Disk>, link: &mut Link, slot: Slot, id: &Name) {
        if trackers.holds().get(slot, id).is_some_and(|hold| !hold.stored.is_orphan) {
            trackers.remember(link, &mut self.ids, Operation::Reserve, slot, 0, id);
        }
        trackers.end_hold(link, slot, id, 0);
        self.figures.expired += 1;
    }

    /// Drops the groups' pins whose time is up.
    pub fn tick(&mut self, trackers: &mut Trackers<impl Disk>, link: &mut Link) {
        self.groups.tick(trackers, link);
    }
}

/// Answers an acquire that is not counted now.
fn refuse(trackers: &mut Trackers<impl Disk>, link: &Link, event: Event, outcome: Outcome) -> Answer {
    let answer = trackers[event.slot].refuse(link.now(), outcome, event.amount, event.id.as_ref());
    trackers.meters_mut().watch_idleness(link.now(), event.slot);
    answer
}
