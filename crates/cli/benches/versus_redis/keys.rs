//! A tracker for each customer, over HTTP, beside the Redis script on as many keys.

use std::cell::{Cell, RefCell};
use std::io::Write;

use anyhow::{Result, ensure};
use rand::SeedableRng;
use rand::distr::Distribution;
use rand::distr::weighted::WeightedIndex;
use rand_pcg::Pcg64Mcg;

use crate::load::{self, CONNECTIONS};
use crate::redis::Redis;
use crate::report::{self, medians};
use crate::rig::{Daemon, Rig, one_thread};
use crate::scale::{name, touch};

const KEYS: usize = 100_000;
const THRESHOLD: u64 = 1_000_000_000;

/// The keys that one side is asked for, in order. Both sides get the same.
struct Keys<'a> {
    nth: &'a dyn Fn(usize) -> usize,
    sent: Cell<usize>,
}

impl Keys<'_> {
    /// Sends `request`, with the next key in the place of key 0 each time.
    fn rate(&self, address: &str, request: &[u8], is_whole: impl Fn(&[u8]) -> bool) -> Result<f64> {
        let first = name(0);
        let at = request.windows(first.len()).position(|it| it == first.as_bytes()).expect("it has the key");
        let digits = at + first.trim_end_matches('0').len()..at + first.len();
        let write = |buffer: &mut Vec<u8>| {
            buffer.extend(request);
            let key = (self.nth)(self.sent.replace(self.sent.get() + 1));
            write!(&mut buffer[digits.clone()], "{key:00$}", digits.len()).expect("it fits");
        };
        Ok(load::exchange(address, CONNECTIONS, write, is_whole)?.rate())
    }

    fn times(&self, key: usize) -> u64 {
        (0..self.sent.get()).filter(|&n| (self.nth)(n) == key).count() as u64
    }
}

/// Every key of `checked` must have been counted `before` times already.
fn compare(rig: &Rig, player: &Daemon, redis: &Redis, nth: &dyn Fn(usize) -> usize, before: u64) -> Result<[f64; 2]> {
    let [ours, theirs] = [(); 2].map(|()| Keys { nth, sent: Cell::new(0) });
    let body = format!(r#"{{"tracker":"{}"}}"#, name(0));
    let post = format!(
        "POST /v1/acquire HTTP/1.1\r\nhost: {}\r\ncontent-length: {}\r\n\r\n{body}",
        player.address(),
        body.len()
    );
    let (script, refusal) = (redis.acquire(&name(0), THRESHOLD)?, RefCell::new(None));
    let is_whole = |answer: &[u8]| {
        if answer.len() > 12 && !answer.starts_with(b"HTTP/1.1 200") {
            refusal.replace(Some(String::from_utf8_lossy(answer).into_owned()));
        }
        answer.ends_with(b"}")
    };
    let rates = medians([&mut || ours.rate(player.address(), post.as_bytes(), is_whole), &mut || {
        theirs.rate(&redis.address, &script, |answer| answer.ends_with(b"\n"))
    }])?;
    ensure!(refusal.borrow().is_none(), "an acquire was refused: {refusal:?}");
    let runtime = one_thread()?;
    for key in (0..ours.sent.get()).step_by(ours.sent.get() / 100).map(nth) {
        runtime.block_on(rig.check_total(&name(key), before + ours.times(key)))?;
        ensure!(redis.count(&name(key))? == before + theirs.times(key), "Redis counted something else");
    }
    Ok(rates)
}

pub fn run() -> Result<()> {
    let (runtime, rig, redis) = (one_thread()?, Rig::near()?, Redis::start("everysec")?);
    runtime.block_on(rig.set("api:*", THRESHOLD))?;
    let player = runtime.block_on(rig.daemon("p", &[]))?;
    runtime.block_on(touch(&player, 0..KEYS))?;
    let fill = "for key = 0, ARGV[1] - 1 do redis.call('INCR', string.format('api:customer-%07d', key)) end return 1";
    redis.call(&["EVAL", fill, "0", &KEYS.to_string()])?;

    let zipf = WeightedIndex::new((1..=KEYS).map(|rank| 1.0 / rank as f64))?;
    let draws: Vec<_> = zipf.sample_iter(Pcg64Mcg::seed_from_u64(1)).take(1 << 21).collect();
    let [ours, theirs] = compare(&rig, &player, &redis, &|n| draws[n % draws.len()], 1)?;
    report::rate("HTTP, 100,000 keys that have been seen, by Zipf's law", ours);
    report::rate("Redis script, the same", theirs);
    report::at_least("seen keys: HTTP / Redis script", ours / theirs, 1.5);

    let [ours, theirs] = compare(&rig, &player, &redis, &|n| KEYS + n, 0)?;
    report::rate("HTTP, every request a new key", ours);
    report::rate("Redis script, the same", theirs);
    report::at_least("new keys: HTTP / Redis script", ours / theirs, 0.6);
    Ok(())
}
