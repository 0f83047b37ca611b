//! What a tracker does next: serve a request, collect, fire an alarm or start a round.
//!
//! The strategy proposes, and the book decides. A *sweep* is a collection that calls all credit back after a change.

use super::backoff::Backoff;
use super::courier::Courier;
use super::crossing::{self, Crossing};
use super::exchanges::Exchanges;
use super::polls::Poll;
use crate::book::{Account, Book, BySeat, Seat, Target};
use crate::compat::Ability;
use crate::coordinator::fleet::Roster;
use crate::coordinator::ready::Ticket;
use crate::message::{Epoch, OrderKind, Pinned, Report, ReportKind, Violation};
use crate::presence::{MemberId, Presence};
use crate::strategies::{Proposal, Recall, Request, Strategy, View};

/// After this many collections of the strategy's choosing, a request is served by calling all credit back.
const MAX_ATTEMPTS: u8 = 3;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
enum Stage {
    /// No round opens until somebody asks.
    #[default]
    Closed,
    /// The next round opens as soon as it can.
    Due,
    Open,
    Collecting,
}

/// Whether a step has changed anything that the next should look at.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Step {
    Again,
    Wait,
}

#[derive(Debug, Default)]
pub(super) struct Round {
    stage: Stage,
    /// All credit must be called back before anything else is ordered.
    is_sweep_due: bool,
    /// Something other than the flow of events has touched this round.
    is_disturbed: bool,
    /// Built when it is first consulted, and dropped when the window or the definition changes.
    strategy: Option<Box<dyn Strategy>>,
    exchanges: Exchanges,
    /// The player there has been asked to name the event.
    locating: Option<Crossing>,
    /// How many orders had been sent when the last collection began that asked every player with a pin.
    pins_asked_at: Option<u64>,
    backoff: Option<Box<Backoff>>,
}

impl Round {
    pub fn new(book: &Book, is_sweep_due: bool) -> Self {
        Self { exchanges: Exchanges::new(book), is_sweep_due, ..Self::default() }
    }

    /// Whether the tracker can do without it, as it does after a restart. What the strategy has learned is worth
    /// keeping until it `is_idle` and no player in reach holds credit.
    pub fn can_end(&self, book: &Book, is_idle: bool) -> bool {
        let has_learned = self.stage != Stage::Closed || self.strategy.is_some() || self.backoff.is_some();
        // Near an alarm, the events that players have named may be the one to name.
        let is_near_alarm = book.pool() <= 0 && book.targets().next().is_some() && book.is_used();
        let is_needed = self.is_busy() || self.is_sweep_due || self.stage == Stage::Due || is_near_alarm;
        !is_needed && (!has_learned || (is_idle && book.live_holders() == 0)) && self.exchanges.are_quiet(book)
    }

    /// Whether anything under way refers to a seat.
    pub fn is_busy(&self) -> bool {
        self.exchanges.are_busy() || self.locating.is_some() || self.stage == Stage::Collecting
    }

    pub fn is_sweep_due(&self) -> bool {
        self.is_sweep_due
    }

    pub fn exchanges(&self) -> &Exchanges {
        &self.exchanges
    }

    // Changes to the count.

    pub fn seat(&mut self, book: &mut Book, member: MemberId, roster: &Roster) -> Seat {
        self.exchanges.seat(book, member, roster)
    }

    pub fn seat_everyone(&mut self, book: &mut Book, roster: &Roster) {
        roster.live().into_iter().for_each(|member| _ = self.seat(book, member, roster));
    }

    /// The book has dropped some accounts. `old_seats` has the seat that each of the others had.
    pub fn reseat(&mut self, old_seats: &BySeat<Seat>) {
        self.exchanges.reseat(old_seats);
        (self.stage, self.strategy, self.backoff) = (Stage::Closed, None, None);
    }

    /// Moves on from the count `past` to `book`. Returns the exchanges of the past one.
    pub fn carry_over(&mut self, past: &mut Book, book: &mut Book, roster: &Roster) -> Exchanges {
        let next = self.exchanges.carry_over(past, book, self.is_sweep_due, roster);
        (self.stage, self.strategy, self.backoff, self.locating) = (Stage::Closed, None, None, None);
        std::mem::replace(&mut self.exchanges, next)
    }

    pub fn require_sweep(&mut self) {
        self.is_sweep_due = true;
    }

    /// The definition or the top-up has changed, so what the strategy has learned is void.
    pub fn start_afresh(&mut self) {
        (self.strategy, self.is_sweep_due) = (None, true);
    }

    /// Records have come that belong to no account.
    pub fn add_unowned(&mut self, book: &mut Book, amount: u64) {
        book.add_unowned(amount);
        (self.locating, self.is_disturbed) = (None, true);
    }

    pub fn lift_blocks(&mut self) {
        self.exchanges.lift_blocks();
    }

    /// Granting may have resumed, so the players that were told that there is no credit must hear again.
    pub fn resume(&mut self, courier: &Courier) {
        if courier.fleet().may_grant() && courier.settings().admits_if_unavailable() {
            self.lift_blocks();
        }
    }

    /// The players that the first round waits for have joined.
    pub fn start(&mut self, courier: &Courier) {
        if self.stage == Stage::Closed && courier.settings().keeps_paper_rounds() {
            self.stage = Stage::Due;
        }
        self.resume(courier);
    }

    pub fn add_poll(&mut self, ticket: Ticket, book: &Book) {
        self.exchanges.add_poll(ticket, book);
    }

    // What players do.

    /// A write-off is taken back. Whatever was reckoned with it is void, such as the others' caps.
    pub fn void_write_off(&mut self) {
        (self.locating, self.is_sweep_due) = (None, true);
    }

    /// Follows a change in the presence of the seat's player.
    pub fn follow(&mut self, book: &mut Book, seat: Seat, courier: &Courier) {
        self.exchanges.follow(book, seat, courier.fleet()[book[seat].member].presence(), courier);
        self.is_disturbed = true;
    }

    /// Tells the seat's player what it may have missed while it had no link.
    pub fn catch_up(&mut self, book: &mut Book, seat: Seat, courier: &mut Courier) {
        // One whose link has resumed may hold less than the book says, and would never give the difference back.
        let seen = courier.fleet()[book[seat].member].link().and_then(|link| link.resumed_after());
        let has_lost_order = seen.is_some_and(|seen| book[seat].last_order > seen);
        if has_lost_order && book[seat].is_live() && book[seat].spare() > 0 && !self.is_sweep_due {
            self.exchanges.order(book, seat, OrderKind::Read, courier);
        }
        self.announce_new_end(book, seat, courier);
    }

    /// Tells the seat's player when the count ends, ahead of any ping that would have it drop the count by the old
    /// end. It would then start from 0 under a limit that takes its earlier events to be there.
    pub fn announce_new_end(&mut self, book: &mut Book, seat: Seat, courier: &mut Courier) {
        if book.has_new_end() && courier.reaches(book, seat) && !book[seat].is_onlooker {
            self.exchanges.send(book, seat, OrderKind::Read, None, courier);
        }
    }

    /// Takes the report `seq` from a player that had handled our messages up to `ack`.
    pub fn receive(
        &mut self,
        book: &mut Book,
        member: MemberId,
        (seq, ack): (u64, u64),
        report: &Report,
        courier: &mut Courier,
    ) -> Result<(), Violation> {
        let is_current = report.epoch == book.epoch();
        if !is_current && !report.awaits_order() && book.find(member).is_none() {
            return Ok(());
        }
        let seat = self.seat(book, member, courier.fleet().roster());
        if is_current {
            let before = book[seat];
            book.take_report(seat, ack, report)?;
            crossing::fire_refusal(book, seat, report).into_iter().for_each(|firing| courier.fire(firing));
            // A late answer has put events ahead of the one that is being sought, so the search starts again.
            self.locating.take_if(|(asked, _)| *asked != seat && book[seat].used > before.used);
            if report.pinned.collected < before.collected {
                // An order that crossed the end of a collected pin has handed its credit back.
                self.exchanges.check_max_credit(book, seat, courier);
            }
            self.exchanges.set_event(seat, report.event.clone());
            if report.pinned.all < before.pinned || (before.has_brief_pin && !report.pinned.is_brief) {
                self.lift_blocks();
            }
        } else if report.kind == ReportKind::Counter && report.epoch == Epoch::NONE {
            book.note_onlooker(seat, ack);
        }
        if self.exchanges.take_answer(seat, ack) && courier.reaches(book, seat) && !book[seat].is_live() {
            self.exchanges.set_presence(book, seat, Presence::Live);
            self.is_disturbed = true;
        }
        self.exchanges.take_request(book, seat, (seq, ack), report, courier.fleet().orders());
        Ok(())
    }

    /// Takes the last word on the count. An earlier generation's may be stale, so its credit stays written off.
    pub fn take_last_word(&mut self, book: &mut Book, owner: MemberId, total: u64, pins: Pinned, roster: &Roster) {
        let seat = self.seat(book, owner, roster);
        let account = book[seat];
        // A position that was reckoned with this write-off must not pass for exact once the truth replaces it.
        self.locating.take_if(|_| account.is_written_off());
        if account.pinned > 0 {
            // Pins that were written off stay so, since others may have been refused for them.
            book.doubt(seat, account.total.saturating_add(account.pinned).min(crate::MAX_COUNT));
        }
        book.merge(seat, total, total, pins);
    }

    /// Acts on the deadlines that have passed. Returns the members that have let an order go unanswered.
    pub fn wake(&mut self, book: &mut Book, courier: &mut Courier) -> Vec<MemberId> {
        let mut defaulters = Vec::new();
        self.is_disturbed |= self.exchanges.wake(book, &mut defaulters, courier);
        self.exchanges.recall_excesses(book, self.is_sweep_due, courier);
        defaulters
    }

    // What follows from an input: `advance`, then `tidy`.

    /// Does all that can be done without hearing from a player. Returns the polls that are finished, and whether the
    /// round waits for a new leader to be greeted.
    pub fn advance(&mut self, book: &mut Book, courier: &mut Courier) -> (Vec<Poll>, bool) {
        let mut is_stalled = false;
        while self.step(book, &mut is_stalled, courier) == Step::Again {}
        let may_poll = !self.exchanges.polls().is_empty() && !self.is_sweep_due;
        (if may_poll { self.exchanges.poll(book, courier) } else { Vec::new() }, is_stalled)
    }

    pub fn tidy(&mut self, book: &mut Book, courier: &mut Courier) {
        if !self.is_sweep_due && self.stage != Stage::Collecting {
            self.exchanges.refresh_holders(book, courier);
        }
        // The last event can cross nothing while the pool has room.
        if book.pool() > 0 && self.locating.is_none() {
            book.clear_blur();
            book.latest().inspect(|&seat| self.exchanges.set_event(seat, None));
        }
    }

    fn step(&mut self, book: &mut Book, is_stalled: &mut bool, courier: &mut Courier) -> Step {
        if self.fire_if_certain(book, courier) {
            return Step::Again;
        }
        if self.exchanges.await_counters() || (self.locating.is_some() && self.exchanges.await_confirmations()) {
            return self.await_answers(book, courier);
        }
        if let Some(crossing) = self.locating.take() {
            // If the player was lost before it answered, the search starts again.
            if let (Some(target), true) = (book.reached(), book[crossing.0].is_live() && !book.targets().is_changing())
            {
                self.fire(book, target, Some(crossing), courier);
            }
            return Step::Again;
        }
        if self.stage == Stage::Collecting {
            return self.close(book, courier);
        }
        if self.is_sweep_due {
            return self.sweep(book, courier);
        }
        if let Some(step) = self.place_records(book, courier) {
            return step;
        }
        if !courier.fleet().may_grant() {
            *is_stalled |=
                courier.fleet().awaits_greetings() && (self.exchanges.have_turns() || self.stage == Stage::Due);
            return self.refuse_while_stopped(book, courier);
        }
        match self.exchanges.next_request() {
            Some((seat, request)) => self.serve(book, seat, request, courier),
            None if self.stage == Stage::Due && !self.exchanges.have_parked_request(book) => self.open(book, courier),
            None => Step::Wait,
        }
    }

    fn await_answers(&mut self, book: &mut Book, courier: &Courier) -> Step {
        let has_given_up = self.exchanges.give_up_on_late(book, self.is_sweep_due, courier);
        self.is_disturbed |= has_given_up;
        if has_given_up { Step::Again } else { Step::Wait }
    }

    fn order(&mut self, book: &mut Book, seat: Seat, kind: OrderKind, courier: &mut Courier) -> Step {
        self.exchanges.order(book, seat, kind, courier);
        Step::Again
    }

    // Alarms.

    /// Puts reported records in their place. Close to an alarm, that takes every count first.
    fn place_records(&mut self, book: &mut Book, courier: &mut Courier) -> Option<Step> {
        let (pool, reached) = (book.pool(), book.reached());
        if pool < 0 || (pool == 0 && (reached.is_some() || book.has_unplaced())) {
            if self.exchanges.await_confirmations() {
                return Some(self.await_answers(book, courier));
            }
            if reached.is_none() && self.awaits_one_event(book) {
                return Some(Step::Wait);
            }
            if book.live_holders() > 0 {
                // While the alarm may be far off, the strategy can look for the credit where it is cheapest.
                let (asker, is_far) = (self.exchanges.next_request(), reached.is_none() && !book.is_spent());
                return Some(self.recall(book, if is_far { asker } else { None }, courier));
            }
            if book.has_lapsed_holder() && book.targets().next().is_some() {
                return Some(Step::Wait);
            }
            if let Some(target) = reached {
                return Some(self.find_crossing(book, target, courier));
            }
        }
        book.place_all();
        None
    }

    /// Whether all the live credit is for one event that has yet to come, and nothing else needs that credit.
    ///
    /// An acquire that never waits leaves its grant to the next. Were it called back, none could ever jump a mark.
    fn awaits_one_event(&mut self, book: &Book) -> bool {
        let is_undisputed = book.live_holders() == 1 && !book.has_unplaced() && self.exchanges.next_request().is_none();
        is_undisputed
            && book.accounts().iter().any(|(seat, it)| it.is_live_holder() && self.exchanges.holds_single(seat))
    }

    fn knows_event(&self, (seat, position): Crossing) -> bool {
        self.exchanges.event(seat).is_some_and(|event| event.spans(position))
    }

    fn fire(&mut self, book: &mut Book, target: Target, crossing: Option<Crossing>, courier: &mut Courier) {
        courier.fire(crossing::fire(book, target, crossing, crossing.and_then(|(seat, _)| self.exchanges.event(seat))));
        self.is_disturbed |= target.mark.is_some();
    }

    /// Fires at once if the last report leaves nothing to ask, even while a collection is under way.
    fn fire_if_certain(&mut self, book: &mut Book, courier: &mut Courier) -> bool {
        let Some(target) = book.reached() else { return false };
        let is_certain = !book.targets().is_changing() && self.locating.is_none() && book.at_most() == book.at_least();
        let crossing = crossing::placed(book, target).filter(|&crossing| is_certain && self.knows_event(crossing));
        crossing.inspect(|_| self.fire(book, target, crossing, courier)).is_some()
    }

    /// Fires `target`, or asks which event crossed it. No reachable player holds credit, so the counts stand still.
    fn find_crossing(&mut self, book: &mut Book, target: Target, courier: &mut Courier) -> Step {
        // The oldest request goes first, so that with events one at a time the latest is the one that crosses.
        let seats = self.exchanges.turns().chain(book.accounts().seats());
        let crossing = crossing::placed(book, target).or_else(|| crossing::place_until(book, target, seats));
        match crossing.filter(|&crossing| !self.knows_event(crossing)) {
            Some((seat, position)) if book[seat].is_live() => {
                self.locating = crossing;
                return self.order(book, seat, OrderKind::Locate { position }, courier);
            }
            Some((seat, _)) if book[seat].presence == Presence::Lapsed => return Step::Wait,
            _ => self.fire(book, target, crossing, courier),
        }
        Step::Again
    }

    // Requests.

    /// Nothing may be granted. A player that is allowed to admit without credit is told that there is none to be had.
    fn refuse_while_stopped(&mut self, book: &mut Book, courier: &mut Courier) -> Step {
        match courier.settings().admits_if_unavailable().then(|| self.exchanges.next_request()).flatten() {
            Some((seat, _)) => self.order(book, seat, OrderKind::Refuse { reach: Some(0) }, courier),
            None => Step::Wait,
        }
    }

    fn serve(&mut self, book: &mut Book, seat: Seat, request: Request, courier: &mut Courier) -> Step {
        let (account, is_blocked) = (book[seat], self.exchanges.is_blocked(seat));
        let shortfall = i128::from(request.want.saturating_sub(account.spare())) - book.pool();
        let is_exhausted = request.want > book.cap(seat).saturating_sub(account.total);
        if request.waiting && (is_exhausted || book.is_spent()) {
            self.order(book, seat, OrderKind::Refuse { reach: None }, courier)
        } else if request.waiting && shortfall > 0 {
            self.serve_short(book, seat, request, courier)
        } else if shortfall <= 0 && !book.is_spent() && self.exchanges.have_parked_request(book) {
            // The pool is saved for that request, so the others get only what they are about to use.
            let is_inflated = is_blocked && !courier.fleet()[account.member].has(Ability::HonestDemand);
            self.grant(book, seat, request, if is_inflated { 0 } else { request.demand }, courier)
        } else if self.stage == Stage::Open && !book.is_spent() {
            let bound = courier.settings().bound(book, seat, request);
            match self.consult(book, courier, |strategy, view| strategy.request(view, seat, request, bound)) {
                Proposal::Credit(credit) => self.grant(book, seat, request, credit, courier),
                Proposal::Single if request.want > 0 => {
                    book.raise(seat, request.want);
                    self.order(book, seat, OrderKind::Single, courier)
                }
                // A collection would have a blocked player ask for its large amount again, and never for this one.
                Proposal::Collect(recalls) if !is_blocked && !self.must_yield(book, seat, request) => {
                    self.collect(book, recalls, courier)
                }
                Proposal::Single | Proposal::Collect(_) => self.grant(book, seat, request, 0, courier),
            }
        } else if book.is_spent() || shortfall > 0 {
            self.exchanges.drop_request(seat);
            Step::Again
        } else {
            self.open(book, courier)
        }
    }

    /// Whether a request that nobody waits for must leave the credit where it is.
    fn must_yield(&mut self, book: &Book, seat: Seat, request: Request) -> bool {
        let is_first_try = request.is_impatient && self.exchanges.attempts() == 0 && !book.has_unplaced();
        is_first_try && Backoff::refuses(&mut self.backoff, seat, book.at_least())
    }

    /// What a strategy's `credit` comes to under `bound`.
    fn bounded(&mut self, credit: u64, bound: u64) -> u64 {
        self.is_disturbed |= bound < credit;
        credit.min(bound)
    }

    fn grant(&mut self, book: &mut Book, seat: Seat, request: Request, credit: u64, courier: &mut Courier) -> Step {
        let before = book[seat].limit;
        let credit = self.bounded(credit, courier.settings().largest_grant(book, seat, request)).max(request.want);
        if request.waiting || credit > 0 {
            book.raise(seat, credit);
        }
        if request.waiting || book[seat].limit > before {
            return self.order(book, seat, OrderKind::Grant, courier);
        }
        self.exchanges.drop_request(seat);
        Step::Again
    }

    /// Serves a request that might fit, and that the pool cannot cover.
    ///
    /// First the credit that others could spare is called back. What is then still in the way is one of four things, each
    /// with its own answer: holds, credit that may soon be back, credit that is out of reach, or only the next mark.
    fn serve_short(&mut self, book: &mut Book, seat: Seat, request: Request, courier: &mut Courier) -> Step {
        let account = book[seat];
        let reach = book.pool_under_threshold() + i128::from(account.spare());
        let is_held_out =
            account.total.saturating_add(account.pinned).saturating_add(request.want) > book.ceiling(seat);
        if self.exchanges.await_confirmations() {
            self.await_answers(book, courier)
        } else if book.live_holders() > usize::from(account.is_live_holder()) {
            self.recall(book, Some((seat, request)), courier)
        } else if is_held_out && !book.has_brief_pin() {
            self.refuse_for_holds(book, seat, request, courier)
        } else if account.pinned > account.collected {
            // Whatever the answer, it rests on these pins, so their end must be heard of.
            self.recall(book, None, courier)
        } else if book.has_credit_due_back() {
            self.exchanges.park(book, seat, (book.pool() + i128::from(account.spare())).max(0) as u64, courier);
            Step::Again
        } else if i128::from(request.want) > reach {
            self.order(book, seat, OrderKind::Refuse { reach: Some(reach.max(0) as u64) }, courier)
        } else if account.is_live_holder() {
            // The player could reach the mark on its own credit first, and it remembers only its latest event.
            self.recall(book, None, courier)
        } else {
            book.raise_past_mark(seat, request.want);
            self.order(book, seat, OrderKind::Single, courier)
        }
    }

    /// Refuses only on what the others have said since the request came. A caller may have ended a hold at one player
    /// just before it called another, and the request may have overtaken the news.
    fn refuse_for_holds(&mut self, book: &mut Book, seat: Seat, request: Request, courier: &mut Courier) -> Step {
        let ((asked_in, made_at), account, ceiling) = (request.made, book[seat], book.ceiling(seat));
        let kind = if request.want == 0 {
            OrderKind::Refuse { reach: None }
        } else if self.pins_asked_at < Some(made_at) && book.live_pinned() != account.pinned {
            return self.recall_all(book, |account| account.is_live() && account.pinned > 0, courier);
        } else if courier.fleet()[account.member].has(Ability::Holds) {
            OrderKind::Held { ceiling, asked_in }
        } else {
            // An older player can only wait for the holds to end.
            OrderKind::Refuse { reach: Some(ceiling.saturating_sub(account.total)) }
        };
        self.order(book, seat, kind, courier)
    }

    // Opening and closing.

    fn open(&mut self, book: &mut Book, courier: &mut Courier) -> Step {
        if book.is_spent() || book.pool() < 0 || book.remainder() == 0 && !self.exchanges.have_turns() {
            self.stage = Stage::Closed;
            return Step::Wait;
        }
        if courier.settings().keeps_paper_rounds() {
            self.seat_everyone(book, courier.fleet().roster());
        }
        (self.stage, self.is_disturbed) = (Stage::Open, false);
        courier.begin_round(book);
        let slacks = self.consult(book, courier, |strategy, view| strategy.open(view));

        // Waiting amounts come first, each whole or not at all, so that every round makes progress.
        // After a slack of 0 the player asks again. So would a blocked one, in vain, so it gets none.
        let is_idle_and_blocked = |seat| self.exchanges.is_blocked(seat) && self.exchanges.request(seat).is_none();
        let mut unserved: BySeat<_> = book.accounts().seats().map(is_idle_and_blocked).collect();
        for &(seat, _) in slacks.iter().filter(|&&(_, slack)| slack > 0) {
            unserved[seat] |= self.exchanges.request(seat).is_some_and(|request| request.waiting);
        }
        for seat in self.exchanges.turns() {
            let want = self.exchanges.request(seat).map_or(0, |request| request.want);
            if unserved[seat] && i128::from(want.saturating_sub(book[seat].spare())) <= book.pool() {
                book.raise(seat, want);
                unserved[seat] = false;
            }
        }
        for (seat, slack) in slacks.into_iter().filter(|&(seat, _)| !unserved[seat]) {
            let slack = self.bounded(slack, courier.settings().bound(book, seat, Request::OWED_AN_ORDER));
            book.raise(seat, slack);
            self.order(book, seat, OrderKind::Slack, courier);
            if courier.settings().keeps_paper_rounds() {
                // The player has not asked for this slack, so it would not ask again if the order were lost.
                courier.require_last_order(book[seat].member, false);
            }
        }
        Step::Again
    }

    /// Calls credit back for a request, or with none, all of it.
    fn recall(&mut self, book: &mut Book, asker: Option<(Seat, Request)>, courier: &mut Courier) -> Step {
        let (attempt, mut recalls) = (self.exchanges.attempts(), Vec::new());
        if let Some((seat, request)) = asker {
            if self.must_yield(book, seat, request) {
                return self.order(book, seat, OrderKind::Refuse { reach: None }, courier);
            } else if attempt < MAX_ATTEMPTS {
                recalls = self.consult(book, courier, |strategy, view| strategy.recall(view, seat, request, attempt));
            }
        }
        self.exchanges.note_attempt();
        match recalls.is_empty() {
            true => self.recall_all(book, Account::is_live_holder, courier),
            false => self.collect(book, recalls, courier),
        }
    }

    fn recall_all(&mut self, book: &mut Book, is_picked: fn(&Account) -> bool, courier: &mut Courier) -> Step {
        self.is_disturbed = true;
        let picked = book.accounts().iter().filter(|(_, account)| is_picked(account));
        let recalls = picked.map(|(seat, _)| Recall { seat, keep: 0 }).collect();
        self.collect(book, recalls, courier)
    }

    fn collect(&mut self, book: &mut Book, mut recalls: Vec<Recall>, courier: &mut Courier) -> Step {
        self.stage = Stage::Collecting;
        recalls.retain(|recall| book[recall.seat].is_live());
        if recalls.iter().map(|recall| book[recall.seat].pinned).fold(0, u64::saturating_add) >= book.live_pinned() {
            self.pins_asked_at = Some(courier.fleet().orders());
        }
        for Recall { seat, keep } in recalls {
            self.order(book, seat, OrderKind::Collect { keep }, courier);
        }
        Step::Again
    }

    /// Collects from every player of the count, even from those whose last answer is late.
    fn sweep(&mut self, book: &mut Book, courier: &mut Courier) -> Step {
        (self.stage, self.is_sweep_due, self.is_disturbed) = (Stage::Collecting, false, true);
        courier.begin_sweep();
        for seat in book.accounts().seats() {
            if courier.reaches(book, seat) && !book[seat].is_onlooker {
                self.order(book, seat, OrderKind::Collect { keep: 0 }, courier);
                courier.require_last_order(book[seat].member, true);
            }
        }
        Step::Again
    }

    fn close(&mut self, book: &mut Book, courier: &mut Courier) -> Step {
        let is_disturbed = self.is_disturbed;
        if self.strategy.is_some() {
            self.consult(book, courier, |strategy, view| strategy.close(view, is_disturbed));
        }
        self.stage = if !is_disturbed && courier.settings().keeps_paper_rounds() { Stage::Due } else { Stage::Closed };
        if book.targets().is_changing() && !self.is_sweep_due {
            // Every count is in, so the alarms that the change has passed can fire.
            book.finish_change();
            while let Some(target) = book.reached() {
                self.fire(book, target, None, courier);
            }
        }
        Step::Again
    }

    fn consult<T>(&mut self, book: &Book, courier: &Courier, ask: impl FnOnce(&mut dyn Strategy, &View<'_>) -> T) -> T {
        let strategy = self.strategy.get_or_insert_with(|| courier.settings().strategy().build());
        ask(strategy.as_mut(), &View { book, players: courier.fleet().roster(), tuning: courier.settings().tuning() })
    }
}
