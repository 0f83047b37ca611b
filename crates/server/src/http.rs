//! JSON in and out, and the routes that both daemons have.

use std::borrow::Cow;
use std::time::Duration;

use axum::Router;
use axum::body::{Body, Bytes};
use axum::extract::rejection::{PathRejection, QueryRejection};
use axum::extract::{FromRequest, Query, Request};
use axum::http::{HeaderMap, HeaderValue, StatusCode, Uri, header};
use axum::response::{AppendHeaders, IntoResponse, Response};
use axum::routing::get;
use http_body_util::{BodyExt, LengthLimitError, Limited};
use hyper::body::Body as _;
use serde::Serialize;
use serde::de::DeserializeOwned;
use tonic::{Code, Status};

use tallyline_wire::api::MAX_REQUEST_BYTES;

use crate::json::{check_numbers, fields_of};

/// How long a caller may take over a body.
const BODY_TIMEOUT: Duration = Duration::from_secs(10);

/// Errors quote what the caller sent, and need not quote all of it.
const MAX_ERROR_CHARS: usize = 400;

/// An error, which is sent as `{"error": "..."}`.
#[derive(Debug)]
pub struct Failure(StatusCode, String);

impl From<Status> for Failure {
    fn from(status: Status) -> Self {
        let code = match status.code() {
            Code::InvalidArgument => StatusCode::BAD_REQUEST,
            Code::Unauthenticated => StatusCode::UNAUTHORIZED,
            Code::PermissionDenied => StatusCode::FORBIDDEN,
            Code::NotFound => StatusCode::NOT_FOUND,
            Code::AlreadyExists | Code::FailedPrecondition => StatusCode::CONFLICT,
            Code::Unavailable | Code::ResourceExhausted => StatusCode::SERVICE_UNAVAILABLE,
            _ => StatusCode::INTERNAL_SERVER_ERROR,
        };
        Self(code, status.message().to_owned())
    }
}

impl From<PathRejection> for Failure {
    fn from(rejection: PathRejection) -> Self {
        Self(StatusCode::BAD_REQUEST, rejection.body_text())
    }
}

impl From<QueryRejection> for Failure {
    fn from(rejection: QueryRejection) -> Self {
        Self(StatusCode::BAD_REQUEST, rejection.body_text())
    }
}

impl IntoResponse for Failure {
    fn into_response(self) -> Response {
        let challenge = (self.0 == StatusCode::UNAUTHORIZED).then_some([(header::WWW_AUTHENTICATE, "Bearer")]);
        (challenge, JsonAnswer::from(self)).into_response()
    }
}

/// An answer in JSON, which can be sent with or without hyper.
#[derive(Debug)]
pub struct JsonAnswer {
    /// The status.
    pub status: StatusCode,
    /// Headers beside the usual ones. A name is in lower case, and a value is printable ASCII.
    pub headers: Vec<(&'static str, String)>,
    /// The body.
    pub text: Cow<'static, str>,
}

impl JsonAnswer {
    /// `value` with `status`.
    pub fn new(status: StatusCode, value: &impl Serialize) -> Self {
        let text = serde_json::to_string(value).expect("answers have only string keys").into();
        Self { status, headers: Vec::new(), text }
    }

    /// A 200 whose JSON is already written.
    pub fn fixed(text: &'static str) -> Self {
        Self { status: StatusCode::OK, headers: Vec::new(), text: text.into() }
    }
}

impl From<Failure> for JsonAnswer {
    fn from(Failure(status, error): Failure) -> Self {
        Self::new(status, &serde_json::json!({ "error": error.chars().take(MAX_ERROR_CHARS).collect::<String>() }))
    }
}

impl IntoResponse for JsonAnswer {
    fn into_response(self) -> Response {
        let content_type = [(header::CONTENT_TYPE, HeaderValue::from_static("application/json"))];
        (self.status, content_type, AppendHeaders(self.headers), Body::from(self.text)).into_response()
    }
}

/// A JSON object, as a body or an answer. An empty body is `{}`, and the content type is not looked at.
#[derive(Debug)]
pub struct Json<T>(pub T);

impl<S: Sync, T: DeserializeOwned> FromRequest<S> for Json<T> {
    type Rejection = Failure;

    async fn from_request(request: Request, _: &S) -> Result<Self, Failure> {
        parse(&read_body::<T>(request).await?).map(Self)
    }
}

/// A body that people type. It is read as [`Json`] is, but a number such as `500.000` is refused.
#[derive(Debug)]
pub struct Typed<T>(pub T);

impl<S: Sync, T: DeserializeOwned> FromRequest<S> for Typed<T> {
    type Rejection = Failure;

    async fn from_request(request: Request, _: &S) -> Result<Self, Failure> {
        let body = read_body::<T>(request).await?;
        check_numbers(&body).map_err(|error| bad(error.to_string()))?;
        parse(&body).map(Self)
    }
}

async fn read_body<T: DeserializeOwned>(request: Request) -> Result<Bytes, Failure> {
    check_query::<T>(request.uri())?;
    // A caller that waits to be told to go on has sent nothing that needs reading.
    let is_sending = !request.headers().contains_key(header::EXPECT);
    let too_large = |body| {
        if is_sending {
            tokio::spawn(discard(body));
        }
        Failure(StatusCode::PAYLOAD_TOO_LARGE, format!("the body is over {MAX_REQUEST_BYTES} bytes"))
    };
    let mut body = request.into_body();
    if body.size_hint().lower() > MAX_REQUEST_BYTES as u64 {
        return Err(too_large(body));
    }
    match tokio::time::timeout(BODY_TIMEOUT, Limited::new(&mut body, MAX_REQUEST_BYTES).collect()).await {
        Ok(Ok(body)) => Ok(body.to_bytes()),
        Ok(Err(error)) if error.is::<LengthLimitError>() => Err(too_large(body)),
        Ok(Err(error)) => Err(bad(format!("cannot read the body: {error}"))),
        Err(_) => Err(Failure(StatusCode::REQUEST_TIMEOUT, "the body took over 10 seconds".to_owned())),
    }
}

/// A field in the query would be ignored, and its default used in silence.
fn check_query<T: DeserializeOwned>(uri: &Uri) -> Result<(), Failure> {
    let Query(pairs) = Query::<Vec<(String, String)>>::try_from_uri(uri).unwrap_or_default();
    match pairs.iter().find(|(key, _)| fields_of::<T>().contains(&&**key)) {
        Some((field, _)) => Err(bad(format!("{field}: put it in the body, as JSON, and not in the query"))),
        None => Ok(()),
    }
}

/// Many clients read no answer until they have sent the whole body, and would see only a broken connection.
async fn discard(mut body: Body) {
    _ = tokio::time::timeout(BODY_TIMEOUT, async { while let Some(Ok(_)) = body.frame().await {} }).await;
}

fn bad(message: String) -> Failure {
    Failure(StatusCode::BAD_REQUEST, message)
}

pub(crate) fn parse<T: DeserializeOwned>(body: &[u8]) -> Result<T, Failure> {
    let text = match body.strip_prefix("\u{feff}".as_bytes()).unwrap_or(body).trim_ascii() {
        [] => b"{}",
        text @ [b'{', ..] => text,
        _ => return Err(bad("the body must be a JSON object".to_owned())),
    };
    serde_json::from_slice(text).map_err(|error| {
        // Tracking the path costs time, so it is done only for a body that is known to be bad.
        match serde_path_to_error::deserialize::<_, T>(&mut serde_json::Deserializer::from_slice(text)) {
            Err(located) if error.is_data() => bad(located.to_string()),
            _ => bad(format!("the body is not valid JSON: {error}")),
        }
    })
}

impl<T: Serialize> IntoResponse for Json<T> {
    fn into_response(self) -> Response {
        JsonAnswer::new(StatusCode::OK, &self.0).into_response()
    }
}

/// An HTML page, and the content security policy that it runs under.
#[derive(Clone, Copy, Debug)]
pub struct Page {
    /// The page.
    pub html: &'static str,
    /// The policy.
    pub policy: &'static str,
}

impl IntoResponse for Page {
    fn into_response(self) -> Response {
        let headers = [
            (header::CONTENT_TYPE, "text/html; charset=utf-8"),
            (header::CONTENT_SECURITY_POLICY, self.policy),
            (header::CACHE_CONTROL, "no-store"),
        ];
        (headers, self.html).into_response()
    }
}

/// Metrics, in Prometheus's text format.
pub fn metrics(registry: &prometheus::Registry) -> Response {
    let text =
        prometheus::TextEncoder::new().encode_to_string(&registry.gather()).expect("the metrics are well formed");
    ([(header::CONTENT_TYPE, prometheus::TEXT_FORMAT)], text).into_response()
}

/// Adds a metric to `registry`, and returns it.
pub fn register<M: prometheus::core::Collector + Clone + 'static>(
    registry: &prometheus::Registry,
    metric: prometheus::Result<M>,
) -> M {
    let metric = metric.expect("the metric's name is valid");
    registry.register(Box::new(metric.clone())).expect("the metric's name is unique");
    metric
}

/// Whether a request is a gRPC call.
pub fn is_grpc(headers: &HeaderMap) -> bool {
    headers.get(header::CONTENT_TYPE).is_some_and(|value| is_grpc_type(value.as_bytes()))
}

pub(crate) fn is_grpc_type(content_type: &[u8]) -> bool {
    content_type.starts_with(b"application/grpc")
}

/// Joins a daemon's routes to its gRPC services, and adds what both daemons serve.
pub fn complete(routes: Router, grpc: tonic::service::Routes, openapi: &'static str) -> Router {
    let no_method = || async { Failure(StatusCode::METHOD_NOT_ALLOWED, "the route does not take this method".into()) };
    let no_route = async |headers: HeaderMap| match is_grpc(&headers) {
        true => Status::unimplemented("there is no such service").into_http(),
        false => Failure(StatusCode::NOT_FOUND, "there is no such route: see /openapi.json".into()).into_response(),
    };
    routes
        .route("/healthz", get(|| async { "ok\n" }))
        .route("/openapi.json", get(move || async move { JsonAnswer::fixed(openapi) }))
        .method_not_allowed_fallback(no_method)
        .merge(grpc.into_axum_router())
        .fallback(no_route)
        .with_state(())
}
