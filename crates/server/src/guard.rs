//! Who may call what. Every request passes here before it is routed, whether it is gRPC or HTTP.

use std::net::IpAddr;
use std::sync::Arc;

use axum::http::uri::Authority;
use axum::http::{HeaderValue, Method, Request, StatusCode, Version, header};
use axum::response::{IntoResponse, Response};
use tonic::Status;

use crate::http::{Failure, Page};
use tallyline_wire::Secret;

/// The route that gateways ask with their own client's headers.
const FORWARD_AUTH: &str = "/v1/forward-auth";

/// A caller that showed a valid certificate.
#[derive(Clone, Debug)]
pub struct Peer {
    pub(crate) names: Arc<[String]>,
}

impl Peer {
    /// Whether the certificate has exactly this DNS name. A wildcard would let one player speak for another.
    pub fn is_named(&self, name: &str) -> bool {
        self.names.iter().any(|own| own == name)
    }
}

/// The credentials that a port asks for.
#[derive(Clone, Debug, Default)]
pub struct Guard {
    api_token: Option<Secret>,
    link_token: Option<Secret>,
    front_page: Option<Page>,
    pub(crate) needs_certificate: bool,
    pub(crate) needs_loopback_host: bool,
}

impl Guard {
    /// Asks for `api_token` on every route but the health checks.
    pub fn new(api_token: Option<Secret>) -> Self {
        Self { api_token, ..Self::default() }
    }

    /// For a coordinator: the link asks for its own token, and `/` is refused with a page that can ask for the other.
    pub fn with_link(self, link_token: Option<Secret>, front_page: Page) -> Self {
        Self { link_token, front_page: Some(front_page), ..self }
    }

    /// The answer to a request that `status` refuses.
    pub(crate) fn refuse(&self, head: &Head<'_>, status: Status, is_grpc: bool) -> Response {
        match self.front_page {
            // A refusal in gRPC has the status 200, which a gateway would take for a yes.
            _ if is_grpc && head.path != FORWARD_AUTH => status.into_http(),
            Some(page) if status.code() == tonic::Code::Unauthenticated && head.path == "/" => {
                (StatusCode::UNAUTHORIZED, [(header::WWW_AUTHENTICATE, "Bearer")], page).into_response()
            }
            _ => Failure::from(status).into_response(),
        }
    }

    /// Whether the request may go on, and if so, whether its caller has every credential that the port asks for.
    pub(crate) fn check(&self, head: &Head<'_>, peer: Option<&Peer>) -> Result<bool, Status> {
        if !head.has_one_host {
            return Err(Status::invalid_argument("a request must have one Host header"));
        }
        let is_health = matches!(head.path, "/healthz" | "/readyz") || head.path.starts_with("/grpc.health.v1.Health/");
        match self.refusal(head, peer) {
            Some(status) if !is_health => Err(status),
            refusal => Ok(refusal.is_none()),
        }
    }

    fn refusal(&self, head: &Head<'_>, peer: Option<&Peer>) -> Option<Status> {
        let token = if head.path.starts_with("/tallyline.v1.Link/") { &self.link_token } else { &self.api_token };
        // A page cannot know a token, so with one the Host may be whatever a proxy in front makes it.
        // Nor can a browser speak HTTP/2 without TLS.
        if self.needs_loopback_host && token.is_none() && !head.is_http2 && !head.host.is_none_or(is_loopback) {
            Some(Status::permission_denied("with no token, the Host must be localhost or a loopback address"))
        } else if head.is_from_other_origin() {
            Some(Status::permission_denied("a web page from another origin may not call this daemon"))
        } else if self.needs_certificate && peer.is_none() {
            Some(Status::unauthenticated("a client certificate is required"))
        } else {
            let token = token.as_ref()?;
            match head.bearer() {
                Some(given) if token.matches(given) => None,
                Some(_) => Some(Status::unauthenticated("the token is wrong")),
                None => Some(Status::unauthenticated("a token is required: send it as `Authorization: Bearer TOKEN`")),
            }
        }
    }
}

/// All that the guard looks at in a request.
#[derive(Clone, Copy)]
pub(crate) struct Head<'a> {
    pub method: &'a Method,
    pub path: &'a str,
    pub is_http2: bool,
    /// Or none, where its version of HTTP allows that.
    pub has_one_host: bool,
    pub host: Option<&'a [u8]>,
    pub authorization: Option<&'a [u8]>,
    pub origin: Option<&'a [u8]>,
    pub fetch_site: Option<&'a [u8]>,
}

impl<'a> Head<'a> {
    pub fn of<B>(request: &'a Request<B>) -> Self {
        let header = |name| request.headers().get(name).map(HeaderValue::as_bytes);
        Self {
            method: request.method(),
            path: request.uri().path(),
            is_http2: request.version() == Version::HTTP_2,
            has_one_host: match request.headers().get_all(header::HOST).iter().count() {
                0 => request.version() != Version::HTTP_11,
                count => count == 1,
            },
            host: request.uri().authority().map(|authority| authority.as_str().as_bytes()).or_else(|| header("host")),
            authorization: header("authorization"),
            origin: header("origin"),
            fetch_site: header("sec-fetch-site"),
        }
    }

    fn bearer(&self) -> Option<&[u8]> {
        let (scheme, token) = self.authorization?.split_at_checked(7)?;
        scheme.eq_ignore_ascii_case(b"bearer ").then(|| token.trim_ascii())
    }

    /// Browsers say where a request comes from, and a page cannot hide that. Other clients say nothing.
    fn is_from_other_origin(&self) -> bool {
        // That route counts nothing without a header of ours, which a browser sends only where an answer allows it.
        if self.path == FORWARD_AUTH {
            return false;
        }
        if let Some(site) = self.fetch_site {
            let follows_link = self.method == Method::GET && self.path == "/";
            return !(site == b"same-origin" || site == b"none" || follows_link);
        }
        self.origin.is_some_and(|origin| {
            let origin = origin.strip_prefix(b"http://").or_else(|| origin.strip_prefix(b"https://"));
            origin.is_none() || origin != self.host
        })
    }
}

fn is_loopback(host: &[u8]) -> bool {
    // The usual case, without parsing.
    if host.strip_prefix(b"127.0.0.1:").is_some_and(|port| port.iter().all(u8::is_ascii_digit)) {
        return true;
    }
    Authority::try_from(host).is_ok_and(|authority| {
        let name = authority.host().trim_matches(['[', ']']);
        name.eq_ignore_ascii_case("localhost") || name.parse().is_ok_and(|ip: IpAddr| ip.to_canonical().is_loopback())
    })
}
