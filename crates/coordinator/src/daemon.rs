//! Starting and stopping.

use std::path::PathBuf;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use tallyline_protocol::coordinator::Settings;
use tallyline_protocol::definition::DefinitionError;
use tallyline_protocol::strategies::TuningError;
use tallyline_server::{Guard, Port, PortError};
use tallyline_wire::api::MAX_REQUEST_BYTES;
use tallyline_wire::client::check_pointer;
use tallyline_wire::proto::DESCRIPTORS;
use tallyline_wire::proto::coordinator_server::{self, CoordinatorServer};
use tallyline_wire::proto::link_server::{self, LinkServer};
use tallyline_wire::{FileError, Secret};
use tokio::sync::watch;
use tokio_util::sync::CancellationToken;

use crate::api::Api;
use crate::leadership::{Backend, Leadership, Term};
use crate::links::Links;
use crate::metrics::Metrics;
use crate::otlp::Export;
use crate::role::{Role, Roles};
use crate::store::postgres::Candidate;
use crate::{ConfigError, DatabaseUrl, Options, Reloader, StoreError, http, page};

const SERVICES: [(&str, &[u8]); 2] =
    [(coordinator_server::SERVICE_NAME, DESCRIPTORS), (link_server::SERVICE_NAME, DESCRIPTORS)];

/// Why the daemon cannot start or reload, or has stopped.
#[derive(Debug, thiserror::Error)]
pub enum DaemonError {
    /// The flags do not go together.
    #[error("{0}")]
    Usage(String),
    /// The configuration file.
    #[error(transparent)]
    Config(#[from] ConfigError),
    /// A token.
    #[error(transparent)]
    File(#[from] FileError),
    /// The port.
    #[error(transparent)]
    Port(#[from] PortError),
    /// The store.
    #[error(transparent)]
    Store(#[from] StoreError),
    /// The engine has stopped, and [`Daemon::run`] says why.
    #[error("the coordinator is stopping")]
    Stopping,
}

impl From<TuningError> for DaemonError {
    fn from(error: TuningError) -> Self {
        Self::Usage(error.to_string())
    }
}

impl From<DefinitionError> for DaemonError {
    fn from(error: DefinitionError) -> Self {
        Self::Usage(error.to_string())
    }
}

/// A coordinator whose port is bound, and which leads or stands by.
#[derive(Debug)]
pub struct Daemon {
    port: Port,
    leadership: Leadership,
    term: Option<Term>,
    has_reached_store: watch::Receiver<bool>,
}

impl Daemon {
    /// Checks the options, binds the port, and tries once to lead.
    pub async fn start(options: Options) -> Result<Self, DaemonError> {
        let Options { strategy, patience_ms, max_trackers, max_alarms, .. } = options;
        let tuning = options.tuning.resolve(Default::default())?;
        tuning.check_strategy(strategy)?;
        let players = options.players.unwrap_or(0);
        let settings = Settings {
            strategy,
            tuning,
            players,
            patience_ms,
            max_trackers,
            retire_after_ms: options.retire_after.0,
            limits_doubt: !options.no_auto_bound,
            ..Settings::default()
        };
        let metrics = Arc::new(Metrics::new());
        let reloader = Reloader::new(&options, metrics.clone())?;
        let (backend, store, has_reached_store) = backend(&options)?;
        let port = bind(&options).await?;
        let address = address(&options, &port)?;
        let (max_alarms, role) = (max_alarms as u64, watch::Sender::new(Role::Loading));
        let mut leadership =
            Leadership { backend, address, settings, max_alarms, metrics, reloader, role, commits_seen: 0 };
        let term = leadership.stand(true).await?;
        tracing::info!(url = port.url(), store, %strategy, "the coordinator has started");
        Ok(Self { port, leadership, term, has_reached_store })
    }

    /// Where players and operators find the coordinator.
    pub fn url(&self) -> String {
        self.port.url()
    }

    /// Adds what `export` has sent and dropped to the metrics.
    pub fn show(&self, export: &Export) {
        self.leadership.metrics.add(export.entries());
    }

    /// The means to read the configuration file again.
    pub fn reloader(&self) -> Reloader {
        self.leadership.reloader.clone()
    }

    /// Serves until `stop`, or until the store fails.
    pub async fn run(mut self, stop: CancellationToken) -> Result<(), DaemonError> {
        let roles = Roles::new(self.leadership.role.subscribe(), self.has_reached_store.clone());
        let metrics = self.leadership.metrics.clone();
        let (reporter, routes) = tallyline_server::grpc::standard_services(&SERVICES);
        reporter.set(*self.has_reached_store.borrow());
        let api = Api::new(roles.clone());
        let routes = routes
            .add_service(CoordinatorServer::new(api.clone()).max_decoding_message_size(MAX_REQUEST_BYTES))
            .add_service(LinkServer::new(Links::new(roles)));

        // The engine stops first. That ends every link and stream, so the port has nothing to wait for.
        let ended = CancellationToken::new();
        let leadership = async {
            let _guard = ended.clone().drop_guard();
            self.leadership.run(self.term, stop).await
        };
        let health = ended.run_until_cancelled(async {
            reporter.set(self.has_reached_store.wait_for(|&has_reached| has_reached).await.is_ok());
        });
        tokio::join!(leadership, health, self.port.serve(http::router(api, metrics, routes).into(), ended.clone())).0
    }
}

/// Also returns what the log calls the store, and whether it has been reached. With a folder, a start fails otherwise.
fn backend(options: &Options) -> Result<(Backend, String, watch::Receiver<bool>), DaemonError> {
    let Some(text) = &options.store else {
        let folder = &options.data_dir;
        return Ok((Backend::Folder(folder.clone()), folder.display().to_string(), watch::channel(true).1));
    };
    let url = DatabaseUrl::new(&text.0, options.store_password_file.as_deref());
    let url = url.map_err(|error| DaemonError::Usage(format!("--store: {error}")))?;
    let (label, lease) = (url.to_string(), Duration::from_millis(options.lease_ms));
    let candidate = Candidate::new(url)?;
    let has_reached = candidate.has_reached();
    Ok((Backend::Database { candidate: Arc::new(Mutex::new(candidate)), lease }, label, has_reached))
}

/// Where others find this coordinator.
fn address(options: &Options, port: &Port) -> Result<String, DaemonError> {
    if let Some(address) = &options.advertise {
        return check_pointer(address).map_err(|error| DaemonError::Usage(format!("--advertise: {error}")));
    }
    let host = format!("//{}:", rustix::system::uname().nodename().to_string_lossy());
    Ok(port.url().replace("//0.0.0.0:", &host).replace("//[::]:", &host))
}

async fn bind(options: &Options) -> Result<Port, DaemonError> {
    let read = |path: &Option<PathBuf>| path.as_deref().map(Secret::read).transpose();
    let (admin, link) = (read(&options.admin_token_file)?, read(&options.link_token_file)?);
    let has_certificates = options.port.tls_client_ca.is_some();
    let usage = |message: &str| Err(DaemonError::Usage(message.to_owned()));
    // In both of these, a player's credential could change a threshold.
    let missing = match (&admin, &link) {
        (Some(admin), Some(link)) if admin.matches(link.expose().as_bytes()) => {
            return usage("--admin-token-file and --link-token-file hold the same token: give each its own");
        }
        (None, link) if link.is_some() || has_certificates => {
            return usage("players have credentials and the API has none: give --admin-token-file too");
        }
        (None, _) => Some("--admin-token-file and --link-token-file"),
        (Some(_), None) if !has_certificates => Some("--link-token-file or --tls-client-ca"),
        (Some(_), _) => None,
    };
    Ok(Port::bind(&options.listen, &options.port, Guard::new(admin).with_link(link, page::page()), missing).await?)
}
