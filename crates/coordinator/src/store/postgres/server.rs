//! Finding the server that takes writes, among the hosts of a URL.
//!
//! tokio-postgres would go through the hosts itself, but it waits for ever on one that accepts a connection and then
//! says nothing. It also starts from the top each time, and one silent host costs more time than a lease has.

use std::fmt;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use tallyline_wire::host;
use tokio_postgres::Client;
use tokio_postgres::config::LoadBalanceHosts;
use tokio_postgres_rustls::MakeRustlsConnect;

use super::DatabaseUrl;
use super::client::within;
use super::endpoint::Endpoint;
use crate::store::Problem;

/// How much longer a URL's only host may take, since a database that sleeps while idle has to wake.
const TIME_TO_WAKE: Duration = Duration::from_secs(14);

/// What each connection to one store is made from.
pub(super) struct Server {
    pub url: DatabaseUrl,
    tls: MakeRustlsConnect,
    /// Where the latest connection went, and so where the next is tried first.
    latest: Mutex<Option<Endpoint>>,
}

impl fmt::Debug for Server {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.url.fmt(formatter)
    }
}

impl Server {
    pub fn new(url: DatabaseUrl) -> Result<Arc<Self>, Problem> {
        Ok(Arc::new(Self { tls: url.tls.connector().map_err(Problem::Unusable)?, url, latest: Mutex::default() }))
    }

    /// The schema's name as an identifier.
    pub fn schema(&self) -> String {
        format!("\"{}\"", self.url.schema.replace('"', "\"\""))
    }

    /// Puts the schema and the tables' prefix in the place of each `@`.
    pub fn sql(&self, text: &str) -> String {
        text.replace('@', &format!("{}.tallyline_", self.schema()))
    }

    /// The connection runs on the caller's runtime.
    pub async fn connect(&self) -> Result<Client, Problem> {
        let mut limit = self.url.config.get_connect_timeout().copied().unwrap_or_default();
        if self.url.endpoints.len() == 1 {
            limit = limit.saturating_add(TIME_TO_WAKE);
        }
        let mut failures = Vec::new();
        for named in self.in_order(self.url.endpoints.clone(), Endpoint::has_name_of) {
            let lookup = async { named.resolve().await.map_err(|error| Problem::Away(error.to_string())) };
            let addresses = within(limit, lookup).await.unwrap_or_else(|problem| {
                failures.push((named.to_string(), problem));
                Vec::new()
            });
            for endpoint in self.in_order(addresses, Endpoint::eq) {
                match within(limit, self.connect_to(endpoint)).await {
                    Ok(client) => return Ok(client),
                    Err(problem) => failures.push((named.to_string(), problem)),
                }
            }
        }
        Err(self.summary(&failures))
    }

    fn in_order(&self, mut endpoints: Vec<Endpoint>, is_same: fn(&Endpoint, &Endpoint) -> bool) -> Vec<Endpoint> {
        if self.url.config.get_load_balance_hosts() == LoadBalanceHosts::Random {
            endpoints.sort_by_cached_key(|_| host::random_u64());
        }
        if let Some(latest) = &*self.latest.lock().expect("nothing panics under it") {
            endpoints.sort_by_key(|endpoint| !is_same(endpoint, latest));
        }
        endpoints
    }

    async fn connect_to(&self, endpoint: Endpoint) -> Result<Client, Problem> {
        let (client, connection) = endpoint.config(&self.url.config).connect(self.tls.clone()).await?;
        tokio::spawn(connection);
        *self.latest.lock().expect("nothing panics under it") = Some(endpoint);
        Ok(client)
    }

    /// What each host said. A refusal by any counts, since a replica or a silent host would otherwise hide it.
    fn summary(&self, failures: &[(String, Problem)]) -> Problem {
        let mut causes = Vec::from_iter(failures.iter().map(|(name, problem)| {
            let cause = match problem {
                Problem::Away(cause) | Problem::Refused(cause) => cause.clone(),
                other => other.to_string(),
            };
            if self.url.endpoints.len() == 1 { cause } else { format!("at {name}, {cause}") }
        }));
        // The log repeats a cause whenever its text changes.
        causes.sort();
        causes.dedup();
        let is_refused = failures.iter().any(|(_, problem)| matches!(problem, Problem::Refused(_)));
        if is_refused { Problem::Refused(causes.join("; ")) } else { Problem::Away(causes.join("; ")) }
    }
}
