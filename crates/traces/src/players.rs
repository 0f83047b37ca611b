//! Numbers the players, and gives one to each event that names none.

use std::collections::HashMap;

use super::Event;
use super::error::{Problem, Quoted};
use super::notes::Note;
use super::options::Deal;
use crate::synthetic::{self, Distribution};

const MAX_NAME_BYTES: usize = 256;
const EXTENSIONS: [&str; 10] = ["csv", "tsv", "tab", "txt", "log", "dat", "json", "jsonl", "ndjson", "psv"];

#[derive(Default)]
pub(super) struct Players {
    indices: HashMap<String, u32>,
    /// What the current file is called if it is a player.
    stem: String,
    file_player: Option<u32>,
    dealer: Option<Dealer>,
}

struct Dealer {
    players: Vec<u32>,
    draws: Box<dyn Iterator<Item = Event>>,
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

    /// A player at random. The first call adds them all, since one that is dealt nothing is still in the fleet.
    pub fn dealt(&mut self, deal: Deal) -> Result<u32, Problem> {
        let dealer = match &mut self.dealer {
            Some(dealer) => dealer,
            None => {
                let count = deal.players.get() as usize;
                let players =
                    synthetic::players(count).iter().map(|name| self.named(name)).collect::<Result<_, _>>()?;
                self.dealer.insert(Dealer { players, draws: Box::new(Distribution::Uniform.events(count, deal.seed)) })
            }
        };
        Ok(dealer.players[dealer.draws.next().expect("the draws are endless").player as usize])
    }

    pub fn has_dealt(&self) -> bool {
        self.dealer.is_some()
    }

    /// Two names that differ only in letter case or a final full stop, as one name typed twice may.
    pub fn look_alikes(&self) -> Option<Note> {
        let is_irregular = |name: &str| name.ends_with('.') || name.contains(char::is_uppercase);
        let mut irregular: Vec<_> = self.indices.keys().filter(|name| is_irregular(name)).collect();
        irregular.sort_unstable();
        let mut seen = HashMap::new();
        irregular.into_iter().find_map(|name| {
            let plain = name.trim_end_matches('.').to_lowercase();
            let twin = self.indices.get_key_value(&plain).map(|(twin, _)| twin).filter(|&twin| twin != name);
            twin.or_else(|| seen.insert(plain, name)).map(|twin| Note::LookAlikes(Quoted::new(twin), Quoted::new(name)))
        })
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
