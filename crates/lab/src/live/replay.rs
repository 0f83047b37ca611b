//! Playing a trace through a cluster.

use std::cell::RefCell;
use std::collections::BTreeSet;

use futures_util::future::try_join_all;
use tallyline_protocol::Name;
use tallyline_wire::api::MAX_BATCH;
use tallyline_wire::client::{Connection, send_batch};
use tallyline_wire::proto::player_client::PlayerClient;
use tallyline_wire::proto::{self, BarrierRequest, BatchRequest, GetTrackerRequest, ListAlarmsRequest, Outcome};

use super::{Cluster, LiveError};
use crate::simulator::{Passing, Setup, Simulator};
use crate::trace::Event;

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

async fn send(player: &mut PlayerClient<Connection>, events: &mut Vec<proto::Event>) -> Result<(), LiveError> {
    if !events.is_empty() {
        let answers = send_batch(player, BatchRequest { events: std::mem::take(events), ..Default::default() }).await?;
        if answers.iter().any(|answer| !matches!(answer.outcome(), Outcome::Admitted | Outcome::Exhausted)) {
            return Err(LiveError::Unexpected("an event was neither admitted nor exhausted"));
        }
    }
    Ok(())
}

/// Plays events one at a time, and waits after each until no message is in flight.
///
/// A simulator runs alongside, only to say which events can go in batches: those that cause no message, up to the next
/// message that their player gets. Every figure in the result comes from the cluster.
pub async fn replay(
    cluster: &mut Cluster,
    setup: &Setup,
    events: impl Iterator<Item = Event>,
    progress: impl Fn(u64),
) -> Result<Replayed, LiveError> {
    let involved = RefCell::new(BTreeSet::new());
    let mut model = Simulator::new(setup, |_: &_, player, _: Passing<'_>| _ = involved.borrow_mut().insert(player))?;
    involved.take();
    let mut held = vec![Vec::new(); setup.players.len()];
    for (number, event) in (1_u64..).zip(events) {
        if model.has_reached() {
            break;
        }
        model.play(event);
        let (others, own) = (involved.take(), event.player as usize);
        let is_quiet = others.is_empty();
        let id = (!is_quiet).then(|| number.to_string());
        held[own].push(proto::Event { tracker: None, amount: Some(event.amount), id, record: !setup.acquire });
        if is_quiet && held[own].len() < MAX_BATCH {
            continue;
        }
        let due = cluster.players.iter_mut().zip(&mut held).zip(0..);
        let due = due.filter(|(_, index)| *index != event.player && others.contains(index));
        try_join_all(due.map(|((player, events), _)| send(player, events))).await?;
        send(&mut cluster.players[own], &mut held[own]).await?;
        if !is_quiet {
            cluster.players[own].barrier(BarrierRequest {}).await?;
        }
        progress(number);
    }
    try_join_all(cluster.players.iter_mut().zip(&mut held).map(|(player, events)| send(player, events))).await?;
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
    let name = Name::default_tracker().to_string();
    let tracker = cluster.coordinator.get_tracker(GetTrackerRequest { name, exact: false }).await?.into_inner();
    let mut alarms = cluster.coordinator.list_alarms(ListAlarmsRequest::default()).await?.into_inner().alarms;
    if alarms.len() > 1 {
        return Err(LiveError::Unexpected("the alarm fired more than once"));
    }
    Ok(Replayed { tracker, alarm: alarms.pop(), admitted })
}
