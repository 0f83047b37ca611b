//! The Tallyline protocol: two state machines, and the strategies that advise one of them.
//!
//! Nothing here reads a clock, a file or a socket. Time is an argument, inputs are method calls, and outputs leave
//! in a `Ready`, which stores before it lets anything be sent. The daemons and the simulators drive the same code.
//!
//! One rule stands under everything: *each player has a limit on its cumulative count, and the limits sum to at most
//! the threshold*. `book/mod.rs` enforces it at the coordinator, and `player/credit.rs` at a player.
//!
//! This crate is internal to Tallyline and makes no promise of stability.

mod book;
mod calendar;
pub mod compat;
pub mod coordinator;
pub mod definition;
pub mod duration;
pub mod ledger;
mod mark;
pub mod message;
mod name;
pub mod number;
pub mod player;
mod presence;
pub mod strategies;
pub mod window;
mod words;

pub use name::{Name, NameError, quoted};

/// The largest threshold, amount or total: 2^63 − 1.
pub const MAX_COUNT: u64 = i64::MAX as u64;

/// A reading of one machine's two clocks.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Now {
    /// Microseconds on a clock that never steps, from any origin.
    pub steady_us: u64,
    /// Milliseconds since the Unix epoch, on a clock that may step either way.
    pub wall_ms: u64,
}

/// A stored record leaves such a field out.
fn is_default<T: Default + PartialEq>(value: &T) -> bool {
    *value == T::default()
}
