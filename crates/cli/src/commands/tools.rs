//! `check-config`, `token`, `ready` and `completions`: small helps for running a cluster.

use std::fs::OpenOptions;
use std::io::{ErrorKind, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::time::{Duration, Instant};

use anyhow::{Result, anyhow, ensure};
use base64::prelude::{BASE64_STANDARD, Engine};
use clap::CommandFactory;
use serde_json::json;
use tallyline_coordinator::Config;
use tallyline_wire::host;
use tonic_health::pb::HealthCheckRequest;
use tonic_health::pb::health_check_response::ServingStatus;
use tonic_health::pb::health_client::HealthClient;

use crate::output::{Output, facts};
use crate::remote::{Role, TlsOptions};

/// Room for a name server that is dead.
const READY_TIMEOUT: Duration = Duration::from_secs(10);

#[derive(Debug, clap::Args)]
pub struct CheckConfig {
    /// The file that the coordinator would get as --config
    #[arg(env = "TALLYLINE_CONFIG", required_unless_present = "envoy_rules")]
    file: Option<PathBuf>,
    /// What it would get as --envoy-rules
    #[arg(long, env = "TALLYLINE_ENVOY_RULES", value_name = "FILE_OR_FOLDER")]
    envoy_rules: Option<PathBuf>,
    /// Do not read the webhooks' secrets and authorities, as when only the daemon can
    #[arg(long)]
    skip_secrets: bool,
    #[command(flatten)]
    output: Output,
}

impl CheckConfig {
    pub fn run(self) -> Result<ExitCode> {
        let is_yaml = |path: &&Path| path.is_dir() || path.extension().is_some_and(|it| it == "yaml" || it == "yml");
        let (file, rules) = match (self.file.as_deref(), self.envoy_rules.as_deref()) {
            (Some(path), None) if is_yaml(&path) => (None, Some(path)),
            both => both,
        };
        let config = Config::read(file, rules, !self.skip_secrets)?;
        config.warnings().for_each(|warning| _ = writeln!(std::io::stderr(), "warning: {warning}"));
        let [trackers, webhooks, count] = config.counts();
        let mut counts = json!({ "trackers": trackers, "webhooks": webhooks });
        rules.inspect(|_| counts["envoy_rules"] = count.into());
        self.output.print(&counts, |_| {
            let paths = Vec::from_iter(file.iter().chain(&rules).map(|path| format!("{path:?}"))).join(" with ");
            let rules = rules.map(|_| format!(", Envoy's rules: {count}")).unwrap_or_default();
            format!("{paths} is valid (trackers and templates: {trackers}, webhooks: {webhooks}{rules})")
        })
    }
}

#[derive(Debug, clap::Args)]
pub struct Token {
    /// Where to write. Only the owner can read a new file, and one that exists is kept
    #[arg(value_name = "FILE", required = true)]
    files: Vec<PathBuf>,
    /// Write a webhook's secret, in the whsec_ form that Standard Webhooks libraries take
    #[arg(long)]
    webhook: bool,
    #[command(flatten)]
    output: Output,
}

impl Token {
    pub fn run(self) -> Result<ExitCode> {
        let (mut written, mut kept) = (Vec::new(), Vec::new());
        for path in &self.files {
            match write_token(path, self.webhook) {
                Ok(()) => written.push(path.to_string_lossy()),
                Err(error) if error.kind() == ErrorKind::AlreadyExists => kept.push(path.to_string_lossy()),
                Err(error) => return Err(anyhow!("cannot write {path:?}: {error}")),
            }
        }
        self.output.print(&json!({ "written": written, "kept": kept }), |_| {
            let (written, kept) = (written.iter().map(|path| ("wrote", path)), kept.iter().map(|path| ("kept", path)));
            facts(written.chain(kept).map(|(label, path)| (label, Some(format!("{path:?}")))))
        })
    }
}

fn write_token(path: &Path, is_for_webhook: bool) -> std::io::Result<()> {
    let token = match (host::random::<32>(), is_for_webhook) {
        (key, true) => format!("whsec_{}", BASE64_STANDARD.encode(key)),
        (key, false) => key.iter().map(|byte| format!("{byte:02x}")).collect(),
    };
    let mut file = OpenOptions::new().write(true).create_new(true).mode(0o600).open(path)?;
    writeln!(file, "{token}")?;
    file.sync_all()
}

#[derive(Debug, clap::Args)]
pub struct Ready {
    /// A coordinator or a player
    url: String,
    /// Keep trying for up to 30 seconds, as for a daemon that has just been started
    #[arg(long)]
    wait: bool,
    #[command(flatten)]
    output: Output,
    #[command(flatten)]
    tls: TlsOptions,
}

impl Ready {
    pub async fn run(self) -> Result<ExitCode> {
        let remote =
            self.tls.remote(Role { name: "daemon", address_flag: "URL", token_flag: "URL" }, &self.url, None)?;
        let mut health = HealthClient::new(remote.dial());
        let mut check = async || {
            let answer = remote.call_within(READY_TIMEOUT, health.check(HealthCheckRequest::default())).await?;
            ensure!(
                answer.get_ref().status() == ServingStatus::Serving,
                "the player is not in step with its coordinator"
            );
            Ok(())
        };
        let started = Instant::now();
        while let Err(error) = check().await {
            if !self.wait || started.elapsed() > Duration::from_secs(30) {
                return Err(error);
            }
            tokio::time::sleep(Duration::from_millis(25)).await;
        }
        self.output.print(&json!({ "ready": true }), |_| "ready".to_owned())
    }
}

#[derive(Debug, clap::Args)]
pub struct Completions {
    /// The shell
    shell: clap_complete::Shell,
}

impl Completions {
    pub fn run(self) -> Result<ExitCode> {
        // The generator panics if it cannot write, so it gets a buffer.
        let mut script = Vec::new();
        clap_complete::generate(self.shell, &mut crate::Cli::command(), "tallyline", &mut script);
        std::io::stdout().write_all(&script)?;
        Ok(ExitCode::SUCCESS)
    }
}
