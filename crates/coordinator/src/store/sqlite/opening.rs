//! Opening a folder or a backup, and telling a new one from one that has lost something.

use std::fs::{File, OpenOptions, TryLockError};
use std::io::Read;
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use rusqlite::{Connection, OpenFlags};

use super::migration::migrate;
use super::{COMMITS, Database, ROWS, Readers, is_counted, meta, put};
use crate::store::row::{Row, Table};
use crate::store::{FIRST_SHARED_VERSION, Problem, Store, StoreError, VERSION, View};

const DATABASE: &str = "coordinator.db";
const APPLICATION_ID: i32 = i32::from_be_bytes(*b"Tlly");

/// That of version 1. A new database gets the rest as an old one does.
const SCHEMA: &str = "
    CREATE TABLE meta        (key TEXT    PRIMARY KEY, value TEXT NOT NULL, crc INTEGER NOT NULL);
    CREATE TABLE players     (key INTEGER PRIMARY KEY, value TEXT NOT NULL, crc INTEGER NOT NULL);
    CREATE TABLE definitions (key TEXT    PRIMARY KEY, value TEXT NOT NULL, crc INTEGER NOT NULL);
    CREATE TABLE trackers    (key TEXT    PRIMARY KEY, value TEXT NOT NULL, crc INTEGER NOT NULL);
    CREATE TABLE alarms      (key INTEGER PRIMARY KEY, value TEXT NOT NULL, crc INTEGER NOT NULL);
    CREATE TABLE webhooks    (key TEXT    PRIMARY KEY, value TEXT NOT NULL, crc INTEGER NOT NULL);
";

fn folder_label(path: &Path) -> String {
    format!("the data folder {path:?}")
}

fn backup_label(path: &Path) -> String {
    format!("the backup {path:?}")
}

fn labelled<T>(label: String, work: impl FnOnce(&str) -> Result<T, Problem>) -> Result<T, StoreError> {
    work(&label).map_err(|problem| StoreError { label, problem })
}

fn readers(database: &Path) -> Arc<Readers> {
    Arc::new(Readers { path: database.to_owned(), idle: Default::default() })
}

fn store(database: Database, label: &str) -> Store {
    Store {
        view: View { reader: database.readers.clone(), label: label.into() },
        writer: Box::new(database),
        lease: None,
    }
}

/// Opens or makes a folder.
pub(crate) fn open_folder(path: &Path) -> Result<Store, StoreError> {
    labelled(folder_label(path), |label| Ok(store(open(path)?, label)))
}

/// Opens a folder to copy from.
pub(in crate::store) fn open_used_folder(path: &Path) -> Result<Store, StoreError> {
    labelled(folder_label(path), |label| match open_if(path, path.join(DATABASE).try_exists()?, Problem::Empty) {
        Err(Problem::InUse) => Err(Problem::Led),
        opened => opened.and_then(|database| check_pages(&database.connection).map(|()| store(database, label))),
    })
}

/// Opens or makes a folder to copy to.
pub(in crate::store) fn open_unused_folder(path: &Path) -> Result<Store, StoreError> {
    labelled(folder_label(path), |label| {
        // The root of a new volume has this one folder.
        let is_unused =
            !path.try_exists()? || path.read_dir()?.all(|it| it.is_ok_and(|it| it.file_name() == "lost+found"));
        Ok(store(open_if(path, is_unused, Problem::NotEmpty)?, label))
    })
}

fn open_if(path: &Path, is_fit: bool, problem: Problem) -> Result<Database, Problem> {
    if is_fit { open(path) } else { Err(problem) }
}

pub(in crate::store) fn read_backup(path: &Path) -> Result<View, StoreError> {
    labelled(backup_label(path), |label| {
        File::open(path)?;
        let connection = Connection::open_with_flags(path, OpenFlags::SQLITE_OPEN_READ_ONLY)?;
        let version = version(&connection)?;
        check_pages(&connection)?;
        match version {
            FIRST_SHARED_VERSION.. => Ok(View { reader: readers(path), label: label.into() }),
            _ => Err(Problem::Unusable(format!("it is a folder's {DATABASE}, so give the folder"))),
        }
    })
}

pub(in crate::store) fn begin_backup(path: &Path) -> Result<(Store, Draft), StoreError> {
    labelled(backup_label(path), |label| {
        if path.try_exists()? {
            return Err(Problem::NotEmpty);
        }
        let (draft, connection) = Draft::new(path)?;
        let database = Database { connection, high_water: None, commits: 0, rows: 0, readers: readers(&draft.0) };
        Ok((store(database, label), draft))
    })
}

fn open(path: &Path) -> Result<Database, Problem> {
    let (high_water, expected) = lock(path)?;
    if !path.join(DATABASE).try_exists()? {
        if expected > 0 || path.join("coordinator.db-wal").try_exists()? {
            return Err(Problem::Damaged(format!("{DATABASE} is missing")));
        }
        let (draft, connection) = Draft::new(&path.join(DATABASE))?;
        drop(connection);
        draft.publish(&path.join(DATABASE))?;
    }
    let connection = Connection::open(path.join(DATABASE))?;
    let (version, rows) = (version(&connection)?, meta(&connection, ROWS)?);
    if rows.is_none() {
        // An earlier version has not counted its rows, so only SQLite can vouch for them.
        check_pages(&connection)?;
    }
    // FULL syncs the log at each commit, so a grant is on disk before it is sent.
    connection.execute_batch("PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL; PRAGMA fullfsync = ON;")?;

    let commits = meta(&connection, COMMITS)?.ok_or_else(|| Problem::Damaged("it has no count of commits".into()))?;
    if commits < expected {
        return Err(Problem::Behind { found: commits, expected });
    }
    migrate(&connection, version)?;
    let rows = rows.map_or_else(|| count_rows(&connection), Ok)?;
    Ok(Database { connection, high_water: Some(high_water), commits, rows, readers: readers(&path.join(DATABASE)) })
}

fn count_rows(connection: &Connection) -> rusqlite::Result<u64> {
    let count = |name| connection.query_row(&format!("SELECT count(*) FROM {name}"), [], |row| row.get::<_, u64>(0));
    Table::ALL.into_iter().filter(|&(table, _)| is_counted(table)).map(|(_, name)| count(name)).sum()
}

/// Returns the locked file, and the number of commits that the database must hold.
fn lock(path: &Path) -> Result<(File, u64), Problem> {
    std::fs::DirBuilder::new().recursive(true).mode(0o700).create(path)?;
    if path.join("counts").exists() {
        return Err(Problem::Player);
    }
    let file = OpenOptions::new().create(true).truncate(false).read(true).write(true).open(path.join("high-water"))?;
    file.try_lock().map_err(|error| match error {
        TryLockError::WouldBlock => Problem::InUse,
        TryLockError::Error(cause) => cause.into(),
    })?;
    let mut bytes = Vec::new();
    (&file).take(20).read_to_end(&mut bytes)?;
    // It is never synced, so after a loss of power it may hold nothing, and then it proves nothing.
    Ok((file, String::from_utf8_lossy(&bytes).parse().unwrap_or(0)))
}

/// A database gets its name only once it is whole, so an empty one under that name is damage.
#[derive(Debug)]
pub(in crate::store) struct Draft(PathBuf);

impl Draft {
    /// An empty database beside `path`.
    fn new(path: &Path) -> Result<(Self, Connection), Problem> {
        let draft = Self(path.with_added_extension("new"));
        OpenOptions::new().create(true).truncate(true).write(true).mode(0o600).open(&draft.0)?;
        let connection = Connection::open(&draft.0)?;
        connection.execute_batch("PRAGMA journal_mode = MEMORY; PRAGMA synchronous = OFF;")?;
        connection.execute_batch(SCHEMA)?;
        connection.pragma_update(None, "application_id", APPLICATION_ID)?;
        connection.pragma_update(None, "user_version", 1)?;
        put(&connection, &[Row::new(Table::Meta, COMMITS, &0)])?;
        migrate(&connection, 1)?;
        Ok((draft, connection))
    }

    /// Its connection must be closed.
    pub fn publish(self, path: &Path) -> Result<(), Problem> {
        File::open(&self.0)?.sync_all()?;
        std::fs::rename(&self.0, path)?;
        Ok(File::open(std::path::absolute(path)?.with_file_name("."))?.sync_all()?)
    }
}

impl Drop for Draft {
    fn drop(&mut self) {
        _ = std::fs::remove_file(&self.0);
    }
}

/// The version of its format.
fn version(connection: &Connection) -> Result<i64, Problem> {
    let pragma = |name| connection.pragma_query_value(None, name, |row| row.get::<_, i64>(0));
    if pragma("application_id")? != i64::from(APPLICATION_ID) {
        return Err(Problem::Damaged(format!("{DATABASE} is empty, or is not Tallyline's")));
    }
    match pragma("user_version")? {
        version @ 1..=VERSION => Ok(version),
        newer if newer > VERSION => Err(Problem::Newer(newer)),
        _ => Err(Problem::Damaged(format!("{DATABASE} has no format version"))),
    }
}

/// This reads the whole file twice, so a start goes by the checksums and the number of the rows that it loads instead.
fn check_pages(connection: &Connection) -> Result<(), Problem> {
    match connection.query_row("PRAGMA quick_check(1)", [], |row| row.get::<_, String>(0))? {
        verdict if verdict == "ok" => Ok(()),
        verdict => Err(Problem::Damaged(verdict.replace('\n', " "))),
    }
}
