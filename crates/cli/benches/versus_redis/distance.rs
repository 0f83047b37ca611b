//! A steady load on four players, with the coordinator or Redis 5 ms away, until a million events are admitted.
//!
//! The load is open: events come each millisecond, whether or not earlier ones have their answer.

use std::cell::{Cell, RefCell};
use std::collections::VecDeque;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use futures_util::future::try_join_all;
use futures_util::stream::FuturesUnordered;
use futures_util::{FutureExt, StreamExt};
use tallyline_live::Proxy;
use tallyline_player::{Outcome, Tracker};
use tallyline_wire::proto::{ListUsageRequest, SetTrackerRequest, WatchAlarmsRequest};
use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader};
use tokio::net::TcpStream;
use tokio::time::{Interval, interval};

use crate::redis::{Redis, encode};
use crate::report::{self, quantile};
use crate::rig::{DISTANCE, Rig, one_thread};

const THRESHOLD: u64 = 1_000_000;
const PLAYERS: usize = 4;

/// At each player, which makes 40,000 a second in all.
const EVENTS_PER_TICK: usize = 10;
const SYNC_EVERY_TICKS: u64 = 100;

fn ticks() -> Interval {
    interval(Duration::from_millis(1))
}

/// The answers up to each player's first refusal.
#[derive(Default)]
struct Answers {
    /// Of the admitted events.
    latencies: RefCell<Vec<Duration>>,
    last_admitted: Cell<Option<Instant>>,
}

impl Answers {
    fn admit(&self, asked: Instant) {
        let now = Instant::now();
        self.latencies.borrow_mut().push(now - asked);
        self.last_admitted.set(Some(now));
    }

    /// Prints the quantiles, and returns the 99th percentile.
    fn finish(self, name: &str) -> Result<Duration> {
        let mut latencies = self.latencies.into_inner();
        ensure!(latencies.len() as u64 == THRESHOLD, "{name} admitted {}", latencies.len());
        for (label, fraction) in [("p50", 0.5), ("p99", 0.99), ("p99.9", 0.999)] {
            report::time(&format!("{name}: {label}"), quantile(&mut latencies, fraction));
        }
        Ok(quantile(&mut latencies, 0.99))
    }
}

/// Returns how many admitted acquires had to wait.
async fn load_player(tracker: Tracker, answers: &Answers, most_ticks: u64) -> Result<u64> {
    let (mut ticks, mut waiting, mut waited, mut is_spent) = (ticks(), FuturesUnordered::new(), 0, false);
    let mut ticks_left = most_ticks;
    let acquire = async |asked: Instant| (asked, tracker.acquire(1).await);
    let is_admitted = |(asked, outcome)| match outcome? {
        Outcome::Admitted => {
            answers.admit(asked);
            Ok(true)
        }
        Outcome::Exhausted => Ok(false),
        Outcome::Unavailable => Err(anyhow::anyhow!("an acquire was unavailable")),
    };
    while !((is_spent || ticks_left == 0) && waiting.is_empty()) {
        tokio::select! {
            Some(answer) = waiting.next() => waited += u64::from(is_admitted(answer)?),
            _ = ticks.tick(), if !is_spent && ticks_left > 0 => {
                ticks_left -= 1;
                for _ in 0..EVENTS_PER_TICK {
                    let mut acquire = Box::pin(acquire(Instant::now()));
                    match acquire.as_mut().now_or_never() {
                        Some(answer) => is_spent |= !is_admitted(answer)?,
                        None => waiting.push(acquire),
                    }
                }
            }
        }
    }
    Ok(waited)
}

async fn tallyline() -> Result<Duration> {
    let (rig, answers) = (Rig::far()?, Answers::default());
    rig.set("default", THRESHOLD).await?;
    let players = try_join_all((0..PLAYERS).map(async |index| rig.embed(&format!("p{index}")).await)).await?;
    let mut alarms = rig.admin().watch_alarms(WatchAlarmsRequest { after: 0 }).await?.into_inner();
    let alarm = async { alarms.message().await?.context("no alarm").map(|_| Instant::now()) };
    let loads = players.iter().map(async |player| load_player(player.tracker("default")?, &answers, u64::MAX).await);
    let (waited, alarmed) = tokio::try_join!(try_join_all(loads), alarm)?;

    let messages = rig.read("default", false).await?.messages.unwrap_or_default().wire;
    rig.check_total("default", THRESHOLD).await?;
    let lag = alarmed - answers.last_admitted.get().context("nothing was admitted")?;
    let p99 = answers.finish("Tallyline")?;
    report::time("Tallyline: from the last event to the alarm, at a watcher", lag);
    report::figure("Tallyline: overshoot, and messages", format_args!("0, {messages}"));
    report::at_most(
        "Tallyline: acquires in 1,000 that waited",
        waited.iter().sum::<u64>() as f64 * 1e3 / THRESHOLD as f64,
        1.0,
    );
    Ok(p99)
}

/// The same load for ten seconds, at half of what windows of one second allow.
async fn short_windows() -> Result<()> {
    const TICKS: u64 = 10_000;
    let (rig, answers, per_second) = (Rig::far()?, Answers::default(), (1000 * EVENTS_PER_TICK * PLAYERS) as u64);
    let (threshold, window, history) = (Some(2 * per_second), Some("1s".to_owned()), Some("1h".to_owned()));
    rig.admin()
        .set_tracker(SetTrackerRequest { name: "default".into(), threshold, window, history, ..Default::default() })
        .await?;
    let players = try_join_all((0..PLAYERS).map(async |index| rig.embed(&format!("p{index}")).await)).await?;
    let loads = players.iter().map(async |player| load_player(player.tracker("default")?, &answers, TICKS).await);
    let waited: u64 = try_join_all(loads).await?.iter().sum();

    tokio::time::sleep(Duration::from_secs(3)).await;
    let rows = rig.admin().list_usage(ListUsageRequest::default()).await?.into_inner().usage;
    let (events, counted) =
        (per_second * TICKS / 1000, rows.iter().filter(|row| row.r#final).map(|row| row.at_least).sum::<u64>());
    ensure!(counted == events, "the windows have counted {counted} of {events}");
    report::at_most("windows of one second: acquires in 1,000 that waited", waited as f64 * 1e3 / events as f64, 1.0);
    Ok(())
}

async fn load_redis(address: &str, command: &[u8], answers: &Answers) -> Result<()> {
    let mut stream = TcpStream::connect(address).await?;
    stream.set_nodelay(true)?;
    let (reader, mut writer) = stream.split();
    let (mut ticks, mut lines, mut asked) = (ticks(), BufReader::new(reader).lines(), VecDeque::new());
    loop {
        tokio::select! {
            biased;
            line = lines.next_line() => match line?.as_deref() {
                Some(":1") => answers.admit(asked.pop_front().context("an answer to nothing")?),
                line => return (line == Some(":0")).then_some(()).context("Redis answered something else"),
            },
            _ = ticks.tick() => {
                asked.extend([Instant::now(); EVENTS_PER_TICK]);
                writer.write_all(&command.repeat(EVENTS_PER_TICK)).await?;
            }
        }
    }
}

/// A model of the common design: admit while the last total that Redis gave, plus what was counted here since, is under
/// the threshold, and add to Redis on a timer. Returns what it admitted, and its messages.
async fn load_synced_counter(address: &str, phase: u64) -> Result<[u64; 2]> {
    let mut stream = TcpStream::connect(address).await?;
    stream.set_nodelay(true)?;
    let (reader, mut writer) = stream.split();
    let (mut ticks, mut lines) = (ticks(), BufReader::new(reader).lines());
    let (mut tick, mut admitted, mut sent, mut messages) = (phase, 0, 0, 0);
    let (mut others, mut in_flight) = (0, VecDeque::new());
    while others + admitted < THRESHOLD {
        tokio::select! {
            line = lines.next_line() => {
                others = line?.context("Redis hung up")?[1..].parse::<u64>()? - in_flight.pop_front().unwrap_or(0);
            }
            _ = ticks.tick() => {
                admitted = (admitted + EVENTS_PER_TICK as u64).min(THRESHOLD - others);
                tick += 1;
                if tick % SYNC_EVERY_TICKS == 0 {
                    writer.write_all(&encode(&["INCRBY", "synced", &(admitted - sent).to_string()])).await?;
                    in_flight.push_back(admitted);
                    (sent, messages) = (admitted, messages + 2);
                }
            }
        }
    }
    writer.write_all(&encode(&["INCRBY", "synced", &(admitted - sent).to_string()])).await?;
    Ok([admitted, messages + 2])
}

pub fn run() -> Result<()> {
    let redis = Redis::start("everysec")?;
    let (proxy, command) = (Proxy::start(&redis.address, DISTANCE)?, redis.acquire("exact", THRESHOLD)?);
    let address = proxy.address().to_string();
    one_thread()?.block_on(async {
        short_windows().await?;
        let ours = tallyline().await?;
        let answers = Answers::default();
        try_join_all((0..PLAYERS).map(|_| load_redis(&address, &command, &answers))).await?;
        let theirs = answers.finish("Redis script")?;
        report::at_most("p99 / Redis's", ours.as_secs_f64() / theirs.as_secs_f64(), 0.1);

        let phases = (0..PLAYERS as u64).map(|index| index * SYNC_EVERY_TICKS / PLAYERS as u64);
        let counters = try_join_all(phases.map(|phase| load_synced_counter(&address, phase))).await?;
        let [admitted, messages] = [0, 1].map(|field| counters.iter().map(|counter| counter[field]).sum::<u64>());
        let label = "a model of counters synced every 100 ms: overshoot, and messages";
        report::figure(label, format_args!("{}, {messages}", admitted - THRESHOLD));
        Ok(())
    })
}
