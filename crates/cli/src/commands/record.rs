//! `record`.

use std::process::ExitCode;

use anyhow::{Result, anyhow, ensure};
use serde_json::json;
use tallyline_protocol::{MAX_COUNT, Name};
use tallyline_wire::api::MAX_BATCH;
use tallyline_wire::client::{Connection, send_batch};
use tallyline_wire::proto::player_client::PlayerClient;
use tallyline_wire::proto::{self, BatchRequest, Outcome, RecordRequest};
use tokio::io::AsyncReadExt;

use super::events::{Amounts, GRACE};
use crate::output::{Output, count};
use crate::remote::{PlayerOptions, Remote};

#[derive(Debug, clap::Args)]
pub struct Record {
    #[command(flatten)]
    amounts: Amounts,
    /// A retry with the same id at the same player is counted once
    #[arg(long, value_name = "ID")]
    id: Option<Name>,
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
        let mut first = self.amounts.request(self.id.as_ref());
        let each = first.amount.into_iter().chain(first.all.iter().filter_map(|part| part.amount)).max().unwrap_or(1);
        if self.stdin {
            // Counting nothing shows a wrong address, token or tracker before any input is used up.
            first.amount = first.all.is_empty().then_some(0);
            first.all.iter_mut().for_each(|part| part.amount = Some(0));
        }
        remote.call(player.record(first)).await?;

        let mut events = u64::from(!self.stdin);
        if self.stdin {
            let recorded = self.record_lines(&remote, player, &mut events).await;
            recorded.map_err(|error| anyhow!("{error} (the first {events} lines are recorded)"))?;
        }
        let amount = events.saturating_mul(each).min(MAX_COUNT);
        let result = json!({ "recorded": true, "events": events, "amount": amount });
        self.output.print(&result, |_| format!("recorded {}", count(amount)))
    }

    /// Each line is an event of its own, so that an alarm's total is that of the line which crossed.
    async fn record_lines(&self, remote: &Remote, mut player: PlayerClient<Connection>, done: &mut u64) -> Result<()> {
        let RecordRequest { tracker, amount, all, .. } = self.amounts.request(None);
        let event = proto::Event { amount, all, record: true, ..Default::default() };
        // Sixteen long names in each of a whole batch would pass the limit on a request.
        let most = MAX_BATCH / event.all.len().max(1);
        let mut lines = Lines::default();
        while let Some(count) = lines.next().await? {
            for events in vec![event.clone(); count].chunks(most) {
                let batch = BatchRequest { events: events.to_vec(), tracker: tracker.clone(), timeout_ms: None };
                let answers = remote.call_within(2 * GRACE, send_batch(&mut player, batch)).await?;
                let is_whole = answers.iter().all(|answer| answer.outcome() == Outcome::Admitted);
                ensure!(is_whole, "the tracker {} is gone", self.amounts.names());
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
