//! The cluster's time, which numbers the windows.
//!
//! It is the latest that the wall clock has read, so a clock that steps back reopens no window. For the same reason a
//! clock that jumps years ahead would make one window last for years. So such a jump is not followed: the cluster's time
//! stands still until the clock is corrected, or an operator vouches for it.

use super::stored::{ClusterRecord, Rewind};
use super::warning::{LONGEST_STEP_DAYS, Warning};
use crate::Now;
use crate::definition::Definition;
use crate::duration::{DAY_MS, MINUTE_MS};
use crate::window::Span;

/// A clock that is being steered can fall behind by this much.
const USUAL_LAG_MS: u64 = 60_000;

/// The time may stand still just before a window's end, and credit must then last long enough to be used.
const LEAST_LIFE_WHILE_STILL_MS: u64 = 1000;

#[derive(Debug)]
pub(super) struct Clock {
    now: Now,
    /// The time since the start, less stalls in which no player could have been heard. Deadlines go by it.
    uptime_us: u64,
    /// What a gap between inputs has beyond this is such a stall.
    longest_gap_us: u64,
    last_tick_us: u64,
    wall_ms: u64,
    rewind: Option<Rewind>,
    /// The time is stored each hour, which keeps it fresh enough to judge a clock by.
    next_hour_ms: u64,
    is_dirty: bool,
}

impl Clock {
    pub fn restore(now: Now, tick_ms: u64, &ClusterRecord { wall_ms, rewind, .. }: &ClusterRecord) -> Self {
        let (longest_gap_us, last_tick_us) = (2 * tick_ms * 1000, now.steady_us);
        let (uptime_us, next_hour_ms, is_dirty) = Default::default();
        let mut clock = Self { now, uptime_us, longest_gap_us, last_tick_us, wall_ms, rewind, next_hour_ms, is_dirty };
        clock.set(now);
        clock
    }

    /// Fills in its part of the cluster's record.
    pub fn record(&self, rest: ClusterRecord) -> ClusterRecord {
        ClusterRecord { wall_ms: self.wall_ms, rewind: self.rewind, ..rest }
    }

    pub fn set(&mut self, now: Now) {
        self.uptime_us += now.steady_us.saturating_sub(self.now.steady_us).min(self.longest_gap_us);
        self.now = now;
        if !self.has_jumped() {
            self.wall_ms = self.wall_ms.max(now.wall_ms);
        }
        self.is_dirty |= self.wall_ms >= self.next_hour_ms;
    }

    /// Returns for how long the coordinator has served since the last tick, and for how long it has stalled.
    pub fn tick(&mut self, now: Now) -> (u64, u64) {
        self.set(now);
        let since_us = now.steady_us - std::mem::replace(&mut self.last_tick_us, now.steady_us);
        (since_us.min(self.longest_gap_us), since_us.saturating_sub(self.longest_gap_us))
    }

    /// Follows the wall clock, forward or back.
    pub fn accept(&mut self) {
        let (from_ms, to_ms) = (self.wall_ms, self.now.wall_ms);
        (self.wall_ms, self.next_hour_ms, self.is_dirty) = (to_ms, 0, true);
        self.rewind = (to_ms < from_ms).then_some(Rewind { from_ms, to_ms }).or(self.rewind);
    }

    pub fn now(&self) -> Now {
        self.now
    }

    pub fn uptime_us(&self) -> u64 {
        self.uptime_us
    }

    pub fn wall_ms(&self) -> u64 {
        self.wall_ms
    }

    fn has_jumped(&self) -> bool {
        self.wall_ms > 0 && self.now.wall_ms.saturating_sub(self.wall_ms) > LONGEST_STEP_DAYS * DAY_MS
    }

    pub fn warning(&self) -> Option<Warning> {
        let is_behind = self.wall_ms.saturating_sub(self.now.wall_ms) > USUAL_LAG_MS;
        let jumped = self.has_jumped().then_some(Warning::ClockJumped(self.wall_ms));
        jumped.or(is_behind.then_some(Warning::ClockBehind(self.wall_ms)))
    }

    /// The window that is open now.
    pub fn span(&self, definition: &Definition) -> Option<Span> {
        let span = definition.span_at(self.wall_ms)?;
        // A window that was under way at a rewind has been open before, so it must not have its own number again.
        // It takes that of the window which the wrong time had opened.
        let rewind = self.rewind.filter(|rewind| span.start_ms <= rewind.to_ms);
        let stand_in = rewind.and_then(|rewind| definition.span_at(rewind.from_ms)).unwrap_or(span);
        Some(Span { number: stand_in.number, ..span })
    }

    /// How long credit for `span` lasts from now.
    pub fn time_left_ms(&self, span: Span) -> u64 {
        let by_clock_ms = if self.has_jumped() { u64::MAX } else { span.end_ms.saturating_sub(self.now.wall_ms) };
        span.end_ms.saturating_sub(self.wall_ms).max(by_clock_ms.min(LEAST_LIFE_WHILE_STILL_MS))
    }

    /// Returns true once an hour.
    pub fn begin_hour(&mut self) -> bool {
        (self.wall_ms >= self.next_hour_ms).then(|| self.next_hour_ms = self.wall_ms + 60 * MINUTE_MS).is_some()
    }

    pub fn must_be_stored(&mut self) {
        self.is_dirty = true;
    }

    pub fn take_is_dirty(&mut self) -> bool {
        std::mem::take(&mut self.is_dirty)
    }
}
