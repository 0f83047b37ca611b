//! Guessing each player's share, and the true count, from reports that come at different moments.
//!
//! There is no clock here, so the count itself is the time: a player's rate is what it counted between two reports,
//! over how far the whole count is thought to have moved between them.

use super::Request;
use crate::book::Book;
use crate::book::{BySeat, Seat};

/// Each report halves the weight of what came before. Reports come ever closer together as the threshold nears, so
/// the memory stays about as long as the stretch that is left to predict.
const MEMORY: f64 = 0.5;

/// A silent player is taken to have used what its rate suggests, up to this part of its credit. Its silence is a sign
/// that it is slower than the one that speaks.
const MOST_USED: f64 = 0.6;

#[derive(Clone, Copy, Debug, Default)]
struct History {
    /// Its count at its last report, with the amount that it was waiting for.
    counted: f64,
    /// The whole count at that moment.
    at: f64,
    /// What it counted, and how far the whole count moved meanwhile, both fading.
    own: f32,
    all: f32,
    /// What it last said would carry it through a few round trips, past the amount that it was waiting for.
    demand: f32,
    reports: u32,
}

#[derive(Debug, Default)]
pub(super) struct Forecast {
    seats: BySeat<History>,
    /// The whole count now.
    now: f64,
    /// The moment that the last request points to, if its player has kept its rate.
    implied: f64,
    rates: f64,
    /// The size of a typical event, and how many messages one costs that no credit covers.
    amount: f64,
    messages_per_event: f64,
}

impl Forecast {
    fn history(&self, seat: Seat) -> History {
        self.seats.get(seat).copied().unwrap_or_default()
    }

    fn rate(&self, seat: Seat) -> f64 {
        // As if each player had had one event first, so that the earliest reports are not taken at their word.
        let History { own, all, .. } = self.history(seat);
        f64::from(own) / (f64::from(all) + self.seats.len() as f64 * self.amount).max(1.0)
    }

    pub fn share(&self, seat: Seat) -> f64 {
        if self.is_new(seat) { self.rate(seat) } else { self.rate(seat) / self.rates.max(f64::MIN_POSITIVE) }
    }

    /// Whether the seat has made no more than its first request.
    pub fn is_new(&self, seat: Seat) -> bool {
        self.history(seat).reports <= 1
    }

    pub fn demand(&self, seat: Seat) -> f64 {
        self.history(seat).demand.into()
    }

    /// How much is counted for each message, when events are reported one by one.
    pub fn uncovered_cost(&self) -> f64 {
        self.amount / self.messages_per_event.max(1.0)
    }

    /// What is left to count before the next alarm.
    pub fn left(&self, book: &Book) -> f64 {
        (book.remainder() as f64 - (self.now - book.at_least() as f64).max(0.0)).max(0.0)
    }

    /// Takes in a request. Taking the same one in again changes nothing.
    pub fn note_request(&mut self, book: &Book, seat: Seat, request: Request) {
        self.seats.catch_up(book.accounts());
        let (before, counted) = (self.seats[seat], book.accounts()[seat].total.saturating_add(request.want) as f64);
        self.seats[seat].demand = request.demand.saturating_sub(request.want) as f32;
        if counted <= before.counted {
            return;
        }
        let amount = request.amount.max(1) as f64;
        self.amount = if self.amount == 0.0 { amount } else { MEMORY * self.amount + (1.0 - MEMORY) * amount };
        // An acquire takes a request, a grant and a confirmation. A record is only told.
        self.messages_per_event = if request.want > 0 && before.reports > 0 { 3.0 } else { 1.0 };

        // One event says nothing of the time.
        let has_run = before.reports > 0 && counted - before.counted > amount && self.rate(seat) > 0.0;
        self.implied =
            self.now.max(if has_run { before.at + (counted - before.counted) / self.rate(seat) } else { 0.0 });
        self.note(book, &[(seat, counted)]);
    }

    /// Takes in the counters of a collection.
    pub fn note_counters(&mut self, book: &Book, polled: &[Seat]) {
        self.seats.catch_up(book.accounts());
        let counts: Vec<_> = polled.iter().map(|&seat| (seat, book.accounts()[seat].total as f64)).collect();
        self.note(book, &counts);
    }

    fn note(&mut self, book: &Book, counts: &[(Seat, f64)]) {
        let unreported = |seat: Seat| {
            let by_rate = self.rate(seat) * (self.implied - self.seats[seat].at).max(0.0);
            by_rate.min(MOST_USED * book.accounts()[seat].spare() as f64)
        };
        let silent = self.seats.seats().map(unreported).sum::<f64>()
            - counts.iter().map(|&(seat, _)| unreported(seat)).sum::<f64>();
        self.now = book.at_least() as f64 + silent.max(0.0);
        for &(seat, counted) in counts {
            let history = &mut self.seats[seat];
            let own = (counted - history.counted).max(0.0);
            history.own = (MEMORY * f64::from(history.own) + own) as f32;
            history.all = (MEMORY * f64::from(history.all) + (self.now - history.at).max(own)) as f32;
            (history.counted, history.at) = (history.counted + own, history.at.max(self.now));
            history.reports = history.reports.saturating_add(1);
        }
        self.rates = self.seats.seats().map(|seat| self.rate(seat)).sum();
    }
}
