//! The way to the engine, and to its store's readers.

use std::sync::Arc;

use serde::de::DeserializeOwned;
use tallyline_protocol::coordinator::{Alarm, Coordinator, Ticket};
use tallyline_protocol::{MAX_COUNT, Now};
use tallyline_wire::proto;
use tokio::sync::{Semaphore, mpsc, oneshot, watch};
use tonic::Status;

use super::{Done, Engine, Input, Reply};
use crate::store::postgres::Lease;
use crate::store::{Query, View};

#[derive(Clone, Debug)]
pub(crate) struct Handle {
    pub(super) inputs: mpsc::Sender<Input>,
    /// The number of the latest stored alarm.
    pub last_alarm: watch::Receiver<u64>,
    pub view: View,
    /// Each read of the store takes a connection, and one of these.
    pub(super) reads: Arc<Semaphore>,
    pub(super) lease: Option<Lease>,
    /// How many commits the store has acknowledged.
    pub commits: watch::Receiver<u64>,
}

pub(crate) fn stopping() -> Status {
    Status::unavailable("the coordinator is stopping, or no longer leads")
}

impl Handle {
    /// Fails once this coordinator may no longer act as the leader.
    pub fn check_lease(&self) -> Result<(), Status> {
        self.lease.as_ref().is_none_or(Lease::holds).then_some(()).ok_or_else(stopping)
    }

    pub async fn send(&self, input: Input) -> Result<(), Status> {
        self.inputs.send(input).await.map_err(|_| stopping())
    }

    /// Runs `work` on the engine's thread. Its result comes back after the next commit.
    pub async fn with_engine<T: Send + 'static>(
        &self,
        work: impl FnOnce(&mut Engine, Now) -> T + Send + 'static,
    ) -> Result<T, Status> {
        let (sender, receiver) = oneshot::channel();
        let call = move |engine: &mut Engine, now| {
            let output = work(engine, now);
            Box::new(move || _ = sender.send(output)) as Reply
        };
        self.send(Input::Call(Box::new(call))).await?;
        receiver.await.map_err(|_| stopping())
    }

    pub async fn call<T: Send + 'static>(
        &self,
        work: impl FnOnce(&mut Coordinator, Now) -> T + Send + 'static,
    ) -> Result<T, Status> {
        self.with_engine(|engine, now| work(&mut engine.machine, now)).await
    }

    /// Makes a call that waits for players.
    pub async fn call_and_wait(
        &self,
        begin: impl FnOnce(&mut Coordinator, Now, Ticket) -> Result<(), Status> + Send + 'static,
    ) -> Result<Done, Status> {
        let begun = self.with_engine(|engine, now| {
            let (ticket, (sender, receiver)) = (engine.outbox.next_ticket(), oneshot::channel());
            let begun = begin(&mut engine.machine, now, ticket);
            begun.map(|()| _ = engine.outbox.tickets.insert(ticket, sender)).map(|()| receiver)
        });
        begun.await??.await.map_err(|_| stopping())
    }

    /// Reads what has been committed.
    pub async fn read<R: DeserializeOwned + Send + 'static>(&self, query: Query) -> Result<Vec<R>, Status> {
        let (view, turn) = (self.view.clone(), self.reads.clone().acquire_owned().await);
        let (records, _) =
            tokio::task::spawn_blocking(move || (view.records(&query), turn)).await.map_err(|_| stopping())?;
        self.check_lease()?;
        records.map_err(|error| {
            tracing::error!("{error}");
            if error.may_pass() { Status::unavailable(error.to_string()) } else { Status::data_loss(error.to_string()) }
        })
    }

    /// Up to `limit` alarms after number `after`.
    pub async fn alarms(&self, after: u64, limit: u64) -> Result<Vec<proto::Alarm>, Status> {
        let alarms: Vec<Alarm> = self.read(Query::Alarms { after: after.min(MAX_COUNT), limit }).await?;
        Ok(alarms.iter().map(Into::into).collect())
    }

    /// The next alarms after number `after`, as soon as there are any.
    pub async fn next_alarms(&self, after: u64) -> Result<Vec<proto::Alarm>, Status> {
        self.last_alarm.clone().wait_for(|&last| last > after).await.map_err(|_| stopping())?;
        self.alarms(after, 100).await
    }
}
