//! Finding credit that lies idle, so that it goes back and a quiet tracker's total becomes exact.
//!
//! The lanes read no clock, so a meter is looked at several times over its wait, to see whether its total has moved.

use super::settings::Settings;

/// The credit goes back at most this part of the wait late.
const LOOKS_PER_WAIT: u8 = 8;

/// How long one meter has been unused.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Idleness {
    /// The total at the last look, and how many looks in a row have found it so.
    total: u64,
    looks: u8,
    /// How often its credit has gone back. The wait doubles each time: were it fixed, slow traffic would cost more
    /// than a round trip for each event.
    returns: u8,
}

impl Idleness {
    pub fn start(&mut self, total: u64) {
        (self.total, self.looks) = (total, 0);
    }

    /// The time from one look to the next, unless the settings keep idle credit.
    pub fn interval_us(&self, settings: &Settings) -> Option<u64> {
        let first_us = settings.idle_credit_us?;
        let wait_us = first_us.saturating_mul(1 << self.returns.min(32)).min(settings.longest_idle_us.max(first_us));
        Some(wait_us.div_ceil(LOOKS_PER_WAIT.into()).max(1))
    }

    /// Returns whether the credit goes back now, which it does if it may and the whole wait has passed.
    pub fn look(&mut self, total: u64, may_return: bool) -> bool {
        self.looks = if std::mem::replace(&mut self.total, total) == total { self.looks.saturating_add(1) } else { 0 };
        let returns = may_return && self.looks >= LOOKS_PER_WAIT;
        self.returns = self.returns.saturating_add(returns.into());
        returns
    }
}
