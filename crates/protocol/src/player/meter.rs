//! One tracker at one player: its cumulative count and its credit.

use std::collections::VecDeque;

use super::Ticket;
use super::disk::{Counts, Date, Entry, Slot};
use super::idle::Idleness;
use super::pace::Pace;
use super::pins::Pins;
use super::queue::Queue;
use super::refusals::Refusals;
use crate::message::{Counted, Epoch, Expiry, Order, OrderKind};
use crate::{Name, Now};

/// Totals saturate just short of the value that a slot uses for "none".
pub(super) const MAX_TOTAL: u64 = u64::MAX - 1;

/// After this many records with no answer, the player asks and waits, so a burst cannot flood the link.
const TELLS_PER_ORDER: u8 = 8;

/// An acquire that waits for credit.
#[derive(Debug)]
pub(super) struct Waiter {
    pub ticket: Ticket,
    pub amount: u64,
    pub id: Option<Name>,
    pub deadline_us: u64,
    /// The last message that was sent before it came.
    pub came_after: u64,
    /// It stands for the group with this ticket, which has the id.
    pub is_group: bool,
}

/// Whether the coordinator knows what a sealed meter came to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum LastWord {
    Unsaid,
    /// In the message with this number.
    Sent(u64),
    Stored,
}

/// What the last order said. Sealing a meter voids all of it.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Terms {
    pub cap: u64,
    pub reach: u64,
    /// What lies past `reach` will stay there for a while.
    pub is_out_of_reach: bool,
    pub threshold: Option<u64>,
    pub spent: bool,
    /// The next request is the round's notification.
    pub in_round: bool,
    pub may_ask_ahead: bool,
    pub tells_left: u8,
    /// The credit is for one event, and what that leaves is given back.
    pub is_single: bool,
    pub awaits_refusal: bool,
    pub expiry: Option<Expiry>,
}

impl Terms {
    const VOID: Self = Self {
        cap: u64::MAX,
        reach: u64::MAX,
        is_out_of_reach: false,
        threshold: None,
        spent: false,
        in_round: false,
        may_ask_ahead: false,
        tells_left: 0,
        is_single: false,
        awaits_refusal: false,
        expiry: None,
    };
}

#[derive(Debug)]
pub(super) struct Meter {
    pub tracker: Name,
    pub epoch: Epoch,
    pub counts: Counts,
    pub limit: u64,
    /// Boxed, like `refusals`, since most meters have none.
    pub pins: Option<Box<Pins>>,
    /// The coordinator may have heard of a pin in this count, so even a count of 0 must be reported.
    pub has_told_pins: bool,
    pub refusals: Option<Box<Refusals>>,
    /// That of its unbound records, if their tracker has windows.
    pub date: Option<Box<Date>>,
    pub terms: Terms,
    pub forget_ms: Option<u64>,
    /// The event that ends at `counts.used`, if it is known.
    pub covered: Option<Counted>,
    pub queue: Queue,
    pub waiters: VecDeque<Waiter>,
    /// The amount of an acquire that would not wait. Credit for it is asked for once, for the next to use.
    pub impatient_amount: u64,
    /// The highest total reported.
    pub reported: u64,
    /// The last message that spoke of it, counted over all links.
    pub said_in: u64,
    pub last_word: LastWord,
    /// A request is out, and nothing more is said until an order comes.
    pub awaiting: bool,
    /// The cluster had no room for the tracker, and nothing more is said until another event comes.
    pub turned_away: bool,
    /// False while the coordinator's list is known and does not cover this tracker.
    pub defined: bool,
    /// The lane is closed, and the slot is due to be published.
    pub touched: bool,
    /// Handles that point at the slot.
    pub handles: u32,
    /// The coordinator may want the count for its history, however late.
    pub is_kept: bool,
    pub pace: Pace,
    pub idleness: Idleness,
}

impl Meter {
    /// A meter that holds no credit.
    pub fn new(tracker: Name, epoch: Epoch, forget_ms: Option<u64>, counts: Counts) -> Self {
        Self {
            tracker,
            epoch,
            counts,
            limit: counts.used,
            pins: None,
            has_told_pins: false,
            refusals: None,
            date: None,
            terms: Terms::VOID,
            forget_ms,
            covered: None,
            queue: Queue::default(),
            waiters: VecDeque::new(),
            impatient_amount: 0,
            reported: 0,
            said_in: 0,
            last_word: LastWord::Unsaid,
            awaiting: false,
            turned_away: false,
            defined: true,
            touched: false,
            handles: 0,
            is_kept: true,
            pace: Pace::default(),
            idleness: Idleness::default(),
        }
    }

    pub fn is_sealed(&self) -> bool {
        self.counts.sealed_at.is_some()
    }

    /// What belongs to `epoch`.
    pub fn bound_total(&self) -> u64 {
        self.counts.sealed_at.unwrap_or(self.counts.total)
    }

    /// Records that belong to no epoch yet.
    pub fn unbound(&self) -> u64 {
        self.counts.total - self.bound_total()
    }

    /// What an acquire may take. Queued records are in the total, so they come first.
    pub fn credit(&self) -> u64 {
        if self.counts.total > self.counts.used {
            0
        } else {
            self.limit.min(self.terms.cap).saturating_sub(self.floor())
        }
    }

    pub fn can_never_fit(&self, amount: u64) -> bool {
        !self.is_sealed() && amount > self.terms.cap.saturating_sub(self.counts.total)
    }

    /// Whether it holds records from before the first list, for a tracker that is yet to be defined.
    pub fn is_on_trust(&self) -> bool {
        !self.defined && self.unbound() > 0
    }

    pub fn is_idle(&self) -> bool {
        self.handles == 0 && self.waiters.is_empty() && self.unbound() == 0
    }

    /// What can be counted with nothing to decide. The event that reaches the limit must be seen, to be reported.
    pub fn headroom(&self) -> u64 {
        match self.credit() {
            _ if self.terms.is_single || !self.waiters.is_empty() => 0,
            credit if self.terms.may_ask_ahead => credit / 2,
            credit => credit.saturating_sub(1),
        }
    }

    // Counting.

    pub fn take_from_lane(&mut self, amount: u64) {
        if amount > 0 {
            self.counts.total += amount;
            self.counts.used += amount;
            self.covered = None;
        }
    }

    /// Counts an event, and covers it if there is credit. Returns it, unless the total is already saturated.
    pub fn count(&mut self, amount: u64, id: Option<Name>, merge: bool) -> Option<Counted> {
        let amount = amount.min(MAX_TOTAL - self.counts.total);
        let event = Counted { end: self.counts.total + amount, amount, id };
        if amount == 0 {
            return None;
        } else if self.counts.total == self.counts.used && event.end <= self.limit - self.pinned().all {
            self.note_covered(event.clone());
        } else {
            // Once the alarm has fired, no record needs a name.
            self.queue.push(event.clone(), merge || self.terms.spent);
        }
        self.counts.total = event.end;
        self.pace.rate.note_event(amount);
        Some(event)
    }

    /// Counts an event in a sealed count, ahead of the records that belong to none. Returns it, as `count` does.
    pub fn count_bound(&mut self, amount: u64, id: Name) -> Option<Counted> {
        let amount = Some(amount.min(MAX_TOTAL - self.counts.total)).filter(|&amount| amount > 0)?;
        let event = Counted { end: self.bound_total() + amount, amount, id: Some(id) };
        self.queue.insert(self.counts.used, event.clone());
        self.counts.total += amount;
        self.counts.sealed_at = Some(event.end);
        Some(event)
    }

    /// Covers the queued records that there is credit for.
    pub fn cover(&mut self) {
        let next = self.queue.find(self.counts.used + 1).filter(|_| self.terms.is_single);
        let limit = self.limit - self.pinned().all;
        if let Some(last) = self.queue.take(self.counts.used, next.map_or(limit, |next| next.end.min(limit))) {
            self.note_covered(last);
        }
    }

    fn note_covered(&mut self, event: Counted) {
        self.counts.used = event.end;
        if self.terms.is_single {
            self.limit = self.floor();
        }
        self.covered = Some(event);
    }

    /// The event that took the count to `position` or past it, if that is still known.
    pub fn event_at(&self, position: u64) -> Option<Counted> {
        if position > self.counts.used {
            return self.queue.find(position);
        }
        let nameless = Counted { end: self.counts.used, amount: 1, id: None };
        Some(self.covered.clone().unwrap_or(nameless)).filter(|event| event.spans(position))
    }

    // Epochs.

    /// Gives up all credit but that of its holds, and all that was said of it.
    pub fn seal(&mut self) {
        self.counts.sealed_at = Some(self.bound_total());
        self.drop_brief_pins();
        self.collect_pins();
        (self.limit, self.terms, self.awaiting) = (self.floor(), Terms::VOID, false);
    }

    /// Starts a sealed count for `epoch`, with the records that belonged to none.
    pub fn restart(&mut self, epoch: Epoch, serial: u64) {
        self.queue.rebase(self.bound_total());
        self.pace.restart(self.bound_total());
        self.counts = Counts { serial, total: self.unbound(), used: 0, sealed_at: Some(0) };
        (self.epoch, self.forget_ms, self.covered, self.reported) = (epoch, None, None, 0);
        self.last_word = LastWord::Unsaid;
        self.refusals = None;
        self.date.take_if(|_| self.counts.total == 0);
        self.clear_pins();
        self.seal();
    }

    /// Gives up the records that belong to no epoch, and goes on under a new serial number.
    pub fn drop_unbound(&mut self, serial: u64) {
        self.queue.truncate(self.counts.used, self.bound_total());
        self.pace.restart(self.unbound());
        self.counts = Counts { serial, total: self.bound_total(), ..self.counts };
        self.date = None;
    }

    /// Takes the figures of an order for this epoch.
    pub fn accept(&mut self, order: &Order, now: Now) {
        let (in_round, is_single) = match order.kind {
            OrderKind::Slack | OrderKind::Grant => (true, false),
            OrderKind::Single => (true, true),
            OrderKind::Collect { .. } => (false, self.terms.is_single),
            OrderKind::Read | OrderKind::Locate { .. } | OrderKind::Refuse { .. } | OrderKind::Held { .. } => {
                (self.terms.in_round, self.terms.is_single)
            }
        };
        let reach = match order.kind {
            OrderKind::Refuse { reach: Some(reach) } => reach,
            OrderKind::Read => self.terms.reach,
            _ => u64::MAX,
        };
        // An order that crossed the one event must not hand back what that event gave up.
        let limit =
            if is_single && order.kind != OrderKind::Single { order.limit.min(self.limit) } else { order.limit };
        let Order { cap, spent, adaptive, threshold, awaits_refusal, expiry, .. } = *order;
        let is_out_of_reach = order.is_out_of_reach || (order.kind == OrderKind::Read && self.terms.is_out_of_reach);
        let tells_left = if adaptive { TELLS_PER_ORDER } else { 0 };
        self.terms = Terms {
            cap,
            reach,
            is_out_of_reach,
            threshold,
            spent,
            in_round,
            may_ask_ahead: adaptive,
            tells_left,
            is_single,
            awaits_refusal,
            expiry,
        };
        (self.limit, self.awaiting, self.last_word) = (limit, false, LastWord::Unsaid);
        self.counts.sealed_at = None;
        self.date = None;
        self.turned_away = false;
        self.is_kept = order.is_kept;
        if !awaits_refusal {
            self.forget_first_refusal();
        }
        if matches!(order.kind, OrderKind::Refuse { .. } | OrderKind::Held { .. }) {
            self.impatient_amount = 0;
        }
        if order.kind != OrderKind::Read {
            let credit = self.limit.saturating_sub(self.counts.total).saturating_sub(self.pinned().all);
            self.pace.note_order(now, self.counts.total, credit);
        }
    }

    /// The journal entries that bring this meter back.
    pub fn entries(&self, slot: Slot) -> impl Iterator<Item = Entry> {
        let Self { epoch, forget_ms, counts, .. } = *self;
        let covered = self.covered.iter().filter(|event| event.id.is_some() || event.amount > 1);
        let events = covered.chain(self.queue.runs().filter(|event| event.id.is_some()));
        let meter = Entry::Meter { slot, tracker: self.tracker.clone(), epoch, forget_ms, counts };
        let events = events.map(move |event| Entry::Event { slot, counts, event: event.clone() });
        [meter].into_iter().chain(self.date.as_deref().map(|&date| Entry::Date(slot, date))).chain(events)
    }
}
