//! Many players, and many trackers, each at full size and at a tenth.

use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use futures_util::future::try_join_all;
use tallyline_player::{Outcome, Tracker};
use tallyline_wire::client::send_batch;
use tallyline_wire::proto::player_client::PlayerClient;
use tallyline_wire::proto::{self, BatchRequest, Event, ListAlarmsRequest, ListTrackersRequest};
use tokio::runtime::Runtime;

use crate::report;
use crate::rig::{Daemon, Rig, one_thread};

const MEGABYTE: f64 = 1e6;

async fn spend(tracker: Tracker) -> Result<u64> {
    for admitted in 0_u64.. {
        match tracker.acquire(1).await? {
            // An acquire on held credit never yields, and the links share this runtime.
            Outcome::Admitted if admitted % 4096 == 0 => tokio::task::yield_now().await,
            Outcome::Admitted => {}
            Outcome::Exhausted => return Ok(admitted),
            Outcome::Unavailable => break,
        }
    }
    anyhow::bail!("an acquire was unavailable")
}

async fn players(count: u64) -> Result<()> {
    let (mut rig, threshold, mut players) = (Rig::near()?, count * 1_000_000, Vec::new());
    rig.set("default", threshold).await?;
    for index in 0..count {
        players.push(rig.embed(&format!("p{index}")).await?);
    }
    let started = Instant::now();
    let trackers = players.iter().map(|player| player.tracker("default")).collect::<Result<Vec<_>, _>>()?;
    let admitted = try_join_all(trackers.into_iter().map(|tracker| tokio::spawn(spend(tracker)))).await?;
    let elapsed = started.elapsed();
    ensure!(admitted.into_iter().sum::<Result<u64>>()? == threshold, "the players did not admit exactly N");
    let messages = rig.read("default", false).await?.messages.unwrap_or_default().wire;
    rig.check_total("default", threshold).await?;
    let alarms = rig.admin().list_alarms(ListAlarmsRequest::default()).await?.into_inner().alarms;
    ensure!(matches!(&alarms[..], [alarm] if alarm.exact), "there is not one exact alarm");

    let label = format!("{count} players, N = {threshold:e}");
    report::figure(&format!("{label}: time, and messages"), format_args!("{elapsed:.2?}, {messages}"));
    report::at_most(
        &format!("{label}: the coordinator's peak, in MB"),
        rig.coordinator.memory("VmHWM")? / MEGABYTE,
        300.0,
    );
    Ok(())
}

pub fn many_players() -> Result<()> {
    [100, 1000].into_iter().try_for_each(|count| Runtime::new()?.block_on(players(count)))
}

fn name(index: usize) -> String {
    format!("api:customer-{index:06}")
}

/// Acquires 1 of each of the trackers.
pub async fn touch(player: &Daemon, trackers: std::ops::Range<usize>) -> Result<()> {
    let mut client = PlayerClient::new(player.dial());
    for start in trackers.clone().step_by(500) {
        let events = (start..trackers.end.min(start + 500))
            .map(|index| Event { tracker: Some(name(index)), ..Event::default() });
        let batch = BatchRequest { events: events.collect(), tracker: None, timeout_ms: Some(60_000) };
        ensure!(
            send_batch(&mut client, batch).await?.iter().all(|answer| answer.outcome() == proto::Outcome::Admitted)
        );
    }
    Ok(())
}

/// The `wire` messages of all trackers.
async fn messages(rig: &Rig) -> Result<u64> {
    let (mut sum, mut next) = (0, Some(String::new()));
    while let Some(after) = next {
        let request = ListTrackersRequest { after, search: String::new(), limit: Some(1000), exact: false };
        let page = rig.admin().list_trackers(request).await?.into_inner();
        sum += page.trackers.iter().map(|tracker| tracker.messages.unwrap_or_default().wire).sum::<u64>();
        next = page.next;
    }
    Ok(sum)
}

async fn trackers(count: usize) -> Result<()> {
    let mut rig = Rig::near()?;
    rig.set("api:*", 1_000_000).await?;
    let mut players = try_join_all((0..8).map(async |index| rig.daemon(&format!("p{index}"), &[]).await)).await?;
    // What the first batch costs is buffers and code, and is not counted against the trackers.
    try_join_all(players.iter().map(|player| touch(player, count..count + 500))).await?;
    let before = [rig.coordinator.memory("VmRSS")?, players[0].memory("VmRSS")?];
    let (earlier, started) = (messages(&rig).await?, Instant::now());
    try_join_all(players.iter().map(|player| touch(player, 0..count))).await?;
    let elapsed = started.elapsed();
    let after = [rig.coordinator.memory("VmRSS")?, players[0].memory("VmRSS")?];
    let [coordinator, player] = [0, 1].map(|at| (after[at] - before[at]) / count as f64);

    players[0].settle().await?;
    let sent = messages(&rig).await?;
    tokio::time::sleep(Duration::from_secs(3)).await;
    let idle = messages(&rig).await? - sent;

    let label = format!("{count} trackers");
    report::time(&format!("{label}: the first event on each, at 8 players"), elapsed);
    report::rate(&format!("{label}: messages meanwhile"), (sent - earlier) as f64 / elapsed.as_secs_f64());
    // At a tenth of the size, buffers of a fixed size weigh ten times as much in these two.
    report::at_most(&format!("{label}: bytes for each at the coordinator"), coordinator, 2048.0);
    report::at_most(&format!("{label}: bytes for each at a player"), player, 512.0);
    report::at_most(&format!("{label}: messages in 3 idle seconds"), idle as f64, 0.0);

    for (victim, total) in [("the coordinator", 16), ("a player", 24)] {
        let started = Instant::now();
        if total == 16 { &mut rig.coordinator } else { &mut players[0] }.restart()?;
        try_join_all(players.iter().map(async |player| player.settle().await.and(touch(player, 0..1).await))).await?;
        report::at_most(
            &format!("{label}: seconds until all serve after kill -9 of {victim}"),
            started.elapsed().as_secs_f64(),
            5.0,
        );
        rig.check_total(&name(0), total).await?;
    }
    rig.check_total(&name(count - 1), 8).await
}

pub fn many_trackers() -> Result<()> {
    [10_000, 100_000].into_iter().try_for_each(|count| one_thread()?.block_on(trackers(count)))
}
