//! Hearing from every player of a tracker, for a change or an exact read.
//!
//! A change calls all credit back first. A read takes none away and holds nobody up: each player gives its count at some
//! moment during the call, so their sum lies between the true totals at the call's start and at its end.

use super::book::Account;
use super::context::Context;
use super::roster::Presence;
use super::seat::{BySeat, Seat};
use super::tracker::Tracker;
use super::{Status, Ticket};
use crate::message::OrderKind;
use crate::{MAX_COUNT, Name};

/// Where one call stands with one player.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Hearing {
    Unasked,
    /// In the order with this number.
    Asked(u64),
    Heard,
    Unreached,
}

/// What a tracker owes to operators.
#[derive(Debug, Default)]
pub(super) struct Sweep {
    /// The definition has changed, and all credit must be called back before anything else is ordered.
    pub is_due: bool,
    /// The calls that wait, each with the seats that there were when it began.
    calls: Vec<(Ticket, BySeat<Hearing>)>,
}

/// One tracker's part of a call, once it is done.
#[derive(Debug)]
pub(super) struct Swept {
    pub ticket: Ticket,
    /// `None` if the tracker is gone.
    pub status: Option<Status>,
    pub unreached: Vec<Name>,
}

impl Swept {
    pub fn gone(ticket: Ticket) -> Self {
        Self { ticket, status: None, unreached: Vec::new() }
    }
}

impl Sweep {
    pub fn has_calls(&self) -> bool {
        !self.calls.is_empty()
    }

    /// Whether some call has yet to hear from the seat, or has given up on it.
    pub fn lacks(&self, seat: Seat) -> bool {
        self.calls.iter().any(|(_, seats)| seats.get(seat).is_some_and(|&hearing| hearing != Hearing::Heard))
    }

    /// Carries the calls over to a new count. `old_seats` has the seat that each player had in the last.
    pub fn reseat(&mut self, old_seats: &BySeat<Seat>) {
        for (_, seats) in &mut self.calls {
            *seats = old_seats.values().map(|&old| seats.get(old).copied().unwrap_or(Hearing::Heard)).collect();
        }
    }

    /// Ends every call, and returns their tickets.
    pub fn take_calls(&mut self) -> Vec<Ticket> {
        std::mem::take(&mut self.calls).into_iter().map(|(ticket, _)| ticket).collect()
    }

    fn hearings(&mut self, seat: Seat) -> impl Iterator<Item = &mut Hearing> {
        self.calls
            .iter_mut()
            .filter(move |(_, seats)| seats.get(seat).is_some())
            .map(move |(_, seats)| &mut seats[seat])
    }

    /// The order `seq` calls for an answer, which will serve every call that has begun.
    pub fn note_question(&mut self, seat: Seat, seq: u64) {
        self.hearings(seat).filter(|it| **it == Hearing::Unasked).for_each(|it| *it = Hearing::Asked(seq));
    }

    pub fn note_report(&mut self, seat: Seat, ack: u64) {
        let is_answered = |it: &&mut Hearing| matches!(**it, Hearing::Asked(seq) if seq <= ack);
        self.hearings(seat).filter(is_answered).for_each(|it| *it = Hearing::Heard);
    }

    /// Stops waiting for a player that is not in step. An onlooker has no more to say, nor has one that is retired, or
    /// has stopped with no holds.
    pub fn give_up(&mut self, seat: Seat, account: &Account) {
        let is_done = account.is_onlooker
            || account.presence == Presence::Retired
            || (account.presence == Presence::Left && account.pinned == 0);
        let end = if is_done { Hearing::Heard } else { Hearing::Unreached };
        self.hearings(seat).filter(|it| it.is_open()).for_each(|it| *it = end);
    }
}

impl Hearing {
    fn is_open(self) -> bool {
        matches!(self, Self::Unasked | Self::Asked(_))
    }
}

impl Tracker {
    pub(super) fn add_call(&mut self, ticket: Ticket) {
        self.sweep.calls.push((ticket, self.exchanges.seats().map(|_| Hearing::Unasked).collect()));
    }

    /// Asks the players that some call has yet to ask, and answers the calls that have heard all that they will.
    pub(super) fn serve_calls(&mut self, context: &mut Context) {
        if !self.sweep.has_calls() || self.sweep.is_due {
            return;
        }
        for seat in self.exchanges.seats() {
            if !self.is_in_step(seat, context) || self.is_overdue(seat, context) {
                self.sweep.give_up(seat, &self.book.accounts()[seat]);
            }
            // One question at a time, since a report that crosses an order asks for nothing.
            if self.exchanges[seat].owed.is_none() && self.sweep.hearings(seat).any(|it| *it == Hearing::Unasked) {
                self.order(seat, OrderKind::Read, context);
            }
        }
        let is_done =
            |(_, seats): &mut (_, BySeat<Hearing>)| !self.change_is_open && !seats.values().any(|it| it.is_open());
        for (ticket, seats) in self.sweep.calls.extract_if(.., is_done).collect::<Vec<_>>() {
            let swept = self.swept(ticket, &seats, context);
            context.swept.push(swept);
        }
        if !self.sweep.has_calls() {
            self.sweep.calls.shrink_to_fit();
        }
    }

    fn swept(&self, ticket: Ticket, seats: &BySeat<Hearing>, context: &Context) -> Swept {
        let mut status = self.status(context);
        let (mut at_most, mut unreached) = (status.current.at_least, Vec::new());
        for (seat, account) in self.book.accounts().iter() {
            // A seat that is newer than the call had counted nothing when it began.
            let hearing = seats.get(seat).copied().unwrap_or(Hearing::Heard);
            if hearing != Hearing::Heard || account.presence == Presence::Retired {
                at_most = at_most.saturating_add(account.credit()).min(MAX_COUNT);
            }
            if hearing == Hearing::Unreached {
                unreached.push(context.roster[account.member].record.name.clone());
            }
        }
        status.current.at_most = at_most;
        Swept { ticket, status: Some(status), unreached }
    }
}
