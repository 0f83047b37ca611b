//! Opening the folder, and telling a new one from one that has lost something.

use std::collections::BTreeMap;
use std::fs::{File, OpenOptions, TryLockError};
use std::io::Read;
use std::os::unix::fs::DirBuilderExt;
use std::path::Path;
use std::str::FromStr;

use rusqlite::Connection;
use serde::de::DeserializeOwned;
use tallyline_protocol::Name;
use tallyline_protocol::coordinator::stored::{ClusterRecord, Stored, TrackerRecord};
use tallyline_protocol::coordinator::{Coordinator, MemberId, Settings};
use tallyline_protocol::message::{ClusterId, Epoch};
use tallyline_wire::host;

use super::migration::migrate;
use super::{Problem, Store, StoreError, VERSION, decode, put};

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

impl Store {
    /// Opens or makes the folder, and returns the coordinator that it holds.
    pub fn open(path: &Path, settings: Settings, max_alarms: u64) -> Result<(Self, Coordinator), StoreError> {
        open(path, settings, max_alarms).map_err(|problem| StoreError { path: path.to_owned(), problem })
    }
}

fn open(path: &Path, settings: Settings, max_alarms: u64) -> Result<(Store, Coordinator), Problem> {
    let (high_water, expected) = lock(path)?;
    if !path.join(DATABASE).try_exists()? {
        if expected > 0 || path.join("coordinator.db-wal").try_exists()? {
            return Err(Problem::Damaged(format!("{DATABASE} is missing")));
        }
        create(path)?;
    }
    let connection = Connection::open(path.join(DATABASE))?;
    let version = check(&connection)?;
    // FULL syncs the log at each commit, so a grant is on disk before it is sent.
    connection.execute_batch("PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL; PRAGMA fullfsync = ON;")?;

    let commits: u64 = meta(&connection, "commits")?;
    if commits < expected {
        return Err(Problem::Behind { found: commits, expected });
    }
    migrate(&connection, version)?;
    let players = table::<u32, _>(&connection, "players")?.into_iter().map(|(id, record)| (MemberId(id), record));
    let open_rows = table(&connection, "usage WHERE NOT is_final")?.into_iter();
    let stored = Stored {
        cluster: meta(&connection, "cluster")?,
        players: players.collect(),
        definitions: table(&connection, "definitions")?,
        trackers: trackers(&connection, path)?,
        tombstones: table(&connection, "tombstones")?,
        forgotten: table(&connection, "forgotten")?,
        receipts: table(&connection, "receipts")?,
        usage: open_rows.map(|(epoch, row)| (Epoch(epoch), row)).collect(),
    };
    let machine = Coordinator::restore(host::now(), settings, stored);
    let machine = machine.map_err(|problem| Problem::Damaged(problem.to_string()))?;
    let cursors = table(&connection, "webhooks")?;
    Ok((Store { path: path.to_owned(), connection, high_water, commits, max_alarms, cursors }, machine))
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

/// The database gets its name only once it is whole, so an empty one under that name is damage.
fn create(path: &Path) -> Result<(), Problem> {
    let draft = path.join("coordinator.db.new");
    File::create(&draft)?;
    let connection = Connection::open(&draft)?;
    connection.execute_batch("PRAGMA journal_mode = MEMORY; PRAGMA synchronous = OFF;")?;
    connection.execute_batch(SCHEMA)?;
    connection.pragma_update(None, "application_id", APPLICATION_ID)?;
    connection.pragma_update(None, "user_version", 1)?;
    put(&connection, "meta", "cluster", Some(ClusterRecord::new(ClusterId(host::random_u64()))))?;
    put(&connection, "meta", "commits", Some(0))?;
    migrate(&connection, 1)?;
    connection.close().map_err(|(_, error)| error)?;
    File::open(&draft)?.sync_all()?;
    std::fs::rename(draft, path.join(DATABASE))?;
    Ok(File::open(path)?.sync_all()?)
}

/// Returns the version of its format.
fn check(connection: &Connection) -> Result<i64, Problem> {
    let pragma = |name| connection.pragma_query_value(None, name, |row| row.get::<_, i64>(0));
    if pragma("application_id")? != i64::from(APPLICATION_ID) {
        return Err(Problem::Damaged(format!("{DATABASE} is empty, or is not Tallyline's")));
    }
    let version = pragma("user_version")?;
    match version {
        1..=VERSION => {}
        newer if newer > VERSION => return Err(Problem::Newer(newer)),
        _ => return Err(Problem::Damaged(format!("{DATABASE} has no format version"))),
    }
    match connection.query_row("PRAGMA quick_check(1)", [], |row| row.get::<_, String>(0))? {
        verdict if verdict == "ok" => Ok(version),
        verdict => Err(Problem::Damaged(verdict.replace('\n', " "))),
    }
}

pub(super) fn meta<R: DeserializeOwned>(connection: &Connection, key: &str) -> Result<R, Problem> {
    let query = "SELECT key, value, crc FROM meta WHERE key = ?";
    connection.query_row_and_then(query, [key], decode::<String, R>).map(|(_, record)| record)
}

/// Reads half of them on another thread, since a restart waits for their JSON more than for anything else.
fn trackers(connection: &Connection, path: &Path) -> Result<BTreeMap<Name, TrackerRecord>, Problem> {
    let half = |connection: &Connection, parity| table(connection, &format!("trackers WHERE rowid % 2 = {parity}"));
    std::thread::scope(|scope| {
        let odd = scope.spawn(|| half(&Connection::open(path.join(DATABASE))?, 1));
        let mut all = half(connection, 0)?;
        all.append(&mut odd.join().expect("reading does not panic")?);
        Ok(all)
    })
}

fn table<K: FromStr + Ord, R: DeserializeOwned>(
    connection: &Connection,
    rows: &str,
) -> Result<BTreeMap<K, R>, Problem> {
    connection
        .prepare(&format!("SELECT CAST(key AS TEXT), value, crc FROM {rows}"))?
        .query_and_then([], decode)?
        .collect()
}
