//! Splits lines into the values of one delimited record.

use csv_core::{ReadRecordResult, Reader, ReaderBuilder};

use super::lines::MAX_LINE_BYTES;

/// Where a record stands after a line.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Progress {
    Complete,
    /// A quoted value goes on in the next line.
    Open,
    /// A quote was opened by mistake and is swallowing rows.
    Runaway,
}

/// Call [`start`](Self::start) with a line, then [`extend`](Self::extend) for as long as the record is open.
pub(super) struct Record {
    pub delimiter: u8,
    parser: Reader,
    bytes: Vec<u8>,
    byte_count: usize,
    ends: Vec<usize>,
    value_count: usize,
    input_bytes: usize,
}

impl Record {
    pub fn new(delimiter: u8) -> Self {
        let parser = ReaderBuilder::new().delimiter(delimiter).build();
        Self {
            delimiter,
            parser,
            bytes: vec![0; 256],
            byte_count: 0,
            ends: vec![0; 16],
            value_count: 0,
            input_bytes: 0,
        }
    }

    pub fn start(&mut self, line: &[u8]) -> Progress {
        self.parser.reset();
        (self.byte_count, self.value_count, self.input_bytes) = (0, 0, line.len());
        self.parse(line);
        self.parse(b"\n")
    }

    pub fn extend(&mut self, line: &[u8]) -> Progress {
        self.input_bytes += line.len() + 1;
        if self.input_bytes > MAX_LINE_BYTES || self.closes_within_value(line) {
            return Progress::Runaway;
        }
        self.parse(line);
        self.parse(b"\n")
    }

    /// The parser forgives this, and would let two stray quotes merge all the rows between them.
    fn closes_within_value(&self, mut line: &[u8]) -> bool {
        while let Some(quote) = line.iter().position(|&byte| byte == b'"') {
            match &line[quote + 1..] {
                [b'"', rest @ ..] => line = rest,
                rest => return rest.iter().take_while(|&&byte| byte != self.delimiter).any(|&byte| byte != b' '),
            }
        }
        false
    }

    fn parse(&mut self, mut input: &[u8]) -> Progress {
        while !input.is_empty() {
            let (result, consumed, bytes, values) =
                self.parser.read_record(input, &mut self.bytes[self.byte_count..], &mut self.ends[self.value_count..]);
            input = &input[consumed..];
            self.byte_count += bytes;
            self.value_count += values;
            match result {
                ReadRecordResult::OutputFull => self.bytes.resize(self.bytes.len() * 2, 0),
                ReadRecordResult::OutputEndsFull => self.ends.resize(self.ends.len() * 2, 0),
                ReadRecordResult::InputEmpty => {}
                ReadRecordResult::Record | ReadRecordResult::End => return Progress::Complete,
            }
        }
        Progress::Open
    }

    /// The value at `index`, trimmed. It is empty past the end, since spreadsheets leave out trailing empty cells.
    pub fn value(&self, index: usize) -> &[u8] {
        let Some(&end) = self.ends[..self.value_count].get(index) else { return b"" };
        let value = &self.bytes[index.checked_sub(1).map_or(0, |previous| self.ends[previous])..end];
        match value.trim_ascii() {
            // After a space the parser takes quotes literally, as in `1, "a"`.
            [b'"', inner @ .., b'"'] if value.starts_with(b" ") => inner.trim_ascii(),
            trimmed => trimmed,
        }
    }

    pub fn values(&self) -> impl DoubleEndedIterator<Item = &[u8]> + ExactSizeIterator {
        (0..self.value_count).map(|index| self.value(index))
    }

    /// How many values there are, up to the last one that is not empty.
    pub fn width(&self) -> usize {
        self.values().rposition(|value| !value.is_empty()).map_or(0, |last| last + 1)
    }
}
