//! The tables, which the first coordinator makes.

use std::time::Duration;

use super::client::{Session, literal};
use crate::store::{FIRST_SHARED_VERSION, Problem, VERSION};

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

/// The tables with one row and no primary key.
const KEYLESS: [&str; 2] = ["@owner", "@lease"];

/// A change to a table holds a leader up while it waits for its lock, so it does not wait long.
const LOCK_TIMEOUT_MS: u64 = 200;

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
        Some(FIRST_SHARED_VERSION..=VERSION) => KEYLESS.into_iter().try_for_each(|table| give_identity(session, table)),
        Some(newer) if newer > VERSION => Err(Problem::Newer(newer)),
        _ => Err(Problem::Damaged("it has no format version".into())),
    }
}

/// PostgreSQL refuses to update a published table that has no *replica identity*. Every build can use a table that has
/// one, so this is no part of the format. Until the table is published, a failure here does no harm.
fn give_identity(session: &mut Session, table: &str) -> Result<(), Problem> {
    let table = session.server.sql(table);
    let look = format!(
        "SELECT EXISTS (
             SELECT FROM pg_publication_tables JOIN pg_publication USING (pubname)
             WHERE pubupdate AND schemaname = nspname AND tablename = relname
         )
         FROM pg_class c JOIN pg_namespace n ON n.oid = relnamespace
         WHERE c.oid = to_regclass({}) AND relreplident IN ('d', 'n')
             AND NOT EXISTS (SELECT FROM pg_index WHERE indrelid = c.oid AND indisprimary AND relreplident = 'd')",
        literal(&table)
    );
    let Some(is_published) = session.script(TIMEOUT, &look)?.map(|row| row[0] == "t") else { return Ok(()) };
    let change = format!("ALTER TABLE {table} REPLICA IDENTITY FULL");
    match session.script(TIMEOUT, &format!("SET LOCAL lock_timeout = {LOCK_TIMEOUT_MS}; {change}")) {
        Ok(_) => Ok(()),
        Err(Problem::Refused(cause)) if is_published => Err(Problem::Refused(format!(
            "{cause}, and a publication keeps that table from being updated: have its owner run {change}"
        ))),
        Err(problem) if is_published => Err(problem),
        Err(problem) => {
            tracing::warn!(%problem, "before the database gets a publication, have the tables' owner run {change}");
            Ok(())
        }
    }
}
