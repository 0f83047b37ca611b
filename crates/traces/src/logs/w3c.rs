//! The W3C extended log format, as IIS and CloudFront write it. A `#Fields` line names the columns of the rows below it.

use std::ops::Range;

use super::NOTATION;
use super::fields::{Escapes, Fields};
use crate::collector::Collector;
use crate::columns::{self, Layout, Wanted};
use crate::error::{Position, Problem, Quoted, ReadError};
use crate::lines::{Line, Lines};
use crate::notes::Note;
use crate::row::CutLine;

/// The names that all logs share, and the fields that they stand for, folded, with the best first.
const ALIASES: [(&str, &[&str]); 4] = [
    ("client", &["cip", "cdns"]),
    ("bytes", &["scbytes"]),
    ("status", &["scstatus"]),
    ("host", &["cshost", "cs(host)", "xhostheader"]),
];

/// The index of the first line after the opening directives, if one of those is `#Fields`.
pub(crate) fn first_row(head: &[Line]) -> Option<usize> {
    let count = head.iter().take_while(|line| line.bytes.starts_with(b"#")).count();
    let is_fields = |line: &Line| directive(&line.bytes, "#Fields:").is_some_and(|names| !names.contains(&b','));
    head[..count].iter().any(is_fields).then_some(count)
}

fn directive<'a>(line: &'a [u8], name: &str) -> Option<&'a [u8]> {
    line.split_at_checked(name.len())
        .filter(|(start, _)| start.eq_ignore_ascii_case(name.as_bytes()))
        .map(|(_, rest)| rest)
}

/// What one `#Fields` line says.
struct Section {
    /// The fields, then their aliases, then `date` if the `#Date` line has to supply it.
    names: Vec<String>,
    /// The field that each name stands for.
    fields: Vec<usize>,
    width: usize,
    layout: Result<Layout, Problem>,
}

impl Section {
    fn new(text: &str, has_day: bool, wanted: &Wanted) -> Self {
        let mut names: Vec<_> = text.split_whitespace().map(str::to_owned).collect();
        let width = names.len();
        let mut fields: Vec<_> = (0..width).collect();
        for (alias, sources) in ALIASES {
            let source = sources.iter().find_map(|source| columns::position(&names, source));
            if let (Some(source), None) = (source, columns::position(&names, alias)) {
                names.push(alias.to_owned());
                fields.push(source);
            }
        }
        if has_day && columns::position(&names, "time").is_some() && columns::position(&names, "date").is_none() {
            names.push("date".to_owned());
        }
        Self { layout: wanted.locate(&names), names, fields, width }
    }
}

pub(crate) fn read(lines: &mut Lines, wanted: &Wanted, collector: &mut Collector) -> Result<(), ReadError> {
    let (mut section, mut day, mut cells) = (None, Vec::new(), Vec::new());
    let mut line = Line::default();
    while lines.advance(&mut line)? {
        let position = Position::Line(line.number);
        if let Some(names) = directive(&line.bytes, "#Fields:") {
            let new = Section::new(&lines.decoding.lossy_text(names), !day.is_empty(), wanted);
            if new.names.len() > new.fields.len() {
                collector.note(position, Note::DateOfDirective);
            }
            if let Ok(layout) = &new.layout {
                collector.declare(layout, position).map_err(|problem| lines.place.at(position).error(problem))?;
            }
            section = Some(new);
        } else if let Some(date) = directive(&line.bytes, "#Date:") {
            day = Fields::new(date).word().unwrap_or_default().to_vec();
        } else if !line.bytes.starts_with(b"#") {
            let outcome =
                section.as_ref().ok_or_else(|| Problem::NoFields(Quoted::new(&line.bytes))).and_then(|section| {
                    let layout = section.layout.as_ref().map_err(Problem::clone)?;
                    cut(&line.bytes, section.width, &mut cells)?;
                    let bytes_of = |column: usize| {
                        section.fields.get(column).map_or(&day[..], |&field| &line.bytes[cells[field].clone()])
                    };
                    let (names, decoding) = (&section.names[..], &mut lines.decoding);
                    let mut row =
                        CutLine { line: &line.bytes, names, bytes_of, decoding, notation: NOTATION, is_log: true };
                    collector.push(layout, &mut row, position)
                });
            collector.settle(outcome, position)?;
        }
    }
    Ok(())
}

/// Finds a row's cells. CloudFront separates them with tabs and IIS with spaces, and neither quotes, though the
/// standard does. So quotes count only where the plain reading has the wrong number of cells.
fn cut(line: &[u8], expected: usize, cells: &mut Vec<Range<usize>>) -> Result<(), Problem> {
    let range = |cell: &[u8]| {
        let cell = match cell.trim_ascii() {
            [b'"', inside @ .., b'"'] => inside,
            cell => cell,
        };
        let start = cell.as_ptr().addr() - line.as_ptr().addr();
        start..start + cell.len()
    };
    let mut fits = |found: &mut dyn Iterator<Item = &[u8]>| {
        cells.clear();
        cells.extend(found.map(range));
        cells.len() == expected
    };
    let (mut plain, mut quoted) = (Fields::new(line), Fields::new(line));
    if (line.contains(&b'\t') && fits(&mut line.split(|&byte| byte == b'\t')))
        || fits(&mut std::iter::from_fn(|| plain.word()))
        || fits(&mut std::iter::from_fn(|| quoted.any(Escapes::None)))
    {
        return Ok(());
    }
    Err(Problem::FieldCount { row: Quoted::new(line), found: cells.len(), expected })
}
