//! Reading the configuration file, and applying it whenever it changes or this coordinator comes to lead.

use std::path::PathBuf;
use std::sync::Arc;

use tallyline_protocol::Name;
use tallyline_protocol::definition::Definition;
use tokio::sync::Mutex;
use tokio::task::{JoinSet, spawn_blocking};
use tonic::Status;

use crate::engine::Handle;
use crate::metrics::Metrics;
use crate::{Config, DaemonError, Options};

/// Where the configured trackers come from.
#[derive(Clone, Debug)]
struct Source {
    path: Option<PathBuf>,
    rules: Option<PathBuf>,
    threshold: Option<u64>,
}

impl Source {
    fn read(&self) -> Result<Config, DaemonError> {
        let mut config = Config::read(self.path.as_deref(), self.rules.as_deref(), true)?;
        config.warnings().for_each(|warning| tracing::warn!("{warning}"));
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

#[derive(Debug)]
struct InForce {
    config: Config,
    /// Set while this coordinator leads.
    engine: Option<Handle>,
    webhooks: JoinSet<Result<(), Status>>,
}

/// Reads the configuration file again.
#[derive(Clone, Debug)]
pub struct Reloader {
    source: Source,
    metrics: Arc<Metrics>,
    in_force: Arc<Mutex<InForce>>,
}

impl Reloader {
    pub(crate) fn new(options: &Options, metrics: Arc<Metrics>) -> Result<Self, DaemonError> {
        let source =
            Source { path: options.config.clone(), rules: options.envoy_rules.clone(), threshold: options.threshold };
        let in_force = InForce { config: source.read()?, engine: None, webhooks: JoinSet::new() };
        metrics.config_is_valid.set(1);
        Ok(Self { source, metrics, in_force: Arc::new(Mutex::new(in_force)) })
    }

    /// Applies the file whole, or on a standby keeps it for later. A bad one is logged, and changes nothing.
    pub async fn reload(&self) {
        let config = self.read().await;
        match async { self.apply(&mut *self.in_force.lock().await, config?).await }.await {
            Ok(()) => tracing::info!("reloaded the configuration"),
            Err(error) => self.reject(&error),
        }
    }

    async fn read(&self) -> Result<Config, DaemonError> {
        let source = self.source.clone();
        spawn_blocking(move || source.read()).await.expect("reading does not panic")
    }

    pub(crate) fn reject(&self, error: &DaemonError) {
        self.metrics.config_is_valid.set(0);
        tracing::error!("the configuration is not reloaded, and the running one stays in force: {error}");
    }

    /// A standby reads the file again. The last leader may have reloaded it, and an older copy would undo that.
    pub(crate) async fn lead(&self, engine: Handle, was_standby: bool) -> Result<(), DaemonError> {
        let mut in_force = self.in_force.lock().await;
        in_force.engine = Some(engine);
        let last_good = in_force.config.clone();
        if !was_standby {
            return self.apply(&mut in_force, last_good).await;
        }
        if let Err(error) = async { self.apply(&mut in_force, self.read().await?).await }.await {
            self.apply(&mut in_force, last_good).await?;
            self.reject(&error);
        }
        Ok(())
    }

    pub(crate) async fn step_down(&self) {
        let mut in_force = self.in_force.lock().await;
        in_force.engine = None;
        in_force.webhooks.abort_all();
    }

    async fn apply(&self, in_force: &mut InForce, config: Config) -> Result<(), DaemonError> {
        if let Some(engine) = in_force.engine.clone() {
            let (definitions, has_file) = (config.definitions.clone(), self.source.path.is_some());
            let names: Vec<_> = config.webhooks.iter().map(|webhook| webhook.name.clone()).collect();
            let (of_rules, rules) = (config.names_of_rules(), config.rules.as_ref().map(|rules| rules.text.clone()));
            let applied = engine.with_engine(move |engine, now| {
                // A new webhook starts after the alarms so far, and before those that these very definitions fire.
                let cluster = engine.machine.cluster();
                engine.machine.configure_with(now, &definitions, |name| of_rules.contains(name))?;
                rules.into_iter().for_each(|rules| engine.machine.set_rules(rules));
                // Forgetting the flag once must not cost a webhook its alarms.
                for webhook in engine.cursors.webhooks().filter(|_| !has_file) {
                    tracing::warn!(?webhook, "there is no --config, so a webhook's alarms are kept and not sent");
                }
                if has_file {
                    engine.cursors.keep(&names, cluster.last_alarm);
                }
                Ok::<_, DaemonError>(cluster.id)
            });
            let cluster = applied.await.map_err(|_| DaemonError::Stopping)??;
            in_force.webhooks = JoinSet::new();
            for webhook in config.webhooks.iter().cloned() {
                in_force.webhooks.spawn(webhook.run(engine.clone(), self.metrics.clone(), cluster.to_string()));
            }
        }
        if let Some((after, before)) = config.rules.as_ref().zip(in_force.config.rules.as_ref()) {
            for [old, new] in after.recounted_since(before) {
                tracing::warn!(?old, ?new, "under the new rules some descriptors leave their count behind");
            }
        }
        in_force.config = config;
        self.metrics.config_is_valid.set(1);
        Ok(())
    }
}
