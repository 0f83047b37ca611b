//! The service `tallyline.v1.Player`.

use std::sync::Arc;
use std::time::Instant;

use futures_util::StreamExt;
use futures_util::stream::{self, BoxStream};
use tallyline_server::grpc::deadline;
use tallyline_wire::proto::{self, player_server};
use tonic::{Code, Request, Response, Status, Streaming};

use super::api::Api;

/// The orphan rule keeps the service's trait off `Arc<Api>` itself.
#[derive(Debug)]
pub(super) struct Service(pub Arc<Api>);

type Answer = Result<Response<proto::Answer>, Status>;

impl Service {
    async fn event(&self, event: proto::Event, timeout_ms: Option<u64>, deadline: Option<Instant>) -> Answer {
        Ok(Response::new(event.answered(&self.0.event(&event, self.0.timeout(timeout_ms, deadline)?).await?)))
    }
}

/// A call's message, and its deadline.
pub(super) fn open<T>(request: Request<T>) -> (T, Option<Instant>) {
    let deadline = deadline(request.metadata());
    (request.into_inner(), deadline)
}

#[tonic::async_trait]
impl player_server::Player for Service {
    async fn acquire(&self, request: Request<proto::AcquireRequest>) -> Answer {
        let (proto::AcquireRequest { tracker, amount, id, timeout_ms, all }, deadline) = open(request);
        self.event(proto::Event { tracker, amount, id, all, ..Default::default() }, timeout_ms, deadline).await
    }

    async fn record(&self, request: Request<proto::RecordRequest>) -> Answer {
        let (proto::RecordRequest { tracker, amount, id, all }, deadline) = open(request);
        self.event(proto::Event { tracker, amount, id, all, record: true, ..Default::default() }, None, deadline).await
    }

    async fn reserve(&self, request: Request<proto::ReserveRequest>) -> Answer {
        let (proto::ReserveRequest { tracker, amount, id, timeout_ms, all, ttl_ms }, deadline) = open(request);
        let event = proto::Event { tracker, amount, id: Some(id), all, reserve: true, ttl_ms, ..Default::default() };
        self.event(event, timeout_ms, deadline).await
    }

    async fn settle(&self, request: Request<proto::SettleRequest>) -> Answer {
        let (proto::SettleRequest { tracker, amount, id, all }, deadline) = open(request);
        self.event(
            proto::Event { tracker, amount, id: Some(id), all, settle: true, ..Default::default() },
            None,
            deadline,
        )
        .await
    }

    type BatchStream = BoxStream<'static, Result<proto::BatchResponse, Status>>;

    async fn batch(
        &self,
        request: Request<Streaming<proto::BatchRequest>>,
    ) -> Result<Response<Self::BatchStream>, Status> {
        // Batches are read only while their answers can be sent, so a slow reader slows only itself.
        let (batches, deadline) = open(request);
        let batches = batches.take_until(self.0.closed.clone().cancelled_owned());
        let answers = stream::unfold((self.0.clone(), Box::pin(batches)), move |(api, mut batches)| async move {
            let answers = match batches.next().await? {
                Ok(batch) => api.batch(&batch, deadline).await,
                // These are tonic's codes for a message that is too large, or does not decode.
                Err(status) if matches!(status.code(), Code::OutOfRange | Code::Internal) => {
                    Err(Status::invalid_argument(status.message()))
                }
                Err(status) => Err(status),
            };
            Some((answers.map(|answers| proto::BatchResponse { answers }), (api, batches)))
        });
        Ok(Response::new(answers.boxed()))
    }

    async fn get_standing(
        &self,
        request: Request<proto::GetStandingRequest>,
    ) -> Result<Response<proto::Standing>, Status> {
        self.0.standing(&request.get_ref().tracker).await.map(Response::new)
    }

    async fn barrier(&self, _: Request<proto::BarrierRequest>) -> Result<Response<proto::BarrierResponse>, Status> {
        self.0.barrier().await.map(|()| Response::new(proto::BarrierResponse {}))
    }
}
