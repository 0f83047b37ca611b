//! Opens a file, undoes its compression, and tells from its first bytes what it holds.

use std::io::{self, Cursor, ErrorKind, Read};

use encoding_rs::{Encoding, UTF_16BE, UTF_16LE};
use flate2::read::MultiGzDecoder;

use super::error::Problem;

const HEAD_BYTES: u64 = 1000;
const GZIP_SIGNATURE: &[u8] = b"\x1f\x8b";
const OTHER_SIGNATURES: [(&[u8], &str); 6] = [
    (b"PK\x03\x04", "a zip archive or a spreadsheet"),
    (b"\xd0\xcf\x11\xe0", "a spreadsheet"),
    (b"\x28\xb5\x2f\xfd", "compressed with zstd"),
    (b"\xfd7zXZ\0", "compressed with xz"),
    (b"BZh91AY", "compressed with bzip2"),
    (b"PAR1\x15", "a Parquet file"),
];

/// A stream whose first bytes can be looked at before it is read, which a pipe does not allow by seeking.
pub(super) struct Source<'a> {
    head: Vec<u8>,
    rest: Box<dyn Read + 'a>,
}

impl<'a> Source<'a> {
    pub fn open(input: impl Read + 'a) -> Result<Self, Problem> {
        let raw = Self::new(Box::new(input))?;
        if raw.head.starts_with(GZIP_SIGNATURE) {
            Self::new(Box::new(MultiGzDecoder::new(raw.bytes())))
        } else {
            Ok(raw)
        }
    }

    fn new(mut rest: Box<dyn Read + 'a>) -> Result<Self, Problem> {
        let mut head = Vec::new();
        rest.by_ref().take(HEAD_BYTES).read_to_end(&mut head).map_err(read_failure)?;
        Ok(Self { head, rest })
    }

    pub fn head(&self) -> &[u8] {
        &self.head
    }

    /// The whole stream, from its first byte.
    pub fn bytes(self) -> impl Read + 'a {
        Cursor::new(self.head).chain(self.rest)
    }

    /// The encoding of the text, or `None` for one that agrees with ASCII and is not marked.
    pub fn encoding(&self, given: Option<&'static Encoding>) -> Result<Option<&'static Encoding>, Problem> {
        let head = self.head();
        if let Some((_, what)) = OTHER_SIGNATURES.iter().find(|(signature, _)| head.starts_with(signature)) {
            return Err(Problem::OtherFormat(what));
        }
        if head.starts_with(b"\xff\xfe\0\0") || head.starts_with(b"\0\0\xfe\xff") {
            return Err(Problem::Utf32);
        }
        if let Some(encoding) = Encoding::for_bom(head).map(|(encoding, _)| encoding).or(given) {
            return Ok(Some(encoding));
        }
        // Digits, delimiters and line ends each have a zero byte in UTF-16, always on the same side.
        let zeros = |side| head.iter().skip(side).step_by(2).filter(|&&byte| byte == 0).count();
        let (even, odd) = (zeros(0), zeros(1));
        let many = (head.len() / 16).max(2);
        if odd >= many && odd > 8 * even {
            Ok(Some(UTF_16LE))
        } else if even >= many && even > 8 * odd {
            Ok(Some(UTF_16BE))
        } else if even + odd >= many {
            Err(Problem::Binary)
        } else {
            Ok(None)
        }
    }
}

/// Tells the decompressor's complaints from the operating system's.
pub(super) fn read_failure(error: io::Error) -> Problem {
    let about_content =
        matches!(error.kind(), ErrorKind::UnexpectedEof | ErrorKind::InvalidInput | ErrorKind::InvalidData);
    if about_content && error.raw_os_error().is_none() {
        Problem::DamagedGzip(error)
    } else {
        Problem::Unreadable(error)
    }
}
