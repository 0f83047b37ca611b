use std::path::PathBuf;
use std::time::Duration;

use tallyline_protocol::player::Settings;
use tallyline_wire::client::Credentials;

/// How to open a [`Player`](crate::Player).
#[derive(Clone, Debug)]
pub struct Options {
    pub(crate) name: String,
    pub(crate) coordinator: String,
    pub(crate) data_dir: PathBuf,
    pub(crate) credentials: Credentials,
    pub(crate) timeout: Option<Duration>,
    pub(crate) drain: Duration,
    pub(crate) fsync: bool,
    pub(crate) settings: Settings,
}

impl Options {
    /// A player called `name`, which dials the URL `coordinator` and keeps its counts in `data_dir`.
    /// With standbys, give all of their URLs, with commas between.
    ///
    /// Each player needs a name and a folder of its own, and the same ones each time it starts.
    pub fn new(name: impl Into<String>, coordinator: impl Into<String>, data_dir: impl Into<PathBuf>) -> Self {
        Self {
            name: name.into(),
            coordinator: coordinator.into(),
            data_dir: data_dir.into(),
            credentials: Credentials::default(),
            timeout: None,
            drain: Duration::ZERO,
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

    /// How long an acquire waits for credit. By default that is five seconds, or not at all once the coordinator has
    /// been out of reach for five seconds.
    pub fn timeout(mut self, timeout: Duration) -> Self {
        self.timeout = Some(timeout);
        self
    }

    /// How long credit may lie unused before it goes back, or `None` to keep it. The default is ten minutes.
    ///
    /// The wait doubles, up to a week, each time that the tracker is used again afterwards.
    pub fn idle_credit(mut self, wait: Option<Duration>) -> Self {
        self.settings.idle_credit_us = wait.map(crate::core::micros);
        self
    }

    /// How long [`Player::close`](crate::Player::close) waits for holds to be settled, and tries to reach a coordinator
    /// that is down. The default is 0.
    pub fn drain(mut self, drain: Duration) -> Self {
        self.drain = drain;
        self
    }

    /// How many holds may stand at once. Each tracker of a reserve counts as one. The default is 100,000.
    pub fn max_holds(mut self, holds: usize) -> Self {
        self.settings.max_holds = holds;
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
