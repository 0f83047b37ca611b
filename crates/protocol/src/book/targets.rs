//! A count's threshold and marks: which comes next, which have fired, and when they are armed again.

use serde::{Deserialize, Serialize};

use super::record::BookRecord;
use crate::MAX_COUNT;
use crate::mark::Mark;

/// What a tracker's definition asks of each count.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Thresholds<'a> {
    pub threshold: u64,
    pub marks: &'a [Mark],
    /// Players admit only what they have credit for.
    pub is_enforced: bool,
}

/// An alarm that has yet to fire.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Target {
    pub value: u64,
    /// `None` for the threshold.
    pub mark: Option<Mark>,
}

#[derive(Debug, Default)]
pub(crate) struct Targets {
    /// With the top-ups.
    threshold: u64,
    topped_up: u64,
    /// Each mark, in order of value, and whether it has fired.
    marks: Vec<(Mark, bool)>,
    /// The threshold's alarm has fired.
    spent: bool,
    /// They have changed, and alarms wait until every count is in.
    is_changing: bool,
    /// That change has moved the threshold.
    is_moved: bool,
}

impl Targets {
    pub(super) fn new(thresholds: Thresholds<'_>) -> Self {
        let mut targets = Self::default();
        targets.change(thresholds, 0);
        // No event crosses a threshold of 0, so a count that starts there starts spent.
        Self { spent: thresholds.threshold == 0, is_changing: false, is_moved: false, ..targets }
    }

    pub(super) fn restore(record: &BookRecord) -> Self {
        let BookRecord { threshold, topped_up, spent, .. } = *record;
        Self { threshold, topped_up, spent, marks: record.marks.clone(), ..Self::default() }
    }

    pub(super) fn record(&self) -> BookRecord {
        let Self { threshold, topped_up, spent, .. } = *self;
        BookRecord { threshold, topped_up, spent, marks: self.marks.clone(), ..BookRecord::default() }
    }

    pub(super) fn threshold(&self) -> u64 {
        self.threshold
    }

    pub fn topped_up(&self) -> u64 {
        self.topped_up
    }

    pub fn has_rung(&self) -> bool {
        self.spent
    }

    /// The alarms that the count has yet to fire, in order.
    pub fn unfired(&self) -> impl Iterator<Item = Target> {
        let pending = self.marks.iter().filter(|(_, fired)| !fired);
        let marks = pending.map(|&(mark, _)| Target { value: mark.value(self.threshold), mark: Some(mark) });
        let threshold = (!self.spent).then_some(Target { value: self.threshold, mark: None });
        marks.filter(|target| (1..=self.threshold).contains(&target.value)).chain(threshold)
    }

    pub fn next(&self) -> Option<Target> {
        self.unfired().next()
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

    /// Arms the threshold's alarm wherever the count stands.
    pub fn arm(&mut self) {
        self.spent = false;
    }

    fn threshold_under(&self, thresholds: Thresholds<'_>) -> u64 {
        thresholds.threshold.saturating_add(self.topped_up).min(MAX_COUNT)
    }

    pub fn agree_with(&self, thresholds: Thresholds<'_>) -> bool {
        let has_marks = self.marks.len() == thresholds.marks.len()
            && self.marks.iter().all(|(mark, _)| thresholds.marks.contains(mark));
        self.threshold == self.threshold_under(thresholds) && has_marks
    }

    /// Takes a new threshold, new marks and a top-up. What has fired stays fired until the change is finished.
    pub fn change(&mut self, thresholds: Thresholds<'_>, top_up: u64) {
        self.topped_up += top_up;
        // A change that leaves them as they are fires nothing, so an event that crosses meanwhile must still be named.
        self.is_changing |= !self.agree_with(thresholds);
        self.marks = thresholds.marks.iter().map(|&mark| (mark, self.marks.contains(&(mark, true)))).collect();
        let threshold = self.threshold_under(thresholds);
        self.is_moved |= std::mem::replace(&mut self.threshold, threshold) != threshold;
        self.marks.sort_by_key(|(mark, _)| mark.value(threshold));
    }

    /// Takes over a change that began in an earlier count, or before a restart.
    pub fn resume_change(&mut self, may_have_moved: bool) {
        self.is_changing = true;
        self.is_moved |= may_have_moved;
    }

    pub fn is_changing(&self) -> bool {
        self.is_changing
    }

    /// Arms each alarm that a new threshold has left above `consumed`. A write-off that is taken back arms none.
    pub(super) fn finish_change(&mut self, consumed: i128) {
        self.is_changing = false;
        if std::mem::take(&mut self.is_moved) {
            self.spent &= consumed >= self.threshold.into();
            for (mark, fired) in &mut self.marks {
                *fired &= consumed >= mark.value(self.threshold).into();
            }
        }
    }
}
