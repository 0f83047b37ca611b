//! Opens a file, undoes its compression, and tells from its first bytes what it holds.

use std::io::{self, Cursor, ErrorKind, Read};

use encoding_rs::{Encoding, UTF_16BE, UTF_16LE};
use flate2::read::MultiGzDecoder;

use super::error::Problem;

const HEAD_BYTES: u64 = 1000;
const GZIP_SIGNATURE: &[u8] = b"\x1f\x8b";
const UNPACK: &str = "unpack it first, or pipe its content to - for standard input";
const CONVERT_PARQUET: &str = "convert it to CSV, for example with duckdb -c \"COPY (FROM 'in.parquet') TO 'out.csv'\"";
/// Where a signature lies, the signature, what it marks, and the fix.
const OTHER_SIGNATURES: [(usize, &[u8], &str, &str); 7] = [
    (0, b"PK\x03\x04", "a zip archive or a spreadsheet that is packed again", UNPACK),
    (0, b"\xd0\xcf\x11\xe0", "a spreadsheet", "save it as CSV"),
    (0, b"\x28\xb5\x2f\xfd", "compressed with zstd", UNPACK),
    (0, b"\xfd7zXZ\0", "compressed with xz", UNPACK),
    (4, b"1AY&SY", "compressed with bzip2", UNPACK),
    (257, b"ustar\0", "a tar archive", UNPACK),
    (257, b"ustar  \0", "a tar archive", UNPACK),
];

/// A stream whose first bytes can be looked at before it is read, which a pipe does not allow by seeking.
pub(super) struct Source<'a> {
    head: Vec<u8>,
    rest: Box<dyn Read + 'a>,
}

impl<'a> Source<'a> {
    pub fn open(input: impl Read + 'a) -> Result<Self, Problem> {
        Self::raw(input)?.unpacked()
    }

    /// The stream with any gzip compression undone.
    pub fn unpacked(self) -> Result<Self, Problem> {
        if self.head.starts_with(GZIP_SIGNATURE) { Self::raw(MultiGzDecoder::new(self.bytes())) } else { Ok(self) }
    }

    /// Passes all but the head through another reader.
    pub fn wrap<R: Read + 'a>(self, wrapper: impl FnOnce(Box<dyn Read + 'a>) -> R) -> Self {
        Self { head: self.head, rest: Box::new(wrapper(self.rest)) }
    }

    pub fn raw(mut rest: impl Read + 'a) -> Result<Self, Problem> {
        let mut head = Vec::new();
        rest.by_ref().take(HEAD_BYTES).read_to_end(&mut head).map_err(read_failure)?;
        Ok(Self { head, rest: Box::new(rest) })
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
        for (start, signature, what, fix) in OTHER_SIGNATURES {
            if head.get(start..).is_some_and(|rest| rest.starts_with(signature)) {
                return Err(Problem::OtherFormat(what, fix));
            }
        }
        // Parquet's signature could also start a header.
        if head.starts_with(b"PAR1") && (!is_text(head) || head.ends_with(b"PAR1")) {
            return Err(Problem::OtherFormat("a Parquet file", CONVERT_PARQUET));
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

pub(super) fn is_text(bytes: &[u8]) -> bool {
    bytes.iter().all(|byte| !byte.is_ascii_control() || byte.is_ascii_whitespace())
}

/// Tells the decompressor's complaints from the operating system's.
pub(super) fn read_failure(error: io::Error) -> Problem {
    let error = match error.downcast::<Problem>() {
        Ok(problem) => return problem,
        Err(error) => error,
    };
    let about_content =
        matches!(error.kind(), ErrorKind::UnexpectedEof | ErrorKind::InvalidInput | ErrorKind::InvalidData);
    if about_content && error.raw_os_error().is_none() {
        Problem::DamagedGzip(error.into())
    } else {
        Problem::Unreadable(error.into())
    }
}
