//! The cluster's time, which numbers the windows.
//!
//! It is the latest that the wall clock has read, so a clock that steps back reopens no window. For the same reason a
//! clock that jumps years ahead would make one window last for years. So such a jump is not followed: the cluster's time
//! stands still until the clock is corrected, or an operator vouches for it.

use super::context::Context;
use super::stored::Rewind;
use super::{Coordinator, Ticket};
use crate::Now;
use crate::definition::Definition;
use crate::duration::DAY_MS;
use crate::window::Span;

/// Longer than a coordinator is likely to be stopped or asleep.
pub(super) const LONGEST_STEP_DAYS: u64 = 180;

/// A clock that is being steered can fall behind by this much.
const USUAL_LAG_MS: u64 = 60_000;

/// Credit must last long enough to be used, though the time may stand still, or wait for the clock, just before a window's end.
const LEAST_LIFE_WHILE_STILL_MS: u64 = 1000;

impl Context {
    pub fn set_time(&mut self, now: Now) {
        self.uptime_us += now.steady_us.saturating_sub(self.now.steady_us).min(2 * self.settings.tick_ms() * 1000);
        self.now = now;
        if !self.has_clock_jumped() {
            self.cluster.wall_ms = self.cluster.wall_ms.max(now.wall_ms);
        }
        self.clock_is_dirty |= self.cluster.wall_ms >= self.next_forget_ms;
    }

    pub fn has_clock_jumped(&self) -> bool {
        self.cluster.wall_ms > 0 && self.now.wall_ms.saturating_sub(self.cluster.wall_ms) > LONGEST_STEP_DAYS * DAY_MS
    }

    pub fn is_clock_behind(&self) -> bool {
        self.cluster.wall_ms.saturating_sub(self.now.wall_ms) > USUAL_LAG_MS
    }

    /// The window that is open now.
    pub fn span(&self, definition: &Definition) -> Option<Span> {
        let span = definition.span_at(self.cluster.wall_ms)?;
        // One that was under way at a rewind has been open before. The window that the wrong time had opened stands in.
        let rewind = self.cluster.rewind.filter(|rewind| span.start_ms <= rewind.to_ms);
        let stand_in = rewind.and_then(|rewind| definition.span_at(rewind.from_ms)).unwrap_or(span);
        Some(Span { number: stand_in.number, ..span })
    }

    /// How long credit for `span` lasts from now.
    pub fn time_left_ms(&self, span: Span) -> u64 {
        let by_clock_ms = if self.has_clock_jumped() { u64::MAX } else { span.end_ms.saturating_sub(self.now.wall_ms) };
        span.end_ms.saturating_sub(self.cluster.wall_ms).max(by_clock_ms.min(LEAST_LIFE_WHILE_STILL_MS))
    }
}

impl Coordinator {
    /// An operator says that the clock is right, and the cluster's time follows it, forward or back.
    ///
    /// Going back opens no count, and reopens none: each tracker's current one goes on until the next true boundary.
    pub fn accept_clock(&mut self, now: Now, ticket: Ticket) {
        self.context.set_time(now);
        // The record of a tracker that the wrong time has dropped must not come back to life.
        self.store_removals(usize::MAX);
        let (from_ms, context) = (self.context.cluster.wall_ms, &mut self.context);
        let is_rewind = now.wall_ms < from_ms;
        let mut trackers: Vec<_> =
            self.trackers.values_mut().filter(|it| is_rewind && it.book.span.is_some()).collect();
        for tracker in &mut trackers {
            tracker.roll(context);
            tracker.previous.iter_mut().for_each(|book| book.forgotten = book.is_forgotten(from_ms));
        }

        context.cluster.wall_ms = now.wall_ms;
        context.cluster.rewind = is_rewind.then_some(Rewind { from_ms, to_ms: now.wall_ms }).or(context.cluster.rewind);
        context.clock_is_dirty = true;
        context.next_forget_ms = 0;
        for tracker in &mut trackers {
            tracker.book.span = context.span(&tracker.definition);
            // Credit that is out has a timer for the old end.
            tracker.sweep.is_due = true;
            context.dirty_trackers.insert(tracker.name.clone());
        }
        let names: Vec<_> = trackers.iter().map(|tracker| tracker.name.clone()).collect();
        self.open_call(Some(ticket), None, names.len());
        self.begin_rollout(Some(ticket), names);
    }
}
