//! What the reader guessed, skipped or ignored, as one line for each kind.

use std::mem::discriminant;

use super::error::{Place, Position, Problem, Quoted};

#[derive(Debug, thiserror::Error)]
pub(super) enum Note {
    #[error("{0}")]
    Skipped(Problem),
    #[error("{0} and any other lines above the header are skipped as a title")]
    Title(Quoted),
    #[error("{0} is taken for a header, and is no event; if it is one, put the columns' names above it")]
    GuessedHeader(Quoted),
    #[error("the header comes again, and is skipped")]
    RepeatedHeader,
    #[error("{0} is skipped as a database's count of rows")]
    Footer(Quoted),
    #[error("{0} is taken for an event; if it is a sum of the others, remove it")]
    PossibleSum(Quoted),
    #[error("{0} lies within a quoted value, and is no event; if it is one, remove the quote above it")]
    QuotedRow(Quoted),
    #[error("the file is empty, and is skipped")]
    EmptyFile,
    #[error("this is a link or a desktop's own file, and is skipped")]
    NotATrace,
    #[error("the text is not UTF-8, and is read as Windows-1252; name any other encoding with --encoding")]
    GuessedEncoding,
    #[error("the line names no virtual host, so its first field is taken for the host")]
    GuessedHost,
    #[error("{0} and {1} are taken for different players; if they are one, spell them alike")]
    LookAlikes(Quoted, Quoted),
    #[error("every event names its player, so --players is ignored")]
    NothingDealt,
    #[error("{0} names no player, and is dealt to one at random")]
    Dealt(Quoted),
    #[error("the column {0} is ignored, and each event counts 1; to use it, give --amount-column")]
    IgnoredAmount(Quoted),
    #[error("an amount of \"-\" counts as 0")]
    BlankAmount,
    #[error("the comma in the amount {0} is taken to mark thousands; if not, give --decimal-mark comma")]
    GuessedThousands(Quoted),
    #[error("the events are ordered by the column {0}; name another with --time-column")]
    GuessedTime(Quoted),
    #[error("the events keep the order of the files, because the column {0} cannot order them: {1}")]
    AbandonedTime(Quoted, String),
    #[error("the column {0} has times, but does not order the events; to use it, give --time-column")]
    IgnoredTime(Quoted),
    #[error("the columns {0} and {1} are joined to give each event's time")]
    JoinedDate(Quoted, Quoted),
    #[error("the rows have no date, so each is taken to be on the day of the #Date line above it")]
    DateOfDirective,
    #[error("times such as {0} are all taken to be on one day; to join a date to them, give --time-column twice")]
    NoDate(Quoted),
    #[error("the time {0} states no zone, unlike others, and is taken as UTC; if not, give --time-zone")]
    GuessedZone(Quoted),
    #[error("the time {0} came twice as the clocks went back, and is taken as the earlier; if not, give its offset")]
    RepeatedHour(Quoted),
    #[error("the date {0} is read with its {1} first; if that is wrong, give --date-order")]
    GuessedDateOrder(Quoted, &'static str),
    #[error("times such as {0} are taken as {1}, by their size; if not, write them as dates")]
    GuessedUnit(Quoted, &'static str),
}

impl Note {
    fn is_like(&self, other: &Self) -> bool {
        match (self, other) {
            (Self::GuessedTime(one), Self::GuessedTime(other)) => one.is_like(other),
            _ => discriminant(self) == discriminant(other),
        }
    }
}

/// Only the first note of a kind is kept, with a count, so that a long log cannot flood a terminal.
#[derive(Default)]
pub(super) struct Notes(Vec<Entry>);

struct Entry {
    place: Option<Place>,
    note: Note,
    count: u64,
}

impl Notes {
    pub fn add(&mut self, file: &Place, position: Position, note: Note) {
        match self.0.iter_mut().find(|entry| entry.note.is_like(&note)) {
            Some(entry) => entry.count += 1,
            None => self.0.push(Entry { place: Some(file.at(position)), note, count: 1 }),
        }
    }

    /// Adds a note that arises once, when all is read.
    pub fn conclude(&mut self, place: Option<&Place>, note: Note) {
        self.0.push(Entry { place: place.cloned(), note, count: 1 });
    }

    pub fn append(&mut self, other: Self) {
        self.0.extend(other.0);
    }

    /// Where the first row was skipped, and why.
    pub fn first_skipped(&self) -> Option<(&Place, &Problem)> {
        self.0.iter().find_map(|entry| match &entry.note {
            Note::Skipped(problem) => Some((entry.place.as_ref()?, problem)),
            _ => None,
        })
    }

    pub fn has_abandoned(&self) -> bool {
        self.0.iter().any(|entry| matches!(entry.note, Note::AbandonedTime(..)))
    }

    /// Whether some note says that times are not used.
    pub fn has_unused_times(&self) -> bool {
        self.0.iter().any(|entry| matches!(entry.note, Note::AbandonedTime(..) | Note::IgnoredTime(_)))
    }

    pub fn into_lines(self) -> Vec<String> {
        self.0.iter().map(Entry::line).collect()
    }
}

impl Entry {
    fn line(&self) -> String {
        let place = self.place.as_ref().map(|place| format!("{place}: ")).unwrap_or_default();
        match (&self.note, self.count) {
            (Note::Skipped(problem), 1) => format!("skipped 1 row that is incomplete, at {place}{}", problem.cause()),
            (Note::Skipped(problem), count) => {
                format!("skipped {count} rows that are incomplete, the first at {place}{}", problem.cause())
            }
            (note @ (Note::GuessedTime(_) | Note::JoinedDate(..)), _) | (note, 1) => format!("{place}{note}"),
            (note, count) => format!("{place}{note} (the first of {count} such cases)"),
        }
    }
}
