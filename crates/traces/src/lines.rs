//! Cuts text into numbered lines of bounded length, whatever its encoding and line ends.

use std::collections::VecDeque;
use std::io::{BufRead, BufReader, ErrorKind, Read};

use encoding_rs::{Encoding, UTF_8};
use encoding_rs_io::DecodeReaderBytesBuilder;

use super::decoding::Decoding;
use super::error::{Place, Problem, Quoted, ReadError};
use super::source::{Source, read_failure};

pub(super) const MAX_LINE_BYTES: usize = 1 << 20;
const BYTE_ORDER_MARK: &[u8] = "\u{feff}".as_bytes();
/// What DOS programs write after the last line.
const END_OF_FILE_MARK: &[u8] = b"\x1a";

/// A line that is not blank, without its end.
#[derive(Default)]
pub(super) struct Line {
    pub number: u64,
    pub bytes: Vec<u8>,
}

pub(super) struct Lines<'a> {
    pub place: Place,
    pub decoding: Decoding,
    input: BufReader<Box<dyn Read + 'a>>,
    ahead: VecDeque<Line>,
    lines_read: u64,
    after_carriage_return: bool,
}

impl<'a> Lines<'a> {
    pub fn new(source: Source<'a>, place: Place, given: Option<&'static Encoding>) -> Result<Self, ReadError> {
        let encoding = source.encoding(given).map_err(|problem| place.error(problem))?;
        let input: Box<dyn Read> = match encoding {
            Some(other) if other != UTF_8 => {
                Box::new(DecodeReaderBytesBuilder::new().encoding(encoding).build(source.bytes()))
            }
            _ => Box::new(source.bytes()),
        };
        Ok(Self {
            place,
            decoding: Decoding::new(encoding),
            input: BufReader::with_capacity(1 << 16, input),
            ahead: VecDeque::new(),
            lines_read: 0,
            after_carriage_return: false,
        })
    }

    /// The next `count` lines, or all that are left, without consuming them.
    pub fn peek(&mut self, count: usize) -> Result<&[Line], ReadError> {
        while self.ahead.len() < count {
            let mut line = Line::default();
            if !self.read_filled(&mut line)? {
                break;
            }
            self.ahead.push_back(line);
        }
        Ok(self.ahead.make_contiguous())
    }

    /// Puts the next line in `line`, or returns false at the end.
    pub fn advance(&mut self, line: &mut Line) -> Result<bool, ReadError> {
        let Some(next) = self.ahead.pop_front() else { return self.read_filled(line) };
        *line = next;
        Ok(true)
    }

    fn read_filled(&mut self, line: &mut Line) -> Result<bool, ReadError> {
        loop {
            self.lines_read += 1;
            line.number = self.lines_read;
            let ended = self.read(&mut line.bytes).map_err(|problem| self.place.line(line.number).error(problem))?;
            // Files joined end to end have a mark at each seam, not only at the start.
            if line.bytes.starts_with(BYTE_ORDER_MARK) {
                line.bytes.drain(..BYTE_ORDER_MARK.len());
            }
            if !matches!(line.bytes.trim_ascii(), b"" | END_OF_FILE_MARK) {
                return Ok(true);
            }
            if !ended {
                return Ok(false);
            }
        }
    }

    /// Returns whether a line end, and not the end of the input, stopped it.
    fn read(&mut self, bytes: &mut Vec<u8>) -> Result<bool, Problem> {
        bytes.clear();
        loop {
            let buffer = match self.input.fill_buf() {
                Ok([]) => return Ok(false),
                Ok(buffer) => buffer,
                Err(error) if error.kind() == ErrorKind::Interrupted => continue,
                Err(error) => return Err(read_failure(error)),
            };
            if std::mem::take(&mut self.after_carriage_return) && buffer[0] == b'\n' {
                self.input.consume(1);
                continue;
            }
            let end = buffer.iter().position(|byte| matches!(byte, b'\n' | b'\r'));
            let length = end.unwrap_or(buffer.len());
            bytes.extend_from_slice(&buffer[..length]);
            if bytes.len() > MAX_LINE_BYTES {
                return Err(Problem::LongLine(Quoted::new(bytes)));
            }
            self.after_carriage_return = buffer.get(length) == Some(&b'\r');
            self.input.consume(length + usize::from(end.is_some()));
            if end.is_some() {
                return Ok(true);
            }
        }
    }
}
