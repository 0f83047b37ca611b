//! Takes each row's time from its cells, and gives up a guessed time column that turns out not to order the events.

use std::mem;

use super::columns::Layout;
use super::error::{Place, Position, Problem, Quoted, ReadError};
use super::notes::{Note, Notes};
use super::number::Notation;
use super::options::ReadOptions;
use super::row::{Cell, Row};
use super::time;
use super::timeline::Timeline;

/// What spreadsheets write after a date that has no time.
const MIDNIGHTS: [&str; 7] = ["T00:00:00", "T00:00:00.000", " 00:00:00", " 0:00:00", " 00:00", " 0:00", " 12:00:00 AM"];

enum Source {
    Undeclared,
    Absent,
    /// A column that the user named, or that is called `time`. Its faults are errors.
    Named,
    /// A column with a likely name. Nobody asked for it, so its faults only cost the trace its times.
    Guessed(Quoted),
}

pub(super) struct Timing<'a> {
    options: &'a ReadOptions,
    pub timeline: Timeline<'a>,
    source: Source,
    first_declared: Place,
    /// Notes that hold only as long as the times are used.
    notes: Notes,
    /// Whether this file's columns have been noted.
    is_explained: bool,
}

impl<'a> Timing<'a> {
    pub fn new(options: &'a ReadOptions) -> Self {
        Self {
            options,
            timeline: Timeline::new(options),
            source: Source::Undeclared,
            first_declared: Place::named(""),
            notes: Notes::default(),
            is_explained: false,
        }
    }

    pub fn start_file(&mut self) {
        self.timeline.start_file();
        self.is_explained = false;
    }

    /// Checks that either all rows have a time column or none has.
    pub fn declare(&mut self, layout: &Layout, place: &dyn Fn() -> Place) -> Result<(), Problem> {
        let is_here = !layout.times.is_empty();
        let is_named = is_here && layout.guessed_time.is_none();
        match &self.source {
            Source::Undeclared => {
                self.first_declared = place();
                self.source = match (is_named, is_here) {
                    (true, _) => Source::Named,
                    (false, true) => Source::Guessed(Quoted::new(layout.guessed_time.unwrap_or_default())),
                    (false, false) => Source::Absent,
                };
            }
            Source::Guessed(_) if is_named => self.source = Source::Named,
            Source::Guessed(_) if !is_here => self.abandon(&place().error(Problem::DroppedColumn("time"))),
            Source::Named if !is_here => return Err(self.uneven()),
            Source::Absent if is_named => return Err(self.uneven()),
            _ => {}
        }
        Ok(())
    }

    fn uneven(&self) -> Problem {
        Problem::UnevenColumn(Quoted::new("time"), self.first_declared.clone(), "--time-column")
    }

    /// The row's time, if it has one that is in use. It stores nothing, since the row may yet be skipped.
    pub fn take<'r>(
        &mut self,
        layout: &Layout,
        row: &mut impl Row<'r>,
        file: &Place,
        position: Position,
    ) -> Result<Option<Cell<'r>>, Problem> {
        if layout.times.is_empty() {
            return match (&self.source, self.options.skip_incomplete) {
                (Source::Named, _) | (Source::Guessed(_), true) => Err(Problem::DroppedColumn("time")),
                _ => Ok(None),
            };
        }
        if layout.guessed_time.is_some() && matches!(self.source, Source::Absent) {
            return Ok(None);
        }
        match self.join(layout, row, file, position) {
            Err(problem)
                if layout.guessed_time.is_some()
                    && !matches!(self.source, Source::Named)
                    && !(self.options.skip_incomplete && problem.is_incomplete()) =>
            {
                self.first_declared = file.at(position);
                self.source = Source::Guessed(row.name(layout.times[0]));
                self.abandon(&file.at(position).error(problem));
                Ok(None)
            }
            outcome => outcome.map(Some),
        }
    }

    fn join<'r>(
        &mut self,
        layout: &Layout,
        row: &mut impl Row<'r>,
        file: &Place,
        position: Position,
    ) -> Result<Cell<'r>, Problem> {
        let mut joined = row.filled_cell(layout.times[0], "time")?;
        let is_completed = match layout.date {
            Some(date) if time::is_time_of_day(&joined.text) => {
                joined.text = after_date(&row.filled_cell(date, "date")?.text, &joined.text).into();
                if !self.is_explained && !row.is_log() {
                    self.notes.add(file, position, Note::JoinedDate(row.name(date), row.name(layout.times[0])));
                }
                true
            }
            _ => false,
        };
        for &column in &layout.times[1..] {
            let next = row.filled_cell(column, "time")?.text;
            joined.text =
                match time::is_time_of_day(&joined.text) && !next.starts_with(['+', '-']) && time::is_moment(&next) {
                    true => after_date(&next, &joined.text),
                    false => after_date(&joined.text, &next),
                }
                .into();
        }
        if row.is_log() && (is_completed || layout.times.len() > 1) {
            joined.text.to_mut().push('Z');
        }
        Ok(joined)
    }

    /// Notes how the times of a file were found, and a column of times that is left out, by the file's first event.
    pub fn explain<'r>(
        &mut self,
        layout: &Layout,
        row: &impl Row<'r>,
        time: Option<&Cell>,
        file: &Place,
        position: Position,
    ) {
        let was_explained = mem::replace(&mut self.is_explained, true);
        // In JSON Lines, a key may first come in any row.
        if was_explained && layout.guessed_time.is_some() && time.is_none() && !self.notes.has_unused_times() {
            self.notes.add(file, position, Note::IgnoredTime(row.name(layout.times[0])));
        }
        if was_explained || !self.options.time_columns.is_empty() {
            return;
        }
        if layout.guessed_time.is_some() && time.is_some() {
            let name = row.name(layout.times[0]);
            if let Source::Guessed(column) = &mut self.source {
                column.clone_from(&name);
            }
            self.notes.add(file, position, Note::GuessedTime(name));
        }
        if !time.is_some_and(|time| time::is_moment(&time.text)) {
            let is_unused = |column: &usize| time.is_none() || !layout.times.contains(column);
            let mut unused = (0..row.names().len()).filter(is_unused);
            let has_times = |&column: &usize| {
                (layout.guessed_time.is_some() && layout.times.contains(&column))
                    || time::is_moment(&row.glance(column))
            };
            if let Some(column) = unused.find(has_times).filter(|_| !self.notes.has_abandoned()) {
                self.notes.add(file, position, Note::IgnoredTime(row.name(column)));
            }
        }
    }

    pub fn push(&mut self, text: &str, notation: Notation, place: &dyn Fn() -> Place) -> Result<(), Problem> {
        match self.timeline.push(text, notation, place) {
            Err(problem) if matches!(self.source, Source::Guessed(_)) => {
                self.abandon(&place().error(problem));
                Ok(())
            }
            outcome => outcome,
        }
    }

    fn abandon(&mut self, cause: &ReadError) {
        if let Source::Guessed(column) = mem::replace(&mut self.source, Source::Absent) {
            self.timeline = Timeline::new(self.options);
            self.notes = Notes::default();
            self.notes.conclude(None, Note::AbandonedTime(column, cause.to_string()));
        }
    }

    /// See [`Timeline::rows_in_order`].
    pub fn finish(mut self, notes: &mut Notes) -> Result<(Vec<u32>, Vec<u64>), ReadError> {
        let timeline = mem::replace(&mut self.timeline, Timeline::new(self.options));
        let ordered = match timeline.rows_in_order(&mut self.notes) {
            Err(error) if matches!(self.source, Source::Guessed(_)) => {
                self.abandon(&error);
                Default::default()
            }
            outcome => outcome?,
        };
        notes.append(self.notes);
        Ok(ordered)
    }
}

fn after_date(date: &str, rest: &str) -> String {
    let date = date.trim();
    let day = MIDNIGHTS.iter().find_map(|midnight| date.strip_suffix(midnight)).filter(|_| time::is_time_of_day(rest));
    let mut joined = String::with_capacity(date.len() + rest.len() + 2);
    joined.extend([day.unwrap_or(date), " ", rest.trim()]);
    joined
}
