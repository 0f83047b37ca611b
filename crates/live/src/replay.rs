//! Playing a trace through a cluster.

use std::collections::HashMap;

use futures_util::future::try_join_all;
use tallyline_protocol::Name;
use tallyline_wire::api::MAX_BATCH;
use tallyline_wire::client::{Connection, send_batch};
use tallyline_wire::proto::player_client::PlayerClient;
use tallyline_wire::proto::{self, BarrierRequest, BatchRequest, GetTrackerRequest, ListAlarmsRequest, Outcome};

use super::{Cluster, LiveError};
use tallyline_experiments::simulator::Setup;
use tallyline_traces::Event;

/// Small enough that the players' events truly interleave.
const CONCURRENT_BATCH: usize = 64;

const CONCURRENT_TIMEOUT_MS: u64 = 60_000;

/// What the cluster says at the end.
#[derive(Debug)]
pub struct Replayed {
    /// The tracker.
    pub tracker: proto::Tracker,
    /// Its alarm, if that fired. In a replay of one event at a time, an event's id is its number, from 1.
    pub alarm: Option<proto::Alarm>,
    /// The sum of the amounts that were admitted, if they were acquired at once.
    pub admitted: Option<u64>,
}

/// Returns whether all were admitted.
async fn send(player: &mut PlayerClient<Connection>, events: &mut Vec<proto::Event>) -> Result<bool, LiveError> {
    if events.is_empty() {
        return Ok(true);
    }
    let answers = send_batch(player, BatchRequest { events: std::mem::take(events), ..Default::default() }).await?;
    if answers.iter().any(|answer| !matches!(answer.outcome(), Outcome::Admitted | Outcome::Exhausted)) {
        return Err(LiveError::Unexpected("an event was neither admitted nor exhausted"));
    }
    Ok(answers.iter().all(|answer| answer.outcome() == Outcome::Admitted))
}

async fn send_all(cluster: &mut Cluster, held: &mut [Vec<proto::Event>]) -> Result<(), LiveError> {
    try_join_all(cluster.players.iter_mut().zip(held).map(|(player, events)| send(player, events))).await.map(drop)
}

async fn read_tracker(cluster: &mut Cluster) -> Result<proto::Tracker, LiveError> {
    let name = Name::default_tracker().to_string();
    Ok(cluster.coordinator.get_tracker(GetTrackerRequest { name, exact: false }).await?.into_inner())
}

/// How far each player may count, or `None` once the alarm has fired.
async fn read_limits(cluster: &mut Cluster, setup: &Setup) -> Result<Option<Vec<u64>>, LiveError> {
    let tracker = read_tracker(cluster).await?;
    let limits: HashMap<_, _> = tracker.players.iter().map(|it| (&*it.name, it.reported + it.credit)).collect();
    Ok((!tracker.reached).then(|| setup.players.iter().map(|name| limits.get(&**name).copied().unwrap_or(0)).collect()))
}

/// Plays events one at a time, and waits after each until no message is in flight.
///
/// Events that fit well within their player's credit cause no message, so they go in batches ahead of the next that may.
pub async fn replay(
    cluster: &mut Cluster,
    setup: &Setup,
    events: impl Iterator<Item = Event>,
    progress: impl Fn(u64),
) -> Result<Replayed, LiveError> {
    let mut held = vec![Vec::new(); setup.players.len()];
    let mut counted = vec![0_u64; setup.players.len()];
    let mut limits = read_limits(cluster, setup).await?;
    for (number, event) in (1_u64..).zip(events) {
        let own = event.player as usize;
        let Some(limit) = limits.as_ref().map(|limits| limits[own]) else { break };
        let mut message = proto::Event {
            tracker: None,
            amount: Some(event.amount),
            id: None,
            record: !setup.acquire,
            ..Default::default()
        };
        if counted[own].saturating_add(event.amount) < limit {
            counted[own] += event.amount;
            held[own].push(message);
            if held[own].len() == MAX_BATCH {
                send(&mut cluster.players[own], &mut held[own]).await?;
            }
            continue;
        }
        send_all(cluster, &mut held).await?;
        message.id = Some(number.to_string());
        if send(&mut cluster.players[own], &mut vec![message]).await? {
            counted[own] = counted[own].saturating_add(event.amount);
        }
        cluster.players[own].barrier(BarrierRequest {}).await?;
        limits = read_limits(cluster, setup).await?;
        progress(number);
    }
    send_all(cluster, &mut held).await?;
    finish(cluster, None).await
}

/// Has every player acquire its own events, in their order, all at once.
pub async fn replay_concurrently(
    cluster: &mut Cluster,
    events: impl Iterator<Item = Event>,
    progress: impl Fn(u64),
) -> Result<Replayed, LiveError> {
    let mut amounts = vec![Vec::new(); cluster.players.len()];
    events.for_each(|event| amounts[event.player as usize].push(event.amount));
    let played = std::cell::Cell::new(0);
    let play = async |player: &mut PlayerClient<Connection>, amounts: &[u64]| {
        let mut admitted = 0;
        for amounts in amounts.chunks(CONCURRENT_BATCH) {
            let events = amounts.iter().map(|&amount| proto::Event { amount: Some(amount), ..Default::default() });
            let batch =
                BatchRequest { events: events.collect(), tracker: None, timeout_ms: Some(CONCURRENT_TIMEOUT_MS) };
            for (answer, amount) in send_batch(player, batch).await?.iter().zip(amounts) {
                match answer.outcome() {
                    Outcome::Admitted => admitted += amount,
                    Outcome::Exhausted => {}
                    _ => return Err(LiveError::Unexpected("an acquire got no credit within a minute")),
                }
            }
            played.update(|played| played + amounts.len() as u64);
            progress(played.get());
        }
        Ok(admitted)
    };
    let admitted =
        try_join_all(cluster.players.iter_mut().zip(&amounts).map(|(player, amounts)| play(player, amounts)));
    let admitted = admitted.await?.iter().sum();
    finish(cluster, Some(admitted)).await
}

async fn finish(cluster: &mut Cluster, admitted: Option<u64>) -> Result<Replayed, LiveError> {
    for player in &mut cluster.players {
        player.barrier(BarrierRequest {}).await?;
    }
    let tracker = read_tracker(cluster).await?;
    let mut alarms = cluster.coordinator.list_alarms(ListAlarmsRequest::default()).await?.into_inner().alarms;
    if alarms.len() > 1 {
        return Err(LiveError::Unexpected("the alarm fired more than once"));
    }
    Ok(Replayed { tracker, alarm: alarms.pop(), admitted })
}
