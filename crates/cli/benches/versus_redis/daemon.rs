//! The player daemon, beside Redis, both on loopback.

use std::cell::Cell;
use std::io::Write;
use std::time::Instant;

use anyhow::{Context, Result, ensure};
use futures_util::stream;
use tallyline_wire::proto::player_client::PlayerClient;
use tallyline_wire::proto::{AcquireRequest, BatchRequest, Event, Outcome};
use tokio::sync::mpsc;

use crate::load::{self, CONNECTIONS, Measured};
use crate::redis::Redis;
use crate::report::{self, medians};
use crate::rig::{Daemon, Rig, one_thread};

const EVENTS_PER_MESSAGE: usize = 16;

/// Acquires over HTTP, with ids that `last_id` numbers if it is given.
pub fn http(player: &Daemon, last_id: Option<&Cell<u64>>) -> Result<Measured> {
    let body = r#"{"tracker":"default","amount":1"#;
    let head =
        |length| format!("POST /v1/acquire HTTP/1.1\r\nhost: {}\r\ncontent-length: {length}\r\n\r\n", player.address());
    let start = head(body.len() + if last_id.is_some() { 29 } else { 1 }) + body;
    let write = |buffer: &mut Vec<u8>| {
        buffer.extend(start.as_bytes());
        if let Some(last_id) = last_id {
            last_id.update(|id| id + 1);
            write!(buffer, r#","id":"{:020}""#, last_id.get()).expect("it is memory");
        }
        buffer.push(b'}');
    };
    // The total at the end shows whether every answer was "admitted".
    load::exchange(player.address(), CONNECTIONS, write, |answer| answer.ends_with(b"}"))
}

fn unary(player: &Daemon) -> Result<Measured> {
    load::measure(CONNECTIONS, async |deadline| {
        let (mut client, mut count) = (PlayerClient::new(player.dial()), 0);
        while Instant::now() < deadline {
            ensure!(client.acquire(AcquireRequest::default()).await?.get_ref().outcome() == Outcome::Admitted);
            count += 1;
        }
        Ok(count)
    })
}

/// Keeps as many events in flight as the Redis case does, on `streams` streams with a connection each.
fn streaming(player: &Daemon, streams: usize) -> Result<Measured> {
    let batch = BatchRequest { events: vec![Event::default(); EVENTS_PER_MESSAGE], ..Default::default() };
    let measured = load::measure(streams, async |deadline| {
        let (sender, mut receiver) = mpsc::unbounded_channel();
        (0..CONNECTIONS / streams).try_for_each(|_| sender.send(batch.clone()))?;
        let requests = stream::poll_fn(move |context| receiver.poll_recv(context));
        let mut responses = PlayerClient::new(player.dial()).batch(requests).await?.into_inner();
        let (mut sent, mut answered) = ((CONNECTIONS / streams) as u64, 0);
        while answered < sent {
            let answers = responses.message().await?.context("the stream ended")?.answers;
            ensure!(answers.iter().all(|answer| answer.outcome() == Outcome::Admitted));
            answered += 1;
            if Instant::now() < deadline {
                sender.send(batch.clone())?;
                sent += 1;
            }
        }
        Ok(answered)
    });
    Ok(measured?.times(EVENTS_PER_MESSAGE))
}

pub fn run() -> Result<()> {
    let (runtime, rig, redis) = (one_thread()?, Rig::near()?, Redis::start("everysec")?);
    runtime.block_on(rig.set("default", 1 << 50))?;
    let player = runtime.block_on(rig.daemon("p", &[]))?;
    let (counted, last_id) = (Cell::new(0), Cell::new(0));
    let tally = |measured: Measured| {
        counted.update(|count| count + measured.count);
        measured.rate()
    };
    let [script, plain, with_ids, unary, bare_unary, pipelined, one_stream, many_streams] = medians([
        &mut || redis.script_rate(),
        &mut || http(&player, None).map(tally),
        &mut || http(&player, Some(&last_id)).map(tally),
        &mut || unary(&player).map(tally),
        &mut || crate::http2::unary(player.address(), "/tallyline.v1.Player/Acquire").map(tally),
        &mut || redis.pipelined_rate(),
        &mut || streaming(&player, 1).map(tally),
        &mut || streaming(&player, CONNECTIONS).map(tally),
    ])?;
    runtime.block_on(rig.check_total("default", counted.get()))?;

    report::rate("Redis check-and-add script, 50 connections", script);
    report::rate("HTTP, 50 connections", plain);
    report::rate("HTTP with ids, 50 connections", with_ids);
    report::rate("unary gRPC, 50 connections", bare_unary);
    report::rate("the same from tonic's client", unary);
    report::rate("Redis INCR pipelined by 16, 50 connections", pipelined);
    report::rate("gRPC, 16 events a message, one stream with 50 messages in flight", one_stream);
    report::rate("gRPC, 16 events a message, 50 streams with one in flight each", many_streams);
    report::at_least("HTTP / Redis script", plain / script, 1.0);
    report::at_least("unary gRPC / Redis script", bare_unary / script, 0.6);
    report::at_least("one gRPC stream / Redis pipelined", one_stream / pipelined, 2.0);
    Ok(())
}
