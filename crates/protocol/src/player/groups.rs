//! Events that take effect on all of their trackers or on none: reserves, and acquires and records with several parts.
//!
//! With credit in hand for each part, such a *group* commits at once. Otherwise it waits at the first part that lacks
//! credit, in the order of the names, with a brief pin on each part before that. Since every player goes by the same
//! order, no two groups can wait for each other.

use std::collections::BTreeMap;

use super::answer::{Answer, Outcome};
use super::credit::{Pin, Purpose};
use super::deadlines::Deadlines;
use super::disk::{Disk, Entry, Slot};
use super::event::{Operation, Parts, Ticket};
use super::ids::Ids;
use super::link::Link;
use super::trackers::{Trackers, Waiver};
use crate::compat::Ability;
use crate::{Name, Now};

/// A group drops its pins once it has waited this long and this many round trips, and goes on waiting without them.
const BRIEF_US: u64 = 250_000;
const BRIEF_ROUND_TRIPS: u64 = 4;

/// What a group does once it has its credit.
#[derive(Clone, Debug)]
pub(super) enum Goal {
    Count(Operation, Option<Name>),
    Hold { id: Name, ttl_ms: u64 },
}

#[derive(Clone, Copy, Debug)]
struct GroupPart {
    slot: Slot,
    amount: u64,
    /// Its place in the caller's list.
    place: u8,
    pin: Option<Pin>,
    /// The id has already taken effect on this tracker.
    is_done: bool,
}

impl GroupPart {
    /// `turn` is the slot at which the group has waited its turn.
    fn has_credit(&self, trackers: &Trackers<impl Disk>, link: &Link, turn: Option<Slot>) -> bool {
        let meter = &trackers[self.slot];
        self.pin.is_some() || (self.amount <= meter.spare() && (turn == Some(self.slot) || meter.may_pass(link)))
    }

    fn can_go(&self, trackers: &Trackers<impl Disk>, link: &Link, turn: Option<Slot>) -> bool {
        let needs_none = self.is_done || self.amount == 0;
        needs_none || self.has_credit(trackers, link, turn) || trackers.waiver(link, self.slot, self.amount).is_some()
    }

    fn unpin(&mut self, trackers: &mut Trackers<impl Disk>, link: &mut Link) {
        self.pin.take().inspect(|&pin| trackers.unpin(link, self.slot, pin));
    }

    fn answer(&self, trackers: &Trackers<impl Disk>, now: Now, outcome: Outcome) -> Answer {
        Answer { part: self.place, ..trackers[self.slot].answer(now, outcome) }
    }

    /// The outcome of a reserve that needs no new hold.
    fn precheck_hold(&self, trackers: &Trackers<impl Disk>, link: &Link, ids: &Ids, id: &Name) -> Option<Outcome> {
        let is_known = |operation| ids.amount(trackers[self.slot].tracker(), operation, id).is_some();
        match trackers.holds().get(self.slot, id).filter(|hold| !hold.stored.is_orphan) {
            _ if !trackers[self.slot].is_defined() => Some(Outcome::UnknownTracker),
            // Any input can answer a reserve that waits, and after a freeze it may come before the tick.
            Some(hold) if hold.expires_us <= link.now().steady_us => Some(Outcome::Ended),
            Some(hold) if hold.stored.amount != self.amount => Some(Outcome::Conflict { counted: hold.stored.amount }),
            Some(hold) if trackers.is_unconfirmed(link, &hold.stored) => Some(Outcome::Unavailable),
            Some(_) => Some(Outcome::Admitted),
            None => (is_known(Operation::Settle) || is_known(Operation::Reserve)).then_some(Outcome::Ended),
        }
    }
}

#[derive(Debug)]
pub(super) struct Group {
    goal: Goal,
    /// In the order of their names. Each has a handle on its slot.
    parts: Vec<GroupPart>,
    /// Which of them it waits at.
    blocked: usize,
    /// The slot at which it has just waited its turn, so that it may go ahead of the waiters there.
    turn: Option<Slot>,
    /// When it drops its pins, if it has any.
    unpin_us: Option<u64>,
}

impl Group {
    pub fn open(trackers: &mut Trackers<impl Disk>, given: &Parts, goal: Goal) -> Result<Self, Answer> {
        let mut parts = Vec::with_capacity(given.len());
        for (place, part) in (0..).zip(given.iter()) {
            let slot = trackers.open(&part.tracker).map_err(|outcome| Answer { part: place, ..outcome.into() })?;
            parts.push(GroupPart { slot, amount: part.amount, place, pin: None, is_done: false });
        }
        parts.sort_by_key(|part| &given[usize::from(part.place)].tracker);
        for part in &parts {
            trackers.meters_mut().add_handle(part.slot);
            trackers[part.slot].try_again();
        }
        Ok(Self { goal, parts, blocked: 0, turn: None, unpin_us: None })
    }

    pub fn close(mut self, trackers: &mut Trackers<impl Disk>, link: &mut Link) {
        self.parts.iter_mut().for_each(|part| part.unpin(trackers, link));
        self.parts.iter().for_each(|part| trackers.meters_mut().drop_handle(part.slot));
    }

    fn id(&self) -> Option<&Name> {
        match &self.goal {
            Goal::Count(_, id) => id.as_ref(),
            Goal::Hold { id, .. } => Some(id),
        }
    }

    fn is_record(&self) -> bool {
        matches!(self.goal, Goal::Count(Operation::Record, _))
    }

    /// Brings the parts up to date, and returns the answer that no credit would change, if there is one.
    pub fn judge(&mut self, trackers: &mut Trackers<impl Disk>, link: &mut Link, ids: &mut Ids) -> Option<Answer> {
        for part in &mut self.parts {
            trackers.meters_mut().serve_later_if_changed(part.slot);
            trackers.update(link, part.slot);
            part.pin.take_if(|pin| trackers[part.slot].credit().has_dropped(*pin));
        }
        for part in &mut self.parts {
            let known = match &self.goal {
                Goal::Count(operation, id) => ids.precheck(&trackers[part.slot], *operation, part.amount, id.as_ref()),
                Goal::Hold { id, .. } => part.precheck_hold(trackers, link, ids, id),
            };
            match known {
                None | Some(Outcome::Admitted) => part.is_done = known.is_some(),
                Some(outcome) => return Some(part.answer(trackers, link.now(), outcome)),
            }
        }
        let left = self.parts.iter().filter(|part| !part.is_done).count();
        match self.goal {
            _ if left == 0 => Some(self.commit(trackers, link, ids)),
            Goal::Count(Operation::Record, _) => None,
            _ if link.patience_ms().is_some() && !link.revision().has(Ability::Holds) => {
                Some(Outcome::Unsupported.into())
            }
            Goal::Hold { .. } if !trackers.holds().has_room_for(left) => Some(Outcome::TooManyHolds.into()),
            _ => self.refuse_if_spent(trackers, link.now()),
        }
    }

    /// Of several trackers that refuse, the caller hears of the one that it must wait longest for.
    fn refuse_if_spent(&self, trackers: &mut Trackers<impl Disk>, now: Now) -> Option<Answer> {
        let answers = self.parts.iter().rev().filter_map(|part| {
            let is_spent = !part.is_done && trackers.is_spent_for(part.slot, part.amount);
            is_spent.then(|| self.refuse_at(trackers, now, part, Outcome::Exhausted))
        });
        answers.max_by_key(|answer| (answer.too_large, answer.window_left_us.unwrap_or(u64::MAX)))
    }

    fn refuse_at(&self, trackers: &mut Trackers<impl Disk>, now: Now, part: &GroupPart, outcome: Outcome) -> Answer {
        Answer { part: part.place, ..trackers[part.slot].refuse(now, outcome, part.amount, self.id()) }
    }

    /// Refuses the group at the part that blocks it.
    pub fn refuse(&self, trackers: &mut Trackers<impl Disk>, now: Now, outcome: Outcome) -> Answer {
        match &self.parts[self.blocked] {
            // A retry may have counted this part meanwhile, and then no hold keeps it out.
            part if part.is_done => part.answer(trackers, now, Outcome::Unavailable),
            part => self.refuse_at(trackers, now, part, outcome),
        }
    }

    /// Finds the first part that lacks credit, and returns its slot and amount.
    pub fn block(&mut self, trackers: &Trackers<impl Disk>, link: &Link, turn: Option<Slot>) -> Option<(Slot, u64)> {
        self.turn = turn;
        self.blocked = self.parts.iter().position(|part| !self.is_record() && !part.can_go(trackers, link, turn))?;
        Some((self.parts[self.blocked].slot, self.parts[self.blocked].amount))
    }

    /// Has credit asked for on each part that lacks it and has no waiter, so that their round trips overlap.
    pub fn ask_for_the_rest(&self, trackers: &mut Trackers<impl Disk>, link: &Link, waits: bool) {
        for part in &self.parts[self.blocked + usize::from(waits)..] {
            if !part.can_go(trackers, link, self.turn) {
                trackers[part.slot].note_impatient(part.amount);
            }
        }
    }

    /// Pins the parts before the one that blocks the group, and no others.
    pub fn pin(&mut self, trackers: &mut Trackers<impl Disk>, link: &mut Link) {
        let (before, rest) = self.parts.split_at_mut(self.blocked);
        rest.iter_mut().for_each(|part| part.unpin(trackers, link));
        for part in before.iter_mut().filter(|it| it.pin.is_none() && !it.is_done && it.amount > 0) {
            if part.has_credit(trackers, link, self.turn) && !trackers.is_shadow(part.slot) {
                part.pin = Some(trackers[part.slot].credit_mut().pin(Purpose::Brief, part.amount));
            }
        }
        let brief_us = BRIEF_US.max(BRIEF_ROUND_TRIPS * link.round_trip().estimate_us());
        let has_pins = before.iter().any(|part| part.pin.is_some());
        self.unpin_us = has_pins.then(|| self.unpin_us.unwrap_or(link.now().steady_us + brief_us));
    }

    pub fn commit(&mut self, trackers: &mut Trackers<impl Disk>, link: &mut Link, ids: &mut Ids) -> Answer {
        let (id, is_record, now) = (self.id().cloned(), self.is_record(), link.now());
        let (mut outcome, mut would_refuse) = (Outcome::Admitted, false);
        for part in &mut self.parts {
            let GroupPart { slot, amount, is_done, .. } = *part;
            let needs_credit = !is_done && !is_record && amount > 0;
            let is_waived = needs_credit && (trackers.is_shadow(slot) || !part.has_credit(trackers, link, self.turn));
            if is_waived && let Some(waiver) = trackers.waiver(link, slot, amount) {
                would_refuse |= trackers[slot].would_refuse(now, amount, id.as_ref());
                outcome = if waiver == Waiver::Fallback { Outcome::Degraded } else { outcome };
            }
            match &self.goal {
                Goal::Count(..) if is_done => {}
                Goal::Count(operation, id) => {
                    part.unpin(trackers, link);
                    trackers.count_once(link, ids, *operation, slot, amount, id.clone());
                    // A slot is written on its own, and the journal takes all parts or none.
                    let counts = id.is_none().then_some(Entry::Counts(slot, trackers[slot].counts()));
                    trackers.journal().extend(counts);
                }
                Goal::Hold { id, ttl_ms } if is_done => trackers.extend_hold(now, slot, id, *ttl_ms),
                Goal::Hold { id, ttl_ms } => {
                    let pin = (needs_credit && !is_waived).then(|| match part.pin.take() {
                        Some(brief) => trackers[slot].credit_mut().keep(brief),
                        None => trackers[slot].credit_mut().pin(Purpose::Hold, amount),
                    });
                    trackers.add_hold(link, slot, id, amount, *ttl_ms, pin);
                }
            }
        }
        Answer { would_refuse, ..Answer::least_left(self.parts.iter().map(|it| it.answer(trackers, now, outcome))) }
    }
}

/// The groups that wait.
#[derive(Debug, Default)]
pub(super) struct Groups {
    by_ticket: BTreeMap<Ticket, Group>,
    by_unpin_us: Deadlines<Ticket>,
}

impl Groups {
    pub fn next_timer_us(&self) -> Option<u64> {
        self.by_unpin_us.next()
    }

    /// The slot at which the group waits.
    pub fn slot_of(&self, ticket: Ticket) -> Option<Slot> {
        self.by_ticket.get(&ticket).map(|group| group.parts[group.blocked].slot)
    }

    pub fn take(&mut self, ticket: Ticket) -> Group {
        let group = self.by_ticket.remove(&ticket).expect("each waiter of a group has one");
        self.by_unpin_us.shift(ticket, group.unpin_us, None);
        group
    }

    pub fn put(&mut self, ticket: Ticket, group: Group) {
        self.by_unpin_us.shift(ticket, None, group.unpin_us);
        self.by_ticket.insert(ticket, group);
    }

    /// Drops the pins whose time is up.
    pub fn tick(&mut self, trackers: &mut Trackers<impl Disk>, link: &mut Link) {
        while let Some(ticket) = self.by_unpin_us.first_due(link.now().steady_us) {
            let mut group = self.take(ticket);
            group.parts.iter_mut().for_each(|part| part.unpin(trackers, link));
            self.put(ticket, Group { unpin_us: None, ..group });
        }
    }
}
