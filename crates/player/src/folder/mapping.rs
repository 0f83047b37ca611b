//! A stretch of a file, seen as atomic words. This is the only `unsafe` in Tallyline.
#![allow(unsafe_code)]

use std::fs::File;
use std::io;
use std::ptr::NonNull;
use std::sync::Arc;
use std::sync::atomic::{AtomicI64, AtomicU64};

use memmap2::{MmapOptions, MmapRaw};

/// One cache line: a lane's word, and seven more.
#[derive(Debug)]
#[repr(C, align(64))]
pub(super) struct Row {
    pub lane: AtomicI64,
    pub words: [AtomicU64; 7],
}

/// A multiple of every page size in use.
pub(super) const CHUNK_BYTES: usize = 1 << 16;
pub(super) const ROWS_PER_CHUNK: usize = CHUNK_BYTES / size_of::<Row>();

/// Chunks are mapped one by one and never move, so the file can grow under live handles.
#[derive(Debug)]
pub(super) struct Chunk(MmapRaw);

impl Chunk {
    /// Maps chunk `number`, which must lie within the file.
    pub fn map(file: &File, number: usize) -> io::Result<Arc<Self>> {
        let mapping = MmapOptions::new().offset((number * CHUNK_BYTES) as u64).len(CHUNK_BYTES).map_raw(file)?;
        Ok(Arc::new(Self(mapping)))
    }

    pub fn rows(&self) -> &[Row; ROWS_PER_CHUNK] {
        // SAFETY: The mapping is page-aligned, writable, `CHUNK_BYTES` long, and lives as long as `self`. A `Row` is
        // all atomics, so any bytes are valid and writes from elsewhere are no data race. The folder's lock keeps
        // other players from shortening the file; if something else does, an access ends in SIGBUS.
        unsafe { &*self.0.as_ptr().cast() }
    }

    /// Starts writing changed pages out, on systems where syncing the file would not include them.
    pub fn start_writeback(&self) -> io::Result<()> {
        if cfg!(target_os = "linux") { Ok(()) } else { self.0.flush_async() }
    }
}

/// One row's lane, for a handle to keep. It points straight at the word, which saves the hot path a load.
#[derive(Clone, Debug)]
pub(crate) struct Lane {
    word: NonNull<AtomicI64>,
    _chunk: Arc<Chunk>,
}

// SAFETY: A `Lane` stands for a `&AtomicI64` and an `Arc<Chunk>`, and both are `Send`.
unsafe impl Send for Lane {}
// SAFETY: Both are `Sync` too.
unsafe impl Sync for Lane {}

impl Lane {
    pub(super) fn new(chunk: Arc<Chunk>, row: usize) -> Self {
        Self { word: NonNull::from(&chunk.rows()[row].lane), _chunk: chunk }
    }

    /// Counts `amount`, if the lane is open and has that much headroom.
    #[inline]
    pub fn take(&self, amount: u64) -> bool {
        // SAFETY: The word lies in the mapping that `_chunk` keeps alive.
        super::lane::take(unsafe { self.word.as_ref() }, amount)
    }
}
