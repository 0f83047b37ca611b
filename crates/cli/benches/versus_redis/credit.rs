//! What the automatic bound costs in messages. `TALLYLINE_TRACES` may name a folder of `.csv.gz` traces.

use std::path::PathBuf;

use anyhow::Result;
use tallyline_experiments::simulator::{Setup, Simulator, unobserved};
use tallyline_protocol::ledger::Totals;
use tallyline_protocol::strategies::StrategyName;
use tallyline_traces::synthetic::{Distribution, players};
use tallyline_traces::{self as trace, Event, ReadOptions};

use crate::report;

const PLAYERS: usize = 16;
const THRESHOLD: u64 = 1 << 20;
const SEEDS: u64 = 10;

/// A threshold of this many times the traffic is never approached.
const UNSPENT: u64 = 10;

/// The messages of `adaptive` with the bound and without, and of CMY.
fn messages(setup: &Setup, events: &[Event], times_us: &[u64]) -> Result<[f64; 3]> {
    let run = |strategy, limits_doubt| -> Result<Totals> {
        let mut setup = Setup { limits_doubt, ..setup.clone() };
        setup.definition.strategy = Some(strategy);
        let mut simulator = Simulator::new(&setup, unobserved)?;
        simulator.play_until_alarm(events.iter().copied(), times_us);
        Ok(simulator.run().ledger.messages)
    };
    let adaptive = |limits_doubt| run(StrategyName::Adaptive, limits_doubt).map(|messages| messages.wire);
    Ok([adaptive(true)?, adaptive(false)?, run(StrategyName::Cmy, false)?.paper].map(|messages| messages as f64))
}

fn synthetic() -> Result<()> {
    for distribution in Distribution::ALL {
        let setup = Setup::new(players(PLAYERS), distribution.shares(PLAYERS), StrategyName::Adaptive, THRESHOLD);
        let mut most = [0_f64; 3];
        for seed in 0..SEEDS {
            let events: Vec<_> = distribution.events(PLAYERS, seed).take(THRESHOLD as usize).collect();
            most.iter_mut()
                .zip(messages(&setup, &events, &[])?)
                .for_each(|(most, messages)| *most = most.max(messages));
        }
        report::at_most(&format!("{distribution:?}: most messages with the bound"), most[0], 850.0);
        report::figure("  with no bound, and CMY", format_args!("{}, {}", most[1], most[2]));
    }
    Ok(())
}

fn traces(folder: PathBuf) -> Result<()> {
    let mut paths: Vec<_> = folder.read_dir()?.map(|entry| Ok(entry?.path())).collect::<Result<_>>()?;
    paths.retain(|path| path.to_string_lossy().ends_with(".csv.gz"));
    paths.sort();
    let mut logarithms = [[0.0; 2]; 2];
    for path in &paths {
        let trace = trace::read(std::slice::from_ref(path), &ReadOptions { keep_times: true, ..Default::default() })?;
        let events: Vec<_> = trace.events().collect();
        for (sums, times) in logarithms.iter_mut().zip([1, UNSPENT]) {
            let mut setup = Setup::for_trace(&trace, StrategyName::Adaptive);
            setup.definition.threshold *= times;
            let [bounded, free, cmy] = messages(&setup, &events, trace.times_us())?;
            let label = format!("{}, N = {times} × its length", path.file_name().unwrap_or_default().display());
            let each = 2 * events.len();
            report::figure(
                &label,
                format_args!("{bounded}; {free} with no bound, {cmy} by CMY, {each} at two an event"),
            );
            sums[0] += (bounded / cmy).ln();
            sums[1] += (free / cmy).ln();
        }
    }
    let [spent, unspent] = logarithms.map(|sums| sums.map(|sum| (sum / paths.len() as f64).exp()));
    report::at_most("with the bound, over CMY, in the geometric mean", spent[0], 2.0);
    report::figure("with no bound", format_args!("{:.2}", spent[1]));
    report::figure("unspent, with the bound and with none", format_args!("{:.2}, {:.2}", unspent[0], unspent[1]));
    Ok(())
}

pub fn run() -> Result<()> {
    synthetic()?;
    std::env::var_os("TALLYLINE_TRACES").map_or(Ok(()), |folder| traces(folder.into()))
}
