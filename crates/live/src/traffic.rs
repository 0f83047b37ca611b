//! A client as clients should be: it gives each event an id, and retries until it has an answer.

use std::time::Duration;

use tallyline_wire::client::{Connection, is_transport, send_batch};
use tallyline_wire::host;
use tallyline_wire::proto::player_client::PlayerClient;
use tallyline_wire::proto::{BatchRequest, Event, Outcome};
use tokio::time::{Instant, MissedTickBehavior, sleep, timeout};
use tonic::Code;

use super::LiveError;

const BATCH: u32 = 16;
const WAIT_MS: u64 = 1000;
const RETRY: Duration = Duration::from_millis(50);

/// Acquires 1 at a time until the tracker is spent.
#[derive(Clone, Debug)]
pub struct Traffic {
    /// The tracker.
    pub tracker: String,
    /// Events a second at each player.
    pub rate: u32,
    /// When to give up.
    pub deadline: Instant,
}

impl Traffic {
    /// Returns how many events `player` admitted.
    pub async fn run(&self, connection: Connection) -> Result<u64, LiveError> {
        let mut player = PlayerClient::new(connection);
        let mut pace = tokio::time::interval((Duration::from_secs(1) * BATCH / self.rate).max(Duration::from_nanos(1)));
        pace.set_missed_tick_behavior(MissedTickBehavior::Delay);
        let (run, mut admitted, mut is_spent) = (host::random_u64(), 0, false);
        let mut fresh = (1_u64..).map(|number| Event { id: Some(format!("{run:016x}-{number}")), ..Event::default() });
        while !is_spent {
            pace.tick().await;
            let mut events: Vec<_> = fresh.by_ref().take(BATCH as usize).collect();
            while !events.is_empty() {
                let mut outcomes = self.attempt(&mut player, &events).await?.into_iter();
                events.retain(|_| match outcomes.next() {
                    Some(Outcome::Admitted) => {
                        admitted += 1;
                        false
                    }
                    Some(Outcome::Exhausted) => {
                        is_spent = true;
                        false
                    }
                    _ => true,
                });
                if !events.is_empty() {
                    sleep(RETRY).await;
                }
            }
        }
        Ok(admitted)
    }

    /// Returns no outcomes if the call failed in a way that a retry may mend.
    async fn attempt(
        &self,
        player: &mut PlayerClient<Connection>,
        events: &[Event],
    ) -> Result<Vec<Outcome>, LiveError> {
        if Instant::now() >= self.deadline {
            return Err(LiveError::Unexpected("the tracker was not spent in time"));
        }
        let batch =
            BatchRequest { events: events.to_vec(), tracker: Some(self.tracker.clone()), timeout_ms: Some(WAIT_MS) };
        match timeout(Duration::from_millis(3 * WAIT_MS), send_batch(player, batch)).await {
            Ok(Ok(answers)) if answers.iter().any(|answer| answer.outcome() == Outcome::UnknownTracker) => {
                Err(LiveError::Unexpected("there is no such tracker"))
            }
            Ok(Ok(answers)) => Ok(answers.iter().map(|answer| answer.outcome()).collect()),
            Ok(Err(status)) if !is_transport(&status) && status.code() != Code::Unavailable => Err(status.into()),
            Ok(Err(_)) | Err(_) => Ok(Vec::new()),
        }
    }
}
