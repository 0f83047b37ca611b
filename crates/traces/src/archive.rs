//! Opens a zip archive as the files that it holds, within limits.

use std::cell::Cell;
use std::collections::HashSet;
use std::fs::File;
use std::io::{self, ErrorKind, Read, Seek};

use zip::result::ZipError;
use zip::{CompressionMethod, ZipArchive};

use super::error::{Place, Problem, ReadError};
use super::players::stem;
use super::source::{Source, read_failure};

const MAX_FILES: usize = 10_000;
const MAX_BYTES: u64 = 4 << 30;
/// Files that mark the archive as an Office or OpenDocument file.
const SPREADSHEET_MARKS: [&str; 2] = ["[Content_Types].xml", "META-INF/manifest.xml"];

pub(super) fn is_start(head: &[u8]) -> bool {
    // An empty archive has only its closing record.
    head.starts_with(b"PK\x03\x04") || head.starts_with(b"PK\x05\x06")
}

/// Copies an archive out of a pipe, because its index is at its end.
pub(super) fn spool(input: impl Read) -> Result<File, Problem> {
    let fail = |error: io::Error| Problem::NoSpool(error.into());
    let mut file = tempfile::tempfile().map_err(fail)?;
    let length = io::copy(&mut input.take(MAX_BYTES + 1), &mut file).map_err(fail)?;
    if length > MAX_BYTES { Err(Problem::LargeArchive) } else { Ok(file) }
}

pub(super) struct Member {
    index: usize,
    pub place: Place,
    pub stem: String,
}

pub(super) struct Archive<R> {
    zip: ZipArchive<R>,
    bytes_left: Cell<u64>,
}

/// What an archive holds, less its folders.
#[derive(Default)]
pub(super) struct Listing {
    pub members: Vec<Member>,
    pub skipped: Vec<Place>,
}

impl<R: Read + Seek> Archive<R> {
    /// Checks the limits against the archive's index, before anything is unpacked.
    pub fn open(input: R, place: &Place) -> Result<(Self, Listing), Problem> {
        let zip = ZipArchive::new(input).map_err(failure)?;
        if SPREADSHEET_MARKS.iter().any(|mark| zip.index_for_name(mark).is_some()) {
            return Err(Problem::OtherFormat("a spreadsheet or a document", "save it as CSV"));
        }
        if zip.has_duplicate_names() {
            return Err(Problem::UnusableZip("two of its files have the same name".to_owned()));
        }
        let (mut listing, mut bytes, mut paths) = (Listing::default(), 0_u64, Vec::new());
        for index in 0..zip.len() {
            let entry = zip.by_index_data(index).map_err(failure)?;
            if entry.is_dir() {
                continue;
            }
            let path = String::from_utf8_lossy(entry.name_raw()).into_owned();
            let path = entry.name().map_or(path, |name| name.into_owned()).replace('\\', "/");
            let name = path.rsplit('/').next().unwrap_or_default();
            let place = place.member(&path);
            if entry.is_symlink() || name.starts_with("._") || matches!(name, ".DS_Store" | "Thumbs.db" | "desktop.ini")
            {
                listing.skipped.push(place);
            } else {
                bytes = bytes.saturating_add(entry.size());
                listing.members.push(Member { index, place, stem: stem(name).to_owned() });
                paths.push(path);
            }
            if bytes > MAX_BYTES || listing.members.len() > MAX_FILES {
                return Err(Problem::LargeArchive);
            }
        }
        // With a folder for each host, only the folders tell the players apart.
        if listing.members.iter().map(|member| &member.stem).collect::<HashSet<_>>().len() < paths.len() {
            for (member, path) in listing.members.iter_mut().zip(&paths) {
                stem(path).clone_into(&mut member.stem);
            }
        }
        Ok((Self { zip, bytes_left: Cell::new(MAX_BYTES) }, listing))
    }

    pub fn source(&mut self, member: &Member) -> Result<Source<'_>, ReadError> {
        let fail = |problem| member.place.error(problem);
        let method = self.zip.by_index_data(member.index).map_err(failure).map_err(fail)?.compression();
        if !matches!(method, CompressionMethod::Stored | CompressionMethod::Deflated) {
            return Err(fail(Problem::UnusableZip("its compression is not deflate".to_owned())));
        }
        let file = self.zip.by_index(member.index).map_err(failure).map_err(fail)?;
        let source = Source::open(Unzipped { bytes_left: file.size(), file }).map_err(fail)?;
        // The index does not tell how large a gzipped member becomes.
        Ok(source.wrap(|input| Metered { input, bytes_left: &self.bytes_left }))
    }
}

fn failure(error: ZipError) -> Problem {
    match error {
        ZipError::Io(error) if error.raw_os_error().is_some_and(|_| error.kind() != ErrorKind::InvalidInput) => {
            read_failure(error)
        }
        ZipError::UnsupportedArchive(ZipError::PASSWORD_REQUIRED) => {
            Problem::UnusableZip("it has a password".to_owned())
        }
        ZipError::UnsupportedArchive(_) | ZipError::CompressionMethodNotSupported(_) => {
            Problem::UnusableZip(error.to_string())
        }
        _ => Problem::DamagedZip(error.to_string()),
    }
}

/// Holds a member to the size that the index states, and keeps its faults from being blamed on gzip.
struct Unzipped<R> {
    file: R,
    bytes_left: u64,
}

impl<R: Read> Read for Unzipped<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let damaged = |cause: String| io::Error::other(Problem::DamagedZip(cause));
        let length = self
            .file
            .read(buffer)
            .map_err(|error| if error.raw_os_error().is_some() { error } else { damaged(error.to_string()) })?;
        let left = self.bytes_left.checked_sub(length as u64);
        self.bytes_left = left.ok_or_else(|| damaged("a file is larger than the index says".to_owned()))?;
        Ok(length)
    }
}

struct Metered<'a, R> {
    input: R,
    bytes_left: &'a Cell<u64>,
}

impl<R: Read> Read for Metered<'_, R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let length = self.input.read(buffer)?;
        let left = self.bytes_left.get().checked_sub(length as u64);
        self.bytes_left.set(left.ok_or_else(|| io::Error::other(Problem::LargeArchive))?);
        Ok(length)
    }
}
