//! Group fsync: whoever arrives during one sync shares the next.
//!
//! Async callers only ask and wait, and [`Core::sync_when_asked`] does the work. A caller's future may be dropped, or
//! never polled again, and neither may hold up the others or hide a failure.

use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::Duration;

use tokio::sync::watch;

use super::Core;
use crate::{Error, ErrorKind};

/// How much a loss of power can cost in ids and unreported records, when answers do not wait for fsync.
const SYNC_EVERY: Duration = Duration::from_secs(1);

/// Stands for every sync to come, once the folder is on disk and takes no more writes.
const ALL: u64 = u64::MAX;

/// Syncs are numbered from 1.
#[derive(Debug)]
pub(super) struct Syncs {
    wanted: watch::Sender<u64>,
    begun: AtomicU64,
    ended: watch::Sender<Result<u64, Error>>,
    /// Held through each sync, and taken before the state's lock. Linux reports a lost write only once, so the sync
    /// that hears of it must stop the player before another can succeed.
    turn: Mutex<()>,
}

impl Syncs {
    pub fn new() -> Self {
        Self { wanted: watch::Sender::new(0), begun: 0.into(), ended: watch::Sender::new(Ok(0)), turn: Mutex::new(()) }
    }

    fn next(&self) -> u64 {
        self.begun.load(SeqCst) + 1
    }

    fn want(&self, number: u64) {
        self.wanted.send_if_modified(|wanted| std::mem::replace(wanted, number.max(*wanted)) < number);
    }

    fn take_turn(&self) -> MutexGuard<'_, ()> {
        self.turn.lock().expect("syncing does not panic")
    }

    /// Says how far the syncs have come, unless the player has already stopped.
    fn end(&self, result: Result<u64, Error>) {
        self.ended.send_modify(|ended| {
            if ended.as_ref().is_ok_and(|&number| number < ALL) {
                *ended = result;
            }
        });
    }

    /// Whoever waits has counted something, so whatever the `cause`, the error must say that its fate is unknown.
    pub fn fail(&self, cause: &Error) {
        self.end(Err(Error::new(ErrorKind::Storage, cause)));
        self.want(ALL);
    }
}

impl Core {
    /// Returns once everything that was written before the call is on disk.
    pub async fn sync(&self) -> Result<(), Error> {
        let (needed, mut ended) = (self.syncs.next(), self.syncs.ended.subscribe());
        self.syncs.want(needed);
        let ended = ended.wait_for(|ended| ended.as_ref().map_or(true, |&number| number >= needed)).await;
        ended.expect("the core is alive").clone().map(drop)
    }

    /// Like [`Core::sync`], for callers that are not async.
    pub fn sync_blocking(&self) -> Result<(), Error> {
        let needed = self.syncs.next();
        let _turn = self.syncs.take_turn();
        if self.syncs.next() == needed
            && let Ok(state) = self.lock()
        {
            self.syncs.begun.store(needed, SeqCst);
            let job = state.machine.disk().sync_job();
            drop(state);
            // After a failed fsync the kernel may have dropped the pages, so trying again would prove nothing.
            job().map_or_else(|error| self.stop(error), |()| self.syncs.end(Ok(needed)));
        }
        self.syncs.ended.borrow().clone().map(drop)
    }

    /// Syncs whenever somebody waits for that, and each second. Returns when the player has stopped.
    pub async fn sync_when_asked(self: Arc<Self>) {
        let mut wanted = self.syncs.wanted.subscribe();
        loop {
            _ = tokio::time::timeout(SYNC_EVERY, wanted.wait_for(|&wanted| wanted >= self.syncs.next())).await;
            if *wanted.borrow() == ALL {
                return;
            }
            let core = self.clone();
            _ = tokio::task::spawn_blocking(move || core.sync_blocking()).await;
        }
    }

    /// Syncs the folder and marks it as whole. This blocks.
    pub fn stop_cleanly(&self) -> Result<(), Error> {
        let _turn = self.syncs.take_turn();
        let mut state = self.lock()?;
        let stopped = state.machine.disk_mut().stop_cleanly();
        self.syncs.end(stopped.clone().map(|()| ALL));
        self.fail(&mut state, Error::new(ErrorKind::Closed, "the player is closed"));
        stopped
    }
}
