use std::fmt;
use std::io::Read;
use std::path::{Path, PathBuf};

use subtle::ConstantTimeEq;

const MAX_TOKEN_BYTES: usize = 4096;
const MAX_FILE_BYTES: u64 = 1 << 20;

/// A token, a certificate or a key cannot be used.
#[derive(Debug, thiserror::Error)]
#[error("cannot use {path:?}: {problem}")]
pub struct FileError {
    path: PathBuf,
    problem: String,
}

impl FileError {
    /// `problem` says what is wrong with the file at `path`.
    pub fn new(path: &Path, problem: impl ToString) -> Self {
        Self { path: path.to_owned(), problem: problem.to_string() }
    }
}

/// The text of a file with a byte-order mark, as UTF-8 without one. PowerShell writes UTF-16.
pub fn without_mark(bytes: Vec<u8>) -> Vec<u8> {
    let decode = |rest: &[u8], unit: fn([u8; 2]) -> u16| {
        let (pairs, odd) = rest.as_chunks();
        String::from_utf16(&Vec::from_iter(pairs.iter().copied().map(unit))).ok().filter(|_| odd.is_empty())
    };
    match &bytes[..] {
        [0xEF, 0xBB, 0xBF, rest @ ..] => rest.to_vec(),
        [0xFF, 0xFE, rest @ ..] => decode(rest, u16::from_le_bytes).map_or(bytes, String::into_bytes),
        [0xFE, 0xFF, rest @ ..] => decode(rest, u16::from_be_bytes).map_or(bytes, String::into_bytes),
        _ => bytes,
    }
}

/// Reads a file of text that should be small, so that a wrong path cannot fill the memory.
pub fn read_small(path: &Path) -> Result<Vec<u8>, FileError> {
    let mut bytes = Vec::new();
    let read = std::fs::File::open(path).and_then(|file| file.take(MAX_FILE_BYTES + 1).read_to_end(&mut bytes));
    match read.map_err(|error| FileError::new(path, error))? as u64 {
        0..=MAX_FILE_BYTES => Ok(without_mark(bytes)),
        _ => Err(FileError::new(path, "it is larger than 1 MiB")),
    }
}

/// A token. It is compared in constant time, and never printed.
#[derive(Clone)]
pub struct Secret(String);

impl Secret {
    /// Reads a token, without the white space around it.
    pub fn read(path: &Path) -> Result<Self, FileError> {
        let bytes = read_small(path)?;
        let token = bytes.trim_ascii();
        if token.is_empty() || token.len() > MAX_TOKEN_BYTES || !token.iter().all(u8::is_ascii_graphic) {
            return Err(FileError::new(path, "a token is one line of 1 to 4096 ASCII characters, with no spaces"));
        }
        Ok(Self(String::from_utf8_lossy(token).into_owned()))
    }

    /// The token itself.
    pub fn expose(&self) -> &str {
        &self.0
    }

    /// Whether `candidate` is the token. The time taken depends on the lengths alone.
    pub fn matches(&self, candidate: &[u8]) -> bool {
        self.0.as_bytes().ct_eq(candidate).into()
    }
}

impl fmt::Debug for Secret {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str("Secret(..)")
    }
}
