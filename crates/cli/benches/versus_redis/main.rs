//! Tallyline beside Redis, in one run: `cargo bench`.
//!
//! It needs `redis-server` on the `PATH`, Debian's PostgreSQL, and Linux. Arguments pick groups by name, as in
//! `cargo bench --bench versus_redis -- embedded daemon`. A wrong total fails the run at once, and a missed target at
//! its end.

mod compaction;
mod credit;
mod daemon;
mod deadlines;
mod distance;
mod embedded;
mod fleet;
mod holds;
mod http2;
mod keys;
mod load;
mod losses;
mod redis;
mod report;
mod rig;
mod scale;
#[path = "../../../../tests/postgres/server.rs"]
#[allow(dead_code, reason = "the tests use the rest")]
mod server;

use anyhow::{Result, ensure};
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

type Group = fn() -> Result<()>;

const GROUPS: [(&str, Group); 13] = [
    ("credit", credit::run),
    ("embedded", embedded::run),
    ("daemon", daemon::run),
    ("keys", keys::run),
    ("holds", holds::run),
    ("compaction", compaction::run),
    ("deadlines", deadlines::run),
    ("distance", distance::run),
    ("players", scale::many_players),
    ("trackers", scale::many_trackers),
    ("million", scale::million_trackers),
    ("fleet", fleet::run),
    ("losses", losses::run),
];

fn main() -> Result<()> {
    // `cargo test --all-targets` runs benchmarks too, without this flag.
    if !std::env::args().any(|argument| argument == "--bench") {
        return Ok(());
    }
    let wanted: Vec<_> = std::env::args().skip(1).filter(|argument| !argument.starts_with('-')).collect();
    let names = GROUPS.map(|(name, _)| name);
    ensure!(wanted.iter().all(|name| names.contains(&name.as_str())), "the groups are {}", names.join(", "));
    let Rlimit { maximum, .. } = getrlimit(Resource::Nofile);
    setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum })?;

    println!("{} cores; {}", std::thread::available_parallelism()?, redis::version()?);
    for (name, run) in GROUPS.into_iter().filter(|(name, _)| wanted.is_empty() || wanted.iter().any(|it| it == name)) {
        println!("\n== {name}");
        run()?;
    }
    report::verdict()
}
