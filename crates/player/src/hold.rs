use std::sync::Arc;
use std::time::Duration;

use tallyline_protocol::Name;
use tallyline_protocol::player::{self, Parts};

use crate::core::Core;
use crate::core::event::{Event, event_id, parts};
use crate::{Answer, Error, Outcome};

/// What became of a reserve.
#[derive(Debug)]
#[must_use]
pub enum Reservation {
    /// The amount is set aside.
    Granted(Hold),
    /// It is exhausted or unavailable, and nothing is set aside.
    Refused(Answer),
}

impl Reservation {
    pub(crate) async fn make(core: &Arc<Core>, parts: Parts, id: &str, ttl: Duration) -> Result<Self, Error> {
        let id = event_id(id)?;
        let answer = core.count(Event::reserve(parts.clone(), id.clone(), ttl)?, core.timeout).await?;
        Ok(match Answer::among(answer, &parts)? {
            answer if answer.outcome == Outcome::Admitted => {
                Self::Granted(Hold { core: core.clone(), parts, id, answer, is_open: true })
            }
            answer => Self::Refused(answer),
        })
    }
}

/// An amount that is set aside on one tracker or several. Dropping it releases it.
#[derive(Debug)]
#[must_use = "dropping a hold releases it"]
pub struct Hold {
    core: Arc<Core>,
    parts: Parts,
    id: Name,
    answer: Answer,
    /// Dropping it is still to release it.
    is_open: bool,
}

impl Hold {
    /// The answer to the reserve.
    pub fn answer(&self) -> Answer {
        self.answer
    }

    /// Counts `amount` on each of its trackers, even if that is more than was held, and frees the rest.
    ///
    /// Returns whether the hold still stood. If its time had run out, the amount is counted as a record. After an
    /// error the hold is left as it was, for [`Player::settle`](crate::Player::settle).
    pub fn settle(mut self, amount: u64) -> Result<bool, Error> {
        self.is_open = false;
        settle(&self.core, self.each(amount)?, self.id.clone())
    }

    /// Frees all of it, and counts nothing. Unlike dropping it, this reports errors and waits for any fsync.
    pub fn release(self) -> Result<(), Error> {
        self.settle(0).map(drop)
    }

    /// Leaves it standing, to be settled by its id with [`Player::settle`](crate::Player::settle). That can be after
    /// a restart, and can give each tracker an amount of its own.
    pub fn detach(mut self) {
        self.is_open = false;
    }

    fn each(&self, amount: u64) -> Result<Parts, Error> {
        parts(&self.parts.iter().map(|part| (&*part.tracker, amount)).collect::<Vec<_>>())
    }
}

impl Drop for Hold {
    fn drop(&mut self) {
        if self.is_open
            && let Ok(parts) = self.each(0)
        {
            _ = self.core.begin([Event::Settle { parts, id: self.id.clone() }], None, drop);
        }
    }
}

/// Returns whether the hold still stood.
pub(crate) fn settle(core: &Core, parts: Parts, id: Name) -> Result<bool, Error> {
    let answer = core.count_now(Event::Settle { parts: parts.clone(), id })?;
    Answer::among(answer, &parts).map(|_| answer.outcome == player::Outcome::Settled { held: true })
}
