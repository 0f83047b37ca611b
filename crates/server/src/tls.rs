//! TLS for a port.

use std::path::Path;
use std::sync::Arc;

use tokio_rustls::TlsAcceptor;
use tokio_rustls::rustls::pki_types::pem::PemObject;
use tokio_rustls::rustls::pki_types::{CertificateDer, PrivateKeyDer};
use tokio_rustls::rustls::server::WebPkiClientVerifier;
use tokio_rustls::rustls::{RootCertStore, ServerConfig, ServerConnection, crypto};

use crate::{Peer, PortOptions};
use tallyline_wire::FileError;
use tallyline_wire::read_small;

pub(crate) fn acceptor(options: &PortOptions) -> Result<Option<TlsAcceptor>, FileError> {
    let (Some(certificate_file), Some(key_file)) = (&options.tls_cert, &options.tls_key) else { return Ok(None) };
    #[allow(deprecated, reason = "ring builds with a C compiler alone, though it has no post-quantum key exchange")]
    let provider = Arc::new(crypto::ring::default_provider());
    let verifier = match &options.tls_client_ca {
        Some(path) => {
            let mut roots = RootCertStore::empty();
            roots.add_parsable_certificates(certificates(path)?);
            // Health checks come with no certificate, so it is the guard that insists on one.
            let verifier = WebPkiClientVerifier::builder_with_provider(roots.into(), provider.clone());
            verifier.allow_unauthenticated().build().map_err(|error| FileError::new(path, error))?
        }
        None => WebPkiClientVerifier::no_client_auth(),
    };
    let key = PrivateKeyDer::from_pem_slice(&read_small(key_file)?);
    let key = key.map_err(|_| FileError::new(key_file, "it holds no private key in PEM"))?;
    let mut config = ServerConfig::builder_with_provider(provider)
        .with_safe_default_protocol_versions()
        .expect("the provider supports them")
        .with_client_cert_verifier(verifier)
        .with_single_cert(certificates(certificate_file)?, key)
        .map_err(|error| FileError::new(key_file, format!("it is not the key of --tls-cert ({error})")))?;
    config.alpn_protocols = vec![b"h2".to_vec(), b"http/1.1".to_vec()];
    Ok(Some(Arc::new(config).into()))
}

fn certificates(path: &Path) -> Result<Vec<CertificateDer<'static>>, FileError> {
    let found = CertificateDer::pem_slice_iter(&read_small(path)?).collect::<Result<Vec<_>, _>>();
    found.ok().filter(|found| !found.is_empty()).ok_or_else(|| FileError::new(path, "it holds no certificate in PEM"))
}

/// The caller, if it showed a certificate. The handshake has already checked the signature.
pub(crate) fn peer(connection: &ServerConnection) -> Option<Peer> {
    let certificate = webpki::EndEntityCert::try_from(connection.peer_certificates()?.first()?).ok()?;
    Some(Peer { names: certificate.valid_dns_names().map(str::to_owned).collect() })
}
