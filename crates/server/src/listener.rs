//! TCP and Unix sockets behind one type.

use std::fs::Permissions;
use std::io::ErrorKind;
use std::os::fd::AsRawFd;
use std::os::unix::fs::{FileTypeExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::time::Duration;

use rustix::process::{Resource, getrlimit};
use tallyline_protocol::quoted;
use tallyline_wire::client::with_host;
use tokio::net::{TcpListener, TcpSocket, TcpStream, UnixListener, UnixStream};
use tokio_util::either::Either;

use crate::PortError;

/// A peer that takes no data for this long is dropped.
#[cfg(target_os = "linux")]
const SLOW_READER: Duration = Duration::from_secs(30);

/// Room for a whole fleet that reconnects at once.
const BACKLOG: u32 = 4096;

/// Open files that callers cannot take from the daemon's folder, its links, its database and its webhooks.
const RESERVED_FILES: u64 = 128;

pub(crate) type Stream = Either<TcpStream, UnixStream>;

/// Whether `stream` has one of the last descriptors that the process may open. Each new file gets the lowest free one.
pub(crate) fn is_in_reserve(stream: &Stream) -> bool {
    let descriptor = match stream {
        Either::Left(tcp) => tcp.as_raw_fd(),
        Either::Right(unix) => unix.as_raw_fd(),
    };
    getrlimit(Resource::Nofile).current.is_some_and(|limit| descriptor as u64 >= limit - RESERVED_FILES.min(limit / 2))
}

/// A listening socket.
#[derive(Debug)]
pub enum Listener {
    /// At `HOST:PORT`.
    Tcp(TcpListener),
    /// At `unix:PATH`. The file is removed with the listener.
    Unix(UnixListener, PathBuf),
}

impl Listener {
    /// Binds `address`. With `needs`, only if that is loopback.
    pub(crate) async fn bind(address: &str, needs: Option<&'static str>, mode: Option<u32>) -> Result<Self, PortError> {
        let failed = |cause| PortError::Listen { address: quoted(address), cause };
        if let Some(path) = address.strip_prefix("unix:") {
            let path = Path::new(path.strip_prefix("//").unwrap_or(path));
            let listener = Self::Unix(bind_unix(path).await.map_err(failed)?, path.to_owned());
            mode.map(|mode| std::fs::set_permissions(path, Permissions::from_mode(mode)))
                .transpose()
                .map_err(failed)?;
            return Ok(listener);
        }
        let found =
            tokio::net::lookup_host(with_host(address)).await.map_err(failed)?.min_by_key(|found| found.is_ipv6());
        let found = found.ok_or_else(|| failed(ErrorKind::AddrNotAvailable.into()))?;
        if let Some(needs) = needs.filter(|_| !found.ip().to_canonical().is_loopback()) {
            return Err(PortError::Open { address: quoted(address), needs });
        }
        let listen = || {
            let socket = if found.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
            socket.set_reuseaddr(true)?;
            socket.bind(found)?;
            socket.listen(BACKLOG)
        };
        listen().map(Self::Tcp).map_err(failed)
    }

    pub(crate) fn is_loopback_tcp(&self) -> bool {
        matches!(self, Self::Tcp(tcp) if tcp.local_addr().is_ok_and(|address| address.ip().to_canonical().is_loopback()))
    }

    pub(crate) fn url(&self, tls: bool) -> String {
        match self {
            Self::Tcp(tcp) => {
                format!("http{}://{}", if tls { "s" } else { "" }, tcp.local_addr().expect("it is bound"))
            }
            Self::Unix(_, path) => format!("unix:{}", path.display()),
        }
    }

    pub(crate) async fn accept(&self) -> Stream {
        loop {
            let accepted = match self {
                Self::Tcp(tcp) => tcp.accept().await.and_then(|(stream, _)| tune(stream)).map(Either::Left),
                Self::Unix(unix, _) => unix.accept().await.map(|(stream, _)| Either::Right(stream)),
            };
            match accepted {
                Ok(stream) => return stream,
                Err(error) => {
                    // Most likely the process is out of file descriptors, which only time can mend.
                    tracing::warn!(%error, "cannot accept a connection");
                    tokio::time::sleep(Duration::from_millis(100)).await;
                }
            }
        }
    }
}

impl Drop for Listener {
    fn drop(&mut self) {
        if let Self::Unix(_, path) = self {
            _ = std::fs::remove_file(path);
        }
    }
}

fn tune(stream: TcpStream) -> std::io::Result<TcpStream> {
    stream.set_nodelay(true)?;
    // Sandboxed kernels may lack the option, and the connection is still worth serving.
    #[cfg(target_os = "linux")]
    let _ = rustix::net::sockopt::set_tcp_user_timeout(&stream, SLOW_READER.as_millis() as u32);
    Ok(stream)
}

/// Replaces a socket that a killed process left behind, and nothing else.
async fn bind_unix(path: &Path) -> std::io::Result<UnixListener> {
    let is_socket = std::fs::symlink_metadata(path).is_ok_and(|metadata| metadata.file_type().is_socket());
    if is_socket && UnixStream::connect(path).await.is_err_and(|error| error.kind() == ErrorKind::ConnectionRefused) {
        std::fs::remove_file(path)?;
    }
    UnixListener::bind(path)
}
