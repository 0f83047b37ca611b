//! `demo`.

use std::io::Write;
use std::process::ExitCode;

use anyhow::{Context, Result};
use serde::Serialize;
use tallyline_protocol::number::{count_in, parse_count};
use tallyline_protocol::strategies::StrategyName;
use tallyline_traces::synthetic::Distribution;

use super::play::{Source, Summary, replay};
use crate::output::{self, Output, count, table};
use crate::usage;

#[derive(Debug, clap::Args)]
pub struct Demo {
    /// How many players to start
    #[arg(long, value_name = "K", default_value = "4", value_parser = count_in(1..=256_u16))]
    players: u16,
    /// N
    #[arg(long, value_name = "N", default_value = "100000", value_parser = parse_count)]
    threshold: u64,
    /// The strategy to set beside CMY
    #[arg(long, value_name = "NAME", default_value_t)]
    strategy: StrategyName,
    #[command(flatten)]
    output: Output,
}

#[derive(Serialize)]
struct Comparison {
    #[serde(flatten)]
    run: Summary,
    cmy: Summary,
}

impl Demo {
    pub async fn run(self) -> Result<ExitCode> {
        if self.threshold == 0 {
            return Err(usage("--threshold must be at least 1, so that an event can reach it"));
        }
        let (players, threshold) = (self.players, count(self.threshold));
        _ = writeln!(
            std::io::stderr(),
            "Starting a coordinator and {players} players, and sending them {threshold} events..."
        );
        let play = async |strategy| {
            let (source, setup) = Source::draw(Distribution::Zipfian, 1, players.into(), strategy, self.threshold);
            replay(&source, &setup, None, false).await
        };
        let comparison = Comparison { run: play(self.strategy).await?, cmy: play(StrategyName::Cmy).await? };
        let alarm = comparison.run.alarm.as_ref().context("the alarm did not fire")?;
        let (event, player) = (count(alarm.event.unwrap_or(0)), alarm.player.as_deref().unwrap_or("no player"));

        self.output.print(&comparison, |Comparison { run, cmy }| {
            let row = |run: &Summary| {
                [run.strategy.to_string(), count(run.rounds), count(run.messages.paper), count(run.messages.wire)]
            };
            let each_event = ["one message an event".to_owned(), "-".to_owned(), threshold.clone(), threshold.clone()];
            format!(
                "\nThe threshold is {threshold}. The alarm fired on event {event}, at player {player}.\n\n\
                 Players count within their credit, and speak only when it runs out. The rounds of `{}`:\n\n{}\n\
                 Messages for the same events. PAPER counts as the paper does, and WIRE counts everything:\n\n{}",
                run.strategy,
                output::rounds(&run.by_round),
                table(["STRATEGY", ">ROUNDS", ">PAPER", ">WIRE"], [row(run), row(cmy), each_event]),
            )
        })
    }
}
