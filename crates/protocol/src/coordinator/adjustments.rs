//! Resets and top-ups, which change one window of a tracker and leave its definition alone.

use super::context::Context;
use super::receipts::Receipt;
use super::tracker::Tracker;
use super::{Coordinator, Ticket};
use crate::definition::DefinitionError;
use crate::duration::DAY_MS;
use crate::name::resolve;
use crate::{MAX_COUNT, Name, Now};

/// How long an id is remembered past its window's end, and in all if there are no windows. A payment service may
/// deliver its webhook again days later.
const KEPT_PAST_WINDOW_MS: u64 = 35 * DAY_MS;
const KEPT_WITH_NO_WINDOW_MS: u64 = 400 * DAY_MS;

/// A change to the current window.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Adjustment {
    /// Starts the count from 0.
    Reset,
    /// Adds this much to the threshold.
    TopUp(u64),
}

/// Why an adjustment is refused.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum AdjustError {
    /// No tracker or template stands for the name.
    #[error("there is no tracker {0:?}")]
    Unknown(Name),
    /// It has no count.
    #[error("{0:?} is a template, which has no count of its own: name one of its trackers")]
    Template(Name),
    /// The id belongs to a top-up of this amount.
    #[error("the id was already used with the amount {0}")]
    Conflict(u64),
    /// The sum would overflow.
    #[error("amount: the threshold and its top-ups would pass {MAX_COUNT}")]
    TooLarge,
    /// Its template cannot make it.
    #[error(transparent)]
    Definition(DefinitionError),
}

impl Coordinator {
    /// Resets or tops up a tracker, unless that has been done under `id`.
    pub fn adjust(
        &mut self,
        now: Now,
        ticket: Ticket,
        name: &Name,
        adjustment: Adjustment,
        id: Option<&Name>,
    ) -> Result<(), AdjustError> {
        self.context.set_time(now);
        let (word, amount) = match adjustment {
            Adjustment::Reset => ("reset", 0),
            Adjustment::TopUp(amount) => ("top-up", amount),
        };
        // Names hold no control characters.
        let (key, born) = (id.map(|id| format!("{word}\t{name}\t{id}")), self.birth(name));
        let receipt = key.as_ref().and_then(|key| self.receipts.get(key)).filter(|receipt| receipt.born == born);
        if let Some(receipt) = receipt.filter(|receipt| receipt.amount != amount) {
            return Err(AdjustError::Conflict(receipt.amount));
        }
        self.make_tracker(name)?;
        // A change to its template may have yet to reach it.
        self.bring_up_to_date(name, None);
        let tracker = &self.trackers[name];
        if receipt.is_none() && amount > MAX_COUNT - tracker.book.threshold() {
            return Err(AdjustError::TooLarge);
        }
        if let Some(key) = key.filter(|_| receipt.is_none()) {
            let no_window_ms = self.context.cluster.wall_ms + KEPT_WITH_NO_WINDOW_MS;
            let expires_ms = tracker.book.span.map_or(no_window_ms, |span| span.end_ms + KEPT_PAST_WINDOW_MS);
            self.receipts.insert(key, Receipt { born, amount, expires_ms });
        }
        // A retry asks the players too, so that it waits for them as the first call did.
        self.open_call(Some(ticket), Some(name), 1);
        self.touch(name, |tracker, context| {
            match adjustment {
                _ if receipt.is_some() => {}
                Adjustment::Reset => tracker.reset(context),
                Adjustment::TopUp(amount) => tracker.set_top_up(tracker.book.topped_up + amount),
            }
            tracker.add_call(ticket);
        });
        Ok(())
    }

    /// Makes the tracker from its template, if no event has yet.
    fn make_tracker(&mut self, name: &Name) -> Result<(), AdjustError> {
        let record = resolve(name, |name| self.definitions.get(name));
        let max_trackers = self.context.settings.max_trackers;
        match record {
            _ if name.is_template() => return Err(AdjustError::Template(name.clone())),
            None => return Err(AdjustError::Unknown(name.clone())),
            Some(_) if self.trackers.contains_key(name) => {}
            Some(_) if self.trackers.len() >= max_trackers => {
                return Err(AdjustError::Definition(DefinitionError::TooManyTrackers(max_trackers)));
            }
            Some(record) => {
                let tracker = Tracker::new(name.clone(), record, &mut self.context);
                self.trackers.insert(name.clone(), Box::new(tracker));
            }
        }
        Ok(())
    }
}

impl Tracker {
    /// Starts a new count in the same window, with the same top-ups.
    fn reset(&mut self, context: &mut Context) {
        let topped_up = self.book.topped_up;
        self.replace_count(&self.definition.clone(), context);
        if topped_up > 0 {
            self.set_top_up(topped_up);
            // The count starts spent if the top-ups are all of its threshold, and records may pass them during the sweep.
            self.book.arm();
        }
    }

    fn set_top_up(&mut self, topped_up: u64) {
        self.book.topped_up = topped_up;
        self.retarget();
    }
}
