//! The file `counts`: a header and one slot for each tracker, 64 bytes each, in the machine's byte order.
//!
//! A process can die between any two stores, so each update is ordered such that every prefix of it reads as either
//! the old counts or the new.

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Acquire, Release};

use tallyline_protocol::player::disk::{Counts, Slot};

use super::lane;
use super::mapping::{CHUNK_BYTES, Chunk, Lane, ROWS_PER_CHUNK, Row};

const MAGIC: u64 = u64::from_le_bytes(*b"TALLYCNT");
const HEADER_ROWS: usize = 2;

/// The words of the header.
#[derive(Clone, Copy, Debug)]
pub(super) enum Header {
    Magic,
    Version,
    /// How far the journal was written, as a `journal::Position`.
    Written,
    /// How far it is known to be on disk.
    Synced,
    Generation,
    LastOrder,
    /// 0 after a clean stop. Otherwise it names the boot under which the player last ran.
    Boot,
    /// Names this very file, as opposed to a copy of it.
    File,
    /// 1 if answers waited for fsync.
    Fsync,
}

// The words of a slot.
const SERIAL: usize = 0;
const TOTAL: usize = 1;
/// `used`, while records are queued.
const QUEUE_FROM: usize = 2;
const SEALED_AT: usize = 3;
/// The total when the lane is empty.
const TOP: usize = 4;
const CHECKSUM: usize = 5;

const NONE: u64 = u64::MAX;
/// The checksum of a slot that is being written.
const IN_PROGRESS: u64 = 0;

fn checksum(words: &[AtomicU64; 7]) -> u64 {
    // Each step is a bijection of the state, so a change to any one word shows.
    let mix =
        |sum: u64, word: &AtomicU64| (sum ^ word.load(Acquire)).wrapping_mul(0x9e37_79b9_7f4a_7c15).rotate_left(29);
    words[..CHECKSUM].iter().fold(MAGIC, mix).max(1)
}

#[derive(Clone, Debug)]
pub(super) struct CountsFile {
    file: Arc<File>,
    chunks: Vec<Arc<Chunk>>,
}

impl CountsFile {
    /// Fills an empty file.
    pub fn create(file: File, version: u64) -> io::Result<Self> {
        let mut counts = Self { file: Arc::new(file), chunks: Vec::new() };
        counts.grow()?;
        counts.set(Header::Magic, MAGIC);
        counts.set(Header::Version, version);
        counts.sync().map(|()| counts)
    }

    /// `None` if the file is not one of these.
    pub fn open(file: File) -> io::Result<Option<Self>> {
        // A part of a chunk is what a full disk leaves of an attempt to grow.
        let chunks = (0..file.metadata()?.len() as usize / CHUNK_BYTES).map(|number| Chunk::map(&file, number));
        let counts = Self { chunks: chunks.collect::<io::Result<_>>()?, file: Arc::new(file) };
        Ok((!counts.chunks.is_empty() && counts.get(Header::Magic) == MAGIC).then_some(counts))
    }

    fn grow(&mut self) -> io::Result<()> {
        // Writing the zeros makes a full disk fail here, where a sparse file would raise SIGBUS later.
        self.file.write_all_at(&vec![0; CHUNK_BYTES], (self.chunks.len() * CHUNK_BYTES) as u64)?;
        self.chunks.push(Chunk::map(&self.file, self.chunks.len())?);
        Ok(())
    }

    pub fn file(&self) -> &File {
        &self.file
    }

    pub fn sync(&self) -> io::Result<()> {
        self.chunks.iter().try_for_each(|chunk| chunk.start_writeback())?;
        self.file.sync_data()
    }

    fn header(&self, word: Header) -> &AtomicU64 {
        &self.chunks[0].rows()[word as usize / 7].words[word as usize % 7]
    }

    pub fn get(&self, word: Header) -> u64 {
        self.header(word).load(Acquire)
    }

    pub fn set(&self, word: Header, value: u64) {
        // A page that is not dirtied costs nothing to sync.
        if self.get(word) != value {
            self.header(word).store(value, Release);
        }
    }

    fn place(slot: Slot) -> (usize, usize) {
        let index = slot.0 as usize + HEADER_ROWS;
        (index / ROWS_PER_CHUNK, index % ROWS_PER_CHUNK)
    }

    fn row(&self, slot: Slot) -> Option<&Row> {
        let (chunk, row) = Self::place(slot);
        Some(&self.chunks.get(chunk)?.rows()[row])
    }

    fn slots(&self) -> impl Iterator<Item = &Row> {
        self.chunks.iter().flat_map(|chunk| chunk.rows()).skip(HEADER_ROWS)
    }

    /// The lane of a slot that has been published.
    pub fn lane(&self, slot: Slot) -> Lane {
        let (chunk, row) = Self::place(slot);
        Lane::new(self.chunks[chunk].clone(), row)
    }

    /// Returns what was counted in the lane.
    pub fn close_lane(&self, slot: Slot) -> u64 {
        self.row(slot).map_or(0, close)
    }

    pub fn close_all_lanes(&self) {
        self.slots().filter(|row| row.words[SERIAL].load(Acquire) != 0).for_each(|row| _ = close(row));
    }

    /// Grows the file until it holds the slot, whose lane then takes nothing.
    pub fn make_room(&mut self, slot: Slot) -> io::Result<()> {
        while self.row(slot).is_none() {
            self.grow()?;
        }
        Ok(())
    }

    pub fn publish(&mut self, slot: Slot, counts: Counts, headroom: u64) -> io::Result<()> {
        self.make_room(slot)?;
        let Row { lane, words } = self.row(slot).expect("grown above");
        let headroom = headroom.min(lane::MAX_HEADROOM);
        words[CHECKSUM].store(IN_PROGRESS, Release);
        // These two say which part of the total is special, so they go before the total grows.
        words[QUEUE_FROM].store(if counts.used < counts.total { counts.used } else { NONE }, Release);
        words[SEALED_AT].store(counts.sealed_at.unwrap_or(NONE), Release);
        words[TOTAL].store(counts.total, Release);
        words[TOP].store(counts.total + headroom, Release);
        lane.store(lane::CLOSED, Release);
        // Until the serial is the journal's, recovery looks at none of the above.
        words[SERIAL].store(counts.serial, Release);
        words[CHECKSUM].store(checksum(words), Release);
        if headroom > 0 {
            lane::open(lane, headroom);
        }
        Ok(())
    }

    /// What a slot held when its process ended, with its lane closed. `None` if it is damaged.
    pub fn recover(&self, slot: Slot) -> Option<Counts> {
        let Some(Row { lane, words }) = self.row(slot) else { return Some(Counts::default()) };
        let [serial, stored, queue_from, sealed_at, top, sum, _] = words.each_ref().map(|word| word.load(Acquire));
        if sum != IN_PROGRESS && sum != checksum(words) {
            return None;
        }
        let total = match lane::left(lane.load(Acquire)) {
            Some(left) if sum == IN_PROGRESS => top.saturating_sub(left),
            Some(left) => top.checked_sub(left).filter(|&total| total >= stored)?,
            None => stored,
        };
        Some(Counts { serial, total, used: total.min(queue_from), sealed_at: (sealed_at != NONE).then_some(sealed_at) })
    }

    /// Closes the lanes that a dead process left open. Their counts must be recovered first.
    pub fn close_recovered(&self, slot: Slot, total: u64) {
        if let Some(Row { lane, words }) = self.row(slot) {
            words[CHECKSUM].store(IN_PROGRESS, Release);
            words[TOTAL].store(total, Release);
            lane.store(lane::CLOSED, Release);
        }
    }

    /// Closes the lanes of slots that recovery did not want, whose words may be anything after a loss of power.
    pub fn bar_all_lanes(&self) {
        let was_used = |row: &&Row| row.lane.load(Acquire) > 0 || row.words[TOP].load(Acquire) != 0;
        self.slots().filter(was_used).for_each(|row| row.lane.store(lane::CLOSED, Release));
    }

    pub fn last_serial(&self) -> u64 {
        // A damaged word in a free slot must not make the next serial overflow.
        self.slots().map(|row| row.words[SERIAL].load(Acquire)).filter(|&serial| serial < 1 << 62).max().unwrap_or(0)
    }
}

fn close(Row { lane, words }: &Row) -> u64 {
    let mut counted = 0;
    lane::close(lane, |left| {
        let total = words[TOP].load(Acquire) - left;
        counted = total - words[TOTAL].load(Acquire);
        words[CHECKSUM].store(IN_PROGRESS, Release);
        words[TOTAL].store(total, Release);
    });
    counted
}
