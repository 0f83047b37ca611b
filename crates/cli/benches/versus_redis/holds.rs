//! Holds, and acquires on several trackers, beside Redis scripts that do the same.

use std::cell::Cell;
use std::io::Write;
use std::time::Duration;

use anyhow::{Result, bail, ensure};
use futures_util::future::try_join_all;
use tallyline_player::Reservation;

use crate::load::{self, CONNECTIONS, Measured};
use crate::redis::{Redis, encode};
use crate::report::{self, medians};
use crate::rig::{Daemon, Rig, one_thread};

const THRESHOLD: u64 = 1 << 50;
const HELD: u64 = 100;
const SETTLED: u64 = 30;
const TRACKERS: [&str; 3] = ["user", "team", "company"];
const PAIRS: u64 = 100_000;
const PLAYERS: u64 = 8;

/// Frees the holds that have expired, and makes one if its id is new and it fits. The keys are the count, the sum of
/// the holds, their amounts, their ends, and the id's mark. The arguments are the id, the amount and the threshold.
const RESERVE: &str = "
    local now = tonumber(redis.call('TIME')[1])
    for _, id in ipairs(redis.call('ZRANGEBYSCORE', KEYS[4], 0, now)) do
        redis.call('DECRBY', KEYS[2], redis.call('HGET', KEYS[3], id))
        redis.call('HDEL', KEYS[3], id)
        redis.call('ZREM', KEYS[4], id)
    end
    if redis.call('HEXISTS', KEYS[3], ARGV[1]) == 1 then return 1 end
    if redis.call('EXISTS', KEYS[5]) == 1 then return 0 end
    local taken = redis.call('MGET', KEYS[1], KEYS[2])
    if (taken[1] or 0) + (taken[2] or 0) + ARGV[2] > tonumber(ARGV[3]) then return 0 end
    redis.call('INCRBY', KEYS[2], ARGV[2])
    redis.call('HSET', KEYS[3], ARGV[1], ARGV[2])
    redis.call('ZADD', KEYS[4], now + 300, ARGV[1])
    return 1";

/// Counts the amount once for each id, and ends the hold if it stands.
const SETTLE: &str = "
    if not redis.call('SET', KEYS[5], ARGV[2], 'NX', 'EX', 86400) then return 1 end
    local held = redis.call('HGET', KEYS[3], ARGV[1])
    if held then
        redis.call('DECRBY', KEYS[2], held)
        redis.call('HDEL', KEYS[3], ARGV[1])
        redis.call('ZREM', KEYS[4], ARGV[1])
    end
    redis.call('INCRBY', KEYS[1], ARGV[2])
    return 1";

const ACQUIRE_ALL: &str = "
    for _, count in ipairs(redis.call('MGET', unpack(KEYS))) do
        if (count or 0) + 1 > tonumber(ARGV[1]) then return 0 end
    end
    for _, key in ipairs(KEYS) do redis.call('INCR', key) end
    return 1";

/// Stands for a call's number in a request that is written once.
const ID: &str = "####################";

/// Sends `requests` in turn, each with its call's number in the place of [`ID`].
fn call(address: &str, requests: &[Vec<u8>], end: &[u8]) -> Result<Measured> {
    let pieces: Vec<Vec<_>> =
        requests.iter().map(|it| str::from_utf8(it).expect("it is text").split(ID).collect()).collect();
    let write = |buffer: &mut Vec<u8>, step: usize, call: u64| {
        buffer.extend(pieces[step][0].as_bytes());
        pieces[step][1..].iter().for_each(|piece| write!(buffer, "{call:020}{piece}").expect("it is memory"));
    };
    load::converse(address, CONNECTIONS, requests.len(), write, |answer| answer.ends_with(end))
}

fn post(player: &Daemon, route: &str, body: &str) -> Vec<u8> {
    format!("POST /v1/{route} HTTP/1.1\r\nhost: {}\r\ncontent-length: {}\r\n\r\n{body}", player.address(), body.len())
        .into()
}

fn rates() -> Result<()> {
    let (runtime, rig, redis) = (one_thread()?, Rig::near()?, Redis::start("everysec")?);
    runtime.block_on(rig.set("*", THRESHOLD))?;
    let player = runtime.block_on(rig.daemon("p", &[]))?;
    let pair = [("reserve", HELD), ("settle", SETTLED)];
    let our_pair = pair.map(|(route, amount)| {
        post(&player, route, &format!(r#"{{"tracker":"tokens","amount":{amount},"id":"{ID}"}}"#))
    });
    let parts = TRACKERS.map(|tracker| format!(r#"{{"tracker":"{tracker}"}}"#)).join(",");
    let our_all = [post(&player, "acquire", &format!(r#"{{"all":[{parts}]}}"#))];

    let (threshold, mark) = (THRESHOLD.to_string(), format!("settled:{ID}"));
    let script = |text, keys: &[&str], arguments: &[&str]| {
        let (hash, count) = (redis.call(&["SCRIPT", "LOAD", text])?, keys.len().to_string());
        anyhow::Ok(encode(&[&["EVALSHA", &hash, &count], keys, arguments].concat()))
    };
    let keys = ["tokens", "held", "amounts", "ends", &mark];
    let their_pair = [
        script(RESERVE, &keys, &[ID, &HELD.to_string(), &threshold])?,
        script(SETTLE, &keys, &[ID, &SETTLED.to_string()])?,
    ];
    let their_all = [script(ACQUIRE_ALL, &TRACKERS, &[&threshold])?];

    let counts: [Cell<u64>; 4] = Default::default();
    let tally = |case: usize, measured: Measured| {
        counts[case].update(|count| count + measured.count);
        measured.rate()
    };
    let [ours, theirs, our_three, their_three] = medians([
        &mut || Ok(tally(0, call(player.address(), &our_pair, b"}")?)),
        &mut || Ok(tally(1, call(&redis.address, &their_pair, b"\n")?)),
        &mut || Ok(tally(2, call(player.address(), &our_all, b"}")?)),
        &mut || Ok(tally(3, call(&redis.address, &their_all, b"\n")?)),
    ])?;
    runtime.block_on(rig.check_total("tokens", counts[0].get() * SETTLED))?;
    ensure!(
        [redis.count("tokens")?, redis.count("held")?] == [counts[1].get() * SETTLED, 0],
        "Redis settled something else"
    );
    for tracker in TRACKERS {
        runtime.block_on(rig.check_total(tracker, counts[2].get()))?;
        ensure!(redis.count(tracker)? == counts[3].get(), "Redis counted something else");
    }

    report::rate("A reserve and its settle over HTTP, 50 connections", ours);
    report::rate("The same with two Redis scripts", theirs);
    report::rate("An acquire on three trackers over HTTP, 50 connections", our_three);
    report::rate("The same with a Redis script", their_three);
    report::at_least("Reserve and settle / Redis", ours / theirs, 1.0);
    report::at_least("Three trackers / Redis", our_three / their_three, 1.0);
    Ok(())
}

async fn messages() -> Result<()> {
    let rig = Rig::near()?;
    rig.set("tokens", 1000 * PAIRS * SETTLED).await?;
    let names: Vec<_> = (0..PLAYERS).map(|number| format!("p{number}")).collect();
    let players = try_join_all(names.iter().map(|name| rig.embed(name))).await?;
    let trackers = players.iter().map(|player| player.tracker("tokens")).collect::<Result<Vec<_>, _>>()?;
    let callers = trackers.iter().cycle().take(CONNECTIONS).enumerate().map(async |(caller, tracker)| {
        for number in 0..PAIRS / CONNECTIONS as u64 {
            match tracker.reserve(HELD, &format!("{caller}-{number}"), Duration::from_secs(300)).await? {
                Reservation::Granted(hold) => {
                    tokio::task::yield_now().await;
                    hold.settle(SETTLED)?;
                }
                Reservation::Refused(answer) => bail!("a reserve got {answer:?}"),
            }
        }
        Ok(())
    });
    try_join_all(callers).await?;
    let messages = rig.read("tokens", false).await?.messages.unwrap_or_default().wire;
    rig.check_total("tokens", PAIRS * SETTLED).await?;
    report::at_most("Messages for 100,000 pairs on 8 players, a thousandth of the budget", messages as f64, 999.0);
    Ok(())
}

pub fn run() -> Result<()> {
    rates()?;
    one_thread()?.block_on(messages())
}
