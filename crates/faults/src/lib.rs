//! The production state machines under faults, from a seed.
//!
//! A seed draws a plan, which switches features on and off. Clients, an operator and faults then act at random,
//! while two judges hold the promises: a checker that follows every message, and an oracle that sees only what callers
//! see. Then the faults stop, the rest of each budget must be used, and one trial puts the calm cluster to the test.
//!
//! ```text
//! cargo run --release -p tallyline-faults -- 0..1000000   # on all cores
//! cargo run --release -p tallyline-faults -- 42           # one seed, step by step
//! ```

mod checker;
mod clients;
mod coordinator_shell;
mod deploys;
mod digest;
mod ending;
mod folder;
mod mischief;
mod network;
mod operator;
mod oracle;
mod plan;
mod player_shell;
mod request;
mod revisions;
mod standby;
mod trials;
mod verdict;
mod windows;
mod world;

use std::fmt;
use std::num::NonZero;
use std::ops::Range;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::atomic::{AtomicU64, Ordering};

pub use verdict::{Failure, Promise, Summary};

use self::digest::Digest;
use self::verdict::Broken;
use self::world::World;

/// Runs one seed.
pub fn run(seed: u64) -> Result<Summary, Failure> {
    run_in(&mut World::new(seed, None), seed)
}

/// Runs one seed on a store that takes any coordinator's commits, to show what the fence is for.
pub fn run_without_fence(seed: u64) -> Result<Summary, Failure> {
    let mut world = World::new(seed, None);
    world.has_fence = false;
    run_in(&mut world, seed)
}

/// Runs one seed, and describes each step to `log`.
pub fn replay(seed: u64, log: &mut dyn FnMut(fmt::Arguments<'_>)) -> Result<Summary, Failure> {
    run_in(&mut World::new(seed, Some(log)), seed)
}

/// Runs one seed, and returns a digest of every message, write, answer and status.
pub fn digest(seed: u64) -> Result<u64, Failure> {
    let mut world = World::new(seed, None);
    world.digest = Some(Digest::new());
    run_in(&mut world, seed)?;
    Ok(world.digest.as_ref().map_or(0, Digest::finish))
}

fn run_in(world: &mut World<'_>, seed: u64) -> Result<Summary, Failure> {
    let result = catch_unwind(AssertUnwindSafe(|| world.run())).unwrap_or_else(|panic| {
        let text = panic.downcast_ref::<String>().map(String::as_str).or(panic.downcast_ref::<&str>().copied());
        Err(Broken { promise: Promise::NoPanic, check: "assertions hold", detail: text.unwrap_or_default().to_owned() })
    });
    world.summary.take_chances();
    match result {
        Ok(()) => Ok(std::mem::take(&mut world.summary)),
        Err(Broken { promise, check, detail }) => Err(Failure { seed, at_us: world.now_us, promise, check, detail }),
    }
}

/// Runs `seeds` on all cores. The failure is that of the lowest seed that has one.
pub fn run_all(seeds: Range<u64>) -> Result<Summary, Failure> {
    let (next, end) = (AtomicU64::new(seeds.start), AtomicU64::new(seeds.end));
    let work = || {
        let mut summary = Summary::default();
        loop {
            let seed = next.fetch_add(1, Ordering::Relaxed);
            if seed >= end.load(Ordering::Relaxed) {
                return Ok(summary);
            }
            summary.add(&run(seed).inspect_err(|_| _ = end.fetch_min(seed, Ordering::Relaxed))?);
        }
    };
    let cores = std::thread::available_parallelism().map_or(1, NonZero::get);
    let mut results: Vec<Result<Summary, Failure>> = std::thread::scope(|scope| {
        let workers: Vec<_> = (0..cores).map(|_| scope.spawn(work)).collect();
        workers.into_iter().map(|worker| worker.join().expect("a run catches its panics")).collect()
    });
    results.sort_by_key(|result| result.as_ref().err().map(|failure| failure.seed));
    results.into_iter().try_fold(Summary::default(), |mut all, result| {
        all.add(&result?);
        Ok(all)
    })
}
