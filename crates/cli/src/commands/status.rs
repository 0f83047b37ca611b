//! `status`.

use std::process::ExitCode;

use anyhow::Result;
use serde::Serialize;
use tallyline_protocol::Name;
use tallyline_protocol::number::count_in;
use tallyline_wire::proto::{self, GetClusterRequest, GetTrackerRequest, ListTrackersRequest};

use crate::output::{self, Output, count, facts, range, table};
use crate::remote::CoordinatorOptions;

#[derive(Debug, clap::Args)]
pub struct Status {
    /// Show this tracker in full
    tracker: Option<Name>,
    /// Ask the players for their counts first, which is the default and costs two messages each
    #[arg(long)]
    exact: bool,
    /// Ask no player, and show each total as a range
    #[arg(long, conflicts_with = "exact")]
    quick: bool,
    /// List only the trackers whose names hold this text
    #[arg(long, value_name = "TEXT", default_value = "", hide_default_value = true, conflicts_with = "tracker")]
    search: String,
    /// List the trackers after this name
    #[arg(long, value_name = "NAME", default_value = "", hide_default_value = true, conflicts_with = "tracker")]
    after: String,
    /// How many trackers to list, up to 1000
    #[arg(long, value_name = "N", default_value = "100", conflicts_with = "tracker")]
    #[arg(value_parser = count_in(0..=u64::MAX))]
    limit: u64,
    #[command(flatten)]
    output: Output,
    #[command(flatten)]
    coordinator: CoordinatorOptions,
}

#[derive(Serialize)]
struct Overview {
    cluster: proto::Cluster,
    #[serde(flatten)]
    page: proto::ListTrackersResponse,
}

impl Status {
    pub async fn run(self) -> Result<ExitCode> {
        let (remote, mut coordinator) = self.coordinator.connect().await?;
        let exact = self.exact || !self.quick;
        if let Some(name) = self.tracker {
            let request = GetTrackerRequest { name: name.to_string(), exact };
            return self.output.print(&remote.call(coordinator.get_tracker(request)).await?, detail);
        }
        let cluster = remote.call(coordinator.get_cluster(GetClusterRequest {})).await?;
        let request = ListTrackersRequest { after: self.after, search: self.search, limit: Some(self.limit), exact };
        self.output.print(&Overview { cluster, page: remote.call(coordinator.list_trackers(request)).await? }, overview)
    }
}

fn overview(Overview { cluster, page }: &Overview) -> String {
    let players = cluster.players.iter().map(|player| {
        let state = if player.ahead { "ahead of the store" } else { &player.state };
        [player.name.clone(), state.to_owned(), count(player.credit)]
    });
    let trackers = page.trackers.iter().map(|tracker| {
        let is_template = tracker.name.ends_with('*');
        [
            tracker.name.clone(),
            if is_template { "template".to_owned() } else { total(tracker) },
            count(tracker.threshold),
            if tracker.reached { "yes" } else { "no" }.to_owned(),
            tracker.window.clone().unwrap_or_else(|| "-".to_owned()),
            tracker.strategy.clone(),
            count(tracker.messages.unwrap_or_default().wire),
            note(tracker),
        ]
    });
    let awaits_players = !cluster.granting && !cluster.players.iter().any(|player| player.ahead);
    let halt = if awaits_players {
        "Nothing is granted until enough players have joined (--players), or have greeted a new leader.\n\n"
    } else {
        ""
    };
    format!(
        "{halt}{}{}\n{}{}",
        warnings(&cluster.warnings),
        table(["PLAYER", "STATE", ">CREDIT"], players),
        table(["TRACKER", ">TOTAL", ">THRESHOLD", "REACHED", "WINDOW", "STRATEGY", ">MESSAGES", ""], trackers),
        page.next.as_ref().map_or(String::new(), |next| format!("\nThere are more: add --after {next:?}")),
    )
}

/// Credit that is written off is shown apart, so that a range always has a player to be waited for.
fn total(tracker: &proto::Tracker) -> String {
    match tracker.at_most.saturating_sub(tracker.written_off) > tracker.at_least {
        true => range(tracker.at_least, tracker.at_most),
        false => floor(tracker.at_least, tracker.at_most),
    }
}

fn floor(at_least: u64, at_most: u64) -> String {
    format!("{}{}", if at_most > at_least { "at least " } else { "" }, count(at_least))
}

fn note(tracker: &proto::Tracker) -> String {
    let unreached = listed(&tracker.unreached).map(|names| format!("no answer from {names}"));
    let figures = [
        (tracker.topped_up, "topped up"),
        (tracker.held, "held"),
        (tracker.refused, "refused"),
        (tracker.written_off, "written off"),
    ];
    let figures =
        figures.into_iter().filter(|&(value, _)| value > 0).map(|(value, what)| format!("{} {what}", count(value)));
    let shadow = (tracker.mode() == "shadow").then(|| "shadow mode".to_owned());
    Vec::from_iter(unreached.into_iter().chain(shadow).chain(figures)).join("; ")
}

/// A paragraph for each.
pub fn warnings(warnings: &[String]) -> String {
    warnings.iter().map(|warning| format!("Warning: {warning}.\n\n")).collect()
}

pub fn listed(items: &[String]) -> Option<String> {
    (!items.is_empty()).then(|| items.join(", "))
}

pub fn summary(tracker: &proto::Tracker) -> String {
    let is_tracker = !tracker.name.ends_with('*');
    let nonzero = |value| (value > 0).then(|| count(value));
    let reached = if tracker.reached { ", reached" } else { "" };
    let window = tracker.window.as_ref().zip(tracker.window_end.as_ref());
    let is_in_window = |name: &str| matches!(name, "window" | "timezone");
    let words = tracker.words().into_iter().filter(|(name, _)| !is_in_window(name));
    let count_facts = [
        (if is_tracker { "tracker" } else { "template" }, Some(tracker.name.clone())),
        ("threshold", Some(format!("{}{reached}", count(tracker.threshold)))),
        ("topped up", nonzero(tracker.topped_up)),
        ("total", is_tracker.then(|| total(tracker))),
        ("held", nonzero(tracker.held)),
        ("refused", nonzero(tracker.refused)),
        ("window", window.map(|(window, end)| format!("{window} ({}), until {end}", tracker.timezone))),
        ("new count", tracker.new_count.then(|| "yes: the boundaries have moved (see --keep-usage)".to_owned())),
        ("last window", tracker.previous.as_ref().map(|past| floor(past.at_least, past.at_most))),
        ("marks", listed(&tracker.marks)),
        ("max credit", tracker.max_credit.map(count)),
        ("unreachable credit", nonzero(tracker.unreachable_credit)),
        ("written off", nonzero(tracker.written_off)),
    ];
    let link_facts = [
        ("messages", is_tracker.then(|| output::messages(tracker.messages.unwrap_or_default(), &tracker.by_kind))),
        ("unreached", listed(&tracker.unreached)),
    ];
    warnings(&tracker.warnings)
        + &facts(
            count_facts.into_iter().chain(words.map(|(name, word)| (name, word.map(str::to_owned)))).chain(link_facts),
        )
}

pub fn detail(tracker: &proto::Tracker) -> String {
    let row = |player: &proto::Holder| {
        [player.name.clone(), player.state.clone(), count(player.reported), count(player.credit)]
    };
    let players = table(["PLAYER", "STATE", ">REPORTED", ">CREDIT"], tracker.players.iter().map(row));
    match tracker.by_round.is_empty() {
        true => summary(tracker),
        false => [summary(tracker), players, output::rounds(&tracker.by_round)].join("\n"),
    }
}
