//! Hearing from every player of a tracker, for a change or an exact read.
//!
//! A change calls all credit back first. A read takes none away and holds nobody up: each player gives its count at some
//! moment during the call, so their sum lies between the true totals at the call's start and at its end.

use crate::MAX_COUNT;
use crate::book::{Account, Book, BySeat, Seat};
use crate::coordinator::calls::Polled;
use crate::coordinator::fleet::Roster;
use crate::coordinator::ready::Ticket;
use crate::coordinator::status::Status;
use crate::presence::Presence;

/// Where one call stands with one player.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Hearing {
    Unasked,
    /// In the order with this number.
    Asked(u64),
    Heard,
    Unreached,
    /// The player was retired, so nobody waited for it. It may yet come back before the call ends.
    WrittenOff,
}

impl Hearing {
    fn is_open(self) -> bool {
        matches!(self, Self::Unasked | Self::Asked(_))
    }
}

/// One call, and the seats that there were when it began.
#[derive(Debug)]
pub(super) struct Poll {
    ticket: Ticket,
    seats: BySeat<Hearing>,
}

impl Poll {
    /// The answer, in which the only credit in doubt is that of the players that were not heard.
    pub fn result(self, mut status: Status, book: &Book, roster: &Roster) -> Polled {
        let (mut at_most, mut unreached) = (status.current.at_least, Vec::new());
        for (seat, account) in book.accounts().iter() {
            // A seat that is newer than the call had counted nothing when it began.
            let hearing = self.seats.get(seat).copied().unwrap_or(Hearing::Heard);
            if hearing != Hearing::Heard || account.presence == Presence::Retired {
                at_most = at_most.saturating_add(account.credit()).min(MAX_COUNT);
            }
            let is_back = hearing == Hearing::WrittenOff && account.presence != Presence::Retired;
            unreached.extend((hearing == Hearing::Unreached || is_back).then(|| roster[account.member].name().clone()));
        }
        status.current.at_most = at_most;
        Polled { ticket: self.ticket, status: Some(status), unreached }
    }
}

#[derive(Debug, Default)]
pub(super) struct Polls(Vec<Poll>);

impl Polls {
    pub fn add(&mut self, ticket: Ticket, book: &Book) {
        self.0.push(Poll { ticket, seats: book.accounts().seats().map(|_| Hearing::Unasked).collect() });
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn tickets(&self) -> impl Iterator<Item = Ticket> {
        self.0.iter().map(|poll| poll.ticket)
    }

    pub fn take_finished(&mut self) -> Vec<Poll> {
        self.0.extract_if(.., |poll| !poll.seats.values().any(|hearing| hearing.is_open())).collect()
    }

    /// Whether some call has yet to hear from the seat, or has given up on it.
    pub fn lack(&self, seat: Seat) -> bool {
        self.0.iter().any(|poll| !matches!(poll.seats.get(seat), None | Some(Hearing::Heard | Hearing::WrittenOff)))
    }

    pub fn have_yet_to_ask(&self, seat: Seat) -> bool {
        self.0.iter().any(|poll| poll.seats.get(seat) == Some(&Hearing::Unasked))
    }

    /// Carries the calls over to a new count. `old_seats` has the seat that each player had in the last.
    pub fn reseat(&mut self, old_seats: &BySeat<Seat>) {
        for Poll { seats, .. } in &mut self.0 {
            *seats = old_seats.values().map(|&old| seats.get(old).copied().unwrap_or(Hearing::Heard)).collect();
        }
    }

    fn hearings(&mut self, seat: Seat) -> impl Iterator<Item = &mut Hearing> {
        self.0.iter_mut().filter(move |poll| poll.seats.get(seat).is_some()).map(move |poll| &mut poll.seats[seat])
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
        let end = match account.presence {
            _ if account.is_onlooker => Hearing::Heard,
            Presence::Left if account.pinned == 0 => Hearing::Heard,
            Presence::Retired => Hearing::WrittenOff,
            _ => Hearing::Unreached,
        };
        self.hearings(seat).filter(|it| it.is_open()).for_each(|it| *it = end);
    }
}
