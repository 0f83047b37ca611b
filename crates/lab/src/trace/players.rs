//! Numbers the players, and gives one to each event that names none.

use std::collections::HashMap;

use super::error::{Problem, Quoted};

const MAX_NAME_BYTES: usize = 256;
const EXTENSIONS: [&str; 10] = ["csv", "tsv", "tab", "txt", "log", "dat", "json", "jsonl", "ndjson", "psv"];

#[derive(Default)]
pub(super) struct Players {
    indices: HashMap<String, u32>,
    /// What the current file is called if it is a player.
    stem: String,
    file_player: Option<u32>,
}

impl Players {
    pub fn start_file(&mut self, stem: &str) {
        stem.clone_into(&mut self.stem);
        self.file_player = None;
    }

    pub fn named(&mut self, name: &str) -> Result<u32, Problem> {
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

    /// The player that the current file is.
    pub fn of_file(&mut self) -> Result<u32, Problem> {
        if let Some(player) = self.file_player {
            return Ok(player);
        }
        if self.indices.contains_key(&self.stem) {
            return Err(Problem::DuplicateStem(Quoted::new(&self.stem)));
        }
        let player = self.named(&self.stem.clone())?;
        self.file_player = Some(player);
        Ok(player)
    }

    pub fn into_names(self) -> Vec<String> {
        let mut names = vec![String::new(); self.indices.len()];
        for (name, index) in self.indices {
            names[index as usize] = name;
        }
        names
    }
}

/// Only known extensions go, so that files named for hosts, such as `10.0.0.1`, stay apart.
pub(super) fn stem(file_name: &str) -> &str {
    fn without<'a>(name: &'a str, extensions: &[&str]) -> &'a str {
        let is_known = |extension: &str| extensions.iter().any(|known| known.eq_ignore_ascii_case(extension));
        name.rsplit_once('.')
            .filter(|(stem, extension)| !stem.is_empty() && is_known(extension))
            .map_or(name, |(stem, _)| stem)
    }
    without(without(file_name, &["gz", "gzip"]), &EXTENSIONS)
}
