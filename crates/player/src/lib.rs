//! A Tallyline player inside your process: exact fleet-wide quotas, decided locally.
//!
//! ```no_run
//! use tallyline_player::{Options, Outcome, Player};
//!
//! # async fn serve() -> Result<(), tallyline_player::Error> {
//! let player = Player::open(Options::new("web-1", "http://127.0.0.1:7400", "/var/lib/shop/tallyline")).await?;
//! player.ready().await?;
//!
//! let calls = player.tracker("api:alice")?;
//! match calls.acquire(1).await? {
//!     Outcome::Admitted => println!("serve the request"),
//!     Outcome::Exhausted => println!("the quota is spent"),
//!     Outcome::Unavailable => println!("no credit came in time"),
//! }
//!
//! player.close().await?;
//! # Ok(())
//! # }
//! ```
//!
//! While the player holds credit, an event with no id is one atomic operation on a mapped file. It takes no lock,
//! allocation, clock read or system call, and it survives `kill -9`.
//!
//! Where the cost is known only afterwards, reserve the most that it can be, and settle what it was:
//!
//! ```no_run
//! # use std::time::Duration;
//! # use tallyline_player::{Player, Reservation};
//! # async fn call_the_model() -> u64 { 0 }
//! # async fn serve(player: &Player) -> Result<(), tallyline_player::Error> {
//! let budgets = [("user:alice", 4096), ("team:search", 4096)];
//! match player.reserve_all(&budgets, "request-17", Duration::from_secs(120)).await? {
//!     Reservation::Granted(hold) => _ = hold.settle(call_the_model().await)?,
//!     Reservation::Refused(answer) => println!("{:?}", answer.outcome),
//! }
//! # Ok(())
//! # }
//! ```

mod answer;
mod core;
#[cfg(feature = "daemon")]
#[doc(hidden)]
pub mod daemon;
mod error;
mod folder;
mod hold;
mod link;
mod options;
mod player;
mod tracker;

pub use answer::{Answer, Outcome, Reason, Standing};
pub use error::{Error, ErrorKind};
#[cfg(fuzzing)]
pub use folder::fuzzing;
pub use hold::{Hold, Reservation};
pub use options::Options;
pub use player::Player;
pub use tracker::Tracker;
