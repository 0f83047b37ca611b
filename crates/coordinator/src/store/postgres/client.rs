//! One connection, for a thread that may block. It keeps no state at the server, so PgBouncer may stand between.

use std::error::Error;
use std::sync::Arc;
use std::time::Duration;

use tokio::runtime::{Builder, Runtime};
use tokio_postgres::{Client, SimpleQueryMessage};

use super::server::Server;
use crate::store::Problem;

pub(super) async fn within<T>(limit: Duration, work: impl Future<Output = Result<T, Problem>>) -> Result<T, Problem> {
    tokio::time::timeout(limit, work).await.map_err(|_| Problem::Away(format!("it gave no answer in {limit:.1?}")))?
}

/// A string as SQL, whatever the server's settings.
pub(super) fn literal(text: &str) -> String {
    format!("E'{}'", text.replace('\\', "\\\\").replace('\'', "\\'"))
}

pub(super) fn describe(error: &tokio_postgres::Error) -> String {
    match (error.as_db_error(), error.source()) {
        (Some(said), _) => said.message().to_owned(),
        (None, Some(cause)) => format!("{error}: {cause}"),
        (None, None) => error.to_string(),
    }
}

impl From<tokio_postgres::Error> for Problem {
    fn from(error: tokio_postgres::Error) -> Self {
        let text = describe(&error);
        // Logins, a missing database, rights, and what PgBouncer says to a wrong password.
        let is_refusal = match error.code().map(|state| state.code()) {
            Some(code) => ["28", "3D", "42"].contains(&&code[..2]) || (code == "08P01" && text.contains("auth")),
            None => {
                ["certificate", "does not support TLS", "password", "authentication"].iter().any(|it| text.contains(it))
            }
        };
        if is_refusal { Self::Refused(text) } else { Self::Away(text) }
    }
}

/// It has a runtime of its own, so that a lease is renewed however busy the port is.
#[derive(Debug)]
struct Open {
    client: Client,
    runtime: Background,
}

/// A runtime that may be dropped anywhere, and closes its sockets then.
#[derive(Debug)]
struct Background(Option<Runtime>);

impl Drop for Background {
    fn drop(&mut self) {
        self.0.take().into_iter().for_each(Runtime::shutdown_background);
    }
}

impl Background {
    fn block_on<T>(&self, work: impl Future<Output = T>) -> T {
        self.0.as_ref().expect("it is taken only by `drop`").block_on(work)
    }
}

#[derive(Debug)]
pub(super) struct Session {
    pub server: Arc<Server>,
    open: Option<Open>,
}

impl Session {
    pub fn new(server: Arc<Server>) -> Self {
        Self { server, open: None }
    }

    pub fn is_open(&self) -> bool {
        self.open.is_some()
    }

    fn connect(&self) -> Result<Open, Problem> {
        let runtime = Background(Some(Builder::new_current_thread().enable_all().build()?));
        let client = runtime.block_on(self.server.connect())?;
        Ok(Open { client, runtime })
    }

    /// Connects if need be. After a failure the connection is closed, and nothing is ever cancelled: a commit whose
    /// wait for a synchronous replica is cancelled reports success.
    pub fn run<T>(
        &mut self,
        limit: Duration,
        work: impl AsyncFnOnce(&Client) -> Result<T, Problem>,
    ) -> Result<T, Problem> {
        let open = self.open.take().map_or_else(|| self.connect(), Ok)?;
        let output = open.runtime.block_on(within(limit, work(&open.client)))?;
        self.open = Some(open);
        Ok(output)
    }

    /// Runs statements as one transaction. They travel as one message, so a process that freezes holds no lock.
    /// Returns the last row that any of them gave.
    pub fn script(&mut self, limit: Duration, text: &str) -> Result<Option<Vec<String>>, Problem> {
        let messages = self.run(limit, async |client| Ok(client.simple_query(text).await?))?;
        Ok(messages.into_iter().rev().find_map(|message| match message {
            SimpleQueryMessage::Row(row) => {
                Some((0..row.len()).map(|at| row.get(at).unwrap_or("").to_owned()).collect())
            }
            _ => None,
        }))
    }
}
