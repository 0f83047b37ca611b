//! Taking a change to its trackers, a few with each commit, so that a template with very many holds nothing else up.
//!
//! The definition is stored first. After a crash, a tracker that had yet to take it does so as it is loaded.

use super::sweep::Swept;
use super::tracker::Urgency;
use super::{Coordinator, Ticket};
use crate::Name;
use crate::name::resolve;

/// The trackers that one change has yet to reach.
#[derive(Debug)]
pub(super) struct Rollout {
    ticket: Option<Ticket>,
    trackers: Vec<Name>,
}

impl Coordinator {
    pub(super) fn begin_rollout(&mut self, ticket: Option<Ticket>, mut trackers: Vec<Name>) {
        trackers.reverse();
        match ticket {
            _ if trackers.is_empty() => {}
            // Somebody waits for this one, and most are done in one turn.
            Some(_) => self.rollouts.push_front(Rollout { ticket, trackers }),
            None => self.rollouts.push_back(Rollout { ticket, trackers }),
        }
    }

    /// Gives the rollouts one commit's worth of turns.
    pub(super) fn roll_out(&mut self) {
        let mut room = self.context.settings.changes_per_commit;
        while room > 0
            && let Some(Rollout { ticket, mut trackers }) = self.rollouts.pop_front()
        {
            while room > 0
                && let Some(name) = trackers.pop()
            {
                self.bring_up_to_date(&name, ticket);
                room -= 1;
            }
            self.rollouts.extend((!trackers.is_empty()).then_some(Rollout { ticket, trackers }));
        }
    }

    pub(super) fn bring_up_to_date(&mut self, name: &Name, ticket: Option<Ticket>) {
        self.catch_up(name);
        let record = resolve(name, |name| self.definitions.get(name));
        let Some((tracker, record)) = self.trackers.get_mut(name).zip(record) else {
            return self.context.swept.extend(ticket.map(Swept::gone));
        };
        tracker.act(Urgency::Now, &mut self.context, |tracker, context| {
            tracker.redefine(record, context);
            ticket.into_iter().for_each(|ticket| tracker.add_call(ticket));
        });
    }
}
