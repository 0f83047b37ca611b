//! Where a tracker stands. A player that holds credit knows, and any other asks the coordinator.

use std::collections::hash_map::Entry;
use std::time::Duration;

use tallyline_protocol::Name;
use tallyline_protocol::player::{Outcome, Standing};
use tokio::sync::watch;

use super::Core;
use crate::Error;
use crate::answer::refusal;

/// After this long, what the player last heard will do.
const PEEK_TIMEOUT: Duration = Duration::from_secs(1);

/// Takes the coordinator's answer to all who wait for it.
pub(super) type Peek = watch::Sender<Option<Standing>>;

impl Core {
    /// Returns `None` if the player does not know, and cannot ask.
    pub async fn standing(&self, tracker: &Name) -> Result<Option<Standing>, Error> {
        match self.fresh_standing(tracker, PEEK_TIMEOUT).await? {
            None => self.apply(|state, now| state.machine.standing(now, tracker, false)),
            fresh => Ok(fresh),
        }
    }

    /// Returns `None` if the player has no credit, and the coordinator cannot be asked or takes over `timeout`.
    pub async fn fresh_standing(&self, tracker: &Name, timeout: Duration) -> Result<Option<Standing>, Error> {
        let unknown = || refusal(tracker, Outcome::UnknownTracker);
        let (is_defined, known) = self.apply(|state, now| {
            (state.machine.catalog().is_defined(tracker), state.machine.standing(now, tracker, true))
        })?;
        if known.is_some() {
            return Ok(known);
        }
        let peek = self.apply(|state, now| match state.peeks.entry(tracker.clone()) {
            Entry::Occupied(peek) => Some(peek.get().subscribe()),
            Entry::Vacant(room) => {
                (is_defined && state.machine.peek(now, tracker)).then(|| room.insert(Peek::new(None)).subscribe())
            }
        });
        if let Some(mut peek) = peek?
            && let Ok(Ok(())) = tokio::time::timeout(timeout, peek.changed()).await
        {
            return peek.borrow().ok_or_else(unknown).map(Some);
        }
        if is_defined { Ok(None) } else { Err(unknown()) }
    }
}
