//! One upload's key, and what follows from it.

use std::sync::Arc;

use ring::{
    aead::{AES_256_GCM, Aad, LessSafeKey, NONCE_LEN, Nonce, UnboundKey},
    hmac,
    rand::{SecureRandom, SystemRandom},
};
use zeroize::Zeroizing;

use crate::error::Tampered;

pub(crate) const KEY_BYTES: usize = 32;

pub(crate) type KeyBytes = Zeroizing<[u8; KEY_BYTES]>;

/// It is used only to derive a key for each purpose.
#[derive(Clone)]
pub struct DataKey {
    pub(crate) bytes: KeyBytes,
    pub(crate) for_segments: Arc<LessSafeKey>,
}

impl DataKey {
    pub(crate) fn new(bytes: KeyBytes) -> Self {
        Self {
            for_segments: Arc::new(derive_cipher(&bytes, &[b"segments"])),
            bytes,
        }
    }

    pub(crate) fn random() -> Self {
        Self::new(random().into())
    }

    /// What stands for an MD5 in a record. It is the same for the same bytes, and says nothing else of them.
    pub fn hide_md5(&self, md5: [u8; 16]) -> [u8; 16] {
        let mut hidden = [0; 16];
        hidden.copy_from_slice(&derive(&self.bytes, &[b"md5", &md5]).as_ref()[..16]);
        hidden
    }

    pub fn seal_checksum(&self, value: &[u8]) -> Vec<u8> {
        let nonce = random();
        let sealed = seal(&self.for_checksums(), nonce, value);
        [&nonce[..], &sealed].concat()
    }

    pub fn open_checksum(&self, sealed: &[u8]) -> Result<Vec<u8>, Tampered> {
        let (&nonce, sealed) = sealed.split_first_chunk().ok_or(Tampered)?;
        Ok(open(&self.for_checksums(), nonce, sealed)?.to_vec())
    }

    fn for_checksums(&self) -> LessSafeKey {
        derive_cipher(&self.bytes, &[b"checksums"])
    }
}

pub(crate) fn random<const N: usize>() -> [u8; N] {
    let mut bytes = [0; N];
    SystemRandom::new()
        .fill(&mut bytes)
        .expect("the system gives random bytes");
    bytes
}

/// HMAC-SHA-256 of a purpose and what goes with it. No purpose is the start of another.
pub(crate) fn derive(key: &KeyBytes, purpose: &[&[u8]]) -> hmac::Tag {
    let mut context = hmac::Context::with_key(&hmac::Key::new(hmac::HMAC_SHA256, &key[..]));
    purpose.iter().for_each(|part| context.update(part));
    context.sign()
}

pub(crate) fn derive_cipher(key: &KeyBytes, purpose: &[&[u8]]) -> LessSafeKey {
    LessSafeKey::new(UnboundKey::new(&AES_256_GCM, derive(key, purpose).as_ref()).expect("it has 256 bits"))
}

/// For a few bytes. The tag follows them.
pub(crate) fn seal(cipher: &LessSafeKey, nonce: [u8; NONCE_LEN], clear: &[u8]) -> Vec<u8> {
    let mut text = clear.to_vec();
    cipher
        .seal_in_place_append_tag(Nonce::assume_unique_for_key(nonce), Aad::empty(), &mut text)
        .expect("it is far under the cipher's limit");
    text
}

pub(crate) fn open(
    cipher: &LessSafeKey,
    nonce: [u8; NONCE_LEN],
    sealed: &[u8],
) -> Result<Zeroizing<Vec<u8>>, Tampered> {
    let mut text = Zeroizing::new(sealed.to_vec());
    let opened = cipher.open_in_place(Nonce::assume_unique_for_key(nonce), Aad::empty(), &mut text);
    let len = opened.map_err(|_| Tampered)?.len();
    text.truncate(len);
    Ok(text)
}

pub(crate) fn key_bytes(bytes: &[u8]) -> Option<KeyBytes> {
    <[u8; KEY_BYTES]>::try_from(bytes).ok().map(Zeroizing::new)
}
