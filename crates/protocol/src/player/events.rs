//! Deciding events: acquires, records, and the acquires that wait.

use super::disk::{Disk, Entry, Slot};
use super::meter::{Meter, Waiter};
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
        self.begin(now, slot);
        self.meters[slot].turned_away = false;
        let outcome = self.decide(slot, amount, id.as_ref()).or_else(|| {
            let may_pass = !self.meters[slot].waiters.iter().any(|waiter| self.is_in_turn(slot, waiter));
            (may_pass && amount <= self.meters[slot].credit())
                .then(|| self.count(slot, Operation::Acquire, amount, id.clone()))
        });
        let outcome = outcome.or_else(|| self.fall_back(slot, amount, &id));
        let outcome = outcome.or_else(|| match wait.filter(|_| self.find_room(slot)) {
            Some(Wait { ticket, deadline_us }) => {
                let waiters = &mut self.meters[slot].waiters;
                waiters.push_back(Waiter { ticket, amount, id, deadline_us });
                self.waiting.note(slot, waiters.len() - 1, waiters.len());
                None
            }
            None => {
                self.meters[slot].impatient_amount = amount;
                Some(Outcome::Unavailable)
            }
        });
        let answer = outcome.map(|outcome| self.meters[slot].answer(now, outcome));
        self.speak(slot);
        answer
    }

    /// Counts an acquire that has no credit as a record would be, if its tracker says so.
    fn fall_back(&mut self, slot: Slot, amount: u64, id: &Option<Name>) -> Option<Outcome> {
        self.falls_back(slot, amount).then(|| {
            self.count(slot, Operation::Acquire, amount, id.clone());
            Outcome::Degraded
        })
    }

    /// Whether one more acquire may wait on the slot, if need be in the place of one on a more crowded tracker.
    fn find_room(&mut self, slot: Slot) -> bool {
        if self.waiting.total >= self.settings.max_waiting
            && let Some(crowded) = self.waiting.crowded(self.meters[slot].waiters.len())
        {
            self.dismiss_unserved(crowded, self.meters[crowded].waiters.len() - 1, Outcome::Unavailable);
        }
        self.waiting.total < self.settings.max_waiting
    }

    /// Counts `amount`, whether or not it fits.
    pub fn record(&mut self, now: Now, slot: Slot, amount: u64, id: Option<Name>) -> Answer {
        self.begin(now, slot);
        self.meters[slot].turned_away = false;
        let outcome = self.precheck(slot, Operation::Record, amount, id.as_ref());
        let outcome = outcome.unwrap_or_else(|| self.count(slot, Operation::Record, amount, id));
        self.speak(slot);
        self.meters[slot].answer(now, outcome)
    }

    /// Withdraws a waiting acquire, and returns its answer. `None` means that it already has one.
    pub fn cancel(&mut self, now: Now, slot: Slot, ticket: Ticket) -> Option<Answer> {
        self.meters.get(slot)?;
        self.begin(now, slot);
        let waiters = &mut self.meters[slot].waiters;
        let place = waiters.iter().position(|waiter| waiter.ticket == ticket)?;
        let waiter = waiters.remove(place)?;
        self.waiting.note(slot, waiters.len() + 1, waiters.len());
        let outcome = self.decide(slot, waiter.amount, waiter.id.as_ref()).unwrap_or(Outcome::Unavailable);
        // One that was not in turn has held nobody up, and thousands of those may time out together.
        if self.is_in_turn(slot, &waiter) || self.meters[slot].waiters.is_empty() {
            self.serve(slot);
        }
        self.speak(slot);
        Some(self.meters[slot].answer(now, outcome))
    }

    /// The outcome of an event that needs no counting.
    fn precheck(&self, slot: Slot, operation: Operation, amount: u64, id: Option<&Name>) -> Option<Outcome> {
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
        let exhausted = || self.meters[slot].can_never_fit(amount).then_some(Outcome::Exhausted);
        self.precheck(slot, Operation::Acquire, amount, id).or_else(exhausted)
    }

    /// Whether later acquires must wait behind this one. They pass it when no credit can come for it.
    fn is_in_turn(&self, slot: Slot, waiter: &Waiter) -> bool {
        self.stage == Stage::Synced && waiter.amount <= self.meters[slot].terms.reach
    }

    fn count(&mut self, slot: Slot, operation: Operation, amount: u64, id: Option<Name>) -> Outcome {
        let merge = self.meters.queued_runs >= self.settings.max_queued;
        if let Some(id) = &id {
            let id = self.ids.remember(&self.meters[slot].tracker, operation, id, amount, self.now.wall_ms / 1000);
            self.entries.push(Entry::Id(id));
        }
        let event = self.edit_count(slot, |meter| meter.count(amount, id, merge));
        if let Some(event) = event.filter(|event| event.id.is_some()) {
            self.entries.push(Entry::Event { slot, counts: self.meters[slot].counts, event });
        }
        self.watch_idleness(slot);
        Outcome::Admitted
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
            let is_late = self.now.steady_us >= waiter.deadline_us;
            let decided = self.decide(slot, waiter.amount, waiter.id.as_ref());
            let outcome = match decided.or(is_late.then_some(Outcome::Unavailable)) {
                Some(outcome) => outcome,
                None if waiter.amount <= self.meters[slot].credit() => {
                    self.count(slot, Operation::Acquire, waiter.amount, waiter.id.clone())
                }
                None if self.falls_back(slot, waiter.amount) => {
                    self.count(slot, Operation::Acquire, waiter.amount, waiter.id.clone());
                    Outcome::Degraded
                }
                None if self.is_in_turn(slot, waiter) => break,
                None => {
                    place += 1;
                    continue;
                }
            };
            self.dismiss(slot, place, outcome);
        }
        let meter = &mut self.meters[slot];
        if meter.waiters.is_empty() {
            meter.waiters.shrink_to_fit();
        }
        if meter.impatient_amount <= meter.credit() || meter.can_never_fit(meter.impatient_amount) {
            meter.impatient_amount = 0;
        }
    }

    /// Turns all of the slot's waiters away.
    pub(super) fn dismiss_all(&mut self, slot: Slot, outcome: Outcome) {
        while !self.meters[slot].waiters.is_empty() {
            self.dismiss_unserved(slot, 0, outcome);
        }
    }

    /// Turns the waiter at `place` away, unless its id has been counted meanwhile.
    fn dismiss_unserved(&mut self, slot: Slot, place: usize, outcome: Outcome) {
        let waiter = &self.meters[slot].waiters[place];
        let known = self.precheck(slot, Operation::Acquire, waiter.amount, waiter.id.as_ref());
        self.dismiss(slot, place, known.unwrap_or(outcome));
    }

    /// Answers the waiter at `place`.
    fn dismiss(&mut self, slot: Slot, place: usize, outcome: Outcome) {
        let meter = &mut self.meters[slot];
        let waiter = meter.waiters.remove(place).expect("the caller has seen it");
        self.waiting.note(slot, meter.waiters.len() + 1, meter.waiters.len());
        self.effects.answers.push((waiter.ticket, meter.answer(self.now, outcome)));
    }
}
