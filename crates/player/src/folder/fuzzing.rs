//! The fuzz targets for a player's folder. Whatever its files hold, it is refused with an error or it works.

use std::fs::OpenOptions;
use std::io::Write;
use std::os::unix::fs::FileExt;

use tallyline_protocol::Now;
use tallyline_protocol::player::disk::Entry;

use super::Folder;
use super::rig::{finish_compaction, join, killed, open};

/// The header, the one slot that is in use, and the next.
const WORDS: u64 = 32;

/// The word that a killed player was counting in, which can have no checksum.
const LANE: u64 = 16;

/// The first byte says whether answers waited for fsync, and whether the machine has restarted.
fn circumstances(input: &[u8]) -> Option<(bool, u64, &[u8])> {
    input.split_first().map(|(flags, rest)| (flags & 1 == 1, 1 + u64::from(flags >> 1 & 1), rest))
}

/// Adds frames to a journal. Each comes after its length in one byte, and gets a checksum unless that is 0, which adds
/// all the rest as it is. Returns whether the folder opens.
pub fn journal(input: &[u8]) -> bool {
    let Some((fsync, boot, mut rest)) = circumstances(input) else { return false };
    let (folder, _) = killed(fsync);
    let mut file = OpenOptions::new().append(true).open(folder.path().join("journal")).unwrap();
    while let [length @ 1..=255, tail @ ..] = rest {
        let body;
        (body, rest) = tail.split_at(tail.len().min(usize::from(*length)));
        // A high slot is no damage, but making room for it would take all of the time.
        let is_high = |entry: &Entry| matches!(entry, Entry::Meter { slot, .. } if slot.0 > 5000);
        if postcard::from_bytes::<Vec<Entry>>(body).is_ok_and(|entries| entries.iter().any(is_high)) {
            return false;
        }
        file.write_all(&[&(body.len() as u32).to_le_bytes(), &crc32fast::hash(body).to_le_bytes(), body].concat())
            .unwrap();
    }
    file.write_all(rest).unwrap();

    let Ok(mut machine) = open(folder.path(), boot, fsync) else { return false };
    machine.tick(Now { steady_us: 1 << 50, wall_ms: 1 << 42 });
    machine.leave(Now { steady_us: 1 << 50, wall_ms: 1 << 42 });
    machine.flush().unwrap();
    Folder::advance_compaction(&mut machine).unwrap();
    finish_compaction(&mut machine);
    drop(machine);
    open(folder.path(), boot, fsync).expect("what it has written, it reads");
    true
}

/// Changes words of the file of counts: a byte for which, and eight to combine it with. Returns whether the folder opens.
pub fn counts(input: &[u8]) -> bool {
    let Some((fsync, boot, rest)) = circumstances(input) else { return false };
    let (folder, generation) = killed(fsync);
    let file = OpenOptions::new().read(true).write(true).open(folder.path().join("counts")).unwrap();
    let (changes, _) = rest.as_chunks::<9>();
    for [word, change @ ..] in changes {
        let (offset, mut bytes) = (u64::from(*word) % WORDS * 8, [0; 8]);
        file.read_exact_at(&mut bytes, offset).unwrap();
        file.write_all_at(&(u64::from_ne_bytes(bytes) ^ u64::from_ne_bytes(*change)).to_ne_bytes(), offset).unwrap();
    }

    let Ok(mut machine) = open(folder.path(), boot, fsync) else { return false };
    if let [[word, ..]] = changes
        && u64::from(*word) % WORDS != LANE
    {
        let (found, reports) = join(&mut machine);
        let total: u64 = reports.iter().map(|report| report.total).max().unwrap_or(0);
        assert!(found != generation || total == 12, "one damaged word has made a total of {total} out of 12");
    }
    true
}

#[cfg(test)]
mod tests {
    #[test]
    fn the_kept_inputs_are_refused_or_work() {
        for (name, target) in [("journal", super::journal as fn(&[u8]) -> bool), ("counts", super::counts)] {
            let files = std::fs::read_dir(format!("{}/../../tests/fuzz/inputs/{name}", env!("CARGO_MANIFEST_DIR")));
            let opened: Vec<_> =
                files.unwrap().map(|file| target(&std::fs::read(file.unwrap().path()).unwrap())).collect();
            assert!(opened.contains(&true) && opened.contains(&false), "{name}");
        }
    }
}
