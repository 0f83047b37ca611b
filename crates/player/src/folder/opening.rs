//! Opening a folder: telling a new one from a damaged one, and a killed process from a lost machine.

use std::collections::BTreeSet;
use std::fs::{File, OpenOptions, TryLockError};
use std::os::unix::fs::{DirBuilderExt, MetadataExt};
use std::path::Path;
use std::time::SystemTime;

use tallyline_protocol::Name;
use tallyline_protocol::message::Generation;
use tallyline_protocol::player::disk::{Counts, Entry, Identity};
use tallyline_protocol::player::{Recovery, Settings};
use tallyline_wire::host;

use super::counts::{CountsFile, Header};
use super::journal::{Draft, Journal, Position};
use super::{Folder, Problem, VERSION, error};
use crate::Error;
use crate::core::Machine;

/// Opens or makes the folder. Returns the player that it holds, and its lock.
pub(crate) fn open(path: &Path, name: &Name, settings: Settings, fsync: bool) -> Result<(Machine, File), Error> {
    open_under(this_boot(), path, name, settings, fsync)
}

pub(super) fn open_under(
    boot: u64,
    path: &Path,
    name: &Name,
    settings: Settings,
    fsync: bool,
) -> Result<(Machine, File), Error> {
    let lock = lock(path).map_err(|problem| error(path, problem))?;
    let (mut machine, is_in_doubt) =
        recover(boot, path, name, settings, fsync).map_err(|problem| error(path, problem))?;
    if is_in_doubt {
        tracing::warn!(
            folder = ?path,
            "the player did not stop cleanly, and the machine has restarted or the folder was copied since: \
             its unreported credit will be written off"
        );
        machine.renew(host::now(), Generation(host::random_u64()));
    }
    machine.flush()?;

    // The doubt may be forgotten only once the new generation is on disk, and this run must be on disk before it counts.
    let folder = machine.disk();
    folder.sync_job()()?;
    folder.counts.set(Header::Written, folder.journal.position().0);
    folder.counts.set(Header::File, file_stamp(folder.counts.file()).map_err(|cause| error(path, cause))?);
    folder.counts.set(Header::Fsync, fsync.into());
    folder.counts.set(Header::Boot, boot);
    folder.sync_job()()?;
    Ok((machine, lock))
}

fn lock(path: &Path) -> Result<File, Problem> {
    std::fs::DirBuilder::new().recursive(true).mode(0o700).create(path)?;
    if path.join("coordinator.db").exists() {
        return Err(Problem::Coordinator);
    }
    let lock = OpenOptions::new().create(true).append(true).open(path.join("lock"))?;
    match lock.try_lock() {
        Ok(()) => Ok(lock),
        Err(TryLockError::WouldBlock) => Err(Problem::InUse),
        Err(TryLockError::Error(cause)) => Err(cause.into()),
    }
}

/// Returns the player, and whether the folder may lack events that were acknowledged.
fn recover(boot: u64, path: &Path, name: &Name, settings: Settings, fsync: bool) -> Result<(Machine, bool), Problem> {
    let counts = open_counts(path)?;
    if !path.join("journal").try_exists()? {
        if counts.get(Header::Written) != 0 {
            return Err(Problem::Damaged("the journal is missing"));
        }
        let generation = Generation(host::random_u64());
        let identity = Identity { name: name.clone(), generation, cluster: None, id_key: host::random() };
        Journal::create(path, VERSION, &[Entry::Identity(identity)])?;
    }

    let was_running = counts.get(Header::Boot) != 0;
    let has_rebooted = was_running && counts.get(Header::Boot) != boot;
    let is_copy = was_running && counts.get(Header::File) != file_stamp(counts.file())?;
    // Then the journal has the counts, and the slots say nothing.
    let was_fsync = counts.get(Header::Fsync) != 0;
    // Only the kernel that took the writes is sure to show them all.
    let may_be_stale = has_rebooted || is_copy;

    let mut recovery = Recovery::new(settings);
    let mut unpublished = BTreeSet::new();
    // A start that lost its power before it was noted looks like a clean stop, after which the two positions are equal.
    let known = Position(counts.get(if may_be_stale || !was_running { Header::Synced } else { Header::Written }));
    let journal = Journal::read(path, VERSION, known, |entries, is_past_known| {
        if is_past_known && may_be_stale && !was_fsync {
            recovery.pass_last_sync();
        }
        // The process may have died between its last frame and the slots that go with it.
        unpublished = entries
            .iter()
            .filter_map(|entry| if let Entry::Meter { slot, .. } = entry { Some(*slot) } else { None })
            .collect();
        entries.into_iter().for_each(|entry| recovery.apply(entry));
    })?;
    let identity = recovery.identity().ok_or(Problem::Damaged("the journal names no player"))?.clone();
    if identity.name != *name {
        return Err(Problem::OtherPlayer(identity.name));
    }

    let mut totals = Vec::new();
    for (slot, Counts { serial, total, .. }) in recovery.slots() {
        let may_lag = may_be_stale || (was_running && unpublished.contains(&slot));
        match counts.recover(slot) {
            Some(found) if was_fsync && found.serial == serial && found.total > total => {
                return Err(Problem::Damaged("the counts contradict their header"));
            }
            _ if was_fsync => totals.push((slot, 0)),
            Some(found) if found.serial == serial || may_lag => {
                totals.push((slot, found.total));
                recovery.apply_slot(slot, found);
            }
            // A page can go to disk while one of its slots is half written.
            None if may_be_stale => totals.push((slot, 0)),
            _ => return Err(Problem::Damaged("a count is missing, or fails its checksum")),
        }
    }
    if !recovery.is_sound() {
        return Err(Problem::Damaged("the journal contradicts itself"));
    }
    totals.into_iter().for_each(|(slot, total)| counts.close_recovered(slot, total));
    counts.bar_all_lanes();
    Draft::discard(path);
    if counts.get(Header::Version) < VERSION.into() {
        // An older build would take a new kind of entry for a torn write, so it must be shut out before there is one.
        counts.set(Header::Version, VERSION.into());
        counts.sync()?;
    }

    let is_noted = counts.get(Header::Generation) == identity.generation.0;
    let (last_order, last_serial) = (if is_noted { counts.get(Header::LastOrder) } else { 0 }, counts.last_serial());
    let is_in_doubt = is_copy || (has_rebooted && !was_fsync);
    let (path, last_sync, syncs_begun) = (path.to_owned(), None.into(), 0.into());
    let folder = Folder { path, counts, journal, fsync, last_sync, syncs_begun, compaction: None, lacks_files: false };
    Ok((recovery.finish(host::now(), folder, last_order, last_serial), is_in_doubt))
}

fn open_counts(folder: &Path) -> Result<CountsFile, Problem> {
    let (path, mut options) = (folder.join("counts"), OpenOptions::new());
    options.read(true).write(true);
    if !path.try_exists()? {
        if folder.join("journal").try_exists()? {
            return Err(Problem::Damaged("the file of counts is missing"));
        }
        let draft = folder.join("counts.new");
        let counts = CountsFile::create(options.create(true).truncate(true).open(&draft)?, VERSION.into())?;
        std::fs::rename(draft, path)?;
        File::open(folder)?.sync_all()?;
        return Ok(counts);
    }
    let damaged = || Problem::Damaged("the file of counts has no header");
    let counts = CountsFile::open(options.open(path)?)?.ok_or_else(damaged)?;
    match counts.get(Header::Version) {
        0 => Err(damaged()),
        version if version > VERSION.into() => Err(Problem::Newer(version)),
        _ => Ok(counts),
    }
}

/// Names this boot of the machine, and is never 0. Where the system does not say, each start counts as a new boot.
fn this_boot() -> u64 {
    let id = std::fs::read_to_string("/proc/sys/kernel/random/boot_id").unwrap_or_default().replace('-', "");
    u128::from_str_radix(id.trim(), 16).map_or_else(|_| host::random_u64(), |id| (id >> 64) as u64 ^ id as u64).max(1)
}

/// An inode's number can be used again, so its time of birth goes in too, where the file system keeps one.
fn file_stamp(file: &File) -> std::io::Result<u64> {
    let metadata = file.metadata()?;
    let born = metadata.created().ok().and_then(|time| time.duration_since(SystemTime::UNIX_EPOCH).ok());
    Ok(metadata.ino().rotate_left(32) ^ born.unwrap_or_default().as_nanos() as u64)
}
