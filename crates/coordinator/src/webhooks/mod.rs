//! Webhooks: each follows the log of alarms with a stored cursor, so it gets every alarm at least once and in order.

mod request;

use std::sync::Arc;
use std::time::{Duration, Instant};

use tallyline_protocol::{Name, quoted};
use tallyline_wire::api::name;
use tallyline_wire::proto;
use tokio::task::JoinError;
use tonic::Status;

use self::request::Failure;
pub(crate) use self::request::Webhook;
use crate::api::Api;
use crate::engine::{Handle, stopping};
use crate::metrics::Metrics;

const FIRST_BACKOFF: Duration = Duration::from_millis(250);
const LONGEST_BACKOFF: Duration = Duration::from_secs(60);

/// How often a webhook that waits looks whether its alarm has been skipped.
const POLL: Duration = Duration::from_secs(1);

async fn cursor(engine: &Handle, webhook: &Name) -> Result<u64, Status> {
    let webhook = webhook.clone();
    engine.with_engine(move |engine, _| engine.cursors.get(&webhook)).await?.ok_or_else(stopping)
}

impl Webhook {
    /// Delivers alarms for as long as this coordinator leads, or until the receiver says that it is gone.
    pub async fn run(self, engine: Handle, metrics: Arc<Metrics>, cluster: String) -> Result<(), Status> {
        let (name, webhook) = (self.name.clone(), Arc::new((self, cluster)));
        loop {
            let alarms = engine.next_alarms(cursor(&engine, &name).await?).await;
            // A database that is away for a moment must not end the deliveries.
            if alarms.is_err() {
                tokio::time::sleep(POLL).await;
            }
            for alarm in alarms.unwrap_or_default() {
                let (seq, mut backoff, mut due) = (alarm.seq, FIRST_BACKOFF, Instant::now());
                while cursor(&engine, &name).await? < seq {
                    if let Some(left) = due.checked_duration_since(Instant::now()) {
                        tokio::time::sleep(left.min(POLL)).await;
                        continue;
                    }
                    let (webhook, alarm) = (webhook.clone(), alarm.clone());
                    let sent = tokio::task::spawn_blocking(move || webhook.0.post(&webhook.1, &alarm));
                    let failed =
                        |error: JoinError| Failure::Passing { cause: error.to_string(), retry_after: Duration::ZERO };
                    let sent = sent.await.unwrap_or_else(|error| Err(failed(error)));
                    metrics.deliveries.with_label_values(&[if sent.is_ok() { "accepted" } else { "failed" }]).inc();
                    match sent {
                        Ok(()) => {
                            let name = name.clone();
                            engine.with_engine(move |engine, _| engine.cursors.advance(&name, seq)).await?;
                        }
                        Err(Failure::Gone) => {
                            tracing::error!(webhook = ?name, seq, "a webhook answered 410, and its alarms wait for a reload");
                            return Ok(());
                        }
                        Err(Failure::Passing { cause, retry_after }) => {
                            let pause = backoff.max(retry_after);
                            tracing::warn!(webhook = ?name, seq, cause, retry_in = ?pause, "a webhook failed");
                            due = Instant::now() + pause;
                            backoff = (backoff * 2).min(LONGEST_BACKOFF);
                        }
                    }
                }
            }
        }
    }
}

impl Api {
    /// Has a webhook go on after alarm number `through`.
    pub async fn skip_alarms(&self, text: &str, through: u64) -> Result<proto::SkipAlarmsResponse, Status> {
        let webhook = name("name", text)?;
        let unknown = Status::not_found(format!("there is no webhook {}", quoted(text)));
        let engine = self.engine()?;
        let skipped = engine.with_engine(move |engine, _| {
            let (cursor, last) = (engine.cursors.get(&webhook).ok_or(unknown)?, engine.machine.cluster().last_alarm);
            if through > last {
                return Err(Status::failed_precondition(format!("through: the last alarm is number {last}")));
            }
            engine.cursors.advance(&webhook, through);
            Ok(through.saturating_sub(cursor))
        });
        let skipped = skipped.await??;
        tracing::warn!(webhook = text, through, skipped, "an operator has had a webhook skip alarms");
        Ok(proto::SkipAlarmsResponse { skipped })
    }
}
