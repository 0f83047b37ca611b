//! The coordinator's API, beneath both gRPC and HTTP.

use std::ops::ControlFlow;
use std::sync::Arc;

use futures_util::future::join_all;
use tallyline_protocol::coordinator::{AdjustError, Adjustment, Census, ClusterStatus, DeleteError, RetireError};
use tallyline_protocol::definition::{Change, DefinitionError};
use tallyline_protocol::window::format_time;
use tallyline_protocol::{MAX_COUNT, Name, quoted};
use tallyline_wire::api::{name, within};
use tallyline_wire::proto;
use tokio::sync::Semaphore;
use tonic::{Code, Status};

use crate::engine::{Done, Handle};
use crate::role::{Roles, Standby};

pub(crate) const LONGEST_PAGE: u64 = 1000;

#[derive(Clone, Debug)]
pub(crate) struct Api {
    pub roles: Roles,
    /// One is taken at a time.
    pub backups: Arc<Semaphore>,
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

/// Adds the trackers up a few at a time, so that grants go on in between.
pub(crate) async fn cluster_status(engine: &Handle) -> Result<ClusterStatus, Status> {
    let mut census = Census::default();
    loop {
        match engine.call(move |machine, _| machine.overview().take_census(census)).await? {
            ControlFlow::Continue(so_far) => census = so_far,
            ControlFlow::Break(status) => return Ok(status),
        }
    }
}

impl Api {
    pub fn new(roles: Roles) -> Self {
        Self { roles, backups: Arc::new(Semaphore::new(1)) }
    }

    pub fn engine(&self) -> Result<Handle, Status> {
        self.roles.engine()
    }

    pub async fn set(&self, text: &str, change: Change) -> Result<proto::Tracker, Status> {
        let name = name("name", text)?;
        let engine = self.engine()?;
        let done = engine.call_and_wait(move |machine, now, ticket| {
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
            self.engine()?.call_and_wait(read).await?
        } else {
            let status = self.engine()?.call(move |machine, _| machine.status(&name)).await?;
            Done { status: status.map(Box::new), unreached: Vec::new() }
        };
        tracker(text, done)
    }

    pub async fn list(&self, request: proto::ListTrackersRequest) -> Result<proto::ListTrackersResponse, Status> {
        let limit = within("limit", request.limit.unwrap_or(100), 1, LONGEST_PAGE)? as usize;
        let (engine, mut found, mut after) = (self.engine()?, Vec::new(), Some(request.after));
        while let Some(from) = after.filter(|_| found.len() <= limit) {
            let (search, room) = (request.search.clone(), limit + 1 - found.len());
            let (more, rest) = engine.call(move |machine, _| machine.overview().list(&from, &search, room)).await?;
            found.extend(more);
            after = rest.map(|name| name.to_string());
        }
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
        let engine = self.engine()?;
        let done = engine.call_and_wait(move |machine, now, ticket| {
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
        let engine = self.engine()?;
        let done = engine.call_and_wait(move |machine, now, ticket| {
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
        Ok(proto::ListAlarmsResponse { alarms: self.engine()?.alarms(request.after, limit).await? })
    }

    pub async fn cluster(&self) -> Result<proto::Cluster, Status> {
        if let Ok((engine, address)) = self.roles.leading()
            && let Ok(status) = cluster_status(&engine).await
        {
            return Ok(proto::Cluster { role: "leader".to_owned(), leader: Some(address), ..status.into() });
        }
        // It may have stepped down during the call.
        let Standby { leader, cluster, trouble } = self.roles.leading().err().unwrap_or_default();
        let (id, warnings) = (cluster.unwrap_or_default(), trouble.into_iter().collect());
        Ok(proto::Cluster { id, role: "standby".to_owned(), leader, warnings, ..Default::default() })
    }

    pub async fn accept_clock(&self) -> Result<proto::AcceptClockResponse, Status> {
        let engine = self.engine()?;
        let done = engine.call_and_wait(|machine, now, ticket| {
            let (from, to) = (format_time(machine.cluster().wall_ms), format_time(now.wall_ms));
            tracing::warn!(from, to, "an operator has accepted the clock");
            machine.accept_clock(now, ticket);
            Ok(())
        });
        Ok(proto::AcceptClockResponse { unreached: names(&done.await?.unreached) })
    }

    pub async fn retire(&self, text: &str) -> Result<proto::RetirePlayerResponse, Status> {
        let player = name("name", text)?;
        let retired = self.engine()?.call(move |machine, now| machine.retire(now, &player)).await?;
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
