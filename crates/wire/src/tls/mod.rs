//! The client's side of TLS.
//!
//! Cargo shares rustls's features with the application that embeds the player, and the application's own
//! `ClientConfig::builder()` panics once they name two providers. So this crate names none. It uses the provider that
//! the process has installed, or else ring through the adapter in this folder.

mod provider;
mod records;
mod signing;

use std::error::Error;
use std::sync::Arc;

use tokio::net::TcpStream;
use tokio_rustls::TlsConnector;
use tokio_rustls::client::TlsStream;
use tokio_rustls::rustls::crypto::CryptoProvider;
use tokio_rustls::rustls::pki_types::pem::PemObject;
use tokio_rustls::rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName};
use tokio_rustls::rustls::{ClientConfig, RootCertStore};

pub(crate) type Failure = Box<dyn Error + Send + Sync>;

/// Whom a client trusts, and how it proves itself.
#[derive(Clone, Debug)]
pub(crate) struct Tls(Arc<ClientConfig>);

impl Tls {
    /// Takes the authority, and the client's certificate and key, as PEM.
    pub fn new(authority: &[u8], identity: Option<(Vec<u8>, Vec<u8>)>) -> Result<Self, Failure> {
        let certificates = |pem| CertificateDer::pem_slice_iter(pem).collect::<Result<Vec<_>, _>>();
        let mut roots = RootCertStore::empty();
        roots.add_parsable_certificates(certificates(authority)?);
        let provider = CryptoProvider::get_default().cloned().unwrap_or_else(|| provider::ring().into());
        let builder = ClientConfig::builder_with_provider(provider).with_safe_default_protocol_versions()?;
        let builder = builder.with_root_certificates(roots);
        let mut config = match &identity {
            Some((chain, key)) => {
                let key =
                    PrivateKeyDer::from_pem_slice(key).map_err(|_| "the key's file holds no private key in PEM")?;
                builder.with_client_auth_cert(certificates(chain)?, key)?
            }
            None => builder.with_no_client_auth(),
        };
        config.alpn_protocols = vec![b"h2".to_vec()];
        Ok(Self(Arc::new(config)))
    }

    /// `host` is written as in a URL.
    pub async fn shake_hands(&self, host: &str, stream: TcpStream) -> Result<TlsStream<TcpStream>, Failure> {
        let name = ServerName::try_from(host.trim_matches(['[', ']']).to_owned())?;
        let stream = TlsConnector::from(self.0.clone()).connect(name, stream).await?;
        let has_agreed = stream.get_ref().1.alpn_protocol().is_some();
        if has_agreed { Ok(stream) } else { Err("the server does not offer HTTP/2".into()) }
    }
}
