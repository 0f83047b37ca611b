//! The protocol under faults: at random, and in cases played by hand.

mod bench;
mod breaks;
mod cases;
mod peers;
#[path = "../../../experiments/tests/properties/runner.rs"]
mod runner;
mod seeds;
mod stale_stores;
