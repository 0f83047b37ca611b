//! `coordinator` and `player`.

use std::io::Write;
use std::process::ExitCode;

use anyhow::Result;
use clap::builder::BoolishValueParser;
use tallyline_coordinator::otlp::Export;
use tallyline_player::{ErrorKind, daemon as player};
use tallyline_protocol::number::count_in;
use tokio::signal::unix::{SignalKind, signal};
use tokio_util::sync::CancellationToken;

use crate::logging::{self, LogOptions};
use crate::{runtime, usage};

#[derive(Debug, clap::Args)]
struct ProcessOptions {
    #[command(flatten)]
    log: LogOptions,
    /// How many threads serve the port [default: 1 for a player, and one for each core for the coordinator]
    #[arg(long, env = "TALLYLINE_THREADS", value_name = "N", value_parser = count_in(1..=1024_u16))]
    threads: Option<u16>,
    /// Stop when standard input closes, so as not to outlive a parent process
    #[arg(long, env = "TALLYLINE_STOP_WITH_STDIN", value_parser = BoolishValueParser::new())]
    stop_with_stdin: bool,
}

impl ProcessOptions {
    fn run(
        &self,
        default_threads: Option<usize>,
        daemon: impl AsyncFnOnce(CancellationToken) -> Result<()>,
    ) -> Result<ExitCode> {
        warn_of_empty_credentials();
        runtime::block_on(self.threads.map(usize::from).or(default_threads), async {
            let stop = runtime::stop_signal()?;
            if self.stop_with_stdin {
                let guard = stop.clone().drop_guard();
                std::thread::spawn(move || (std::io::copy(&mut std::io::stdin(), &mut std::io::sink()), guard));
            }
            daemon(stop).await.map(|()| ExitCode::SUCCESS)
        })
    }
}

/// An empty variable counts as unset, which may leave a port with less protection than its owner believes.
fn warn_of_empty_credentials() {
    let names = ["ADMIN_TOKEN_FILE", "LINK_TOKEN_FILE", "CLIENT_TOKEN_FILE", "TLS_CERT", "TLS_CLIENT_CA"];
    for name in names.map(|name| format!("TALLYLINE_{name}")) {
        if std::env::var_os(&name).is_some_and(|value| value.is_empty()) {
            tracing::warn!("{name} is empty, and is taken as unset");
        }
    }
}

/// The one result of a daemon. With port 0, it is how a parent learns the address.
fn announce(url: &str) {
    _ = writeln!(std::io::stdout(), "listening on {url}");
}

#[derive(Debug, clap::Args)]
pub struct Coordinator {
    #[command(flatten)]
    options: tallyline_coordinator::Options,
    #[command(flatten)]
    process: ProcessOptions,
}

impl Coordinator {
    pub fn run(self) -> Result<ExitCode> {
        use tallyline_coordinator::{Daemon, DaemonError};

        let ledger = logging::open_ledger(self.options.ledger.as_deref(), true)?;
        let endpoint = self.options.otlp_endpoint.as_ref().map(|url| &*url.0);
        let (export, trouble) = match Export::start(endpoint) {
            Ok(export) => (export, None),
            Err(problem) if endpoint.is_some() => return Err(usage(format!("--otlp-endpoint: {problem}"))),
            // The variables may be meant for other programs.
            Err(problem) => (None, Some(problem)),
        };
        logging::init(Some(&self.process.log), ledger.as_ref(), export.as_ref());
        trouble.inspect(|cause| tracing::warn!(cause, "the OTEL_ variables cannot be used, so nothing is exported"));
        self.process.run(None, async |stop| {
            let mut hangups = signal(SignalKind::hangup())?;
            let daemon = Daemon::start(self.options).await.map_err(|error| match error {
                DaemonError::Usage(problem) => usage(problem),
                error => error.into(),
            })?;
            export.iter().for_each(|export| daemon.show(export));
            let reloader = daemon.reloader();
            tokio::spawn(async move {
                while hangups.recv().await.is_some() {
                    reloader.reload().await;
                }
            });
            announce(&daemon.url());
            Ok(daemon.run(stop).await?)
        })
    }
}

#[derive(Debug, clap::Args)]
pub struct Player {
    #[command(flatten)]
    options: player::Options,
    #[command(flatten)]
    process: ProcessOptions,
}

impl Player {
    pub fn run(self) -> Result<ExitCode> {
        logging::init(Some(&self.process.log), None, None);
        // A player shares its machine with its application, and one thread spends least on each request.
        self.process.run(Some(1), async |stop| {
            // A player has nothing to reload, and must not die of a signal that is meant for the coordinator too.
            let _ignored = signal(SignalKind::hangup())?;
            let daemon = player::Daemon::start(self.options).await.map_err(|error| match error {
                player::DaemonError::Player(error) if error.kind() == ErrorKind::InvalidInput => usage(error),
                error => error.into(),
            })?;
            announce(&daemon.url());
            Ok(daemon.run(stop).await?)
        })
    }
}
