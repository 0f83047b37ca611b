//! gRPC's health service. tonic's own ends a watch on an unknown service, and repeats a status that has not changed.

use std::sync::Arc;

use futures_util::StreamExt;
use futures_util::stream::{self, BoxStream};
use tokio::sync::watch;
use tonic::{Request, Response, Status};
use tonic_health::pb::health_check_response::ServingStatus;
use tonic_health::pb::{HealthCheckRequest, HealthCheckResponse, health_server};

/// Whether a daemon is ready. That holds for all of its services alike.
#[derive(Clone, Debug)]
pub struct Health {
    services: Arc<[&'static str]>,
    is_serving: watch::Sender<bool>,
}

impl Health {
    pub(crate) fn new(services: impl Iterator<Item = &'static str>) -> Self {
        Self { services: services.chain([""]).collect(), is_serving: watch::Sender::new(false) }
    }

    /// At first it is not.
    pub fn set(&self, is_serving: bool) {
        self.is_serving.send_if_modified(|before| std::mem::replace(before, is_serving) != is_serving);
    }

    fn status(&self, service: &str) -> ServingStatus {
        match (self.services.contains(&service), *self.is_serving.borrow()) {
            (false, _) => ServingStatus::ServiceUnknown,
            (true, true) => ServingStatus::Serving,
            (true, false) => ServingStatus::NotServing,
        }
    }
}

#[tonic::async_trait]
impl health_server::Health for Health {
    async fn check(&self, request: Request<HealthCheckRequest>) -> Result<Response<HealthCheckResponse>, Status> {
        match self.status(&request.get_ref().service) {
            ServingStatus::ServiceUnknown => Err(Status::not_found("there is no such service")),
            status => Ok(Response::new(HealthCheckResponse { status: status.into() })),
        }
    }

    type WatchStream = BoxStream<'static, Result<HealthCheckResponse, Status>>;

    async fn watch(&self, request: Request<HealthCheckRequest>) -> Result<Response<Self::WatchStream>, Status> {
        let start = (self.clone(), self.is_serving.subscribe(), request.into_inner().service, None);
        let statuses = stream::unfold(start, |(health, mut changes, service, last)| async move {
            let mut status = health.status(&service);
            while Some(status) == last {
                changes.changed().await.ok()?;
                status = health.status(&service);
            }
            Some((Ok(HealthCheckResponse { status: status.into() }), (health, changes, service, Some(status))))
        });
        Ok(Response::new(statuses.boxed()))
    }
}
