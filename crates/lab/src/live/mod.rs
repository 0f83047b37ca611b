//! Events on real processes and sockets.

mod cluster;
mod process;
mod proxy;
mod replay;
mod traffic;

pub use cluster::Cluster;
use futures_util::stream;
pub use process::Process;
pub use proxy::Proxy;
pub use replay::{Replayed, replay, replay_concurrently};
use tallyline_wire::client::{Connection, describe};
use tallyline_wire::proto::player_client::PlayerClient;
use tallyline_wire::proto::{Answer, BatchRequest};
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

/// Sends one batch, on a stream of its own.
pub async fn send_batch(player: &mut PlayerClient<Connection>, batch: BatchRequest) -> Result<Vec<Answer>, Status> {
    let response = player.batch(stream::iter([batch])).await?.into_inner().message().await?;
    Ok(response.ok_or_else(|| Status::unavailable("the player stopped before it answered"))?.answers)
}
