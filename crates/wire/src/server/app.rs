//! What answers the requests that the guard lets through.

use std::pin::Pin;
use std::sync::Arc;

use axum::Router;
use axum::body::Body;
use axum::http::{Method, Request};
use axum::response::Response;
use hyper::body::Incoming;
use tower::ServiceExt;

type Answer = Pin<Box<dyn Future<Output = Response> + Send>>;
type Handler = dyn Fn(Request<Body>) -> Answer + Send + Sync;

/// A router, and at most one route that is served without it.
#[derive(Clone)]
pub struct App {
    router: Router,
    shortcut: Option<(&'static str, Arc<Handler>)>,
}

impl std::fmt::Debug for App {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.router.fmt(formatter)
    }
}

impl From<Router> for App {
    fn from(router: Router) -> Self {
        Self { router, shortcut: None }
    }
}

impl App {
    /// Hands each `POST` to `path` straight to `handler`. Routing a request costs more than deciding an event.
    pub fn with_shortcut<F: Future<Output = Response> + Send + 'static>(
        self,
        path: &'static str,
        handler: impl Fn(Request<Body>) -> F + Send + Sync + 'static,
    ) -> Self {
        Self { shortcut: Some((path, Arc::new(move |request| Box::pin(handler(request))))), ..self }
    }

    pub(super) fn call(&self, request: Request<Incoming>) -> Answer {
        match &self.shortcut {
            Some((path, handler)) if request.uri().path() == *path && request.method() == Method::POST => {
                handler(request.map(Body::new))
            }
            _ => {
                let answer = self.router.clone().oneshot(request);
                Box::pin(async {
                    let Ok(response) = answer.await;
                    response
                })
            }
        }
    }
}
