//! Deciding events: acquires, records, and the acquires that wait.

use super::disk::{Disk, Entry, Slot};
use super::meter::{Meter, Waiter};
use super::policy::Waiver;
use super::{Answer, Outcome, Player, Stage, Ticket};
use crate::message::Counted;
use crate::{Name, Now};

/// What an event asks for. Ids are remembered apart for each, and the numbers are part of their stored hashes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Operation {
    /// Count the amount only if it fits.
    Acquire = 0,
    /// Count it in any case.
    Record = 1,
    /// Hold the amount if it fits.
    Reserve = 2,
    /// Count the amount in the place of a hold.
    Settle = 3,
}

/// How long an acquire will wait, and how to answer it then.
#[derive(Clone, Copy, Debug)]
pub struct Wait {
    /// Names it in [`super::Effects::answers`] and [`Player::cancel`].
    pub ticket: Ticket,
    /// By the steady clock. It is never counted after this.
    pub deadline_us: u64,
}

impl<D: Disk> Player<D> {
    /// Counts `amount` if it fits. `None` means that the acquire waits, which it does only with `wait`.
    pub fn acquire(
        &mut self,
        now: Now,
        slot: Slot,
        amount: u64,
        id: Option<Name>,
        wait: Option<Wait>,
    ) -> Option<Answer> {
        self.expire_holds(now);
        self.begin(now, slot);
        self.meters[slot].turned_away = false;
        let answer = if let Some(outcome) = self.decide(slot, amount, id.as_ref()) {
            Some(self.conclude(slot, outcome, amount, id.as_ref()))
        } else if amount <= self.meters[slot].credit() && self.may_pass(slot) {
            Some(self.admit(slot, amount, id, None))
        } else if let Some(waiver) = self.waiver(slot, amount) {
            Some(self.admit(slot, amount, id, Some(waiver)))
        } else if let Some(wait) = wait.filter(|_| self.find_room(slot)) {
            self.enqueue(slot, amount, id, wait, false);
            None
        } else {
            self.meters[slot].impatient_amount = amount;
            Some(self.conclude(slot, Outcome::Unavailable, amount, id.as_ref()))
        };
        self.speak(slot);
        answer
    }

    /// Counts an acquire. With a waiver it needs no credit, and is counted as a record would be.
    fn admit(&mut self, slot: Slot, amount: u64, id: Option<Name>, waiver: Option<Waiver>) -> Answer {
        let would_refuse = waiver.is_some() && self.note_if_it_would_refuse(slot, amount, id.as_ref());
        self.count(slot, Operation::Acquire, amount, id);
        let outcome = if waiver == Some(Waiver::Fallback) { Outcome::Degraded } else { Outcome::Admitted };
        Answer { would_refuse, ..self.meters[slot].answer(self.now, outcome) }
    }

    /// Answers an acquire that is not counted now.
    fn conclude(&mut self, slot: Slot, outcome: Outcome, amount: u64, id: Option<&Name>) -> Answer {
        let outcome = self.meters[slot].refuse(outcome, amount, id);
        self.watch_idleness(slot);
        self.meters[slot].answer(self.now, outcome).refusing(amount)
    }

    pub(super) fn enqueue(&mut self, slot: Slot, amount: u64, id: Option<Name>, wait: Wait, is_group: bool) {
        let (Wait { ticket, deadline_us }, came_after) = (wait, self.sequence.sent);
        let waiters = &mut self.meters[slot].waiters;
        waiters.push_back(Waiter { ticket, amount, id, deadline_us, came_after, is_group });
        self.waiting.note(slot, waiters.len() - 1, waiters.len());
    }

    fn dequeue(&mut self, slot: Slot, place: usize) -> Waiter {
        let waiters = &mut self.meters[slot].waiters;
        self.waiting.note(slot, waiters.len(), waiters.len() - 1);
        waiters.remove(place).expect("the caller has seen it")
    }

    /// Whether one more acquire may wait on the slot, if need be in the place of one on a more crowded tracker.
    pub(super) fn find_room(&mut self, slot: Slot) -> bool {
        if self.waiting.total >= self.settings.max_waiting
            && let Some(crowded) = self.waiting.crowded(self.meters[slot].waiters.len())
        {
            self.begin(self.now, crowded);
            self.dismiss(crowded, self.meters[crowded].waiters.len() - 1, Outcome::Unavailable);
        }
        self.waiting.total < self.settings.max_waiting
    }

    /// Counts `amount`, whether or not it fits.
    pub fn record(&mut self, now: Now, slot: Slot, amount: u64, id: Option<Name>) -> Answer {
        self.begin(now, slot);
        self.meters[slot].turned_away = false;
        let outcome = self.precheck(slot, Operation::Record, amount, id.as_ref());
        if outcome.is_none() {
            self.count(slot, Operation::Record, amount, id);
        }
        self.speak(slot);
        self.meters[slot].answer(now, outcome.unwrap_or(Outcome::Admitted))
    }

    /// Withdraws a waiting acquire, and returns its answer. `None` means that it already has one.
    pub fn cancel(&mut self, now: Now, slot: Slot, ticket: Ticket) -> Option<Answer> {
        self.meters.get(slot)?;
        self.begin(now, slot);
        let place = self.meters[slot].waiters.iter().position(|waiter| waiter.ticket == ticket)?;
        let waiter = self.dequeue(slot, place);
        let answer = self.turn_down(slot, &waiter, Outcome::Unavailable);
        // One that was not in turn has held nobody up, and thousands of those may time out together.
        if self.is_in_turn(slot, &waiter) || self.meters[slot].waiters.is_empty() {
            self.serve(slot);
        }
        self.speak(slot);
        Some(answer)
    }

    /// The outcome of an event that needs no counting.
    pub(super) fn precheck(&self, slot: Slot, operation: Operation, amount: u64, id: Option<&Name>) -> Option<Outcome> {
        let meter = &self.meters[slot];
        match id.and_then(|id| self.ids.amount(&meter.tracker, operation, id)) {
            _ if !meter.defined => Some(Outcome::UnknownTracker),
            Some(counted) if counted != amount => Some(Outcome::Conflict { counted }),
            Some(_) => Some(Outcome::Admitted),
            None => (amount == 0).then_some(Outcome::Admitted),
        }
    }

    /// The outcome of an acquire that no credit would change.
    fn decide(&self, slot: Slot, amount: u64, id: Option<&Name>) -> Option<Outcome> {
        let exhausted = || self.is_spent_for(slot, amount).then_some(Outcome::Exhausted);
        self.precheck(slot, Operation::Acquire, amount, id).or_else(exhausted)
    }

    /// Whether later acquires must wait behind this one. They pass it when no credit can come for it.
    fn is_in_turn(&self, slot: Slot, waiter: &Waiter) -> bool {
        self.stage == Stage::Synced && waiter.amount <= self.meters[slot].terms.reach
    }

    /// Whether a newcomer may take credit ahead of those that wait.
    pub(super) fn may_pass(&self, slot: Slot) -> bool {
        !self.meters[slot].waiters.iter().any(|waiter| self.is_in_turn(slot, waiter))
    }

    pub(super) fn count(&mut self, slot: Slot, operation: Operation, amount: u64, id: Option<Name>) {
        if let Some(id) = &id {
            self.remember(slot, operation, id, amount);
        }
        self.add_event(slot, amount, id);
    }

    pub(super) fn remember(&mut self, slot: Slot, operation: Operation, id: &Name, amount: u64) {
        let id = self.ids.remember(&self.meters[slot].tracker, operation, id, amount, self.now.wall_ms / 1000);
        self.entries.push(Entry::Id(id));
    }

    pub(super) fn add_event(&mut self, slot: Slot, amount: u64, id: Option<Name>) {
        let merge = self.meters.queued_runs >= self.settings.max_queued;
        let event = self.edit_count(slot, |meter| meter.count(amount, id, merge));
        if let Some(event) = event.filter(|event| event.id.is_some()) {
            self.entries.push(Entry::Event { slot, counts: self.meters[slot].counts, event });
        }
        self.date_records(slot);
        self.watch_idleness(slot);
    }

    /// Makes a change that may cover an event. One that had a grant of its own may have jumped a mark, and the alarm
    /// will need its amount even after a restart, so it goes in the journal though it has no id.
    pub(super) fn edit_count<T>(&mut self, slot: Slot, change: impl FnOnce(&mut Meter) -> T) -> T {
        let before = self.meters[slot].counts.used;
        let output = self.meters.edit_queue(slot, change);
        let Meter { counts, terms, ref covered, .. } = self.meters[slot];
        let may_jump = |event: &&Counted| terms.is_single && event.end > before && event.amount > 1;
        if let Some(event) = covered.as_ref().filter(may_jump).filter(|event| event.id.is_none()) {
            self.entries.push(Entry::Event { slot, counts, event: event.clone() });
        }
        output
    }

    /// Answers the waiting acquires that can be answered, in order.
    pub(super) fn serve(&mut self, slot: Slot) {
        let mut place = 0;
        while let Some(waiter) = self.meters[slot].waiters.get(place) {
            let has_credit = waiter.amount <= self.meters[slot].credit();
            let waiver = self.waiver(slot, waiter.amount).filter(|_| !has_credit);
            let is_late = self.now.steady_us >= waiter.deadline_us;
            if is_late || self.decide(slot, waiter.amount, waiter.id.as_ref()).is_some() {
                self.dismiss(slot, place, Outcome::Unavailable);
            } else if has_credit || waiver.is_some() {
                let Waiter { ticket, amount, id, deadline_us, is_group, .. } = self.dequeue(slot, place);
                if is_group {
                    self.resume_group(slot, Wait { ticket, deadline_us });
                } else {
                    let answer = self.admit(slot, amount, id, waiver);
                    self.effects.answers.push((ticket, answer));
                }
            } else if self.is_in_turn(slot, waiter) {
                break;
            } else {
                place += 1;
            }
        }
        let meter = &mut self.meters[slot];
        if meter.waiters.is_empty() {
            meter.waiters.shrink_to_fit();
        }
        if meter.impatient_amount <= meter.credit() || meter.can_never_fit(meter.impatient_amount) {
            meter.impatient_amount = 0;
        }
    }

    /// Turns away the waiters that came before the report `asked_in`, and that holds keep above `ceiling`.
    pub(super) fn dismiss_held_out(&mut self, slot: Slot, ceiling: u64, asked_in: u64) {
        let mut place = 0;
        while let Some(waiter) = self.meters[slot].waiters.get(place).filter(|waiter| waiter.came_after < asked_in) {
            let meter = &self.meters[slot];
            if waiter.amount > ceiling.saturating_sub(meter.counts.total).saturating_sub(meter.held()) {
                self.dismiss(slot, place, Outcome::Held);
            } else {
                place += 1;
            }
        }
    }

    /// Turns all of the slot's waiters away.
    pub(super) fn dismiss_all(&mut self, slot: Slot, outcome: Outcome) {
        while !self.meters[slot].waiters.is_empty() {
            self.dismiss(slot, 0, outcome);
        }
    }

    fn dismiss(&mut self, slot: Slot, place: usize, outcome: Outcome) {
        let waiter = self.dequeue(slot, place);
        let answer = self.turn_down(slot, &waiter, outcome);
        self.effects.answers.push((waiter.ticket, answer));
    }

    /// The answer to one that waits no longer: `outcome`, unless more is known by now, such as that its id is counted.
    fn turn_down(&mut self, slot: Slot, waiter: &Waiter, outcome: Outcome) -> Answer {
        if waiter.is_group {
            return self.refuse_group(waiter.ticket, outcome);
        }
        let outcome = self.decide(slot, waiter.amount, waiter.id.as_ref()).unwrap_or(outcome);
        self.conclude(slot, outcome, waiter.amount, waiter.id.as_ref())
    }
}
