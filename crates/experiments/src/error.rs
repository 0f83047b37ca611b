//! Why the experiments stop.

use std::io;
use std::path::PathBuf;

use tallyline_protocol::definition::DefinitionError;

use super::ledger_file::MAX_LINE_BYTES;
use tallyline_traces::ReadError;

/// Why the experiments stop. It displays as one line, which includes its cause and is safe to print on a terminal.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    /// A trace cannot be read.
    #[error(transparent)]
    Trace(#[from] ReadError),
    /// A trace gives a tracker that the coordinator refuses.
    #[error(transparent)]
    Definition(#[from] DefinitionError),
    /// A ledger cannot be opened or read.
    #[error("cannot read the ledger {path:?}: {cause}")]
    Ledger {
        /// The ledger.
        path: PathBuf,
        /// What the system said.
        cause: io::Error,
    },
    /// A ledger's line is past the limit.
    #[error("{path:?}, line {line}: longer than {MAX_LINE_BYTES} bytes, so this is not a ledger")]
    LongLine {
        /// The ledger.
        path: PathBuf,
        /// The line, from 1.
        line: u64,
    },
    /// A ledger's line is neither an entry nor the torn start of one.
    #[error("{path:?}, line {line}: not a ledger entry: {reason}")]
    BadLine {
        /// The ledger.
        path: PathBuf,
        /// The line, from 1.
        line: u64,
        /// What is wrong with it.
        reason: String,
    },
    /// This ledger has no whole entry.
    #[error("{0:?} holds no ledger entry: give the JSON Lines file that a coordinator has written")]
    EmptyLedger(PathBuf),
    /// The folder or a file in it cannot be written.
    #[error("cannot write {path:?}: {cause}")]
    Write {
        /// The folder or file.
        path: PathBuf,
        /// What the system said.
        cause: io::Error,
    },
}
