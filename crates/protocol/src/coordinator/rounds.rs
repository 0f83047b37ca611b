//! What a tracker does next: serve a request, collect, or start a round. The strategy proposes, and the book decides.

use super::Shared;
use super::book::Seat;
use super::tracker::{Phase, Tracker};
use crate::message::OrderKind;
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
    pub(super) fn advance(&mut self, shared: &mut Shared) {
        while self.step(shared) == Step::Again {}
        if self.line.is_empty() {
            self.line.shrink_to_fit();
        }
        if self.book.pool() > 0 && self.locating.is_none() {
            self.forget_event();
        }
    }

    fn step(&mut self, shared: &mut Shared) -> Step {
        if self.ring_if_certain(shared) {
            return Step::Again;
        }
        if self.counters_owed > 0 || (self.locating.is_some() && self.confirmations_owed > 0) {
            return Step::Wait;
        }
        if self.locating.is_some() {
            return self.ring_located(shared);
        }
        if self.phase == Phase::Collecting {
            return self.close_round(shared);
        }
        // A change goes first. Other calls take turns with the players, so that neither can starve the other.
        let has_caller = self.has_caller();
        if self.sweep_due || (has_caller && !self.swept_last) {
            return self.sweep(shared);
        }
        match self.serve_players(shared) {
            Step::Wait if has_caller => self.sweep(shared),
            step => step,
        }
    }

    /// Whether a call waits for a sweep to begin.
    fn has_caller(&self) -> bool {
        self.tickets.iter().any(|&(_, begun)| !begun)
    }

    fn serve_players(&mut self, shared: &mut Shared) -> Step {
        if let Some(step) = self.settle(shared) {
            return step;
        }
        if !shared.may_grant() {
            return Step::Wait;
        }
        match self.next_request() {
            Some((seat, request)) => self.serve(seat, request, shared),
            None if self.phase == Phase::Due => self.open_round(shared),
            None => Step::Wait,
        }
    }

    /// Puts reported records in their place. Close to an alarm, that takes every count first.
    fn settle(&mut self, shared: &mut Shared) -> Option<Step> {
        let pool = self.book.pool();
        let reached = self.book.reached();
        if pool < 0 || (pool == 0 && (reached.is_some() || self.book.has_unplaced())) {
            if self.confirmations_owed > 0 || (reached.is_none() && self.awaits_one_event()) {
                return Some(Step::Wait);
            }
            if self.book.live_holders() > 0 {
                // While the alarm may be far off, the strategy can look for the credit where it is cheapest.
                let asker = self.next_request().filter(|_| reached.is_none() && !self.book.is_spent());
                return Some(self.recall(asker, shared));
            }
            if self.book.has_lapsed_credit() && self.book.target().is_some() {
                return Some(Step::Wait);
            }
            if let Some(target) = reached {
                return Some(self.find_crossing(target, shared));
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
        let mut seats = self.book.accounts().iter().zip(&self.exchanges);
        is_undisputed && seats.any(|(account, exchange)| account.is_live_holder() && exchange.holds_single)
    }

    fn next_request(&mut self) -> Option<(Seat, Request)> {
        while let Some(&seat) = self.line.front() {
            if let Some(request) = self.exchanges[seat].request() {
                return Some((seat, request));
            }
            self.exchanges[seat].in_line = false;
            self.line.pop_front();
            self.attempts = 0;
        }
        None
    }

    fn serve(&mut self, seat: Seat, request: Request, shared: &mut Shared) -> Step {
        let account = self.book.accounts()[seat];
        let shortfall = i128::from(request.want.saturating_sub(account.credit())) - self.book.pool();
        let exhausted = request.want > self.book.cap(seat).saturating_sub(account.total);
        if request.waiting && (exhausted || self.book.is_spent()) {
            self.order(seat, OrderKind::Refuse { reach: None }, shared);
        } else if request.waiting && shortfall > 0 {
            return self.serve_short(seat, request, shared);
        } else if self.phase == Phase::Open {
            match self.consult(shared, |strategy, view| strategy.request(view, seat, request)) {
                Proposal::Credit(credit) => self.grant(seat, request, credit, shared),
                Proposal::Single if request.want > 0 => {
                    self.book.raise(seat, request.want);
                    self.order(seat, OrderKind::Single, shared);
                }
                Proposal::Single => self.grant(seat, request, 0, shared),
                Proposal::Collect(recalls) => return self.collect(recalls, shared),
            }
        } else if self.book.is_spent() || shortfall > 0 {
            self.exchanges[seat].request = None;
        } else {
            return self.open_round(shared);
        }
        Step::Again
    }

    /// Serves a request that might fit, and that the pool cannot cover.
    fn serve_short(&mut self, seat: Seat, request: Request, shared: &mut Shared) -> Step {
        let account = self.book.accounts()[seat];
        if self.confirmations_owed > 0 {
            return Step::Wait;
        }
        if self.book.live_holders() > usize::from(account.is_live_holder()) {
            return self.recall(Some((seat, request)), shared);
        }
        if self.book.has_lapsed_credit() {
            return Step::Wait;
        }
        let reach = self.book.pool_under_threshold() + i128::from(account.credit());
        if i128::from(request.want) > reach {
            self.order(seat, OrderKind::Refuse { reach: Some(reach.max(0) as u64) }, shared);
        } else if account.is_live_holder() {
            // The player could reach the mark on its own credit first, and it remembers only its latest event.
            return self.recall(None, shared);
        } else {
            self.book.raise_past_mark(seat, request.want);
            self.order(seat, OrderKind::Single, shared);
        }
        Step::Again
    }

    /// What a strategy's `credit` comes to, given the request and `max_credit`.
    fn bounded(&mut self, credit: u64, want: u64) -> u64 {
        let bounded = credit.min(self.definition.max_credit.unwrap_or(u64::MAX));
        self.disturbed |= bounded < credit;
        bounded.max(want)
    }

    fn grant(&mut self, seat: Seat, request: Request, credit: u64, shared: &mut Shared) {
        let before = self.book.accounts()[seat].limit;
        let credit = self.bounded(credit, request.want);
        if request.waiting || credit > 0 {
            self.book.raise(seat, credit);
        }
        if request.waiting || self.book.accounts()[seat].limit > before {
            self.order(seat, OrderKind::Grant, shared);
        } else {
            self.exchanges[seat].request = None;
        }
    }

    fn open_round(&mut self, shared: &mut Shared) -> Step {
        if self.book.is_spent() || self.book.pool() < 0 || self.book.remainder() == 0 && self.line.is_empty() {
            self.phase = Phase::Idle;
            return Step::Wait;
        }
        if self.strategy_name(shared).is_from_paper() {
            self.seat_everyone(shared);
        }
        (self.phase, self.disturbed) = (Phase::Open, false);
        self.round += 1;
        shared.rounds += 1;
        self.round_remainder = self.book.remainder();
        let slacks = self.consult(shared, |strategy, view| strategy.open(view));

        // Waiting amounts come first, each whole or not at all, so that every round makes progress.
        // After a slack of 0 the player asks again, unless a sweep is about to end the round before it can.
        let (mut unserved, is_brief) = (vec![false; self.exchanges.len()], self.has_caller());
        for &(seat, _) in slacks.iter().filter(|&&(_, slack)| slack > 0 || is_brief) {
            unserved[seat] = self.exchanges[seat].request().is_some_and(|request| request.waiting);
        }
        for &seat in &self.line {
            let want = self.exchanges[seat].request().map_or(0, |request| request.want);
            if unserved[seat]
                && i128::from(want.saturating_sub(self.book.accounts()[seat].credit())) <= self.book.pool()
            {
                self.book.raise(seat, want);
                unserved[seat] = false;
            }
        }
        for (seat, slack) in slacks.into_iter().filter(|&(seat, _)| !unserved[seat]) {
            let slack = self.bounded(slack, 0);
            self.book.raise(seat, slack);
            self.order(seat, OrderKind::Slack, shared);
        }
        Step::Again
    }

    /// Calls credit back for a request, or with none, all of it.
    fn recall(&mut self, asker: Option<(Seat, Request)>, shared: &mut Shared) -> Step {
        let mut recalls = Vec::new();
        if let Some((seat, request)) = asker.filter(|_| self.attempts < MAX_ATTEMPTS) {
            let attempt = self.attempts;
            recalls = self.consult(shared, |strategy, view| strategy.recall(view, seat, request, attempt));
        }
        self.attempts = self.attempts.saturating_add(1);
        if recalls.is_empty() {
            self.disturbed = true;
            let holders = self.book.accounts().iter().enumerate().filter(|(_, account)| account.is_live_holder());
            recalls.extend(holders.map(|(seat, _)| Recall { seat, keep: 0 }));
        }
        self.collect(recalls, shared)
    }

    /// Collects from everyone, for a change or an exact read.
    fn sweep(&mut self, shared: &mut Shared) -> Step {
        (self.sweep_due, self.disturbed) = (false, true);
        self.tickets.iter_mut().for_each(|(_, begun)| *begun = true);
        self.collect((0..self.exchanges.len()).map(|seat| Recall { seat, keep: 0 }).collect(), shared);
        self.swept_last = true;
        Step::Again
    }

    fn collect(&mut self, recalls: Vec<Recall>, shared: &mut Shared) -> Step {
        (self.phase, self.swept_last) = (Phase::Collecting, false);
        for Recall { seat, keep } in recalls {
            if self.book.accounts()[seat].is_live() {
                self.order(seat, OrderKind::Collect { keep }, shared);
            }
        }
        Step::Again
    }

    fn close_round(&mut self, shared: &mut Shared) -> Step {
        let disturbed = self.disturbed;
        if self.strategy.is_some() {
            self.consult(shared, |strategy, view| strategy.close(view, disturbed));
        }
        let goes_on = !disturbed && self.strategy_name(shared).is_from_paper();
        self.phase = if goes_on { Phase::Due } else { Phase::Idle };
        if self.changing && !self.sweep_due {
            self.finish_change(shared);
        }
        let settled: Vec<_> = self.tickets.extract_if(.., |&mut (_, begun)| begun && !self.sweep_due).collect();
        for (ticket, _) in settled {
            let status = self.status(shared);
            shared.settled.push((ticket, Some(status)));
        }
        Step::Again
    }

    fn consult<T>(&mut self, shared: &Shared, question: impl FnOnce(&mut dyn Strategy, &View<'_>) -> T) -> T {
        let name = self.strategy_name(shared);
        let strategy = self.strategy.get_or_insert_with(|| name.build());
        let view = View { book: &self.book, roster: &shared.roster, tuning: &shared.settings.tuning };
        question(strategy.as_mut(), &view)
    }
}
