//! How much credit one player may hold, and keeping what it knows of the remainder fresh.
//!
//! Each unit of credit is a unit of doubt, and is lost with its player. So by default a player holds no more than it has
//! earned, and no more than the tracker can spare.

use super::context::Context;
use super::exchange::Block;
use super::seat::Seat;
use super::tracker::{Phase, Tracker};
use crate::compat::Ability;
use crate::message::OrderKind;
use crate::strategies::Request;

/// A player has earned this many events of its usual size, or this many times what it has counted.
const EARNED_EVENTS: u64 = 16;
const EARNED_TIMES: u64 = 3;

/// A tracker can spare one part in this many of its threshold, or the player's traffic over ten seconds.
const SPARE_PARTS: u64 = 100;

/// A holder hears again once the others have counted this many thousandths of the threshold. Both ends round down.
const STALEST_THOUSANDTHS: u16 = 99;

impl Tracker {
    /// Whether the tracker may spend messages on keeping doubt small, which the paper's algorithms do not.
    fn limits_doubt(&self, context: &Context) -> bool {
        context.settings.limits_doubt && !self.traits(context).keeps_paper_rounds
    }

    /// The most credit that the seat may hold unused.
    pub(super) fn bound(&self, seat: Seat, request: Request, context: &Context) -> u64 {
        self.bound_after(0, seat, request, context)
    }

    /// The most credit that may be given for `request`.
    pub(super) fn largest_grant(&self, seat: Seat, request: Request, context: &Context) -> u64 {
        let (bound, awaited) = (self.bound(seat, request, context), self.awaited(request));
        // A queue of callers grows while the grant travels, so it comes with what their events are about to earn.
        let is_queue = awaited > bound.max(request.want);
        if is_queue {
            awaited.saturating_add(self.bound_after(awaited, seat, request, context))
        } else {
            (bound - self.pins_within(bound, seat).unwrap_or(0)).max(awaited)
        }
    }

    /// Pins that no collection has found can become credit again unheard. A few count against the bound. With more,
    /// this is `None`: they lie outside it, and a collection must find them.
    pub(super) fn pins_within(&self, bound: u64, seat: Seat) -> Option<u64> {
        let account = self.book.accounts()[seat];
        Some(account.pinned - account.collected).filter(|&pins| pins <= bound / 2)
    }

    /// The bound, once the seat has counted `more`.
    fn bound_after(&self, more: u64, seat: Seat, request: Request, context: &Context) -> u64 {
        if self.definition.max_credit.is_some() || !self.limits_doubt(context) {
            return self.definition.max_credit.unwrap_or(u64::MAX);
        }
        let account = self.book.accounts()[seat];
        let last_window =
            self.previous.as_ref().and_then(|book| Some(book.accounts()[book.find(account.member)?].total));
        let earned = (request.amount.max(1).saturating_mul(EARNED_EVENTS))
            .max(account.total.saturating_add(more).saturating_mul(EARNED_TIMES))
            .max(request.traffic.min(last_window.unwrap_or(0)));
        let spare = request.traffic.max(self.book.threshold() / SPARE_PARTS);
        // A player asks ahead when it is down to its lead.
        let in_transit = if request.traffic > 0 { request.lead.saturating_mul(2) } else { 0 };
        earned.min(spare).max(in_transit)
    }

    /// The credit that lies outside the bound, since callers wait for it.
    pub(super) fn awaited(&self, request: Request) -> u64 {
        let all_that_waits = request.demand.saturating_sub(request.lead);
        if self.definition.max_credit.is_some() { request.want } else { request.want.max(all_that_waits) }
    }

    /// What the others have taken, as an order to the seat would give it, in thousandths of the threshold.
    pub(super) fn others_thousandths(&self, seat: Seat) -> u16 {
        let threshold = self.book.threshold().max(1);
        (u128::from(threshold.saturating_sub(self.book.cap(seat))) * 1000 / u128::from(threshold)) as u16
    }

    /// Sends its figures again to each holder whose `remaining` has grown stale.
    pub(super) fn refresh_holders(&mut self, context: &mut Context) {
        let has_moved = self.book.gone() >= self.book.threshold() / 11;
        if !has_moved || !self.limits_doubt(context) || self.sweep.is_due || self.phase == Phase::Collecting {
            return;
        }
        for seat in self.exchanges.seats() {
            let (account, exchange) = (self.book.accounts()[seat], &self.exchanges[seat]);
            // Any other is about to get an order.
            let is_quiet = exchange.owed.is_none() && !exchange.has_turn;
            if account.is_live()
                && account.credit() > 0
                && is_quiet
                && self.others_thousandths(seat) >= exchange.others_thousandths + STALEST_THOUSANDTHS
                && context.roster[account.member].record.revision.has(Ability::Refreshes)
            {
                // A grant would lift a block, turn credit for one event into credit for any, or hand back the credit of
                // a hold that has just ended, which a lowered threshold may have no room for.
                let is_plain =
                    exchange.block == Block::None && !exchange.holds_single && self.book.pool_under_threshold() >= 0;
                self.order(seat, if is_plain { OrderKind::Grant } else { OrderKind::Read }, context);
            }
        }
    }
}
