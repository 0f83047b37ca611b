//! ring as a provider for rustls: which algorithms there are, and the hashes and key exchanges among them.

use ring::rand::SystemRandom;
use ring::{aead, agreement, digest, hmac};
use tokio_rustls::rustls::crypto::hash::{Context, Hash, HashAlgorithm, Output};
use tokio_rustls::rustls::crypto::hmac::{Hmac, Key, Tag};
use tokio_rustls::rustls::crypto::tls12::PrfUsingHmac;
use tokio_rustls::rustls::crypto::tls13::HkdfUsingHmac;
use tokio_rustls::rustls::crypto::{
    ActiveKeyExchange, CipherSuiteCommon, CryptoProvider, GetRandomFailed, KeyExchangeAlgorithm, SecureRandom,
    SharedSecret, SupportedKxGroup,
};
use tokio_rustls::rustls::{
    CipherSuite, Error, NamedGroup, PeerMisbehaved, SupportedCipherSuite, Tls12CipherSuite, Tls13CipherSuite,
};

use super::records::Gcm;
use super::signing::{self, Loader};

static SHA256: Sha = Sha(&hmac::HMAC_SHA256, HashAlgorithm::SHA256);
static SHA384: Sha = Sha(&hmac::HMAC_SHA384, HashAlgorithm::SHA384);

/// The suites with AES-GCM. The daemons speak TLS 1.3, and a proxy in front of one may have only 1.2.
macro_rules! suites {
    ($($sha:ident, $aes:ident: $name:ident, $($old_name:ident $schemes:ident),+;)+) => {
        [$(SupportedCipherSuite::Tls13(&Tls13CipherSuite {
            common: common(CipherSuite::$name, &$sha),
            hkdf_provider: &HkdfUsingHmac(&$sha),
            aead_alg: &Gcm(&aead::$aes),
            quic: None,
        }),
        $(SupportedCipherSuite::Tls12(&Tls12CipherSuite {
            common: common(CipherSuite::$old_name, &$sha),
            kx: KeyExchangeAlgorithm::ECDHE,
            sign: signing::$schemes,
            aead_alg: &Gcm(&aead::$aes),
            prf_provider: &PrfUsingHmac(&$sha),
        }),)+)+]
    };
}

static SUITES: [SupportedCipherSuite; 6] = suites! {
    SHA384, AES_256_GCM: TLS13_AES_256_GCM_SHA384,
        TLS_ECDHE_ECDSA_WITH_AES_256_GCM_SHA384 CURVE_SCHEMES, TLS_ECDHE_RSA_WITH_AES_256_GCM_SHA384 RSA_SCHEMES;
    SHA256, AES_128_GCM: TLS13_AES_128_GCM_SHA256,
        TLS_ECDHE_ECDSA_WITH_AES_128_GCM_SHA256 CURVE_SCHEMES, TLS_ECDHE_RSA_WITH_AES_128_GCM_SHA256 RSA_SCHEMES;
};

static GROUPS: [&dyn SupportedKxGroup; 3] = [
    &Group(NamedGroup::X25519, &agreement::X25519),
    &Group(NamedGroup::secp256r1, &agreement::ECDH_P256),
    &Group(NamedGroup::secp384r1, &agreement::ECDH_P384),
];

const fn common(suite: CipherSuite, hash_provider: &'static Sha) -> CipherSuiteCommon {
    // AES-GCM is safe for this many records under one key (RFC 8446, section 5.5).
    CipherSuiteCommon { suite, hash_provider, confidentiality_limit: 1 << 24 }
}

pub(super) fn ring() -> CryptoProvider {
    CryptoProvider {
        cipher_suites: SUITES.to_vec(),
        kx_groups: GROUPS.to_vec(),
        signature_verification_algorithms: signing::VERIFIERS,
        secure_random: &Random,
        key_provider: &Loader,
    }
}

#[derive(Debug)]
struct Random;

impl SecureRandom for Random {
    fn fill(&self, bytes: &mut [u8]) -> Result<(), GetRandomFailed> {
        getrandom::fill(bytes).map_err(|_| GetRandomFailed)
    }
}

struct Sha(&'static hmac::Algorithm, HashAlgorithm);

impl Hash for Sha {
    fn start(&self) -> Box<dyn Context> {
        Box::new(Hashing(digest::Context::new(self.0.digest_algorithm())))
    }

    fn hash(&self, data: &[u8]) -> Output {
        Output::new(digest::digest(self.0.digest_algorithm(), data).as_ref())
    }

    fn output_len(&self) -> usize {
        self.0.digest_algorithm().output_len()
    }

    fn algorithm(&self) -> HashAlgorithm {
        self.1
    }
}

impl Hmac for Sha {
    fn with_key(&self, key: &[u8]) -> Box<dyn Key> {
        Box::new(HmacKey(hmac::Key::new(*self.0, key)))
    }

    fn hash_output_len(&self) -> usize {
        self.output_len()
    }
}

struct Hashing(digest::Context);

impl Context for Hashing {
    fn fork_finish(&self) -> Output {
        self.fork().finish()
    }

    fn fork(&self) -> Box<dyn Context> {
        Box::new(Self(self.0.clone()))
    }

    fn finish(self: Box<Self>) -> Output {
        Output::new(self.0.finish().as_ref())
    }

    fn update(&mut self, data: &[u8]) {
        self.0.update(data);
    }
}

struct HmacKey(hmac::Key);

impl Key for HmacKey {
    fn sign_concat(&self, first: &[u8], middle: &[&[u8]], last: &[u8]) -> Tag {
        let mut context = hmac::Context::with_key(&self.0);
        [first].iter().chain(middle).chain(&[last]).for_each(|part| context.update(part));
        Tag::new(context.sign().as_ref())
    }

    fn tag_len(&self) -> usize {
        self.0.algorithm().digest_algorithm().output_len()
    }
}

#[derive(Debug)]
struct Group(NamedGroup, &'static agreement::Algorithm);

impl SupportedKxGroup for Group {
    fn start(&self) -> Result<Box<dyn ActiveKeyExchange>, Error> {
        let secret = agreement::EphemeralPrivateKey::generate(self.1, &SystemRandom::new());
        let secret = secret.map_err(|_| GetRandomFailed)?;
        let public = secret.compute_public_key().map_err(|_| GetRandomFailed)?;
        Ok(Box::new(Exchange { group: self.0, secret, public }))
    }

    fn name(&self) -> NamedGroup {
        self.0
    }
}

struct Exchange {
    group: NamedGroup,
    secret: agreement::EphemeralPrivateKey,
    public: agreement::PublicKey,
}

impl ActiveKeyExchange for Exchange {
    fn complete(self: Box<Self>, peer: &[u8]) -> Result<SharedSecret, Error> {
        let peer = agreement::UnparsedPublicKey::new(self.secret.algorithm(), peer);
        agreement::agree_ephemeral(self.secret, &peer, |shared| SharedSecret::from(shared))
            .map_err(|_| PeerMisbehaved::InvalidKeyShare.into())
    }

    fn pub_key(&self) -> &[u8] {
        self.public.as_ref()
    }

    fn group(&self) -> NamedGroup {
        self.group
    }
}

#[cfg(test)]
mod tests {
    use std::io::{Read, Write};
    use std::sync::Arc;

    use tokio_rustls::rustls::pki_types::PrivateKeyDer;
    use tokio_rustls::rustls::server::WebPkiClientVerifier;
    use tokio_rustls::rustls::{
        ClientConfig, ClientConnection, Connection, RootCertStore, ServerConfig, ServerConnection, crypto,
    };

    use super::*;

    /// Both sides show the same certificate. The server has rustls's own provider.
    fn pair(ours: CryptoProvider, algorithm: &'static rcgen::SignatureAlgorithm) -> [Connection; 2] {
        let key = rcgen::KeyPair::generate_for(algorithm).unwrap();
        let certificate = rcgen::CertificateParams::new(["localhost".into()]).unwrap().self_signed(&key).unwrap();
        let (chain, key) = (vec![certificate.der().clone()], PrivateKeyDer::try_from(key.serialize_der()).unwrap());
        let mut roots = RootCertStore::empty();
        roots.add_parsable_certificates(chain.clone());

        #[allow(deprecated, reason = "it is the one that the daemons serve with")]
        let theirs = Arc::new(crypto::ring::default_provider());
        let verifier = WebPkiClientVerifier::builder_with_provider(roots.clone().into(), theirs.clone());
        let server = ServerConfig::builder_with_provider(theirs).with_safe_default_protocol_versions().unwrap();
        let server = server.with_client_cert_verifier(verifier.build().unwrap());
        let server = server.with_single_cert(chain.clone(), key.clone_key()).unwrap();
        let client = ClientConfig::builder_with_provider(ours.into()).with_safe_default_protocol_versions().unwrap();
        let client = client.with_root_certificates(roots).with_client_auth_cert(chain, key).unwrap();
        let client = ClientConnection::new(client.into(), "localhost".try_into().unwrap());
        [client.unwrap().into(), ServerConnection::new(server.into()).unwrap().into()]
    }

    fn pass(from: &mut Connection, to: &mut Connection, change: fn(&mut Vec<u8>)) -> Result<(), Error> {
        let mut bytes = Vec::new();
        while from.wants_write() {
            from.write_tls(&mut bytes).unwrap();
        }
        change(&mut bytes);
        let mut bytes = &bytes[..];
        while !bytes.is_empty() {
            to.read_tls(&mut bytes).unwrap();
            to.process_new_packets()?;
        }
        Ok(())
    }

    #[test]
    fn each_suite_group_and_key_works_with_rustls_and_a_changed_record_is_refused() {
        let keys = [&rcgen::PKCS_ED25519, &rcgen::PKCS_ECDSA_P256_SHA256, &rcgen::PKCS_ECDSA_P384_SHA384];
        // rcgen cannot make an RSA key.
        for suite in SUITES.into_iter().filter(|suite| !format!("{suite:?}").contains("RSA")) {
            for (group, key) in GROUPS.into_iter().zip(keys) {
                let ours = CryptoProvider { cipher_suites: vec![suite], kx_groups: vec![group], ..ring() };
                let [mut client, mut server] = pair(ours, key);
                client.writer().write_all(b"report").unwrap();
                server.writer().write_all(b"order").unwrap();
                for _ in 0..3 {
                    pass(&mut client, &mut server, |_| ()).unwrap();
                    pass(&mut server, &mut client, |_| ()).unwrap();
                }
                let (mut report, mut order) = ([0; 6], [0; 5]);
                server.reader().read_exact(&mut report).unwrap();
                client.reader().read_exact(&mut order).unwrap();
                assert_eq!((&report, &order), (b"report", b"order"));

                server.writer().write_all(b"order").unwrap();
                assert_eq!(pass(&mut server, &mut client, |bytes| bytes[15] ^= 1), Err(Error::DecryptError));
            }
        }
    }
}
