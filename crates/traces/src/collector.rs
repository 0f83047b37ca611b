//! Checks the rows of every format and gathers them into a trace.

use super::Trace;
use super::columns::{self, Layout};
use super::error::{Place, Position, Problem, Quoted, ReadError};
use super::notes::{Note, Notes};
use super::number;
use super::options::ReadOptions;
use super::packed::Packed;
use super::players::Players;
use super::row::Row;
use super::timing::Timing;

/// For each file, call [`start_file`](Self::start_file), then [`push`](Self::push) each row and
/// [`settle`](Self::settle) the outcome.
pub(super) struct Collector<'a> {
    pub notes: Notes,
    options: &'a ReadOptions,
    place: Place,
    /// Whether the first rows have a player column, which all others must match, and where they are.
    first_layout: Option<(bool, Place)>,
    file_has_events: bool,
    names: Players,
    players: Packed,
    amounts: Packed,
    timing: Timing<'a>,
}

impl<'a> Collector<'a> {
    pub fn new(options: &'a ReadOptions) -> Self {
        Self {
            notes: Notes::default(),
            options,
            place: Place::named(""),
            first_layout: None,
            file_has_events: false,
            names: Players::default(),
            players: Packed::default(),
            amounts: Packed::default(),
            timing: Timing::new(options),
        }
    }

    pub fn start_file(&mut self, place: Place, stem: &str) {
        self.place = place;
        self.file_has_events = false;
        self.names.start_file(stem);
        self.timing.start_file();
    }

    pub fn note(&mut self, position: Position, note: Note) {
        self.notes.add(&self.place, position, note);
    }

    /// States which columns the next rows have, which makes a player even of a file with no rows. A column that only
    /// some rows have is more likely misspelt than meant.
    pub fn declare(&mut self, layout: &Layout, position: Position) -> Result<(), Problem> {
        let place = || self.place.at(position);
        if self.options.deal.is_none() {
            let is_here = layout.player.is_some();
            let (is_there, there) = self.first_layout.get_or_insert_with(|| (is_here, place()));
            if is_here != *is_there {
                return Err(Problem::UnevenColumn(Quoted::new("player"), there.clone(), "--player-column"));
            }
            if !is_here {
                self.names.of_file()?;
            }
        }
        self.timing.declare(layout, &place)
    }

    /// A row that lacks something fails before any of it is stored.
    pub fn push<'r>(&mut self, layout: &Layout, row: &mut impl Row<'r>, position: Position) -> Result<(), Problem> {
        let name = match (layout.player, self.options.deal) {
            (Some(column), None) => Some(row.filled_cell(column, "player")?),
            (Some(column), Some(_)) => row.cell(column, "player")?.filter(|cell| !row.is_blank(cell)),
            (None, None) if matches!(self.first_layout, Some((true, _))) => {
                return Err(Problem::DroppedColumn("player"));
            }
            (None, _) => None,
        };
        let amount = self.add_amounts(layout, row, position)?;
        let time = self.timing.take(layout, row, &self.place, position)?;
        self.declare(layout, position)?;
        self.timing.explain(layout, row, time.as_ref(), &self.place, position);
        if !std::mem::replace(&mut self.file_has_events, true)
            && amount.is_none()
            && let Some(column) = columns::position(row.names(), "amount")
        {
            self.note(position, Note::IgnoredAmount(row.name(column)));
        }

        let player = match (name, self.options.deal) {
            (Some(name), _) => self.names.named(name.text.trim())?,
            (None, Some(deal)) => {
                if layout.player.is_some() || self.options.player_column.is_some() {
                    self.note(position, Note::Dealt(row.quoted()));
                }
                self.names.dealt(deal)?
            }
            (None, None) => self.names.of_file()?,
        };
        self.push_player(player)?;
        if let Some(amount) = amount {
            self.amounts.push(amount);
        }
        time.map_or(Ok(()), |time| self.timing.push(time.text.trim(), time.notation, &|| self.place.at(position)))
    }

    fn add_amounts<'r>(
        &mut self,
        layout: &Layout,
        row: &mut impl Row<'r>,
        position: Position,
    ) -> Result<Option<u64>, Problem> {
        let mut sum = 0;
        for &column in &layout.amounts {
            let cell = row.cell(column, "amount")?.ok_or_else(|| row.lacks(column, "amount"))?;
            if row.is_blank(&cell) {
                self.note(position, Note::BlankAmount);
                continue;
            }
            let text = cell.text.trim();
            sum += number::amount(text, cell.notation)?;
            if sum > i64::MAX as u64 {
                return Err(Problem::LargeSum(row.quoted()));
            }
            if number::assumes_thousands(text, cell.notation) {
                self.note(position, Note::GuessedThousands(Quoted::new(text)));
            }
        }
        Ok((!layout.amounts.is_empty()).then_some(sum))
    }

    /// Turns a row's problem into a note if the row may be skipped, and else into an error.
    pub fn settle(&mut self, outcome: Result<(), Problem>, position: Position) -> Result<(), ReadError> {
        match outcome {
            Ok(()) => {}
            Err(problem) if !problem.is_incomplete() => return Err(self.place.at(position).error(problem)),
            Err(problem) if self.options.skip_incomplete => self.note(position, Note::Skipped(problem)),
            Err(problem) => return Err(self.place.at(position).error(Problem::Incomplete(Box::new(problem)))),
        }
        Ok(())
    }

    /// Adds an event of amount 1 from a binary record.
    pub fn push_unit(&mut self, name: &str, epoch_seconds: u32) -> Result<(), Problem> {
        let player = self.names.named(name)?;
        self.push_player(player)?;
        self.timing.timeline.push_epoch_seconds(epoch_seconds);
        Ok(())
    }

    fn push_player(&mut self, player: u32) -> Result<(), Problem> {
        if self.players.len() == u32::MAX as usize {
            return Err(Problem::TooManyEvents);
        }
        self.players.push(player.into());
        Ok(())
    }

    /// `whole` is the input, if there is only one.
    pub fn finish(mut self, whole: Option<Place>) -> Result<Trace, ReadError> {
        if self.players.len() == 0 {
            return Err(match (self.notes.first_skipped(), whole) {
                (Some((place, problem)), _) => place.error(Problem::AllSkipped(Box::new(problem.clone()))),
                (None, Some(place)) => place.error(Problem::NoEvents),
                (None, None) => Problem::NoEvents.into(),
            });
        }
        if self.options.deal.is_some() && !self.names.has_dealt() {
            self.notes.conclude(None, Note::NothingDealt);
        }
        if let Some(note) = self.names.look_alikes() {
            self.notes.conclude(None, note);
        }
        let (mut order, times_us) = self.timing.finish(&mut self.notes)?;
        if order.is_empty() {
            order.extend(0..self.players.len() as u32);
        }
        let amounts = match (0..self.amounts.len()).all(|row| self.amounts.get(row) == 1) {
            true => Vec::new(),
            false => order.iter().map(|&row| self.amounts.get(row as usize)).collect(),
        };
        // Each row's number gives way to its player, which spares a second vector.
        for entry in &mut order {
            *entry = self.players.get(*entry as usize) as u32;
        }
        Ok(Trace { players: self.names.into_names(), order, amounts, times_us, notes: self.notes.into_lines() })
    }
}
