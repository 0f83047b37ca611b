//! A count's threshold and marks: which comes next, which have fired, and when they are armed again.

use serde::{Deserialize, Serialize};

use super::Book;
use crate::MAX_COUNT;
use crate::definition::{Definition, Mark};
use crate::message::Policy;

/// The next alarm to fire.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Target {
    pub value: u64,
    /// `None` for the threshold.
    pub mark: Option<Mark>,
}

impl Book {
    pub fn has_rung(&self) -> bool {
        self.spent
    }

    /// Whether the alarm has fired, and no write-off that it rested on has been taken back.
    pub fn is_spent(&self) -> bool {
        self.spent && self.consumed() >= self.threshold.into()
    }

    /// The alarms that the count has yet to fire, in order.
    pub fn unfired(&self) -> impl Iterator<Item = Target> {
        let pending = self.marks.iter().filter(|(_, fired)| !fired);
        let marks = pending.map(|&(mark, _)| Target { value: mark.value(self.threshold), mark: Some(mark) });
        let threshold = (!self.spent).then_some(Target { value: self.threshold, mark: None });
        marks.filter(|target| (1..=self.threshold).contains(&target.value)).chain(threshold)
    }

    pub fn target(&self) -> Option<Target> {
        self.unfired().next()
    }

    /// The next target, if the count has certainly reached it.
    pub fn reached(&self) -> Option<Target> {
        self.target().filter(|target| self.consumed() >= target.value.into())
    }

    /// How far the events that have their place fall short of `target`. Negative if they pass it.
    pub fn gap(&self, target: Target) -> i128 {
        i128::from(target.value) - self.sums.used - self.sums.written_off
    }

    /// Whether the mark `refusal` is set, and has yet to fire.
    pub fn awaits_refusal(&self) -> bool {
        self.marks.contains(&(Mark::Refusal, false))
    }

    pub fn mark_fired(&mut self, target: Target) {
        match self.marks.iter_mut().find(|(mark, _)| Some(*mark) == target.mark) {
            Some((_, fired)) => *fired = true,
            None => self.spent = true,
        }
    }

    fn threshold_under(&self, definition: &Definition) -> u64 {
        definition.threshold.saturating_add(self.topped_up).min(MAX_COUNT)
    }

    /// Whether its threshold and marks are those of `definition`.
    pub fn has_targets_of(&self, definition: &Definition) -> bool {
        let has_marks = self.marks.len() == definition.marks.len()
            && self.marks.iter().all(|(mark, _)| definition.marks.contains(mark));
        self.threshold == self.threshold_under(definition) && has_marks
    }

    /// Takes a new threshold and new marks. What has fired stays fired until [`Book::rearm`].
    pub fn retarget(&mut self, definition: &Definition) {
        self.is_unbounded |= definition.policy() != Policy::Enforce;
        let fired = |mark| self.marks.contains(&(mark, true));
        self.marks = definition.marks.iter().map(|&mark| (mark, fired(mark))).collect();
        let threshold = self.threshold_under(definition);
        self.is_moved |= std::mem::replace(&mut self.threshold, threshold) != threshold;
        self.marks.sort_by_key(|(mark, _)| mark.value(threshold));
    }

    /// Arms each alarm that a new threshold has left above the count. A write-off that is taken back arms none.
    pub fn rearm(&mut self) {
        if !std::mem::take(&mut self.is_moved) {
            return;
        }
        let consumed = self.consumed();
        self.spent &= consumed >= self.threshold.into();
        for (mark, fired) in &mut self.marks {
            *fired &= consumed >= mark.value(self.threshold).into();
        }
    }

    /// Arms the threshold's alarm wherever the count stands.
    pub fn arm(&mut self) {
        self.spent = false;
    }
}
