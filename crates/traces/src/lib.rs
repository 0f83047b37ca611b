//! A sequence of events, each at a named player, and the reader that makes one from files.
//!
//! [`read`] opens each file (`archive`, `source`), cuts it into rows (`delimited`, `json_lines`, `logs`, `world_cup`),
//! checks their values (`collector`, `number`, `timing`) and puts the events in order (`timeline`). What it guesses on
//! the way goes into `notes`.

mod archive;
mod calendar;
mod collector;
mod columns;
mod decoding;
mod delimited;
mod error;
#[cfg(any(test, fuzzing))]
pub mod fuzzing;
mod header;
mod json_lines;
mod lines;
mod logs;
mod notes;
mod number;
mod options;
mod packed;
mod players;
mod reader;
mod record;
mod row;
mod sort_key;
mod source;
pub mod synthetic;
mod time;
mod timeline;
mod timing;
mod world_cup;

pub use error::ReadError;
pub use options::{DateOrder, Deal, DecimalMark, Format, ReadOptions};
pub use reader::{read, read_bytes};

/// One event of a trace.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Event {
    /// An index into [`Trace::players`].
    pub player: u32,
    /// What the event counts.
    pub amount: u64,
}

/// Events in the order in which they happened.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Trace {
    players: Vec<String>,
    order: Vec<u32>,
    /// Empty when every amount is 1, which keeps an event at four bytes.
    amounts: Vec<u64>,
    times_us: Vec<u64>,
    notes: Vec<String>,
}

impl Trace {
    /// Builds a trace in which every amount is 1.
    ///
    /// # Panics
    /// If `order` holds an index past `players`.
    pub fn of_units(players: Vec<String>, order: Vec<u32>) -> Self {
        assert!(order.iter().all(|&player| (player as usize) < players.len()));
        Self { players, order, ..Self::default() }
    }

    /// The names of the players.
    pub fn players(&self) -> &[String] {
        &self.players
    }

    /// The events, first to last.
    pub fn events(&self) -> impl ExactSizeIterator<Item = Event> + '_ {
        let amount = |index| self.amounts.get(index).copied().unwrap_or(1);
        self.order.iter().enumerate().map(move |(index, &player)| Event { player, amount: amount(index) })
    }

    /// When each event happened, in microseconds from the first. It is empty if the files have no times, or
    /// [`ReadOptions::keep_times`] was off.
    pub fn times_us(&self) -> &[u64] {
        &self.times_us
    }

    /// What the reader guessed, skipped or ignored that can change a result. Each is a line that is safe to print.
    pub fn notes(&self) -> &[String] {
        &self.notes
    }

    /// What each player counts over the whole trace, saturating.
    pub fn totals(&self) -> Vec<u64> {
        let mut totals = vec![0_u64; self.players.len()];
        for event in self.events() {
            let total = &mut totals[event.player as usize];
            *total = total.saturating_add(event.amount);
        }
        totals
    }
}
