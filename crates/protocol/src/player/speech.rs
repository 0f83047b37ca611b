//! What a meter has to say to the coordinator, and when.

use super::meter::Meter;
use crate::MAX_COUNT;
use crate::message::{Report, ReportKind};

/// Once the alarm has fired, records are reported each time that they have grown by this part of what was reported.
const EXCESS_STEP: u64 = 4;

/// The stretch that [`Report::traffic`] is for.
const TRAFFIC_US: u64 = 10_000_000;

impl Meter {
    fn is_worth_asking(&self, amount: u64) -> bool {
        amount > self.credit() && amount <= self.terms.reach
    }

    /// The first waiting amount that is worth asking for.
    fn waiting_want(&self) -> Option<u64> {
        self.waiters.iter().map(|waiter| waiter.amount).find(|&amount| self.is_worth_asking(amount))
    }

    fn want(&self) -> u64 {
        let impatient = Some(self.impatient_amount).filter(|&amount| self.is_worth_asking(amount));
        // Any order binds unbound records, so the least request will do for them.
        self.waiting_want().or(impatient).unwrap_or(self.unbound().min(1))
    }

    /// Whether records past the threshold are due to be reported. That takes messages logarithmic in their sum.
    fn has_more_excess(&self) -> bool {
        let step = self.reported.saturating_sub(self.counts.used) / EXCESS_STEP;
        self.terms.spent && self.bound_total() > self.reported.max(self.counts.used).saturating_add(step)
    }

    /// The request that is due, if any. `lead` is the credit that would last until an answer comes.
    pub fn request_due(&self, lead: u64) -> Option<ReportKind> {
        if self.awaiting || self.turned_away || !self.defined {
            return None;
        }
        let has_news = self.bound_total() > self.reported && !self.terms.spent;
        let is_queued = self.bound_total() > self.counts.used;
        let is_at_limit = !self.is_sealed() && self.counts.used + self.pinned().collected == self.limit;
        if self.want() == 0 && (self.has_more_excess() || (has_news && is_queued && self.terms.tells_left > 0)) {
            Some(ReportKind::Tell)
        } else if self.want() > 0 || (has_news && (is_queued || is_at_limit)) {
            Some(if self.terms.in_round { ReportKind::Notify } else { ReportKind::Ask })
        } else if has_news && self.terms.may_ask_ahead && self.pace.is_low(self.credit(), lead) {
            Some(ReportKind::Ask)
        } else {
            (self.has_pin_news() || self.has_refusal_news()).then_some(ReportKind::Notice)
        }
    }

    /// Writes a report, and takes it as said.
    pub fn report(&mut self, kind: ReportKind, lead: u64) -> Report {
        let total = self.bound_total();
        if total > self.counts.used {
            // What is left is too little for the next record, and nothing may pass that record.
            self.limit = self.floor();
        }
        if self.terms.is_single {
            self.collect_pins();
        }
        let (refused, refusal) = self.tell_refusals();
        let asks = matches!(kind, ReportKind::Notify | ReportKind::Ask | ReportKind::Counter);
        let waiting = self.waiters.iter().map(|waiter| waiter.amount).filter(|&amount| amount <= self.terms.reach);
        let waiting = waiting.chain([self.unbound(), lead]);
        let report = Report {
            tracker: self.tracker.clone(),
            kind,
            epoch: self.epoch,
            used: self.counts.used,
            total,
            limit: self.limit,
            want: if asks { self.want() } else { 0 },
            is_impatient: asks && self.is_worth_asking(self.impatient_amount) && self.waiting_want().is_none(),
            demand: if asks { waiting.fold(0, u64::saturating_add).min(MAX_COUNT) } else { 0 },
            lead: if asks { lead.min(MAX_COUNT) } else { 0 },
            traffic: if asks { self.pace.rate.over(TRAFFIC_US).min(MAX_COUNT) } else { 0 },
            event: self.event_at(total),
            pinned: self.tell_pins(),
            refused,
            refusal,
        };
        (self.reported, self.awaiting) = (total, report.awaits_order());
        self.terms.tells_left = self.terms.tells_left.saturating_sub(u8::from(kind == ReportKind::Tell));
        if matches!(kind, ReportKind::Notify | ReportKind::Ask) {
            (self.terms.in_round, self.terms.may_ask_ahead) = (false, false);
        }
        report
    }
}
