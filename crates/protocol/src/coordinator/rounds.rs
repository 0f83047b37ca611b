//! What a tracker does next: serve a request, collect, or start a round. The strategy proposes, and the book decides.

use super::Context;
use super::book::Account;
use super::courtesy::Courtesy;
use super::seat::{BySeat, Seat};
use super::tracker::{Phase, Tracker};
use crate::compat::Ability;
use crate::message::{OrderKind, Policy};
use crate::strategies::{Proposal, Recall, Request, Strategy, View};

/// After this many collections of the strategy's choosing, a request is served by calling all credit back.
const MAX_ATTEMPTS: u8 = 3;

/// Whether a step has changed anything that the next should look at.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Step {
    Again,
    Wait,
}

impl Tracker {
    /// Does all that can be done without hearing from a player.
    pub(super) fn advance(&mut self, context: &mut Context) {
        while self.step(context) == Step::Again {}
        self.serve_calls(context);
        self.refresh_holders(context);
        if self.turns.is_empty() {
            self.turns.shrink_to_fit();
        }
        if self.book.pool() > 0 && self.locating.is_none() {
            self.book.is_blurred = false;
            self.forget_event();
        }
    }

    fn step(&mut self, context: &mut Context) -> Step {
        if self.ring_if_certain(context) {
            return Step::Again;
        }
        if self.counters_owed > 0 || (self.locating.is_some() && self.confirmations_owed > 0) {
            return self.await_answers(context);
        }
        if self.locating.is_some() {
            return self.ring_located(context);
        }
        if self.phase == Phase::Collecting {
            return self.close_round(context);
        }
        if self.sweep.is_due {
            return self.begin_sweep(context);
        }
        if let Some(step) = self.place_records(context) {
            return step;
        }
        if !context.may_grant() {
            return self.stall(context);
        }
        match self.next_request() {
            Some((seat, request)) => self.serve(seat, request, context),
            None if self.phase == Phase::Due && !self.has_parked_request() => self.open_round(context),
            None => Step::Wait,
        }
    }

    /// Nothing may be granted. A player that has leave to admit without credit is told that there is none to be had.
    fn stall(&mut self, context: &mut Context) -> Step {
        if !context.awaited.is_empty() && (!self.turns.is_empty() || self.phase == Phase::Due) {
            context.stalled.insert(self.name.clone());
        }
        if self.definition.policy() != Policy::AdmitIfUnavailable {
            return Step::Wait;
        }
        let Some((seat, _)) = self.next_request() else { return Step::Wait };
        self.order(seat, OrderKind::Refuse { reach: Some(0) }, context);
        Step::Again
    }

    /// Granting may have resumed, so the players that were told that there is no credit must hear again.
    pub(super) fn resume(&mut self, context: &mut Context) {
        if context.may_grant() && self.definition.policy() == Policy::AdmitIfUnavailable {
            self.lift_blocks();
        }
    }

    /// Puts reported records in their place. Close to an alarm, that takes every count first.
    fn place_records(&mut self, context: &mut Context) -> Option<Step> {
        let pool = self.book.pool();
        let reached = self.book.reached();
        if pool < 0 || (pool == 0 && (reached.is_some() || self.book.has_unplaced())) {
            if self.confirmations_owed > 0 {
                return Some(self.await_answers(context));
            }
            if reached.is_none() && self.awaits_one_event() {
                return Some(Step::Wait);
            }
            if self.book.live_holders() > 0 {
                // While the alarm may be far off, the strategy can look for the credit where it is cheapest.
                let asker = self.next_request().filter(|_| reached.is_none() && !self.book.is_spent());
                return Some(self.recall(asker, context));
            }
            if self.book.has_lapsed_holder() && self.book.target().is_some() {
                return Some(Step::Wait);
            }
            if let Some(target) = reached {
                return Some(self.find_crossing(target, context));
            }
        }
        self.book.place_all();
        None
    }

    /// Whether all the live credit is for one event that has yet to come, and nothing else needs that credit.
    ///
    /// An acquire that never waits leaves its grant to the next. Were it called back, none could ever jump a mark.
    fn awaits_one_event(&mut self) -> bool {
        let is_undisputed = self.book.live_holders() == 1 && !self.book.has_unplaced() && self.next_request().is_none();
        let mut seats = self.book.accounts().values().zip(self.exchanges.values());
        is_undisputed && seats.any(|(account, exchange)| account.is_live_holder() && exchange.holds_single)
    }

    fn next_request(&mut self) -> Option<(Seat, Request)> {
        while let Some(&seat) = self.turns.front() {
            if let Some(request) = self.exchanges[seat].request() {
                return Some((seat, request));
            }
            self.end_turn();
        }
        None
    }

    fn serve(&mut self, seat: Seat, request: Request, context: &mut Context) -> Step {
        let account = self.book.accounts()[seat];
        let shortfall = i128::from(request.want.saturating_sub(account.spare())) - self.book.pool();
        let exhausted = request.want > self.book.cap(seat).saturating_sub(account.total);
        if request.waiting && (exhausted || self.book.is_spent()) {
            self.order(seat, OrderKind::Refuse { reach: None }, context);
        } else if request.waiting && shortfall > 0 {
            return self.serve_short(seat, request, context);
        } else if shortfall <= 0 && !self.book.is_spent() && self.has_parked_request() {
            // The pool is saved for that request, so the others get only what they are about to use.
            // A player of the first revision counts the amounts that it was refused in that.
            let is_inflated = self.exchanges[seat].is_blocked()
                && !context.roster[account.member].record.revision.has(Ability::HonestDemand);
            self.grant(seat, request, if is_inflated { 0 } else { request.demand }, context);
        } else if self.phase == Phase::Open && !self.book.is_spent() {
            let bound = self.bound(seat, request, context);
            match self.consult(context, |strategy, view| strategy.request(view, seat, request, bound)) {
                Proposal::Credit(credit) => self.grant(seat, request, credit, context),
                Proposal::Single if request.want > 0 => {
                    self.book.raise(seat, request.want);
                    self.order(seat, OrderKind::Single, context);
                }
                Proposal::Single => self.grant(seat, request, 0, context),
                // A collection would have a blocked player ask for its large amount again, and never for this one.
                Proposal::Collect(_) if self.exchanges[seat].is_blocked() || self.must_yield(seat, request) => {
                    self.grant(seat, request, 0, context)
                }
                Proposal::Collect(recalls) => return self.collect(recalls, context),
            }
        } else if self.book.is_spent() || shortfall > 0 {
            self.exchanges[seat].request = None;
        } else {
            return self.open_round(context);
        }
        Step::Again
    }

    /// Whether a request that nobody waits for must leave the credit where it is.
    fn must_yield(&mut self, seat: Seat, request: Request) -> bool {
        let is_first_try = request.is_impatient && self.attempts == 0 && !self.book.has_unplaced();
        is_first_try && Courtesy::refuses(&mut self.courtesy, seat, self.book.at_least())
    }

    /// What a strategy's `credit` comes to under `bound`.
    fn bounded(&mut self, credit: u64, bound: u64) -> u64 {
        let bounded = credit.min(bound);
        self.disturbed |= bounded < credit;
        bounded
    }

    fn grant(&mut self, seat: Seat, request: Request, credit: u64, context: &mut Context) {
        let before = self.book.accounts()[seat].limit;
        let credit = self.bounded(credit, self.largest_grant(seat, request, context)).max(request.want);
        if request.waiting || credit > 0 {
            self.book.raise(seat, credit);
        }
        if request.waiting || self.book.accounts()[seat].limit > before {
            self.order(seat, OrderKind::Grant, context);
        } else {
            self.exchanges[seat].request = None;
        }
    }

    fn open_round(&mut self, context: &mut Context) -> Step {
        if self.book.is_spent() || self.book.pool() < 0 || self.book.remainder() == 0 && self.turns.is_empty() {
            self.phase = Phase::Idle;
            return Step::Wait;
        }
        if self.traits(context).keeps_paper_rounds {
            self.seat_everyone(context);
        }
        (self.phase, self.disturbed) = (Phase::Open, false);
        self.round += 1;
        context.rounds += 1;
        self.round_remainder = self.book.remainder();
        let slacks = self.consult(context, |strategy, view| strategy.open(view));

        // Waiting amounts come first, each whole or not at all, so that every round makes progress.
        // After a slack of 0 the player asks again. So would a blocked one, in vain, so it gets none.
        let mut unserved: BySeat<_> =
            self.exchanges.values().map(|it| it.is_blocked() && it.request.is_none()).collect();
        for &(seat, _) in slacks.iter().filter(|&&(_, slack)| slack > 0) {
            unserved[seat] |= self.exchanges[seat].request().is_some_and(|request| request.waiting);
        }
        for &seat in &self.turns {
            let want = self.exchanges[seat].request().map_or(0, |request| request.want);
            if unserved[seat] && i128::from(want.saturating_sub(self.book.accounts()[seat].spare())) <= self.book.pool()
            {
                self.book.raise(seat, want);
                unserved[seat] = false;
            }
        }
        for (seat, slack) in slacks.into_iter().filter(|&(seat, _)| !unserved[seat]) {
            let slack = self.bounded(slack, self.bound(seat, Request::OWED_AN_ORDER, context));
            self.book.raise(seat, slack);
            self.order(seat, OrderKind::Slack, context);
            if self.traits(context).keeps_paper_rounds {
                // Nobody has asked for it, so nobody would miss it.
                context.require_last_order(self.book.accounts()[seat].member);
            }
        }
        Step::Again
    }

    /// Calls credit back for a request, or with none, all of it.
    pub(super) fn recall(&mut self, asker: Option<(Seat, Request)>, context: &mut Context) -> Step {
        if let Some((seat, _)) = asker.filter(|&(seat, request)| self.must_yield(seat, request)) {
            self.order(seat, OrderKind::Refuse { reach: None }, context);
            return Step::Again;
        }
        let mut recalls = Vec::new();
        if let Some((seat, request)) = asker.filter(|_| self.attempts < MAX_ATTEMPTS) {
            let attempt = self.attempts;
            recalls = self.consult(context, |strategy, view| strategy.recall(view, seat, request, attempt));
        }
        self.attempts = self.attempts.saturating_add(1);
        if recalls.is_empty() {
            self.disturbed = true;
            let holders = self.book.accounts().iter().filter(|(_, account)| account.is_live_holder());
            recalls.extend(holders.map(|(seat, _)| Recall { seat, keep: 0 }));
        }
        self.collect(recalls, context)
    }

    /// Collects from every player of the count after a change, even from those whose last answer is late.
    fn begin_sweep(&mut self, context: &mut Context) -> Step {
        self.sweep.is_due = false;
        context.note_sweep();
        self.disturbed = true;
        self.phase = Phase::Collecting;
        for seat in self.exchanges.seats() {
            if self.is_in_step(seat, context) && !self.book.accounts()[seat].is_onlooker {
                self.order(seat, OrderKind::Collect { keep: 0 }, context);
                context.require_last_order(self.book.accounts()[seat].member);
            }
        }
        Step::Again
    }

    pub(super) fn collect(&mut self, recalls: Vec<Recall>, context: &mut Context) -> Step {
        self.phase = Phase::Collecting;
        let pins_asked = recalls.iter().map(|it| self.book.accounts()[it.seat]).filter(Account::is_live);
        if pins_asked.map(|account| account.pinned).fold(0, u64::saturating_add) >= self.book.live_pinned() {
            self.pins_asked_at = Some(context.orders);
        }
        for Recall { seat, keep } in recalls {
            if self.book.accounts()[seat].is_live() {
                self.order(seat, OrderKind::Collect { keep }, context);
            }
        }
        Step::Again
    }

    fn close_round(&mut self, context: &mut Context) -> Step {
        let disturbed = self.disturbed;
        if self.strategy.is_some() {
            self.consult(context, |strategy, view| strategy.close(view, disturbed));
        }
        let goes_on = !disturbed && self.traits(context).keeps_paper_rounds;
        self.phase = if goes_on { Phase::Due } else { Phase::Idle };
        if self.change_is_open && !self.sweep.is_due {
            self.finish_change(context);
        }
        Step::Again
    }

    fn consult<T>(&mut self, context: &Context, question: impl FnOnce(&mut dyn Strategy, &View<'_>) -> T) -> T {
        let name = self.strategy_name(context);
        let strategy = self.strategy.get_or_insert_with(|| name.build());
        let view = View { book: &self.book, roster: &context.roster, tuning: &context.settings.tuning };
        question(strategy.as_mut(), &view)
    }
}
