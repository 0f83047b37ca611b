//! Whether this coordinator leads, and pointing callers to the one that does.

use std::time::Duration;

use axum::extract::{Request, State};
use axum::http::{HeaderValue, StatusCode, header};
use axum::middleware::Next;
use axum::response::{IntoResponse, Response};
use tallyline_server::http::{Failure, is_grpc};
use tallyline_wire::client::LEADER_HEADER;
use tokio::sync::watch;
use tonic::Status;

use crate::engine::Handle;

/// How long a call waits for a coordinator that is taking over. A player gives up on its greeting after five seconds.
const LONGEST_LOAD: Duration = Duration::from_secs(4);

#[derive(Clone, Debug)]
pub(crate) enum Role {
    Standby(Standby),
    /// It has taken the store over, and is reading it.
    Loading,
    /// With the address that it advertises.
    Leader(Handle, String),
}

/// What a standby knows.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Standby {
    pub leader: Option<String>,
    pub cluster: Option<String>,
    /// Why it cannot tell who leads.
    pub trouble: Option<String>,
}

impl Standby {
    fn refusal(&self) -> Status {
        let Some(leader) = &self.leader else {
            let cause = self.trouble.as_deref().unwrap_or("none has taken over yet");
            return Status::unavailable(format!("no coordinator leads: {cause}"));
        };
        let mut status = Status::unavailable(format!("this coordinator is a standby, and the leader is at {leader}"));
        _ = leader.parse().map(|leader| status.metadata_mut().insert(LEADER_HEADER, leader));
        status
    }
}

#[derive(Clone, Debug)]
pub(crate) struct Roles {
    role: watch::Receiver<Role>,
    has_reached_store: watch::Receiver<bool>,
}

impl Roles {
    pub fn new(role: watch::Receiver<Role>, has_reached_store: watch::Receiver<bool>) -> Self {
        Self { role, has_reached_store }
    }

    /// A coordinator that has never reached its store must not replace one that works. One that has stays ready through
    /// an outage, so that callers still get to it and are told the cause.
    fn check_ready(&self) -> Result<(), Status> {
        if *self.has_reached_store.borrow() {
            return Ok(());
        }
        // Anyone may ask, so the answer does not name the database.
        Err(Status::unavailable("this coordinator has not reached its database yet, and its log says why"))
    }

    /// The engine and the advertised address, while this coordinator leads.
    pub fn leading(&self) -> Result<(Handle, String), Standby> {
        match &*self.role.borrow() {
            Role::Leader(engine, address) if engine.check_lease().is_ok() => Ok((engine.clone(), address.clone())),
            Role::Standby(standby) => Err(standby.clone()),
            Role::Leader(..) | Role::Loading => Err(Standby::default()),
        }
    }

    pub fn engine(&self) -> Result<Handle, Status> {
        self.leading().map(|(engine, _)| engine).map_err(|standby| standby.refusal())
    }
}

/// Lets a call through if this coordinator leads, or can answer it all the same.
pub(crate) async fn point_to_leader(State(mut roles): State<Roles>, request: Request, next: Next) -> Response {
    let path = request.uri().path();
    if path == "/readyz"
        && let Err(status) = roles.check_ready()
    {
        return Failure::from(status).into_response();
    }
    let is_own = !(path.starts_with("/v1/") || path.starts_with("/tallyline."))
        || path == "/v1/cluster"
        || path.ends_with(".Coordinator/GetCluster");
    if !is_own {
        _ = tokio::time::timeout(LONGEST_LOAD, roles.role.wait_for(|role| !matches!(role, Role::Loading))).await;
    }
    let Some(standby) = roles.leading().err().filter(|_| !is_own) else { return next.run(request).await };
    if is_grpc(request.headers()) {
        return standby.refusal().into_http();
    }
    let mut response = Failure::from(standby.refusal()).into_response();
    let target = standby.leader.zip(request.uri().path_and_query()).map(|(leader, rest)| format!("{leader}{rest}"));
    if let Some(location) = target.and_then(|target| HeaderValue::try_from(target).ok()) {
        *response.status_mut() = StatusCode::TEMPORARY_REDIRECT;
        response.headers_mut().insert(header::LOCATION, location);
    }
    response
}
