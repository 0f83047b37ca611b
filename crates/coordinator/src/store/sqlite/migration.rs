//! Bringing a database of an earlier format up to date, all or nothing.

use rusqlite::Connection;
use tallyline_protocol::coordinator::stored::ClusterRecord;
use tallyline_wire::host;

use super::{meta, put};
use crate::store::row::{CLUSTER, Row, Table};
use crate::store::{Problem, VERSION};

type Step = fn(&Connection) -> Result<(), Problem>;

/// Each step takes a database from one version to the next, starting at 1. A new field with a default needs no work.
const STEPS: [Step; VERSION as usize - 1] = [to_version_2, |_| Ok(())];

pub(super) fn migrate(connection: &Connection, version: i64) -> Result<(), Problem> {
    if version < VERSION {
        let transaction = connection.unchecked_transaction()?;
        STEPS[version as usize - 1..].iter().try_for_each(|step| step(&transaction))?;
        transaction.pragma_update(None, "user_version", VERSION)?;
        transaction.commit()?;
    }
    Ok(())
}

fn to_version_2(connection: &Connection) -> Result<(), Problem> {
    connection.execute_batch(
        "CREATE TABLE tombstones (key TEXT PRIMARY KEY, value TEXT NOT NULL, crc INTEGER NOT NULL);
         CREATE TABLE receipts   (key TEXT PRIMARY KEY, value TEXT NOT NULL, crc INTEGER NOT NULL);
         CREATE TABLE forgotten  (key TEXT PRIMARY KEY, value TEXT NOT NULL, crc INTEGER NOT NULL);
         CREATE TABLE usage (
             key INTEGER PRIMARY KEY, value TEXT NOT NULL, crc INTEGER NOT NULL,
             tracker TEXT NOT NULL, ended_ms INTEGER NOT NULL, expires_ms INTEGER NOT NULL, is_final INTEGER NOT NULL
         );
         CREATE INDEX usage_by_end     ON usage (ended_ms);
         CREATE INDEX usage_by_tracker ON usage (tracker, ended_ms);
         CREATE INDEX usage_by_expiry  ON usage (expires_ms);
         CREATE INDEX usage_not_final  ON usage (key) WHERE NOT is_final;",
    )?;
    // An idle coordinator of version 1 did not store the time, so what it left is no ground for doubting the clock.
    let Some(mut cluster) = meta::<ClusterRecord>(connection, CLUSTER)? else { return Ok(()) };
    cluster.wall_ms = cluster.wall_ms.max(host::now().wall_ms);
    Ok(put(connection, &[Row::new(Table::Meta, CLUSTER, &cluster)]).map(drop)?)
}
