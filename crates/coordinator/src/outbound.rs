//! Calling other programs: which authorities are trusted, and which proxy is in the way.

use std::path::Path;
use std::time::Duration;

use hyper_util::client::proxy::matcher::Matcher;
use tokio_rustls::rustls::crypto;
use tokio_rustls::rustls::pki_types::CertificateDer;
use tokio_rustls::rustls::pki_types::pem::PemObject;
use ureq::ProxyProtocol;
use ureq::http::Uri;
use ureq::tls::{Certificate, TlsConfig};

pub(crate) type Roots = Vec<CertificateDer<'static>>;

/// The first of these variables that is set and not empty.
pub(crate) fn variable(names: &[&str]) -> Option<String> {
    names.iter().find_map(|name| std::env::var(name).ok().filter(|value| !value.is_empty()))
}

pub(crate) fn read_pem<T: PemObject>(path: &Path) -> Result<Vec<T>, String> {
    let pem = tallyline_wire::read_small(path).map_err(|error| error.to_string())?;
    let items: Vec<_> = T::pem_slice_iter(&pem).flatten().collect();
    if items.is_empty() {
        Err(format!("cannot use {path:?}: it does not hold what it should in PEM"))
    } else {
        Ok(items)
    }
}

/// The authorities in `ca_file`. Without one, Mozilla's list, and the system's or those that `SSL_CERT_FILE` names.
pub(crate) fn roots(ca_file: Option<&Path>) -> Result<Roots, String> {
    let usual = || [webpki_root_certs::TLS_SERVER_ROOT_CERTS, &rustls_native_certs::load_native_certs().certs].concat();
    ca_file.map_or_else(|| Ok(usual()), read_pem)
}

/// Reads an `http://` or `https://` address. Its errors do not quote it, since it often holds a secret.
pub(crate) fn parse_url(text: &str) -> Result<Uri, String> {
    let is_http =
        |url: &Uri| matches!(url.scheme_str(), Some("http" | "https")) && url.host().is_some_and(|it| !it.is_empty());
    let url: Uri = text.parse().ok().filter(is_http).ok_or("the url must be a valid http:// or https:// address")?;
    let after_host = url.authority().and_then(|it| it.as_str().rsplit(['@', ']']).next()?.split_once(':'));
    match after_host.map(|(_, port)| port).filter(|port| !port.is_empty()).map(str::parse::<u16>) {
        None | Some(Ok(1..)) => Ok(url),
        Some(_) => Err("the url's port must be a number from 1 to 65535".to_owned()),
    }
}

/// A client for `url`. It follows no redirect, and takes any status for an answer.
pub(crate) fn agent(url: &Uri, roots: &Roots, timeout: Duration) -> ureq::Agent {
    let roots = roots.iter().map(|root| Certificate::from_der(root).to_owned());
    #[allow(deprecated, reason = "ring is the binary's one provider")]
    let tls = TlsConfig::builder().unversioned_rustls_crypto_provider(crypto::ring::default_provider().into());
    let config = ureq::Agent::config_builder()
        .tls_config(tls.root_certs(roots.into()).build())
        .timeout_global(Some(timeout))
        .max_redirects(0)
        .http_status_as_error(false)
        .proxy(proxy(url))
        .user_agent(concat!("tallyline/", env!("CARGO_PKG_VERSION")));
    config.build().into()
}

/// The variable is set for every program on a machine, so one that is of no use here stops nothing.
fn proxy(url: &Uri) -> Option<ureq::Proxy> {
    let address = variable(&["HTTPS_PROXY", "https_proxy"])?;
    let exceptions = variable(&["NO_PROXY", "no_proxy"]).unwrap_or_default();
    if exceptions.trim() == "*" {
        return None;
    }
    Matcher::builder().https(&*address).no(exceptions).build().intercept(url)?;
    let is_http = |proxy: &ureq::Proxy| matches!(proxy.protocol(), ProxyProtocol::Http | ProxyProtocol::Https);
    let proxy = ureq::Proxy::new(&address).ok().filter(is_http);
    if proxy.is_none() {
        tracing::warn!("HTTPS_PROXY is ignored, since it is not an http:// or https:// address");
    }
    proxy
}
