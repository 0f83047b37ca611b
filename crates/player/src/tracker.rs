use std::future::poll_fn;
use std::sync::Arc;
use std::task::Poll;
use std::time::Duration;

use futures_util::future::BoxFuture;
use tallyline_protocol::Name;
use tallyline_protocol::player::Operation;
use tallyline_protocol::player::disk::Slot;

use crate::answer::refusal;
use crate::core::Core;
use crate::core::event::{Event, Target, one_part, tracker_name};
use crate::folder::Lane;
use crate::{Answer, Error, Outcome, Reservation, Standing};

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
        Answer::new(answer, &self.handle.name)
    }

    /// Sets `amount` aside if it fits, until the [`Hold`](crate::Hold) is settled or dropped, or for `ttl` at most.
    ///
    /// `id` names the hold at this player, and `ttl` is at most a day. The same call again gives the same hold while
    /// that stands. If the future is dropped just as the hold is made, the hold stands until `ttl` runs out.
    pub async fn reserve(&self, amount: u64, id: &str, ttl: Duration) -> Result<Reservation, Error> {
        Reservation::make(&self.handle.core, one_part(&self.handle.name, amount)?, id, ttl).await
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
        Event::plain(Target::Slot(self.handle.slot), operation, amount, id)
    }

    #[cold]
    fn decide(&self, operation: Operation, amount: u64, id: Option<&str>) -> Result<Outcome, Error> {
        let answer = self.handle.core.count_now(self.event(operation, amount, id)?)?;
        Ok(Answer::new(answer, &self.handle.name)?.outcome)
    }

    async fn wait(&self, amount: u64, id: Option<&str>) -> Result<Outcome, Error> {
        Ok(self.acquire_detailed(amount, id).await?.outcome)
    }

    /// How long the current window has left, if the tracker has windows and this player has heard of this one.
    pub fn window_left(&self) -> Option<Duration> {
        let answer = self.handle.core.count_now(self.event(Operation::Record, 0, None).ok()?).ok()?;
        answer.window_left_us.map(Duration::from_micros)
    }
}
