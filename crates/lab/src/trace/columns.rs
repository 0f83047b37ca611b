//! Finds the player, the time and the amount among a file's column names.

use super::error::{Problem, Quoted};
use super::options::ReadOptions;

/// Something for each of the three columns that an event may have.
#[derive(Clone, Copy)]
pub(super) struct Columns<T> {
    pub player: Option<T>,
    pub time: Option<T>,
    pub amount: Option<T>,
}

impl<T> Columns<T> {
    /// Converts each column that is present. `convert` also gets the column's role, for messages.
    pub fn try_map<U>(
        self,
        mut convert: impl FnMut(T, &'static str) -> Result<U, Problem>,
    ) -> Result<Columns<U>, Problem> {
        Ok(Columns {
            player: self.player.map(|player| convert(player, "player")).transpose()?,
            time: self.time.map(|time| convert(time, "time")).transpose()?,
            amount: self.amount.map(|amount| convert(amount, "amount")).transpose()?,
        })
    }
}

/// The columns to look for.
pub(super) struct Wanted<'a> {
    pub player: Column<'a>,
    pub time: Column<'a>,
    pub amount: Option<Column<'a>>,
}

impl<'a> Wanted<'a> {
    pub fn new(options: &'a ReadOptions, file_count: usize) -> Self {
        let (player, time) = (options.player_column.as_deref(), options.time_column.as_deref());
        Self {
            player: Column::new(player.unwrap_or("player"), "--player-column", player.is_some() || file_count == 1),
            time: Column::new(time.unwrap_or("time"), "--time-column", time.is_some()),
            amount: options.amount_column.as_deref().map(|name| Column::new(name, "--amount-column", true)),
        }
    }

    pub fn count_among(&self, names: &[impl AsRef<str>]) -> usize {
        let columns = [&self.player, &self.time].into_iter().chain(&self.amount);
        columns.filter(|column| names.iter().any(|name| column.resembles(name.as_ref()))).count()
    }

    pub fn locate(&self, names: &[impl AsRef<str>]) -> Result<Columns<usize>, Problem> {
        Ok(Columns {
            player: self.player.locate(names)?,
            time: self.time.locate(names)?,
            amount: self.amount.as_ref().map_or(Ok(None), |amount| amount.locate(names))?,
        })
    }
}

pub(super) struct Column<'a> {
    pub name: &'a str,
    pub flag: &'static str,
    folded: String,
    required: bool,
}

impl<'a> Column<'a> {
    fn new(name: &'a str, flag: &'static str, required: bool) -> Self {
        Self { name, flag, folded: fold(name).collect(), required }
    }

    pub fn resembles(&self, name: &str) -> bool {
        name == self.name || (!self.folded.is_empty() && fold(name).eq(self.folded.chars()))
    }

    /// An exact match wins, so that the flag can choose between `Time` and `time`.
    fn locate(&self, names: &[impl AsRef<str>]) -> Result<Option<usize>, Problem> {
        let has_exact = names.iter().any(|name| name.as_ref() == self.name);
        let fits = |name: &str| if has_exact { name == self.name } else { self.resembles(name) };
        let mut found = (0..names.len()).filter(|&index| fits(names[index].as_ref()));
        match (found.next(), found.next()) {
            (Some(_), Some(_)) => Err(Problem::DuplicateColumn(Quoted::new(self.name))),
            (None, _) if self.required => Err(Problem::MissingColumn {
                name: Quoted::new(self.name),
                found: Quoted::list(names),
                flag: self.flag,
            }),
            (index, _) => Ok(index),
        }
    }
}

/// Drops what differs between spellings of one name, and the `#` of a header that is written as a comment.
fn fold(name: &str) -> impl Iterator<Item = char> {
    name.chars()
        .filter(|character| !character.is_whitespace() && !matches!(character, '_' | '-' | '#' | '\u{200b}'))
        .flat_map(char::to_lowercase)
}
