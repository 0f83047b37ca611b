//! The tables, which the first coordinator makes.

use std::time::Duration;

use super::client::{Session, literal};
use crate::store::{Problem, VERSION};

const TIMEOUT: Duration = Duration::from_secs(10);

/// Coordinators that start together take turns under this advisory lock.
const LOCK: i64 = i64::from_be_bytes(*b"Tallylin");

/// The lease has a row of its own, so that a long commit never holds up its renewal.
const TABLES: &str = r#"
    CREATE TABLE IF NOT EXISTS @owner (format integer NOT NULL, token bigint NOT NULL, commits bigint NOT NULL);
    CREATE TABLE IF NOT EXISTS @lease (token bigint NOT NULL, leader text NOT NULL, expires timestamptz NOT NULL);
    CREATE TABLE IF NOT EXISTS @records (
        kind text COLLATE "C", key text COLLATE "C", value text NOT NULL, crc bigint NOT NULL, PRIMARY KEY (kind, key)
    ) WITH (fillfactor = 60);
    CREATE TABLE IF NOT EXISTS @alarms (key bigint PRIMARY KEY, value text NOT NULL, crc bigint NOT NULL);
    CREATE TABLE IF NOT EXISTS @usage (
        key bigint PRIMARY KEY, value text NOT NULL, crc bigint NOT NULL,
        tracker text COLLATE "C" NOT NULL, ended_ms bigint NOT NULL, expires_ms bigint NOT NULL, is_final boolean NOT NULL
    );
    CREATE INDEX IF NOT EXISTS tallyline_usage_by_end     ON @usage (ended_ms, key);
    CREATE INDEX IF NOT EXISTS tallyline_usage_by_tracker ON @usage (tracker, ended_ms, key);
    CREATE INDEX IF NOT EXISTS tallyline_usage_by_expiry  ON @usage (expires_ms);
    CREATE INDEX IF NOT EXISTS tallyline_usage_not_final  ON @usage (key) WHERE NOT is_final;
    INSERT INTO @lease SELECT 0, '', '-infinity' WHERE NOT EXISTS (SELECT FROM @lease);
"#;

/// Checks the format, and makes the tables if there are none and `may_create`.
pub(super) fn prepare(session: &mut Session, may_create: bool) -> Result<(), Problem> {
    let server = session.server.clone();
    let (schema, owner) = (literal(&server.schema()), literal(&server.sql("@owner")));
    let look = format!("SELECT current_setting('server_encoding'), to_regnamespace({schema}), to_regclass({owner})");
    let found = session.script(TIMEOUT, &look)?.unwrap_or_default();
    let [encoding, schema, owner] = &found[..] else { return Err(Problem::Away("it gave no answer".into())) };
    if !matches!(&**encoding, "UTF8" | "SQL_ASCII") {
        return Err(Problem::Unusable(format!("its encoding is {encoding}, and names need UTF8")));
    }
    if owner.is_empty() && !may_create {
        return Err(Problem::Empty);
    } else if owner.is_empty() {
        // This needs a right on the whole database, even if the schema exists.
        let schema =
            if schema.is_empty() { format!("CREATE SCHEMA IF NOT EXISTS {};", server.schema()) } else { String::new() };
        let owner = format!("INSERT INTO @owner SELECT {VERSION}, 0, 0 WHERE NOT EXISTS (SELECT FROM @owner)");
        let turn = format!("SET TRANSACTION ISOLATION LEVEL READ COMMITTED; SELECT pg_advisory_xact_lock({LOCK});");
        session.script(TIMEOUT, &format!("{turn} {schema} {}", server.sql(&format!("{TABLES} {owner}"))))?;
    }
    match session.script(TIMEOUT, &server.sql("SELECT format FROM @owner"))?.and_then(|row| row[0].parse().ok()) {
        Some(VERSION) => Ok(()),
        Some(newer) if newer > VERSION => Err(Problem::Newer(newer)),
        _ => Err(Problem::Damaged("it has no format version".into())),
    }
}
