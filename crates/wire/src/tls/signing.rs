//! Checking a server's signatures, and making the client's.

use std::sync::Arc;

use ring::rand::SystemRandom;
use ring::signature::{self, EcdsaKeyPair, Ed25519KeyPair, KeyPair, RsaKeyPair};
use tokio_rustls::rustls::SignatureScheme::{
    self, ECDSA_NISTP256_SHA256, ECDSA_NISTP384_SHA384, ED25519, RSA_PKCS1_SHA256, RSA_PKCS1_SHA384, RSA_PKCS1_SHA512,
    RSA_PSS_SHA256, RSA_PSS_SHA384, RSA_PSS_SHA512,
};
use tokio_rustls::rustls::crypto::{KeyProvider, WebPkiSupportedAlgorithms};
use tokio_rustls::rustls::pki_types::{AlgorithmIdentifier, PrivateKeyDer, SubjectPublicKeyInfoDer, alg_id};
use tokio_rustls::rustls::sign::{Signer, SigningKey, public_key_to_spki};
use tokio_rustls::rustls::{Error, SignatureAlgorithm};
use webpki::ring as verifiers;

pub(super) const CURVE_SCHEMES: &[SignatureScheme] = &[ED25519, ECDSA_NISTP384_SHA384, ECDSA_NISTP256_SHA256];
pub(super) const RSA_SCHEMES: &[SignatureScheme] =
    &[RSA_PSS_SHA512, RSA_PSS_SHA384, RSA_PSS_SHA256, RSA_PKCS1_SHA512, RSA_PKCS1_SHA384, RSA_PKCS1_SHA256];

pub(super) static VERIFIERS: WebPkiSupportedAlgorithms = WebPkiSupportedAlgorithms {
    all: webpki::ALL_VERIFICATION_ALGS,
    // TLS 1.3 takes only the first of each list, and 1.2 does not tie a hash to a curve.
    mapping: &[
        (ECDSA_NISTP384_SHA384, &[verifiers::ECDSA_P384_SHA384, verifiers::ECDSA_P256_SHA384]),
        (ECDSA_NISTP256_SHA256, &[verifiers::ECDSA_P256_SHA256, verifiers::ECDSA_P384_SHA256]),
        (ED25519, &[verifiers::ED25519]),
        (RSA_PSS_SHA512, &[verifiers::RSA_PSS_2048_8192_SHA512_LEGACY_KEY]),
        (RSA_PSS_SHA384, &[verifiers::RSA_PSS_2048_8192_SHA384_LEGACY_KEY]),
        (RSA_PSS_SHA256, &[verifiers::RSA_PSS_2048_8192_SHA256_LEGACY_KEY]),
        (RSA_PKCS1_SHA512, &[verifiers::RSA_PKCS1_2048_8192_SHA512]),
        (RSA_PKCS1_SHA384, &[verifiers::RSA_PKCS1_2048_8192_SHA384]),
        (RSA_PKCS1_SHA256, &[verifiers::RSA_PKCS1_2048_8192_SHA256]),
    ],
};

#[derive(Debug)]
pub(super) struct Loader;

impl KeyProvider for Loader {
    fn load_private_key(&self, der: PrivateKeyDer<'static>) -> Result<Arc<dyn SigningKey>, Error> {
        let bytes = der.secret_der();
        let key = |pair, scheme, id| Key { pair: Arc::new(pair), scheme, id };
        let ecdsa = |algorithm, scheme, id: AlgorithmIdentifier| {
            let pkcs8 = if let PrivateKeyDer::Sec1(_) = der { &as_pkcs8(&id, bytes) } else { bytes };
            Some(key(Pair::Ecdsa(EcdsaKeyPair::from_pkcs8(algorithm, pkcs8, &SystemRandom::new()).ok()?), scheme, id))
        };
        let found = if let Ok(pair) = RsaKeyPair::from_pkcs8(bytes).or_else(|_| RsaKeyPair::from_der(bytes)) {
            Some(key(Pair::Rsa(pair), RSA_PSS_SHA256, alg_id::RSA_ENCRYPTION))
        } else if let Ok(pair) = Ed25519KeyPair::from_pkcs8_maybe_unchecked(bytes) {
            Some(key(Pair::Ed25519(pair), ED25519, alg_id::ED25519))
        } else {
            ecdsa(&signature::ECDSA_P256_SHA256_ASN1_SIGNING, ECDSA_NISTP256_SHA256, alg_id::ECDSA_P256).or_else(|| {
                ecdsa(&signature::ECDSA_P384_SHA384_ASN1_SIGNING, ECDSA_NISTP384_SHA384, alg_id::ECDSA_P384)
            })
        };
        Ok(Arc::new(found.ok_or_else(|| Error::General("the key is not RSA, P-256, P-384 or Ed25519".into()))?))
    }
}

/// ring reads a key on a curve only as PKCS #8: a sequence of the version 0, the curve, and the key in SEC 1.
fn as_pkcs8(curve: &[u8], sec1: &[u8]) -> Vec<u8> {
    // No key that ring takes needs more than one byte for a length, and ring refuses one whose length is cut.
    let item = |tag, body: &[u8]| match body.len() as u8 {
        length @ ..0x80 => [&[tag, length], body].concat(),
        length => [&[tag, 0x81, length], body].concat(),
    };
    item(0x30, &[item(0x02, &[0]), item(0x30, curve), item(0x04, sec1)].concat())
}

#[derive(Debug)]
enum Pair {
    Rsa(RsaKeyPair),
    Ecdsa(EcdsaKeyPair),
    Ed25519(Ed25519KeyPair),
}

#[derive(Clone, Debug)]
struct Key {
    pair: Arc<Pair>,
    scheme: SignatureScheme,
    id: AlgorithmIdentifier,
}

impl SigningKey for Key {
    fn choose_scheme(&self, offered: &[SignatureScheme]) -> Option<Box<dyn Signer>> {
        // A server that has only TLS 1.2 may lack PSS.
        let older = (self.scheme == RSA_PSS_SHA256).then_some(RSA_PKCS1_SHA256);
        let scheme = [self.scheme].into_iter().chain(older).find(|scheme| offered.contains(scheme))?;
        Some(Box::new(Self { scheme, ..self.clone() }))
    }

    fn public_key(&self) -> Option<SubjectPublicKeyInfoDer<'_>> {
        Some(match &*self.pair {
            Pair::Rsa(pair) => public_key_to_spki(&self.id, pair.public_key()),
            Pair::Ecdsa(pair) => public_key_to_spki(&self.id, pair.public_key()),
            Pair::Ed25519(pair) => public_key_to_spki(&self.id, pair.public_key()),
        })
    }

    fn algorithm(&self) -> SignatureAlgorithm {
        match *self.pair {
            Pair::Rsa(_) => SignatureAlgorithm::RSA,
            Pair::Ecdsa(_) => SignatureAlgorithm::ECDSA,
            Pair::Ed25519(_) => SignatureAlgorithm::ED25519,
        }
    }
}

impl Signer for Key {
    fn sign(&self, message: &[u8]) -> Result<Vec<u8>, Error> {
        let signed = match &*self.pair {
            Pair::Rsa(pair) => {
                let is_pss = self.scheme == RSA_PSS_SHA256;
                let padding: &dyn signature::RsaEncoding =
                    if is_pss { &signature::RSA_PSS_SHA256 } else { &signature::RSA_PKCS1_SHA256 };
                let mut signed = vec![0; pair.public().modulus_len()];
                pair.sign(padding, &SystemRandom::new(), message, &mut signed).map(|()| signed)
            }
            Pair::Ecdsa(pair) => pair.sign(&SystemRandom::new(), message).map(|signed| signed.as_ref().to_vec()),
            Pair::Ed25519(pair) => Ok(pair.sign(message).as_ref().to_vec()),
        };
        signed.map_err(|_| Error::General("the key cannot sign".into()))
    }

    fn scheme(&self) -> SignatureScheme {
        self.scheme
    }
}
