//! How a coordinator behaves.

use crate::duration::MINUTE_MS;
use crate::strategies::{StrategyName, Tuning};

/// How a coordinator behaves. None of it is stored.
#[derive(Clone, Debug)]
pub struct Settings {
    /// For every tracker that names none.
    pub strategy: StrategyName,
    /// The constants of the paper's algorithms.
    pub tuning: Tuning,
    /// The first round waits until this many players are connected.
    pub players: usize,
    /// Nothing is granted until the players that were linked have greeted, or the patience has run out. One of them
    /// may show that the store has lost commits, as a database does when it fails over to a replica that lags.
    pub awaits_greetings: bool,
    /// How long a player may be silent before the others go on without it.
    pub patience_ms: u64,
    /// Whether `adaptive` keeps to the automatic bound and keeps `remaining` fresh, which the paper does not.
    pub limits_doubt: bool,
    /// How long a player may stay away before it is retired.
    pub retire_after_ms: Option<u64>,
    /// Once this many more players have stopped, they are forgotten without waiting for that long.
    pub stopped_per_purge: usize,
    /// How long a player keeps credit past its bound that it was given for one amount.
    pub excess_ms: u64,
    /// A tracker that has had no input for once or twice this long, and has no credit out, comes to rest.
    pub idle_ms: u64,
    /// The cap on trackers.
    pub max_trackers: usize,
    /// How many of the trackers whose changes can wait go with each commit: few enough that no grant is held up.
    pub postponed_per_commit: usize,
    /// How many trackers take a change, or leave the store, with each commit, for the same reason.
    pub changes_per_commit: usize,
}

impl Default for Settings {
    fn default() -> Self {
        let (strategy, tuning) = Default::default();
        Self {
            strategy,
            tuning,
            players: 0,
            awaits_greetings: false,
            patience_ms: 3000,
            limits_doubt: true,
            retire_after_ms: Some(60 * MINUTE_MS),
            stopped_per_purge: 128,
            excess_ms: 1000,
            idle_ms: MINUTE_MS,
            max_trackers: 1_000_000,
            changes_per_commit: 256,
            postponed_per_commit: 64,
        }
    }
}

impl Settings {
    /// How often to call the coordinator's `tick`: often enough that a healthy player never looks silent.
    pub fn tick_ms(&self) -> u64 {
        (self.patience_ms / 6).max(1)
    }

    pub(super) fn patience_us(&self) -> u64 {
        self.patience_ms * 1000
    }
}
