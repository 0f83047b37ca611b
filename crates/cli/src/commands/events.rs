//! `acquire` and `record`.

use std::process::ExitCode;
use std::time::Duration;

use anyhow::{Result, anyhow, ensure};
use serde_json::json;
use tallyline_protocol::number::parse_count;
use tallyline_protocol::window::format_time;
use tallyline_protocol::{MAX_COUNT, Name};
use tallyline_wire::api::MAX_BATCH;
use tallyline_wire::client::Connection;
use tallyline_wire::client::send_batch;
use tallyline_wire::proto::player_client::PlayerClient;
use tallyline_wire::proto::{self, AcquireRequest, BatchRequest, Outcome, RecordRequest};
use tokio::io::AsyncReadExt;

use crate::output::{Output, count};
use crate::remote::{PlayerOptions, Remote};

/// How much longer than its own timeout an acquire may take to be answered.
const GRACE: Duration = Duration::from_secs(5);

#[derive(Debug, clap::Args)]
struct Event {
    /// The tracker
    #[arg(long, value_name = "NAME", default_value = "default")]
    tracker: Name,
    /// What to count
    #[arg(long, value_name = "N", default_value = "1", value_parser = parse_count, allow_negative_numbers = true)]
    amount: u64,
    /// A retry with the same id at the same player is counted once
    #[arg(long, value_name = "ID")]
    id: Option<Name>,
}

impl Event {
    fn request(&self) -> RecordRequest {
        let id = self.id.as_deref().map(str::to_owned);
        RecordRequest { tracker: Some(self.tracker.to_string()), amount: Some(self.amount), id }
    }
}

#[derive(Debug, clap::Args)]
pub struct Acquire {
    #[command(flatten)]
    event: Event,
    /// How long to wait for credit [default: 5000, or 0 once the player has been without its coordinator for 5 s]
    #[arg(long, value_name = "MS", value_parser = parse_count)]
    timeout_ms: Option<u64>,
    #[command(flatten)]
    output: Output,
    #[command(flatten)]
    player: PlayerOptions,
}

impl Acquire {
    pub async fn run(self) -> Result<ExitCode> {
        let remote = self.player.remote()?;
        let RecordRequest { tracker, amount, id } = self.event.request();
        let request = AcquireRequest { tracker, amount, id, timeout_ms: self.timeout_ms };
        let limit = Duration::from_millis(self.timeout_ms.unwrap_or(5000)) + GRACE;
        let answer = remote.call_within(limit, PlayerClient::new(remote.dial()).acquire(request)).await?.into_inner();
        let (outcome, status) = match answer.outcome() {
            Outcome::Admitted => ("admitted", 0),
            Outcome::Exhausted => ("exhausted", 3),
            _ => ("unavailable", 4),
        };
        let window_end = answer.window_end_ms.map(format_time);
        let mut result = json!(answer);
        result["admitted"] = json!(status == 0);
        result["outcome"] = json!(outcome);
        result["window_end"] = json!(window_end);
        // The status is the answer, and must get out even if nobody reads the text.
        _ = self.output.print(&result, |_| match window_end.as_ref().filter(|_| status == 3) {
            Some(end) => format!("exhausted until {end}"),
            None if answer.degraded() => "admitted with no credit".to_owned(),
            None => outcome.to_owned(),
        });
        Ok(ExitCode::from(status))
    }
}

#[derive(Debug, clap::Args)]
pub struct Record {
    #[command(flatten)]
    event: Event,
    /// Count --amount for each line of standard input, as the lines come
    #[arg(long, conflicts_with = "id")]
    stdin: bool,
    #[command(flatten)]
    output: Output,
    #[command(flatten)]
    player: PlayerOptions,
}

impl Record {
    pub async fn run(self) -> Result<ExitCode> {
        let remote = self.player.remote()?;
        let mut player = PlayerClient::new(remote.dial());
        // Counting nothing shows a wrong address, token or tracker before any input is used up.
        let first =
            RecordRequest { amount: Some(if self.stdin { 0 } else { self.event.amount }), ..self.event.request() };
        remote.call(player.record(first)).await?;

        let mut events = u64::from(!self.stdin);
        if self.stdin {
            let recorded = self.record_lines(&remote, player, &mut events).await;
            recorded.map_err(|error| anyhow!("{error} (the first {events} lines are recorded)"))?;
        }
        let amount = events.saturating_mul(self.event.amount).min(MAX_COUNT);
        let result = json!({ "recorded": true, "events": events, "amount": amount });
        self.output.print(&result, |_| format!("recorded {}", count(amount)))
    }

    /// Each line is an event of its own, so that an alarm's total is that of the line which crossed.
    async fn record_lines(&self, remote: &Remote, mut player: PlayerClient<Connection>, done: &mut u64) -> Result<()> {
        let RecordRequest { tracker, amount, .. } = self.event.request();
        let mut lines = Lines::default();
        while let Some(count) = lines.next().await? {
            for events in vec![proto::Event { amount, record: true, ..Default::default() }; count].chunks(MAX_BATCH) {
                let batch = BatchRequest { events: events.to_vec(), tracker: tracker.clone(), timeout_ms: None };
                let answers = remote.call_within(2 * GRACE, send_batch(&mut player, batch)).await?;
                let is_whole = answers.iter().all(|answer| answer.outcome() == Outcome::Admitted);
                ensure!(is_whole, "the tracker {:?} is gone", self.event.tracker);
                *done += events.len() as u64;
            }
        }
        Ok(())
    }
}

/// Counts the lines of standard input without holding any, so they may be of any length and encoding.
#[derive(Default)]
struct Lines {
    is_mid_line: bool,
    has_ended: bool,
}

impl Lines {
    /// How many more lines have ended. The last need not end in a newline.
    async fn next(&mut self) -> std::io::Result<Option<usize>> {
        let mut buffer = vec![0; 1 << 16];
        if self.has_ended {
            return Ok(None);
        }
        let length = tokio::io::stdin().read(&mut buffer).await?;
        let Some(&last) = buffer[..length].last() else {
            self.has_ended = true;
            return Ok(Some(self.is_mid_line.into()));
        };
        self.is_mid_line = last != b'\n';
        Ok(Some(buffer[..length].iter().filter(|&&byte| byte == b'\n').count()))
    }
}
