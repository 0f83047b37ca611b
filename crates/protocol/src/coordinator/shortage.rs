//! Serving a request that might fit, and that the pool cannot cover.
//!
//! First the credit that others could spare is called back. What is then still in the way is one of four things, each
//! with its own answer: holds, credit that may soon be back, credit that is out of reach, or only the next mark.

use super::context::Context;
use super::rounds::Step;
use super::seat::Seat;
use super::tracker::Tracker;
use crate::compat::Ability;
use crate::message::OrderKind;
use crate::strategies::{Recall, Request};

impl Tracker {
    pub(super) fn serve_short(&mut self, seat: Seat, request: Request, context: &mut Context) -> Step {
        let account = self.book.accounts()[seat];
        if self.confirmations_owed > 0 {
            return self.await_answers(context);
        }
        if self.book.live_holders() > usize::from(account.is_live_holder()) {
            return self.recall(Some((seat, request)), context);
        }
        let (want, reach) = (i128::from(request.want), self.book.pool_under_threshold() + i128::from(account.spare()));
        let is_held_out =
            account.total.saturating_add(account.pinned).saturating_add(request.want) > self.book.ceiling(seat);
        if is_held_out && !self.book.has_brief_pin() {
            return self.refuse_for_holds(seat, request, context);
        }
        if account.pinned > account.collected {
            // Whatever the answer, it rests on these pins, so their end must be heard of.
            return self.recall(None, context);
        }
        if self.book.has_credit_due_back() {
            self.park(seat, (self.book.pool() + i128::from(account.spare())).max(0) as u64, context);
        } else if want > reach {
            self.order(seat, OrderKind::Refuse { reach: Some(reach.max(0) as u64) }, context);
        } else if account.is_live_holder() {
            // The player could reach the mark on its own credit first, and it remembers only its latest event.
            return self.recall(None, context);
        } else {
            self.book.raise_past_mark(seat, request.want);
            self.order(seat, OrderKind::Single, context);
        }
        Step::Again
    }

    /// Refuses only on what the others have said since the request came. A caller may have ended a hold at one player
    /// just before it called another, and the request may have overtaken the news.
    fn refuse_for_holds(&mut self, seat: Seat, request: Request, context: &mut Context) -> Step {
        let (asked_in, made_at) = request.made;
        let accounts = self.book.accounts();
        let is_fresh = self.pins_asked_at >= Some(made_at) || self.book.live_pinned() == accounts[seat].pinned;
        if request.want > 0 && !is_fresh {
            let holders = accounts.seats().filter(|&other| accounts[other].is_live() && accounts[other].pinned > 0);
            let recalls = holders.map(|seat| Recall { seat, keep: 0 }).collect();
            self.disturbed = true;
            return self.collect(recalls, context);
        }
        let ceiling = self.book.ceiling(seat);
        let kind = match context.roster[accounts[seat].member].record.revision {
            _ if request.want == 0 => OrderKind::Refuse { reach: None },
            revision if revision.has(Ability::Holds) => OrderKind::Held { ceiling, asked_in },
            // An older player can only wait for the holds to end.
            _ => OrderKind::Refuse { reach: Some(ceiling.saturating_sub(accounts[seat].total)) },
        };
        self.order(seat, kind, context);
        Step::Again
    }
}
