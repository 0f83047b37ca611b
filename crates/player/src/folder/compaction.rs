//! Replacing a long journal with a short one, while events go on.
//!
//! Only small writes happen under the player's lock. A thread does all that waits for the disk. From the first piece
//! until the old journal is dropped, new entries go into both, so a crash may leave either under the journal's name.

use std::fs::File;
use std::io;
use std::sync::Arc;
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use tallyline_protocol::player::disk::{Disk, Entry};
use tallyline_protocol::player::{Player, Snapshot};

use super::journal::{Draft, Journal};

/// A piece of this size takes a fraction of a millisecond.
pub(super) const ENTRIES_PER_PIECE: usize = 1024;

/// The lock is not fair, so a busy thread that wrote one piece after another could keep the others out.
const PAUSE: Duration = Duration::from_millis(1);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Stage {
    Writing,
    /// The bulk goes to disk first, so that the syncs of the next stage are short.
    Syncing,
    /// The new journal may get the old one's name at any moment, so each sync must cover both.
    Installing,
    Installed,
}

#[derive(Debug)]
pub(super) struct Compaction {
    stage: Stage,
    draft: Arc<Draft>,
    journal: Journal,
    snapshot: Snapshot,
    last_piece: Instant,
    /// How many entries have come since then. The next piece is larger by that, so that it gains on them.
    appended: usize,
    worker: Option<JoinHandle<io::Result<()>>>,
}

impl Compaction {
    pub fn new(draft: Draft, previous: &Journal) -> Self {
        let (journal, draft, snapshot) = (Journal::start(&draft, Some(previous)), Arc::new(draft), Snapshot::default());
        Self { stage: Stage::Writing, draft, journal, snapshot, last_piece: Instant::now(), appended: 0, worker: None }
    }

    pub fn stage(&self) -> Stage {
        self.stage
    }

    /// The new journal's file, once syncs must cover it.
    pub fn file_to_sync(&self) -> Option<Arc<File>> {
        (self.stage == Stage::Installing).then(|| self.journal.file.clone())
    }

    /// Takes entries that the old journal has just taken.
    pub fn append(&mut self, entries: &[Entry]) -> io::Result<()> {
        self.appended += entries.len();
        let needed: Vec<_> = entries.iter().filter(|entry| self.snapshot.needs(entry)).cloned().collect();
        if needed.is_empty() { Ok(()) } else { self.journal.append(&needed) }
    }

    /// Whether `advance` has work to do, and would not wait for the disk.
    pub fn is_due(&self) -> bool {
        self.worker.as_ref().map_or_else(|| self.last_piece.elapsed() >= PAUSE, JoinHandle::is_finished)
    }

    /// Writes the next piece, or goes on to the next stage. Call it just after a flush.
    pub fn advance(&mut self, machine: &Player<impl Disk>, version: u32) -> io::Result<()> {
        self.join()?;
        match self.stage {
            Stage::Writing if !self.snapshot.is_whole() => {
                let most = ENTRIES_PER_PIECE + std::mem::take(&mut self.appended);
                self.journal.append(&machine.snapshot_piece(&mut self.snapshot, most))?;
                self.last_piece = Instant::now();
                Ok(())
            }
            Stage::Writing => self.begin(Stage::Syncing, Draft::sync),
            Stage::Syncing => {
                self.journal.end_snapshot(version)?;
                self.begin(Stage::Installing, Draft::install)
            }
            Stage::Installing | Stage::Installed => {
                self.stage = Stage::Installed;
                Ok(())
            }
        }
    }

    fn begin(&mut self, stage: Stage, work: fn(&Draft) -> io::Result<()>) -> io::Result<()> {
        let draft = self.draft.clone();
        self.stage = stage;
        self.worker = thread::Builder::new().spawn(move || work(&draft)).ok();
        // A process that can start no thread must still keep its journal short.
        if self.worker.is_none() { work(&self.draft) } else { Ok(()) }
    }

    fn join(&mut self) -> io::Result<()> {
        self.worker.take().map_or(Ok(()), |worker| worker.join().expect("writing a file does not panic"))
    }

    /// Puts the installed journal in the place of `old`.
    pub fn replace(mut self, old: &mut Journal) {
        std::mem::swap(&mut self.journal, old);
        // Closing the old file frees its blocks, which takes long.
        _ = thread::Builder::new().spawn(move || drop(self));
    }
}

impl Drop for Compaction {
    /// The worker must not rename anything once the folder's lock is released.
    fn drop(&mut self) {
        _ = self.join();
    }
}
