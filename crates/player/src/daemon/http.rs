//! The player's HTTP routes.

use std::sync::Arc;

use axum::Router;
use axum::extract::rejection::PathRejection;
use axum::extract::{Path, State};
use axum::http::{HeaderMap, StatusCode};
use axum::routing::{any, get, post};
use serde::Serialize;
use tallyline_protocol::number::Count;
use tallyline_protocol::player::{Answer, Outcome};
use tallyline_server::App;
use tallyline_server::http::{self, Failure, Json, JsonAnswer};
use tallyline_wire::proto;
use tonic::Status;

use super::api::{Api, subject};
use super::bodies;
use super::headers::{forwarded_event, headers};

type Shared = State<Arc<Api>>;

pub(super) fn app(api: Arc<Api>, grpc: tonic::service::Routes) -> App {
    let routes = Router::new()
        .route("/v1/acquire", post(acquire))
        .route("/v1/record", post(record))
        .route("/v1/reserve", post(reserve))
        .route("/v1/settle", post(settle))
        .route("/v1/forward-auth", any(forward_auth))
        .route("/v1/batch", post(batch))
        .route("/v1/trackers/{name}", get(standing))
        .route("/v1/barrier", post(barrier))
        .route("/readyz", get(ready))
        .route("/metrics", get(async |State(api): Shared| api.metrics.render(&api)));
    let router = http::complete(routes.with_state(api.clone()), grpc, include_str!("openapi.json"));
    let state = State(api);
    let other = state.clone();
    App::from(router)
        .with_express("/v1/acquire", move |body| acquire(state.clone(), Json(body)))
        .with_express("/v1/record", move |body| record(other.clone(), Json(body)))
}

#[derive(Default, Serialize)]
struct Reply {
    #[serde(skip_serializing_if = "Option::is_none")]
    admitted: Option<bool>,
    #[serde(skip_serializing_if = "Option::is_none")]
    recorded: Option<bool>,
    #[serde(skip_serializing_if = "Option::is_none")]
    settled: Option<bool>,
    #[serde(skip_serializing_if = "Option::is_none")]
    outcome: Option<String>,
    #[serde(flatten)]
    details: proto::Answer,
    #[serde(skip_serializing_if = "Option::is_none")]
    error: Option<&'static str>,
}

async fn acquire(State(api): Shared, Json(body): Json<bodies::Acquire>) -> Result<JsonAnswer, Failure> {
    let timeout_ms = body.timeout_ms;
    admit(&api, body.into(), timeout_ms).await
}

async fn forward_auth(State(api): Shared, headers: HeaderMap) -> Result<JsonAnswer, Failure> {
    admit(&api, forwarded_event(&headers)?, None).await
}

async fn reserve(State(api): Shared, Json(body): Json<bodies::Reserve>) -> Result<JsonAnswer, Failure> {
    let (timeout_ms, ttl_ms) = (body.timeout_ms, body.ttl_ms.map(|ms| ms.0));
    admit(&api, proto::Event { reserve: true, ttl_ms, ..body.into() }, timeout_ms).await
}

async fn admit(api: &Api, event: proto::Event, timeout_ms: Option<Count>) -> Result<JsonAnswer, Failure> {
    let answer = api.event(&event, api.timeout(timeout_ms.map(|ms| ms.0), None)?).await?;
    let (status, error) = match answer.outcome {
        Outcome::Admitted | Outcome::Degraded => (StatusCode::OK, None),
        Outcome::Exhausted | Outcome::Held => (StatusCode::TOO_MANY_REQUESTS, None),
        _ => (StatusCode::SERVICE_UNAVAILABLE, Some(api.unavailable())),
    };
    let reply = Reply { admitted: Some(answer.outcome.is_admitted()), error, ..Reply::default() };
    Ok(respond(&event, &answer, status, reply))
}

async fn record(State(api): Shared, Json(body): Json<bodies::RecordOrSettle>) -> Result<JsonAnswer, Failure> {
    let event = proto::Event { record: true, ..body.into() };
    let answer = api.event(&event, None).await?;
    Ok(respond(&event, &answer, StatusCode::OK, Reply { recorded: Some(true), ..Reply::default() }))
}

async fn settle(State(api): Shared, Json(body): Json<bodies::RecordOrSettle>) -> Result<JsonAnswer, Failure> {
    let event = proto::Event { settle: true, ..body.into() };
    let answer = api.event(&event, None).await?;
    Ok(respond(&event, &answer, StatusCode::OK, Reply { settled: Some(true), ..Reply::default() }))
}

fn respond(event: &proto::Event, answer: &Answer, status: StatusCode, reply: Reply) -> JsonAnswer {
    let reply = Reply { details: event.answered(answer), ..reply };
    JsonAnswer { headers: headers(subject(event, answer), answer), ..JsonAnswer::new(status, &reply) }
}

async fn standing(
    State(api): Shared,
    name: Result<Path<String>, PathRejection>,
) -> Result<Json<proto::Standing>, Failure> {
    Ok(Json(api.standing(&name?).await?))
}

#[derive(Serialize)]
struct BatchReply {
    answers: Vec<Reply>,
}

async fn batch(State(api): Shared, Json(body): Json<bodies::Batch>) -> Result<Json<BatchReply>, Failure> {
    let answers = api.batch(&body.into(), None).await?;
    let reply = |details: proto::Answer| {
        let (admitted, outcome) = (Some(details.outcome() == proto::Outcome::Admitted), Some(details.outcome().word()));
        Reply { admitted, outcome, details, ..Reply::default() }
    };
    Ok(Json(BatchReply { answers: answers.into_iter().map(reply).collect() }))
}

async fn barrier(State(api): Shared) -> Result<JsonAnswer, Failure> {
    api.barrier().await?;
    Ok(JsonAnswer::fixed("{}"))
}

async fn ready(State(api): Shared) -> Result<&'static str, Failure> {
    if api.is_ready() {
        Ok("ok\n")
    } else if api.stop.is_cancelled() {
        Err(Status::unavailable("the player is stopping, and takes only settles").into())
    } else {
        Err(Status::unavailable("the player is not in step with its coordinator").into())
    }
}
