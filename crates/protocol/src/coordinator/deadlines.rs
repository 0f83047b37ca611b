//! What a tracker does when time passes: it goes on without a late answer, and calls back credit past the bound.
//!
//! A player whose answer is late is treated, on that tracker alone, as one that has lost its link: first as lapsed, and
//! after the patience as unreachable. Its answer puts it back in step, and it keeps whatever credit it was left.

use super::context::Context;
use super::exchange::Owed;
use super::roster::{MemberId, Presence};
use super::rounds::Step;
use super::seat::{BySeat, Seat};
use super::tracker::Tracker;
use crate::message::OrderKind;

/// A seat was given credit past its bound.
#[derive(Debug)]
pub(super) struct Excess {
    seat: Seat,
    bound: u64,
    /// When to call it back.
    due_us: u64,
}

impl Excess {
    /// Follows its player to a new seat. Returns whether it has one.
    pub fn reseat(&mut self, old_seats: &BySeat<Seat>) -> bool {
        old_seats.seats().find(|&seat| old_seats[seat] == self.seat).map(|seat| self.seat = seat).is_some()
    }
}

impl Tracker {
    /// Has [`Tracker::review`] called by `due_us`.
    pub(super) fn wake_at(&mut self, due_us: u64, context: &mut Context) {
        if self.timer_us.is_none_or(|timer_us| due_us < timer_us) {
            self.clear_timer(context);
            self.timer_us = Some(due_us);
            context.timers.insert((due_us, self.name.clone()));
        }
    }

    pub(super) fn clear_timer(&mut self, context: &mut Context) {
        if let Some(timer_us) = self.timer_us.take() {
            context.timers.remove(&(timer_us, self.name.clone()));
        }
    }

    /// Waits for the answers that are owed, but no longer than the grace if that holds up an acquire or a change.
    pub(super) fn await_answers(&mut self, context: &mut Context) -> Step {
        let has_caller = |&seat: &Seat| self.exchanges[seat].request().is_some_and(|request| request.want > 0);
        if !self.sweep.is_due && !self.turns.iter().any(has_caller) {
            return Step::Wait;
        }
        let mut step = Step::Wait;
        for seat in self.exchanges.seats() {
            let exchange = &self.exchanges[seat];
            let due_us = exchange.asked_us + context.grace_us();
            if !exchange.is_awaited || exchange.owed == Some(Owed::Event) {
                // Nothing can go on without the event that an alarm is to name.
            } else if due_us > context.uptime_us {
                self.wake_at(due_us, context);
            } else {
                self.set_presence(seat, Presence::Lapsed);
                step = Step::Again;
            }
        }
        step
    }

    /// Whether the seat has owed an answer for longer than the patience.
    pub(super) fn is_overdue(&self, seat: Seat, context: &Context) -> bool {
        let exchange = &self.exchanges[seat];
        exchange.owed.is_some() && context.uptime_us >= exchange.asked_us + context.settings.patience_ms * 1000
    }

    /// Acts on the deadlines that have passed, and sets the next. Returns the members that have answered a later ping,
    /// and not the order before it.
    pub(super) fn review(&mut self, context: &mut Context) -> Vec<MemberId> {
        self.clear_timer(context);
        let (mut defaulters, patience_us) = (Vec::new(), context.settings.patience_ms * 1000);
        for seat in self.exchanges.seats() {
            let (account, exchange) = (self.book.accounts()[seat], &self.exchanges[seat]);
            let Some(owed) = exchange.owed else { continue };
            if !self.is_overdue(seat, context) {
                self.wake_at(exchange.asked_us + patience_us, context);
                continue;
            }
            if context.roster[account.member].link.as_ref().is_some_and(|link| link.last_pong >= exchange.asked_in) {
                defaulters.push(account.member);
            } else if owed != Owed::Reading && account.presence != Presence::Unreachable {
                self.set_presence(seat, Presence::Unreachable);
            }
            self.wake_at(context.uptime_us + patience_us, context);
        }
        self.recall_excess(context);
        defaulters
    }

    /// The seat's request has just been granted. If that passes the bound, it has a moment in which to use the credit.
    pub(super) fn watch_excess(&mut self, seat: Seat, context: &mut Context) {
        let Some(request) = self.exchanges[seat].request() else { return };
        let bound = self.bound(seat, request, context);
        let awaited = self.awaited(request).min(self.book.accounts()[seat].spare());
        if self.pins_within(bound, seat).is_none_or(|pins| awaited > bound - pins) {
            self.call_back_soon(seat, bound, context);
        } else if let Some(excess) = self.excess.iter_mut().find(|excess| excess.seat == seat) {
            excess.bound = bound;
        }
    }

    /// The seat may have come by credit past the bound in some other way than a grant, such as a link that resumes.
    pub(super) fn note_excess(&mut self, seat: Seat, bound: u64, context: &mut Context) {
        let account = self.book.accounts()[seat];
        if account.credit() - account.collected > bound {
            self.call_back_soon(seat, bound, context);
        }
    }

    fn call_back_soon(&mut self, seat: Seat, bound: u64, context: &mut Context) {
        let due_us = context.uptime_us + context.settings.linger_ms * 1000;
        self.excess.retain(|excess| excess.seat != seat);
        self.excess.push(Excess { seat, bound, due_us });
        self.wake_at(due_us, context);
    }

    fn recall_excess(&mut self, context: &mut Context) {
        for Excess { seat, bound, mut due_us } in std::mem::take(&mut self.excess) {
            let account = self.book.accounts()[seat];
            if account.credit() - account.collected <= bound || !self.is_in_step(seat, context) {
                continue;
            }
            if due_us <= context.uptime_us {
                if self.exchanges[seat].owed.is_none() && !self.sweep.is_due {
                    self.send(seat, OrderKind::Collect { keep: bound }, Some(Owed::Reading), context);
                }
                // A grant may cross the answer, and then the credit has not come back.
                due_us = context.uptime_us + context.grace_us();
            }
            self.excess.push(Excess { seat, bound, due_us });
            self.wake_at(due_us, context);
        }
    }
}
