//! Events on real processes and sockets.

mod cluster;
mod process;
mod proxy;
mod replay;
mod traffic;

pub use cluster::Cluster;
pub use process::Process;
pub use proxy::Proxy;
pub use replay::{Replayed, replay, replay_concurrently};
use tallyline_wire::client::describe;
use tonic::Status;
pub use traffic::Traffic;

/// Why a run on real processes failed.
#[derive(Debug, thiserror::Error)]
pub enum LiveError {
    /// The system would not give a folder or a process.
    #[error("cannot start the cluster: {0}")]
    Io(#[from] std::io::Error),
    /// A daemon ended before it listened.
    #[error("a daemon did not start")]
    NotStarted,
    /// There are this many players.
    #[error("{0} players are too many to give each a process (at most {max}): use `simulate`", max = cluster::MAX_PLAYERS)]
    TooManyPlayers(usize),
    /// A call failed.
    #[error("a call failed: {}", describe(.0))]
    Call(#[from] Status),
    /// The tracker's definition is refused.
    #[error(transparent)]
    Definition(#[from] tallyline_protocol::definition::DefinitionError),
    /// The cluster did something that it should not have.
    #[error("{0}")]
    Unexpected(&'static str),
}
