use std::collections::HashMap;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, Weak};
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
        let event = Event::reserve(parts.clone(), id.clone(), ttl)?;
        let claim = Claim::share(core, parts.clone(), id);
        let answer = core.count(event, core.timeout).await?;
        Ok(match Answer::among(answer, &parts)? {
            answer if answer.outcome == Outcome::Admitted => {
                claim.set_open(true);
                Self::Granted(Hold { claim, answer })
            }
            answer => Self::Refused(answer),
        })
    }
}

/// An amount that is set aside on one tracker or several. Dropping it releases it.
///
/// If a reserve is repeated while its `Hold` lives, the two values share the hold, and the last to be dropped releases it.
#[derive(Debug)]
#[must_use = "dropping a hold releases it"]
pub struct Hold {
    claim: Arc<Claim>,
    answer: Answer,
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
    pub fn settle(self, amount: u64) -> Result<bool, Error> {
        self.claim.set_open(false);
        settle(&self.claim.core, self.claim.each(amount)?, self.claim.id.clone())
    }

    /// Frees all of it, and counts nothing. Unlike dropping it, this reports errors and waits for any fsync.
    pub fn release(self) -> Result<(), Error> {
        self.settle(0).map(drop)
    }

    /// Leaves it standing, to be settled by its id with [`Player::settle`](crate::Player::settle). That can be after
    /// a restart, and can give each tracker an amount of its own.
    pub fn detach(self) {
        self.claim.set_open(false);
    }
}

/// What all the values of one hold share.
#[derive(Debug)]
struct Claim {
    core: Arc<Core>,
    parts: Parts,
    id: Name,
    /// Dropping it is still to release the hold.
    is_open: AtomicBool,
}

/// A hold's id, and its trackers in order.
type Key = (Name, Vec<Name>);

/// The claims that are alive at a player.
#[derive(Debug, Default)]
pub(crate) struct Claims(Mutex<HashMap<Key, Weak<Claim>>>);

impl Claim {
    fn key(id: &Name, parts: &Parts) -> Key {
        let mut trackers: Vec<_> = parts.iter().map(|part| part.tracker.clone()).collect();
        trackers.sort();
        (id.clone(), trackers)
    }

    fn share(core: &Arc<Core>, parts: Parts, id: Name) -> Arc<Self> {
        let mut claims = core.claims.0.lock().expect("nothing panics under it");
        let known = claims.entry(Self::key(&id, &parts)).or_default();
        known.upgrade().unwrap_or_else(|| {
            let claim = Arc::new(Self { core: core.clone(), parts, id, is_open: false.into() });
            *known = Arc::downgrade(&claim);
            claim
        })
    }

    fn set_open(&self, is_open: bool) {
        self.is_open.store(is_open, Ordering::Relaxed);
    }

    fn each(&self, amount: u64) -> Result<Parts, Error> {
        parts(&self.parts.iter().map(|part| (&*part.tracker, amount)).collect::<Vec<_>>())
    }
}

impl Drop for Claim {
    fn drop(&mut self) {
        let (key, mut claims) =
            (Self::key(&self.id, &self.parts), self.core.claims.0.lock().expect("nothing panics under it"));
        // Another thread has just repeated the reserve, and the hold is now its own.
        if claims.get(&key).is_some_and(|known| known.strong_count() > 0) {
            return;
        }
        claims.remove(&key);
        if *self.is_open.get_mut()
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
