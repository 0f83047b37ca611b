//! The cases that Tallyline is not made for.

use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use futures_util::future::try_join_all;
use tallyline_live::Proxy;
use tallyline_player::{Outcome, Player};

use crate::redis::{Client, Redis};
use crate::report::{self, medians};
use crate::rig::{DISTANCE, Rig, one_thread};

const PLAYERS: usize = 8;
const SMALL_THRESHOLD: usize = 16;
const TRACKERS: usize = 20;

/// The mean time of `each` acquires on each of several new trackers, with the players taking turns.
async fn mean_latency(players: &[Player], prefix: &str, each: usize) -> Result<Duration> {
    let started = Instant::now();
    for index in 0..TRACKERS {
        for player in players.iter().cycle().take(each) {
            ensure!(player.tracker(&format!("{prefix}{index}"))?.acquire(1).await? == Outcome::Admitted);
        }
    }
    Ok(started.elapsed() / (TRACKERS * each) as u32)
}

async fn at_a_distance() -> Result<()> {
    let rig = Rig::far()?;
    rig.set("small:*", SMALL_THRESHOLD as u64).await?;
    rig.set("large:*", 1_000_000).await?;
    let players = try_join_all((0..PLAYERS).map(async |index| rig.embed(&format!("p{index}")).await)).await?;
    report::time("5 ms away: the first acquire on a tracker", mean_latency(&players, "large:", 1).await?);
    report::time(
        "5 ms away: mean acquire, N = 16 on 8 players",
        mean_latency(&players, "small:", SMALL_THRESHOLD).await?,
    );
    let messages = rig.read("small:0", false).await?.messages.unwrap_or_default().wire;
    report::figure("messages for that N, where Redis takes 32", messages);
    rig.check_total("small:0", SMALL_THRESHOLD as u64).await?;

    let redis = Redis::start("everysec")?;
    let proxy = Proxy::start(&redis.address, DISTANCE)?;
    let (mut client, command) = (Client::connect(&proxy.address().to_string())?, redis.acquire("small", 100)?);
    let started = Instant::now();
    (0..100).try_for_each(|_| client.send(&command).map(drop))?;
    report::time("5 ms away: any acquire with the Redis script", started.elapsed() / 100);
    Ok(())
}

pub fn run() -> Result<()> {
    let runtime = one_thread()?;
    runtime.block_on(at_a_distance())?;

    let (rig, each_second, each_answer) = (Rig::near()?, Redis::start("everysec")?, Redis::start("always")?);
    runtime.block_on(rig.set("default", 1 << 50))?;
    let (player, mut counted) = (runtime.block_on(rig.daemon("p", &["--fsync"]))?, 0);
    let [ours, each_second, each_answer] = medians([
        &mut || crate::daemon::http(&player, None).inspect(|measured| counted += measured.count).map(|it| it.rate()),
        &mut || each_second.script_rate(),
        &mut || each_answer.script_rate(),
    ])?;
    runtime.block_on(rig.check_total("default", counted))?;
    report::rate("HTTP with --fsync, 50 connections", ours);
    report::rate("Redis script, synced each second", each_second);
    report::rate("Redis script, synced for each answer", each_answer);
    report::at_least("--fsync / Redis synced for each answer", ours / each_answer, 1.0);
    Ok(())
}
