//! Who leads. The lease only says when to take over: safety rests on the fence in each commit.

use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::sync::{Arc, mpsc};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use tallyline_protocol::coordinator::stored::ClusterRecord;
use tallyline_wire::host;
use tokio::sync::watch;

use super::client::{Session, literal};
use super::server::Server;
use super::{DatabaseUrl, Fence, Leader, Readers, schema};
use crate::store::{Problem, Store, StoreError, VERSION, View};

pub(crate) const DEFAULT_LEASE: Duration = Duration::from_millis(2500);

/// How often a standby looks at the lease.
pub(crate) const POLL: Duration = Duration::from_millis(100);

/// A leader renews its lease this often in its length, and stops that much short of its end.
const RENEWALS: u32 = 5;

/// Until when this process may act as the leader.
#[derive(Clone, Debug)]
pub(crate) struct Lease(Arc<AtomicU64>);

impl Lease {
    pub fn end(&self) -> Instant {
        host::instant(self.0.load(SeqCst))
    }

    pub fn holds(&self) -> bool {
        Instant::now() < self.end()
    }

    /// The database has started its `length` at some time after `asked_us`.
    fn extend(&self, asked_us: u64, length: Duration) {
        self.0.store(asked_us + (length - length / RENEWALS).as_micros() as u64, SeqCst);
    }
}

/// Renews a lease, and gives it up when it is dropped.
#[derive(Debug)]
pub(super) struct Renewal {
    stop: mpsc::Sender<()>,
    thread: Option<JoinHandle<()>>,
    pub lease: Lease,
    pub length: Duration,
}

/// A wait for a lock outlasts its caller, so it needs a limit at the server.
fn with_lock_timeout(length: Duration, statements: &str) -> String {
    format!("SET LOCAL lock_timeout = {}; {statements}", (length / RENEWALS).as_millis().max(1))
}

fn expiry(length: Duration) -> String {
    format!("clock_timestamp() + interval '{} milliseconds'", length.as_millis())
}

impl Renewal {
    fn start(mut session: Session, token: i64, asked_us: u64, length: Duration) -> Self {
        let (lease, (stop, stopped)) = (Lease(Arc::default()), mpsc::channel());
        lease.extend(asked_us, length);
        let server = session.server.clone();
        let update = move |expires: &str| {
            let update = format!("UPDATE @lease SET expires = {expires} WHERE token = {token} RETURNING token");
            server.sql(&with_lock_timeout(length, &update))
        };
        let (shared, mut pause) = (lease.clone(), length / RENEWALS);
        let thread = std::thread::spawn(move || {
            while stopped.recv_timeout(pause).is_err() {
                let asked_us = host::now().steady_us;
                let renewed = session.script(length / 2, &update(&expiry(length)));
                pause = if renewed.is_ok() { length / RENEWALS } else { POLL.min(length / RENEWALS) };
                match renewed {
                    Ok(Some(_)) => shared.extend(asked_us, length),
                    Ok(None) => return shared.0.store(0, SeqCst),
                    Err(problem) => tracing::debug!("the database {problem}"),
                }
            }
            shared.0.store(0, SeqCst);
            _ = session.is_open().then(|| session.script(length / 2, &update("'-infinity'")));
        });
        Self { stop, thread: Some(thread), lease, length }
    }
}

impl Drop for Renewal {
    fn drop(&mut self) {
        // If the lease has lapsed, the thread may be waiting for a database that is away. It ends the lease once it is
        // stopped, so that is looked at first.
        let thread = self.thread.take().filter(|_| self.lease.holds());
        _ = self.stop.send(());
        _ = thread.map(JoinHandle::join);
    }
}

/// What a coordinator finds when it tries to lead.
#[derive(Debug)]
pub(crate) enum Election {
    Won(Store),
    Lost {
        /// Empty while the store is being copied.
        leader: String,
        cluster: Option<ClusterRecord>,
        commits: u64,
    },
}

/// A process that would lead. Its calls block.
#[derive(Debug)]
pub(crate) struct Candidate {
    session: Session,
    is_prepared: bool,
    has_reached: watch::Sender<bool>,
}

impl Candidate {
    pub fn new(url: DatabaseUrl) -> Result<Self, StoreError> {
        let label = url.to_string();
        let server = Server::new(url).map_err(|problem| StoreError { label, problem })?;
        Ok(Self { session: Session::new(server), is_prepared: false, has_reached: watch::Sender::new(false) })
    }

    /// Whether it has ever won or lost an election, which shows that it can use the database.
    pub fn has_reached(&self) -> watch::Receiver<bool> {
        self.has_reached.subscribe()
    }

    fn error(&self, problem: Problem) -> StoreError {
        StoreError { label: self.session.server.url.to_string(), problem }
    }

    /// Takes the store over if its lease has run out. `address` is where the others are to point.
    pub fn stand(&mut self, address: &str, length: Duration) -> Result<Election, StoreError> {
        let is_prepared = std::mem::take(&mut self.is_prepared);
        let prepared = if is_prepared { Ok(()) } else { schema::prepare(&mut self.session, true) };
        let election = prepared.and_then(|()| self.try_to_lead(address, length));
        self.is_prepared = election.is_ok();
        if election.is_ok() {
            self.has_reached.send_replace(true);
        }
        election.map_err(|problem| self.error(problem))
    }

    /// Takes the store for a copy. It waits for the lease of a coordinator that may have been killed.
    pub fn seize(mut self, may_create: bool) -> Result<Store, StoreError> {
        schema::prepare(&mut self.session, may_create).map_err(|problem| self.error(problem))?;
        let started = Instant::now();
        while started.elapsed() < DEFAULT_LEASE + 2 * POLL {
            match self.stand("", 4 * DEFAULT_LEASE)? {
                Election::Won(store) => return Ok(store),
                Election::Lost { .. } => std::thread::sleep(POLL),
            }
        }
        Err(self.error(Problem::Led))
    }

    fn try_to_lead(&mut self, address: &str, length: Duration) -> Result<Election, Problem> {
        let server = self.session.server.clone();
        let look = "SELECT expires > clock_timestamp(), leader, commits, format,
                        (SELECT value FROM @records WHERE kind = 'meta' AND key = 'cluster') FROM @lease, @owner";
        let found = self.session.script(length, &server.sql(look))?.unwrap_or_default();
        let [is_held, leader, commits, format, cluster] = &found[..] else {
            return Err(Problem::Damaged("it has no lease".into()));
        };
        if let Some(newer) = format.parse().ok().filter(|&format| format > VERSION) {
            return Err(Problem::Newer(newer));
        }
        let (cluster, commits) = (serde_json::from_str(cluster).ok(), commits.parse().unwrap_or(0));
        if is_held == "t" {
            return Ok(Election::Lost { leader: leader.clone(), cluster, commits });
        }

        let (token, asked_us) = ((host::random_u64() >> 1) as i64, host::now().steady_us);
        let (lease, leader, expires) = (server.sql("@lease"), literal(address), expiry(length));
        let take = format!(
            "UPDATE {lease} SET token = {token}, leader = {leader}, expires = {expires}
             WHERE expires <= clock_timestamp() RETURNING token"
        );
        if self.session.script(length, &with_lock_timeout(length, &take))?.is_none() {
            return Ok(Election::Lost { leader: String::new(), cluster, commits });
        }
        let renewal =
            Renewal::start(std::mem::replace(&mut self.session, Session::new(server.clone())), token, asked_us, length);
        let mut session = Session::new(server.clone());
        let fence = Arc::new(Fence { token, commits: take_fence(&mut session, token, length)?.into() });
        let reader = Arc::new(Readers::new(server.clone(), fence.clone()));
        let view = View { reader, label: server.url.to_string().into() };
        let lease = Some(renewal.lease.clone());
        Ok(Election::Won(Store { writer: Box::new(Leader { session, fence, renewal }), view, lease }))
    }
}

/// Makes every later commit of an earlier leader fail. Returns the number of commits.
fn take_fence(session: &mut Session, token: i64, length: Duration) -> Result<u64, Problem> {
    let server = session.server.clone();
    // The format rises only now, so that a standby of this build leaves an older leader and its standby at work.
    let take = format!(
        "UPDATE @owner SET token = {token}, format = {VERSION} FROM @lease l
         WHERE l.token = {token} AND format <= {VERSION} RETURNING commits"
    );
    let take = server.sql(&with_lock_timeout(length, &take));
    let taken = session.script(length, &take).or_else(|_| {
        // A leader that froze or was cut off in the middle of a commit would hold the row's lock for ever.
        let (owner, lease) = (literal(&server.sql("@owner")), server.sql("@lease"));
        let evict = format!(
            "SELECT pg_terminate_backend(pid) FROM pg_locks, {lease} l
             WHERE l.token = {token} AND relation = to_regclass({owner}) AND mode = 'RowExclusiveLock'
                 AND database = (SELECT oid FROM pg_database WHERE datname = current_database())"
        );
        session.script(length, &evict).and_then(|_| session.script(length, &take))
    })?;
    taken.and_then(|row| row[0].parse().ok()).ok_or(Problem::Deposed)
}
