//! The history. Its rows have columns to search by beside the record, since they are never all in memory.

use rusqlite::{Connection, named_params, params};
use tallyline_protocol::Name;
use tallyline_protocol::coordinator::Usage;

use super::{Problem, Store, StoreError, checksum, decode};

pub(super) const SCHEMA: &str = "
    CREATE TABLE usage (
        key INTEGER PRIMARY KEY, value TEXT NOT NULL, crc INTEGER NOT NULL,
        tracker TEXT NOT NULL, ended_ms INTEGER NOT NULL, expires_ms INTEGER NOT NULL, is_final INTEGER NOT NULL
    );
    CREATE INDEX usage_by_end     ON usage (ended_ms);
    CREATE INDEX usage_by_tracker ON usage (tracker, ended_ms);
    CREATE INDEX usage_by_expiry  ON usage (expires_ms);
    CREATE INDEX usage_not_final  ON usage (key) WHERE NOT is_final;
";

/// How many rows one commit drops for their age.
const EXPIRIES_PER_COMMIT: u64 = 2000;

/// How many rows one read looks at, so that a search through a long history holds up no grant.
const ROWS_PER_READ: usize = 20_000;

/// A place in the history, which is in order of `ended_ms` and then of epoch.
pub(crate) type Place = (u64, u64);

/// Which rows to read.
#[derive(Clone, Debug)]
pub(crate) struct UsageFilter {
    pub tracker: Option<Name>,
    /// Text that the name must hold.
    pub search: String,
    pub after: Place,
    pub to_ms: u64,
}

pub(super) fn put(connection: &Connection, row: &Usage) -> rusqlite::Result<()> {
    // A read or a refusal is enough to give a player a part in a count, and nobody bills for that.
    if row.is_final() && row.at_least() == 0 {
        return super::put(connection, "usage", &row.epoch.0.to_string(), None::<()>);
    }
    let value = serde_json::to_string(row).expect("it has only string keys");
    let crc = checksum(&row.epoch.0.to_string(), &value);
    let upsert = "INSERT INTO usage VALUES (?1, ?2, ?3, ?4, ?5, ?6, ?7)
                  ON CONFLICT DO UPDATE SET value = ?2, crc = ?3, is_final = ?7";
    let values = params![row.epoch.0, value, crc, &*row.tracker, row.ended_ms, row.expires_ms, row.is_final()];
    connection.prepare_cached(upsert)?.execute(values).map(drop)
}

impl Store {
    /// Up to `limit` rows that have not expired by `wall_ms`, oldest first, and the place to go on from if the read
    /// has stopped short of the end.
    pub fn usage(
        &self,
        filter: &UsageFilter,
        wall_ms: u64,
        limit: usize,
    ) -> Result<(Vec<Usage>, Option<Place>), StoreError> {
        let read = || {
            let of_tracker = if filter.tracker.is_some() { "tracker = :tracker" } else { ":tracker IS NULL" };
            let mut statement = self.connection.prepare_cached(&format!(
                "SELECT CAST(key AS TEXT), value, crc, ended_ms, key, instr(tracker, :search) AND expires_ms > :now
                 FROM usage WHERE {of_tracker} AND ended_ms = :ended AND key > :key AND ended_ms <= :to
                 UNION ALL
                 SELECT CAST(key AS TEXT), value, crc, ended_ms, key, instr(tracker, :search) AND expires_ms > :now
                 FROM usage WHERE {of_tracker} AND ended_ms > :ended AND ended_ms <= :to
                 ORDER BY ended_ms, key"
            ))?;
            let mut rows = statement.query(named_params! {
                ":tracker": filter.tracker.as_deref(), ":search": filter.search, ":now": wall_ms,
                ":ended": filter.after.0, ":key": filter.after.1, ":to": filter.to_ms,
            })?;
            let (mut found, mut seen) = (Vec::new(), 0);
            while let Some(row) = rows.next()? {
                if row.get(5)? {
                    found.push(decode::<u64, Usage>(row)?.1);
                }
                seen += 1;
                if found.len() == limit || seen == ROWS_PER_READ {
                    return Ok((found, Some((row.get(3)?, row.get(4)?))));
                }
            }
            Ok::<_, Problem>((found, None))
        };
        read().map_err(|problem| self.error(problem))
    }

    /// Erases the rows of `tracker`, and returns how many there were.
    pub fn erase_usage(&mut self, tracker: &Name) -> Result<u64, StoreError> {
        let mut deleted = 0;
        self.transact(|connection| {
            deleted = connection.execute("DELETE FROM usage WHERE tracker = ?", [&**tracker])?;
            Ok(())
        })?;
        Ok(deleted as u64)
    }

    /// Drops some of the rows that have expired by `wall_ms`.
    pub fn expire_usage(&mut self, wall_ms: u64) -> Result<(), StoreError> {
        const EXPIRED: &str = "SELECT key FROM usage WHERE expires_ms <= ? LIMIT ?";
        let is_due = self.connection.prepare_cached(EXPIRED).and_then(|mut query| query.exists([wall_ms, 1]));
        if !is_due.map_err(|error| self.error(error.into()))? {
            return Ok(());
        }
        let delete = format!("DELETE FROM usage WHERE key IN ({EXPIRED})");
        self.transact(|connection| connection.execute(&delete, [wall_ms, EXPIRIES_PER_COMMIT]).map(drop))
    }
}
