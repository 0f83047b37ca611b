//! The laboratory: traces to play, and simulators that play them on the production state machines.
//!
//! This crate is internal to the `tallyline` binary and makes no promise of stability.

pub mod experiments;
pub mod faults;
pub mod live;
pub mod memory;
pub mod simulator;
pub mod synthetic;
pub mod trace;
