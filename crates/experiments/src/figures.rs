//! The paper's three kinds of figure, and the headline. Each shows both counts, on one scale.

use tallyline_protocol::strategies::StrategyName;

use super::curve::Step;
use super::grid::{Point, Sweep, can_blow_up};
use super::headline::{Headline, Ratios};
use super::ledger_file::{History, LedgerFile};
use super::measurement::{Count, Sample};
use super::plot::{Axis, Bar, BarChart, Dot, LineChart, Series, Style};
use super::study::{Comparison, Study};
use super::text::{counted, file_stem, grouped, power};
use tallyline_traces::synthetic::Distribution;

#[derive(Debug)]
pub(super) struct Figure {
    pub file: String,
    pub svg: String,
}

impl Figure {
    fn new(stem: String, svg: String) -> Self {
        Self { file: stem + ".svg", svg }
    }
}

#[derive(Debug)]
pub(super) struct Figures {
    pub headline: Figure,
    pub rounds: Vec<Figure>,
    pub thresholds: Vec<Figure>,
    pub players: Vec<Figure>,
    pub traces: Vec<Figure>,
    pub ledgers: Vec<Figure>,
}

impl Figures {
    pub fn new(study: &Study, headline: &Headline, ledgers: &[LedgerFile]) -> Self {
        let sweeps = |sweep, kind: &str| {
            let figure = |name| Figure::new(format!("{kind}-{name}"), messages(study, name, sweep));
            Distribution::ALL.map(figure).into()
        };
        let synthetic = |of: &Comparison| Figure::new(format!("rounds-{}", of.name), rounds(of, "seed 1"));
        let trace = |(number, of): (usize, &Comparison)| {
            Figure::new(file_stem("trace", number, &of.name), rounds(of, "the whole trace"))
        };
        let trackers = ledgers.iter().flat_map(|ledger| ledger.busiest.iter().map(move |tracker| (ledger, tracker)));
        Self {
            headline: Figure::new("headline".to_owned(), ratios(study, headline)),
            rounds: study.defaults().into_iter().map(synthetic).collect(),
            thresholds: sweeps(Sweep::Threshold, "thresholds"),
            players: sweeps(Sweep::Players, "players"),
            traces: (1..).zip(&study.traces).map(trace).collect(),
            ledgers: (1..)
                .zip(trackers)
                .map(|(number, (ledger, (tracker, history)))| {
                    Figure::new(file_stem("ledger", number, tracker), live_rounds(&ledger.name, tracker, history))
                })
                .collect(),
        }
    }

    pub fn all(&self) -> impl Iterator<Item = &Figure> {
        let Self { headline, rounds, thresholds, players, traces, ledgers } = self;
        [headline].into_iter().chain([rounds, thresholds, players, traces, ledgers].into_iter().flatten())
    }
}

/// The untracked share against messages, for each strategy's first run.
fn rounds(comparison: &Comparison, events: &str) -> String {
    let Comparison { name, point, samples } = comparison;
    let bounded = samples.iter().filter(|sample| !can_blow_up(sample.strategy));
    let most = bounded.map(|sample| sample.runs[0].messages.wire).max().unwrap_or(0);
    let series = |sample: &Sample| Series {
        label: sample.strategy.to_string(),
        style: style(sample.strategy),
        truncated: sample.runs[0].truncated,
        panels: Count::BOTH.map(|count| lines(&sample.runs[0].curve, count)),
    };
    let chart = LineChart {
        title: name.clone(),
        subtitle: format!("What is left to track after each round. {}, {events}.", describe(*point)),
        x: Axis::linear("messages", 0.0, most as f64),
        y: share_axis(samples.iter().flat_map(|sample| &sample.runs[0].curve)),
        series: samples.iter().map(series).collect(),
    };
    chart.to_svg()
}

/// The same for a tracker in a ledger.
fn live_rounds(ledger: &str, tracker: &str, history: &History) -> String {
    let curve = history.curve();
    let panels = Count::BOTH.map(|count| lines(&curve, count));
    let chart = LineChart {
        title: tracker.to_owned(),
        subtitle: format!("What is left to track as each round starts, in {ledger}."),
        x: Axis::linear("messages", curve[0].messages.paper as f64, history.messages.wire as f64),
        y: share_axis(curve.iter()),
        series: vec![Series { label: "as recorded".to_owned(), style: Style::nth(4), truncated: false, panels }],
    };
    chart.to_svg()
}

fn lines(curve: &[Step], count: Count) -> Vec<Vec<Dot>> {
    let dot = |step: &Step| Dot { x: count.of(step.messages), y: step.untracked_share(), spread: 0.0 };
    curve.chunk_by(|earlier, later| later.continues(earlier)).map(|steps| steps.iter().map(dot).collect()).collect()
}

fn share_axis<'a>(steps: impl Iterator<Item = &'a Step>) -> Axis {
    let least = steps.map(Step::untracked_share).filter(|&share| share > 0.0).fold(1.0, f64::min);
    Axis::share("untracked share of N", least)
}

/// Messages against N or k.
fn messages(study: &Study, distribution: Distribution, sweep: Sweep) -> String {
    let comparisons = study.sweep(distribution, sweep);
    let position = |comparison: &Comparison| match sweep {
        Sweep::Threshold => comparison.point.threshold as f64,
        Sweep::Players => comparison.point.players as f64,
    };
    let series = |&strategy: &StrategyName| {
        let is_truncated = |of: &Comparison| of.sample(strategy).truncated_runs() > 0;
        let dot = |of: &Comparison, count| {
            let spread = of.sample(strategy).messages(count);
            // The mean of truncated runs is the cap's doing, and says only that the strategy is off the scale.
            let y = if is_truncated(of) { f64::MAX } else { spread.mean };
            Dot { x: position(of), y, spread: spread.deviation.unwrap_or(0.0) }
        };
        let unbroken = comparisons.chunk_by(|earlier, later| !is_truncated(earlier) && !is_truncated(later));
        Series {
            label: strategy.to_string(),
            style: style(strategy),
            truncated: comparisons.iter().any(|of| is_truncated(of)),
            panels: Count::BOTH
                .map(|count| unbroken.clone().map(|run| run.iter().map(|of| dot(of, count)).collect()).collect()),
        }
    };

    let samples = || comparisons.iter().flat_map(|comparison| &comparison.samples);
    let least = samples().map(|sample| sample.messages(Count::Paper).mean).fold(f64::INFINITY, f64::min);
    let bounded = samples().filter(|sample| !can_blow_up(sample.strategy));
    let most = bounded.map(|sample| sample.messages(Count::Wire).mean).fold(0.0, f64::max);
    let (first, last) = (position(comparisons[0]), position(comparisons[comparisons.len() - 1]));
    let Point { threshold, players } = study.grid.default;
    let (setting, x, y) = match sweep {
        // A linear scale of messages is what tells log N, a straight line, from log log N.
        Sweep::Threshold => (
            format!("N, with k = {players}"),
            Axis::doubling("threshold N", first, last),
            Axis::linear("messages", 0.0, most),
        ),
        Sweep::Players => (
            format!("k, with N = {}", grouped(threshold)),
            Axis::doubling("players k", first, last),
            Axis::logarithmic("messages", least, most),
        ),
    };
    let subtitle = format!("Messages against {setting}. Means over the seeds, ± one standard deviation.");
    let series = StrategyName::ALL.iter().map(series).collect();
    LineChart { title: distribution.to_string(), subtitle, x, y, series }.to_svg()
}

fn ratios(study: &Study, headline: &Headline) -> String {
    let bar = |ratios: &Ratios| Bar {
        label: ratios.strategy.to_string(),
        style: style(ratios.strategy),
        paper: ratios.paper_to_cmy,
        wire: ratios.wire_to_cmy,
    };
    let Point { threshold, players } = study.grid.default;
    let synthetic = format!("4 distributions, N = {}, k = {players}", power(2, threshold.ilog2() as i32));
    let mut panels = vec![(synthetic, headline.synthetic.iter().map(bar).collect())];
    if !headline.traces.is_empty() {
        panels.push((counted(study.traces.len() as u64, "trace"), headline.traces.iter().map(bar).collect()));
    }
    let chart = BarChart {
        title: "Messages to track a threshold exactly".to_owned(),
        subtitle: "As a multiple of cmy's paper count, in geometric means. Shorter is better.".to_owned(),
        panels,
    };
    chart.to_svg()
}

fn describe(point: Point) -> String {
    format!("N = {}, k = {}", grouped(point.threshold), grouped(point.players as u64))
}

fn style(strategy: StrategyName) -> Style {
    Style::nth(strategy as usize)
}
