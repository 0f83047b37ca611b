//! `traffic`.

use std::path::PathBuf;
use std::process::ExitCode;
use std::time::Duration;

use anyhow::{Context, Result};
use futures_util::future::try_join_all;
use serde::Serialize;
use tallyline_lab::live::{self, LiveError};
use tallyline_protocol::Name;
use tallyline_wire::proto::{self, GetTrackerRequest, WatchAlarmsRequest};
use tokio::time::{Instant, timeout_at};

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
    #[arg(value_parser = clap::value_parser!(u32).range(1..))]
    rate: u32,
    /// Give up after this many seconds
    #[arg(long, value_name = "S", default_value = "600")]
    timeout_s: u32,
    #[command(flatten)]
    output: Output,
    #[command(flatten)]
    coordinator: CoordinatorOptions,
}

#[derive(Serialize)]
struct Spent {
    admitted: u64,
    alarm: proto::Alarm,
    tracker: proto::Tracker,
}

impl Traffic {
    pub async fn run(self) -> Result<ExitCode> {
        let (remote, mut coordinator) = self.coordinator.connect()?;
        let deadline = Instant::now() + Duration::from_secs(self.timeout_s.into());
        let traffic = live::Traffic { tracker: self.tracker.to_string(), rate: self.rate, deadline };
        let spend = async |url: &String| {
            let player = self.coordinator.tls.remote(PLAYER, url, self.client_token_file.clone())?;
            traffic.run(player.dial()).await.map_err(|error| match error {
                LiveError::Call(status) => player.explain(&status),
                error => anyhow::anyhow!("at the player {url}: {error}"),
            })
        };
        let admitted = try_join_all(self.player.iter().map(spend)).await?.iter().sum();

        let request = GetTrackerRequest { name: traffic.tracker.clone(), exact: false };
        let tracker = remote.call(coordinator.get_tracker(request)).await?;
        let mut alarms = remote.call(coordinator.watch_alarms(WatchAlarmsRequest { after: 0 })).await?;
        let alarm = loop {
            let alarm = timeout_at(deadline, alarms.message()).await.context("the alarm did not fire in time")?;
            let alarm = alarm.map_err(|status| remote.explain(&status))?.context("the coordinator stopped")?;
            let is_ours = (&alarm.tracker, alarm.threshold, alarm.window)
                == (&tracker.name, tracker.threshold, tracker.window_number);
            if is_ours && alarm.kind == "threshold" {
                break alarm;
            }
        };
        self.output.print(&Spent { admitted, alarm, tracker }, |Spent { admitted, alarm, tracker }| {
            format!(
                "{}\nThis run had {} admitted.\n\n{}",
                output::alarm(alarm),
                count(*admitted),
                super::status::detail(tracker)
            )
        })
    }
}
