//! The tables of a run.

use super::curve::Step;
use super::grid::Sweep;
use super::headline::{Headline, Ratios};
use super::ledger_file::LedgerFile;
use super::measurement::{Count, Spread};
use super::study::{Comparison, Study};
use super::table::Table;
use tallyline_traces::synthetic::Distribution;

#[derive(Debug)]
pub(super) struct Tables {
    pub headline: Table,
    pub defaults: Table,
    pub thresholds: Table,
    pub players: Table,
    pub traces: Table,
    pub ledgers: Table,
    rounds: Table,
    ledger_rounds: Table,
}

impl Tables {
    pub fn new(study: &Study, headline: &Headline, ledgers: &[LedgerFile]) -> Self {
        let sweep =
            |sweep| Distribution::ALL.into_iter().flat_map(move |distribution| study.sweep(distribution, sweep));
        Self {
            headline: ratios(headline),
            defaults: messages("distributions.csv", study.defaults()),
            thresholds: messages("thresholds.csv", sweep(Sweep::Threshold)),
            players: messages("players.csv", sweep(Sweep::Players)),
            traces: messages("traces.csv", &study.traces),
            ledgers: trackers(ledgers),
            rounds: rounds(study.defaults().into_iter().chain(&study.traces)),
            ledger_rounds: ledger_rounds(ledgers),
        }
    }

    /// Those that have rows.
    pub fn all(&self) -> impl Iterator<Item = &Table> {
        let Self { headline, defaults, thresholds, players, traces, ledgers, rounds, ledger_rounds } = self;
        let all = [headline, defaults, thresholds, players, traces, rounds, ledgers, ledger_rounds];
        all.into_iter().filter(|table| !table.rows.is_empty())
    }
}

fn ratios(headline: &Headline) -> Table {
    let mut rows = Vec::new();
    for (workloads, ratios) in [("synthetic", &headline.synthetic), ("traces", &headline.traces)] {
        for &Ratios { strategy, paper_to_cmy, wire_to_cmy, wire_to_best } in ratios {
            let mut row = vec![workloads.to_owned(), strategy.to_string()];
            row.extend([paper_to_cmy, wire_to_cmy, wire_to_best].map(|ratio| format!("{ratio:.3}")));
            rows.push(row);
        }
    }
    Table { file: "headline.csv", header: "workloads,strategy,paper_to_cmy,wire_to_cmy,wire_to_best", rows }
}

fn messages<'a>(file: &'static str, comparisons: impl IntoIterator<Item = &'a Comparison>) -> Table {
    let mut rows = Vec::new();
    for Comparison { name, point, samples } in comparisons {
        for sample in samples {
            let mut row = vec![name.clone(), sample.strategy.to_string(), point.threshold.to_string()];
            row.extend([point.players, sample.runs.len(), sample.truncated_runs()].map(|number| number.to_string()));
            row.push(format!("{:.1}", sample.mean_rounds()));
            for count in Count::BOTH {
                let Spread { mean, deviation, least, most } = sample.messages(count);
                let deviation = deviation.map(|deviation| format!("{deviation:.1}")).unwrap_or_default();
                row.extend([format!("{mean:.1}"), deviation, least.to_string(), most.to_string()]);
            }
            rows.push(row);
        }
    }
    let header = "workload,strategy,threshold,players,runs,truncated_runs,rounds_mean,\
        paper_mean,paper_sd,paper_min,paper_max,wire_mean,wire_sd,wire_min,wire_max";
    Table { file, header, rows }
}

fn rounds<'a>(comparisons: impl Iterator<Item = &'a Comparison>) -> Table {
    let mut rows = Vec::new();
    for Comparison { name, samples, .. } in comparisons {
        for sample in samples {
            let run = &sample.runs[0];
            let end = if run.truncated { "truncated" } else { "alarm" };
            rows.extend(run.curve.iter().map(|step| step_row([name, sample.strategy.as_str()], step, end)));
        }
    }
    let header = "workload,strategy,round,threshold,remainder,untracked_share,paper_so_far,wire_so_far";
    Table { file: "rounds.csv", header, rows }
}

fn trackers(ledgers: &[LedgerFile]) -> Table {
    let mut rows = Vec::new();
    for ledger in ledgers {
        for (tracker, history) in &ledger.busiest {
            let mut row = vec![ledger.name.clone(), tracker.to_string()];
            row.extend([history.rounds, history.messages.paper, history.messages.wire].map(|count| count.to_string()));
            rows.push(row);
        }
    }
    Table { file: "ledgers.csv", header: "ledger,tracker,rounds,paper,wire", rows }
}

fn ledger_rounds(ledgers: &[LedgerFile]) -> Table {
    let mut rows = Vec::new();
    for ledger in ledgers {
        for (tracker, history) in &ledger.busiest {
            rows.extend(history.curve().iter().map(|step| step_row([&ledger.name, tracker], step, "end")));
        }
    }
    let header = "ledger,tracker,round,threshold,remainder,untracked_share,paper_so_far,wire_so_far";
    Table { file: "ledger-rounds.csv", header, rows }
}

/// `end` stands in for the round on a curve's last step.
fn step_row(names: [&str; 2], step: &Step, end: &str) -> Vec<String> {
    let mut row = names.map(str::to_owned).to_vec();
    row.push(step.round.map_or_else(|| end.to_owned(), |round| round.to_string()));
    row.extend([step.threshold.to_string(), step.remainder.to_string(), format!("{:.3e}", step.untracked_share())]);
    row.extend([step.messages.paper.to_string(), step.messages.wire.to_string()]);
    row
}
