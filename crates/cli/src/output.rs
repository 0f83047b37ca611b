//! Results for people, and for scripts.

use std::collections::BTreeMap;
use std::io::Write;
use std::process::ExitCode;

use anyhow::Result;
use indicatif::{HumanCount, ProgressBar, ProgressStyle};
use serde::Serialize;
use tallyline_wire::proto;

#[derive(Clone, Copy, Debug, clap::Args)]
pub struct Output {
    /// Print one JSON object
    #[arg(long, help_heading = None)]
    pub json: bool,
}

impl Output {
    /// Prints `value` as JSON, or else what `text` makes of it.
    pub fn print<T: Serialize>(self, value: &T, text: impl FnOnce(&T) -> String) -> Result<ExitCode> {
        let text = if self.json { serde_json::to_string(value)? } else { text(value) };
        writeln!(std::io::stdout(), "{}", text.trim_end())?;
        Ok(ExitCode::SUCCESS)
    }
}

/// A number with its thousands set apart.
pub fn count(value: u64) -> String {
    HumanCount(value).to_string()
}

/// A total, which is a range while credit is out.
pub fn range(at_least: u64, at_most: u64) -> String {
    if at_least == at_most { count(at_least) } else { format!("{} to {}", count(at_least), count(at_most)) }
}

/// Lines up columns. Those whose heading starts with `>` are set to the right.
pub fn table<const N: usize>(headings: [&str; N], rows: impl IntoIterator<Item = [String; N]>) -> String {
    let titles = headings.map(|heading| heading.trim_start_matches('>').to_owned());
    let has_titles = titles.iter().any(|title| !title.is_empty());
    let rows: Vec<_> = has_titles.then_some(titles).into_iter().chain(rows).collect();
    let widths: [usize; N] =
        std::array::from_fn(|at| rows.iter().map(|row| row[at].chars().count()).max().unwrap_or(0));
    let line = |row: &[String; N]| {
        let cells =
            row.iter().zip(widths).zip(headings).map(|((cell, width), heading)| match heading.starts_with('>') {
                true => format!("{cell:>width$}"),
                false => format!("{cell:<width$}"),
            });
        format!("{}\n", cells.collect::<Vec<_>>().join("  ").trim_end())
    };
    rows.iter().map(line).collect()
}

/// Labelled facts, one on each line. One with no value is left out.
pub fn facts<'a>(facts: impl IntoIterator<Item = (&'a str, Option<String>)>) -> String {
    table(["", ""], facts.into_iter().filter_map(|(label, value)| Some([label.to_owned(), value?])))
}

pub fn messages(proto::Messages { paper, wire }: proto::Messages, by_kind: &BTreeMap<String, u64>) -> String {
    let kinds: Vec<_> = by_kind.iter().map(|(kind, &total)| format!("{kind} {}", count(total))).collect();
    let kinds = if kinds.is_empty() { String::new() } else { format!(" ({})", kinds.join(", ")) };
    format!("paper {}, wire {}{kinds}", count(paper), count(wire))
}

pub fn rounds(rounds: &[proto::Round]) -> String {
    let row = |round: &proto::Round| {
        let proto::Messages { paper, wire } = round.messages.unwrap_or_default();
        let slack = if round.slack == 0 { "-".to_owned() } else { count(round.slack) };
        [count(round.round), count(round.remainder), slack, count(paper), count(wire)]
    };
    table([">ROUND", ">REMAINDER", ">SLACK", ">PAPER", ">WIRE"], rounds.iter().map(row))
}

pub fn alarm(alarm: &proto::Alarm) -> String {
    let proto::Alarm { seq, kind, tracker, time, .. } = alarm;
    let (threshold, total) = (count(alarm.threshold), count(alarm.total));
    let cause = match (&alarm.player, &alarm.event_id) {
        (Some(player), Some(id)) => format!("on the event {id:?} at {player:?}"),
        (Some(player), None) => format!("on an event at {player:?}"),
        (None, _) => "by a change or a write-off".to_owned(),
    };
    let doubt = if alarm.exact { "" } else { " (not exact)" };
    let what = if kind == "refusal" { "first refused, under its threshold" } else { &format!("reached its {kind}") };
    format!("{time} alarm {seq}: {tracker:?} {what} of {threshold} with a total of {total}, {cause}{doubt}")
}

/// A bar on standard error, which shows only on a terminal.
pub fn progress_bar(length: u64) -> ProgressBar {
    let style = ProgressStyle::with_template("{wide_bar} {human_pos}/{human_len} {eta}").expect("it is well formed");
    ProgressBar::new(length).with_style(style).with_finish(indicatif::ProgressFinish::AndClear)
}
