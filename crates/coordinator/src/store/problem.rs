//! What can go wrong with a store.

use super::VERSION;

/// A store or a backup cannot be used.
#[derive(Debug, thiserror::Error)]
#[error("{label} {problem}")]
pub struct StoreError {
    pub(super) label: String,
    pub(super) problem: Problem,
}

#[derive(Debug, thiserror::Error)]
pub(super) enum Problem {
    #[error("cannot be read or written: {0}")]
    Io(#[from] std::io::Error),
    #[error("cannot be read or written: {0}")]
    Sqlite(rusqlite::Error),
    #[error("is in use by another coordinator: stop that one, or choose another --data-dir")]
    InUse,
    #[error("is in use by a coordinator: stop every one that has this store")]
    Led,
    #[error("is damaged ({0}): restore it from a backup")]
    Damaged(String),
    #[error(
        "has lost its latest writes (the database holds {found} of {expected} commits): restore all of its files, \
         or delete the file `high-water` to accept the loss"
    )]
    Behind { found: u64, expected: u64 },
    #[error("has format version {0}, and this build reads none past {VERSION}: run a newer Tallyline")]
    Newer(i64),
    #[error("belongs to a player: choose another --data-dir")]
    Player,
    #[error("holds no cluster")]
    Empty,
    #[error("is not empty: choose another, or remove it")]
    NotEmpty,
    #[error("was not read to its end")]
    Abandoned,
    #[error("cannot be used: {0}")]
    Unusable(String),
    #[error("cannot be reached: {0}")]
    Away(String),
    #[error("refuses: {0}")]
    Refused(String),
    #[error("has not renewed this coordinator's lease in time")]
    Lapsed,
    #[error("has been taken over by another coordinator")]
    Deposed,
    #[error("has gone back in time: it holds {found} of this coordinator's {expected} commits")]
    Rewound { found: u64, expected: u64 },
}

impl StoreError {
    /// Whether a coordinator that has been running should wait, where it would otherwise stop.
    pub(crate) fn may_pass(&self) -> bool {
        use Problem::{Away, Deposed, Lapsed, Refused, Rewound};
        matches!(self.problem, Away(_) | Refused(_) | Lapsed | Deposed | Rewound { .. })
    }

    /// Whether the database is there, and will not have this coordinator as it is set up.
    pub(crate) fn is_refusal(&self) -> bool {
        matches!(self.problem, Problem::Refused(_))
    }
}

impl From<rusqlite::Error> for Problem {
    fn from(error: rusqlite::Error) -> Self {
        use rusqlite::ErrorCode::{DatabaseCorrupt, NotADatabase};
        match error.sqlite_error_code() {
            Some(DatabaseCorrupt | NotADatabase) | None => Self::Damaged(error.to_string()),
            _ => Self::Sqlite(error),
        }
    }
}
