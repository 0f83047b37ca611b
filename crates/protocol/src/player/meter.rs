//! One tracker at one player: its cumulative count, its credit, and what it has to report.
//!
//! A meter is *sealed* while the player does not know that its epoch is current. It then has no credit but that of its
//! holds, and its new records are *unbound*: they belong to the epoch that the next order names.

use std::collections::VecDeque;

use super::answer::{Answer, Outcome};
use super::catalog::Catalog;
use super::credit::Credit;
use super::disk::{Closed, Counts, Date, Entry, MAX_TOTAL, Slot};
use super::event::Wait;
use super::link::Link;
use super::pace::Pace;
use super::queue::Queue;
use super::refusals::Refusals;
use crate::message::{Counted, Epoch, Expiry, Generation, Order, OrderKind, Report, ReportKind, Up};
use crate::{MAX_COUNT, Name, Now};

/// After this many records with no answer, the player asks and waits, so a burst cannot flood the link.
const TELLS_PER_ORDER: u8 = 8;

/// Once the alarm has fired, records are reported each time that they have grown by this part of what was reported.
const EXCESS_STEP: u64 = 4;

/// The stretch that [`Report::traffic`] is for.
const TRAFFIC_US: u64 = 10_000_000;

/// An acquire that waits for credit.
#[derive(Debug)]
pub(super) struct Waiter {
    pub wait: Wait,
    pub amount: u64,
    pub id: Option<Name>,
    /// The last message that was sent before it came.
    pub came_after: u64,
    /// It waits for the group with its ticket, which has the id.
    pub is_group: bool,
}

/// Whether the coordinator knows what a sealed meter came to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum LastWord {
    Unsaid,
    /// In the message with this number.
    Sent(u64),
    Stored,
}

/// What the last order said besides the limit. Sealing a meter voids all of it.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Conditions {
    pub cap: u64,
    /// The largest amount that is worth asking for.
    pub reach: u64,
    /// Credit for more than `reach` is not expected soon.
    pub is_out_of_reach: bool,
    pub threshold: Option<u64>,
    pub spent: bool,
    /// The next request is the round's notification.
    pub in_round: bool,
    pub may_ask_ahead: bool,
    pub tells_left: u8,
    pub awaits_refusal: bool,
    pub expiry: Option<Expiry>,
}

impl Conditions {
    fn void() -> Self {
        Self { cap: u64::MAX, reach: u64::MAX, ..Self::default() }
    }
}

/// What a meter needs only while it lacks credit.
#[derive(Debug, Default)]
struct Busy {
    queue: Queue,
    waiters: VecDeque<Waiter>,
    refusals: Refusals,
    /// The date of the unbound records, if their tracker has windows.
    date: Option<Date>,
}

static NOT_BUSY: Busy = Busy { queue: Queue::EMPTY, waiters: VecDeque::new(), refusals: Refusals::NONE, date: None };

#[derive(Debug)]
pub(super) struct Meter {
    tracker: Name,
    epoch: Epoch,
    /// These three are as in [`Counts`].
    serial: u64,
    total: u64,
    sealed_at: Option<u64>,
    credit: Credit,
    conditions: Conditions,
    forget_ms: Option<u64>,
    /// The last event that credit has covered, if it is known.
    covered: Option<Counted>,
    /// The amount of an acquire that would not wait. Credit for it is asked for once, for the next to use.
    impatient_amount: u64,
    reported: u64,
    /// The last message about this meter, counted over all links.
    reported_in: u64,
    last_word: LastWord,
    /// A request is out, and no other is made until an order comes.
    awaits_order: bool,
    /// The cluster had no room for the tracker, and no request is made until another event comes.
    is_turned_away: bool,
    /// False while the coordinator's list is known and does not cover this tracker.
    is_defined: bool,
    /// The coordinator may want the count for its history, however late.
    is_kept: bool,
    /// The player's setting of that name.
    ask_ahead: bool,
    pace: Pace,
    busy: Option<Box<Busy>>,
}

impl Meter {
    /// A sealed meter.
    pub fn new(tracker: Name, epoch: Epoch, forget_ms: Option<u64>, counts: Counts, ask_ahead: bool) -> Self {
        Self {
            tracker,
            epoch,
            serial: counts.serial,
            total: counts.total,
            sealed_at: counts.sealed_at,
            credit: Credit::new(counts.used, epoch != Epoch::NONE),
            conditions: Conditions::void(),
            forget_ms,
            covered: None,
            impatient_amount: 0,
            reported: 0,
            reported_in: 0,
            last_word: LastWord::Unsaid,
            awaits_order: false,
            is_turned_away: false,
            is_defined: true,
            is_kept: true,
            ask_ahead,
            pace: Pace::default(),
            busy: None,
        }
    }

    /// Takes the events and the date that the journal has for this meter.
    pub fn restore(&mut self, events: VecDeque<Counted>, date: Option<Date>) {
        self.covered = events.iter().rfind(|event| event.end == self.credit.used() && event.amount > 0).cloned();
        if self.is_queued() {
            let queue = Queue::restored(self.counts(), events);
            *self.busy_mut() = Busy { queue, date: if self.unbound() > 0 { date } else { None }, ..Busy::default() };
        }
    }

    fn busy(&self) -> &Busy {
        self.busy.as_deref().unwrap_or(&NOT_BUSY)
    }

    fn busy_mut(&mut self) -> &mut Busy {
        self.busy.get_or_insert_default()
    }

    pub fn tracker(&self) -> &Name {
        &self.tracker
    }

    pub fn epoch(&self) -> Epoch {
        self.epoch
    }

    pub fn counts(&self) -> Counts {
        Counts { serial: self.serial, total: self.total, used: self.credit.used(), sealed_at: self.sealed_at }
    }

    pub fn credit(&self) -> &Credit {
        &self.credit
    }

    pub fn credit_mut(&mut self) -> &mut Credit {
        &mut self.credit
    }

    pub fn conditions(&self) -> &Conditions {
        &self.conditions
    }

    pub fn waiters(&self) -> &VecDeque<Waiter> {
        &self.busy().waiters
    }

    pub fn waiters_mut(&mut self) -> &mut VecDeque<Waiter> {
        &mut self.busy_mut().waiters
    }

    pub fn queued_runs(&self) -> usize {
        self.busy().queue.runs().len()
    }

    pub fn date(&self) -> Option<Date> {
        self.busy().date
    }

    pub fn set_date(&mut self, date: Date) {
        self.busy_mut().date = Some(date);
    }

    pub fn is_defined(&self) -> bool {
        self.is_defined
    }

    pub fn look_up(&mut self, catalog: &Catalog) {
        self.is_defined = catalog.is_defined(&self.tracker);
    }

    pub fn is_kept(&self) -> bool {
        self.is_kept
    }

    pub fn is_sealed(&self) -> bool {
        self.sealed_at.is_some()
    }

    fn is_queued(&self) -> bool {
        self.total > self.credit.used()
    }

    /// What belongs to `epoch`.
    fn bound_total(&self) -> u64 {
        self.sealed_at.unwrap_or(self.total)
    }

    pub fn unbound(&self) -> u64 {
        self.total - self.bound_total()
    }

    /// What an acquire may take. Queued records are in the total, so they come first.
    pub fn spare(&self) -> u64 {
        let limit = if self.is_queued() { 0 } else { self.credit.limit().min(self.conditions.cap) };
        limit.saturating_sub(self.credit.floor())
    }

    pub fn can_never_fit(&self, amount: u64) -> bool {
        !self.is_sealed() && amount > self.conditions.cap.saturating_sub(self.total)
    }

    /// Whether the meter's own holds leave no room for `amount`, whatever credit may come.
    pub fn is_held_out(&self, amount: u64) -> bool {
        self.credit.held() > 0 && self.can_never_fit(amount.saturating_add(self.credit.held()))
    }

    /// Whether later acquires must wait behind this one. They pass it when no credit can come for it.
    pub fn is_in_turn(&self, link: &Link, waiter: &Waiter) -> bool {
        link.is_synced() && waiter.amount <= self.conditions.reach
    }

    /// Whether a newcomer may take credit ahead of those that wait.
    pub fn may_pass(&self, link: &Link) -> bool {
        !self.waiters().iter().any(|waiter| self.is_in_turn(link, waiter))
    }

    /// Whether it holds records from before the first list, for a tracker that is yet to be defined.
    pub fn is_on_trust(&self) -> bool {
        !self.is_defined && self.unbound() > 0
    }

    /// Whether it has records that an order can be expected to bind.
    pub fn awaits_binding(&self) -> bool {
        self.unbound() > 0 && self.is_defined && !self.is_turned_away
    }

    /// When the coordinator has no more use for the count, by its clock. A meter with no count may go at any time.
    pub fn forget_at_ms(&self) -> Option<u64> {
        if self.epoch == Epoch::NONE { Some(0) } else { self.forget_ms }
    }

    pub fn is_turned_away(&self) -> bool {
        self.is_turned_away
    }

    /// The highest total reported.
    pub fn reported(&self) -> u64 {
        self.reported
    }

    pub fn answer(&self, now: Now, outcome: Outcome) -> Answer {
        let Conditions { expiry, threshold, cap, .. } = self.conditions;
        Answer {
            window_end_ms: expiry.map(|expiry| expiry.end_ms),
            window_left_us: expiry.map(|expiry| expiry.at_us.saturating_sub(now.steady_us)),
            window_ms: expiry.map(|expiry| expiry.length_ms()),
            limit: threshold,
            remaining: threshold.map(|_| cap.saturating_sub(self.total)),
            ..outcome.into()
        }
    }

    /// Takes note of an acquire that is not counted, or would not have been. Returns what its caller is to hear.
    pub fn refuse(&mut self, now: Now, outcome: Outcome, amount: u64, id: Option<&Name>) -> Answer {
        let outcome = if outcome == Outcome::Unavailable && self.is_held_out(amount) { Outcome::Held } else { outcome };
        let (answer, is_exhausted) = (self.answer(now, outcome), outcome == Outcome::Exhausted);
        if is_exhausted || outcome == Outcome::Held {
            self.busy.get_or_insert_default().refusals.add(id, is_exhausted && self.conditions.awaits_refusal);
        }
        Answer { too_large: is_exhausted && answer.is_too_large(amount), ..answer }
    }

    /// Whether an acquire that is about to be admitted with no credit does not fit. If so, it counts as a refusal.
    pub fn would_refuse(&mut self, now: Now, amount: u64, id: Option<&Name>) -> bool {
        self.can_never_fit(amount).then(|| self.refuse(now, Outcome::Exhausted, amount, id)).is_some()
    }

    pub fn note_impatient(&mut self, amount: u64) {
        self.impatient_amount = amount;
    }

    /// Stops asking for an impatient acquire's amount once the credit is here, or can never come.
    pub fn review_impatient(&mut self) {
        if self.impatient_amount <= self.spare() || self.can_never_fit(self.impatient_amount) {
            self.impatient_amount = 0;
        }
    }

    /// The coordinator has no room for the tracker. Its records stay here until it has.
    pub fn turn_away(&mut self) {
        (self.awaits_order, self.is_turned_away) = (false, true);
    }

    /// Lets a meter that was turned away ask again. Returns whether it was.
    pub fn try_again(&mut self) -> bool {
        std::mem::take(&mut self.is_turned_away)
    }

    /// The counts for the slot, and the headroom for its lane. The event that reaches the limit must be reported, so
    /// the lane never takes it. A meter that is no longer busy frees that state here.
    pub fn publish(&mut self) -> (Counts, u64) {
        let is_empty = |it: &Busy| it.queue.runs().len() == 0 && it.waiters.is_empty() && it.date.is_none();
        self.busy.take_if(|busy| is_empty(busy) && busy.refusals == Refusals::NONE);
        let headroom = match self.spare() {
            _ if self.credit.is_single() || !self.waiters().is_empty() => 0,
            spare if self.conditions.may_ask_ahead => spare / 2,
            spare => spare.saturating_sub(1),
        };
        (self.counts(), headroom)
    }

    pub fn take_from_lane(&mut self, amount: u64) {
        if amount > 0 {
            self.credit.use_to(self.credit.used().saturating_add(amount));
            (self.total, self.covered) = (self.total + amount, None);
        }
    }

    /// Counts an event, and covers it if there is credit. Returns it, unless the total is already saturated.
    pub fn count(&mut self, amount: u64, id: Option<Name>, merge: bool) -> Option<Counted> {
        let amount = amount.min(MAX_TOTAL - self.total);
        let event = Counted { end: self.total + amount, amount, id };
        if amount == 0 {
            return None;
        } else if !self.is_queued() && event.end <= self.credit.ceiling() {
            self.credit.use_to(event.end);
            self.covered = Some(event.clone());
        } else {
            // Once the alarm has fired, no record needs a name.
            self.busy.get_or_insert_default().queue.push(event.clone(), merge || self.conditions.spent);
        }
        self.total = event.end;
        self.pace.note_event(amount);
        Some(event)
    }

    /// Counts an event in a sealed count, ahead of the unbound records. Returns it, as `count` does.
    pub fn count_bound(&mut self, amount: u64, id: Name) -> Option<Counted> {
        self.last_word = LastWord::Unsaid;
        let amount = Some(amount.min(MAX_TOTAL - self.total)).filter(|&amount| amount > 0)?;
        let event = Counted { end: self.bound_total() + amount, amount, id: Some(id) };
        self.busy.get_or_insert_default().queue.insert(self.credit.used(), event.clone());
        (self.total, self.sealed_at) = (self.total + amount, Some(event.end));
        Some(event)
    }

    /// Covers the queued records that there is credit for.
    pub fn cover(&mut self) {
        let (Some(busy), used, ceiling) = (&mut self.busy, self.credit.used(), self.credit.ceiling()) else { return };
        let only = if self.credit.is_single() { busy.queue.find(used + 1) } else { None };
        if let Some(last) = busy.queue.take(used, only.map_or(ceiling, |only| only.end.min(ceiling))) {
            self.credit.use_to(last.end);
            self.covered = Some(last);
        }
    }

    /// The event that was covered past `before` by a grant of its own, if it has no id. It may have jumped a mark, and
    /// the alarm will need its amount even after a restart.
    pub fn nameless_jump(&self, before: u64) -> Option<Counted> {
        let is_jump = |it: &&Counted| self.credit.is_single() && it.end > before && it.amount > 1 && it.id.is_none();
        self.covered.as_ref().filter(is_jump).cloned()
    }

    /// The event that took the count to `position` or past it, if that is still known.
    fn event_at(&self, position: u64) -> Option<Counted> {
        if position > self.credit.used() {
            return self.busy().queue.find(position);
        }
        let nameless = Counted { end: self.credit.used(), amount: 1, id: None };
        Some(self.covered.clone().unwrap_or(nameless)).filter(|event| event.spans(position))
    }

    pub fn seal(&mut self) {
        self.credit.give_up();
        (self.sealed_at, self.conditions, self.awaits_order) = (Some(self.bound_total()), Conditions::void(), false);
    }

    /// Starts a sealed count for `epoch`, with the records that were unbound.
    pub fn restart(&mut self, epoch: Epoch, serial: u64, forget_ms: Option<u64>) {
        let (bound, unbound) = (self.bound_total(), self.unbound());
        if let Some(busy) = &mut self.busy {
            busy.queue.rebase(bound);
            (busy.refusals, busy.date) = (Refusals::NONE, if unbound > 0 { busy.date } else { None });
        }
        self.pace.restart(bound);
        self.credit.restart();
        (self.epoch, self.serial, self.total, self.sealed_at) = (epoch, serial, unbound, Some(0));
        (self.forget_ms, self.covered, self.reported, self.last_word) = (forget_ms, None, 0, LastWord::Unsaid);
        self.seal();
    }

    /// Puts the unbound records into the sealed count, so that a restart drops them too.
    pub fn bind_records(&mut self) {
        self.sealed_at = Some(self.total);
    }

    /// Gives up the unbound records, and goes on under a new serial number.
    pub fn drop_unbound(&mut self, serial: u64) {
        let (used, bound) = (self.credit.used(), self.bound_total());
        self.busy_mut().queue.truncate(used, bound);
        self.busy_mut().date = None;
        self.pace.restart(self.unbound());
        (self.serial, self.total) = (serial, bound);
    }

    /// Returns whether that is a change.
    pub fn set_forget_ms(&mut self, forget_ms: Option<u64>) -> bool {
        std::mem::replace(&mut self.forget_ms, forget_ms) != forget_ms
    }

    pub fn set_reach(&mut self, reach: u64) {
        self.conditions.reach = reach;
    }

    /// Takes the figures of an order for this epoch.
    pub fn accept(&mut self, now: Now, order: &Order, is_shadow: bool) {
        let (before, is_read) = (self.conditions, order.kind == OrderKind::Read);
        let (in_round, is_single) = match order.kind {
            OrderKind::Slack | OrderKind::Grant => (true, false),
            OrderKind::Single => (true, true),
            OrderKind::Collect { .. } => (false, self.credit.is_single()),
            _ => (before.in_round, self.credit.is_single()),
        };
        // An order that crossed the one event must not hand back what that event gave up.
        let most = if is_single && order.kind != OrderKind::Single { self.credit.limit() } else { u64::MAX };
        self.credit.grant(order.limit.min(most), is_single);
        self.conditions = Conditions {
            cap: order.cap,
            reach: match order.kind {
                OrderKind::Refuse { reach: Some(reach) } => reach,
                OrderKind::Read => before.reach,
                _ => u64::MAX,
            },
            is_out_of_reach: order.is_out_of_reach || (is_read && before.is_out_of_reach),
            threshold: order.threshold,
            spent: order.spent,
            in_round,
            may_ask_ahead: order.adaptive && self.ask_ahead,
            // In shadow mode the player must keep asking, since only an order brings the cap that it would refuse by.
            tells_left: if order.adaptive && !is_shadow { TELLS_PER_ORDER } else { 0 },
            awaits_refusal: order.awaits_refusal,
            expiry: order.expiry,
        };
        (self.sealed_at, self.last_word, self.is_kept) = (None, LastWord::Unsaid, order.is_kept);
        (self.awaits_order, self.is_turned_away) = (false, false);
        if let Some(busy) = &mut self.busy {
            busy.date = None;
            if !order.awaits_refusal {
                busy.refusals.forget_first();
            }
        }
        if matches!(order.kind, OrderKind::Refuse { .. } | OrderKind::Held { .. }) {
            self.impatient_amount = 0;
        }
        if !is_read {
            self.pace.note_order(now, self.total, self.credit.ceiling().saturating_sub(self.total));
        }
    }

    fn is_worth_asking(&self, amount: u64) -> bool {
        amount > self.spare() && amount <= self.conditions.reach
    }

    /// The first waiting amount that is worth asking for.
    fn waiting_want(&self) -> Option<u64> {
        self.waiters().iter().map(|waiter| waiter.amount).find(|&amount| self.is_worth_asking(amount))
    }

    fn want(&self) -> u64 {
        let impatient = Some(self.impatient_amount).filter(|&amount| self.is_worth_asking(amount));
        // Any order binds unbound records, so the least request will do for them.
        self.waiting_want().or(impatient).unwrap_or(self.unbound().min(1))
    }

    /// The credit that would last until an answer comes.
    fn lead(&self, link: &Link) -> u64 {
        if self.ask_ahead { self.pace.lead(link.now(), self.total, link.round_trip()) } else { 0 }
    }

    /// The request that is due, if any.
    pub fn request_due(&self, lead: u64) -> Option<ReportKind> {
        if self.awaits_order || self.is_turned_away || !self.is_defined {
            return None;
        }
        let Conditions { spent, tells_left, in_round, may_ask_ahead, .. } = self.conditions;
        let (total, used, want) = (self.bound_total(), self.credit.used(), self.want());
        let has_news = total > self.reported && !spent;
        // Reporting records past the threshold in growing steps takes messages logarithmic in their sum.
        let step = self.reported.saturating_sub(used) / EXCESS_STEP;
        let has_more_excess = spent && total > self.reported.max(used).saturating_add(step);
        let is_at_limit = !self.is_sealed() && used + self.credit.pinned().collected == self.credit.limit();
        if want == 0 && (has_more_excess || (has_news && total > used && tells_left > 0)) {
            Some(ReportKind::Tell)
        } else if want > 0 || (has_news && (total > used || is_at_limit)) {
            Some(if in_round { ReportKind::Notify } else { ReportKind::Ask })
        } else if has_news && may_ask_ahead && self.pace.is_low(self.spare(), lead) {
            Some(ReportKind::Ask)
        } else {
            (self.credit.has_pin_news() || self.busy().refusals.has_untold_first()).then_some(ReportKind::Notice)
        }
    }

    pub fn report_if_due(&mut self, link: &mut Link) {
        if link.is_synced()
            && let Some(kind) = self.request_due(self.lead(link))
        {
            self.report(link, kind, None);
            link.time_request();
        }
    }

    /// Sends a report. It names the event at `position`, or else the latest.
    pub fn report(&mut self, link: &mut Link, kind: ReportKind, position: Option<u64>) {
        self.pace.measure(link.now(), self.total);
        let (total, lead) = (self.bound_total(), self.lead(link));
        if total > self.credit.used() {
            // What is left is too little for the next record, and nothing may pass that record.
            self.credit.lower_to(0);
        }
        if self.credit.is_single() {
            self.credit.collect_pins();
        }
        let (refused, refusal) = self.busy.as_mut().map_or((0, None), |busy| busy.refusals.tell());
        let asks = matches!(kind, ReportKind::Notify | ReportKind::Ask | ReportKind::Counter);
        let waiting = self.waiters().iter().map(|it| it.amount).filter(|&amount| amount <= self.conditions.reach);
        let waiting = waiting.chain([self.unbound(), lead]);
        let report = Report {
            tracker: self.tracker.clone(),
            kind,
            epoch: self.epoch,
            used: self.credit.used(),
            total,
            limit: self.credit.limit(),
            want: if asks { self.want() } else { 0 },
            is_impatient: asks && self.is_worth_asking(self.impatient_amount) && self.waiting_want().is_none(),
            demand: if asks { waiting.fold(0, u64::saturating_add).min(MAX_COUNT) } else { 0 },
            lead: if asks { lead.min(MAX_COUNT) } else { 0 },
            traffic: if asks { self.pace.counted_in(TRAFFIC_US).min(MAX_COUNT) } else { 0 },
            event: self.event_at(position.unwrap_or(total)).filter(|event| position.is_none() || event.end <= total),
            pinned: self.credit.tell_pins(),
            refused,
            refusal,
        };
        self.awaits_order = report.awaits_order();
        match kind {
            ReportKind::Tell => self.conditions.tells_left = self.conditions.tells_left.saturating_sub(1),
            ReportKind::Notify | ReportKind::Ask => {
                (self.conditions.in_round, self.conditions.may_ask_ahead) = (false, false)
            }
            _ => {}
        }
        self.send(link, report);
    }

    fn send(&mut self, link: &mut Link, report: Report) {
        let seq = link.send(Up::Report(report));
        (self.reported, self.reported_in) = (self.bound_total(), link.sent_in_all());
        if self.is_sealed() && self.last_word == LastWord::Unsaid {
            self.last_word = LastWord::Sent(seq);
        }
    }

    /// Whether the coordinator's total for this meter is in doubt.
    pub fn has_something_to_return(&self) -> bool {
        let is_untold = self.total > self.reported || self.busy().refusals.has_untold();
        !self.is_sealed() && (self.credit.limit() > self.credit.floor() || is_untold)
    }

    pub fn awaits_order(&self) -> bool {
        self.awaits_order
    }

    /// Whether a link that resumes after the message `heard` must report this meter.
    pub fn has_news_since(&self, heard: u64) -> bool {
        let is_plain = self.conditions.may_ask_ahead && !self.credit.is_single() && self.conditions.reach == u64::MAX;
        // The event that completed a count may be among those of a window that has ended meanwhile.
        let is_closed = self.is_sealed() && self.bound_total() == self.reported;
        let has_pins = self.credit.pinned().all > 0 || self.credit.has_pin_news();
        let waits = self.is_queued() || !self.waiters().is_empty() || self.awaits_order;
        self.reported_in > heard || !(is_plain || is_closed) || has_pins || waits || self.request_due(0).is_some()
    }

    /// Reports a sealed meter on a new link or in a goodbye. Unless it `must`, a meter with nothing counted stays silent.
    pub fn resynchronise(&mut self, link: &mut Link, must: bool) {
        self.busy.iter_mut().flat_map(|busy| &mut busy.waiters).for_each(|waiter| waiter.came_after = 0);
        // The coordinator takes silence to mean that the credit is back, so the next message is about this meter too.
        self.reported_in = link.sent_in_all() + 1;
        let has_pins = self.credit.held() > 0 || self.credit.has_told_pins();
        if must || self.bound_total() > 0 || has_pins || self.busy().refusals != Refusals::NONE {
            self.report(link, ReportKind::Resync, None);
        }
    }

    /// The count as it would end now.
    pub fn closed(&self, generation: Generation) -> Closed {
        let (tracker, forget_ms) = (self.tracker.clone(), Some(self.forget_ms.unwrap_or(0)));
        Closed { tracker, generation, epoch: self.epoch, total: self.bound_total(), forget_ms }
    }

    /// Tells the coordinator what a sealed count with no holds came to.
    pub fn send_last_word(&mut self, link: &mut Link) {
        (self.last_word, self.is_kept) = (LastWord::Unsaid, true);
        self.credit.tell_pins();
        self.send(link, self.closed(link.generation()).report());
    }

    /// Whether the coordinator has stored the last word, given that it has the messages of this link up to `acked`.
    pub fn is_last_word_stored(&self, acked: u64) -> bool {
        self.last_word == LastWord::Stored || matches!(self.last_word, LastWord::Sent(seq) if seq <= acked)
    }

    pub fn note_link_ended(&mut self, acked: u64) {
        self.last_word = if self.is_last_word_stored(acked) { LastWord::Stored } else { LastWord::Unsaid };
    }

    /// The journal entries that bring this meter back.
    pub fn entries(&self, slot: Slot) -> impl Iterator<Item = Entry> {
        let (epoch, forget_ms, counts) = (self.epoch, self.forget_ms, self.counts());
        let covered = self.covered.iter().filter(|event| event.id.is_some() || event.amount > 1);
        let events = covered.chain(self.busy().queue.runs().filter(|event| event.id.is_some()));
        let meter = Entry::Meter { slot, tracker: self.tracker.clone(), epoch, forget_ms, counts };
        let events = events.map(move |event| Entry::Event { slot, counts, event: event.clone() });
        [meter].into_iter().chain(self.date().map(|date| Entry::Date(slot, date))).chain(events)
    }
}
