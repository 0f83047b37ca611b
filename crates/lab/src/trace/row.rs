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
    /// The cell in a column, or `None` if it is empty. `role` is what the cell is wanted as, for messages.
    fn cell(&mut self, column: usize, role: &'static str) -> Result<Option<Cell<'a>>, Problem>;

    fn quoted(&self) -> Quoted;

    fn filled_cell(&mut self, column: usize, role: &'static str) -> Result<Cell<'a>, Problem> {
        self.cell(column, role)?.ok_or_else(|| Problem::MissingValue { what: role, row: self.quoted() })
    }
}

/// A line that has been cut into cells.
pub(super) struct CutLine<'a, F> {
    pub line: &'a [u8],
    pub bytes_of: F,
    pub decoding: &'a mut Decoding,
    pub notation: Notation,
}

impl<'a, F: Fn(usize) -> &'a [u8]> Row<'a> for CutLine<'a, F> {
    fn cell(&mut self, column: usize, _: &'static str) -> Result<Option<Cell<'a>>, Problem> {
        match (self.bytes_of)(column) {
            b"" => Ok(None),
            bytes => Ok(Some(Cell { text: self.decoding.text(bytes)?, notation: self.notation })),
        }
    }

    fn quoted(&self) -> Quoted {
        Quoted::new(self.line)
    }
}
