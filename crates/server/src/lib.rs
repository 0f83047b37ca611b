//! One port that serves gRPC and HTTP, behind one guard.
//!
//! This crate is internal to Tallyline and makes no promise of stability.

mod app;
mod connection;
mod express;
#[cfg(any(test, fuzzing))]
pub mod fuzzing;
pub mod grpc;
mod guard;
mod health;
pub mod http;
mod json;
mod listener;
mod tls;

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

pub use app::App;
pub use guard::{Guard, Peer};
pub use health::Health;
pub use listener::Listener;
use tokio_rustls::TlsAcceptor;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use tallyline_wire::FileError;

/// How long open requests get to finish when their connection is to be closed.
const DRAIN: Duration = Duration::from_secs(2);

/// The flags that both daemons have for their port.
#[derive(Clone, Debug, clap::Args)]
#[command(next_help_heading = "Security")]
pub struct PortOptions {
    /// Serve TLS with this certificate chain (PEM)
    #[arg(long, env = "TALLYLINE_TLS_CERT", value_name = "FILE", requires = "tls_key")]
    pub tls_cert: Option<PathBuf>,
    /// The key of --tls-cert (PEM)
    #[arg(long, env = "TALLYLINE_TLS_KEY", value_name = "FILE", requires = "tls_cert")]
    pub tls_key: Option<PathBuf>,
    /// Require of each caller a certificate that this authority signed (PEM)
    #[arg(long, env = "TALLYLINE_TLS_CLIENT_CA", value_name = "FILE", requires = "tls_cert")]
    pub tls_client_ca: Option<PathBuf>,
    /// Listen beyond loopback with no credentials
    #[arg(long, env = "TALLYLINE_INSECURE", value_parser = clap::builder::BoolishValueParser::new())]
    pub insecure: bool,
    /// The permissions of a Unix socket, such as 660 [default: what the umask leaves]
    #[arg(long, env = "TALLYLINE_SOCKET_MODE", value_name = "OCTAL", value_parser = mode)]
    pub socket_mode: Option<u32>,
    /// Close new connections while this many are open
    #[arg(long, env = "TALLYLINE_MAX_CONNECTIONS", value_name = "N", default_value = "4096", value_parser = positive)]
    pub max_connections: usize,
}

fn mode(text: &str) -> Result<u32, &'static str> {
    u32::from_str_radix(text, 8).ok().filter(|&mode| mode <= 0o777).ok_or("use three octal digits, such as 660")
}

/// Parses a flag that sets a size.
pub fn positive(text: &str) -> Result<usize, String> {
    tallyline_protocol::number::count_in(1..=1_000_000_000)(text)
}

/// Why a port cannot be served.
#[derive(Debug, thiserror::Error)]
pub enum PortError {
    /// The address is taken, or is not this machine's.
    #[error("cannot listen on {address}: {cause}; stop what is using it, or choose another address with --listen")]
    Listen {
        /// The address, quoted.
        address: String,
        /// What the system said.
        cause: std::io::Error,
    },
    /// Anyone on the network could call.
    #[error("{address} is reachable beyond loopback: give {needs}, or --insecure to run with no credentials")]
    Open {
        /// The address, quoted.
        address: String,
        /// The flags that would close it.
        needs: &'static str,
    },
    /// A certificate, key or token cannot be used.
    #[error(transparent)]
    File(#[from] FileError),
}

/// A bound port.
pub struct Port {
    listener: Listener,
    tls: Option<TlsAcceptor>,
    guard: Arc<Guard>,
    max_connections: usize,
}

impl std::fmt::Debug for Port {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        formatter.write_str(&self.url())
    }
}

impl Port {
    /// Binds `address`. `missing` names the flags that the daemon would need beyond loopback and lacks.
    pub async fn bind(
        address: &str,
        options: &PortOptions,
        mut guard: Guard,
        missing: Option<&'static str>,
    ) -> Result<Self, PortError> {
        let tls = tls::acceptor(options)?;
        let listener = Listener::bind(address, missing.filter(|_| !options.insecure), options.socket_mode).await?;
        guard.needs_certificate = options.tls_client_ca.is_some();
        // A page can make a name of its own resolve to loopback. With TLS, the certificate already stops it.
        guard.needs_loopback_host = listener.is_loopback_tcp() && tls.is_none();
        Ok(Self { listener, tls, guard: Arc::new(guard), max_connections: options.max_connections })
    }

    /// Where clients find the port.
    pub fn url(&self) -> String {
        self.listener.url(self.tls.is_some())
    }

    /// Serves until `stop`, and then lets open requests finish for a moment.
    pub async fn serve(self, app: App, stop: CancellationToken) {
        let (connections, mut was_full) = (TaskTracker::new(), false);
        while let Some(stream) = stop.run_until_cancelled(self.listener.accept()).await {
            let (open, lacks_files) = (connections.len(), listener::is_in_reserve(&stream));
            let is_full = lacks_files || open >= self.max_connections;
            if is_full && !was_full {
                let limit = if lacks_files { "the hard limit on open files (ulimit -Hn)" } else { "--max-connections" };
                tracing::warn!(open, "closing new connections: raise {limit}");
            }
            was_full = is_full;
            if !is_full {
                let (tls, guard) = (self.tls.clone(), self.guard.clone());
                connections.spawn(connection::serve(stream, tls, guard, app.clone(), stop.clone()));
            }
        }
        drop(self.listener);
        connections.close();
        _ = tokio::time::timeout(DRAIN, connections.wait()).await;
    }
}
