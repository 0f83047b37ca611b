//! Logs on standard error, and the ledger in its file or over OTLP.

use std::io::{IsTerminal, stderr};
use std::path::Path;

use anyhow::{Result, anyhow};
use tallyline_coordinator::ledger::LedgerFile;
use tallyline_coordinator::otlp::Export;
use tracing_subscriber::layer::SubscriberExt;
use tracing_subscriber::util::SubscriberInitExt;
use tracing_subscriber::{EnvFilter, Layer, fmt};

#[derive(Clone, Copy, Debug, clap::ValueEnum)]
enum Format {
    Text,
    Json,
}

#[derive(Clone, Debug, clap::Args)]
#[command(next_help_heading = "Process")]
pub struct LogOptions {
    /// What to log: a level, or a filter such as info,tallyline::ledger=debug
    #[arg(long, env = "TALLYLINE_LOG", value_name = "FILTER", default_value = "info", value_parser = filter)]
    log: String,
    /// How to write the log
    #[arg(long, env = "TALLYLINE_LOG_FORMAT", value_name = "FORMAT", default_value = "text")]
    log_format: Format,
}

fn filter(text: &str) -> Result<String> {
    // The parser takes a misspelt level for a target, which would switch the log off in silence.
    let is_level = |item: &str| item.contains('=') || item.parse::<tracing::metadata::LevelFilter>().is_ok();
    let is_valid = text.split(',').all(is_level) && EnvFilter::try_new(text).is_ok();
    is_valid
        .then(|| text.to_owned())
        .ok_or_else(|| anyhow!("use off, error, warn, info, debug, trace, or TARGET=LEVEL"))
}

pub fn open_ledger(path: Option<&Path>, append: bool) -> Result<Option<LedgerFile>> {
    let open =
        |path| LedgerFile::open(path, append).map_err(|error| anyhow!("cannot write --ledger {path:?}: {error}"));
    path.map(open).transpose()
}

pub fn init(options: Option<&LogOptions>, ledger: Option<&LedgerFile>, export: Option<&Export>) {
    let log = options.map(|options| {
        let layer = fmt::layer().with_writer(stderr).log_internal_errors(false);
        let layer = match options.log_format {
            Format::Text => layer.with_target(false).with_ansi(stderr().is_terminal()).boxed(),
            Format::Json => layer.json().flatten_event(true).boxed(),
        };
        layer.with_filter(EnvFilter::new(&options.log))
    });
    tracing_subscriber::registry().with(log).with(ledger.map(LedgerFile::layer)).with(export.map(Export::layer)).init();
}
