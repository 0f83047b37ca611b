use std::future::poll_fn;
use std::sync::Arc;
use std::task::Poll;
use std::time::{Duration, SystemTime};

use futures_util::future::BoxFuture;
use tallyline_protocol::player::disk::Slot;
use tallyline_protocol::player::{self, Operation};
use tallyline_protocol::{MAX_COUNT, Name, quoted};

use crate::core::{Core, Event, Target};
use crate::folder::Lane;
use crate::{Error, ErrorKind};

/// What became of an acquire.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[must_use]
// As wide as an `Error`, so that a `Result` of the two is a pair of registers.
#[repr(usize)]
pub enum Outcome {
    /// The amount fits, and is counted.
    Admitted,
    /// The amount does not fit. Nothing is counted.
    Exhausted,
    /// The amount may fit, but no credit came in time. Nothing is counted, then or later.
    Unavailable,
}

/// An acquire's outcome, with what the player knows of the tracker.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[must_use]
#[non_exhaustive]
pub struct Answer {
    /// What became of the acquire.
    pub outcome: Outcome,
    /// It was admitted with no credit, because the tracker's `when_unavailable` is `admit`.
    pub degraded: bool,
    /// Where the tracker stands afterwards, once the player has heard.
    pub standing: Option<Standing>,
}

/// Where a tracker stands, as far as one player knows.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Standing {
    /// The threshold.
    pub limit: u64,
    /// The threshold, less what is known to be counted or written off. The truth may be lower.
    pub remaining: u64,
    /// When the window ends by the coordinator's clock, if the tracker has windows.
    pub window_end: Option<SystemTime>,
}

impl Standing {
    fn new(player::Standing { limit, remaining, window_end_ms }: player::Standing) -> Self {
        let window_end = window_end_ms.and_then(|ms| SystemTime::UNIX_EPOCH.checked_add(Duration::from_millis(ms)));
        Self { limit, remaining, window_end }
    }

    /// Whether nothing is left.
    pub fn is_exhausted(&self) -> bool {
        self.remaining == 0
    }
}

/// A handle on one count. Clones are cheap, and threads may share one.
///
/// Amounts go up to 2^63 − 1. An amount of 0 is admitted and counts nothing.
#[derive(Clone, Debug)]
pub struct Tracker {
    lane: Lane,
    handle: Arc<Handle>,
}

/// Keeps the slot, and so the lane, for this tracker.
#[derive(Debug)]
struct Handle {
    core: Arc<Core>,
    name: Name,
    slot: Slot,
}

impl Drop for Handle {
    fn drop(&mut self) {
        self.core.drop_handle(self.slot);
    }
}

impl Tracker {
    pub(crate) fn new(core: Arc<Core>, name: &str) -> Result<Self, Error> {
        let name = tracker_name(name)?;
        let (slot, lane) = core.add_handle(&name)?.map_err(|outcome| refusal(&name, outcome))?;
        Ok(Self { lane, handle: Arc::new(Handle { core, name, slot }) })
    }

    /// Counts `amount` if it fits, and waits for credit if it must.
    ///
    /// Dropping the future withdraws the acquire, unless it was admitted just before.
    #[inline]
    pub fn acquire(&self, amount: u64) -> impl Future<Output = Result<Outcome, Error>> + Send + '_ {
        // The body of an `async fn` cannot be inlined into another crate.
        let mut slow = None;
        poll_fn(
            #[inline(always)]
            move |context| {
                if slow.is_none() && self.lane.take(amount) {
                    return Poll::Ready(Ok(Outcome::Admitted));
                }
                slow.get_or_insert_with(|| self.boxed_wait(amount)).as_mut().poll(context)
            },
        )
    }

    #[cold]
    fn boxed_wait(&self, amount: u64) -> BoxFuture<'_, Result<Outcome, Error>> {
        Box::pin(self.wait(amount, None))
    }

    /// Like [`Tracker::acquire`], but a retry with the same `id` at this player is admitted and not counted again.
    pub async fn acquire_with_id(&self, amount: u64, id: &str) -> Result<Outcome, Error> {
        self.wait(amount, Some(id)).await
    }

    /// Like [`Tracker::acquire`] or [`Tracker::acquire_with_id`], and says how much is left. It always takes a lock.
    pub async fn acquire_detailed(&self, amount: u64, id: Option<&str>) -> Result<Answer, Error> {
        let core = &self.handle.core;
        let answer = core.count(self.event(Operation::Acquire, amount, id)?, core.timeout).await?;
        let degraded = answer.outcome == player::Outcome::Degraded;
        Ok(Answer { outcome: self.outcome(answer)?, degraded, standing: answer.standing().map(Standing::new) })
    }

    /// Where the tracker stands. This counts nothing and takes no credit.
    ///
    /// A player that holds no credit asks the coordinator, and returns `None` if it can neither ask nor remember.
    pub async fn standing(&self) -> Result<Option<Standing>, Error> {
        Ok(self.handle.core.standing(&self.handle.name).await?.map(Standing::new))
    }

    /// Counts `amount` if the credit at hand covers it, and never waits for more.
    ///
    /// [`Outcome::Unavailable`] also asks for credit, so that a later call can succeed.
    #[inline]
    pub fn try_acquire(&self, amount: u64) -> Result<Outcome, Error> {
        if self.lane.take(amount) { Ok(Outcome::Admitted) } else { self.decide(Operation::Acquire, amount, None) }
    }

    /// Counts `amount`, which has happened, even past the threshold. It never waits for the network.
    #[inline]
    pub fn record(&self, amount: u64) -> Result<(), Error> {
        if self.lane.take(amount) { Ok(()) } else { self.decide(Operation::Record, amount, None).map(|_| ()) }
    }

    /// Like [`Tracker::record`], but a retry with the same `id` at this player is not counted again.
    pub fn record_with_id(&self, amount: u64, id: &str) -> Result<(), Error> {
        self.decide(Operation::Record, amount, Some(id)).map(|_| ())
    }

    fn event(&self, operation: Operation, amount: u64, id: Option<&str>) -> Result<Event<'static>, Error> {
        Event::new(Target::Slot(self.handle.slot), operation, amount, id)
    }

    #[cold]
    fn decide(&self, operation: Operation, amount: u64, id: Option<&str>) -> Result<Outcome, Error> {
        self.outcome(self.handle.core.count_now(self.event(operation, amount, id)?)?)
    }

    async fn wait(&self, amount: u64, id: Option<&str>) -> Result<Outcome, Error> {
        Ok(self.acquire_detailed(amount, id).await?.outcome)
    }

    fn outcome(&self, answer: player::Answer) -> Result<Outcome, Error> {
        match answer.outcome {
            player::Outcome::Admitted | player::Outcome::Degraded => Ok(Outcome::Admitted),
            player::Outcome::Exhausted => Ok(Outcome::Exhausted),
            player::Outcome::Unavailable => Ok(Outcome::Unavailable),
            other => Err(refusal(&self.handle.name, other)),
        }
    }

    /// How long the current window has left, if the tracker has windows and this player has heard of this one.
    pub fn window_left(&self) -> Option<Duration> {
        let answer = self.handle.core.count_now(self.event(Operation::Record, 0, None).ok()?).ok()?;
        answer.window_left_us.map(Duration::from_micros)
    }
}

/// Checks the name of the tracker that an event is for.
pub(crate) fn check_tracker_name(text: &str) -> Result<(), Error> {
    Name::check(text).map_err(|error| Error::invalid(format!("tracker: {error}")))?;
    if text.ends_with('*') {
        return Err(Error::invalid(format!(
            "tracker: {} is a template, and an event must name a tracker",
            quoted(text)
        )));
    }
    Ok(())
}

pub(crate) fn tracker_name(text: &str) -> Result<Name, Error> {
    check_tracker_name(text).map(|()| Name::new(text).expect("checked"))
}

pub(crate) fn check_amount(amount: u64) -> Result<u64, Error> {
    let too_large = || Error::invalid(format!("amount: {amount} is not a whole number from 0 to {MAX_COUNT}"));
    if amount <= MAX_COUNT { Ok(amount) } else { Err(too_large()) }
}

/// The error for an outcome that is not one of the public three.
pub(crate) fn refusal(tracker: &str, outcome: player::Outcome) -> Error {
    let tracker = quoted(tracker);
    match outcome {
        player::Outcome::Conflict { counted } => {
            Error::new(ErrorKind::Conflict, format!("the id was already used with the amount {counted}"))
        }
        player::Outcome::TooManyTrackers => Error::new(
            ErrorKind::TooManyTrackers,
            format!(
                "there is no room for the tracker {tracker}: delete some, or raise the coordinator's --max-trackers"
            ),
        ),
        _ => Error::new(
            ErrorKind::UnknownTracker,
            format!("there is no tracker {tracker}: create it, or a template for it, with `tallyline tracker set`"),
        ),
    }
}
