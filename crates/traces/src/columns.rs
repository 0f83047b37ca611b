//! Finds the player, the time and the amount among a file's column names.

use super::error::{Problem, Quoted};
use super::options::ReadOptions;

/// What a time column is often called, folded, with the likeliest first.
const TIME_NAMES: [&str; 12] = [
    "timestamp",
    "@timestamp",
    "ts",
    "datetime",
    "date/time",
    "timeiso8601",
    "timelocal",
    "eventtime",
    "starttime",
    "createdat",
    "created",
    "date",
];

/// Where the parts of an event are in a row.
#[derive(Default)]
pub(super) struct Layout {
    pub player: Option<usize>,
    /// Cells to be joined.
    pub times: Vec<usize>,
    /// The likely name by which the time column was chosen, if it was.
    pub guessed_time: Option<&'static str>,
    /// The column that completes a time of day.
    pub date: Option<usize>,
    /// Cells to be added.
    pub amounts: Vec<usize>,
}

impl Layout {
    pub fn columns(&self) -> impl Iterator<Item = usize> {
        self.player.iter().chain(&self.times).chain(&self.amounts).copied()
    }
}

/// The columns to look for.
pub(super) struct Wanted<'a> {
    pub player: Column<'a>,
    pub times: Vec<Column<'a>>,
    pub amounts: Vec<Column<'a>>,
}

impl<'a> Wanted<'a> {
    pub fn new(options: &'a ReadOptions, file_count: usize) -> Self {
        let named = |names: &'a [String], flag| names.iter().map(|name| Column::new(name, flag, true)).collect();
        let player = options.player_column.as_deref();
        let needs_player = player.is_some() || (file_count == 1 && options.deal.is_none());
        Self {
            player: Column::new(player.unwrap_or("player"), "--player-column", needs_player),
            times: match options.time_columns.is_empty() {
                true => vec![Column::new("time", "--time-column", false)],
                false => named(&options.time_columns, "--time-column"),
            },
            amounts: named(&options.amount_columns, "--amount-column"),
        }
    }

    pub fn columns(&self) -> impl Iterator<Item = &Column<'a>> {
        [&self.player].into_iter().chain(&self.times).chain(&self.amounts)
    }

    pub fn count_among(&self, names: &[impl AsRef<str>]) -> usize {
        self.columns().filter(|column| names.iter().any(|name| column.resembles(name.as_ref()))).count()
    }

    pub fn locate(&self, names: &[impl AsRef<str>]) -> Result<Layout, Problem> {
        self.locate_beside(self.player.locate(names)?, names)
    }

    pub fn locate_without_need_of_player(&self, names: &[impl AsRef<str>]) -> Result<Layout, Problem> {
        self.locate_beside(find(names, self.player.name)?, names)
    }

    fn locate_beside(&self, player: Option<usize>, names: &[impl AsRef<str>]) -> Result<Layout, Problem> {
        let all = |columns: &[Column]| -> Result<Vec<usize>, Problem> {
            columns.iter().filter_map(|column| column.locate(names).transpose()).collect()
        };
        let mut layout = Layout { player, times: all(&self.times)?, amounts: all(&self.amounts)?, ..Layout::default() };
        if layout.times.is_empty() {
            let guess = likely_time(names);
            layout.times.extend(guess.map(|(_, column)| column));
            layout.guessed_time = guess.map(|(name, _)| name);
        }
        if let [time] = layout.times[..] {
            layout.date = position(names, "date").filter(|&date| date != time);
        }
        Ok(layout)
    }
}

pub(super) struct Column<'a> {
    pub name: &'a str,
    pub flag: &'static str,
    required: bool,
    folded: String,
}

impl<'a> Column<'a> {
    fn new(name: &'a str, flag: &'static str, required: bool) -> Self {
        Self { name, flag, folded: fold(name).collect(), required }
    }

    pub fn resembles(&self, name: &str) -> bool {
        name == self.name || (!self.folded.is_empty() && fold(name).eq(self.folded.chars()))
    }

    fn locate(&self, names: &[impl AsRef<str>]) -> Result<Option<usize>, Problem> {
        match find(names, self.name)? {
            None if self.required => {
                let others = if self.name == "player" { ", or deal the events to players with --players" } else { "" };
                let (name, found) = (Quoted::new(self.name), Quoted::list(names));
                Err(Problem::MissingColumn { name, found, flag: self.flag, others })
            }
            index => Ok(index),
        }
    }
}

/// An exact match wins, so that a flag can choose between `Time` and `time`.
pub(super) fn find(names: &[impl AsRef<str>], wanted: &str) -> Result<Option<usize>, Problem> {
    let is_exact = names.iter().any(|name| name.as_ref() == wanted) || fold(wanted).next().is_none();
    let fits = |name: &str| if is_exact { name == wanted } else { fold(name).eq(fold(wanted)) };
    let mut found = (0..names.len()).filter(|&index| fits(names[index].as_ref()));
    match (found.next(), found.next()) {
        (Some(_), Some(_)) => Err(Problem::DuplicateColumn(Quoted::new(wanted))),
        (index, _) => Ok(index),
    }
}

/// The likeliest name for a time that is among `names`, and where.
pub(super) fn likely_time(names: &[impl AsRef<str>]) -> Option<(&'static str, usize)> {
    TIME_NAMES.into_iter().find_map(|name| Some((name, position(names, name)?)))
}

/// The first name that folds to `folded`.
pub(super) fn position(names: &[impl AsRef<str>], folded: &str) -> Option<usize> {
    names.iter().position(|name| fold(name.as_ref()).eq(folded.chars()))
}

/// Drops what differs between spellings of one name, and the `#` of a header that is written as a comment.
fn fold(name: &str) -> impl Iterator<Item = char> {
    name.chars()
        .filter(|character| !character.is_whitespace() && !matches!(character, '_' | '-' | '#' | '\u{200b}'))
        .flat_map(char::to_lowercase)
}
