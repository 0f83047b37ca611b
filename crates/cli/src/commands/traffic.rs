//! `traffic`.

use std::io::Write;
use std::path::PathBuf;
use std::process::ExitCode;
use std::time::Duration;

use anyhow::{Result, ensure};
use futures_util::future::try_join_all;
use serde::Serialize;
use tallyline_live::{self as live, LiveError};
use tallyline_protocol::Name;
use tallyline_protocol::number::count_in;
use tallyline_wire::proto::{self, GetTrackerRequest, ListAlarmsRequest};
use tokio::time::Instant;

use crate::output::{self, Output, count};
use crate::remote::{CoordinatorOptions, PLAYER};

#[derive(Debug, clap::Args)]
pub struct Traffic {
    /// A player to send events to; give it once for each
    #[arg(
        long,
        env = "TALLYLINE_PLAYER",
        value_name = "URL",
        value_delimiter = ',',
        default_value = "http://127.0.0.1:7401"
    )]
    player: Vec<String>,
    /// The players' client token
    #[arg(long, env = "TALLYLINE_CLIENT_TOKEN_FILE", value_name = "FILE")]
    client_token_file: Option<PathBuf>,
    /// The tracker to spend
    #[arg(long, value_name = "NAME", default_value = "default")]
    tracker: Name,
    /// Events a second at each player
    #[arg(long, env = "TALLYLINE_RATE", value_name = "N", default_value = "5000")]
    #[arg(value_parser = count_in(1..=u32::MAX))]
    rate: u32,
    /// Give up after this many seconds
    #[arg(long, env = "TALLYLINE_TIMEOUT_S", value_name = "S", default_value = "600")]
    #[arg(value_parser = count_in(0..=u32::MAX))]
    timeout_s: u32,
    #[command(flatten)]
    output: Output,
    #[command(flatten)]
    coordinator: CoordinatorOptions,
}

#[derive(Serialize)]
struct Spent {
    admitted: u64,
    /// `None` if it has left the log.
    alarm: Option<proto::Alarm>,
    tracker: proto::Tracker,
}

impl Traffic {
    pub async fn run(self) -> Result<ExitCode> {
        // A wrong flag must show before anything is spent.
        self.coordinator.dialers()?;
        let deadline = Instant::now() + Duration::from_secs(self.timeout_s.into());
        let traffic = live::Traffic { tracker: self.tracker.to_string(), rate: self.rate, deadline };
        let spend = async |url: &String| {
            let player = self.coordinator.tls.remote(PLAYER, url, self.client_token_file.clone())?;
            traffic.run(player.dial()).await.map_err(|error| match error {
                LiveError::Call(status) => player.explain(&status),
                error => anyhow::anyhow!("at the player {url}: {error}"),
            })
        };
        _ = writeln!(std::io::stderr(), "Spending {:?} at {} players...", self.tracker, self.player.len());
        let admitted = try_join_all(self.player.iter().map(spend)).await?.iter().sum();

        let (remote, mut coordinator) = self.coordinator.connect().await?;
        // The last event's report may still be on its way.
        let request = GetTrackerRequest { name: traffic.tracker.clone(), exact: false };
        let tracker = loop {
            let tracker = remote.call(coordinator.get_tracker(request.clone())).await?;
            if tracker.reached {
                break tracker;
            }
            ensure!(Instant::now() < deadline, "the alarm did not fire in time");
            tokio::time::sleep(Duration::from_millis(50)).await;
        };
        let (mut alarm, mut after) = (None, Some(0));
        while let Some(seq) = after {
            let page =
                remote.call(coordinator.list_alarms(ListAlarmsRequest { after: seq, limit: None })).await?.alarms;
            after = page.last().map(|last| last.seq);
            alarm =
                page.into_iter().rfind(|alarm| alarm.tracker == tracker.name && alarm.kind == "threshold").or(alarm);
        }
        self.output.print(&Spent { admitted, alarm, tracker }, |Spent { admitted, alarm, tracker }| {
            format!(
                "{}\nThis run had {} admitted.\n\n{}",
                alarm.as_ref().map(output::alarm).unwrap_or_default(),
                count(*admitted),
                super::status::detail(tracker)
            )
        })
    }
}
