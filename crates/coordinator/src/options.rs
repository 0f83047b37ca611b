use std::path::PathBuf;

use clap::builder::BoolishValueParser;
use tallyline_protocol::coordinator::Settings;
use tallyline_protocol::duration::Delay;
use tallyline_protocol::number::{count_in, parse_count};
use tallyline_protocol::strategies::{Shares, StrategyName, Tuning, TuningError};
use tallyline_server::{PortOptions, positive};

use crate::store::postgres::DEFAULT_LEASE;

/// A flag's text, which may hold a password.
#[derive(Clone)]
pub struct Hidden(pub String);

impl From<String> for Hidden {
    fn from(text: String) -> Self {
        Self(text)
    }
}

impl std::fmt::Debug for Hidden {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        formatter.write_str("Hidden(..)")
    }
}

/// The flags of `tallyline coordinator`.
#[derive(Clone, Debug, clap::Args)]
pub struct Options {
    /// Where to serve gRPC and HTTP: HOST:PORT, a port on localhost, or unix:PATH
    #[arg(long, env = "TALLYLINE_LISTEN", value_name = "ADDR", default_value = "127.0.0.1:7400")]
    pub(crate) listen: String,
    /// Where to keep trackers, counts and alarms
    #[arg(long, env = "TALLYLINE_DATA_DIR", value_name = "DIR", default_value = "tallyline-data/coordinator")]
    pub(crate) data_dir: PathBuf,
    /// Keep them in PostgreSQL instead, where any number of coordinators may stand by: postgres://USER@HOST/DATABASE
    #[arg(long, env = "TALLYLINE_STORE", value_name = "URL", hide_env_values = true)]
    pub(crate) store: Option<Hidden>,
    /// The database's password, in the place of the URL's or PGPASSWORD
    #[arg(long, env = "TALLYLINE_STORE_PASSWORD_FILE", value_name = "FILE", requires = "store")]
    pub(crate) store_password_file: Option<PathBuf>,
    /// Where standbys point players and callers while this coordinator leads [default: --listen, by the host's name]
    #[arg(long, env = "TALLYLINE_ADVERTISE", value_name = "URL")]
    pub(crate) advertise: Option<String>,
    /// How long a leader may be silent before a standby takes over
    #[arg(long, env = "TALLYLINE_LEASE_MS", value_name = "MS", default_value_t = DEFAULT_LEASE.as_millis() as u64)]
    #[arg(value_parser = count_in(500..=600_000_u64))]
    pub(crate) lease_ms: u64,
    /// Declare the tracker `default`, which requests that name no tracker use
    #[arg(long, env = "TALLYLINE_THRESHOLD", value_name = "N", value_parser = parse_count, allow_negative_numbers = true)]
    pub(crate) threshold: Option<u64>,
    /// For every tracker that names none: adaptive, cmy, uniform-slack, straightforward, static-known, dynamic-known,
    /// static-learned or dynamic-learned
    #[arg(long, env = "TALLYLINE_STRATEGY", value_name = "NAME", default_value_t)]
    pub(crate) strategy: StrategyName,
    /// Hold the first round until this many players have joined
    #[arg(long, env = "TALLYLINE_PLAYERS", value_name = "K", value_parser = positive, allow_negative_numbers = true)]
    pub(crate) players: Option<usize>,
    /// Trackers, templates and webhooks, in TOML; read again on SIGHUP
    #[arg(long, env = "TALLYLINE_CONFIG", value_name = "FILE")]
    pub(crate) config: Option<PathBuf>,
    /// The rule files of envoyproxy/ratelimit, for the players to serve Envoy by; read again on SIGHUP
    #[arg(long, env = "TALLYLINE_ENVOY_RULES", value_name = "FILE_OR_FOLDER")]
    pub(crate) envoy_rules: Option<PathBuf>,
    /// Export the ledger to this OTLP receiver, as traces [default: what the OTEL_ variables say]
    #[arg(long, env = "TALLYLINE_OTLP_ENDPOINT", value_name = "URL", hide_env_values = true)]
    pub otlp_endpoint: Option<Hidden>,
    /// Append an entry for each message to this file, as JSON Lines
    #[arg(long, env = "TALLYLINE_LEDGER", value_name = "FILE")]
    pub ledger: Option<PathBuf>,
    /// How long a player may be silent before the others go on without it
    #[arg(long, env = "TALLYLINE_PATIENCE_MS", value_name = "MS", default_value_t = Settings::default().patience_ms)]
    #[arg(value_parser = count_in(60..=3_600_000_u64))]
    pub(crate) patience_ms: u64,
    /// Write off the credit of a player that has been away for this long, or never
    #[arg(long, env = "TALLYLINE_RETIRE_AFTER", value_name = "DURATION")]
    #[arg(default_value_t = Delay(Settings::default().retire_after_ms))]
    pub(crate) retire_after: Delay,
    /// Bound credit only by `max_credit`, and send no message to keep `remaining` fresh, as the simulator does
    #[arg(long, env = "TALLYLINE_NO_AUTO_BOUND", value_parser = BoolishValueParser::new())]
    pub(crate) no_auto_bound: bool,
    /// How many trackers there may be
    #[arg(long, env = "TALLYLINE_MAX_TRACKERS", value_name = "N", default_value_t = Settings::default().max_trackers)]
    #[arg(value_parser = positive)]
    pub(crate) max_trackers: usize,
    /// How many alarms the log keeps, besides those that a webhook has yet to get
    #[arg(long, env = "TALLYLINE_MAX_ALARMS", value_name = "N", default_value = "100000", value_parser = positive)]
    pub(crate) max_alarms: usize,

    #[command(flatten)]
    pub(crate) tuning: TuningOptions,

    #[command(flatten)]
    pub(crate) port: PortOptions,
    /// The bearer token of the API, the metrics and the status page
    #[arg(long, env = "TALLYLINE_ADMIN_TOKEN_FILE", value_name = "FILE")]
    pub(crate) admin_token_file: Option<PathBuf>,
    /// The bearer token that players join with
    #[arg(long, env = "TALLYLINE_LINK_TOKEN_FILE", value_name = "FILE")]
    pub(crate) link_token_file: Option<PathBuf>,
}

/// The flags for the paper's data-dependent algorithms.
#[derive(Clone, Debug, clap::Args)]
#[command(next_help_heading = "The paper's algorithms")]
pub struct TuningOptions {
    /// The distribution, for the two -known strategies, such as a=0.6,b=0.4
    #[arg(long, env = "TALLYLINE_SHARES", value_name = "LIST", allow_hyphen_values = true)]
    pub shares: Option<Shares>,
    /// δ, the probability that a round ends early on a true distribution; above 0 and at most 0.5
    #[arg(long, env = "TALLYLINE_DELTA", value_name = "P", default_value_t = Tuning::default().delta)]
    #[arg(allow_negative_numbers = true)]
    pub delta: f64,
    /// β: run CMY from a remainder of βk·ln(k/δ) down [default: the paper's value for the algorithm]
    #[arg(long, env = "TALLYLINE_BETA", value_name = "B", allow_negative_numbers = true)]
    pub beta: Option<f64>,
    /// Switch to CMY after a round that tracks less than this part of its remainder
    #[arg(long, env = "TALLYLINE_BACKUP_RATIO", value_name = "R", default_value_t = Tuning::default().backup_ratio)]
    #[arg(allow_negative_numbers = true)]
    pub backup_ratio: f64,
}

impl TuningOptions {
    /// The checked settings. `shares` stands in where the flag gives none.
    pub fn resolve(&self, shares: Shares) -> Result<Tuning, TuningError> {
        let Self { delta, beta, backup_ratio, .. } = *self;
        let tuning = Tuning { delta, beta, backup_ratio, shares: self.shares.clone().unwrap_or(shares) };
        tuning.check().map(|()| tuning)
    }
}
