//! Finds a delimited file's header, below any title, and with it the delimiter.

use std::cmp::Reverse;

use super::columns::{Columns, Wanted};
use super::decoding::Decoding;
use super::error::{Problem, Quoted, ReadError};
use super::lines::{Line, Lines};
use super::record::{Progress, Record};
use super::time;

const SEARCHED_LINES: usize = 50;

pub(super) struct Header {
    pub line: u64,
    pub delimiter: u8,
    pub names: Vec<String>,
    pub columns: Columns<usize>,
}

struct Candidate {
    first_line: usize,
    line_count: usize,
    delimiter: u8,
    names: Vec<String>,
}

impl Header {
    /// Consumes the lines up to the end of the header. There is at least one line.
    pub fn read(lines: &mut Lines, delimiters: &[u8], wanted: &Wanted) -> Result<Self, ReadError> {
        let (place, decoding) = (lines.place.clone(), lines.decoding);
        let head = lines.peek(SEARCHED_LINES)?;
        let refuse = |line: &Line, problem: fn(Quoted) -> Problem| {
            place.line(line.number).error(problem(Quoted::new(&line.bytes)))
        };
        let best =
            choose(head, delimiters, decoding, wanted).ok_or_else(|| refuse(&head[0], Problem::UnclosedQuote))?;
        let line = head[best.first_line].number;
        let columns = wanted.locate(&best.names).map_err(|problem| place.line(line).error(problem))?;
        if let Some(event) = lost_event(head, &best, columns, decoding) {
            return Err(refuse(event, Problem::EventBeforeHeader));
        }
        for _ in 0..best.first_line + best.line_count {
            lines.advance(&mut Line::default())?;
        }
        Ok(Self { line, delimiter: best.delimiter, names: best.names, columns })
    }
}

/// The header has the most wanted names, then the most names of any kind, which a title has few of.
fn choose(head: &[Line], delimiters: &[u8], decoding: Decoding, wanted: &Wanted) -> Option<Candidate> {
    let candidates = delimiters.iter().flat_map(|&delimiter| {
        let mut record = Record::new(delimiter);
        (0..head.len()).filter_map(move |first_line| candidate(head, first_line, &mut record, decoding))
    });
    candidates.min_by_key(|candidate| {
        let words = candidate.names.iter().filter(|name| !name.is_empty() && !time::is_readable(name)).count();
        (Reverse(wanted.count_among(&candidate.names)), Reverse(words), candidate.first_line)
    })
}

fn candidate(head: &[Line], first_line: usize, record: &mut Record, decoding: Decoding) -> Option<Candidate> {
    let mut progress = record.start(&head[first_line].bytes);
    let mut line_count = 1;
    while progress == Progress::Open {
        progress = record.extend(&head.get(first_line + line_count)?.bytes);
        line_count += 1;
    }
    (progress == Progress::Complete).then(|| Candidate {
        first_line,
        line_count,
        delimiter: record.delimiter,
        names: record.values().map(|name| decoding.lossy_text(name).trim().to_owned()).collect(),
    })
}

/// A row that would vanish as the header or as its title, because the header is missing or was sorted among the rows.
fn lost_event<'a>(
    head: &'a [Line],
    header: &Candidate,
    columns: Columns<usize>,
    decoding: Decoding,
) -> Option<&'a Line> {
    let line = &head[header.first_line];
    if columns.player.or(columns.time).or(columns.amount).is_none() {
        // No name confirms this header, so whatever is passed over must be plainly a title.
        let mut record = Record::new(header.delimiter);
        let row_above = head[..header.first_line].iter().find(|above| {
            record.start(&above.bytes);
            record.width() > 1
        });
        return row_above.or(header.names.iter().any(|name| time::is_readable(name)).then_some(line));
    }
    let above = header.first_line.checked_sub(1).filter(|&above| head[above].number + 1 == line.number)?;
    let values = candidate(head, above, &mut Record::new(header.delimiter), decoding)?.names;
    let is_event = values.len() == header.names.len()
        && time::is_readable(&values[columns.time.or(columns.amount)?])
        && columns.player.is_none_or(|player| !values[player].is_empty() && !values[player].ends_with(':'));
    is_event.then_some(&head[above])
}
