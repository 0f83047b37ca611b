//! The flags and the errors of commands that call a daemon.

use std::path::PathBuf;
use std::pin::pin;
use std::time::{Duration, Instant};

use anyhow::{Result, anyhow};
use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use tallyline_wire::client::{Connection, Credentials, Dialer, describe, is_transport, pointer};
use tallyline_wire::proto::ListTrackersRequest;
use tallyline_wire::proto::coordinator_client::CoordinatorClient;
use tokio::time::sleep;
use tonic::{Code, Response, Status};

use crate::usage;

/// Room for a change to wait for a silent player. A listener that never answers looks connected, so there must be a limit.
const CALL_TIMEOUT: Duration = Duration::from_secs(20);

/// How long a command waits for a standby to take over, and for the coordinators' answers before it asks again.
const FAILOVER: Duration = Duration::from_secs(10);
const PROBE_ROUND: Duration = Duration::from_secs(2);

#[derive(Clone, Debug, clap::Args)]
#[command(next_help_heading = "Connection")]
pub struct TlsOptions {
    /// The authority that signed the daemon's certificate (PEM)
    #[arg(long, env = "TALLYLINE_TLS_CA", value_name = "FILE")]
    tls_ca: Option<PathBuf>,
    /// The certificate to show the daemon (PEM)
    #[arg(long, env = "TALLYLINE_CLIENT_CERT", value_name = "FILE", requires = "client_key")]
    client_cert: Option<PathBuf>,
    /// The key of --client-cert (PEM)
    #[arg(long, env = "TALLYLINE_CLIENT_KEY", value_name = "FILE", requires = "client_cert")]
    client_key: Option<PathBuf>,
}

#[derive(Clone, Debug, clap::Args)]
#[command(next_help_heading = "Connection")]
pub struct CoordinatorOptions {
    /// The coordinator, or several with commas between
    #[arg(long, env = "TALLYLINE_COORDINATOR", value_name = "URL", default_value = "http://127.0.0.1:7400")]
    coordinator: String,
    /// The coordinator's admin token
    #[arg(long, env = "TALLYLINE_ADMIN_TOKEN_FILE", value_name = "FILE")]
    admin_token_file: Option<PathBuf>,
    #[command(flatten)]
    pub tls: TlsOptions,
}

#[derive(Clone, Debug, clap::Args)]
#[command(next_help_heading = "Connection")]
pub struct PlayerOptions {
    /// The player: http://HOST:PORT, https://HOST:PORT, a port on localhost, or unix:PATH
    #[arg(long, env = "TALLYLINE_PLAYER", value_name = "URL", default_value = "http://127.0.0.1:7401")]
    player: String,
    /// The player's client token
    #[arg(long, env = "TALLYLINE_CLIENT_TOKEN_FILE", value_name = "FILE")]
    client_token_file: Option<PathBuf>,
    #[command(flatten)]
    tls: TlsOptions,
}

/// What kind of daemon is called, and the flags that say how.
#[derive(Clone, Copy, Debug)]
pub struct Role {
    pub name: &'static str,
    pub address_flag: &'static str,
    pub token_flag: &'static str,
}

pub const PLAYER: Role = Role { name: "player", address_flag: "--player", token_flag: "--client-token-file" };
const COORDINATOR: Role = Role { name: "coordinator", address_flag: "--coordinator", token_flag: "--admin-token-file" };

/// A daemon to call.
#[derive(Debug)]
pub struct Remote {
    role: Role,
    dialer: Dialer,
}

impl TlsOptions {
    fn credentials(&self, token_file: Option<PathBuf>) -> Credentials {
        let identity_files = self.client_cert.clone().zip(self.client_key.clone());
        Credentials { token_file, ca_file: self.tls_ca.clone(), identity_files }
    }

    pub fn remote(&self, role: Role, url: &str, token_file: Option<PathBuf>) -> Result<Remote> {
        Ok(Remote { role, dialer: Dialer::new(url, &self.credentials(token_file)).map_err(usage)? })
    }
}

/// A daemon does not take the caller's credentials, so to try again is no use.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct Denied(String);

impl CoordinatorOptions {
    /// Reads the addresses and the files, and calls nobody.
    pub fn dialers(&self) -> Result<Vec<Dialer>> {
        Dialer::several(&self.coordinator, &self.tls.credentials(self.admin_token_file.clone())).map_err(usage)
    }

    /// Finds the leader. While coordinators answer and none leads, as during a failover, this waits.
    pub async fn connect(&self) -> Result<(Remote, CoordinatorClient<Connection>)> {
        let (dialers, started) = (self.dialers()?, Instant::now());
        loop {
            let mut probes: FuturesUnordered<_> = dialers.iter().map(|dialer| probe(dialer.clone())).collect();
            let (mut failures, mut round) = (Vec::new(), pin!(sleep(PROBE_ROUND)));
            loop {
                tokio::select! {
                    probed = probes.next() => match probed {
                        Some(Ok(found)) => return Ok(found),
                        Some(Err(failure)) => failures.push(failure),
                        None => break,
                    },
                    // One that is frozen must not keep the others from being asked again.
                    () = &mut round, if failures.iter().any(|it: &NoLeader| it.may_pass) => break,
                }
            }
            let failure = failures.into_iter().max_by_key(|failure| (failure.may_pass, failure.error.is::<Denied>()));
            let failure = failure.expect("there is an address");
            if !failure.may_pass || started.elapsed() >= FAILOVER {
                return Err(failure.error);
            }
            sleep(PROBE_ROUND / 10).await;
        }
    }
}

/// Why an address does not lead to the leader.
struct NoLeader {
    error: anyhow::Error,
    /// A standby has answered, so there may soon be one.
    may_pass: bool,
}

async fn probe(dialer: Dialer) -> Result<(Remote, CoordinatorClient<Connection>), NoLeader> {
    let ask = async |dialer, limit| {
        let remote = Remote { role: COORDINATOR, dialer };
        // A page of a thousand trackers with long names and many marks passes gRPC's default of 4 MiB.
        let mut client = CoordinatorClient::new(remote.dial()).max_decoding_message_size(64 << 20);
        // This is the cheapest call that only a leader answers.
        let call = client.list_trackers(ListTrackersRequest { limit: Some(1), ..Default::default() });
        let is_standby = |status: &Status| status.code() == Code::Unavailable && !is_transport(status);
        let call =
            async { call.await.map(|_| None).or_else(|it| if is_standby(&it) { Ok(Some(it)) } else { Err(it) }) };
        remote.call_within(limit, call).await.map(|refusal| (refusal, (remote, client)))
    };
    let (lasting, passing) = (|error| NoLeader { error, may_pass: false }, |error| NoLeader { error, may_pass: true });
    let (refusal, found) = ask(dialer.clone(), CALL_TIMEOUT).await.map_err(lasting)?;
    let Some(refusal) = refusal else { return Ok(found) };
    let leader = pointer(&refusal).ok_or_else(|| passing(found.0.explain(&refusal)))?;
    let leader = dialer.follow(leader).map_err(|error| lasting(error.into()))?;
    let (refusal, found) = ask(leader, 2 * PROBE_ROUND).await.map_err(passing)?;
    refusal.map_or(Ok(()), |refusal| Err(passing(found.0.explain(&refusal)))).map(|()| found)
}

impl PlayerOptions {
    pub fn remote(&self) -> Result<Remote> {
        self.tls.remote(PLAYER, &self.player, self.client_token_file.clone())
    }
}

impl Remote {
    pub fn dial(&self) -> Connection {
        self.dialer.dial()
    }

    pub async fn call<T>(&self, call: impl Future<Output = Result<Response<T>, Status>>) -> Result<T> {
        self.call_within(CALL_TIMEOUT, call).await.map(Response::into_inner)
    }

    pub async fn call_within<T>(&self, limit: Duration, call: impl Future<Output = Result<T, Status>>) -> Result<T> {
        let silent = || self.unreachable(&format!("no answer in {} s", limit.as_secs()));
        tokio::time::timeout(limit, call).await.map_err(|_| silent())?.map_err(|status| self.explain(&status))
    }

    fn unreachable(&self, cause: &str) -> anyhow::Error {
        let (Role { name, address_flag, .. }, url) = (self.role, self.dialer.url());
        let scheme = if url.starts_with("http://") { ", with https:// if it has TLS" } else { "" };
        anyhow!(
            "cannot reach the {name} at {url} ({cause}): check that it is running, and that {address_flag} is its address{scheme}"
        )
    }

    pub fn explain(&self, status: &Status) -> anyhow::Error {
        let (Role { name, token_flag, .. }, url) = (self.role, self.dialer.url());
        let denied =
            |advice: &str| Denied(format!("the {name} at {url} refuses ({}): {advice}", status.message())).into();
        match status.code() {
            _ if is_transport(status) => self.unreachable(&describe(status)),
            Code::Unimplemented => self.unreachable(&format!("what answers there is not a {name}")),
            Code::Unauthenticated if status.message().contains("certificate") => {
                denied("give --client-cert and --client-key")
            }
            Code::Unauthenticated => denied(&format!("check {token_flag}")),
            Code::PermissionDenied => Denied(status.message().to_owned()).into(),
            Code::InvalidArgument => usage(status.message()),
            _ => anyhow!("{}", status.message()),
        }
    }
}
