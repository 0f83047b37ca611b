//! The file `journal`: a header, a snapshot, and the changes since, in frames that each have a checksum.
//!
//! ```text
//! header  "TALLYJNL", version: u32, number: u16, snapshot's end: u64, CRC-32 of those: u32
//! frame   length: u32, CRC-32 of the rest: u32, entries in postcard
//! ```
//!
//! Integers are little-endian. A frame counts whole or not at all.

use std::fs::{File, OpenOptions};
use std::io::{self, BufReader, Read};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use tallyline_protocol::player::disk::Entry;

use super::Problem;

const MAGIC: &[u8; 8] = b"TALLYJNL";
const HEADER_BYTES: usize = 26;
const FRAME_HEADER_BYTES: usize = 8;
const DRAFT: &str = "journal.new";

/// The journal is rewritten when its changes outweigh its snapshot by this much, which bounds the cost for each entry.
const COMPACTION_SLACK: u64 = 8 << 20;

/// A place in one of the successive journals, packed so that one store can record it.
#[derive(Clone, Copy, Debug)]
pub(super) struct Position(pub u64);

impl Position {
    fn new(number: u16, length: u64) -> Self {
        Self(u64::from(number) << 48 | length)
    }

    fn number(self) -> u16 {
        (self.0 >> 48) as u16
    }

    fn length(self) -> u64 {
        self.0 & ((1 << 48) - 1)
    }
}

/// All the files that writing a journal needs, so that it cannot run out of them halfway.
#[derive(Debug)]
pub(super) struct Draft {
    path: PathBuf,
    folder: File,
    file: Arc<File>,
    /// The same file, opened again. A lost write is reported once to each opening, and others sync the first.
    own: File,
}

impl Draft {
    pub fn open(folder: &Path) -> io::Result<Self> {
        let path = folder.join(DRAFT);
        Ok(Self { folder: File::open(folder)?, file: Arc::new(File::create(&path)?), own: File::open(&path)?, path })
    }

    /// Removes what an unfinished compaction has left.
    pub fn discard(folder: &Path) {
        _ = std::fs::remove_file(folder.join(DRAFT));
    }

    pub fn sync(&self) -> io::Result<()> {
        self.own.sync_data()
    }

    /// Gives the file the journal's name, for good.
    pub fn install(&self) -> io::Result<()> {
        self.sync()?;
        std::fs::rename(&self.path, self.path.with_file_name("journal"))?;
        self.folder.sync_all()
    }
}

#[derive(Debug)]
pub(super) struct Journal {
    pub file: Arc<File>,
    /// Rises with each rewrite, and wraps.
    number: u16,
    snapshot_end: u64,
    length: u64,
    buffer: Vec<u8>,
}

impl Journal {
    /// Writes the first journal of a folder.
    pub fn create(folder: &Path, version: u32, entries: &[Entry]) -> io::Result<()> {
        let draft = Draft::open(folder)?;
        let mut journal = Self::start(&draft, None);
        journal.append(entries)?;
        journal.end_snapshot(version)?;
        draft.install()
    }

    /// An empty journal that is to follow `previous`. It has no header until its snapshot ends.
    pub fn start(draft: &Draft, previous: Option<&Self>) -> Self {
        let number = previous.map_or(1, |previous| previous.number.wrapping_add(1));
        Self { file: draft.file.clone(), number, snapshot_end: 0, length: HEADER_BYTES as u64, buffer: Vec::new() }
    }

    /// Writes the header, which says that all the frames so far must be whole.
    pub fn end_snapshot(&mut self, version: u32) -> io::Result<()> {
        self.snapshot_end = self.length;
        let mut header =
            [&MAGIC[..], &version.to_le_bytes(), &self.number.to_le_bytes(), &self.length.to_le_bytes()].concat();
        header.extend(crc32fast::hash(&header).to_le_bytes());
        self.file.write_all_at(&header, 0)
    }

    /// Hands each frame's entries to `apply`, with whether the frame lies past `known`. Everything up to there must be
    /// whole, and a torn tail after it is cut.
    pub fn read(
        folder: &Path,
        version: u32,
        known: Position,
        mut apply: impl FnMut(Vec<Entry>, bool),
    ) -> Result<Self, Problem> {
        let file = OpenOptions::new().read(true).write(true).open(folder.join("journal"))?;
        // The last process may have died just after it gave the file this name.
        File::open(folder)?.sync_all()?;
        let size = file.metadata()?.len();
        let mut reader = BufReader::with_capacity(1 << 16, &file);
        let (number, snapshot_end) = read_header(&mut reader, version)?;
        let required = match number.wrapping_sub(known.number()) {
            0 => known.length().max(snapshot_end),
            1..0x8000 => snapshot_end,
            _ => return Err(Problem::Damaged("the journal is older than the counts")),
        };

        let (mut length, mut buffer) = (HEADER_BYTES as u64, Vec::new());
        while let Some(entries) = read_frame(&mut reader, size - length, &mut buffer)? {
            length += (FRAME_HEADER_BYTES + buffer.len()) as u64;
            apply(entries, length > required);
        }
        if length < required {
            return Err(Problem::Damaged("the journal is cut short, or fails its checksum"));
        }
        if length < size {
            tracing::warn!(?folder, bytes = size - length, "dropping a torn write at the end of the journal");
            file.set_len(length)?;
        }
        Ok(Self { file: Arc::new(file), number, snapshot_end, length, buffer: Vec::new() })
    }

    pub fn append(&mut self, entries: &[Entry]) -> io::Result<()> {
        self.buffer.clear();
        self.buffer.resize(FRAME_HEADER_BYTES, 0);
        postcard::to_io(entries, &mut self.buffer).expect("entries have known lengths");
        let (header, body) = self.buffer.split_at_mut(FRAME_HEADER_BYTES);
        header[..4].copy_from_slice(&u32::try_from(body.len()).map_err(io::Error::other)?.to_le_bytes());
        header[4..].copy_from_slice(&crc32fast::hash(body).to_le_bytes());
        self.file.write_all_at(&self.buffer, self.length)?;
        self.length += self.buffer.len() as u64;
        self.buffer.clear();
        self.buffer.shrink_to(1 << 16);
        Ok(())
    }

    pub fn position(&self) -> Position {
        Position::new(self.number, self.length)
    }

    pub fn is_bloated(&self) -> bool {
        self.length > 2 * self.snapshot_end + COMPACTION_SLACK
    }
}

fn field<const N: usize>(bytes: &[u8], start: usize) -> [u8; N] {
    bytes[start..start + N].try_into().expect("it has N bytes")
}

fn read_header(reader: &mut impl Read, version: u32) -> Result<(u16, u64), Problem> {
    let damaged = Problem::Damaged("the journal's header is not whole");
    let mut header = [0; HEADER_BYTES];
    if reader.read_exact(&mut header).is_err() || !header.starts_with(MAGIC) {
        return Err(damaged);
    }
    match u32::from_le_bytes(field(&header, 8)) {
        found if found > version => Err(Problem::Newer(found.into())),
        _ if crc32fast::hash(&header[..22]) != u32::from_le_bytes(field(&header, 22)) => Err(damaged),
        _ => Ok((u16::from_le_bytes(field(&header, 12)), u64::from_le_bytes(field(&header, 14)))),
    }
}

/// `None` at the end of the file, or at a frame that is not whole.
fn read_frame(reader: &mut impl Read, left: u64, body: &mut Vec<u8>) -> io::Result<Option<Vec<Entry>>> {
    let Some(left) = left.checked_sub(FRAME_HEADER_BYTES as u64) else { return Ok(None) };
    let mut header = [0; FRAME_HEADER_BYTES];
    reader.read_exact(&mut header)?;
    let length = u32::from_le_bytes(field(&header, 0));
    if u64::from(length) > left {
        return Ok(None);
    }
    body.resize(length as usize, 0);
    reader.read_exact(body)?;
    let is_whole = crc32fast::hash(body) == u32::from_le_bytes(field(&header, 4));
    Ok(is_whole.then(|| postcard::from_bytes(body).ok()).flatten())
}
