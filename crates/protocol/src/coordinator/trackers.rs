//! All the trackers, when each is next due, and which must be stored.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Bound::{Excluded, Included, Unbounded};

use super::calls::Polled;
use super::clock::Clock;
use super::fleet::{Fleet, Roster};
use super::history::History;
use super::ready::Ticket;
use super::stored::{Changes, TrackerRecord};
use super::tracker::{Input, Reaction, Tracker, Urgency};
use crate::Name;
use crate::presence::MemberId;

#[derive(Debug)]
struct Tracked {
    tracker: Tracker,
    /// It is among those that a later flush stores.
    is_postponed: bool,
    /// Its place among the reviews.
    review_ms: Option<u64>,
}

/// What the trackers wait for.
#[derive(Debug, Default)]
struct Agenda {
    /// The next deadline of each round that has one, by the uptime.
    timers: BTreeSet<(u64, Name)>,
    /// When each tracker is next due for a look, by the cluster's time.
    reviews: BTreeSet<(u64, Name)>,
    /// Those that would have granted, had a new leader been greeted.
    stalled: BTreeSet<Name>,
    /// Those that the next flush stores, and those that some later one does.
    dirty: BTreeSet<Name>,
    postponed: Vec<Name>,
    /// Those that are gone, and whose records later flushes remove.
    removals: Vec<Name>,
    polled: Vec<Polled>,
    /// How many rounds have begun since the start.
    rounds: u64,
}

impl Agenda {
    /// Has the tracker reviewed by its first deadline after `after_ms`.
    fn schedule(&mut self, tracked: &mut Tracked, after_ms: u64) {
        let at_ms = tracked.tracker.next_deadline_ms(after_ms);
        if let Some(at_ms) = at_ms.filter(|&at_ms| tracked.review_ms.is_none_or(|review_ms| at_ms < review_ms)) {
            let name = tracked.tracker.counts().name();
            tracked.review_ms.replace(at_ms).inspect(|&before_ms| _ = self.reviews.remove(&(before_ms, name.clone())));
            self.reviews.insert((at_ms, name.clone()));
        }
    }

    fn visit(
        &mut self,
        tracked: &mut Tracked,
        input: Input<'_>,
        clock: &Clock,
        fleet: &mut Fleet,
        history: &mut History,
    ) -> Reaction {
        let Tracked { tracker, is_postponed, .. } = tracked;
        let (wake_us, rounds) = (tracker.wake_us(), tracker.rounds());
        let mut reaction = tracker.take(input, *is_postponed, clock, fleet, history);
        let name = tracker.counts().name();
        if tracker.wake_us() != wake_us {
            wake_us.inspect(|&at_us| _ = self.timers.remove(&(at_us, name.clone())));
            self.timers.extend(tracker.wake_us().map(|at_us| (at_us, name.clone())));
        }
        match reaction.urgency {
            Urgency::Now => *is_postponed = false,
            Urgency::Later if !std::mem::replace(is_postponed, true) => self.postponed.push(name.clone()),
            _ => {}
        }
        self.dirty.extend((reaction.urgency == Urgency::Now || reaction.is_tied).then(|| name.clone()));
        self.stalled.extend(reaction.is_stalled.then(|| name.clone()));
        self.polled.append(&mut reaction.polled);
        self.rounds += tracker.rounds() - rounds;
        self.schedule(tracked, clock.wall_ms());
        reaction
    }
}

#[derive(Debug, Default)]
pub(super) struct Trackers {
    by_name: BTreeMap<Name, Box<Tracked>>,
    agenda: Agenda,
}

impl Trackers {
    pub fn len(&self) -> usize {
        self.by_name.len()
    }

    pub fn get(&self, name: &str) -> Option<&Tracker> {
        self.by_name.get(name).map(|tracked| &tracked.tracker)
    }

    pub fn contains(&self, name: &str) -> bool {
        self.by_name.contains_key(name)
    }

    /// Those whose names sort after `name`.
    pub fn after(&self, name: &str) -> impl Iterator<Item = (&Name, &Tracker)> + use<'_> {
        self.by_name.range::<str, _>((Excluded(name), Unbounded)).map(|(name, tracked)| (name, &tracked.tracker))
    }

    /// The tracker `name`, or all that it matches if it is a template.
    pub fn matching(&self, name: &Name) -> impl Iterator<Item = &Name> {
        let names = self.by_name.range::<str, _>((Included(name.strip_suffix('*').unwrap_or(name)), Unbounded));
        names
            .map(|(other, _)| other)
            .take_while(move |&other| other == name || (name.is_template() && name.matches(other)))
    }

    pub fn swept_since(&self, number: u64) -> Vec<Name> {
        self.after("").filter(|(_, tracker)| tracker.is_swept_since(number)).map(|(name, _)| name.clone()).collect()
    }

    pub fn rounds(&self) -> u64 {
        self.agenda.rounds
    }

    pub fn insert(&mut self, tracker: Tracker, clock: &Clock) {
        // One that is loaded may have passed a deadline while no coordinator ran.
        let after_ms = if tracker.counts().open_book(clock).is_some() { clock.wall_ms() } else { 0 };
        let mut tracked = Box::new(Tracked { tracker, is_postponed: false, review_ms: None });
        self.agenda.schedule(&mut tracked, after_ms);
        self.by_name.insert(tracked.tracker.counts().name().clone(), tracked);
    }

    /// Ends the tracker, if it is in memory, and has its record removed.
    pub fn remove(&mut self, name: &Name, clock: &Clock, fleet: &mut Fleet, history: &mut History) {
        if let Some(tracked) = self.by_name.remove(name) {
            tracked.tracker.wake_us().inspect(|&at_us| _ = self.agenda.timers.remove(&(at_us, name.clone())));
            tracked.review_ms.inspect(|&at_ms| _ = self.agenda.reviews.remove(&(at_ms, name.clone())));
            tracked.tracker.end(clock, fleet, history).into_iter().for_each(|ticket| self.note_gone(ticket));
        }
        self.agenda.removals.push(name.clone());
    }

    // Inputs.

    pub fn visit(
        &mut self,
        name: &Name,
        input: Input<'_>,
        clock: &Clock,
        fleet: &mut Fleet,
        history: &mut History,
    ) -> Option<Reaction> {
        Some(self.agenda.visit(self.by_name.get_mut(name)?, input, clock, fleet, history))
    }

    pub fn visit_all(&mut self, input: Input<'_>, clock: &Clock, fleet: &mut Fleet, history: &mut History) {
        self.by_name.values_mut().for_each(|tracked| _ = self.agenda.visit(tracked, input, clock, fleet, history));
    }

    /// Tells the member's trackers of its new presence. Returns whether it has pins in a current count.
    pub fn follow(&mut self, member: MemberId, clock: &Clock, fleet: &mut Fleet, history: &mut History) -> bool {
        let mut has_pins = false;
        for tracked in self.by_name.values_mut() {
            let counts = tracked.tracker.counts();
            if counts.books().any(|book| book.find(member).is_some()) {
                has_pins |= counts.book().account_of(member).is_some_and(|account| account.pinned > 0);
                self.agenda.visit(tracked, Input::Presence(member), clock, fleet, history);
            }
        }
        has_pins
    }

    /// Has the cluster's time follow the wall clock. Returns the trackers that need a sweep, since it has gone back.
    pub fn accept_clock(&mut self, clock: &mut Clock, fleet: &mut Fleet, history: &mut History) -> Vec<Name> {
        // The record of a tracker that the wrong time has dropped must not come back to life.
        self.store_removals(usize::MAX);
        let (from_ms, is_rewind) = (clock.wall_ms(), clock.now().wall_ms < clock.wall_ms());
        let trackers = self.by_name.values_mut().map(|tracked| &mut tracked.tracker);
        let mut trackers: Vec<_> = trackers.filter(|it| is_rewind && it.counts().book().span().is_some()).collect();
        trackers.iter_mut().for_each(|tracker| tracker.roll(clock, fleet, history));
        clock.accept();
        trackers.iter_mut().for_each(|tracker| tracker.rewind(from_ms, clock));
        let names: Vec<_> = trackers.iter().map(|tracker| tracker.counts().name().clone()).collect();
        self.agenda.dirty.extend(names.iter().cloned());
        names
    }

    pub fn is_review_due(&self, wall_ms: u64) -> bool {
        self.agenda.reviews.first().is_some_and(|&(at_ms, _)| at_ms <= wall_ms)
    }

    /// Looks at the trackers that are due. Returns those whose count must go into the history, and those to drop.
    pub fn review(&mut self, is_declared: impl Fn(&Name) -> bool, clock: &Clock) -> (Vec<Name>, Vec<Name>) {
        let (mut ended, mut stale, wall_ms) = (Vec::new(), Vec::new(), clock.wall_ms());
        while self.is_review_due(wall_ms)
            && let Some((_, name)) = self.agenda.reviews.pop_first()
        {
            let tracked = self.by_name.get_mut(&name).expect("a tracker takes its review with it");
            tracked.review_ms = None;
            tracked.tracker.rest_if_done(wall_ms);
            self.agenda.schedule(tracked, wall_ms);
            if tracked.tracker.counts().is_to_close(clock) {
                ended.push(name);
            } else if tracked.tracker.is_stale(wall_ms) && !is_declared(&name) {
                stale.push(name);
            }
        }
        (ended, stale)
    }

    /// Takes out of `members` those that have more to say of some count.
    pub fn keep_known(&self, members: &mut BTreeSet<MemberId>, wall_ms: u64, roster: &Roster) {
        self.by_name.values().for_each(|tracked| tracked.tracker.keep_known(members, wall_ms, roster));
    }

    /// Folds the accounts of `members` into sums, and has the next flush store every record that may name them.
    pub fn fold(&mut self, members: &BTreeSet<MemberId>) {
        let folded =
            self.by_name.iter_mut().filter_map(|(name, tracked)| tracked.tracker.fold(members).then(|| name.clone()));
        self.agenda.dirty.extend(folded);
        self.store_everything();
    }

    // What is due.

    /// The first deadline, which is at once if records are left to remove.
    pub fn next_wake_us(&self) -> Option<u64> {
        if self.agenda.removals.is_empty() { self.agenda.timers.first().map(|&(at_us, _)| at_us) } else { Some(0) }
    }

    pub fn next_due(&self, uptime_us: u64) -> Option<Name> {
        self.agenda.timers.first().filter(|(at_us, _)| *at_us <= uptime_us).map(|(_, name)| name.clone())
    }

    pub fn take_stalled(&mut self) -> BTreeSet<Name> {
        std::mem::take(&mut self.agenda.stalled)
    }

    /// A tracker that the call was waiting for is gone.
    pub fn note_gone(&mut self, ticket: Ticket) {
        self.agenda.polled.push(Polled { ticket, status: None, unreached: Vec::new() });
    }

    pub fn take_polled(&mut self) -> Vec<Polled> {
        std::mem::take(&mut self.agenda.polled)
    }

    // Storing.

    /// Has the next flush store the tracker, if there is one.
    pub fn store(&mut self, name: &Name) {
        self.agenda.dirty.extend(self.contains(name).then(|| name.clone()));
    }

    pub fn has_postponed(&self) -> bool {
        !self.agenda.postponed.is_empty()
    }

    /// Has the next flush store up to `count` of the trackers whose changes could wait.
    pub fn store_postponed(&mut self, count: usize) {
        let Agenda { postponed, dirty, .. } = &mut self.agenda;
        let is_postponed =
            |name: &Name| self.by_name.get_mut(name).is_some_and(|it| std::mem::take(&mut it.is_postponed));
        dirty.extend(postponed.drain(postponed.len().saturating_sub(count)..).filter(is_postponed));
    }

    pub fn store_removals(&mut self, count: usize) {
        let Agenda { removals, dirty, .. } = &mut self.agenda;
        dirty.extend(removals.drain(removals.len().saturating_sub(count)..));
    }

    pub fn store_everything(&mut self) {
        self.store_postponed(usize::MAX);
        self.store_removals(usize::MAX);
    }

    pub fn is_dirty(&self) -> bool {
        !self.agenda.dirty.is_empty()
    }

    pub fn take_changes(&mut self) -> Changes<Name, TrackerRecord> {
        let change = |name: Name| (name.clone(), self.by_name.get(&name).map(|tracked| tracked.tracker.record()));
        std::mem::take(&mut self.agenda.dirty).into_iter().map(change).collect()
    }
}
