//! One tracker: its counts, and a round while there is one. A tracker at rest is just what its record holds.

mod backoff;
mod counts;
mod courier;
mod crossing;
mod exchanges;
mod message_count;
mod polls;
mod round;
mod settings;
mod visit;

use std::collections::BTreeSet;

pub(super) use self::counts::Counts;
use self::message_count::MessageCount;
use self::round::Round;
use self::visit::Visit;
pub(super) use self::visit::{Input, Reaction, Urgency};
use super::clock::Clock;
use super::fleet::{Fleet, Roster};
use super::history::History;
use super::ready::Ticket;
use super::status::Status;
use super::stored::TrackerRecord;
use crate::ledger::Ledger;
use crate::presence::MemberId;

#[derive(Debug)]
pub(super) struct Tracker {
    counts: Counts,
    messages: MessageCount,
    round: Option<Box<Round>>,
    /// When it last had an input.
    active_ms: u64,
}

impl Tracker {
    pub fn new(counts: Counts) -> Self {
        let messages = MessageCount::new(0, &Ledger::default(), counts.book().remainder());
        Self { counts, messages, round: None, active_ms: 0 }
    }

    pub fn restore(counts: Counts, record: &TrackerRecord) -> Self {
        let messages = MessageCount::new(record.round, &record.ledger, counts.book().remainder());
        let round = (record.changing || record.sweeping).then(|| Box::new(Round::new(counts.book(), true)));
        Self { counts, messages, round, active_ms: 0 }
    }

    pub fn record(&self) -> TrackerRecord {
        let is_sweep_due = self.round.as_deref().is_some_and(Round::is_sweep_due);
        self.counts.record(is_sweep_due, self.messages.rounds(), self.messages.ledger())
    }

    pub fn counts(&self) -> &Counts {
        &self.counts
    }

    pub fn status(&self, clock: &Clock, roster: &Roster) -> Status {
        self.counts.status(self.messages.rounds(), self.messages.ledger(), clock, roster)
    }

    pub fn rounds(&self) -> u64 {
        self.messages.rounds()
    }

    /// Whether a player that has obeyed the sweeps up to `number` may have missed a change here.
    pub fn is_swept_since(&self, number: u64) -> bool {
        self.counts.last_sweep() > number || self.round.as_deref().is_some_and(Round::is_sweep_due)
    }

    /// When it needs [`Input::Wake`].
    pub fn wake_us(&self) -> Option<u64> {
        self.round.as_ref()?.exchanges().wake_us()
    }

    /// The first time after `after_ms` at which one of its counts ends or may be dropped, or its round may end.
    pub fn next_deadline_ms(&self, after_ms: u64) -> Option<u64> {
        let idle_ms = (!self.is_at_rest()).then(|| self.idle_ms());
        self.counts.deadlines_ms().chain(idle_ms).filter(|&at_ms| at_ms > after_ms).min()
    }

    /// Whether it has nothing to show for this window or the last, and nobody waits for it.
    pub fn is_stale(&self, wall_ms: u64) -> bool {
        let has_requests = self.round.as_ref().is_some_and(|round| round.exchanges().have_turns());
        !has_requests && self.counts.book().span().is_some_and(|span| span.forget_ms() <= wall_ms)
    }

    fn parts(&mut self) -> (&mut Counts, &mut MessageCount, &mut Round) {
        let round = self.round.get_or_insert_with(|| Box::new(Round::new(self.counts.book(), false)));
        (&mut self.counts, &mut self.messages, round)
    }

    /// `is_postponed` says that an earlier change has yet to be stored.
    pub fn take(
        &mut self,
        input: Input<'_>,
        is_postponed: bool,
        clock: &Clock,
        fleet: &mut Fleet,
        history: &mut History,
    ) -> Reaction {
        let reaction = Visit::new(self.parts(), clock, fleet, history).run(input, is_postponed);
        self.active_ms = clock.wall_ms();
        self.rest_if_done(clock.wall_ms());
        reaction
    }

    /// When it counts as idle. Trackers share these times, so that few commits are made for them.
    fn idle_ms(&self) -> u64 {
        let step_ms = self.counts.settings().idle_ms();
        (self.active_ms / step_ms + 2) * step_ms
    }

    pub fn rest_if_done(&mut self, wall_ms: u64) {
        // A new round would cost one of the paper's algorithms messages that the paper does not have.
        let is_idle = wall_ms >= self.idle_ms() && !self.counts.settings().keeps_paper_rounds();
        if self.round.take_if(|round| round.can_end(self.counts.book(), is_idle)).is_some() {
            self.messages.pack();
        }
    }

    pub fn is_at_rest(&self) -> bool {
        self.round.is_none()
    }

    /// Moves on to the current window, before the cluster's time goes back.
    pub fn roll(&mut self, clock: &Clock, fleet: &mut Fleet, history: &mut History) {
        Visit::new(self.parts(), clock, fleet, history).roll();
    }

    /// The cluster's time has gone back from `from_ms`. Credit that is out has a timer for the old end.
    pub fn rewind(&mut self, from_ms: u64, clock: &Clock) {
        self.counts.rewind(from_ms, clock);
        self.parts().2.require_sweep();
    }

    /// Closes its count for good. Returns the calls that were waiting for it.
    pub fn end(self, clock: &Clock, fleet: &mut Fleet, history: &mut History) -> Vec<Ticket> {
        self.counts.begin_closing(self.counts.definition(), clock, fleet, history);
        self.round.iter().flat_map(|round| round.exchanges().polls().tickets()).collect()
    }

    /// Takes out of `members` those that it still needs to know.
    pub fn keep_known(&self, members: &mut BTreeSet<MemberId>, wall_ms: u64, roster: &Roster) {
        if self.round.as_deref().is_some_and(Round::is_busy) {
            self.counts.books().flat_map(|book| book.accounts().values()).for_each(|it| _ = members.remove(&it.member));
        }
        self.counts.unsettled(wall_ms, roster).for_each(|member| _ = members.remove(&member));
    }

    /// Folds the accounts of `members` into sums. Returns whether it had any.
    pub fn fold(&mut self, members: &BTreeSet<MemberId>) -> bool {
        let has_any =
            self.counts.books().flat_map(|book| book.accounts().values()).any(|it| members.contains(&it.member));
        if has_any {
            let old_seats = self.counts.books_mut().map(|book| book.fold(|member| members.contains(&member)));
            let of_current = old_seats.collect::<Vec<_>>().pop().expect("there is a current book");
            self.round.iter_mut().for_each(|round| round.reseat(&of_current));
        }
        has_any
    }
}
