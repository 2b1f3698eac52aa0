//! Short-lived credentials, which are stored nowhere.
//!
//! A session's token says what the session is. Its access key's id is the role's id and the token's hash, and its secret
//! is an HMAC of that id under the role's secret. So any gateway can check a signature, which vouches for the token too.

use base64::{Engine, prelude::BASE64_URL_SAFE_NO_PAD as BASE64};
use reweave_catalog::records::{Secret, StoredPolicy, Time};
use ring::{digest, hmac};
use serde::{Deserialize, Serialize};

/// No key's own id has one.
const SEPARATOR: char = '_';

#[derive(Serialize, Deserialize)]
pub(crate) struct Session {
    pub(crate) issuer: String,
    pub(crate) subject: String,
    pub(crate) expires: Time,
    /// It can only take away from what the role may do.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) policy: Option<StoredPolicy>,
}

pub(crate) struct SessionKeys {
    pub(crate) id: String,
    pub(crate) secret: String,
    pub(crate) token: String,
}

impl Session {
    pub(crate) fn issue(&self, role_id: &str, role_secret: &Secret) -> SessionKeys {
        let token = BASE64.encode(serde_json::to_vec(self).unwrap_or_default());
        let id = format!("{role_id}{SEPARATOR}{}", hash(token.as_bytes()));
        SessionKeys {
            secret: secret(role_secret, &id),
            id,
            token,
        }
    }

    /// `None` unless `token` is the one that `id` was issued with.
    pub(super) fn open(id: &str, token: &[u8]) -> Option<Self> {
        id.split_once(SEPARATOR).filter(|(_, issued)| *issued == hash(token))?;
        serde_json::from_slice(&BASE64.decode(token).ok()?).ok()
    }
}

/// `None` if it is no session's id.
pub(super) fn role_id(id: &str) -> Option<&str> {
    id.split_once(SEPARATOR).map(|(role, _)| role)
}

pub(super) fn secret(role_secret: &Secret, id: &str) -> String {
    let key = hmac::Key::new(hmac::HMAC_SHA256, role_secret.0.as_bytes());
    hex::encode(&hmac::sign(&key, id.as_bytes()).as_ref()[..20])
}

fn hash(token: &[u8]) -> String {
    hex::encode(digest::digest(&digest::SHA256, token))
}
