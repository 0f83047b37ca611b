//! How a player behaves.

use crate::duration::{DAY_MS, MINUTE_MS};

/// The limits and choices of one process. None of them is stored.
#[derive(Clone, Copy, Debug)]
pub struct Settings {
    /// Whether to ask for credit before it runs out, where the strategy allows that.
    pub ask_ahead: bool,
    /// How long credit may lie unused before it goes back, at first.
    pub idle_credit_us: Option<u64>,
    /// How far that wait grows.
    pub longest_idle_us: u64,
    /// How many ids are remembered.
    pub max_ids: usize,
    /// For how long an id is remembered, unless newer ones push it out.
    pub id_lifetime_s: u64,
    /// How many acquires may wait. Past that, the newest on the tracker with the most is unavailable at once.
    pub max_waiting: usize,
    /// How many queued records keep their id and amount. Further ones are merged.
    pub max_queued: usize,
    /// How many trackers may have a meter, until the coordinator gives its own cap.
    pub max_trackers: usize,
    /// How many holds may be active.
    pub max_holds: usize,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            ask_ahead: true,
            idle_credit_us: Some(10 * MINUTE_MS * 1000),
            longest_idle_us: 7 * DAY_MS * 1000,
            max_ids: 1_000_000,
            id_lifetime_s: 24 * 60 * 60,
            max_waiting: 10_000,
            max_queued: 100_000,
            max_trackers: 1_000_000,
            max_holds: 100_000,
        }
    }
}
