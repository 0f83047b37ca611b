//! The coordinator's API, beneath both gRPC and HTTP.

use futures_util::future::join_all;
use tallyline_protocol::coordinator::{AdjustError, Adjustment, DeleteError, RetireError};
use tallyline_protocol::definition::{Change, DefinitionError};
use tallyline_protocol::window::format_time;
use tallyline_protocol::{MAX_COUNT, Name, quoted};
use tallyline_wire::api::{name, within};
use tallyline_wire::proto;
use tonic::{Code, Status};

use crate::engine::{Done, Handle};

pub(crate) const LONGEST_PAGE: u64 = 1000;

#[derive(Clone, Debug)]
pub(crate) struct Api {
    pub engine: Handle,
}

fn unknown(name: &str) -> Status {
    Status::not_found(format!("there is no tracker {}", quoted(name)))
}

fn names(names: &[Name]) -> Vec<String> {
    names.iter().map(Name::to_string).collect()
}

fn tracker(name: &str, done: Done) -> Result<proto::Tracker, Status> {
    let status = done.status.ok_or_else(|| unknown(name))?;
    Ok(proto::Tracker { unreached: names(&done.unreached), ..(&*status).into() })
}

impl Api {
    pub async fn set(&self, text: &str, change: Change) -> Result<proto::Tracker, Status> {
        let name = name("name", text)?;
        let done = self.engine.call_and_wait(move |machine, now, ticket| {
            machine.set(now, ticket, &name, change).map_err(|error| match error {
                DefinitionError::TooManyTrackers(_) => Status::resource_exhausted(error.to_string()),
                _ => Status::invalid_argument(error.to_string()),
            })
        });
        tracker(text, done.await?)
    }

    pub async fn get(&self, text: &str, exact: bool) -> Result<proto::Tracker, Status> {
        let name = name("name", text)?;
        let done = if exact {
            let read = move |machine: &mut tallyline_protocol::coordinator::Coordinator, now, ticket| {
                machine.read_exactly(now, ticket, &name).then_some(()).ok_or_else(|| unknown(&name))
            };
            self.engine.call_and_wait(read).await?
        } else {
            let status = self.engine.call(move |machine, _| machine.status(&name)).await?;
            Done { status: status.map(Box::new), unreached: Vec::new() }
        };
        tracker(text, done)
    }

    pub async fn list(&self, request: proto::ListTrackersRequest) -> Result<proto::ListTrackersResponse, Status> {
        let limit = within("limit", request.limit.unwrap_or(100), 1, LONGEST_PAGE)? as usize;
        let found =
            self.engine.call(move |machine, _| machine.list(&request.after, &request.search, limit + 1)).await?;
        let next = (found.len() > limit).then(|| found[limit - 1].name.to_string());
        let mut trackers: Vec<_> = found.iter().take(limit).map(proto::Tracker::from).collect();
        if request.exact {
            let reads = join_all(trackers.iter().map(|tracker| self.get(&tracker.name, true))).await;
            let is_deleted =
                |read: &Result<_, Status>| read.as_ref().is_err_and(|error| error.code() == Code::NotFound);
            trackers = reads.into_iter().filter(|read| !is_deleted(read)).collect::<Result<_, _>>()?;
        }
        let brief = |tracker| proto::Tracker { players: Vec::new(), by_round: Vec::new(), ..tracker };
        Ok(proto::ListTrackersResponse { trackers: trackers.into_iter().map(brief).collect(), next })
    }

    pub async fn delete(&self, text: &str) -> Result<proto::DeleteTrackerResponse, Status> {
        let name = name("name", text)?;
        let done = self.engine.call_and_wait(move |machine, now, ticket| {
            machine.delete(now, ticket, &name).map_err(|error| match error {
                DeleteError::Unknown(_) => unknown(&name),
                DeleteError::Followed { .. } => Status::failed_precondition(error.to_string()),
            })
        });
        Ok(proto::DeleteTrackerResponse { unreached: names(&done.await?.unreached) })
    }

    pub async fn reset(&self, text: &str, id: Option<&str>) -> Result<proto::Tracker, Status> {
        self.adjust(text, Adjustment::Reset, id).await
    }

    pub async fn top_up(&self, text: &str, amount: u64, id: &str) -> Result<proto::Tracker, Status> {
        self.adjust(text, Adjustment::TopUp(within("amount", amount, 1, MAX_COUNT)?), Some(id)).await
    }

    async fn adjust(&self, text: &str, adjustment: Adjustment, id: Option<&str>) -> Result<proto::Tracker, Status> {
        let (id, name) = (id.map(|id| name("id", id)).transpose()?, name("name", text)?);
        let done = self.engine.call_and_wait(move |machine, now, ticket| {
            machine.adjust(now, ticket, &name, adjustment, id.as_ref()).map_err(|error| match error {
                AdjustError::Unknown(_) => unknown(&name),
                AdjustError::Conflict(_) => Status::already_exists(error.to_string()),
                AdjustError::Definition(_) => Status::resource_exhausted(error.to_string()),
                AdjustError::Template(_) | AdjustError::TooLarge => Status::invalid_argument(error.to_string()),
            })
        });
        tracker(text, done.await?)
    }

    pub async fn alarms(&self, request: proto::ListAlarmsRequest) -> Result<proto::ListAlarmsResponse, Status> {
        let limit = within("limit", request.limit.unwrap_or(LONGEST_PAGE), 1, LONGEST_PAGE)?;
        Ok(proto::ListAlarmsResponse { alarms: self.engine.alarms(request.after, limit).await? })
    }

    pub async fn cluster(&self) -> Result<proto::Cluster, Status> {
        self.engine.call(|machine, _| machine.cluster_status()).await.map(Into::into)
    }

    pub async fn accept_clock(&self) -> Result<proto::AcceptClockResponse, Status> {
        let done = self.engine.call_and_wait(|machine, now, ticket| {
            let (from, to) = (format_time(machine.cluster().wall_ms), format_time(now.wall_ms));
            tracing::warn!(from, to, "an operator has accepted the clock");
            machine.accept_clock(now, ticket);
            Ok(())
        });
        Ok(proto::AcceptClockResponse { unreached: names(&done.await?.unreached) })
    }

    pub async fn retire(&self, text: &str) -> Result<proto::RetirePlayerResponse, Status> {
        let player = name("name", text)?;
        let retired = self.engine.call(move |machine, now| machine.retire(now, &player)).await?;
        let written_off = retired.map_err(|error| {
            let message = format!("cannot retire {}: {error}", quoted(text));
            if error == RetireError::Unknown {
                Status::not_found(message)
            } else {
                Status::failed_precondition(message)
            }
        })?;
        tracing::warn!(player = text, written_off, "retired a player");
        Ok(proto::RetirePlayerResponse { written_off })
    }
}
