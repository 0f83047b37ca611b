//! Checks the rows of every format and gathers them into a trace.

use super::Trace;
use super::columns::{Columns, Wanted};
use super::error::{Place, Position, Problem, Quoted, ReadError};
use super::number;
use super::options::ReadOptions;
use super::packed::Packed;
use super::players::Players;
use super::row::Row;
use super::timeline::Timeline;

/// For each file, call [`start_file`](Self::start_file), then [`declare`](Self::declare), then push its rows.
pub(super) struct Collector<'a> {
    wanted: &'a Wanted<'a>,
    place: Place,
    /// The columns that came first, which all others must match.
    layout: Option<(Columns<usize>, Place)>,
    names: Players,
    players: Packed,
    amounts: Packed,
    timeline: Timeline<'a>,
}

impl<'a> Collector<'a> {
    pub fn new(options: &'a ReadOptions, wanted: &'a Wanted<'a>) -> Self {
        Self {
            wanted,
            place: Place::named(""),
            layout: None,
            names: Players::default(),
            players: Packed::default(),
            amounts: Packed::default(),
            timeline: Timeline::new(options),
        }
    }

    pub fn start_file(&mut self, place: Place, stem: &str) {
        self.place = place;
        self.names.start_file(stem);
        self.timeline.start_file();
    }

    /// States which columns the next rows have. A column that only some rows have is more likely misspelt than meant.
    pub fn declare(&mut self, columns: Columns<usize>, position: Position) -> Result<(), Problem> {
        let (first, first_place) = self.layout.get_or_insert_with(|| (columns, self.place.at(position)));
        for (column, here, there) in
            [(&self.wanted.player, columns.player, first.player), (&self.wanted.time, columns.time, first.time)]
        {
            if here.is_some() != there.is_some() {
                return Err(Problem::UnevenColumn(Quoted::new(column.name), first_place.clone()));
            }
        }
        if columns.player.is_none() {
            self.names.of_file()?;
        }
        Ok(())
    }

    pub fn push<'r>(
        &mut self,
        columns: Columns<usize>,
        row: &mut impl Row<'r>,
        position: Position,
    ) -> Result<(), Problem> {
        let cells = columns.try_map(|column, role| row.filled_cell(column, role))?;
        let player = match &cells.player {
            Some(name) => self.names.named(name.text.trim())?,
            None => self.names.of_file()?,
        };
        self.push_player(player)?;
        if let Some(amount) = &cells.amount {
            self.amounts.push(number::amount(amount.text.trim(), amount.notation)?);
        }
        let place = || self.place.at(position);
        cells.time.map_or(Ok(()), |time| self.timeline.push(time.text.trim(), time.notation, &place))
    }

    /// Adds an event of amount 1 from a binary record.
    pub fn push_unit(&mut self, name: &str, epoch_seconds: u32) -> Result<(), Problem> {
        let player = self.names.named(name)?;
        self.push_player(player)?;
        self.timeline.push_epoch_seconds(epoch_seconds);
        Ok(())
    }

    fn push_player(&mut self, player: u32) -> Result<(), Problem> {
        if self.players.len() == u32::MAX as usize {
            return Err(Problem::TooManyEvents);
        }
        self.players.push(player.into());
        Ok(())
    }

    pub fn is_empty(&self) -> bool {
        self.players.len() == 0
    }

    pub fn finish(self) -> Result<Trace, ReadError> {
        let (mut order, times_us) = self.timeline.rows_in_order()?;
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
        Ok(Trace { players: self.names.into_names(), order, amounts, times_us })
    }
}
