//! A player's data folder: `lock`, `counts` and `journal`.

mod compaction;
mod counts;
#[cfg(any(test, fuzzing))]
pub mod fuzzing;
mod journal;
mod lane;
mod mapping;
mod opening;
#[cfg(any(test, fuzzing))]
mod rig;
#[cfg(test)]
mod tests;

use std::cell::Cell;
use std::io;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};
// The lane's code is also compiled against loom's atomics.
use std::sync::atomic;

pub(crate) use mapping::Lane;
pub(crate) use opening::open;
use tallyline_protocol::Name;
use tallyline_protocol::message::Generation;
use tallyline_protocol::player::disk::{Counts, Disk, Entry, Slot};

use self::compaction::{Compaction, Stage};
use self::counts::{CountsFile, Header};
use self::journal::{Draft, Journal};
use crate::core::Machine;
use crate::{Error, ErrorKind};

/// The version of both files' format. Versions 2 and 3 only add kinds of entry to the journal.
const VERSION: u32 = 3;

/// `ENFILE` and `EMFILE`, which have these numbers on every Unix.
const OUT_OF_FILES: [Option<i32>; 2] = [Some(23), Some(24)];

#[derive(Debug, thiserror::Error)]
enum Problem {
    #[error("cannot be read or written: {0}")]
    Io(#[from] io::Error),
    #[error("is in use by another player: stop that one, or choose another --data-dir")]
    InUse,
    #[error("is damaged ({0}): move it away, and the player joins afresh with its old credit written off")]
    Damaged(&'static str),
    #[error("has format version {0}, and this build reads none past {VERSION}: run a newer Tallyline")]
    Newer(u64),
    #[error("belongs to the player {0:?}: use that --id, or choose another --data-dir")]
    OtherPlayer(Name),
    #[error("belongs to a coordinator: choose another --data-dir")]
    Coordinator,
}

fn error(path: &Path, problem: impl Into<Problem>) -> Error {
    Error::new(ErrorKind::Storage, format!("the data folder {path:?} {}", problem.into()))
}

#[derive(Debug)]
pub(crate) struct Folder {
    path: PathBuf,
    counts: CountsFile,
    journal: Journal,
    /// Answers wait for the disk.
    fsync: bool,
    /// The counts file's last sync, and what its header said then.
    last_sync: Cell<Option<(Instant, [u64; 5])>>,
    syncs_begun: Cell<u64>,
    compaction: Option<Compaction>,
    /// A compaction is put off, since no file could be opened.
    lacks_files: bool,
}

impl Disk for Folder {
    type Error = Error;

    fn close_lane(&mut self, slot: Slot) -> u64 {
        if self.fsync { 0 } else { self.counts.close_lane(slot) }
    }

    fn syncs_begun(&self) -> u64 {
        self.syncs_begun.get()
    }

    fn append(&mut self, entries: &[Entry]) -> Result<(), Error> {
        self.journal.append(entries).map_err(|cause| error(&self.path, cause))?;
        if let Some(compaction) = &mut self.compaction {
            compaction.append(entries).map_err(|cause| error(&self.path, cause))?;
        }
        self.counts.set(Header::Written, self.journal.position().0);
        Ok(())
    }

    fn publish(&mut self, slot: Slot, counts: Counts, headroom: u64) -> Result<(), Error> {
        // A slot may reach the disk ahead of the journal, and a count without its id would be counted again on a
        // retry. So where a loss of power must lose nothing, the counts go in the journal, and no lane opens.
        if self.fsync {
            self.append(&[Entry::Counts(slot, counts)])?;
            return self.counts.make_room(slot).map_err(|cause| error(&self.path, cause));
        }
        self.counts.publish(slot, counts, headroom).map_err(|cause| error(&self.path, cause))
    }

    fn note_order(&mut self, generation: Generation, seq: u64) {
        // In this order, a new generation is never found with the old one's number.
        self.counts.set(Header::LastOrder, seq);
        self.counts.set(Header::Generation, generation.0);
    }
}

impl Folder {
    pub fn lane(&self, slot: Slot) -> Lane {
        self.counts.lane(slot)
    }

    pub fn close_all_lanes(&mut self) {
        self.counts.close_all_lanes();
    }

    /// While answers wait for the disk, the counts are in the journal. A second flush for each would double the wait, and
    /// is needed only when the header changes, or now and then to say how much of the journal must be whole.
    fn must_sync_counts(&self) -> bool {
        let header = [Header::Boot, Header::File, Header::Fsync, Header::Generation, Header::LastOrder]
            .map(|field| self.counts.get(field));
        let is_fresh = |(at, before): (Instant, _)| before == header && at.elapsed() < Duration::from_secs(1);
        let must = !self.fsync || !self.last_sync.get().is_some_and(is_fresh);
        if must {
            self.last_sync.set(Some((Instant::now(), header)));
        }
        must
    }

    /// The work of putting all that is written so far on disk, to be done outside the lock.
    pub fn sync_job(&self) -> impl FnOnce() -> Result<(), Error> + use<> {
        let (path, counts, must_sync_counts) = (self.path.clone(), self.counts.clone(), self.must_sync_counts());
        let (journal, position) = (self.journal.file.clone(), self.journal.position());
        self.syncs_begun.update(|syncs| syncs + 1);
        let next_journal = self.compaction.as_ref().and_then(Compaction::file_to_sync);
        move || {
            let sync = || {
                if counts.get(Header::Synced) != position.0 {
                    journal.sync_data()?;
                    next_journal.iter().try_for_each(|file| file.sync_data())?;
                    counts.set(Header::Synced, position.0);
                }
                if must_sync_counts { counts.sync() } else { Ok(()) }
            };
            sync().map_err(|cause| error(&path, cause))
        }
    }

    /// Marks the folder as whole, whatever becomes of the machine. Nothing may be written after this.
    pub fn stop_cleanly(&mut self) -> Result<(), Error> {
        self.sync_job()()?;
        // Either journal is whole by now, so it does not matter which one has the name.
        self.compaction = None;
        Draft::discard(&self.path);
        self.counts.set(Header::Boot, 0);
        self.sync_job()()
    }

    /// Takes one short step in replacing a long journal with a snapshot. Call it just after a flush.
    pub fn compact_if_due(machine: &mut Machine) -> Result<(), Error> {
        let folder = machine.disk();
        let is_due = folder.compaction.as_ref().map_or(folder.journal.is_bloated(), Compaction::is_due);
        if is_due {
            Self::advance_compaction(machine).map_err(|cause| error(&machine.disk().path, cause))
        } else {
            Ok(())
        }
    }

    fn advance_compaction(machine: &mut Machine) -> io::Result<()> {
        let Some(mut compaction) = machine.disk_mut().compaction.take() else {
            return machine.disk_mut().start_compaction();
        };
        compaction.advance(machine, VERSION)?;
        let folder = machine.disk_mut();
        match compaction.stage() {
            Stage::Installed => {
                compaction.replace(&mut folder.journal);
                folder.counts.set(Header::Written, folder.journal.position().0);
                return Ok(());
            }
            // Recovery takes all that the new journal has by now to be synced.
            Stage::Installing => folder.syncs_begun.update(|syncs| syncs + 1),
            Stage::Writing | Stage::Syncing => {}
        }
        folder.compaction = Some(compaction);
        Ok(())
    }

    fn start_compaction(&mut self) -> io::Result<()> {
        match Draft::open(&self.path) {
            // An application that embeds the player may use up the process's files, and the old journal still serves.
            Err(cause) if OUT_OF_FILES.contains(&cause.raw_os_error()) => {
                if !std::mem::replace(&mut self.lacks_files, true) {
                    tracing::warn!(%cause, "the journal grows until a file can be opened: raise the limit on them");
                }
            }
            draft => (self.compaction, self.lacks_files) = (Some(Compaction::new(draft?, &self.journal)), false),
        }
        Ok(())
    }
}
