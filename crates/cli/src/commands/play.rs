//! `simulate` and `replay`.

use std::io::Write;
use std::num::NonZeroU32;
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use anyhow::{Result, anyhow, bail};
use prost::Message;
use serde::Serialize;
use tallyline_coordinator::TuningOptions;
use tallyline_coordinator::ledger::Recorder;
use tallyline_experiments::simulator::{Passing, Setup, Simulator, simulate};
use tallyline_live::{self as live, Cluster};
use tallyline_protocol::definition::Definition;
use tallyline_protocol::ledger::{Entry, ROUNDS_KEPT};
use tallyline_protocol::number::{count_in, parse_count};
use tallyline_protocol::strategies::StrategyName;
use tallyline_traces::synthetic::{self, Distribution};
use tallyline_traces::{self as trace, Deal, Event, ReadOptions, Trace};
use tallyline_wire::proto;

use crate::output::{self, Output, count, facts, progress_bar};
use crate::{logging, runtime, usage};

/// The paper's default threshold.
const SYNTHETIC_THRESHOLD: u64 = 1 << 20;
const SYNTHETIC_PLAYERS: u32 = 16;
const DEFAULT_SEED: u64 = 1;

#[derive(Debug, clap::Args)]
pub struct Simulate {
    /// Files of events: CSV, TSV, JSON Lines or server logs, plain, gzipped or zipped, or - for standard input
    #[arg(value_name = "TRACE", required_unless_present = "synthetic")]
    traces: Vec<PathBuf>,
    /// Draw the events from one of the paper's distributions
    #[arg(long, value_name = "KIND", conflicts_with = "traces")]
    synthetic: Option<Distribution>,
    /// Deal the drawn events, or a trace's events that name no player, to this many players [default: 16 if drawn]
    #[arg(long, value_name = "K", allow_negative_numbers = true)]
    #[arg(value_parser = count_in(1..=100_000_u32))]
    players: Option<u32>,
    /// The seed by which events are drawn or dealt [default: 1]
    #[arg(long, value_name = "S")]
    seed: Option<u64>,
    /// adaptive, cmy, uniform-slack, straightforward, static-known, dynamic-known, static-learned or dynamic-learned
    #[arg(long, value_name = "NAME", default_value_t)]
    strategy: StrategyName,
    /// N [default: the trace's total, or 2^20 for drawn events]
    #[arg(long, value_name = "N", value_parser = parse_count, allow_negative_numbers = true)]
    threshold: Option<u64>,
    /// Acquire each event, which is refused if it does not fit, where by default it is recorded
    #[arg(long)]
    acquire: bool,
    /// Bound each player's credit by an amount, or with `auto` as the daemons do by default, with idle credit going
    /// back; `simulate` then goes by the trace's times, or else by 100 events a second [default: no bound]
    #[arg(long, value_name = "AMOUNT|auto", value_parser = parse_bound, allow_negative_numbers = true)]
    max_credit: Option<Bound>,
    /// Write an entry for each message to this file, as JSON Lines
    #[arg(long, value_name = "FILE")]
    ledger: Option<PathBuf>,
    #[command(flatten)]
    output: Output,
    #[command(flatten)]
    tuning: TuningOptions,
    #[command(flatten, next_help_heading = "Reading traces")]
    reading: ReadOptions,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Bound {
    Automatic,
    Fixed(u64),
}

fn parse_bound(text: &str) -> Result<Bound, String> {
    match text {
        "auto" => Ok(Bound::Automatic),
        _ => parse_count(text).map(Bound::Fixed).map_err(|error| format!("{error}; or write auto")),
    }
}

/// The events to play.
pub enum Source {
    Trace(Trace),
    Drawn { distribution: Distribution, seed: u64 },
}

impl Source {
    pub fn draw(
        distribution: Distribution,
        seed: u64,
        players: usize,
        strategy: StrategyName,
        threshold: u64,
    ) -> (Self, Setup) {
        let setup = Setup::new(synthetic::players(players), distribution.shares(players), strategy, threshold);
        (Self::Drawn { distribution, seed }, setup)
    }

    fn times_us(&self) -> &[u64] {
        if let Self::Trace(trace) = self { trace.times_us() } else { &[] }
    }

    /// The events, and how many there are.
    fn events(&self, setup: &Setup) -> (Box<dyn Iterator<Item = Event> + '_>, u64) {
        match *self {
            Self::Trace(ref trace) => (Box::new(trace.events()), trace.events().len() as u64),
            Self::Drawn { distribution, seed } => {
                let length = setup.definition.threshold;
                (Box::new(distribution.events(setup.players.len(), seed).take(length as usize)), length)
            }
        }
    }
}

#[derive(Debug, Serialize)]
pub struct Alarm {
    #[serde(skip_serializing_if = "Option::is_none")]
    pub event: Option<u64>,
    pub player: Option<String>,
    pub total: u64,
}

/// What the same events cost in other ways.
#[derive(Debug, Serialize)]
struct Beside {
    /// With no bound.
    cmy: proto::Messages,
    two_an_event: u64,
}

impl Beside {
    fn measure(source: &Source, setup: &Setup) -> Result<Self> {
        let definition = Definition { strategy: Some(StrategyName::Cmy), max_credit: None, ..setup.definition.clone() };
        let run = simulate(&Setup { definition, limits_doubt: false, ..setup.clone() }, source.events(setup).0)?;
        Ok(Self { cmy: run.ledger.messages.into(), two_an_event: 2 * run.events })
    }
}

/// The result of a run.
#[derive(Debug, Serialize)]
pub struct Summary {
    pub strategy: StrategyName,
    players: usize,
    threshold: u64,
    pub rounds: u64,
    pub alarm: Option<Alarm>,
    #[serde(skip_serializing_if = "Option::is_none")]
    admitted: Option<u64>,
    pub messages: proto::Messages,
    #[serde(skip_serializing_if = "Option::is_none")]
    beside: Option<Beside>,
    by_kind: std::collections::BTreeMap<String, u64>,
    pub by_round: Vec<proto::Round>,
}

impl Summary {
    fn new(setup: &Setup, tracker: proto::Tracker, alarm: Option<Alarm>, admitted: Option<u64>) -> Self {
        let proto::Tracker { threshold, rounds, messages, by_kind, by_round, .. } = tracker;
        let (strategy, players) = (setup.definition.strategy.unwrap_or_default(), setup.players.len());
        Self {
            strategy,
            players,
            threshold,
            rounds,
            alarm,
            admitted,
            messages: messages.unwrap_or_default(),
            beside: None,
            by_kind,
            by_round,
        }
    }

    fn text(&self) -> String {
        let alarm = self.alarm.as_ref().map_or("none: the events ended first".to_owned(), |alarm| {
            let event = alarm.event.map_or(String::new(), |event| format!("event {}, ", count(event)));
            let player = alarm.player.as_ref().map_or(String::new(), |player| format!("player {player}, "));
            format!("{event}{player}total {}", count(alarm.total))
        });
        let shown = if self.rounds > ROUNDS_KEPT as u64 {
            format!(" (the last {ROUNDS_KEPT} are shown)")
        } else {
            String::new()
        };
        let facts = facts([
            ("strategy", Some(self.strategy.to_string())),
            ("players", Some(self.players.to_string())),
            ("threshold", Some(count(self.threshold))),
            ("alarm", Some(alarm)),
            ("admitted", self.admitted.map(count)),
            ("messages", Some(output::messages(self.messages, &self.by_kind))),
            ("cmy with no bound", self.beside.as_ref().map(|it| output::messages(it.cmy, &Default::default()))),
            ("two an event", self.beside.as_ref().map(|it| count(it.two_an_event))),
            ("rounds", Some(format!("{}{shown}", count(self.rounds)))),
        ]);
        format!("{facts}\n{}", output::rounds(&self.by_round))
    }
}

impl Simulate {
    fn load(&self) -> Result<(Source, Setup)> {
        self.tuning.resolve(Default::default()).map_err(usage)?;
        if let Some(ledger) = &self.ledger
            && self.traces.iter().any(|trace| is_same_file(trace, ledger))
        {
            return Err(usage(format!("--ledger {ledger:?} would overwrite a trace: choose another file")));
        }
        let seed = self.seed.unwrap_or(DEFAULT_SEED);
        let (source, mut setup) = match self.synthetic {
            Some(kind) => {
                let players = self.players.unwrap_or(SYNTHETIC_PLAYERS) as usize;
                Source::draw(kind, seed, players, self.strategy, SYNTHETIC_THRESHOLD)
            }
            None if self.seed.is_some() && self.players.is_none() => {
                return Err(usage("--seed has no effect on a trace without --players: give both or neither"));
            }
            None => {
                let keep_times = self.max_credit == Some(Bound::Automatic);
                let deal = self.players.and_then(NonZeroU32::new).map(|players| Deal { players, seed });
                let trace = trace::read(&self.traces, &ReadOptions { keep_times, deal, ..self.reading.clone() })?;
                print_notes(trace.notes());
                let setup = Setup::for_trace(&trace, self.strategy);
                (Source::Trace(trace), setup)
            }
        };
        let mut named = self.tuning.shares.iter().flat_map(|shares| shares.iter());
        if let Some((name, _)) = named.find(|(name, _)| !setup.players.contains(name)) {
            return Err(usage(format!(
                "--shares names {name:?}, which is no player here: use names such as {:?}",
                setup.players[0]
            )));
        }
        setup.definition.threshold = self.threshold.unwrap_or(setup.definition.threshold);
        setup.tuning = self.tuning.resolve(setup.tuning.shares)?;
        setup.acquire = self.acquire;
        match self.max_credit {
            Some(Bound::Automatic) => setup.limits_doubt = true,
            Some(Bound::Fixed(most)) => setup.definition.max_credit = Some(most),
            None => {}
        }
        Ok((source, setup))
    }

    pub fn run(self) -> Result<ExitCode> {
        let (source, setup) = self.load()?;
        let ledger = logging::open_ledger(self.ledger.as_deref(), false)?;
        logging::init(None, ledger.as_ref(), None);
        let mut recorder = Recorder::default();
        let mut simulator = Simulator::new(&setup, |entry: &Entry, _, passing: Passing<'_>| {
            recorder.record(entry, || match passing {
                Passing::Up(message) => proto::Up::from(message).encoded_len(),
                Passing::Down(message) => proto::Down::from(message).encoded_len(),
            });
        })?;
        let (events, length) = source.events(&setup);
        let bar = progress_bar(length);
        let show = |(number, _): &(u64, Event)| _ = (number % 4096 == 0).then(|| bar.set_position(*number));
        simulator.play_until_alarm((0..).zip(events).inspect(show).map(|(_, event)| event), source.times_us());
        drop(bar);
        if let Some(error) = ledger.as_ref().and_then(|ledger| ledger.failure()) {
            bail!("the ledger is not whole: {error}");
        }

        let alarm = simulator.run().alarms.first().map(|(event, alarm)| Alarm {
            event: Some(*event),
            player: alarm.player.as_deref().map(str::to_owned),
            total: alarm.total,
        });
        let tracker = simulator.coordinator().status("default").expect("the simulator declares it");
        let beside = self.max_credit.map(|_| Beside::measure(&source, &setup)).transpose()?;
        self.output.print(&Summary { beside, ..Summary::new(&setup, (&tracker).into(), alarm, None) }, Summary::text)
    }
}

/// Tells the user what the reader of traces guessed, skipped or ignored.
pub fn print_notes(notes: &[String]) {
    for note in notes {
        _ = writeln!(std::io::stderr(), "note: {note}");
    }
}

fn is_same_file(a: &Path, b: &Path) -> bool {
    a.canonicalize().is_ok_and(|a| b.canonicalize().is_ok_and(|b| a == b))
}

#[derive(Debug, clap::Args)]
pub struct Replay {
    /// Have all players acquire their events at once
    #[arg(long)]
    concurrent: bool,
    #[command(flatten)]
    play: Simulate,
}

impl Replay {
    pub fn run(self) -> Result<ExitCode> {
        let (source, setup) = self.play.load()?;
        let ledger = self.play.ledger.as_deref();
        // The coordinator appends, so the file is emptied for it.
        logging::open_ledger(ledger, false)?;
        let summary = runtime::interruptible(replay(&source, &setup, ledger, self.concurrent))?;
        self.play.output.print(&summary, Summary::text)
    }
}

/// Starts a cluster from this binary, plays the events, and ends the cluster.
pub async fn replay(source: &Source, setup: &Setup, ledger: Option<&Path>, concurrent: bool) -> Result<Summary> {
    let mut cluster = Cluster::start(&std::env::current_exe()?, setup, ledger, concurrent).await?;
    let (events, length) = source.events(setup);
    let bar = progress_bar(length);
    let progress = |position| bar.set_position(position);
    let replayed = match concurrent {
        true => live::replay_concurrently(&mut cluster, events, progress).await?,
        false => live::replay(&mut cluster, setup, events, progress).await?,
    };
    let alarm = replayed.alarm.map(|proto::Alarm { player, event_id, total, .. }| {
        // With no player, it was the threshold of 0 that fired it.
        let number = if player.is_none() { Some(0) } else { event_id.and_then(|id| id.parse().ok()) };
        let unnamed = || anyhow!("the cluster's alarm names no event");
        Ok::<_, anyhow::Error>(Alarm {
            event: (!concurrent).then(|| number.ok_or_else(unnamed)).transpose()?,
            player,
            total,
        })
    });
    Ok(Summary::new(setup, replayed.tracker, alarm.transpose()?, replayed.admitted))
}
