//! Dialling a daemon.

use std::error::Error;
use std::path::{Path, PathBuf};
use std::time::Duration;

use futures_util::stream;
use hyper_util::client::legacy::connect::HttpConnector;
use hyper_util::client::legacy::connect::dns::Name;
use hyper_util::rt::TokioIo;
use tallyline_protocol::quoted;
use tonic::metadata::AsciiMetadataValue;
use tonic::service::Interceptor;
use tonic::service::interceptor::InterceptedService;
use tonic::transport::{Channel, Endpoint, Uri};
use tonic::{Request, Status};
use tower::ServiceExt;

use crate::proto::player_client::PlayerClient;
use crate::proto::{Answer, BatchRequest};
use crate::resolver::resolve;
use crate::secret::read_small;
use crate::tls::{Failure, Tls};
use crate::{FileError, Secret};

/// The metadata in which a standby names the leader.
pub const LEADER_HEADER: &str = "tallyline-leader";

const CONNECT_TIMEOUT: Duration = Duration::from_secs(3);
const KEEP_ALIVE: Duration = Duration::from_secs(10);

/// The files that a client proves itself and checks the server with.
#[derive(Clone, Debug, Default)]
pub struct Credentials {
    /// Holds a bearer token.
    pub token_file: Option<PathBuf>,
    /// The authority that signed the server's certificate, as PEM.
    pub ca_file: Option<PathBuf>,
    /// The client's certificate and key, as PEM.
    pub identity_files: Option<(PathBuf, PathBuf)>,
}

/// Why a daemon cannot be dialled.
#[derive(Debug, thiserror::Error)]
pub enum DialError {
    /// The address is malformed.
    #[error("{0} is not an address: write http://HOST:PORT, https://HOST:PORT or unix:PATH")]
    Address(String),
    /// The traffic would not be encrypted.
    #[error("a certificate is given, but {0} is not an https:// address: change the address, or drop the certificate")]
    Plaintext(String),
    /// There is nothing to check the server against.
    #[error("{0} needs --tls-ca, the authority that signed the server's certificate")]
    NoAuthority(String),
    /// A standby points to a leader that is less well guarded than itself.
    #[error("a standby points to {0}, which would drop TLS or leave the network: correct the leader's --advertise")]
    Downgrade(String),
    /// A file cannot be used.
    #[error(transparent)]
    File(#[from] FileError),
    /// The certificates or the key are malformed.
    #[error("cannot use the certificates: {0}")]
    Tls(String),
}

/// Adds the bearer token to each request.
#[derive(Clone, Debug)]
pub struct Bearer(Option<AsciiMetadataValue>);

impl Interceptor for Bearer {
    fn call(&mut self, mut request: Request<()>) -> Result<Request<()>, Status> {
        if let Some(value) = &self.0 {
            request.metadata_mut().insert("authorization", value.clone());
        }
        Ok(request)
    }
}

/// What the generated clients are built on.
pub type Connection = InterceptedService<Channel, Bearer>;

/// A daemon's address, and all that is needed to talk to it.
#[derive(Clone, Debug)]
pub struct Dialer {
    url: String,
    endpoint: Endpoint,
    bearer: Bearer,
    tls: Option<Tls>,
}

impl Dialer {
    /// Checks the address and reads the files. A bare `HOST:PORT` is `http://`, and a bare port is on localhost.
    pub fn new(address: &str, credentials: &Credentials) -> Result<Self, DialError> {
        let (url, endpoint) = endpoint(address)?;
        let tls = match (is_https(&endpoint), &credentials.ca_file) {
            (true, Some(ca_file)) => Some(tls(ca_file, credentials)?),
            (true, None) => return Err(DialError::NoAuthority(url)),
            (false, ca) if ca.is_some() || credentials.identity_files.is_some() => {
                return Err(DialError::Plaintext(url));
            }
            (false, _) => None,
        };
        let token = credentials.token_file.as_deref().map(Secret::read).transpose()?;
        let bearer = token.map(|token| {
            let mut value: AsciiMetadataValue = format!("Bearer {}", token.expose()).parse().expect("it is ASCII");
            value.set_sensitive(true);
            value
        });
        Ok(Self { url, endpoint, bearer: Bearer(bearer), tls })
    }

    /// One for each of some addresses with commas between.
    pub fn several(addresses: &str, credentials: &Credentials) -> Result<Vec<Self>, DialError> {
        // A socket's path may have a comma of its own.
        let is_one = addresses.starts_with("unix:") && !addresses.contains(",unix:") && !addresses.contains(",http");
        addresses.splitn(if is_one { 1 } else { usize::MAX }, ',').map(|it| Self::new(it.trim(), credentials)).collect()
    }

    /// The leader that this coordinator points to, with the same credentials. A pointer may not drop TLS.
    pub fn follow(&self, leader: &str) -> Result<Self, DialError> {
        let (url, endpoint) = endpoint(leader)?;
        match (self.tls.is_some(), is_https(&endpoint)) {
            (true, false) => Err(DialError::Downgrade(url)),
            (false, true) => Err(DialError::NoAuthority(url)),
            _ if url.starts_with("unix:") && !self.url.starts_with("unix:") => Err(DialError::Downgrade(url)),
            _ => Ok(Self { url, endpoint, ..self.clone() }),
        }
    }

    /// The address.
    pub fn url(&self) -> &str {
        &self.url
    }

    /// A connection that dials when it is first used, and again after a failure.
    pub fn dial(&self) -> Connection {
        let mut tcp = HttpConnector::new_with_resolver(tower::service_fn(|name: Name| resolve(name.to_string())));
        tcp.enforce_http(false);
        tcp.set_nodelay(true);
        tcp.set_connect_timeout(Some(CONNECT_TIMEOUT));
        let kept_alive = |to: Endpoint| to.http2_keep_alive_interval(KEEP_ALIVE).keep_alive_timeout(KEEP_ALIVE);
        let channel = match self.tls.clone() {
            None if self.url.starts_with("unix:") => kept_alive(self.endpoint.clone()).connect_lazy(),
            None => kept_alive(self.endpoint.clone()).connect_with_connector_lazy(tcp),
            Some(tls) => {
                let uri = self.endpoint.uri().clone();
                // Where tonic has TLS of its own, it would add that to an https:// endpoint.
                let endpoint = Endpoint::from_static("http://unused.invalid").origin(uri.clone());
                kept_alive(endpoint).connect_with_connector_lazy(tower::service_fn(move |_: Uri| {
                    let (tls, uri, dialled) = (tls.clone(), uri.clone(), tcp.clone().oneshot(uri.clone()));
                    async move {
                        let stream = tls.shake_hands(uri.host().unwrap_or_default(), dialled.await?.into_inner());
                        Ok::<_, Failure>(TokioIo::new(stream.await?))
                    }
                }))
            }
        };
        InterceptedService::new(channel, self.bearer.clone())
    }
}

/// Puts localhost before a bare port. The resolver would take the number for an IPv4 address.
pub fn with_host(address: &str) -> String {
    let port = address.trim().trim_end_matches('/');
    let is_port = !port.is_empty() && port.bytes().all(|byte| byte.is_ascii_digit());
    if is_port { format!("localhost:{port}") } else { address.to_owned() }
}

fn is_https(endpoint: &Endpoint) -> bool {
    endpoint.uri().scheme_str() == Some("https")
}

fn endpoint(address: &str) -> Result<(String, Endpoint), DialError> {
    let is_unix = address.starts_with("unix:");
    let url = match address.split_once("://") {
        _ if is_unix => address.to_owned(),
        Some((scheme, rest)) => format!("{scheme}://{}", with_host(rest)),
        None => format!("http://{}", with_host(address)),
    };
    let is_plain = |endpoint: &Endpoint| {
        let uri = endpoint.uri();
        let has_host = uri.authority().is_some_and(|it| !it.host().is_empty() && !it.as_str().contains('@'));
        // A port that is out of range would be taken for none.
        let has_bad_port =
            uri.port().is_none() && uri.authority().is_some_and(|it| it.as_str().trim_end_matches(':') != it.host());
        matches!(uri.scheme_str(), Some("http" | "https")) && has_host && !has_bad_port && uri.path() == "/"
    };
    let endpoint = Endpoint::from_shared(url.clone()).ok().filter(|endpoint| is_unix || is_plain(endpoint));
    let endpoint = endpoint.ok_or_else(|| DialError::Address(quoted(address)))?;
    Ok((url, endpoint))
}

/// Checks an address that others are to be pointed to, and returns it in full.
pub fn check_pointer(address: &str) -> Result<String, DialError> {
    endpoint(address).map(|(url, _)| url.trim_end_matches('/').to_owned())
}

/// The leader that a standby names in its refusal.
pub fn pointer(status: &Status) -> Option<&str> {
    status.metadata().get(LEADER_HEADER)?.to_str().ok()
}

fn tls(ca_file: &Path, credentials: &Credentials) -> Result<Tls, DialError> {
    let identity = match &credentials.identity_files {
        Some((certificate, key)) => Some((read_small(certificate)?, read_small(key)?)),
        None => None,
    };
    Tls::new(&read_small(ca_file)?, identity).map_err(|error| DialError::Tls(root_cause(&*error)))
}

/// What the transport says for the usual mistakes with TLS, and what they mean.
const TLS_MISTAKES: [(&str, &str); 5] = [
    ("frame with invalid size", "the daemon seems to speak TLS: use https:// and --tls-ca"),
    ("InvalidContentType", "the daemon does not speak TLS: use http://"),
    ("CaUsedAsEndEntity", "the daemon's certificate is an authority's own: give it one that an authority has signed"),
    ("UnsupportedCertVersion", "a certificate is not X.509 version 3: sign it with a subjectAltName"),
    ("UnknownIssuer", "the daemon's certificate is not signed by the authority in --tls-ca"),
];

/// The innermost error, which is the one that says what happened.
fn root_cause(error: &dyn Error) -> String {
    let Some(source) = error.source() else {
        let cause = error.to_string();
        return TLS_MISTAKES
            .iter()
            .find(|(sign, _)| cause.contains(sign))
            .map_or(cause, |&(_, meaning)| meaning.into());
    };
    root_cause(source)
}

/// What went wrong with a call, in a few words.
pub fn describe(status: &Status) -> String {
    status.source().map_or_else(|| status.message().to_owned(), root_cause)
}

/// Whether the call failed on the way, as opposed to being answered with an error.
pub fn is_transport(status: &Status) -> bool {
    status.source().is_some()
}

/// Sends one batch, on a stream of its own.
pub async fn send_batch(player: &mut PlayerClient<Connection>, batch: BatchRequest) -> Result<Vec<Answer>, Status> {
    let response = player.batch(stream::iter([batch])).await?.into_inner().message().await?;
    Ok(response.ok_or_else(|| Status::unavailable("the player stopped before it answered"))?.answers)
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Only reads the addresses, and dials nothing.
    fn urls(addresses: &str) -> Result<Vec<String>, DialError> {
        Ok(Dialer::several(addresses, &Credentials::default())?.into_iter().map(|dialer| dialer.url).collect())
    }

    #[test]
    fn a_bare_port_is_on_localhost() {
        for address in ["7401", " 7401", "7401/", "http://7401", "localhost:7401"] {
            assert_eq!(urls(address).unwrap(), ["http://localhost:7401"]);
        }
        assert_eq!(urls("7400, [::1]:7410,c3").unwrap(), ["http://localhost:7400", "http://[::1]:7410", "http://c3"]);
        assert_eq!(urls("unix:7401").unwrap(), ["unix:7401"]);
        assert_eq!(check_pointer("7400").unwrap(), "http://localhost:7400");
        assert_eq!(["7401", "0.0.0.0:7401"].map(with_host), ["localhost:7401", "0.0.0.0:7401"]);
        for address in ["74010", "localhost:74010", ""] {
            assert!(matches!(urls(address), Err(DialError::Address(_))), "{address}");
        }
    }

    #[test]
    fn https_in_capitals_is_not_dialled_in_the_clear() {
        assert!(matches!(urls("HTTPS://localhost:7400"), Err(DialError::NoAuthority(_))));
    }
}
