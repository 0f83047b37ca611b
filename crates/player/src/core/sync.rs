//! Group fsync: whoever arrives during one sync shares the next.

use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use super::Core;
use crate::Error;

trait SyncJob: FnOnce() -> Result<(), Error> {}

impl<F: FnOnce() -> Result<(), Error>> SyncJob for F {}

#[derive(Debug, Default)]
pub(super) struct Syncs {
    begun: AtomicU64,
    /// The number of the latest sync that has ended.
    ended: AtomicU64,
    async_turn: tokio::sync::Mutex<()>,
    blocking_turn: std::sync::Mutex<()>,
}

impl Core {
    /// Returns once everything that was written before the call is on disk.
    pub async fn sync(&self) -> Result<(), Error> {
        let needed = self.syncs.begun.load(SeqCst) + 1;
        let _turn = self.syncs.async_turn.lock().await;
        let Some((number, job)) = self.begin_sync(needed)? else { return Ok(()) };
        // A runtime that is shutting down drops the job, and with it whoever waits here.
        let Ok(synced) = tokio::task::spawn_blocking(job).await else { return std::future::pending().await };
        self.end_sync(number, synced)
    }

    /// Like [`Core::sync`], for callers that are not async.
    pub fn sync_blocking(&self) -> Result<(), Error> {
        let needed = self.syncs.begun.load(SeqCst) + 1;
        let _turn = self.syncs.blocking_turn.lock().expect("syncing does not panic");
        self.begin_sync(needed)?.map_or(Ok(()), |(number, job)| self.end_sync(number, job()))
    }

    fn begin_sync(&self, needed: u64) -> Result<Option<(u64, impl SyncJob + use<>)>, Error> {
        let state = self.lock()?;
        let is_due = self.syncs.ended.load(SeqCst) < needed;
        Ok(is_due.then(|| (self.syncs.begun.fetch_add(1, SeqCst) + 1, state.machine.disk().sync_job())))
    }

    fn end_sync(&self, number: u64, synced: Result<(), Error>) -> Result<(), Error> {
        // After a failed fsync the kernel may have dropped the pages, so trying again would prove nothing.
        synced.inspect_err(|error| self.stop(error.clone()))?;
        self.syncs.ended.fetch_max(number, SeqCst);
        Ok(())
    }
}
