//! What a tracker's definition and the settings allow, above all how much credit one player may hold.
//!
//! Each unit of credit is a unit of doubt, and is lost with its player. So by default a player holds no more than it has
//! earned, and no more than the tracker can spare.

use crate::book::{Account, Book, Seat};
use crate::coordinator::settings::Settings;
use crate::definition::Definition;
use crate::message::Policy;
use crate::strategies::{Request, StrategyName, Tuning};

/// A player has earned this many events of its usual size, or this many times what it has counted.
const EARNED_EVENTS: u64 = 16;
const EARNED_TIMES: u64 = 3;

/// A tracker can spare one part in this many of its threshold, or the player's traffic over ten seconds.
const SPARE_PARTS: u64 = 100;

#[derive(Clone, Copy, Debug)]
pub(super) struct TrackerSettings<'a> {
    definition: &'a Definition,
    settings: &'a Settings,
    /// What a player counted in the last window goes toward what it has earned.
    previous: Option<&'a Book>,
}

/// Pins that no collection has found can become credit again without the coordinator hearing of it. A few count against
/// the bound. With more, this is `None`: they lie outside it, and a collection must find them.
fn pins_within(bound: u64, account: &Account) -> Option<u64> {
    Some(account.pinned - account.collected).filter(|&pins| pins <= bound / 2)
}

impl<'a> TrackerSettings<'a> {
    pub fn new(definition: &'a Definition, settings: &'a Settings, previous: Option<&'a Book>) -> Self {
        Self { definition, settings, previous }
    }

    pub fn strategy(self) -> StrategyName {
        self.definition.strategy.unwrap_or(self.settings.strategy)
    }

    pub fn tuning(self) -> &'a Tuning {
        &self.settings.tuning
    }

    pub fn keeps_paper_rounds(self) -> bool {
        self.strategy().traits().keeps_paper_rounds
    }

    /// Whether the tracker may spend messages on keeping doubt small, which the paper's algorithms do not.
    pub fn limits_doubt(self) -> bool {
        self.settings.limits_doubt && !self.keeps_paper_rounds()
    }

    pub fn keeps_history(self) -> bool {
        self.definition.retention().0.is_some()
    }

    pub fn admits_if_unavailable(self) -> bool {
        self.definition.policy() == Policy::AdmitIfUnavailable
    }

    pub fn patience_us(self) -> u64 {
        self.settings.patience_us()
    }

    pub fn idle_ms(self) -> u64 {
        self.settings.idle_ms
    }

    pub fn excess_us(self) -> u64 {
        self.settings.excess_ms * 1000
    }

    pub fn max_credit(self) -> Option<u64> {
        self.definition.max_credit
    }

    /// The most credit that the seat may hold unused.
    pub fn bound(self, book: &Book, seat: Seat, request: Request) -> u64 {
        self.bound_after(0, book, seat, request)
    }

    /// The most credit that may be given for `request`.
    pub fn largest_grant(self, book: &Book, seat: Seat, request: Request) -> u64 {
        let (bound, awaited) = (self.bound(book, seat, request), self.awaited(request));
        // A queue of callers grows while the grant travels, so it comes with what their events are about to earn.
        if awaited > bound.max(request.want) {
            awaited.saturating_add(self.bound_after(awaited, book, seat, request))
        } else {
            (bound - pins_within(bound, &book[seat]).unwrap_or(0)).max(awaited)
        }
    }

    /// Whether the account passes `bound`, now that `request` is granted.
    pub fn is_past(self, bound: u64, account: &Account, request: Request) -> bool {
        pins_within(bound, account).is_none_or(|pins| self.awaited(request).min(account.spare()) > bound - pins)
    }

    /// The bound, once the seat has counted `more`.
    fn bound_after(self, more: u64, book: &Book, seat: Seat, request: Request) -> u64 {
        if self.max_credit().is_some() || !self.limits_doubt() {
            return self.max_credit().unwrap_or(u64::MAX);
        }
        let last_window = self.previous.and_then(|previous| previous.account_of(book[seat].member));
        let earned = (request.amount.max(1).saturating_mul(EARNED_EVENTS))
            .max(book[seat].total.saturating_add(more).saturating_mul(EARNED_TIMES))
            .max(request.traffic.min(last_window.map_or(0, |account| account.total)));
        let spare = request.traffic.max(book.threshold() / SPARE_PARTS);
        // A player asks ahead when it is down to its lead.
        let in_transit = if request.traffic > 0 { request.lead.saturating_mul(2) } else { 0 };
        earned.min(spare).max(in_transit)
    }

    /// The credit that lies outside the bound, since callers wait for it.
    fn awaited(self, request: Request) -> u64 {
        let all_that_waits = request.demand.saturating_sub(request.lead);
        if self.max_credit().is_some() { request.want } else { request.want.max(all_that_waits) }
    }
}
