//! The flags of `tallyline experiments`.

use std::path::PathBuf;

use tallyline_protocol::number::count_in;

use tallyline_traces::ReadOptions;

/// What to run, and where the results go.
#[derive(Clone, Debug, clap::Args)]
pub struct Options {
    /// The folder for the tables, the plots and index.html; it is made if need be, and files of those names are replaced
    #[arg(long, value_name = "DIR")]
    pub out: PathBuf,

    /// How many seeds to average over; the longest runs take a third or a sixth as many [default: 30, or 3 with --quick]
    #[arg(long, value_name = "COUNT", value_parser = count_in(1..=1000_u64))]
    pub seeds: Option<u64>,

    /// Run a small grid in a few seconds: thresholds up to 2^16, and up to 32 players
    #[arg(long)]
    pub quick: bool,

    /// Also plot the 8 busiest trackers in this ledger file from a coordinator; may be repeated
    #[arg(long = "ledger", value_name = "FILE")]
    pub ledgers: Vec<PathBuf>,

    /// Also run every strategy on each of these traces, with its total as the threshold; - is standard input
    #[arg(value_name = "TRACE")]
    pub traces: Vec<PathBuf>,

    /// Read all the trace files as one trace, as when each player has a file of its own
    #[arg(long, requires = "traces")]
    pub merge: bool,

    /// How to read the traces.
    #[command(flatten, next_help_heading = "Reading traces")]
    pub read: ReadOptions,
}
