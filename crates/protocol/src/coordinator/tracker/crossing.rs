//! Finding the event that crossed a mark or the threshold.
//!
//! Events from different players have no order of their own, so the coordinator gives them one: first whatever credit
//! has covered, in the order of its reports, then each player's queued records in turn.

use crate::MAX_COUNT;
use crate::book::{Book, Seat, Target};
use crate::coordinator::history::Firing;
use crate::definition::Mark;
use crate::message::{Counted, Report};

/// A place in one player's cumulative count.
pub(super) type Crossing = (Seat, u64);

/// Where the events that already have their place crossed `target`, if they did and an event was the cause.
pub(super) fn placed(book: &Book, target: Target) -> Option<Crossing> {
    let seat = book.latest()?;
    (book.gap(target) <= 0).then(|| (seat, (i128::from(book[seat].used) + book.gap(target)).max(0) as u64))
}

/// Places the whole queue of records of each of `seats` in turn, until one would cross `target`.
pub(super) fn place_until(book: &mut Book, target: Target, mut seats: impl Iterator<Item = Seat>) -> Option<Crossing> {
    seats.find_map(|seat| {
        let (account, gap) = (book[seat], book.gap(target));
        if gap > i128::from(account.total - account.used) {
            book.place(seat, account.total);
            return None;
        }
        (gap > 0).then(|| (seat, account.used + gap as u64))
    })
}

/// Fires `target`. The alarm names `event` if that is the one at the crossing.
pub(super) fn fire(book: &mut Book, target: Target, crossing: Option<Crossing>, event: Option<&Counted>) -> Firing {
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
        book.at_most() == book.at_least() && !(book.is_blurred() && (target.mark.is_some() || crossing.is_none()));
    Firing {
        total: total.min(MAX_COUNT),
        event_id: named.and_then(|(_, event)| event.id.clone()),
        exact: certain && (named.is_some() || crossing.is_none()),
        ..mark_fired(book, target, crossing.map(|(seat, _)| seat))
    }
}

/// Fires the mark `refusal`, if it waits and the seat's report names one. The total is exact if only that seat has credit.
pub(super) fn fire_refusal(book: &mut Book, seat: Seat, report: &Report) -> Option<Firing> {
    let event_id = report.refusal.as_ref()?.id.clone();
    book.targets().awaits_refusal().then(|| {
        let exact = book.at_most() - book.at_least() <= book[seat].credit() && book.held() == 0;
        let target = Target { value: book.threshold(), mark: Some(Mark::Refusal) };
        Firing { event_id, exact, ..mark_fired(book, target, Some(seat)) }
    })
}

fn mark_fired(book: &mut Book, target: Target, seat: Option<Seat>) -> Firing {
    book.targets_mut().mark_fired(target);
    let member = seat.map(|seat| book[seat].member);
    Firing { epoch: book.epoch(), span: book.span(), target, total: book.gone(), member, event_id: None, exact: false }
}
