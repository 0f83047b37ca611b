//! One simulation, and the statistics of several.

use tallyline_protocol::definition::DefinitionError;
use tallyline_protocol::ledger::Totals;
use tallyline_protocol::strategies::StrategyName;

use super::curve::Step;
use crate::simulator::{Setup, Simulator, unobserved};
use tallyline_traces::Event;

/// What one run has cost.
#[derive(Debug)]
pub(super) struct Measurement {
    pub messages: Totals,
    /// The cap stopped it before the alarm.
    pub truncated: bool,
    /// The start of each round, and then the end.
    pub curve: Vec<Step>,
}

impl Measurement {
    /// Plays `events` until the alarm, or until the `paper` count reaches `cap`.
    pub fn take(setup: &Setup, events: impl Iterator<Item = Event>, cap: u64) -> Result<Self, DefinitionError> {
        let mut simulator = Simulator::new(setup, unobserved)?;
        let threshold = setup.definition.threshold;
        let mut left = threshold;
        for event in events {
            if simulator.has_reached() || simulator.run().ledger.messages.paper >= cap {
                break;
            }
            simulator.play(event);
            left = left.saturating_sub(event.amount);
        }

        let mut messages = Totals::default();
        let mut curve = Vec::new();
        for round in &simulator.run().ledger.by_round {
            curve.push(Step { round: Some(round.round), messages, remainder: round.remainder, threshold });
            messages.paper += round.messages.paper;
            messages.wire += round.messages.wire;
        }
        curve.push(Step { round: None, messages, remainder: left, threshold });
        Ok(Self { messages, truncated: !simulator.has_reached(), curve })
    }
}

/// One of the ledger's two totals.
#[derive(Clone, Copy, Debug)]
pub(super) enum Count {
    Paper,
    Wire,
}

impl Count {
    pub const BOTH: [Self; 2] = [Self::Paper, Self::Wire];

    pub fn of(self, totals: Totals) -> f64 {
        match self {
            Self::Paper => totals.paper as f64,
            Self::Wire => totals.wire as f64,
        }
    }
}

/// One strategy's runs on one workload.
#[derive(Debug)]
pub(super) struct Sample {
    pub strategy: StrategyName,
    /// By seed, and never empty.
    pub runs: Vec<Measurement>,
}

impl Sample {
    /// A lower bound, if any run is truncated.
    pub fn messages(&self, count: Count) -> Spread {
        Spread::of(self.runs.iter().map(|run| count.of(run.messages)))
    }

    pub fn mean_rounds(&self) -> f64 {
        Spread::of(self.runs.iter().map(|run| (run.curve.len() - 1) as f64)).mean
    }

    pub fn truncated_runs(&self) -> usize {
        self.runs.iter().filter(|run| run.truncated).count()
    }
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Spread {
    pub mean: f64,
    /// The sample standard deviation, which one value does not have.
    pub deviation: Option<f64>,
    pub least: f64,
    pub most: f64,
}

impl Spread {
    fn of(values: impl ExactSizeIterator<Item = f64> + Clone) -> Self {
        let count = values.len() as f64;
        let mean = values.clone().sum::<f64>() / count;
        let squares: f64 = values.clone().map(|value| (value - mean).powi(2)).sum();
        Self {
            mean,
            deviation: (count > 1.0).then(|| (squares / (count - 1.0)).sqrt()),
            least: values.clone().fold(f64::INFINITY, f64::min),
            most: values.fold(0.0, f64::max),
        }
    }
}
