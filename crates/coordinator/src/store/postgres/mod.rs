//! A store on PostgreSQL, which any number of coordinators share and one leads.
//!
//! Each commit is one statement. It starts with the *fence*: an update of the owner's row, on the condition that the row
//! has this leader's token and its count of commits. Every other write is joined to that update, so a leader that has
//! been replaced, or whose database has gone back in time, writes nothing.
//!
//! Each read is one statement too, and brings the owner's row along. A connection may lead to any server, so the leader
//! believes no answer that lacks its token or one of its commits.

mod client;
mod election;
mod endpoint;
mod schema;
mod server;
mod tls;
mod url;

use std::pin::pin;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

pub(crate) use election::{Candidate, DEFAULT_LEASE, Election, Lease, POLL};
use futures_util::StreamExt;
use tokio_postgres::types::{ToSql, Type};
pub use url::{DatabaseUrl, UrlError};

use self::client::Session;
use self::election::Renewal;
use self::server::Server;
use super::row::{Batch, EXPIRIES_PER_COMMIT, Row, Table};
use super::{Problem, Query, Reader, Sink, UsageFilter, Writer};

/// How long the database may be silent over a read or a commit, and how much longer for each row of a commit.
const PATIENCE: Duration = Duration::from_secs(10);
const PATIENCE_PER_ROW: Duration = Duration::from_millis(1);

const ROWS_PER_CHUNK: usize = 1024;

/// A grant must be on disk before it is sent, whatever the database's default.
const DURABLY: &str =
    "set_config('synchronous_commit', replace(current_setting('synchronous_commit'), 'off', 'on'), true)";

/// A statement, and the values that it is given.
#[derive(Default)]
struct Statement<'a> {
    text: String,
    values: Vec<(Box<dyn ToSql + Sync + 'a>, Type)>,
}

impl<'a> Statement<'a> {
    /// Returns what stands for `value` in the text.
    fn bind(&mut self, value: impl ToSql + Sync + 'a, kind: Type) -> String {
        self.values.push((Box::new(value), kind));
        format!("${}", self.values.len())
    }

    fn number(&mut self, value: u64) -> String {
        self.bind(value as i64, Type::INT8)
    }

    fn texts(&mut self, values: impl Iterator<Item = &'a str>) -> String {
        self.bind(Vec::from_iter(values), Type::TEXT_ARRAY)
    }

    fn numbers(&mut self, values: impl Iterator<Item = u64>) -> String {
        self.bind(Vec::from_iter(values.map(|value| value as i64)), Type::INT8_ARRAY)
    }

    /// The keys, values and checksums of `rows`, as three arrays.
    fn rows(&mut self, rows: impl Iterator<Item = &'a Row> + Clone) -> String {
        let (keys, values) =
            (self.texts(rows.clone().map(|row| &*row.key)), self.texts(rows.clone().map(|row| &*row.value)));
        format!("{keys}, {values}, {}", self.numbers(rows.map(|row| row.crc.into())))
    }

    fn add_step(&mut self, name: &str, step: &str) {
        self.text += &format!(", {name} AS ({step})");
    }

    /// Runs it without preparing it by name, and hands over the rows as they come. `each` is called outside the
    /// session's runtime, so it may block.
    fn run(
        &self,
        session: &mut Session,
        patience: Duration,
        mut each: impl FnMut(tokio_postgres::Row) -> Result<(), Problem>,
    ) -> Result<(), Problem> {
        let values = self.values.iter().map(|(value, kind)| (&**value as &(dyn ToSql + Sync), kind.clone()));
        let rows = session.run(patience, async |client| Ok(client.query_typed_raw(&self.text, values).await?))?;
        let mut chunks = pin!(rows.ready_chunks(ROWS_PER_CHUNK));
        while let Some(rows) = session
            .run(patience, async |_| Ok(chunks.next().await.map(Result::<Vec<_>, _>::from_iter).transpose()?))?
        {
            rows.into_iter().try_for_each(&mut each)?;
        }
        Ok(())
    }
}

/// What the owner's row must say, as far as this leader knows.
#[derive(Debug)]
struct Fence {
    token: i64,
    /// Those that it took over, and those of its own that have been acknowledged.
    commits: AtomicU64,
}

#[derive(Debug)]
struct Leader {
    session: Session,
    fence: Arc<Fence>,
    renewal: Renewal,
}

impl Leader {
    fn statement<'a>(&self, batch: &'a Batch) -> Statement<'a> {
        const FENCED: &str = "EXISTS (SELECT FROM fence)";
        const UPDATE: &str = "DO UPDATE SET value = excluded.value, crc = excluded.crc";
        let (token, commits) = (self.fence.token, self.commits());
        let fence = format!("UPDATE @owner SET commits = commits + 1 WHERE token = {token} AND commits = {commits}");
        let mut it = Statement { text: format!("WITH fence AS ({fence} RETURNING {DURABLY})"), values: Vec::new() };
        let records = batch.rows.iter().filter(|row| row.table != Table::Alarms);
        if records.clone().next().is_some() {
            let (kinds, rows) = (it.texts(records.clone().map(|row| row.table.name())), it.rows(records));
            it.add_step("records", &format!("INSERT INTO @records SELECT * FROM unnest({kinds}, {rows}) WHERE {FENCED} ON CONFLICT (kind, key) {UPDATE}"));
        }
        let alarms = batch.rows.iter().filter(|row| row.table == Table::Alarms);
        if alarms.clone().next().is_some() {
            let rows = format!("unnest({}) new (key, value, crc)", it.rows(alarms));
            it.add_step(
                "alarms",
                &format!("INSERT INTO @alarms SELECT key::bigint, value, crc FROM {rows} WHERE {FENCED}"),
            );
        }
        if !batch.usage.is_empty() {
            let (rows, columns) =
                (it.rows(batch.usage.iter().map(|(row, _)| row)), batch.usage.iter().map(|(_, it)| it));
            let trackers = it.texts(columns.clone().map(|it| &*it.tracker));
            let (ends, expiries) = (
                it.numbers(columns.clone().map(|it| it.ended_ms)),
                it.numbers(columns.clone().map(|it| it.expires_ms)),
            );
            let finals = it.bind(Vec::from_iter(columns.map(|it| it.is_final)), Type::BOOL_ARRAY);
            let step = format!(
                "INSERT INTO @usage SELECT key::bigint, value, crc, tracker, ended, expires, is_final
                 FROM unnest({rows}, {trackers}, {ends}, {expiries}, {finals})
                     new (key, value, crc, tracker, ended, expires, is_final)
                 WHERE {FENCED} ON CONFLICT (key) {UPDATE}, is_final = excluded.is_final"
            );
            it.add_step("usage", &step);
        }
        for (table, name) in Table::ALL.into_iter().filter(|&(table, _)| batch.deleted.iter().any(|it| it.0 == table)) {
            let keys = it.texts(batch.deleted.iter().filter(|it| it.0 == table).map(|(_, key)| &**key));
            let rows = match table {
                Table::Usage => format!("@usage WHERE key = ANY ({keys}::bigint[])"),
                _ => format!("@records WHERE kind = '{name}' AND key = ANY ({keys})"),
            };
            it.add_step(&format!("deleted_{name}"), &format!("DELETE FROM {rows} AND {FENCED}"));
        }
        if let Some(seq) = batch.alarms_to {
            it.add_step("trimmed", &format!("DELETE FROM @alarms WHERE key <= {seq} AND {FENCED}"));
        }
        if let Some(wall_ms) = batch.expired_by {
            let keys = format!("SELECT key FROM @usage WHERE expires_ms <= {wall_ms} LIMIT {EXPIRIES_PER_COMMIT}");
            it.add_step("expired", &format!("DELETE FROM @usage WHERE key IN ({keys}) AND {FENCED}"));
        }
        let mut erased = "0::bigint";
        if let Some(tracker) = &batch.erased {
            let tracker = it.bind(&**tracker, Type::TEXT);
            it.add_step("erased", &format!("DELETE FROM @usage WHERE tracker = {tracker} AND {FENCED} RETURNING 1"));
            erased = "(SELECT count(*) FROM erased)";
        }
        it.text = self.session.server.sql(&format!("{} SELECT {erased} FROM fence", it.text));
        it
    }

    fn try_to_commit(&mut self, statement: &Statement<'_>, patience: Duration) -> Result<u64, Problem> {
        let mut erased = None;
        statement.run(&mut self.session, patience, |row| {
            Ok(row.try_get(0).map(|rows: i64| erased = Some(rows as u64))?)
        })?;
        if let Some(erased) = erased {
            return Ok(erased);
        }
        // An earlier try, whose answer was lost, may have passed the fence. The write waits until a replica has it too.
        let (token, expected) = (self.fence.token, self.commits());
        let wait = format!("UPDATE @owner SET commits = commits WHERE token = {token} RETURNING {DURABLY}");
        let look = self.session.server.sql(&format!("{wait}; SELECT commits, token = {token} FROM @owner"));
        let row = self.session.script(patience, &look)?.unwrap_or_default();
        match (row.first().and_then(|it| it.parse().ok()), row.get(1).is_some_and(|it| it == "t")) {
            (Some(found), true) if found == expected + 1 => Ok(0),
            (Some(found), _) if found < expected => Err(Problem::Rewound { found, expected }),
            _ => Err(Problem::Deposed),
        }
    }
}

impl Writer for Leader {
    fn commit(&mut self, batch: &Batch) -> Result<u64, Problem> {
        let (statement, patience) = (self.statement(batch), PATIENCE + PATIENCE_PER_ROW * batch.len() as u32);
        let mut first_failure: Option<Instant> = None;
        while self.renewal.lease.holds() {
            match self.try_to_commit(&statement, patience) {
                Err(Problem::Away(cause)) if first_failure.is_none_or(|at| at.elapsed() < self.renewal.length) => {
                    if first_failure.is_none() {
                        tracing::warn!(cause, "a commit has no answer, and is tried again");
                    }
                    std::thread::sleep(first_failure.get_or_insert_with(Instant::now).elapsed().min(POLL));
                }
                result => return result.inspect(|_| _ = self.fence.commits.fetch_add(1, SeqCst)),
            }
        }
        Err(Problem::Lapsed)
    }

    fn commits(&self) -> u64 {
        self.fence.commits.load(SeqCst)
    }
}

#[derive(Debug)]
struct Readers {
    server: Arc<Server>,
    fence: Arc<Fence>,
    idle: Mutex<Vec<Session>>,
}

impl Readers {
    fn new(server: Arc<Server>, fence: Arc<Fence>) -> Self {
        Self { server, fence, idle: Mutex::default() }
    }

    fn statement<'a>(&self, query: &'a Query) -> Statement<'a> {
        const RECORDS: &str = "SELECT kind, key, value, crc FROM @records";
        const ALARMS: &str = "SELECT 'alarms', key::text, value, crc FROM @alarms t";
        const USAGE: &str = "SELECT 'usage', key::text, value, crc FROM @usage t";
        let mut it = Statement::default();
        let text = match query {
            Query::State => format!("{RECORDS} UNION ALL {USAGE} WHERE NOT is_final"),
            Query::Everything => format!("{RECORDS} UNION ALL {ALARMS} UNION ALL {USAGE}"),
            Query::Alarms { after, limit } => format!("{ALARMS} WHERE key > {after} ORDER BY t.key LIMIT {limit}"),
            Query::Expired(wall_ms) => format!("{USAGE} WHERE expires_ms <= {wall_ms} ORDER BY expires_ms LIMIT 1"),
            Query::Usage(UsageFilter { tracker, search, after: (ended_ms, epoch), to_ms, wall_ms, limit }) => {
                let of_tracker = tracker.as_deref().map(|name| format!("AND tracker = {}", it.bind(name, Type::TEXT)));
                // No name holds NUL, and no text of PostgreSQL's may.
                let search = it.bind(search.replace('\0', "\t"), Type::TEXT);
                format!(
                    "{USAGE} WHERE (ended_ms, key) > ({}, {}) AND ended_ms <= {to_ms} AND expires_ms > {wall_ms}
                     AND strpos(tracker, {search}) > 0 {} ORDER BY ended_ms, t.key LIMIT {limit}",
                    it.number(*ended_ms),
                    it.number(*epoch),
                    of_tracker.unwrap_or_default()
                )
            }
        };
        // A join to one row keeps the order, and gives a row of nulls where the query finds nothing.
        let owner = "SELECT token, commits FROM @owner LIMIT 1";
        let text = format!("SELECT found.*, owner.* FROM ({owner}) owner LEFT JOIN ({text}) found ON true");
        Statement { text: self.server.sql(&text), ..it }
    }
}

impl Reader for Readers {
    fn read(&self, query: &Query, sink: Sink<'_>) -> Result<(), Problem> {
        let (statement, idle) = (self.statement(query), || self.idle.lock().expect("nothing panics under it"));
        let (expected, mut is_checked) = (self.fence.commits.load(SeqCst), false);
        loop {
            let mut session = idle().pop().unwrap_or_else(|| Session::new(self.server.clone()));
            // The server may have closed a connection while it lay idle.
            let mut may_be_stale = session.is_open();
            let each = |row: tokio_postgres::Row| {
                may_be_stale = false;
                if !std::mem::replace(&mut is_checked, true) {
                    let (token, found) = (row.try_get::<_, i64>(4)?, row.try_get::<_, i64>(5)? as u64);
                    if found < expected {
                        return Err(Problem::Rewound { found, expected });
                    } else if token != self.fence.token {
                        return Err(Problem::Deposed);
                    }
                }
                let Some(table) = row.try_get(0)? else { return Ok(()) };
                let (table, crc) = (Table::named(table)?, row.try_get::<_, i64>(3)? as u32);
                sink(Row { table, key: row.try_get(1)?, value: row.try_get(2)?, crc })
            };
            match statement.run(&mut session, PATIENCE, each) {
                Err(Problem::Away(_)) if may_be_stale => {}
                Ok(()) if !is_checked => return Err(Problem::Rewound { found: 0, expected }),
                result => return result.map(|()| idle().push(session)),
            }
        }
    }
}
