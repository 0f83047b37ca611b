//! Finds a delimited file's header, below any title, and with it the delimiter.

use std::cmp::Reverse;

use super::columns::{Layout, Wanted, likely_time};
use super::decoding::Decoding;
use super::error::{Problem, Quoted, ReadError};
use super::lines::{Line, Lines};
use super::notes::Note;
use super::record::{Progress, Record};
use super::time;

pub(super) const SEARCHED_LINES: usize = 50;

pub(super) struct Header {
    pub line: u64,
    pub delimiter: u8,
    pub names: Vec<String>,
    pub layout: Layout,
    /// Each with its line.
    pub notes: Vec<(u64, Note)>,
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
        let layout = wanted.locate(&best.names).map_err(|problem| place.line(line).error(problem))?;
        if let Some(event) = lost_event(head, &best, &layout, wanted, decoding) {
            return Err(refuse(event, Problem::EventBeforeHeader));
        }
        let title = (best.first_line > 0).then(|| (head[0].number, Note::Title(Quoted::new(&head[0].bytes))));
        let guess = layout
            .columns()
            .next()
            .is_none()
            .then(|| (line, Note::GuessedHeader(Quoted::new(&head[best.first_line].bytes))));
        let notes = title.into_iter().chain(guess).collect();
        for _ in 0..best.first_line + best.line_count {
            lines.advance(&mut Line::default())?;
        }
        Ok(Self { line, delimiter: best.delimiter, names: best.names, layout, notes })
    }
}

/// Whether one of the lines names a wanted column, or a likely time column.
pub(super) fn is_among(lines: &[Line], delimiters: &[u8], wanted: &Wanted) -> bool {
    choose(lines, delimiters, Decoding::Undecided, wanted).is_some_and(|best| {
        wanted.count_among(&best.names) > 0
            || wanted.locate(&best.names).is_ok_and(|layout| layout.guessed_time.is_some())
    })
}

/// The header has the most wanted names. Failing that it has rows below it that fit, then a likely name for a time, and
/// then the most names of any kind, which a title has few of.
fn choose(head: &[Line], delimiters: &[u8], decoding: Decoding, wanted: &Wanted) -> Option<Candidate> {
    let candidates = delimiters.iter().flat_map(|&delimiter| {
        let mut record = Record::new(delimiter);
        let rows: Vec<_> = (0..head.len()).filter_map(|line| candidate(head, line, &mut record, decoding)).collect();
        let widths: Vec<_> = rows.iter().map(|row| row.names.len()).collect();
        rows.into_iter().enumerate().map(move |(place, row)| {
            let below = &widths[place + 1..];
            let fitting = below.iter().filter(|width| (2..=row.names.len()).contains(width)).count();
            (row, 2 * fitting > below.len())
        })
    });
    let best = candidates.min_by_key(|(candidate, has_rows)| {
        let words = candidate.names.iter().filter(|name| !name.is_empty() && !time::is_readable(name)).count();
        let known = wanted.count_among(&candidate.names);
        let signs = (known == 0).then(|| (*has_rows, likely_time(&candidate.names).is_some()));
        (Reverse((known, signs, words)), candidate.first_line)
    });
    best.map(|(candidate, _)| candidate)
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
    layout: &Layout,
    wanted: &Wanted,
    decoding: Decoding,
) -> Option<&'a Line> {
    let line = &head[header.first_line];
    let mut record = Record::new(header.delimiter);
    let below = header.first_line + header.line_count..head.len();
    let rows: Vec<_> = below
        .filter_map(|index| candidate(head, index, &mut record, decoding))
        .map(|row| row.names)
        .filter(|row| *row != header.names)
        .collect();
    let resembles_rows = |test: &dyn Fn(&str, &str) -> bool| {
        rows.iter().any(|row| header.names.iter().zip(row).any(|(name, value)| !name.is_empty() && test(name, value)))
    };
    if resembles_rows(&|name, value| time::is_moment(name) && time::is_moment(value)) {
        return Some(line);
    }
    if wanted.count_among(&header.names) == 0 {
        // No name confirms this header, so whatever is passed over must be plainly a title.
        let row_above = head[..header.first_line].iter().find(|above| {
            record.start(&above.bytes);
            record.width() > 1
        });
        let is_data = header.names.iter().any(|name| is_value(name))
            || resembles_rows(&|name, value| shape(name).eq(shape(value)));
        return row_above.or(is_data.then_some(line));
    }
    let above = header.first_line.checked_sub(1).filter(|&above| head[above].number + 1 == line.number)?;
    let values = candidate(head, above, &mut Record::new(header.delimiter), decoding)?.names;
    let is_event = values.len() == header.names.len()
        && time::is_readable(&values[*layout.times.first().or(layout.amounts.first())?])
        && layout.player.is_none_or(|player| !values[player].is_empty() && !values[player].ends_with(':'));
    is_event.then_some(&head[above])
}

/// Whether the text is or holds a number, a time, an address or a path, none of which names a column.
fn is_value(text: &str) -> bool {
    time::is_readable(text)
        || text.starts_with('/')
        || text.contains(" /") && !text.contains(" / ")
        || text.contains("://")
        || shape(text).filter(|&byte| byte == b'0').count() >= 3
}

/// The text with each run of digits as one zero, so that `web-7` and `web-12` are alike.
fn shape(text: &str) -> impl Iterator<Item = u8> {
    let runs = text.as_bytes().chunk_by(|left, right| left.is_ascii_digit() && right.is_ascii_digit());
    runs.map(|run| if run[0].is_ascii_digit() { b'0' } else { run[0] })
}
