//! Many players, and many trackers, each at full size and at a tenth, and losing the coordinator of so many.

use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use futures_util::future::try_join_all;
use rustix::process::Signal;
use tallyline_player::{Outcome, Tracker};
use tallyline_wire::client::send_batch;
use tallyline_wire::proto::player_client::PlayerClient;
use tallyline_wire::proto::{self, AcquireRequest, BatchRequest, Event, ListAlarmsRequest};
use tokio::runtime::Runtime;

use crate::report;
use crate::rig::{Daemon, Rig, get, one_thread};
use crate::server::Postgres;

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

async fn players(count: u64) -> Result<f64> {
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
    Ok(elapsed.as_secs_f64())
}

pub fn many_players() -> Result<()> {
    let [few, many] = [100, 1000].map(|count| Runtime::new()?.block_on(players(count)));
    report::at_most("the time of ten times the players", many? / few?, 10.0);
    Ok(())
}

pub fn name(index: usize) -> String {
    format!("api:customer-{index:07}")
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

/// Eight players that have each used every one of `count` trackers.
struct Fleet {
    rig: Rig,
    players: Vec<Daemon>,
    label: String,
    count: usize,
    seconds: f64,
    messages_a_second: f64,
    /// How often each player has used the first tracker.
    turns: u64,
}

impl Fleet {
    async fn start(mut rig: Rig, count: usize, store: &str) -> Result<Self> {
        rig.set("api:*", 1_000_000).await?;
        let mut players = try_join_all((0..8).map(async |index| rig.daemon(&format!("p{index}"), &[]).await)).await?;
        // What the first batch costs is buffers and code, and is not counted against the trackers.
        try_join_all(players.iter().map(|player| touch(player, 0..500))).await?;
        let before = [rig.coordinator.memory("VmRSS")?, players[0].memory("VmRSS")?];
        let (earlier, started) = (rig.coordinator.messages()?, Instant::now());
        try_join_all(players.iter().map(|player| touch(player, 500..count))).await?;
        let seconds = started.elapsed().as_secs_f64();
        let messages_a_second = (rig.coordinator.messages()? - earlier) as f64 / seconds;
        let after = [rig.coordinator.memory("VmRSS")?, players[0].memory("VmRSS")?];
        let [coordinator, player] = [0, 1].map(|at| (after[at] - before[at]) / (count - 500) as f64);

        let label = format!("{count} trackers on {store}");
        report::time(&format!("{label}: the first event on each"), Duration::from_secs_f64(seconds));
        report::rate(&format!("{label}: messages meanwhile"), messages_a_second);
        // With fewer, buffers of a fixed size outweigh the trackers.
        if count >= 100_000 {
            report::at_most(&format!("{label}: bytes for each at the coordinator"), coordinator, 2048.0);
            report::at_most(&format!("{label}: bytes for each at a player"), player, 512.0);
        }
        Ok(Self { rig, players, label, count, seconds, messages_a_second, turns: 1 })
    }

    /// Reports how long it has been since `started` once every player is in step and has had a new grant.
    async fn serve_again(&mut self, started: Instant, cause: &str, most_seconds: f64) -> Result<()> {
        let serve = async |player: &Daemon| {
            player.settle().await?;
            let request = AcquireRequest {
                tracker: Some(name(0)),
                amount: Some(4_u64.pow(self.turns as u32 + 2)),
                ..Default::default()
            };
            ensure!(
                PlayerClient::new(player.dial()).acquire(request).await?.get_ref().outcome()
                    == proto::Outcome::Admitted
            );
            Ok(())
        };
        try_join_all(self.players.iter().map(serve)).await?;
        report::at_most(
            &format!("{}: seconds until all serve after {cause}", self.label),
            started.elapsed().as_secs_f64(),
            most_seconds,
        );
        let total = (1..=self.turns).map(|turn| 4_u64.pow(turn as u32 + 2)).sum::<u64>() + 1;
        self.turns += 1;
        self.rig.check_total(&name(0), 8 * total).await?;
        self.rig.check_total(&name(self.count - 1), 8).await
    }

    async fn restart_coordinator(&mut self, most_seconds: f64) -> Result<()> {
        let started = Instant::now();
        self.rig.coordinator.restart()?;
        self.serve_again(started, "a restart", most_seconds).await?;
        report::figure(&format!("{}: messages for that", self.label), self.rig.coordinator.messages()?);
        Ok(())
    }

    async fn fail_over(&mut self, signal: Signal, cause: &str, most_seconds: f64) -> Result<()> {
        let started = Instant::now();
        self.rig.coordinator.signal(signal)?;
        let standby = self.rig.standby.as_mut().context("there is no standby")?;
        std::mem::swap(&mut self.rig.coordinator, standby);
        // Until it has gone, a player may still be in step with it.
        standby.wait()?;
        self.serve_again(started, cause, most_seconds).await?;
        self.rig.standby.iter_mut().try_for_each(Daemon::restart)
    }

    /// The longest that a grant takes while `path` is asked for again and again.
    async fn longest_grant(&self, path: &str, turn: usize) -> Result<Duration> {
        let (url, player) = (format!("{}{path}", self.rig.coordinator.url), &self.players[0]);
        let reader = std::thread::spawn(move || (0..3).try_for_each(|_| get(&url).map(drop)));
        let (mut longest, mut index) = (Duration::ZERO, self.count + turn * 100_000);
        while !reader.is_finished() {
            let started = Instant::now();
            touch(player, index..index + 1).await?;
            (longest, index) = (longest.max(started.elapsed()), index + 1);
        }
        reader.join().expect("it does not panic").map(|()| longest)
    }
}

pub fn many_trackers() -> Result<()> {
    one_thread()?.block_on(async {
        let tenth = Fleet::start(Rig::near()?, 10_000, "SQLite").await?.seconds;
        let mut fleet = Fleet::start(Rig::near()?, 100_000, "SQLite").await?;
        // The first 500 are outside both times.
        report::at_most(
            "the time of ten times the trackers",
            fleet.seconds / 99_500.0 / (tenth / 9_500.0) * 10.0,
            10.0,
        );
        let sent = fleet.rig.coordinator.messages()?;
        tokio::time::sleep(Duration::from_secs(3)).await;
        report::at_most("messages in 3 idle seconds", (fleet.rig.coordinator.messages()? - sent) as f64, 0.0);
        fleet.restart_coordinator(2.0).await?;
        let started = Instant::now();
        fleet.players[0].restart()?;
        fleet.serve_again(started, "a player's restart", 5.0).await?;
        let on_sqlite = fleet.messages_a_second;
        drop(fleet);

        let server = Postgres::start("");
        let mut fleet = Fleet::start(Rig::pair(&server.url())?, 100_000, "PostgreSQL").await?;
        report::at_least("messages a second, PostgreSQL / SQLite", fleet.messages_a_second / on_sqlite, 0.5);
        fleet.fail_over(Signal::KILL, "kill -9", 5.0).await?;
        drop(fleet);

        let mut fleet = Fleet::start(Rig::pair(&format!("{}?schema=few", server.url()))?, 1000, "PostgreSQL").await?;
        fleet.fail_over(Signal::TERM, "SIGTERM", 2.0).await?;
        fleet.fail_over(Signal::KILL, "kill -9", 5.0).await
    })
}

pub fn million_trackers() -> Result<()> {
    one_thread()?.block_on(async {
        let mut fleet = Fleet::start(Rig::with(&["--max-trackers=2000000"])?, 1_000_000, "SQLite").await?;
        for (turn, path) in ["/metrics", "/v1/cluster", "/v1/trackers?search=nowhere"].into_iter().enumerate() {
            report::time(&format!("the longest grant during {path}"), fleet.longest_grant(path, turn).await?);
        }
        fleet.restart_coordinator(20.0).await
    })
}
