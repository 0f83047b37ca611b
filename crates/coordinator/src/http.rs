//! The coordinator's HTTP routes.

use std::sync::{Arc, LazyLock};

use axum::Router;
use axum::extract::rejection::{PathRejection, QueryRejection};
use axum::extract::{Path, Query, State};
use axum::routing::{get, post};
use serde::Deserialize;
use serde_json::{Value, json};
use tallyline_protocol::definition::{Change, WORD_SETTINGS};
use tallyline_protocol::number::Count;
use tallyline_server::http::{self, Failure, Json, Typed};
use tallyline_wire::proto;

use crate::api::Api;
use crate::metrics::Metrics;
use crate::page;
use crate::role::point_to_leader;

type Named = Result<Path<String>, PathRejection>;
type Parameters<T> = Result<Query<T>, QueryRejection>;
type Answer<T> = Result<Json<T>, Failure>;

pub(crate) fn router(api: Api, metrics: Arc<Metrics>, grpc: tonic::service::Routes) -> Router {
    let routes = Router::new()
        .route("/", get(async || page::page()))
        .route("/v1/trackers", get(list))
        .route("/v1/trackers/{name}", get(read).put(set).delete(delete))
        .route("/v1/trackers/{name}/reset", post(reset))
        .route("/v1/trackers/{name}/top-up", post(top_up))
        .route("/v1/usage", get(usage).delete(erase_usage))
        .route("/v1/alarms", get(alarms))
        .route("/v1/cluster", get(cluster))
        .route("/v1/players/{name}/retire", post(retire))
        .route("/v1/webhooks/{name}/skip", post(skip))
        .route("/v1/clock/accept", post(accept_clock))
        .route("/readyz", get(ready))
        .route(
            "/metrics",
            get(async move |State(api): State<Api>| metrics.render(&api.roles).await.map_err(Failure::from)),
        );
    let pointer = axum::middleware::from_fn_with_state(api.roles.clone(), point_to_leader);
    http::complete(routes.with_state(api), grpc, &DESCRIPTION).layer(pointer)
}

/// `openapi.json`, with each setting of one word that the file does not describe itself, and a standby's answer.
static DESCRIPTION: LazyLock<String> = LazyLock::new(|| {
    let mut document: Value = serde_json::from_str(include_str!("openapi.json")).expect("it is JSON");
    for (name, help) in WORD_SETTINGS {
        for schema in ["Change", "Tracker"] {
            let property = &mut document["components"]["schemas"][schema]["properties"][name];
            if property.is_null() {
                *property = json!({ "type": ["string", "null"], "description": help });
            }
        }
    }
    let moved = json!({ "$ref": "#/components/responses/Standby" });
    let routes = document["paths"].as_object_mut().into_iter().flatten();
    for (_, route) in routes.filter(|(path, _)| path.starts_with("/v1/") && *path != "/v1/cluster") {
        let operations = route.as_object_mut().into_iter().flatten().filter(|(key, _)| *key != "parameters");
        operations.for_each(|(_, operation)| operation["responses"]["307"] = moved.clone());
    }
    document.to_string()
});

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
struct ReadQuery {
    exact: bool,
}

async fn read(State(api): State<Api>, name: Named, query: Parameters<ReadQuery>) -> Answer<proto::Tracker> {
    Ok(Json(api.get(&name?, query?.exact).await?))
}

async fn set(State(api): State<Api>, name: Named, Typed(change): Typed<Change>) -> Answer<proto::Tracker> {
    Ok(Json(api.set(&name?, change).await?))
}

async fn delete(State(api): State<Api>, name: Named) -> Answer<proto::DeleteTrackerResponse> {
    Ok(Json(api.delete(&name?).await?))
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct ResetBody {
    id: Option<String>,
}

async fn reset(State(api): State<Api>, name: Named, Json(body): Json<ResetBody>) -> Answer<proto::Tracker> {
    Ok(Json(api.reset(&name?, body.id.as_deref()).await?))
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct TopUpBody {
    amount: Count,
    id: String,
}

async fn top_up(State(api): State<Api>, name: Named, Typed(body): Typed<TopUpBody>) -> Answer<proto::Tracker> {
    Ok(Json(api.top_up(&name?, body.amount.0, &body.id).await?))
}

async fn list(
    State(api): State<Api>,
    query: Parameters<proto::ListTrackersRequest>,
) -> Answer<proto::ListTrackersResponse> {
    Ok(Json(api.list(query?.0).await?))
}

async fn usage(State(api): State<Api>, query: Parameters<proto::ListUsageRequest>) -> Answer<proto::ListUsageResponse> {
    Ok(Json(api.usage(query?.0).await?))
}

async fn erase_usage(
    State(api): State<Api>,
    query: Parameters<proto::DeleteUsageRequest>,
) -> Answer<proto::DeleteUsageResponse> {
    Ok(Json(api.erase_usage(&query?.tracker).await?))
}

async fn alarms(
    State(api): State<Api>,
    query: Parameters<proto::ListAlarmsRequest>,
) -> Answer<proto::ListAlarmsResponse> {
    Ok(Json(api.alarms(query?.0).await?))
}

async fn cluster(State(api): State<Api>) -> Answer<proto::Cluster> {
    Ok(Json(api.cluster().await?))
}

async fn retire(State(api): State<Api>, name: Named) -> Answer<proto::RetirePlayerResponse> {
    Ok(Json(api.retire(&name?).await?))
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct SkipBody {
    through: Count,
}

async fn skip(State(api): State<Api>, name: Named, Json(body): Json<SkipBody>) -> Answer<proto::SkipAlarmsResponse> {
    Ok(Json(api.skip_alarms(&name?, body.through.0).await?))
}

async fn accept_clock(State(api): State<Api>) -> Answer<proto::AcceptClockResponse> {
    Ok(Json(api.accept_clock().await?))
}

/// A standby is ready too, so that one address can stand in front of all.
async fn ready(State(api): State<Api>) -> Result<&'static str, Failure> {
    if let Ok(engine) = api.engine() {
        engine.call(|_, _| ()).await?;
    }
    Ok("ok\n")
}
