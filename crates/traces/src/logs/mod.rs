//! Reads the logs of servers, proxies and load balancers.
//!
//! A log with no header has a [`Grammar`]. A W3C log names its own fields.

mod access;
mod alb;
mod envoy;
mod fields;
pub(super) mod w3c;

use super::collector::Collector;
use super::columns::Wanted;
use super::error::{Position, Problem, Quoted, ReadError};
use super::lines::{Line, Lines};
use super::notes::Note;
use super::number::Notation;
use super::options::{DecimalMark, Format};
use super::row::CutLine;

const GRAMMARS: [&Grammar; 3] = [&envoy::GRAMMAR, &alb::GRAMMAR, &access::GRAMMAR];
const NOTATION: Notation = Notation::Known(DecimalMark::Point);
/// Every grammar's columns start with `time`, `client`, `bytes`, `status` and `host`.
const HOST_COLUMN: usize = 4;

pub(super) struct Grammar {
    format: Format,
    /// What a line is, for messages.
    title: &'static str,
    columns: &'static [&'static str],
    parse: fn(&[u8]) -> Option<Entry<'_>>,
}

/// A line's cells, in the order of its grammar's columns.
struct Entry<'a> {
    cells: [&'a [u8]; 24],
    host_is_guessed: bool,
}

impl<'a> Entry<'a> {
    fn new(given: &[&'a [u8]]) -> Self {
        let mut entry = Self { cells: Default::default(), host_is_guessed: false };
        entry.cells[..given.len()].copy_from_slice(given);
        entry
    }
}

impl Grammar {
    pub fn of(format: Format) -> Option<&'static Self> {
        GRAMMARS.into_iter().find(|grammar| grammar.format == format)
    }

    pub fn detect(line: &[u8]) -> Option<Format> {
        GRAMMARS.iter().find(|grammar| (grammar.parse)(line).is_some()).map(|grammar| grammar.format)
    }
}

pub(super) fn read(
    lines: &mut Lines,
    grammar: &Grammar,
    wanted: &Wanted,
    collector: &mut Collector,
) -> Result<(), ReadError> {
    let layout = wanted.locate(grammar.columns).map_err(|problem| lines.place.error(problem))?;
    collector.declare(&layout, Position::WholeFile).map_err(|problem| lines.place.error(problem))?;
    let uses_host = layout.columns().any(|column| column == HOST_COLUMN);
    let mut line = Line::default();
    while lines.advance(&mut line)? {
        let position = Position::Line(line.number);
        let outcome = match (grammar.parse)(&line.bytes) {
            Some(entry) => {
                if uses_host && entry.host_is_guessed {
                    collector.note(position, Note::GuessedHost);
                }
                let (names, decoding) = (grammar.columns, &mut lines.decoding);
                let bytes_of = |column: usize| entry.cells[column];
                let mut row =
                    CutLine { line: &line.bytes, names, bytes_of, decoding, notation: NOTATION, is_log: true };
                collector.push(&layout, &mut row, position)
            }
            None => Err(Problem::NotALogLine(Quoted::new(&line.bytes), grammar.title)),
        };
        collector.settle(outcome, position)?;
    }
    Ok(())
}
