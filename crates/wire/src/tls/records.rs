//! Records under AES-GCM, as RFC 8446 frames them for TLS 1.3 and RFC 5288 for TLS 1.2.

use ring::aead::{self, Aad, LessSafeKey, UnboundKey};
use tokio_rustls::rustls::crypto::cipher::{
    AeadKey, InboundOpaqueMessage, InboundPlainMessage, Iv, KeyBlockShape, MessageDecrypter, MessageEncrypter, Nonce,
    OutboundOpaqueMessage, OutboundPlainMessage, PrefixedPayload, Tls12AeadAlgorithm, Tls13AeadAlgorithm,
    UnsupportedOperationError, make_tls12_aad, make_tls13_aad,
};
use tokio_rustls::rustls::{ConnectionTrafficSecrets, ContentType, Error, ProtocolVersion};

const TAG_BYTES: usize = 16;
const MAX_PLAIN_BYTES: usize = 1 << 14;

/// In TLS 1.2 a nonce is a salt from the handshake, and then a part that leads the record.
const SALT_BYTES: usize = 4;
const EXPLICIT_BYTES: usize = 8;

type Extracted = Result<ConnectionTrafficSecrets, UnsupportedOperationError>;

pub(super) struct Gcm(pub &'static aead::Algorithm);

impl Gcm {
    fn key(&self, key: &AeadKey) -> LessSafeKey {
        LessSafeKey::new(UnboundKey::new(self.0, key.as_ref()).expect("rustls asks how long a key is"))
    }
}

impl Tls13AeadAlgorithm for Gcm {
    fn encrypter(&self, key: AeadKey, iv: Iv) -> Box<dyn MessageEncrypter> {
        Box::new(Tls13(self.key(&key), iv))
    }

    fn decrypter(&self, key: AeadKey, iv: Iv) -> Box<dyn MessageDecrypter> {
        Box::new(Tls13(self.key(&key), iv))
    }

    fn key_len(&self) -> usize {
        self.0.key_len()
    }

    fn extract_keys(&self, _: AeadKey, _: Iv) -> Extracted {
        Err(UnsupportedOperationError)
    }
}

impl Tls12AeadAlgorithm for Gcm {
    fn encrypter(&self, key: AeadKey, salt: &[u8], explicit: &[u8]) -> Box<dyn MessageEncrypter> {
        Box::new(Tls12(self.key(&key), Iv::copy(&[salt, explicit].concat())))
    }

    fn decrypter(&self, key: AeadKey, salt: &[u8]) -> Box<dyn MessageDecrypter> {
        Box::new(Tls12(self.key(&key), Iv::copy(&[salt, &[0; EXPLICIT_BYTES]].concat())))
    }

    fn key_block_shape(&self) -> KeyBlockShape {
        KeyBlockShape { enc_key_len: self.0.key_len(), fixed_iv_len: SALT_BYTES, explicit_nonce_len: EXPLICIT_BYTES }
    }

    fn extract_keys(&self, _: AeadKey, _: &[u8], _: &[u8]) -> Extracted {
        Err(UnsupportedOperationError)
    }
}

/// Encrypts `payload` from `start` on, and adds the tag.
fn seal(key: &LessSafeKey, nonce: Nonce, aad: &[u8], payload: &mut PrefixedPayload, start: usize) -> Result<(), Error> {
    let nonce = aead::Nonce::assume_unique_for_key(nonce.0);
    let tag = key.seal_in_place_separate_tag(nonce, Aad::from(aad), &mut payload.as_mut()[start..]);
    payload.extend_from_slice(tag.map_err(|_| Error::EncryptError)?.as_ref());
    Ok(())
}

/// Decrypts `payload` from `start` on, to its front. Returns the length of the plain text.
fn open(key: &LessSafeKey, nonce: Nonce, aad: &[u8], payload: &mut [u8], start: usize) -> Result<usize, Error> {
    let plain = key.open_within(aead::Nonce::assume_unique_for_key(nonce.0), Aad::from(aad), payload, start..);
    plain.map(|plain| plain.len()).map_err(|_| Error::DecryptError)
}

struct Tls13(LessSafeKey, Iv);

impl MessageEncrypter for Tls13 {
    fn encrypt(&mut self, message: OutboundPlainMessage<'_>, seq: u64) -> Result<OutboundOpaqueMessage, Error> {
        let length = self.encrypted_payload_len(message.payload.len());
        let mut payload = PrefixedPayload::with_capacity(length);
        payload.extend_from_chunks(&message.payload);
        payload.extend_from_slice(&[message.typ.into()]);
        seal(&self.0, Nonce::new(&self.1, seq), &make_tls13_aad(length), &mut payload, 0)?;
        Ok(OutboundOpaqueMessage::new(ContentType::ApplicationData, ProtocolVersion::TLSv1_2, payload))
    }

    fn encrypted_payload_len(&self, length: usize) -> usize {
        length + 1 + TAG_BYTES
    }
}

impl MessageDecrypter for Tls13 {
    fn decrypt<'a>(
        &mut self,
        mut record: InboundOpaqueMessage<'a>,
        seq: u64,
    ) -> Result<InboundPlainMessage<'a>, Error> {
        let aad = make_tls13_aad(record.payload.len());
        let length = open(&self.0, Nonce::new(&self.1, seq), &aad, &mut record.payload, 0)?;
        record.payload.truncate(length);
        record.into_tls13_unpadded_message()
    }
}

struct Tls12(LessSafeKey, Iv);

impl MessageEncrypter for Tls12 {
    fn encrypt(&mut self, message: OutboundPlainMessage<'_>, seq: u64) -> Result<OutboundOpaqueMessage, Error> {
        let (nonce, length) = (Nonce::new(&self.1, seq), message.payload.len());
        let mut payload = PrefixedPayload::with_capacity(self.encrypted_payload_len(length));
        payload.extend_from_slice(&nonce.0[SALT_BYTES..]);
        payload.extend_from_chunks(&message.payload);
        seal(&self.0, nonce, &make_tls12_aad(seq, message.typ, message.version, length), &mut payload, EXPLICIT_BYTES)?;
        Ok(OutboundOpaqueMessage::new(message.typ, message.version, payload))
    }

    fn encrypted_payload_len(&self, length: usize) -> usize {
        EXPLICIT_BYTES + length + TAG_BYTES
    }
}

impl MessageDecrypter for Tls12 {
    fn decrypt<'a>(
        &mut self,
        mut record: InboundOpaqueMessage<'a>,
        seq: u64,
    ) -> Result<InboundPlainMessage<'a>, Error> {
        let length = record.payload.len().checked_sub(EXPLICIT_BYTES + TAG_BYTES).ok_or(Error::DecryptError)?;
        let explicit = u64::from_be_bytes(*record.payload.first_chunk().expect("its length is checked"));
        let aad = make_tls12_aad(seq, record.typ, record.version, length);
        if open(&self.0, Nonce::new(&self.1, explicit), &aad, &mut record.payload, EXPLICIT_BYTES)? > MAX_PLAIN_BYTES {
            return Err(Error::PeerSentOversizedRecord);
        }
        record.payload.truncate(length);
        Ok(record.into_plain_message())
    }
}
