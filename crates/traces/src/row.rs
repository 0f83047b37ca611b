//! One row of any format, as the collector sees it.

use std::borrow::Cow;

use super::decoding::Decoding;
use super::error::{Problem, Quoted};
use super::number::Notation;

pub(super) struct Cell<'a> {
    pub text: Cow<'a, str>,
    pub notation: Notation,
}

/// Cells are decoded on demand, so that a column nobody uses costs nothing and cannot fail a file.
pub(super) trait Row<'a> {
    fn names(&self) -> &[impl AsRef<str>];

    /// The cell in a column, or `None` if it is empty. `role` is what the cell is wanted as, for messages.
    fn cell(&mut self, column: usize, role: &'static str) -> Result<Option<Cell<'a>>, Problem>;

    /// Roughly what a cell holds, with no effect on how others are read.
    fn glance(&self, column: usize) -> Cow<'a, str>;

    fn quoted(&self) -> Quoted;

    /// A server's log writes `-` for a value that it lacks, and a separate date and time in UTC.
    fn is_log(&self) -> bool;

    fn name(&self, column: usize) -> Quoted {
        Quoted::new(self.names()[column].as_ref())
    }

    fn filled_cell(&mut self, column: usize, role: &'static str) -> Result<Cell<'a>, Problem> {
        let cell = self.cell(column, role)?.filter(|cell| !self.is_blank(cell));
        cell.ok_or_else(|| self.lacks(column, role))
    }

    fn is_blank(&self, cell: &Cell) -> bool {
        self.is_log() && cell.text == "-"
    }

    fn lacks(&self, column: usize, role: &'static str) -> Problem {
        Problem::MissingValue { what: role, column: self.name(column), row: self.quoted() }
    }
}

/// A line that has been cut into cells.
pub(super) struct CutLine<'a, N, F> {
    pub line: &'a [u8],
    pub names: &'a [N],
    pub bytes_of: F,
    pub decoding: &'a mut Decoding,
    pub notation: Notation,
    pub is_log: bool,
}

impl<'a, N: AsRef<str>, F: Fn(usize) -> &'a [u8]> Row<'a> for CutLine<'a, N, F> {
    fn names(&self) -> &[impl AsRef<str>] {
        self.names
    }

    fn cell(&mut self, column: usize, _: &'static str) -> Result<Option<Cell<'a>>, Problem> {
        match (self.bytes_of)(column) {
            b"" => Ok(None),
            bytes => Ok(Some(Cell { text: self.decoding.text(bytes)?, notation: self.notation })),
        }
    }

    fn glance(&self, column: usize) -> Cow<'a, str> {
        String::from_utf8_lossy((self.bytes_of)(column))
    }

    fn quoted(&self) -> Quoted {
        Quoted::new(self.line)
    }

    fn is_log(&self) -> bool {
        self.is_log
    }
}
