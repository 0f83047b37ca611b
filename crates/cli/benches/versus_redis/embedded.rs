//! The embedded player, beside a bare atomic add.

use std::hint::black_box;
use std::sync::Barrier;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Instant;

use anyhow::Result;
use tallyline_player::{Outcome, Tracker};
use tokio::runtime::Runtime;

use crate::redis::Redis;
use crate::report::{self, medians};
use crate::rig::Rig;

const EVENTS: u64 = 50_000_000;
const EVENTS_WITH_IDS: u64 = 200_000;

/// Nanoseconds for each of the `each` operations that `threads` threads do at once.
fn time(threads: usize, each: u64, work: impl Fn(u64) + Sync) -> Result<f64> {
    let (barrier, started) = (Barrier::new(threads), Instant::now());
    std::thread::scope(|scope| {
        for _ in 0..threads {
            scope.spawn(|| (barrier.wait(), work(each)));
        }
    });
    Ok(started.elapsed().as_nanos() as f64 / each as f64)
}

async fn acquire(tracker: &Tracker, amount: u64, events: u64) {
    for _ in 0..events {
        assert!(matches!(tracker.acquire(black_box(amount)).await, Ok(Outcome::Admitted)));
    }
}

pub fn run() -> Result<()> {
    let (runtime, rig, redis) = (Runtime::new()?, Rig::near()?, Redis::start("everysec")?);
    runtime.block_on(rig.set("default", 1 << 50))?;
    let player = runtime.block_on(rig.embed("app"))?;
    let tracker = player.tracker("default")?;

    let (word, counted) = (AtomicU64::new(0), AtomicU64::new(0));
    let add = |events| (0..events).for_each(|_| _ = black_box(word.fetch_add(1, Relaxed)));
    let acquires = |amount| {
        let (runtime, tracker, counted) = (&runtime, &tracker, &counted);
        move |events| {
            runtime.block_on(acquire(tracker, amount, events));
            counted.fetch_add(amount * events, Relaxed);
        }
    };
    let with_ids = |events| {
        runtime.block_on(async {
            for _ in 0..events {
                let id = counted.fetch_add(1, Relaxed).to_string();
                assert!(matches!(tracker.acquire_with_id(1, &id).await, Ok(Outcome::Admitted)));
            }
        });
    };
    let [bare, one, larger, bare_two, two, larger_two, id, pipelined] = medians([
        &mut || time(1, EVENTS, add),
        &mut || time(1, EVENTS, acquires(1)),
        &mut || time(1, EVENTS, acquires(100)),
        &mut || time(2, EVENTS / 5, add),
        &mut || time(2, EVENTS / 5, acquires(1)),
        &mut || time(2, EVENTS / 5, acquires(100)),
        &mut || time(1, EVENTS_WITH_IDS, with_ids),
        &mut || redis.pipelined_rate(),
    ])?;
    runtime.block_on(rig.check_total("default", counted.load(Relaxed)))?;

    for (label, nanoseconds) in [
        ("bare atomic add", bare),
        ("acquire of 1", one),
        ("acquire of 100", larger),
        ("acquire of 1 with an id", id),
        ("bare atomic add, two threads", bare_two),
        ("acquire of 1, two threads", two),
        ("acquire of 100, two threads", larger_two),
    ] {
        report::figure(label, format_args!("{nanoseconds:.1} ns"));
    }
    report::rate("Redis INCR, pipelined by 16", pipelined);
    report::at_most("acquire / atomic add", one / bare, 2.0);
    report::at_least("acquire's rate / Redis's", 1e9 / one / pipelined, 100.0);
    report::at_most("acquire / atomic add, two threads", two / bare_two, 2.0);
    Ok(())
}
