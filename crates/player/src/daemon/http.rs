//! The player's HTTP routes.

use std::sync::Arc;

use axum::Router;
use axum::extract::rejection::PathRejection;
use axum::extract::{Path, State};
use axum::http::StatusCode;
use axum::routing::{get, post};
use serde::{Deserialize, Deserializer, Serialize};
use tallyline_protocol::number::Count;
use tallyline_protocol::player::{Answer, Outcome};
use tallyline_server::App;
use tallyline_server::http::{self, Failure, Json, JsonAnswer};
use tallyline_wire::proto;
use tonic::Status;

use super::api::{Api, DEFAULT_TRACKER};
use super::headers::headers;

const NO_CREDIT: &str = "unavailable: no credit came in time, and nothing was counted";
const NO_COORDINATOR: &str = "unavailable: the coordinator cannot be reached, and nothing was counted";

type Shared = State<Arc<Api>>;

pub(super) fn app(api: Arc<Api>, grpc: tonic::service::Routes) -> App {
    let routes = Router::new()
        .route("/v1/acquire", post(acquire))
        .route("/v1/record", post(record))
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

/// An amount may be left out, and may not be `null`: that is what JavaScript writes for NaN, and it must not count 1.
fn amount<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Option<u64>, D::Error> {
    Count::deserialize(deserializer).map(|count| Some(count.0))
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct AcquireBody {
    tracker: Option<String>,
    #[serde(default, deserialize_with = "amount")]
    amount: Option<u64>,
    id: Option<String>,
    timeout_ms: Option<Count>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct RecordBody {
    tracker: Option<String>,
    #[serde(default, deserialize_with = "amount")]
    amount: Option<u64>,
    id: Option<String>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct BatchBody {
    events: Vec<BatchEvent>,
    tracker: Option<String>,
    timeout_ms: Option<Count>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct BatchEvent {
    tracker: Option<String>,
    #[serde(default, deserialize_with = "amount")]
    amount: Option<u64>,
    id: Option<String>,
    #[serde(default)]
    record: bool,
}

#[derive(Default, Serialize)]
struct Reply {
    #[serde(skip_serializing_if = "Option::is_none")]
    admitted: Option<bool>,
    #[serde(skip_serializing_if = "Option::is_none")]
    recorded: Option<bool>,
    #[serde(skip_serializing_if = "Option::is_none")]
    outcome: Option<String>,
    #[serde(flatten)]
    details: proto::Answer,
    #[serde(skip_serializing_if = "Option::is_none")]
    error: Option<&'static str>,
}

impl Reply {
    fn to(answer: Answer) -> Self {
        Self { details: answer.into(), ..Self::default() }
    }
}

async fn acquire(State(api): Shared, Json(body): Json<AcquireBody>) -> Result<JsonAnswer, Failure> {
    let AcquireBody { tracker, amount, id, timeout_ms } = body;
    let event = proto::Event { tracker, amount, id, record: false };
    let answer = api.event(&event, timeout_ms.map(|ms| ms.0)).await?;
    let (status, error) = match answer.outcome {
        Outcome::Admitted | Outcome::Degraded => (StatusCode::OK, None),
        Outcome::Exhausted => (StatusCode::TOO_MANY_REQUESTS, None),
        _ if api.is_ready() => (StatusCode::SERVICE_UNAVAILABLE, Some(NO_CREDIT)),
        _ => (StatusCode::SERVICE_UNAVAILABLE, Some(NO_COORDINATOR)),
    };
    let reply = Reply { admitted: Some(answer.outcome.is_admitted()), error, ..Reply::to(answer) };
    Ok(respond(&event, &answer, status, &reply))
}

async fn record(State(api): Shared, Json(body): Json<RecordBody>) -> Result<JsonAnswer, Failure> {
    let RecordBody { tracker, amount, id } = body;
    let event = proto::Event { tracker, amount, id, record: true };
    let answer = api.event(&event, None).await?;
    Ok(respond(&event, &answer, StatusCode::OK, &Reply { recorded: Some(true), ..Reply::to(answer) }))
}

fn respond(event: &proto::Event, answer: &Answer, status: StatusCode, reply: &Reply) -> JsonAnswer {
    let headers = headers(event.tracker.as_deref().unwrap_or(DEFAULT_TRACKER), answer);
    JsonAnswer { headers, ..JsonAnswer::new(status, reply) }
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

async fn batch(State(api): Shared, Json(body): Json<BatchBody>) -> Result<Json<BatchReply>, Failure> {
    let event = |BatchEvent { tracker, amount, id, record }| proto::Event { tracker, amount, id, record };
    let (events, timeout_ms) = (body.events.into_iter().map(event).collect(), body.timeout_ms.map(|ms| ms.0));
    let answers = api.batch(&proto::BatchRequest { events, tracker: body.tracker, timeout_ms }).await?;
    let reply = |answer: Answer| {
        let name = proto::Answer::from(answer).outcome().word();
        Reply { admitted: Some(answer.outcome.is_admitted()), outcome: Some(name), ..Reply::to(answer) }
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
    } else {
        Err(Status::unavailable("the player is not in step with its coordinator").into())
    }
}
