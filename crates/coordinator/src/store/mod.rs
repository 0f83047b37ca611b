//! Where a coordinator keeps what it must not lose: SQLite in a folder, or PostgreSQL.
//!
//! Both hold the same [rows](row), behind the traits [`Writer`] and [`Reader`].

pub mod copy;
mod cursors;
mod loading;
pub(crate) mod postgres;
mod problem;
pub(crate) mod row;
pub(crate) mod sqlite;
#[cfg(test)]
mod tests;

use std::fmt::Debug;
use std::sync::Arc;

use serde::de::DeserializeOwned;
use tallyline_protocol::Name;

pub(crate) use self::cursors::Cursors;
use self::postgres::Lease;
use self::problem::Problem;
pub use self::problem::StoreError;
use self::row::{Batch, Row};

/// The version of the format of both stores, and of backups.
const VERSION: i64 = 3;

/// The first version that had backups and PostgreSQL. Later ones only add fields to its records.
const FIRST_SHARED_VERSION: i64 = 2;

/// A place in the history, which is in order of `ended_ms` and then of epoch.
pub(crate) type Place = (u64, u64);

/// Which rows of the history to read.
#[derive(Clone, Debug, Default)]
pub(crate) struct UsageFilter {
    pub tracker: Option<Name>,
    /// Text that the name must hold.
    pub search: String,
    pub after: Place,
    pub to_ms: u64,
    /// Rows that have expired by then are left out.
    pub wall_ms: u64,
    pub limit: u64,
}

/// What to read. Each is answered from one moment of the store.
#[derive(Clone, Debug)]
pub(crate) enum Query {
    /// What a coordinator starts from: all but the alarms and the final rows of the history.
    State,
    Everything,
    /// Oldest first, like `Usage`.
    Alarms {
        after: u64,
        limit: u64,
    },
    Usage(UsageFilter),
    /// One row of the history that has expired by this time.
    Expired(u64),
}

/// Takes each row of a read, and may end it.
type Sink<'a> = &'a mut dyn FnMut(Row) -> Result<(), Problem>;

/// Reads a store on connections of its own, so that no read holds up a commit.
trait Reader: Debug + Send + Sync {
    fn read(&self, query: &Query, sink: Sink<'_>) -> Result<(), Problem>;
}

/// The one process that may change a store.
trait Writer: Debug + Send {
    /// Makes the batch durable, all or none. Returns how many rows of the history it has erased.
    fn commit(&mut self, batch: &Batch) -> Result<u64, Problem>;

    /// How many commits the store has had.
    fn commits(&self) -> u64;
}

/// A store that this process may change. Its calls block.
#[derive(Debug)]
pub(crate) struct Store {
    writer: Box<dyn Writer>,
    pub view: View,
    /// How long this process may go on acting on it, if another could take it over.
    pub lease: Option<Lease>,
}

/// A store, for reading. Its calls block.
#[derive(Clone, Debug)]
pub(crate) struct View {
    reader: Arc<dyn Reader>,
    /// What errors call it.
    label: Arc<str>,
}

impl Store {
    pub fn commit(&mut self, batch: &Batch) -> Result<u64, StoreError> {
        self.writer.commit(batch).map_err(|problem| self.view.error(problem))
    }

    pub fn commits(&self) -> u64 {
        self.writer.commits()
    }

    /// Drops some of the rows of the history that have expired by `wall_ms`.
    pub fn expire_usage(&mut self, wall_ms: u64) -> Result<(), StoreError> {
        match self.view.records::<serde::de::IgnoredAny>(&Query::Expired(wall_ms)) {
            Ok(expired) if !expired.is_empty() => {
                self.commit(&Batch { expired_by: Some(wall_ms), ..Batch::default() }).map(drop)
            }
            Err(error) if !error.may_pass() => Err(error),
            _ => Ok(()),
        }
    }
}

impl View {
    fn error(&self, problem: Problem) -> StoreError {
        StoreError { label: self.label.to_string(), problem }
    }

    pub fn lapsed(&self) -> StoreError {
        self.error(Problem::Lapsed)
    }

    pub fn records<R: DeserializeOwned>(&self, query: &Query) -> Result<Vec<R>, StoreError> {
        let mut records = Vec::new();
        let read =
            self.reader.read(query, &mut |row| row.decode::<String, R>().map(|(_, record)| records.push(record)));
        read.map(|()| records).map_err(|problem| self.error(problem))
    }

    /// Hands every row to `take`, for as long as that returns `true`.
    pub fn export(&self, mut take: impl FnMut(Row) -> bool) -> Result<(), StoreError> {
        let read = self.reader.read(&Query::Everything, &mut |row| take(row).then_some(()).ok_or(Problem::Abandoned));
        read.map_err(|problem| self.error(problem))
    }
}
