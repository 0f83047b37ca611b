//! Events that the lanes do not take: those with ids, those that need credit, and all of the daemon's.

use std::time::Duration;

use tallyline_protocol::player::disk::Slot;
use tallyline_protocol::player::{Answer, Operation, Outcome, Ticket, Wait};
use tallyline_protocol::{Name, Now};
use tallyline_wire::host;
use tokio::sync::oneshot;

use super::event::{Event, Target};
use super::{Core, State, micros};
use crate::{Error, ErrorKind};

/// Longer than the coordinator takes to give up on a silent player, so that one such player fails no acquire.
const DEFAULT_TIMEOUT: Duration = Duration::from_secs(5);

/// An acquire that the state machine holds.
#[derive(Debug)]
pub(crate) struct Parked {
    /// `None` for one that may wait on any of several trackers.
    slot: Option<Slot>,
    wait: Wait,
    answer: oneshot::Receiver<Answer>,
}

/// An event that is decided, or waits.
type Begun = Result<Answer, Parked>;

/// Withdraws its acquire when it is dropped.
#[derive(Debug)]
pub(crate) struct Waiting<'a> {
    core: &'a Core,
    parked: Parked,
    is_answered: bool,
}

impl Waiting<'_> {
    pub async fn answer(mut self) -> Result<Answer, Error> {
        let deadline = host::instant(self.parked.wait.deadline_us).into();
        let answer = match tokio::time::timeout_at(deadline, &mut self.parked.answer).await {
            Ok(answer) => answer.ok(),
            // The lock settles the race with a grant: the acquire is either withdrawn or already answered.
            Err(_) => self.withdraw().ok().flatten().or_else(|| self.parked.answer.try_recv().ok()),
        };
        self.is_answered = true;
        answer.ok_or_else(|| self.core.lock().expect_err("waiters are dropped only on a failure"))
    }

    fn withdraw(&self) -> Result<Option<Answer>, Error> {
        self.core.apply(|state, now| {
            state.waiters.remove(&self.parked.wait.ticket);
            match self.parked.slot {
                Some(slot) => state.machine.cancel(now, slot, self.parked.wait.ticket),
                None => state.machine.cancel_all(now, self.parked.wait.ticket),
            }
        })
    }
}

impl Drop for Waiting<'_> {
    fn drop(&mut self) {
        if !self.is_answered {
            _ = self.withdraw();
        }
    }
}

impl State {
    /// How long a caller waits that has not said.
    pub fn usual_timeout(&self, now: Now) -> Duration {
        if self.machine.link().is_in_long_outage(now) { Duration::ZERO } else { DEFAULT_TIMEOUT }
    }

    fn slot(&mut self, now: Now, target: Target<'_>) -> Result<Slot, Outcome> {
        match target {
            Target::Slot(slot) => Ok(slot),
            Target::Named(name) => match self.machine.find(name) {
                Some(slot) => Ok(slot),
                None => self.machine.open(now, &Name::new(name).expect("`Event::plain` has checked it")),
            },
        }
    }

    fn begin(&mut self, now: Now, event: Event<'_>, timeout: Option<Duration>) -> Begun {
        let timeout = timeout.unwrap_or_else(|| self.usual_timeout(now));
        self.last_ticket += 1;
        let wait =
            Wait { ticket: Ticket(self.last_ticket), deadline_us: now.steady_us.saturating_add(micros(timeout)) };
        let patience = (!timeout.is_zero()).then_some(wait);
        let (answer, slot) = match event {
            Event::Plain { target, operation, amount, id } => match self.slot(now, target) {
                Err(outcome) => return Ok(outcome.into()),
                Ok(slot) if operation == Operation::Record => return Ok(self.machine.record(now, slot, amount, id)),
                Ok(slot) => (self.machine.acquire(now, slot, amount, id, patience), Some(slot)),
            },
            Event::AcquireAll { parts, id } => (self.machine.acquire_all(now, &parts, id, patience), None),
            Event::Reserve { parts, id, ttl_ms } => (self.machine.reserve(now, &parts, id, ttl_ms, patience), None),
            Event::RecordAll { parts, id } => return Ok(self.machine.record_all(now, &parts, id)),
            Event::Settle { parts, id } => return Ok(self.machine.settle(now, &parts, &id)),
        };
        answer.ok_or_else(|| {
            let (sender, answer) = oneshot::channel();
            self.waiters.insert(wait.ticket, sender);
            Parked { slot, wait, answer }
        })
    }
}

impl Core {
    /// Decides events in order, under one lock and with one write. Call [`Core::confirm`] before answering.
    pub fn begin<'a, 'b>(
        &'a self,
        events: impl IntoIterator<Item = Event<'b>> + AsRef<[Event<'b>]>,
        timeout: Option<Duration>,
        mut each: impl FnMut(Result<Answer, Waiting<'a>>),
    ) -> Result<(), Error> {
        let is_open = self.apply(|state, now| {
            let are_settles = || events.as_ref().iter().all(|event| matches!(event, Event::Settle { .. }));
            if state.drain_ends.is_some() || (state.takes_only_settles && !are_settles()) {
                return false;
            }
            for event in events {
                each(state.begin(now, event, timeout).map_err(|parked| Waiting {
                    core: self,
                    parked,
                    is_answered: false,
                }));
            }
            true
        })?;
        if is_open { Ok(()) } else { Err(Error::new(ErrorKind::Closed, "the player is closed")) }
    }

    fn begin_one<'a>(
        &'a self,
        event: Event<'_>,
        timeout: Option<Duration>,
    ) -> Result<Result<Answer, Waiting<'a>>, Error> {
        let mut begun = None;
        self.begin([event], timeout, |one| begun = Some(one))?;
        Ok(begun.expect("one event has one result"))
    }

    /// Waits for the disk, if answers do and anything was admitted.
    pub async fn confirm(&self, any_admitted: bool) -> Result<(), Error> {
        if self.fsync && any_admitted { self.sync().await } else { Ok(()) }
    }

    /// Decides one event, and waits up to `timeout` for credit.
    pub async fn count(&self, event: Event<'_>, timeout: Option<Duration>) -> Result<Answer, Error> {
        let answer = match self.begin_one(event, timeout)? {
            Ok(answer) => answer,
            Err(waiting) => waiting.answer().await?,
        };
        if answer.outcome.is_admitted() {
            self.confirm(true).await?;
        } else {
            // A caller that tries again in a loop may share its thread with the link, which must get to run.
            tokio::task::coop::consume_budget().await;
        }
        Ok(answer)
    }

    /// Decides one event with the credit at hand.
    pub fn count_now(&self, event: Event<'_>) -> Result<Answer, Error> {
        let counts = !matches!(event, Event::Plain { amount: 0, .. });
        let answer = self.begin_one(event, Some(Duration::ZERO))?.expect("with no timeout, nothing waits");
        if self.fsync && counts && answer.outcome.is_admitted() {
            self.sync_blocking()?;
        }
        Ok(answer)
    }
}
