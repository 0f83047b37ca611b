//! A fleet over time: many windows that close at once, and many pods that come and go.

use std::time::{Duration, Instant, SystemTime};

use anyhow::{Result, ensure};
use futures_util::future::try_join_all;
use tallyline_player::Outcome;
use tallyline_wire::proto::{GetClusterRequest, ListUsageRequest, SetTrackerRequest};

use crate::report;
use crate::rig::{Rig, one_thread};
use crate::scale::touch;

const TRACKERS: usize = 100_000;
const PLAYERS: u64 = 4;
const WINDOW_MS: u64 = 40_000;
const PODS: usize = 10_000;

fn time_left_in_window() -> Result<Duration> {
    Ok(Duration::from_millis(WINDOW_MS - SystemTime::UNIX_EPOCH.elapsed()?.as_millis() as u64 % WINDOW_MS))
}

async fn closing() -> Result<()> {
    let rig = Rig::near()?;
    let (window, history) = (Some(format!("{WINDOW_MS}ms")), Some("1d".to_owned()));
    let request =
        SetTrackerRequest { name: "api:*".into(), threshold: Some(1000), window, history, ..Default::default() };
    rig.admin().set_tracker(request).await?;
    let players = try_join_all((0..PLAYERS).map(async |index| rig.daemon(&format!("p{index}"), &[]).await)).await?;
    tokio::time::sleep(time_left_in_window()?).await;
    let ends = Instant::now() + time_left_in_window()?;
    try_join_all(players.iter().map(|player| touch(player, 0..TRACKERS))).await?;
    ensure!(Instant::now() < ends, "the events took longer than a window");
    tokio::time::sleep_until(ends.into()).await;

    let (mut after, mut rows) = (String::new(), 0);
    while rows < TRACKERS {
        ensure!(ends.elapsed() < Duration::from_secs(300), "only {rows} rows became final");
        let request = ListUsageRequest { after: after.clone(), limit: Some(1000), ..Default::default() };
        let page = rig.admin().list_usage(request).await?.into_inner();
        let is_whole = page.next.is_some() || rows + page.usage.len() == TRACKERS;
        if is_whole && page.usage.iter().all(|row| row.r#final) {
            ensure!(page.usage.iter().all(|row| [row.at_least, row.at_most] == [PLAYERS; 2]), "a final row is wrong");
            rows += page.usage.len();
            after = page.next.unwrap_or_default();
        } else {
            tokio::time::sleep(Duration::from_millis(100)).await;
        }
    }
    let label = format!("seconds until {TRACKERS} rows of {PLAYERS} players are final and read");
    report::at_most(&label, ends.elapsed().as_secs_f64(), 60.0);
    Ok(())
}

/// Each pod joins, counts one event and goes. One in ten is lost, and the others stop cleanly.
async fn pods() -> Result<()> {
    let (rig, mut times) = (Rig::with(&["--retire-after=2s"])?, Vec::new());
    rig.set("default", 1_000_000_000).await?;
    let pod = async |number: usize| {
        let pod = rig.embed(&format!("pod-{number}")).await?;
        ensure!(pod.tracker("default")?.acquire(1).await? == Outcome::Admitted);
        if !number.is_multiple_of(10) {
            pod.close().await?;
        }
        Ok(())
    };
    for first in (0..PODS).step_by(10) {
        let started = Instant::now();
        try_join_all((first..first + 10).map(pod)).await?;
        times.push(started.elapsed().as_secs_f64());
    }
    let mut tenths: Vec<_> = times.chunks_mut(PODS / 100).map(|times| report::quantile(times, 0.5)).collect();
    let last = tenths.pop().expect("there are ten");
    report::at_most(&format!("{PODS} pods: the time of the last thousand over the first"), last / tenths[0], 1.5);
    let names = rig.admin().get_cluster(GetClusterRequest {}).await?.into_inner().players.len();
    report::figure("names that are still kept", names);
    Ok(())
}

pub fn run() -> Result<()> {
    one_thread()?.block_on(closing())?;
    one_thread()?.block_on(pods())
}
