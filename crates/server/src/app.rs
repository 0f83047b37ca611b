//! What answers the requests that the guard lets through.

use std::pin::Pin;
use std::sync::Arc;

use axum::Router;
use serde::de::DeserializeOwned;

use crate::http::{Failure, JsonAnswer, parse};

pub(crate) type Pending = Pin<Box<dyn Future<Output = JsonAnswer> + Send>>;
type Handler = dyn Fn(&[u8]) -> Pending + Send + Sync;

/// A router, and those of its routes that plain requests reach without it.
#[derive(Clone)]
pub struct App {
    pub(crate) router: Router,
    express: Vec<(&'static str, Arc<Handler>)>,
}

impl std::fmt::Debug for App {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.router.fmt(formatter)
    }
}

impl From<Router> for App {
    fn from(router: Router) -> Self {
        Self { router, express: Vec::new() }
    }
}

impl App {
    /// Lets a plain `POST` to `path` go straight to `handler`. The router must give any other the same answer.
    pub fn with_express<T: DeserializeOwned, F: Future<Output = Result<JsonAnswer, Failure>> + Send + 'static>(
        mut self,
        path: &'static str,
        handler: impl Fn(T) -> F + Send + Sync + 'static,
    ) -> Self {
        let handler = move |body: &[u8]| -> Pending {
            match parse(body).map(&handler) {
                Ok(answer) => Box::pin(async { answer.await.unwrap_or_else(JsonAnswer::from) }),
                Err(failure) => Box::pin(std::future::ready(failure.into())),
            }
        };
        self.express.push((path, Arc::new(handler)));
        self
    }

    pub(crate) fn express_handler(&self, path: &str) -> Option<&Handler> {
        self.express.iter().find(|(own, _)| *own == path).map(|(_, handler)| &**handler)
    }
}
