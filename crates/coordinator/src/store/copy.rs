//! Moving a whole cluster between a folder, a backup and PostgreSQL.

use std::path::{Path, PathBuf};

use tallyline_wire::proto;

use super::postgres::{Candidate, DatabaseUrl};
use super::row::{Batch, CLUSTER, Row, Table};
use super::{Problem, Store, StoreError, VERSION, sqlite};

const ROWS_PER_COMMIT: usize = 10_000;

/// Where a cluster is kept.
#[derive(Clone, Debug)]
pub enum Location {
    /// A coordinator's data folder.
    Folder(PathBuf),
    /// A file that `tallyline backup` wrote.
    Backup(PathBuf),
    /// A PostgreSQL database.
    Database(DatabaseUrl),
}

impl Location {
    /// A path that does not exist yet is a backup if it has an extension, and otherwise a folder.
    pub fn of_path(path: &Path) -> Self {
        let is_folder = path.is_dir() || (!path.exists() && path.extension().is_none());
        if is_folder { Self::Folder(path.to_owned()) } else { Self::Backup(path.to_owned()) }
    }
}

/// A store or a backup that is being filled. Until it is finished, no coordinator starts from it. Its calls block.
#[derive(Debug)]
pub struct Import {
    store: Store,
    batch: Batch,
    cluster: Option<Row>,
    /// The file that a backup is written to, and the name that it gets once it is whole.
    draft: Option<(sqlite::Draft, PathBuf)>,
    rows: u64,
}

impl Import {
    /// Refuses a target that is in use, or is not empty.
    pub fn begin(target: &Location) -> Result<Self, StoreError> {
        let (store, draft) = match target {
            Location::Folder(path) => (sqlite::open_unused_folder(path)?, None),
            Location::Database(url) => (Candidate::new(url.clone())?.seize(true)?, None),
            Location::Backup(path) => {
                sqlite::begin_backup(path).map(|(store, draft)| (store, Some((draft, path.clone()))))?
            }
        };
        if store.commits() > 0 {
            return Err(store.view.error(Problem::NotEmpty));
        }
        Ok(Self { store, batch: Batch::default(), cluster: None, draft, rows: 0 })
    }

    /// Takes part of a running coordinator's backup.
    pub fn receive(&mut self, page: proto::BackupResponse) -> Result<(), StoreError> {
        if i64::from(page.format) != VERSION {
            let advice = "the coordinator has another format version: use the same release of Tallyline";
            return Err(self.store.view.error(Problem::Unusable(advice.to_owned())));
        }
        page.rows.into_iter().try_for_each(|proto::StoredRow { table, key, value, crc }| {
            let table = Table::named(&table).map_err(|problem| self.store.view.error(problem))?;
            self.add(Row { table, key, value, crc }, &self.store.view.clone())
        })
    }

    fn add(&mut self, row: Row, source: &super::View) -> Result<(), StoreError> {
        match row.table {
            Table::Meta if row.key == CLUSTER => self.cluster = Some(row),
            // Each store counts its own commits.
            Table::Meta => return Ok(()),
            _ => self.batch.adopt(row).map_err(|problem| source.error(problem))?,
        }
        self.rows += 1;
        if self.batch.len() >= ROWS_PER_COMMIT {
            self.store.commit(&std::mem::take(&mut self.batch))?;
        }
        Ok(())
    }

    /// Writes the cluster's own record, without which the rest is of no use. Returns how many rows there are.
    pub fn finish(mut self) -> Result<u64, StoreError> {
        let view = self.store.view.clone();
        let cluster = self.cluster.ok_or(Problem::Empty).and_then(|row| self.batch.adopt(row));
        cluster.map_err(|problem| view.error(problem))?;
        self.store.commit(&self.batch)?;
        drop(self.store);
        self.draft.map_or(Ok(()), |(draft, path)| draft.publish(&path)).map_err(|problem| view.error(problem))?;
        Ok(self.rows)
    }
}

/// Copies a cluster that no coordinator is running. Returns how many rows it has. This blocks.
pub fn copy(source: &Location, target: &Location) -> Result<u64, StoreError> {
    // The source is held as a coordinator would hold it, so that none starts on it meanwhile.
    let (view, _held) = match source {
        Location::Backup(path) => (sqlite::read_backup(path)?, None),
        Location::Folder(path) => sqlite::open_used_folder(path).map(|store| (store.view.clone(), Some(store)))?,
        Location::Database(url) => Candidate::new(url.clone())?.seize(false).map(|it| (it.view.clone(), Some(it)))?,
    };
    let (mut import, mut added) = (Import::begin(target)?, Ok(()));
    let read = view.export(|row| {
        added = import.add(row, &view);
        added.is_ok()
    });
    added.and(read)?;
    if import.cluster.is_none() {
        return Err(view.error(Problem::Empty));
    }
    import.finish()
}

/// One page of a running coordinator's backup.
pub(crate) fn page(rows: Vec<Row>, is_last: bool) -> proto::BackupResponse {
    proto::BackupResponse { format: VERSION as u32, rows: rows.into_iter().map(Into::into).collect(), last: is_last }
}
