use std::path::PathBuf;
use std::time::Duration;

use tallyline_protocol::player::Settings;
use tallyline_wire::client::Credentials;

/// Longer than the coordinator takes to give up on a silent player, so that one such player fails no acquire.
pub(crate) const DEFAULT_TIMEOUT: Duration = Duration::from_secs(5);

/// How to open a [`Player`](crate::Player).
#[derive(Clone, Debug)]
pub struct Options {
    pub(crate) name: String,
    pub(crate) coordinator: String,
    pub(crate) data_dir: PathBuf,
    pub(crate) credentials: Credentials,
    pub(crate) timeout: Duration,
    pub(crate) fsync: bool,
    pub(crate) settings: Settings,
}

impl Options {
    /// A player called `name`, which dials the URL `coordinator` and keeps its counts in `data_dir`.
    ///
    /// Each player needs a name and a folder of its own, and the same ones each time it starts.
    pub fn new(name: impl Into<String>, coordinator: impl Into<String>, data_dir: impl Into<PathBuf>) -> Self {
        Self {
            name: name.into(),
            coordinator: coordinator.into(),
            data_dir: data_dir.into(),
            credentials: Credentials::default(),
            timeout: DEFAULT_TIMEOUT,
            fsync: false,
            settings: Settings::default(),
        }
    }

    /// The file that holds the coordinator's link token.
    pub fn link_token_file(mut self, path: impl Into<PathBuf>) -> Self {
        self.credentials.token_file = Some(path.into());
        self
    }

    /// The authority that signed the coordinator's certificate, as PEM. An `https://` address needs it.
    pub fn tls_ca_file(mut self, path: impl Into<PathBuf>) -> Self {
        self.credentials.ca_file = Some(path.into());
        self
    }

    /// This player's certificate and key, as PEM. The certificate must have the player's name as a DNS name.
    pub fn tls_identity_files(mut self, certificate: impl Into<PathBuf>, key: impl Into<PathBuf>) -> Self {
        self.credentials.identity_files = Some((certificate.into(), key.into()));
        self
    }

    /// How long an acquire waits for credit. The default is five seconds.
    pub fn timeout(mut self, timeout: Duration) -> Self {
        self.timeout = timeout;
        self
    }

    /// Makes each answer wait until the event is on disk, so that a loss of power loses nothing.
    ///
    /// Concurrent events share one fsync. Calls that are not `async` block for it.
    pub fn fsync(mut self, fsync: bool) -> Self {
        self.fsync = fsync;
        self
    }
}
