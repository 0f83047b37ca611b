//! Every strategy on every workload.

use std::collections::{BTreeMap, BTreeSet};

use tallyline_protocol::definition::DefinitionError;
use tallyline_protocol::strategies::StrategyName;

use super::grid::{Grid, Point, Sweep, can_blow_up};
use super::measurement::{Measurement, Sample};
use super::parallel;
use crate::simulator::Setup;
use tallyline_traces::Trace;
use tallyline_traces::synthetic::{self, Distribution};

/// All the strategies on the same events.
#[derive(Debug)]
pub(super) struct Comparison {
    /// Of the distribution or the trace.
    pub name: String,
    pub point: Point,
    /// In the order of [`StrategyName::ALL`].
    pub samples: Vec<Sample>,
}

impl Comparison {
    pub fn sample(&self, strategy: StrategyName) -> &Sample {
        self.samples.iter().find(|sample| sample.strategy == strategy).expect("every strategy is run")
    }
}

#[derive(Debug)]
pub(super) struct Study {
    pub grid: Grid,
    pub traces: Vec<Comparison>,
    synthetic: BTreeMap<(Distribution, Point), Comparison>,
}

impl Study {
    pub fn run(
        grid: Grid,
        traces: &[(String, Trace)],
        progress: &(dyn Fn(u64, u64) + Sync),
    ) -> Result<Self, DefinitionError> {
        // A set, because the sweeps cross at the default point.
        let points: BTreeSet<_> = [Sweep::Threshold, Sweep::Players].iter().flat_map(|&by| grid.points(by)).collect();
        let mut workloads: Vec<_> = traces.iter().map(|(name, trace)| Workload::Trace(name, trace)).collect();
        for distribution in Distribution::ALL {
            workloads.extend(points.iter().map(|&point| Workload::Synthetic(distribution, point)));
        }

        let mut jobs = Vec::new();
        for &workload in &workloads {
            for &strategy in StrategyName::ALL {
                jobs.extend((1..=workload.seeds(&grid, strategy)).map(|seed| (workload, strategy, seed)));
            }
        }
        let measure = |&(workload, strategy, seed): &(Workload<'_>, _, _)| workload.measure(&grid, strategy, seed);
        let measurements: Result<Vec<_>, _> = parallel::map(&jobs, measure, progress).into_iter().collect();
        let mut measurements = measurements?.into_iter();

        let mut study = Self { grid, traces: Vec::new(), synthetic: BTreeMap::new() };
        for workload in workloads {
            let sample = |&strategy: &StrategyName| {
                let seeds = workload.seeds(&study.grid, strategy);
                Sample { strategy, runs: measurements.by_ref().take(seeds as usize).collect() }
            };
            let samples = StrategyName::ALL.iter().map(sample).collect();
            study.add(workload, samples);
        }
        Ok(study)
    }

    fn add(&mut self, workload: Workload<'_>, samples: Vec<Sample>) {
        match workload {
            Workload::Synthetic(distribution, point) => {
                let comparison = Comparison { name: distribution.to_string(), point, samples };
                self.synthetic.insert((distribution, point), comparison);
            }
            Workload::Trace(name, trace) => {
                let Setup { players, definition, .. } = Setup::for_trace(trace, StrategyName::Cmy);
                let point = Point { threshold: definition.threshold, players: players.len() };
                self.traces.push(Comparison { name: name.to_owned(), point, samples });
            }
        }
    }

    /// Each distribution at the default point.
    pub fn defaults(&self) -> Vec<&Comparison> {
        Distribution::ALL.iter().map(|&distribution| &self.synthetic[&(distribution, self.grid.default)]).collect()
    }

    /// One distribution at each point of a sweep.
    pub fn sweep(&self, distribution: Distribution, sweep: Sweep) -> Vec<&Comparison> {
        self.grid.points(sweep).into_iter().map(|point| &self.synthetic[&(distribution, point)]).collect()
    }
}

#[derive(Clone, Copy)]
enum Workload<'a> {
    Synthetic(Distribution, Point),
    Trace(&'a str, &'a Trace),
}

impl Workload<'_> {
    fn seeds(self, grid: &Grid, strategy: StrategyName) -> u64 {
        match self {
            Self::Synthetic(_, point) => grid.seeds_at(point, strategy),
            Self::Trace(..) => 1,
        }
    }

    fn measure(self, grid: &Grid, strategy: StrategyName, seed: u64) -> Result<Measurement, DefinitionError> {
        let cap = if can_blow_up(strategy) { grid.message_cap } else { u64::MAX };
        match self {
            Self::Synthetic(distribution, Point { threshold, players }) => {
                let setup = Setup::new(synthetic::players(players), distribution.shares(players), strategy, threshold);
                Measurement::take(&setup, distribution.events(players, seed).take(threshold as usize), cap)
            }
            Self::Trace(_, trace) => Measurement::take(&Setup::for_trace(trace, strategy), trace.events(), cap),
        }
    }
}
