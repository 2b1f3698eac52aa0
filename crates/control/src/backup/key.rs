//! Derives a backup's key from the root secret.

use std::{cell::RefCell, num::NonZeroU32};

use reweave_types::RootKey;
use ring::pbkdf2::{self, PBKDF2_HMAC_SHA256};

const ROUNDS: NonZeroU32 = NonZeroU32::new(100_000).expect("it is not 0");

type Key = [u8; 32];

pub(super) fn derive(root: &RootKey, salt: &[u8]) -> Key {
    if cfg!(feature = "fuzzing") {
        stretch_unless_last(&root.secret_key, salt)
    } else {
        stretch(&root.secret_key, salt)
    }
}

fn stretch(secret: &str, salt: &[u8]) -> Key {
    let mut key = Key::default();
    pbkdf2::derive(PBKDF2_HMAC_SHA256, ROUNDS, salt, secret.as_bytes(), &mut key);
    key
}

/// The fuzzer opens thousands of backups a second with one salt. The key is the same as without it.
fn stretch_unless_last(secret: &str, salt: &[u8]) -> Key {
    thread_local!(static LAST: RefCell<Option<(String, Vec<u8>, Key)>> = const { RefCell::new(None) });
    LAST.with_borrow_mut(|last| {
        last.take_if(|(last_secret, last_salt, _)| last_secret != secret || last_salt != salt);
        let (_, _, key) = last.get_or_insert_with(|| (secret.into(), salt.into(), stretch(secret, salt)));
        *key
    })
}
