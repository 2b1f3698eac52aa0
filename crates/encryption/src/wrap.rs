//! Wraps a data key under a key that this process holds.

use reweave_catalog::records::Envelope;
use ring::aead::NONCE_LEN;

use crate::{
    data_key::{self, DataKey, KeyBytes, key_bytes},
    error::KeyError,
};

const SALT_BYTES: usize = 16;
/// Each salt gives a key that is used once. Random nonces under one key would be safe for only 2^32 objects.
const NONCE: [u8; NONCE_LEN] = [0; NONCE_LEN];

/// A random salt, and then the sealed key.
pub(crate) fn wrap(under: &KeyBytes, key: &DataKey) -> Vec<u8> {
    let salt: [u8; SALT_BYTES] = data_key::random();
    let cipher = data_key::derive_cipher(under, &[b"wrap", &salt]);
    [&salt[..], &data_key::seal(&cipher, NONCE, &key.bytes[..])].concat()
}

pub(crate) fn unwrap(under: &KeyBytes, wrapped: &[u8]) -> Option<DataKey> {
    let (salt, sealed) = wrapped.split_at_checked(SALT_BYTES)?;
    let cipher = data_key::derive_cipher(under, &[b"wrap", salt]);
    let clear = data_key::open(&cipher, NONCE, sealed).ok()?;
    key_bytes(&clear).map(DataKey::new)
}

/// The key that a client sends with each request, for SSE-C. Neither it nor a hash of it is stored.
#[derive(Clone)]
pub struct CustomerKey(KeyBytes);

impl CustomerKey {
    /// `None` unless it has 256 bits.
    pub fn new(bytes: &[u8]) -> Option<Self> {
        key_bytes(bytes).map(Self)
    }

    pub fn new_data_key(&self) -> (DataKey, Envelope) {
        let key = DataKey::random();
        let wrapped = wrap(&self.0, &key);
        (key, Envelope { master: None, wrapped })
    }

    pub fn open(&self, envelope: &Envelope) -> Result<DataKey, KeyError> {
        unwrap(&self.0, &envelope.wrapped).ok_or(KeyError::Wrong)
    }
}
