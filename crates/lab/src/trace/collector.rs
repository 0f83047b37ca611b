//! Checks the rows of every format and gathers them into a trace.

use std::borrow::Cow;
use std::collections::HashMap;
use std::path::Path;

use super::Trace;
use super::columns::{Columns, Wanted};
use super::error::{Place, Position, Problem, Quoted, ReadError};
use super::number::{self, Notation};
use super::options::ReadOptions;
use super::packed::Packed;
use super::timeline::Timeline;

const MAX_NAME_BYTES: usize = 256;
const EXTENSIONS: [&str; 10] = ["csv", "tsv", "tab", "txt", "log", "dat", "json", "jsonl", "ndjson", "psv"];

/// For each file, call [`start_file`](Self::start_file), then [`declare`](Self::declare), then push its rows.
pub(super) struct Collector<'a> {
    wanted: &'a Wanted<'a>,
    /// Each file's place and stem.
    files: Vec<(Place, String)>,
    /// The columns that came first, which all others must match.
    layout: Option<(Columns<usize>, Place)>,
    /// The player of the current file, if its rows name none.
    file_player: Option<u32>,
    indices: HashMap<String, u32>,
    players: Packed,
    amounts: Packed,
    timeline: Timeline<'a>,
}

impl<'a> Collector<'a> {
    pub fn new(options: &'a ReadOptions, wanted: &'a Wanted<'a>) -> Self {
        Self {
            wanted,
            files: Vec::new(),
            layout: None,
            file_player: None,
            indices: HashMap::new(),
            players: Packed::default(),
            amounts: Packed::default(),
            timeline: Timeline::new(options),
        }
    }

    pub fn start_file(&mut self, path: &Path) {
        self.files.push((Place::file(path), stem(path)));
        self.file_player = None;
        self.timeline.start_file();
    }

    /// States which columns the next rows have. A column that only some rows have is more likely misspelt than meant.
    pub fn declare(&mut self, columns: Columns<usize>, position: Position) -> Result<(), Problem> {
        let (place, stem) = self.files.last().expect("a file is started");
        let (first, first_place) = self.layout.get_or_insert_with(|| (columns, place.at(position)));
        for (column, here, there) in
            [(&self.wanted.player, columns.player, first.player), (&self.wanted.time, columns.time, first.time)]
        {
            if here.is_some() != there.is_some() {
                return Err(Problem::UnevenColumn(Quoted::new(column.name), first_place.clone()));
            }
        }
        if columns.player.is_none() && self.file_player.is_none() {
            if self.indices.contains_key(stem) {
                return Err(Problem::DuplicateStem(Quoted::new(stem)));
            }
            self.file_player = Some(self.index_of(&stem.clone())?);
        }
        Ok(())
    }

    pub fn push(&mut self, row: &Columns<Cow<str>>, notation: Notation, position: Position) -> Result<(), Problem> {
        let player = match &row.player {
            Some(name) => self.index_of(name.trim())?,
            None => self.file_player.expect("the columns are declared"),
        };
        self.push_player(player)?;
        if let Some(amount) = &row.amount {
            self.amounts.push(number::amount(amount.trim(), notation)?);
        }
        let (place, _) = self.files.last().expect("a file is started");
        row.time.as_ref().map_or(Ok(()), |time| self.timeline.push(time.trim(), notation, &|| place.at(position)))
    }

    /// Adds an event of amount 1 from a binary record.
    pub fn push_unit(&mut self, name: &str, epoch_seconds: u32) -> Result<(), Problem> {
        let player = self.index_of(name)?;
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

    fn index_of(&mut self, name: &str) -> Result<u32, Problem> {
        if let Some(&index) = self.indices.get(name) {
            return Ok(index);
        }
        if !(1..=MAX_NAME_BYTES).contains(&name.len()) || name.contains(char::is_control) {
            return Err(Problem::BadName(Quoted::new(name)));
        }
        let index = u32::try_from(self.indices.len()).map_err(|_| Problem::TooManyEvents)?;
        self.indices.insert(name.to_owned(), index);
        Ok(index)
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
        let mut players = vec![String::new(); self.indices.len()];
        for (name, index) in self.indices {
            players[index as usize] = name;
        }
        Ok(Trace { players, order, amounts, times_us })
    }
}

/// Only known extensions go, so that files named for hosts, such as `10.0.0.1`, stay apart.
fn stem(path: &Path) -> String {
    fn without<'a>(name: &'a str, extensions: &[&str]) -> &'a str {
        let is_known = |extension: &str| extensions.iter().any(|known| known.eq_ignore_ascii_case(extension));
        name.rsplit_once('.')
            .filter(|(stem, extension)| !stem.is_empty() && is_known(extension))
            .map_or(name, |(stem, _)| stem)
    }
    if path == Path::new("-") {
        return "stdin".to_owned();
    }
    let name = path.file_name().unwrap_or_default().to_string_lossy();
    without(without(&name, &["gz", "gzip"]), &EXTENSIONS).to_owned()
}
