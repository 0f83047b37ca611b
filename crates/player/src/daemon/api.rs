//! The player's API, beneath both gRPC and HTTP.

use std::sync::Arc;
use std::time::{Duration, Instant};

use tallyline_protocol::player::{Answer, Operation, Outcome};
use tallyline_wire::api::{MAX_BATCH, within};
use tallyline_wire::{host, proto};
use tokio_util::sync::CancellationToken;
use tonic::Status;

use super::metrics::Metrics;
use crate::answer::refusal;
use crate::core::event::{Event, Target, event_id, one_part, parts, tracker_name};
use crate::core::{Core, Health};
use crate::{Error, ErrorKind};

const DEFAULT_TRACKER: &str = "default";
const DEFAULT_TTL_MS: u64 = 300_000;
const LONGEST_TIMEOUT_MS: u64 = 300_000;
const BARRIER_TIMEOUT: Duration = Duration::from_secs(30);

#[derive(Debug)]
pub(super) struct Api {
    pub core: Arc<Core>,
    pub metrics: Metrics,
    /// The player has been told to stop, and takes only settles.
    pub stop: CancellationToken,
    /// It takes nothing more.
    pub closed: CancellationToken,
}

pub(super) fn status(error: Error) -> Status {
    match error.kind() {
        ErrorKind::InvalidInput => Status::invalid_argument(error.to_string()),
        ErrorKind::UnknownTracker => Status::not_found(error.to_string()),
        ErrorKind::Conflict => Status::already_exists(error.to_string()),
        ErrorKind::TooManyTrackers | ErrorKind::TooManyHolds => Status::resource_exhausted(error.to_string()),
        // The event may be on disk, so this must not read as "unavailable", which promises that nothing is counted.
        ErrorKind::Storage => Status::internal(error.to_string()),
        ErrorKind::Rejected | ErrorKind::Closed | ErrorKind::Unsupported => Status::unavailable(error.to_string()),
    }
}

fn checked<'a>(event: &'a proto::Event, tracker: Option<&'a str>) -> Result<Event<'a>, Error> {
    let operation = event.operation().ok_or_else(|| Error::invalid("record, reserve, settle: set at most one"))?;
    let (tracker, id) = (event.tracker.as_deref().or(tracker).unwrap_or(DEFAULT_TRACKER), event.id.as_deref());
    if event.ttl_ms.is_some() && operation != Operation::Reserve {
        return Err(Error::invalid("ttl_ms: only a reserve has one"));
    }
    if event.all.is_empty() && matches!(operation, Operation::Acquire | Operation::Record) {
        return Event::plain(Target::Named(tracker), operation, event.amount.unwrap_or(1), id);
    }
    let amount = |amount: Option<u64>| {
        let missing = || Error::invalid("amount: a settle needs one for each tracker, and 0 releases the hold");
        amount.or((operation != Operation::Settle).then_some(1)).ok_or_else(missing)
    };
    let parts = if event.all.is_empty() {
        one_part(tracker, amount(event.amount)?)?
    } else if event.tracker.is_some() || event.amount.is_some() {
        return Err(Error::invalid("all: it takes the place of tracker and amount, so leave those out"));
    } else {
        let all = event.all.iter().map(|part| Ok((&*part.tracker, amount(part.amount)?)));
        parts(&all.collect::<Result<Vec<_>, Error>>()?)?
    };
    match (operation, id.map(event_id).transpose()?) {
        (Operation::Acquire, id) => Ok(Event::AcquireAll { parts, id }),
        (Operation::Record, id) => Ok(Event::RecordAll { parts, id }),
        (_, None) => Err(Error::invalid("id: a reserve and its settle need one, which names the hold")),
        (Operation::Settle, Some(id)) => Ok(Event::Settle { parts, id }),
        (Operation::Reserve, Some(id)) => {
            Event::reserve(parts, id, Duration::from_millis(event.ttl_ms.unwrap_or(DEFAULT_TTL_MS)))
        }
    }
}

/// The tracker that the answer to a single event is about.
pub(super) fn subject<'a>(event: &'a proto::Event, answer: &Answer) -> &'a str {
    event.part_of(answer).or(event.tracker.as_deref()).unwrap_or(DEFAULT_TRACKER)
}

impl Api {
    pub fn new(core: Arc<Core>, stop: CancellationToken) -> Self {
        Self { core, metrics: Metrics::new(), stop, closed: CancellationToken::new() }
    }

    pub fn is_ready(&self) -> bool {
        matches!(*self.core.health().borrow(), Health::InStep) && !self.stop.is_cancelled()
    }

    /// How long an event may wait for credit. `None` leaves that to the core.
    pub fn timeout(&self, timeout_ms: Option<u64>, deadline: Option<Instant>) -> Result<Option<Duration>, Status> {
        let asked = timeout_ms.map(|ms| within("timeout_ms", ms, 0, LONGEST_TIMEOUT_MS).map(Duration::from_millis));
        let asked = asked.transpose()?;
        let Some(deadline) = deadline else { return Ok(asked) };
        let left = deadline.checked_duration_since(Instant::now());
        let left = left.ok_or_else(|| Status::deadline_exceeded("the deadline has passed, and nothing was counted"))?;
        let usual = || self.core.read(|state| state.usual_timeout(host::now())).map_err(status);
        Ok(Some(asked.map_or_else(usual, Ok)?.min(left)))
    }

    /// Why an event was unavailable.
    pub fn unavailable(&self) -> &'static str {
        match self.is_ready() {
            true => "unavailable: no credit came in time, and nothing was counted",
            false => "unavailable: the coordinator cannot be reached, and nothing was counted",
        }
    }

    /// One event. Its outcome is admitted, exhausted or unavailable, and any other is an error.
    pub async fn event(&self, event: &proto::Event, timeout: Option<Duration>) -> Result<Answer, Status> {
        let one = [checked(event, None).map_err(status)?];
        let answer = self.decide(one, timeout).await?[0];
        self.metrics.count([(event, &answer)]);
        match answer.outcome {
            Outcome::Exhausted | Outcome::Held | Outcome::Unavailable => Ok(answer),
            outcome if outcome.is_admitted() => Ok(answer),
            other => Err(status(refusal(subject(event, &answer), other))),
        }
    }

    /// Many events. If any is bad input, none is counted.
    pub async fn batch(
        &self,
        batch: &proto::BatchRequest,
        deadline: Option<Instant>,
    ) -> Result<Vec<proto::Answer>, Status> {
        if batch.events.len() > MAX_BATCH {
            return Err(Status::invalid_argument(format!("events: a batch holds at most {MAX_BATCH}")));
        }
        let mut events = Vec::with_capacity(batch.events.len());
        for (index, event) in batch.events.iter().enumerate() {
            let located = |error| Status::invalid_argument(format!("events[{index}].{error}"));
            events.push(checked(event, batch.tracker.as_deref()).map_err(located)?);
        }
        let answers = self.decide(events, self.timeout(batch.timeout_ms, deadline)?).await?;
        self.metrics.count(batch.events.iter().zip(&answers));
        Ok(batch.events.iter().zip(&answers).map(|(event, answer)| event.answered(answer)).collect())
    }

    async fn decide<'a>(
        &self,
        events: impl IntoIterator<Item = Event<'a>> + AsRef<[Event<'a>]>,
        timeout: Option<Duration>,
    ) -> Result<Vec<Answer>, Status> {
        let (mut answers, mut waiting) = (Vec::with_capacity(events.as_ref().len()), Vec::new());
        let begun = self.core.begin(events, timeout, |begun| {
            let place = answers.len();
            answers.push(begun.unwrap_or_else(|wait| {
                waiting.push((place, wait));
                Outcome::Unavailable.into()
            }));
        });
        begun.map_err(status)?;
        if !waiting.is_empty() {
            let started = Instant::now();
            for (place, wait) in waiting {
                match wait.answer().await {
                    Ok(answer) => answers[place] = answer,
                    Err(error) if error.kind() == ErrorKind::Storage => return Err(status(error)),
                    // This acquire stays unavailable. To fail the batch would deny the events that are counted.
                    Err(_) => {}
                }
                self.metrics.waited(started.elapsed());
            }
        }
        self.core.confirm(answers.iter().any(|answer| answer.outcome.is_admitted())).await.map_err(status)?;
        Ok(answers)
    }

    pub async fn standing(&self, tracker: &str) -> Result<proto::Standing, Status> {
        let standing = self.core.standing(&tracker_name(tracker).map_err(status)?).await.map_err(status)?;
        let cause = if self.is_ready() { "is slow, or too old to say" } else { "cannot be reached" };
        let unknown =
            || Status::unavailable(format!("the player does not know the count, and the coordinator {cause}"));
        standing.map(Into::into).ok_or_else(unknown)
    }

    pub async fn barrier(&self) -> Result<(), Status> {
        let (mut quiet, mut health) = (self.core.quiet.subscribe(), self.core.health());
        let number = self.core.apply(|state, now| state.machine.barrier(now)).map_err(status)?;
        let out_of_step = || Status::unavailable("the player is not in step with its coordinator");
        let number = number.ok_or_else(out_of_step)?;
        tokio::select! {
            biased;
            _ = health.changed() => Err(out_of_step()),
            _ = quiet.wait_for(|&quiet| quiet >= number) => Ok(()),
            () = tokio::time::sleep(BARRIER_TIMEOUT) => Err(Status::unavailable("messages are still in flight")),
        }
    }
}
