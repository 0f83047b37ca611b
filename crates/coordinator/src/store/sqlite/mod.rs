//! The data folder, which has `coordinator.db` and `high-water`, and backups, which are such a database alone.

mod migration;
mod opening;

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::path::PathBuf;
use std::sync::{Arc, Mutex};

pub(crate) use opening::open_folder;
pub(super) use opening::{Draft, begin_backup, open_unused_folder, open_used_folder, read_backup};
use rusqlite::{Connection, OpenFlags, Params, named_params, params};
use serde::de::DeserializeOwned;

use super::row::{Batch, EXPIRIES_PER_COMMIT, Row, Table};
use super::{Problem, Query, Reader, Sink, Writer};

/// The key in [`Table::Meta`] of the number of commits.
const COMMITS: &str = "commits";

/// The key of the number of rows that a start needs. Each row has a checksum, and this shows when damage has hidden one.
const ROWS: &str = "rows";

#[derive(Debug)]
struct Database {
    connection: Connection,
    /// Holds a folder's lock, and the number of commits. SQLite takes a damaged log for one that was never finished,
    /// and rolls back in silence. This file shows when it has.
    high_water: Option<File>,
    commits: u64,
    rows: u64,
    readers: Arc<Readers>,
}

impl Drop for Database {
    /// The last connection to close folds the log into the database.
    fn drop(&mut self) {
        self.readers.idle.lock().expect("nothing panics under it").clear();
    }
}

/// Whether the table's rows are among the [`ROWS`].
fn is_counted(table: Table) -> bool {
    Table::Meta < table && table < Table::Alarms
}

/// Returns how many it has added to the [`ROWS`].
fn put(connection: &Connection, rows: &[Row]) -> rusqlite::Result<u64> {
    let mut added = 0;
    for rows in rows.chunk_by(|a, b| a.table == b.table) {
        let table = rows[0].table.name();
        let mut update =
            connection.prepare_cached(&format!("UPDATE {table} SET value = ?2, crc = ?3 WHERE key = ?1"))?;
        let mut insert = connection.prepare_cached(&format!("INSERT INTO {table} VALUES (?1, ?2, ?3)"))?;
        for row in rows {
            if update.execute(params![row.key, row.value, row.crc])? == 0 {
                insert.execute(params![row.key, row.value, row.crc])?;
                added += u64::from(is_counted(row.table));
            }
        }
    }
    Ok(added)
}

fn execute(connection: &Connection, statement: &str, values: impl Params) -> rusqlite::Result<u64> {
    Ok(connection.prepare_cached(statement)?.execute(values)? as u64)
}

impl Writer for Database {
    fn commit(&mut self, batch: &Batch) -> Result<u64, Problem> {
        self.commits += 1;
        let transaction = self.connection.unchecked_transaction()?;
        let mut rows = self.rows + put(&transaction, &batch.rows)?;
        for (row, it) in &batch.usage {
            let upsert = "INSERT INTO usage VALUES (?1, ?2, ?3, ?4, ?5, ?6, ?7)
                          ON CONFLICT DO UPDATE SET value = ?2, crc = ?3, is_final = ?7";
            let values = params![row.key, row.value, row.crc, &*it.tracker, it.ended_ms, it.expires_ms, it.is_final];
            execute(&transaction, upsert, values)?;
        }
        for (table, key) in &batch.deleted {
            let deleted = execute(&transaction, &format!("DELETE FROM {} WHERE key = ?", table.name()), [key])?;
            rows = rows.saturating_sub(if is_counted(*table) { deleted } else { 0 });
        }
        if let Some(seq) = batch.alarms_to {
            execute(&transaction, "DELETE FROM alarms WHERE key <= ?", [seq])?;
        }
        if let Some(wall_ms) = batch.expired_by {
            let expire = "DELETE FROM usage WHERE key IN (SELECT key FROM usage WHERE expires_ms <= ? LIMIT ?)";
            execute(&transaction, expire, [wall_ms, EXPIRIES_PER_COMMIT])?;
        }
        let erase = |tracker| execute(&transaction, "DELETE FROM usage WHERE tracker = ?", [tracker]);
        let erased = batch.erased.as_deref().map_or(Ok(0), erase)?;
        put(&transaction, &[Row::new(Table::Meta, COMMITS, &self.commits), Row::new(Table::Meta, ROWS, &rows)])?;
        transaction.commit()?;
        self.rows = rows;
        // Written after the commit and never synced, so it can lag and cannot lead.
        self.high_water.iter().try_for_each(|it| it.write_all_at(format!("{:020}\n", self.commits).as_bytes(), 0))?;
        Ok(erased)
    }

    fn commits(&self) -> u64 {
        self.commits
    }
}

#[derive(Debug)]
struct Readers {
    path: PathBuf,
    idle: Mutex<Vec<Connection>>,
}

impl Reader for Readers {
    fn read(&self, query: &Query, sink: Sink<'_>) -> Result<(), Problem> {
        let idle = || self.idle.lock().expect("nothing panics under it");
        let connection = idle().pop();
        let connection =
            connection.map_or_else(|| Connection::open_with_flags(&self.path, OpenFlags::SQLITE_OPEN_READ_ONLY), Ok)?;
        read(&*connection.unchecked_transaction()?, query, sink)?;
        idle().push(connection);
        Ok(())
    }
}

fn read(connection: &Connection, query: &Query, sink: Sink<'_>) -> Result<(), Problem> {
    match query {
        Query::Everything => Table::ALL.into_iter().try_for_each(|(table, _)| select(connection, table, "", [], sink)),
        Query::State => {
            let mut tables = Table::ALL.into_iter().filter(|&(table, _)| table < Table::Alarms);
            let mut found = 0;
            tables.try_for_each(|(table, _)| {
                select(connection, table, "", [], &mut |row| sink(row).map(|()| found += u64::from(is_counted(table))))
            })?;
            if let Some(expected) = meta::<u64>(connection, ROWS)?.filter(|&expected| expected != found) {
                return Err(Problem::Damaged(format!("a record is missing or doubled: it has {found}, of {expected}")));
            }
            select(connection, Table::Usage, "WHERE NOT is_final", [], sink)
        }
        &Query::Alarms { after, limit } => {
            select(connection, Table::Alarms, "WHERE key > ? ORDER BY key LIMIT ?", [after, limit], sink)
        }
        &Query::Expired(wall_ms) => select(connection, Table::Usage, "WHERE expires_ms <= ? LIMIT 1", [wall_ms], sink),
        Query::Usage(filter) => {
            let of_tracker = if filter.tracker.is_some() { "tracker = :tracker" } else { ":tracker IS NULL" };
            let wanted = format!("{of_tracker} AND instr(tracker, :search) AND expires_ms > :now AND ended_ms <= :to");
            // With one condition on both columns, each page would pass all earlier rows of its moment again.
            let rest = format!(
                "WHERE {wanted} AND ended_ms = :ended AND key > :key
                 UNION ALL SELECT key, value, crc, ended_ms FROM usage WHERE {wanted} AND ended_ms > :ended
                 ORDER BY ended_ms, key LIMIT :limit"
            );
            let values = named_params! {
                ":tracker": filter.tracker.as_deref(), ":search": filter.search, ":now": filter.wall_ms,
                ":ended": filter.after.0, ":key": filter.after.1, ":to": filter.to_ms, ":limit": filter.limit,
            };
            select(connection, Table::Usage, &rest, values, sink)
        }
    }
}

fn select(
    connection: &Connection,
    table: Table,
    rest: &str,
    values: impl Params,
    sink: Sink<'_>,
) -> Result<(), Problem> {
    let more = if table == Table::Usage { ", ended_ms" } else { "" };
    let mut statement =
        connection.prepare_cached(&format!("SELECT key, value, crc{more} FROM {} {rest}", table.name()))?;
    let mut rows = statement.query(values)?;
    while let Some(row) = rows.next()? {
        let key = row.get(0).or_else(|_| row.get(0).map(|number: i64| number.to_string()))?;
        sink(Row { table, key, value: row.get(1)?, crc: row.get(2)? })?;
    }
    Ok(())
}

fn meta<R: DeserializeOwned>(connection: &Connection, key: &str) -> Result<Option<R>, Problem> {
    let mut record = None;
    select(connection, Table::Meta, "WHERE key = ?", [key], &mut |row| {
        row.decode::<String, R>().map(|it| record = Some(it.1))
    })?;
    Ok(record)
}
