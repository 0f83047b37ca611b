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

mod core;
#[cfg(feature = "daemon")]
#[doc(hidden)]
pub mod daemon;
mod error;
mod folder;
mod link;
mod options;
mod player;
mod tracker;

pub use error::{Error, ErrorKind};
pub use options::Options;
pub use player::Player;
pub use tracker::{Answer, Outcome, Standing, Tracker};
