//! The player's state machine.
//!
//! Build one with [`Recovery`]. Feed it events ([`Player::acquire`], [`Player::record`], [`Player::reserve`] and the like),
//! messages ([`Player::receive`]) and time ([`Player::tick`]). Then carry out [`Player::ready`]: no answer may reach a
//! caller, and no message may be sent, before that has succeeded.

mod admission;
mod answer;
mod backlog;
mod catalog;
mod credit;
mod deadlines;
pub mod disk;
mod ended;
mod event;
mod goodbye;
mod groups;
mod holds;
mod idle;
mod ids;
mod link;
mod machine;
pub mod memory;
mod meter;
mod meters;
mod pace;
mod queue;
mod ready;
mod reckoning;
mod recovery;
mod refusals;
mod settings;
mod snapshot;
#[cfg(test)]
mod tests;
mod trackers;
mod waiting;

pub use answer::{Answer, Outcome, Standing};
pub use catalog::Catalog;
pub use event::{MAX_PARTS, Operation, Part, Parts, PartsError, Ticket, Wait};
pub use holds::HoldFigures;
pub use link::Link;
pub use machine::Player;
pub use ready::{Effects, Outbox, Ready};
pub use recovery::Recovery;
pub use settings::Settings;
pub use snapshot::Snapshot;
