//! Finding the event that crossed a mark or the threshold.
//!
//! Events from different players have no order of their own, so the coordinator gives them one: first whatever credit
//! has covered, in the order of its reports, then each player's queued records in turn.

use serde::{Deserialize, Serialize};

use super::Context;
use super::book::{Book, Target};
use super::roster::{MemberId, Presence};
use super::rounds::Step;
use super::seat::Seat;
use super::tracker::Tracker;
use crate::definition::Mark;
use crate::message::{Counted, Epoch, OrderKind, Report};
use crate::window::Span;
use crate::{MAX_COUNT, Name};

/// What an alarm is about.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum AlarmKind {
    /// The threshold.
    Threshold,
    /// A mark.
    Mark,
    /// The first acquire that was refused because the count is spent.
    Refusal,
}

/// A count has reached its threshold or a mark. The store keeps it as JSON.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Alarm {
    /// Its place among the cluster's alarms, from 1.
    pub seq: u64,
    /// What was reached.
    pub kind: AlarmKind,
    /// The tracker.
    pub tracker: Name,
    /// The number of the window, if the tracker has windows.
    pub window: Option<u64>,
    /// The count, which tells two in one window apart. The first release did not store it.
    #[serde(default)]
    pub epoch: Option<Epoch>,
    /// The threshold, or the mark's value.
    pub threshold: u64,
    /// The count just after the crossing event, with any credit that was written off.
    pub total: u64,
    /// Where the crossing event happened. `None` if a change or a write-off fired the alarm.
    pub player: Option<Name>,
    /// The crossing event's id, if it had one.
    pub event_id: Option<Name>,
    /// False if the alarm rests on credit whose use is unknown, or came after its event.
    pub exact: bool,
    /// When it fired, in milliseconds since the Unix epoch.
    pub time_ms: u64,
}

/// A place in one player's cumulative count.
type Crossing = (Seat, u64);

/// Where the events that already have their place crossed `target`, if they did and an event was the cause.
fn placed_crossing(book: &Book, target: Target) -> Option<Crossing> {
    let seat = book.latest.filter(|_| book.gap(target) <= 0)?;
    Some((seat, (i128::from(book.accounts()[seat].used) + book.gap(target)).max(0) as u64))
}

fn ring(
    tracker: &Name,
    book: &mut Book,
    target: Target,
    crossing: Option<Crossing>,
    event: Option<&Counted>,
    context: &mut Context,
) {
    let named = crossing.zip(event).filter(|&((_, position), event)| event.spans(position));
    let total = match named {
        Some(((seat, position), event)) => {
            book.place(seat, event.end);
            target.value.saturating_add(event.end - position)
        }
        None => {
            book.place_all();
            book.gone()
        }
    };
    let certain =
        book.at_most() == book.at_least() && !(book.is_blurred && (target.mark.is_some() || crossing.is_none()));
    let alarm = Alarm {
        total: total.min(MAX_COUNT),
        event_id: named.and_then(|(_, event)| event.id.clone()),
        exact: certain && (named.is_some() || crossing.is_none()),
        ..fire(tracker, book, target, crossing.map(|(seat, _)| seat), context)
    };
    context.alarms.push(alarm);
}

/// Notes that `target` has fired, and returns an alarm that names no event and is not exact.
fn fire(tracker: &Name, book: &mut Book, target: Target, seat: Option<Seat>, context: &mut Context) -> Alarm {
    book.mark_fired(target);
    context.history.note_fired(book.epoch, target);
    let member = seat.map(|seat| book.accounts()[seat].member);
    Alarm { total: book.gone(), ..context.new_alarm(tracker, book.epoch, book.span, target, member) }
}

impl Context {
    /// The next alarm, which names no event, is not exact, and takes the total to be just that of `target`.
    pub(super) fn new_alarm(
        &mut self,
        tracker: &Name,
        epoch: Epoch,
        span: Option<Span>,
        target: Target,
        member: Option<MemberId>,
    ) -> Alarm {
        self.cluster.last_alarm += 1;
        Alarm {
            seq: self.cluster.last_alarm,
            kind: match target.mark {
                None => AlarmKind::Threshold,
                Some(Mark::Refusal) => AlarmKind::Refusal,
                Some(_) => AlarmKind::Mark,
            },
            tracker: tracker.clone(),
            window: span.map(|span| span.number),
            epoch: Some(epoch),
            threshold: target.value,
            total: target.value,
            player: member.map(|member| self.roster[member].record.name.clone()),
            event_id: None,
            exact: false,
            time_ms: self.now.wall_ms,
        }
    }
}

/// Fires the mark `refusal`, if it waits and the seat's report names one. The total is exact if only that seat has credit.
pub(super) fn ring_refusal(tracker: &Name, book: &mut Book, seat: Seat, report: &Report, context: &mut Context) {
    let Some(refusal) = report.refusal.as_ref().filter(|_| book.awaits_refusal()) else { return };
    let exact = book.at_most() - book.at_least() <= book.accounts()[seat].credit() && book.held() == 0;
    let target = Target { value: book.threshold(), mark: Some(Mark::Refusal) };
    let alarm = Alarm { event_id: refusal.id.clone(), exact, ..fire(tracker, book, target, Some(seat), context) };
    context.alarms.push(alarm);
}

impl Tracker {
    fn ring(&mut self, target: Target, crossing: Option<Crossing>, context: &mut Context) {
        let event = crossing.and_then(|(seat, _)| self.exchanges[seat].event.as_deref());
        ring(&self.name, &mut self.book, target, crossing, event, context);
        self.disturbed |= target.mark.is_some();
    }

    fn knows_event(&self, (seat, position): Crossing) -> bool {
        self.exchanges[seat].event.as_ref().is_some_and(|event| event.spans(position))
    }

    /// Fires at once if the last report leaves nothing to ask, even while a collection is under way.
    pub(super) fn ring_if_certain(&mut self, context: &mut Context) -> bool {
        let Some(target) = self.book.reached() else { return false };
        let certain = !self.change_is_open && self.locating.is_none() && self.book.at_most() == self.book.at_least();
        let crossing = placed_crossing(&self.book, target).filter(|&crossing| certain && self.knows_event(crossing));
        if crossing.is_some() {
            self.ring(target, crossing, context);
        }
        crossing.is_some()
    }

    /// Fires `target`, or asks which event crossed it. No reachable player holds credit, so the counts stand still.
    pub(super) fn find_crossing(&mut self, target: Target, context: &mut Context) -> Step {
        let crossing = placed_crossing(&self.book, target).or_else(|| self.place_until(target));
        match crossing.filter(|&crossing| !self.knows_event(crossing)) {
            Some((seat, position)) if self.book.accounts()[seat].is_live() => {
                self.locating = crossing;
                self.order(seat, OrderKind::Locate { position }, context);
            }
            Some((seat, _)) if self.book.accounts()[seat].presence == Presence::Lapsed => return Step::Wait,
            _ => self.ring(target, crossing, context),
        }
        Step::Again
    }

    /// Places whole queues of records until one would cross `target`.
    fn place_until(&mut self, target: Target) -> Option<Crossing> {
        // The oldest request goes first, so that with events one at a time the latest is the one that crosses.
        let seats: Vec<Seat> = self.turns.iter().copied().chain(self.exchanges.seats()).collect();
        seats.into_iter().find_map(|seat| {
            let (account, gap) = (self.book.accounts()[seat], self.book.gap(target));
            if gap > i128::from(account.total - account.used) {
                self.book.place(seat, account.total);
                return None;
            }
            (gap > 0).then(|| (seat, account.used + gap as u64))
        })
    }

    /// Fires on the answer to `Locate`. If the player was lost before it answered, the search starts again.
    pub(super) fn ring_located(&mut self, context: &mut Context) -> Step {
        let crossing = self.locating.take().filter(|&(seat, _)| self.book.accounts()[seat].is_live());
        if let Some(target) = self.book.reached().filter(|_| crossing.is_some() && !self.change_is_open) {
            self.ring(target, crossing, context);
        }
        Step::Again
    }

    /// Fires what a report on the past window shows to have been reached. Nobody can be asked any more.
    pub(super) fn ring_past<'a>(&mut self, event_of: impl Fn(Seat) -> Option<&'a Counted>, context: &mut Context) {
        let Some(book) = self.previous.as_deref_mut() else { return };
        book.place_all();
        while let Some(target) = book.reached() {
            let crossing = placed_crossing(book, target);
            ring(&self.name, book, target, crossing, crossing.and_then(|(seat, _)| event_of(seat)), context);
        }
    }

    /// With every count in, arms the alarms that now lie ahead and fires those that the change has passed.
    pub(super) fn finish_change(&mut self, context: &mut Context) {
        self.change_is_open = false;
        self.book.place_all();
        self.book.rearm();
        while let Some(target) = self.book.reached() {
            self.ring(target, None, context);
        }
    }

    /// Drops the last reporter's event, which can cross nothing while the pool has room.
    pub(super) fn forget_event(&mut self) {
        if let Some(seat) = self.book.latest {
            self.exchanges[seat].event = None;
        }
    }
}
