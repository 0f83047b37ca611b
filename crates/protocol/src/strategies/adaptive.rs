//! `adaptive`: credit goes only to those who ask, and is called back only from those who hold much of it.
//!
//! The paper's algorithms stop everyone to learn where the count stands. This one guesses that from the requests
//! themselves (`forecast.rs`), and aims each grant just short of what the player will need until the threshold. So most
//! players come back by themselves, a little before the end, and then for much less. docs/algorithms.md argues the
//! worst case.

use super::forecast::Forecast;
use super::{Proposal, Recall, Request, Strategy, Traits, View};
use crate::book::Seat;

/// The part of its expected need that a player gets. Too little and too much each cost two messages, but credit that
/// sits unused also starves the others.
const AIM: f64 = 0.85;

/// The first to ask may be the only one, so it gets this part of the remainder however many players there are.
const FIRST_GRANT: f64 = 0.25;

/// A player that is expected to see fewer events than this gets no credit: asking for it, reporting it spent, and
/// the risk of having to call it back cost more than the events would.
const FEWEST_EVENTS: f64 = 4.0;

/// No grant takes more than this part of the pool, which leaves some for the next request.
const POOL_SHARE: f64 = 0.7;

/// A collection asks the largest holders of this part of the credit, and goes further only if that was not enough.
const RECALL_SHARE: f64 = 0.25;

/// The part of all credit that is taken to be unused when the pool runs low. It is what the grants missed by.
const UNUSED_SHARE: f64 = 1.0 / 3.0;

/// The messages allowed for each player, at the start and for each halving of the remainder. Five is what CMY takes.
/// Past that, the forecast is no use, and grants are CMY's until the count has caught up.
const ALLOWANCE: (f64, f64) = (10.0, 5.0);

#[derive(Debug, Default)]
pub(super) struct Adaptive {
    forecast: Forecast,
    /// The seats in the collection under way.
    polled: Vec<Seat>,
    /// The seat whose request has already had a collection.
    collected_for: Option<Seat>,
    /// The remainder that the allowance is counted from, and the messages since.
    budget: Option<(u64, f64)>,
}

impl Adaptive {
    fn spend(&mut self, view: &View<'_>, messages: usize) {
        let remainder = view.book.remainder();
        // The remainder rises when a mark fires or unreachable credit comes back, and that is a new problem.
        let (start, spent) = self.budget.filter(|&(start, _)| start >= remainder).unwrap_or((remainder, 0.0));
        self.budget = Some((start, spent + messages as f64));
    }

    fn is_over_budget(&self, view: &View<'_>) -> bool {
        self.budget.is_some_and(|(start, spent)| {
            let k = view.book.accounts().len() as f64;
            let halvings = (start as f64 / (view.book.remainder() as f64).max(k)).log2().max(0.0);
            spent > k * (ALLOWANCE.0 + ALLOWANCE.1 * halvings)
        })
    }

    /// The credit to aim for, if `left` is all that is left to count.
    fn aim(&self, seat: Seat, left: f64) -> f64 {
        let need = self.forecast.share(seat) * left;
        if need < FEWEST_EVENTS * self.forecast.uncovered_cost() { 0.0 } else { AIM * need }
    }

    fn credit(&self, view: &View<'_>, seat: Seat) -> f64 {
        let left = self.forecast.left(view.book);
        if !self.forecast.is_new(seat) {
            self.aim(seat, left)
        } else if view.book.accounts().len() == 1 {
            FIRST_GRANT * left
        } else {
            // CMY's slack, or less for one that has stayed away so long that it must be slow.
            (left / (2 * view.players.live_count()) as f64).min(self.forecast.share(seat) * left)
        }
    }

    /// The largest holders but `asker`, each to keep what it is expected to need.
    fn largest_holders(&mut self, view: &View<'_>, asker: Seat) -> Vec<Recall> {
        let accounts = view.book.accounts();
        let mut holders: Vec<_> =
            accounts.seats().filter(|&seat| seat != asker && accounts[seat].is_live_holder()).collect();
        // Names settle ties, so that the order in which players joined does not matter.
        holders
            .sort_by_key(|&seat| (std::cmp::Reverse(accounts[seat].spare()), view.players.name(accounts[seat].member)));
        let out: f64 = holders.iter().map(|&seat| accounts[seat].spare() as f64).sum();
        let left = view.book.pool().max(0) as f64 + UNUSED_SHARE * out;
        let mut asked = 0.0;
        let is_needed = |&seat: &Seat| {
            let is_needed = asked <= RECALL_SHARE * out;
            asked += accounts[seat].spare() as f64;
            is_needed
        };
        self.polled = holders.into_iter().take_while(is_needed).collect();
        self.spend(view, 2 * self.polled.len());
        let even = left / accounts.len() as f64;
        // A player keeps what it uses in a few round trips too, so that being asked does not stop it.
        let keep = |seat| self.aim(seat, left).max(self.forecast.demand(seat).min(even)) as u64;
        self.polled.iter().map(|&seat| Recall { seat, keep: keep(seat) }).collect()
    }
}

impl Strategy for Adaptive {
    fn traits() -> Traits {
        Traits { keeps_paper_rounds: false, needs_shares: false }
    }

    fn open(&mut self, _: &View<'_>) -> Vec<(Seat, u64)> {
        Vec::new()
    }

    fn request(&mut self, view: &View<'_>, seat: Seat, request: Request, bound: u64) -> Proposal {
        self.forecast.note_request(view.book, seat, request);
        let even = view.book.remainder() as f64 / view.book.accounts().len() as f64;
        let credit = if self.is_over_budget(view) {
            even / 2.0
        } else {
            let credit = self.credit(view, seat).max((2.0 * self.forecast.demand(seat)).min(even));
            let available = view.book.accounts()[seat].spare() as f64 + POOL_SHARE * view.book.pool() as f64;
            if available < credit.min(bound as f64) / 2.0 && self.collected_for.replace(seat) != Some(seat) {
                let recalls = self.largest_holders(view, seat);
                if !recalls.is_empty() {
                    return Proposal::Collect(recalls);
                }
            }
            credit.min(available)
        };
        self.collected_for = None;
        // The allowance judges the forecast, which is not to blame for what the bound costs.
        if credit <= bound as f64 {
            self.spend(view, 1 + usize::from(request.waiting || credit >= 1.0));
        }
        Proposal::Credit((credit as u64).saturating_add(request.want))
    }

    fn recall(&mut self, view: &View<'_>, seat: Seat, request: Request, _: u8) -> Vec<Recall> {
        self.forecast.note_request(view.book, seat, request);
        self.collected_for = Some(seat);
        if self.is_over_budget(view) {
            self.spend(view, 2 * view.book.live_holders());
            return Vec::new();
        }
        self.largest_holders(view, seat)
    }

    fn close(&mut self, view: &View<'_>, _: bool) {
        self.forecast.note_counters(view.book, &std::mem::take(&mut self.polled));
    }
}
