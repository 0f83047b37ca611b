//! The coordinator's data folder: `coordinator.db` (SQLite) and `high-water`.
//!
//! Each table maps a key to a record in JSON, so the `sqlite3` shell can read it. Each row carries a CRC-32, because
//! SQLite checks the shape of its pages and not what they say.

mod migration;
mod opening;
#[cfg(test)]
mod tests;
mod usage;

use std::collections::BTreeMap;
use std::fs::File;
use std::os::unix::fs::FileExt;
use std::path::PathBuf;

use rusqlite::{Connection, Row, params};
use serde::Serialize;
use serde::de::DeserializeOwned;
use tallyline_protocol::Name;
use tallyline_protocol::coordinator::Alarm;
use tallyline_protocol::coordinator::stored::Writes;

pub(crate) use self::usage::{Place, UsageFilter};

/// The version of the folder's format.
const VERSION: i64 = 2;

/// The data folder cannot be used.
#[derive(Debug, thiserror::Error)]
#[error("the data folder {path:?} {problem}")]
pub struct StoreError {
    path: PathBuf,
    problem: Problem,
}

#[derive(Debug, thiserror::Error)]
enum Problem {
    #[error("cannot be read or written: {0}")]
    Io(#[from] std::io::Error),
    #[error("cannot be read or written: {0}")]
    Sqlite(rusqlite::Error),
    #[error("is in use by another coordinator: stop that one, or choose another --data-dir")]
    InUse,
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

#[derive(Debug)]
pub(crate) struct Store {
    path: PathBuf,
    connection: Connection,
    /// Holds the folder's lock, and the number of commits. SQLite takes a damaged log for one that was never finished,
    /// and rolls back in silence. This file shows when it has.
    high_water: File,
    commits: u64,
    max_alarms: u64,
    /// The last alarm that each webhook has accepted.
    cursors: BTreeMap<Name, u64>,
}

fn checksum(key: &str, value: &str) -> u32 {
    let mut hasher = crc32fast::Hasher::new();
    [key, "\0", value].iter().for_each(|part| hasher.update(part.as_bytes()));
    hasher.finalize()
}

/// Writes a record, or with `None` deletes it.
fn put(connection: &Connection, table: &str, key: &str, record: Option<impl Serialize>) -> rusqlite::Result<()> {
    let Some(record) = record else {
        return connection.prepare_cached(&format!("DELETE FROM {table} WHERE key = ?"))?.execute([key]).map(drop);
    };
    let value = serde_json::to_string(&record).expect("records have only string keys");
    let upsert = format!("INSERT INTO {table} VALUES (?1, ?2, ?3) ON CONFLICT DO UPDATE SET value = ?2, crc = ?3");
    connection.prepare_cached(&upsert)?.execute(params![key, value, checksum(key, &value)]).map(drop)
}

/// Reads a row of `key AS TEXT, value, crc`.
fn decode<K: std::str::FromStr, R: DeserializeOwned>(row: &Row<'_>) -> Result<(K, R), Problem> {
    let text = |index| row.get_ref(index)?.as_str().map_err(rusqlite::Error::from);
    let (key, value) = (text(0)?, text(1)?);
    let damaged = |problem: &str| Problem::Damaged(format!("the record {} {problem}", tallyline_protocol::quoted(key)));
    if checksum(key, value) != row.get::<_, u32>(2)? {
        return Err(damaged("fails its checksum"));
    }
    key.parse().ok().zip(serde_json::from_str(value).ok()).ok_or_else(|| damaged("cannot be read"))
}

impl Store {
    fn error(&self, problem: Problem) -> StoreError {
        StoreError { path: self.path.clone(), problem }
    }

    /// Makes `writes` durable, all or none.
    pub fn commit(&mut self, writes: &Writes<'_>) -> Result<(), StoreError> {
        let undelivered = self.cursors.values().min().copied().unwrap_or(u64::MAX);
        let expired = writes.cluster().last_alarm.saturating_sub(self.max_alarms).min(undelivered);
        self.transact(|connection| {
            put(connection, "meta", "cluster", Some(writes.cluster()))?;
            writes.players().try_for_each(|(id, record)| put(connection, "players", &id.0.to_string(), record))?;
            for (fingerprint, last_order) in writes.forgotten() {
                put(connection, "forgotten", &fingerprint.to_string(), Some(last_order))?;
            }
            writes.usage().try_for_each(|row| usage::put(connection, row))?;
            writes.definitions().try_for_each(|(name, record)| put(connection, "definitions", name, record))?;
            writes.trackers().try_for_each(|(name, record)| put(connection, "trackers", name, record))?;
            writes.tombstones().try_for_each(|(name, number)| put(connection, "tombstones", name, number))?;
            writes.receipts().try_for_each(|(key, receipt)| put(connection, "receipts", key, receipt))?;
            for alarm in writes.alarms() {
                put(connection, "alarms", &alarm.seq.to_string(), Some(alarm))?;
            }
            if !writes.alarms().is_empty() {
                connection.prepare_cached("DELETE FROM alarms WHERE key <= ?")?.execute([expired])?;
            }
            Ok(())
        })
    }

    fn transact(&mut self, write: impl FnOnce(&Connection) -> rusqlite::Result<()>) -> Result<(), StoreError> {
        self.commits += 1;
        let transact = || {
            let transaction = self.connection.unchecked_transaction()?;
            write(&transaction)?;
            put(&transaction, "meta", "commits", Some(self.commits))?;
            transaction.commit()?;
            // Written after the commit and never synced, so it can lag and cannot lead.
            Ok(self.high_water.write_all_at(format!("{:020}\n", self.commits).as_bytes(), 0)?)
        };
        transact().map_err(|problem| self.error(problem))
    }

    /// Up to `limit` alarms after number `after`, oldest first.
    pub fn alarms(&self, after: u64, limit: u64) -> Result<Vec<Alarm>, StoreError> {
        let read = || {
            let query = "SELECT CAST(key AS TEXT), value, crc FROM alarms WHERE key > ? ORDER BY key LIMIT ?";
            let mut statement = self.connection.prepare_cached(query)?;
            let rows = statement.query_and_then([after.min(i64::MAX as u64), limit], decode::<u64, Alarm>)?;
            rows.map(|row| row.map(|(_, alarm)| alarm)).collect::<Result<_, Problem>>()
        };
        read().map_err(|problem| self.error(problem))
    }

    /// Keeps a cursor for each of `webhooks` and no others. A new one starts after `last_alarm`.
    pub fn keep_cursors(&mut self, webhooks: &[Name], last_alarm: u64) -> Result<Vec<u64>, StoreError> {
        let cursors: Vec<_> = webhooks.iter().map(|name| *self.cursors.get(name).unwrap_or(&last_alarm)).collect();
        let kept = BTreeMap::from_iter(webhooks.iter().cloned().zip(cursors.iter().copied()));
        for (webhook, &cursor) in self.cursors.iter().filter(|(name, _)| !kept.contains_key(*name)) {
            if cursor < last_alarm {
                tracing::warn!(?webhook, alarms = last_alarm - cursor, "a webhook is removed with alarms undelivered");
            }
        }
        if kept != self.cursors {
            self.transact(|connection| {
                connection.execute("DELETE FROM webhooks", [])?;
                kept.iter().try_for_each(|(name, cursor)| put(connection, "webhooks", name, Some(cursor)))
            })?;
            self.cursors = kept;
        }
        Ok(cursors)
    }

    /// The webhooks that have a cursor.
    pub fn webhooks(&self) -> impl Iterator<Item = &Name> {
        self.cursors.keys()
    }

    /// Notes that the webhook has accepted the alarms up to `seq`.
    pub fn advance_cursor(&mut self, webhook: &Name, seq: u64) -> Result<(), StoreError> {
        let Some(cursor) = self.cursors.get_mut(webhook).filter(|cursor| **cursor < seq) else { return Ok(()) };
        *cursor = seq;
        self.transact(|connection| put(connection, "webhooks", webhook, Some(seq)))
    }

    /// How many alarms the slowest webhook has yet to get.
    pub fn backlog(&self, last_alarm: u64) -> u64 {
        self.cursors.values().min().map_or(0, |&cursor| last_alarm.saturating_sub(cursor))
    }
}
