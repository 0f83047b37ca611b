//! Why a trace cannot be read, as one line that gives the place, the value and the fix.

use std::fmt::{self, Write};
use std::io;
use std::path::Path;
use std::sync::Arc;

/// Why a trace cannot be read. It displays as one line, which is safe to print on a terminal.
#[derive(Debug, thiserror::Error)]
#[error("{}{problem}", place.as_ref().map(|place| format!("{place}: ")).unwrap_or_default())]
pub struct ReadError {
    place: Option<Place>,
    problem: Box<Problem>,
}

#[derive(Clone, Debug)]
pub(super) struct Place {
    file: String,
    position: Position,
}

#[derive(Clone, Copy, Debug)]
pub(super) enum Position {
    WholeFile,
    Line(u64),
    Record(u64),
}

impl Place {
    pub fn file(path: &Path) -> Self {
        if path == Path::new("-") { Self::named("standard input") } else { Self::named(&path.to_string_lossy()) }
    }

    pub fn named(name: &str) -> Self {
        const SHOWN_CHARACTERS: usize = 160;
        // The end of a path is what tells it from its neighbours.
        let hidden = name.chars().count().saturating_sub(SHOWN_CHARACTERS);
        let shown = escape(name.chars().skip(hidden));
        Self { file: if hidden > 0 { format!("…{shown}") } else { shown }, position: Position::WholeFile }
    }

    /// A file in this archive.
    pub fn member(&self, path: &str) -> Self {
        Self { file: format!("{}, file {}", self.file, Self::named(path).file), position: Position::WholeFile }
    }

    pub fn at(&self, position: Position) -> Self {
        Self { file: self.file.clone(), position }
    }

    pub fn line(&self, line: u64) -> Self {
        self.at(Position::Line(line))
    }

    pub fn error(&self, problem: Problem) -> ReadError {
        ReadError { place: Some(self.clone()), problem: Box::new(problem) }
    }
}

impl fmt::Display for Place {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(&self.file)?;
        match self.position {
            Position::WholeFile => Ok(()),
            Position::Line(line) => write!(formatter, ", line {line}"),
            Position::Record(record) => write!(formatter, ", record {record}"),
        }
    }
}

impl From<Problem> for ReadError {
    fn from(problem: Problem) -> Self {
        Self { place: None, problem: Box::new(problem) }
    }
}

/// A user's text, quoted, escaped and shortened.
#[derive(Clone, Debug)]
pub(super) struct Quoted(String);

impl Quoted {
    pub fn new(text: impl AsRef<[u8]>) -> Self {
        const SHOWN_CHARACTERS: usize = 48;
        let text = String::from_utf8_lossy(text.as_ref());
        let mut characters = text.chars();
        let shown = escape(characters.by_ref().take(SHOWN_CHARACTERS));
        Self(format!("\"{shown}{}\"", if characters.next().is_some() { "…" } else { "" }))
    }

    pub fn is_like(&self, other: &Self) -> bool {
        self.0.eq_ignore_ascii_case(&other.0)
    }

    pub fn list(texts: &[impl AsRef<str>]) -> Self {
        const SHOWN_TEXTS: usize = 16;
        let shown: Vec<_> = texts.iter().take(SHOWN_TEXTS).map(|text| Self::new(text.as_ref()).0).collect();
        let mut list = if shown.is_empty() { "no columns".to_owned() } else { shown.join(", ") };
        if texts.len() > SHOWN_TEXTS {
            let _ = write!(list, " and {} more", texts.len() - SHOWN_TEXTS);
        }
        Self(list)
    }
}

impl fmt::Display for Quoted {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(&self.0)
    }
}

fn escape(characters: impl Iterator<Item = char>) -> String {
    let mut escaped = String::new();
    for character in characters {
        match character {
            // Left alone so that JSON and Windows paths stay legible.
            '"' | '\'' | '\\' => escaped.push(character),
            _ => escaped.extend(character.escape_debug()),
        }
    }
    escaped
}

#[derive(Clone, Debug, thiserror::Error)]
pub(super) enum Problem {
    #[error("no trace was given; name a file, or - for standard input")]
    NoFiles,
    #[error("cannot be read: {0}; check the path and its permissions")]
    Unreadable(Arc<io::Error>),
    #[error("the gzip data is cut short or damaged ({0}); copy or compress the file again")]
    DamagedGzip(Arc<io::Error>),
    #[error("the zip archive is cut short or damaged ({0}); copy or make it again")]
    DamagedZip(String),
    #[error("the zip archive cannot be read here ({0}); unpack it, and give its files")]
    UnusableZip(String),
    #[error("the zip archive holds more than 10,000 files or 4 GiB; unpack it, and give its files")]
    LargeArchive,
    #[error("the zip archive cannot be copied to a temporary file: {0}; give it by its path")]
    NoSpool(Arc<io::Error>),
    #[error("this is {0}; {1}")]
    OtherFormat(&'static str, &'static str),
    #[error("this is binary data; export it as CSV, or give --format worldcup or --encoding if one applies")]
    Binary,
    #[error("the text is UTF-32; save it as UTF-8")]
    Utf32,
    #[error("{0} is not {1} like the rest of the file; correct it, or name the file's encoding with --encoding")]
    Undecodable(Quoted, &'static str),
    #[error("there are no events; give a trace with at least one row")]
    NoEvents,
    #[error("{0}; every other row is incomplete too, so there are no events")]
    AllSkipped(Box<Problem>),
    #[error("the trace has more than {} events; split it", u32::MAX)]
    TooManyEvents,

    #[error("the line that starts {0} is longer than 1 MiB; put each event on a line of its own")]
    LongLine(Quoted),
    #[error("a quote in {0} is not closed at the end of its value or within 1 MiB; close it or remove it")]
    UnclosedQuote(Quoted),
    #[error("{row} has {found} values and the header has {expected}; quote values that contain the delimiter")]
    ExtraValues { row: Quoted, found: usize, expected: usize },
    #[error("{0} is not a JSON object ({1}); write one whole object a line")]
    NotAnObject(Quoted, String),
    #[error("this is a JSON array; write one object a line, for example with jq -c '.[]'")]
    JsonArray,
    #[error("{0} is not a whole line of {1}; check --format")]
    NotALogLine(Quoted, &'static str),
    #[error("no #Fields line comes before {0}; give the whole log, from its first line")]
    NoFields(Quoted),
    #[error("{row} has {found} values and #Fields names {expected}; correct the row")]
    FieldCount { row: Quoted, found: usize, expected: usize },
    #[error("the last record has {0} of its 20 bytes; copy the file again")]
    ShortRecord(usize),
    #[error("this is text, not World Cup records; leave out --format")]
    NotWorldCup,
    #[error("World Cup records have no column {0}; leave out {1}")]
    FixedColumns(Quoted, &'static str),

    #[error("there is no column {name} among {found}; name the right one with {flag}{others}")]
    MissingColumn { name: Quoted, found: Quoted, flag: &'static str, others: &'static str },
    #[error("more than one column is called {0}; rename all but one")]
    DuplicateColumn(Quoted),
    #[error("{0} looks like an event, and no header comes before it; put the columns' names on the first line")]
    EventBeforeHeader(Quoted),
    #[error("{0} may be a player or the header again; remove the line, or rename the column")]
    RepeatedHeader(Quoted),
    #[error("the column {0} is either here or at {1}, but not at both; give it to every event, or name it with {2}")]
    UnevenColumn(Quoted, Place, &'static str),
    #[error("there is no {0} column here, unlike in the rows before; add it")]
    DroppedColumn(&'static str),
    #[error("an earlier file also gives the player {0}; rename one of them, or add a player column")]
    DuplicateStem(Quoted),

    #[error("{0}, or skip such rows with --skip-incomplete")]
    Incomplete(Box<Problem>),
    #[error("the amounts of {0} add up to more than {max}; correct them or remove the row", max = i64::MAX)]
    LargeSum(Quoted),
    #[error("{row} has no {what} in the column {column}; fill it in")]
    MissingValue { what: &'static str, column: Quoted, row: Quoted },
    #[error("the {0} {1} is an object or an array; give a string or a number")]
    NestedValue(&'static str, Quoted),
    #[error("the player {0} is not 1 to 256 bytes without control characters; rename it, or check --encoding")]
    BadName(Quoted),
    #[error("the amount {0} is not a whole number from 0 to {max}; correct it or remove the row", max = i64::MAX)]
    BadAmount(Quoted),
    #[error("the amount {0} has either a fraction or thousands; give --decimal-mark point or --decimal-mark comma")]
    AmbiguousAmount(Quoted),
    #[error("the time {0} is not understood; write it like 2024-01-31T09:30:00Z, or in seconds since the epoch")]
    BadTime(Quoted),
    #[error("the time {0} is not on the calendar from 1678 to 2261; correct it, or check --date-order")]
    ImpossibleTime(Quoted),
    #[error("the year of {0} may come first or last; give --date-order ymd, dmy or mdy")]
    AmbiguousYear(Quoted),
    #[error("the order of events depends on whether {0} has its month or its day first; give --date-order mdy or dmy")]
    AmbiguousDate(Quoted),
    #[error("{0} and {1} at {2} disagree on whether the day or the month comes first; write all dates one way")]
    MixedDateOrders(Quoted, Quoted, Place),
    #[error("the time {0} cannot be compared with {1} at {2}; give every event a date, or write all times one way")]
    MixedTimes(Quoted, Quoted, Place),
    #[error("the time {0} states no zone, unlike {1} at {2}; give its zone with --time-zone")]
    MissingZone(Quoted, Quoted, Place),
}

impl Problem {
    /// Whether the row lacks something, as against holding something wrong.
    pub fn is_incomplete(&self) -> bool {
        match self {
            Self::MissingColumn { .. } | Self::MissingValue { .. } | Self::DroppedColumn(_) | Self::NotALogLine(..) => {
                true
            }
            Self::FieldCount { found, expected, .. } => found < expected,
            _ => false,
        }
    }

    /// The message without the fix, which follows its last semicolon.
    pub fn cause(&self) -> String {
        let message = self.to_string();
        message.rsplit_once("; ").map_or(message.as_str(), |(cause, _)| cause).to_owned()
    }
}
