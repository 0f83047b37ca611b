//! Taking a change to its trackers, a few with each commit, so that a template with very many holds nothing else up.
//!
//! The definition is stored first. After a crash, a tracker that had yet to take it does so as it is loaded.

use std::collections::VecDeque;

use super::ready::Ticket;
use crate::Name;

/// Each change, with the trackers that it has yet to reach, last first.
#[derive(Debug, Default)]
pub(super) struct Rollouts(VecDeque<(Option<Ticket>, Vec<Name>)>);

impl Rollouts {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn begin(&mut self, ticket: Option<Ticket>, mut trackers: Vec<Name>) {
        trackers.reverse();
        match ticket {
            _ if trackers.is_empty() => {}
            // Somebody waits for this one, and most are done in one turn.
            Some(_) => self.0.push_front((ticket, trackers)),
            None => self.0.push_back((ticket, trackers)),
        }
    }

    /// The next `count` trackers. The changes take turns.
    pub fn take(&mut self, count: usize) -> Vec<(Name, Option<Ticket>)> {
        let mut batch = Vec::new();
        while batch.len() < count
            && let Some((ticket, mut trackers)) = self.0.pop_front()
        {
            let kept = trackers.len().saturating_sub(count - batch.len());
            batch.extend(trackers.drain(kept..).rev().map(|name| (name, ticket)));
            self.0.extend((kept > 0).then_some((ticket, trackers)));
        }
        batch
    }
}
