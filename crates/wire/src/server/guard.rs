//! Who may call what. Every request passes here before it is routed, whether it is gRPC or HTTP.

use std::net::IpAddr;
use std::sync::Arc;

use axum::http::uri::Authority;
use axum::http::{HeaderValue, Method, Request, StatusCode, header};
use axum::response::{IntoResponse, Response};
use tonic::Status;

use super::http::{Failure, Page};
use crate::Secret;

/// A caller that showed a valid certificate.
#[derive(Clone, Debug)]
pub struct Peer {
    pub(super) names: Arc<[String]>,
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
    pub(super) needs_certificate: bool,
    pub(super) needs_loopback_host: bool,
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

    pub(super) fn check<B>(
        &self,
        request: &Request<B>,
        peer: Option<&Peer>,
        is_grpc: bool,
    ) -> Result<(), Box<Response>> {
        self.refusal(request, peer).map_or(Ok(()), |status| {
            Err(Box::new(match self.front_page {
                _ if is_grpc => status.into_http(),
                Some(page) if status.code() == tonic::Code::Unauthenticated && request.uri().path() == "/" => {
                    (StatusCode::UNAUTHORIZED, [(header::WWW_AUTHENTICATE, "Bearer")], page).into_response()
                }
                _ => Failure::from(status).into_response(),
            }))
        })
    }

    fn refusal<B>(&self, request: &Request<B>, peer: Option<&Peer>) -> Option<Status> {
        let path = request.uri().path();
        if matches!(path, "/healthz" | "/readyz") || path.starts_with("/grpc.health.v1.Health/") {
            return None;
        }
        let token = if path.starts_with("/tallyline.v1.Link/") { &self.link_token } else { &self.api_token };
        // A page cannot know a token, so with one the Host may be whatever a proxy in front makes it.
        if self.needs_loopback_host && token.is_none() && !host(request).is_none_or(is_loopback) {
            Some(Status::permission_denied("with no token, the Host must be localhost or a loopback address"))
        } else if is_from_other_origin(request) {
            Some(Status::permission_denied("a web page from another origin may not call this daemon"))
        } else if self.needs_certificate && peer.is_none() {
            Some(Status::unauthenticated("a client certificate is required"))
        } else {
            let token = token.as_ref()?;
            match bearer(request) {
                Some(given) if token.matches(given) => None,
                Some(_) => Some(Status::unauthenticated("the token is wrong")),
                None => Some(Status::unauthenticated("a token is required: send it as `Authorization: Bearer TOKEN`")),
            }
        }
    }
}

fn bearer<B>(request: &Request<B>) -> Option<&[u8]> {
    let (scheme, token) = request.headers().get(header::AUTHORIZATION)?.as_bytes().split_at_checked(7)?;
    scheme.eq_ignore_ascii_case(b"bearer ").then(|| token.trim_ascii())
}

fn host<B>(request: &Request<B>) -> Option<&[u8]> {
    let in_uri = request.uri().authority().map(|authority| authority.as_str().as_bytes());
    in_uri.or_else(|| request.headers().get(header::HOST).map(HeaderValue::as_bytes))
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

/// Browsers say where a request comes from, and a page cannot hide that. Other clients say nothing.
fn is_from_other_origin<B>(request: &Request<B>) -> bool {
    let headers = request.headers();
    if let Some(site) = headers.get("sec-fetch-site") {
        let follows_link = request.method() == Method::GET && request.uri().path() == "/";
        return !(site == "same-origin" || site == "none" || follows_link);
    }
    headers.get(header::ORIGIN).is_some_and(|origin| {
        let origin = origin.as_bytes();
        let origin = origin.strip_prefix(b"http://").or_else(|| origin.strip_prefix(b"https://"));
        origin.is_none() || origin != host(request)
    })
}
