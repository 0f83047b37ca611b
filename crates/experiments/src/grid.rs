//! The thresholds, numbers of players and seeds to simulate.

use tallyline_protocol::strategies::StrategyName;

use super::Options;

/// One setting of the paper's two parameters.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Point {
    /// N.
    pub threshold: u64,
    /// k.
    pub players: usize,
}

/// The parameter that varies while the other keeps its default.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Sweep {
    Threshold,
    Players,
}

#[derive(Debug)]
pub(super) struct Grid {
    pub default: Point,
    /// At the default point.
    pub seeds: u64,
    /// The `paper` count at which a run of a strategy that [`can_blow_up`] is stopped.
    pub message_cap: u64,
    thresholds: Vec<u64>,
    players: Vec<usize>,
}

impl Grid {
    pub fn new(options: &Options) -> Self {
        if options.quick {
            Self {
                default: Point { threshold: 1 << 16, players: 16 },
                seeds: options.seeds.unwrap_or(3),
                message_cap: 2_000,
                thresholds: vec![1 << 10, 1 << 12, 1 << 14, 1 << 16],
                players: vec![2, 4, 8, 16, 32],
            }
        } else {
            Self {
                default: Point { threshold: 1 << 20, players: 16 },
                seeds: options.seeds.unwrap_or(30),
                message_cap: 50_000,
                thresholds: (10..=24).map(|power| 1 << power).collect(),
                players: (1..=8).map(|power| 1 << power).collect(),
            }
        }
    }

    /// In rising order. Both sweeps pass through the default point.
    pub fn points(&self, sweep: Sweep) -> Vec<Point> {
        match sweep {
            Sweep::Threshold => self.thresholds.iter().map(|&threshold| Point { threshold, ..self.default }).collect(),
            Sweep::Players => self.players.iter().map(|&players| Point { players, ..self.default }).collect(),
        }
    }

    /// How many seeds to run, counting from seed 1. Long runs get fewer, which keeps the whole grid within minutes.
    pub fn seeds_at(&self, point: Point, strategy: StrategyName) -> u64 {
        if strategy == StrategyName::Straightforward {
            // It costs k + N whatever the events are.
            1
        } else if point.threshold > 1 << 22 {
            self.seeds.div_ceil(6)
        } else if point.threshold > 1 << 20 || point.players > 32 {
            self.seeds.div_ceil(3)
        } else {
            self.seeds
        }
    }
}

/// Whether the cost can be far past O(k log(N/k)). These strategies are capped, and set the scale of no plot.
pub(super) fn can_blow_up(strategy: StrategyName) -> bool {
    matches!(strategy, StrategyName::Straightforward | StrategyName::UniformSlack)
}
