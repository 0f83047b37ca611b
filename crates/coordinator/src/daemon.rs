//! Starting, reloading and stopping.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use tallyline_protocol::Name;
use tallyline_protocol::coordinator::Settings;
use tallyline_protocol::definition::{Definition, DefinitionError};
use tallyline_protocol::strategies::TuningError;
use tallyline_server::{Guard, Port, PortError};
use tallyline_wire::api::MAX_REQUEST_BYTES;
use tallyline_wire::proto::coordinator_server::{CoordinatorServer, SERVICE_NAME};
use tallyline_wire::proto::link_server::LinkServer;
use tallyline_wire::{FileError, Secret};
use tokio::sync::Mutex;
use tokio::task::{JoinHandle, JoinSet, spawn_blocking};
use tokio::time::MissedTickBehavior;
use tokio_util::sync::CancellationToken;
use tonic::Status;
use tonic_health::ServingStatus;

use crate::api::Api;
use crate::engine::{Engine, Handle, Input};
use crate::links::Links;
use crate::metrics::Metrics;
use crate::store::{Store, StoreError};
use crate::{Config, ConfigError, Options, http, page};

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
    /// The data folder.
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

/// A coordinator whose port is bound and whose store is open.
#[derive(Debug)]
pub struct Daemon {
    port: Port,
    tick: Duration,
    engine: JoinHandle<Result<(), StoreError>>,
    reloader: Reloader,
}

impl Daemon {
    /// Checks the options, binds the port, opens the folder and applies the configuration.
    pub async fn start(options: Options) -> Result<Self, DaemonError> {
        let Options { strategy, patience_ms, max_trackers, max_alarms, threshold, .. } = options;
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
        let source = Source { path: options.config.clone(), threshold };
        let config = source.read()?;
        let port = bind(&options).await?;

        let (tick, data_dir) = (Duration::from_millis(settings.tick_ms()), options.data_dir.clone());
        let opened = spawn_blocking(move || Store::open(&data_dir, settings, max_alarms as u64)).await;
        let (store, machine) = opened.expect("opening does not panic")?;
        let metrics = Arc::new(Metrics::new());
        let (handle, work) = Engine::start(machine, store, metrics.clone());
        let engine = spawn_blocking(work);
        let reloader = Reloader { source, engine: handle, metrics, webhooks: Arc::default() };
        if let Err(error) = reloader.apply(config).await {
            _ = reloader.engine.send(Input::Stop).await;
            return Err(engine.await.expect("the engine does not panic").map_or_else(Into::into, |()| error));
        }
        tracing::info!(url = port.url(), data_dir = ?options.data_dir, %strategy, "the coordinator has started");
        Ok(Self { port, tick, engine, reloader })
    }

    /// Where players and operators find the coordinator.
    pub fn url(&self) -> String {
        self.port.url()
    }

    /// The means to read the configuration file again.
    pub fn reloader(&self) -> Reloader {
        self.reloader.clone()
    }

    /// Serves until `stop`, or until the store fails.
    pub async fn run(self, stop: CancellationToken) -> Result<(), DaemonError> {
        let Reloader { engine, metrics, webhooks, .. } = self.reloader;
        let (reporter, routes) = tallyline_server::standard_services();
        reporter.set_service_status(SERVICE_NAME, ServingStatus::Serving).await;
        let api = Api { engine: engine.clone() };
        let routes = routes
            .add_service(CoordinatorServer::new(api.clone()).max_decoding_message_size(MAX_REQUEST_BYTES))
            .add_service(LinkServer::new(Links::new(engine.clone())));

        // The engine stops first. That ends every link and stream, so the port has nothing to wait for.
        let engine_stopped = CancellationToken::new();
        let (stopped, (), ()) = tokio::join!(
            async {
                let _guard = engine_stopped.clone().drop_guard();
                self.engine.await.expect("the engine does not panic")
            },
            async {
                let ticking = engine_stopped.run_until_cancelled(tick(&engine, self.tick));
                stop.run_until_cancelled(ticking).await;
                _ = engine.send(Input::Stop).await;
            },
            self.port.serve(http::router(api, metrics, routes).into(), engine_stopped.clone()),
        );
        webhooks.lock().await.abort_all();
        Ok(stopped?)
    }
}

async fn tick(engine: &Handle, period: Duration) {
    let mut ticks = tokio::time::interval(period);
    ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
    while engine.send(Input::Tick).await.is_ok() {
        ticks.tick().await;
    }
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

/// Where the configured trackers come from.
#[derive(Clone, Debug)]
struct Source {
    path: Option<PathBuf>,
    threshold: Option<u64>,
}

impl Source {
    fn read(&self) -> Result<Config, DaemonError> {
        let mut config = self.path.as_deref().map(Config::read).transpose()?.unwrap_or_default();
        if let Some(threshold) = self.threshold {
            let name = Name::default_tracker();
            if config.definitions.iter().any(|(declared, _)| *declared == name) {
                return Err(DaemonError::Usage("--threshold and --config both declare `default`: keep one".to_owned()));
            }
            config.definitions.push((name, Definition { threshold, ..Definition::default() }));
        }
        Ok(config)
    }
}

/// Reads the configuration file again.
#[derive(Clone, Debug)]
pub struct Reloader {
    source: Source,
    engine: Handle,
    metrics: Arc<Metrics>,
    webhooks: Arc<Mutex<JoinSet<Result<(), Status>>>>,
}

impl Reloader {
    /// Applies the file whole. A bad one is logged, and changes nothing.
    pub async fn reload(&self) {
        let source = self.source.clone();
        let config = spawn_blocking(move || source.read()).await.expect("reading does not panic");
        match async { self.apply(config?).await }.await {
            Ok(()) => tracing::info!("reloaded the configuration"),
            Err(error) => {
                self.metrics.config_is_valid.set(0);
                tracing::error!("the configuration is not reloaded, and the running one stays in force: {error}");
            }
        }
    }

    async fn apply(&self, Config { definitions, webhooks }: Config) -> Result<(), DaemonError> {
        let mut running = self.webhooks.lock().await;
        let names: Vec<_> = webhooks.iter().map(|webhook| webhook.name.clone()).collect();
        let has_file = self.source.path.is_some();
        let applied = self.engine.try_call(move |engine, now| {
            // A new webhook starts after the alarms that are stored, and before those that these very definitions fire.
            engine.flush()?;
            let cluster = engine.machine.cluster();
            match engine.machine.configure(now, &definitions) {
                Ok(()) if has_file => Ok(Ok((engine.store.keep_cursors(&names, cluster.last_alarm)?, cluster.id))),
                // Forgetting the flag once must not cost a webhook its alarms.
                Ok(()) => {
                    for webhook in engine.store.webhooks() {
                        tracing::warn!(?webhook, "there is no --config, so a webhook's alarms are kept and not sent");
                    }
                    Ok(Ok((Vec::new(), cluster.id)))
                }
                Err(error) => Ok(Err(error)),
            }
        });
        let (cursors, cluster) = applied.await.map_err(|_| DaemonError::Stopping)??;
        *running = JoinSet::new();
        for (webhook, cursor) in webhooks.into_iter().zip(cursors) {
            running.spawn(webhook.run(self.engine.clone(), self.metrics.clone(), cluster.to_string(), cursor));
        }
        self.metrics.config_is_valid.set(1);
        Ok(())
    }
}
