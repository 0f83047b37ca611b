//! The whole study in a few ratios.

use serde::Serialize;
use tallyline_protocol::strategies::StrategyName;

use super::grid::can_blow_up;
use super::measurement::Count;
use super::study::{Comparison, Study};

/// The paper's algorithms that need not be told the distribution, and so could be deployed.
const UNTOLD: [StrategyName; 3] = [StrategyName::Cmy, StrategyName::StaticLearned, StrategyName::DynamicLearned];

/// Geometric means for each strategy but `straightforward` and `uniform-slack`, whose runs may be truncated.
#[derive(Clone, Debug, Serialize)]
pub struct Headline {
    /// Over the four distributions at the default point, of the mean over the seeds.
    pub synthetic: Vec<Ratios>,
    /// Over the traces. Empty if there is none.
    pub traces: Vec<Ratios>,
}

/// One strategy's messages, as a multiple of a `paper` count on the same events.
#[derive(Clone, Copy, Debug, Serialize)]
pub struct Ratios {
    /// The strategy.
    pub strategy: StrategyName,
    /// Its `paper` count over that of `cmy`.
    pub paper_to_cmy: f64,
    /// Its `wire` count over the `paper` count of `cmy`.
    pub wire_to_cmy: f64,
    /// Its `wire` count over the least `paper` count among `cmy`, `static-learned` and `dynamic-learned`.
    pub wire_to_best: f64,
}

impl Headline {
    pub(super) fn of(study: &Study) -> Self {
        Self { synthetic: ratios(study.defaults()), traces: ratios(study.traces.iter().collect()) }
    }
}

fn ratios(mut comparisons: Vec<&Comparison>) -> Vec<Ratios> {
    // With nothing to count there is no message, and so no ratio.
    comparisons.retain(|comparison| comparison.point.threshold > 0);
    if comparisons.is_empty() {
        return Vec::new();
    }
    let geometric_mean = |strategy, count, baselines: &[StrategyName]| {
        let logarithm = |comparison: &&Comparison| {
            let mean = |strategy, count| comparison.sample(strategy).messages(count).mean;
            let least = baselines.iter().map(|&baseline| mean(baseline, Count::Paper)).fold(f64::INFINITY, f64::min);
            (mean(strategy, count) / least).ln()
        };
        (comparisons.iter().map(logarithm).sum::<f64>() / comparisons.len() as f64).exp()
    };
    let ratios = |strategy| Ratios {
        strategy,
        paper_to_cmy: geometric_mean(strategy, Count::Paper, &[StrategyName::Cmy]),
        wire_to_cmy: geometric_mean(strategy, Count::Wire, &[StrategyName::Cmy]),
        wire_to_best: geometric_mean(strategy, Count::Wire, &UNTOLD),
    };
    StrategyName::ALL.iter().copied().filter(|&strategy| !can_blow_up(strategy)).map(ratios).collect()
}
