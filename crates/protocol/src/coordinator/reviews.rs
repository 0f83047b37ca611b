//! When each tracker is next due for a look, by the cluster's time.

use std::collections::BTreeMap;

use crate::Name;

/// Most trackers share their times with many others. A name stays under a time that it has since been moved from, so
/// whoever takes it must check that it is still due.
#[derive(Debug, Default)]
pub(super) struct Reviews(BTreeMap<u64, Vec<Name>>);

impl Reviews {
    pub fn add(&mut self, at_ms: u64, name: &Name) {
        self.0.entry(at_ms).or_default().push(name.clone());
    }

    pub fn next_ms(&self) -> Option<u64> {
        self.0.keys().next().copied()
    }

    pub fn take_due(&mut self, wall_ms: u64) -> Vec<Name> {
        self.0.extract_if(..=wall_ms, |_, _| true).flat_map(|(_, names)| names).collect()
    }
}
