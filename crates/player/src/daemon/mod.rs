//! `tallyline player`: the embedded player, with a port in front of it.

mod api;
mod bodies;
mod envoy;
mod grpc;
mod headers;
mod http;
mod metrics;

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use clap::builder::BoolishValueParser;
use tallyline_envoy::proto::rate_limit_service_server::{self, RateLimitServiceServer};
use tallyline_protocol::Name;
use tallyline_protocol::duration::{Delay, parse_ms};
use tallyline_protocol::player::Settings;
use tallyline_server::{Guard, Port, PortError, PortOptions, positive};
use tallyline_wire::api::MAX_REQUEST_BYTES;
use tallyline_wire::client::Credentials;
use tallyline_wire::proto::player_server::{self, PlayerServer};
use tallyline_wire::{FileError, Secret};
use tokio_util::sync::CancellationToken;

use self::api::Api;
use crate::core::Health;
use crate::{Error, Player};

/// Each with its descriptors.
const SERVICES: [(&str, &[u8]); 2] = [
    (player_server::SERVICE_NAME, tallyline_wire::proto::DESCRIPTORS),
    (rate_limit_service_server::SERVICE_NAME, tallyline_envoy::proto::DESCRIPTORS),
];

/// The flags of `tallyline player`.
#[derive(Clone, Debug, clap::Args)]
pub struct Options {
    /// This player's name, which no other may have [default: the host's name]
    #[arg(long, env = "TALLYLINE_ID", value_name = "NAME")]
    id: Option<Name>,
    /// The coordinator, which need not be up yet, or several with commas between
    #[arg(long, env = "TALLYLINE_COORDINATOR", value_name = "URL", default_value = "http://127.0.0.1:7400")]
    coordinator: String,
    /// Where to serve gRPC and HTTP: HOST:PORT, a port on localhost, or unix:PATH
    #[arg(long, env = "TALLYLINE_LISTEN", value_name = "ADDR", default_value = "127.0.0.1:7401")]
    listen: String,
    /// Where to keep counts and ids [default: tallyline-data/player-NAME]
    #[arg(long, env = "TALLYLINE_DATA_DIR", value_name = "DIR")]
    data_dir: Option<PathBuf>,
    /// Answer only once the event is on disk, so that a loss of power loses nothing
    #[arg(long, env = "TALLYLINE_FSYNC", value_parser = BoolishValueParser::new())]
    fsync: bool,
    /// Give back credit that has lain unused for this long, or never; the wait doubles each time that it was too short
    #[arg(long, env = "TALLYLINE_IDLE_CREDIT", value_name = "DURATION")]
    #[arg(default_value_t = Delay(Settings::default().idle_credit_us.map(|us| us / 1000)))]
    idle_credit: Delay,
    /// How long a player that is stopping waits for its holds to be settled, and for a coordinator that is down
    #[arg(long, env = "TALLYLINE_DRAIN", value_name = "DURATION", default_value = "8s", value_parser = parse_ms)]
    drain: u64,
    /// Ask for credit only when it has run out, as the simulator does
    #[arg(long, env = "TALLYLINE_NO_ASK_AHEAD", value_parser = BoolishValueParser::new())]
    no_ask_ahead: bool,
    /// How many event ids to remember; one that is 24 hours old may go sooner
    #[arg(long, env = "TALLYLINE_MAX_IDS", value_name = "N", default_value_t = Settings::default().max_ids, value_parser = positive)]
    max_ids: usize,
    /// How many acquires may wait for credit; past that, the newest on the most crowded tracker is unavailable
    #[arg(long, env = "TALLYLINE_MAX_WAITING", value_name = "N", default_value_t = Settings::default().max_waiting, value_parser = positive)]
    max_waiting: usize,
    /// How many holds may stand, counting one for each tracker of a reserve; past that, a reserve fails
    #[arg(long, env = "TALLYLINE_MAX_HOLDS", value_name = "N", default_value_t = Settings::default().max_holds, value_parser = positive)]
    max_holds: usize,

    #[command(flatten)]
    port: PortOptions,
    /// The bearer token that this player's clients must send
    #[arg(long, env = "TALLYLINE_CLIENT_TOKEN_FILE", value_name = "FILE")]
    client_token_file: Option<PathBuf>,
    /// The coordinator's link token
    #[arg(long, env = "TALLYLINE_LINK_TOKEN_FILE", value_name = "FILE")]
    link_token_file: Option<PathBuf>,
    /// The authority that signed the coordinator's certificate (PEM)
    #[arg(long, env = "TALLYLINE_TLS_CA", value_name = "FILE")]
    tls_ca: Option<PathBuf>,
    /// The certificate to show the coordinator, with --id as a DNS name (PEM)
    #[arg(long, env = "TALLYLINE_LINK_CERT", value_name = "FILE", requires = "link_key")]
    link_cert: Option<PathBuf>,
    /// The key of --link-cert (PEM)
    #[arg(long, env = "TALLYLINE_LINK_KEY", value_name = "FILE", requires = "link_cert")]
    link_key: Option<PathBuf>,
}

/// Why the daemon cannot start, or has stopped.
#[derive(Debug, thiserror::Error)]
pub enum DaemonError {
    /// The port.
    #[error(transparent)]
    Port(#[from] PortError),
    /// A token.
    #[error(transparent)]
    File(#[from] FileError),
    /// A client could join the cluster as a player.
    #[error("--client-token-file and --link-token-file hold the same token: give each its own")]
    SameToken,
    /// The player.
    #[error(transparent)]
    Player(#[from] Error),
}

/// A player whose port is bound.
#[derive(Debug)]
pub struct Daemon {
    player: Player,
    port: Port,
}

impl Daemon {
    /// Binds the port, opens the folder, and starts dialling.
    pub async fn start(options: Options) -> Result<Self, DaemonError> {
        let read = |path: &Option<PathBuf>| path.as_deref().map(Secret::read).transpose();
        let (token, link_token) = (read(&options.client_token_file)?, read(&options.link_token_file)?);
        if token.as_ref().zip(link_token).is_some_and(|(token, link)| token.matches(link.expose().as_bytes())) {
            return Err(DaemonError::SameToken);
        }
        let is_open = token.is_none() && options.port.tls_client_ca.is_none();
        let missing = is_open.then_some("--client-token-file or --tls-client-ca");
        let port = Port::bind(&options.listen, &options.port, Guard::new(token), missing).await?;

        let Options { max_ids, max_waiting, max_holds, .. } = options;
        let id = options.id.map_or_else(host_name, Ok)?;
        let data_dir = options.data_dir.unwrap_or_else(|| default_data_dir(&id));
        let identity_files = options.link_cert.zip(options.link_key);
        let player = Player::open(crate::Options {
            credentials: Credentials { token_file: options.link_token_file, ca_file: options.tls_ca, identity_files },
            settings: Settings {
                ask_ahead: !options.no_ask_ahead,
                idle_credit_us: options.idle_credit.0.map(|ms| ms * 1000),
                max_ids,
                max_waiting,
                max_holds,
                ..Settings::default()
            },
            drain: Duration::from_millis(options.drain),
            ..crate::Options::new(&*id, options.coordinator, &data_dir).fsync(options.fsync)
        });
        let player = player.await?;
        tracing::info!(player = ?id, url = port.url(), ?data_dir, "the player has started");
        Ok(Self { player, port })
    }

    /// Where clients find the player.
    pub fn url(&self) -> String {
        self.port.url()
    }

    /// Serves until `stop`, or until the player fails.
    pub async fn run(mut self, stop: CancellationToken) -> Result<(), DaemonError> {
        let stop = stop.child_token();
        let api = Arc::new(Api::new(self.player.core.clone(), stop.clone()));
        let (reporter, routes) = tallyline_server::grpc::standard_services(&SERVICES);
        let routes = routes
            .add_service(PlayerServer::new(grpc::Service(api.clone())).max_decoding_message_size(MAX_REQUEST_BYTES))
            .add_service(
                RateLimitServiceServer::new(envoy::Service::new(api.clone()))
                    .max_decoding_message_size(MAX_REQUEST_BYTES),
            );
        let closed = api.closed.clone();
        let player = async {
            stop.run_until_cancelled(report_health(&self.player, &reporter)).await;
            stop.cancel();
            reporter.set(false);
            self.player.await_holds().await;
            closed.cancel();
            // Leaving answers the acquires that wait, so their requests need not hold up the drain.
            self.player.close().await
        };
        let (result, ()) = tokio::join!(player, self.port.serve(http::app(api, routes), closed.clone()));
        Ok(result?)
    }
}

/// Returns when the player has stopped.
async fn report_health(player: &Player, reporter: &tallyline_server::Health) {
    let mut health = player.core.health();
    loop {
        match *health.borrow_and_update() {
            Health::Offline => reporter.set(false),
            Health::InStep => reporter.set(true),
            Health::Stopped(_) => return,
        }
        _ = health.changed().await;
    }
}

fn host_name() -> Result<Name, Error> {
    Name::new(&rustix::system::uname().nodename().to_string_lossy())
        .map_err(|error| Error::invalid(format!("the host's name {error}: give --id")))
}

/// A name may hold any character, so all but the plainest are percent-encoded.
fn default_data_dir(id: &Name) -> PathBuf {
    let encode = |byte: u8| match byte {
        b'-' | b'_' | b'.' | b'0'..=b'9' | b'a'..=b'z' | b'A'..=b'Z' => char::from(byte).to_string(),
        _ => format!("%{byte:02X}"),
    };
    format!("tallyline-data/player-{}", id.bytes().map(encode).collect::<String>()).into()
}
