//! Finds the secret behind an access key's id, and then the caller.

use std::sync::Arc;

use async_trait::async_trait;
use futures::StreamExt;
use reweave_catalog::{
    Answers, Catalog, CatalogError, Found, Keyring, Read, Span,
    records::{StoredKey, StoredSecret},
};
use reweave_types::RootKey;
use s3s::{
    S3Error, S3Result,
    auth::{S3Auth, SecretKey},
    s3_error,
};

use super::{
    ask::Requester,
    caller::Caller,
    session::{self, Session, SessionKeys},
};
use crate::{
    error::OrS3,
    recent::{Moment, Recent},
};

#[derive(Clone)]
pub(crate) struct Keys {
    pub(crate) catalog: Catalog,
    pub(crate) root: RootKey,
    pub(crate) keyring: Keyring,
    /// With their secrets unsealed.
    pub(crate) recent: Arc<Recent<StoredKey>>,
}

/// Gives s3s a recent key's secret with no call. Whatever the request then does confirms the key.
pub(crate) struct RecentKeys(pub(crate) Keys);

impl Keys {
    /// During a rotation the previous root key signs too, if its access key is another.
    fn root_key(&self, id: &str) -> Option<&RootKey> {
        let mut roots = [&self.root].into_iter().chain(self.keyring.previous());
        roots.find(|root| root.access_key == id)
    }

    /// The key whose record stands behind a request, if any does.
    pub(crate) fn record_of<'a>(&self, requester: &'a Requester) -> Option<&'a str> {
        let id = &requester.credentials.as_ref()?.access_key;
        self.root_key(id).is_none().then(|| record_id(id))
    }

    /// Unseals what a read of the key has found, and remembers it.
    fn open(&self, moment: Moment, id: &str, stored: Option<Found<StoredKey>>) -> S3Result<Arc<Found<StoredKey>>> {
        let exists = stored.is_some();
        let opened = stored.and_then(|mut stored| {
            stored.record.secret = StoredSecret::Clear(self.keyring.open(id, &stored.secret)?);
            Some(stored)
        });
        match self.recent.note(moment, id, opened) {
            Some(key) => Ok(key),
            None if exists => Err(locked()),
            None => Err(unknown()),
        }
    }

    /// What must be read to know the caller.
    pub(crate) fn read_for(&self, requester: &Requester) -> Option<Read> {
        Some(Read::record::<StoredKey>(&self.record_of(requester)?.into()))
    }

    /// The next of `answers` is for [`Keys::read_for`], if that asked anything.
    pub(crate) fn caller_from(&self, moment: Moment, requester: &Requester, answers: &mut Answers) -> S3Result<Caller> {
        let key = match self.record_of(requester) {
            Some(id) => Some(self.open(moment, id, answers.record().s3()?)?),
            None => None,
        };
        identify(requester, key)
    }

    pub(crate) async fn caller(&self, requester: &Requester) -> S3Result<Caller> {
        let moment = self.recent.moment();
        let reads = Vec::from_iter(self.read_for(requester));
        let mut answers = self.catalog.read(&reads).await.s3()?;
        self.caller_from(moment, requester, &mut answers)
    }

    /// The caller as it was last seen.
    pub(crate) fn recall(&self, requester: &Requester) -> Option<Caller> {
        let key = match self.record_of(requester) {
            Some(id) => Some(self.recent.get(id)?),
            None => None,
        };
        identify(requester, key).ok()
    }

    /// Credentials for the role with this name, and its id. `None` unless there is one that trusts the session's token.
    pub(crate) async fn start_session(&self, name: &str, session: &Session) -> S3Result<Option<(String, SessionKeys)>> {
        let mut keys = self.catalog.scan::<StoredKey>(Span::all::<StoredKey>().narrow());
        while let Some(key) = keys.next().await {
            let key = match key {
                Err(CatalogError::Unreadable(_)) => continue,
                key => key.s3()?,
            };
            if key.principal() == name && key.terms.expires.is_none() && key.trusts(&session.issuer, &session.subject) {
                let secret = self.keyring.open(&key.key, &key.secret).ok_or_else(locked)?;
                let keys = session.issue(&key.key, &secret);
                return Ok(Some((key.key, keys)));
            }
        }
        Ok(None)
    }
}

fn record_id(id: &str) -> &str {
    session::role_id(id).unwrap_or(id)
}

/// What signs for `id`, which is the key's own or that of one of its sessions.
fn secret_for(key: &StoredKey, id: &str) -> S3Result<String> {
    let StoredSecret::Clear(secret) = &key.secret else {
        return Err(locked());
    };
    match (session::role_id(id).is_some(), key.is_role()) {
        (false, false) => Ok(secret.0.clone()),
        (true, true) => Ok(session::secret(secret, id)),
        _ => Err(unknown()),
    }
}

/// `key` is `None` for the root key, and for a request that is not signed.
fn identify(requester: &Requester, key: Option<Arc<Found<StoredKey>>>) -> S3Result<Caller> {
    let token = requester.headers.get("x-amz-security-token");
    let caller = match (&requester.credentials, key) {
        (None, _) => Caller::Anonymous,
        (Some(_), None) => Caller::Root,
        (Some(credentials), Some(key)) => {
            let id = &credentials.access_key;
            // Both secrets come from the catalogue, so the time that this takes tells a client nothing.
            if secret_for(&key, id)? != credentials.secret_key.expose() {
                return Err(s3_error!(
                    SignatureDoesNotMatch,
                    "The access key has another secret now."
                ));
            }
            if key.is_role() {
                let session = token.and_then(|token| Session::open(id, token.as_bytes()));
                Caller::Role(key, Arc::new(session.ok_or_else(wrong_token)?))
            } else {
                Caller::Key(key)
            }
        }
    };
    requester.trail.name_caller(&caller);
    if token.is_some() && caller.session().is_none() {
        return Err(wrong_token());
    }
    check_current(&caller, requester)?;
    Ok(caller)
}

/// As of the request's arrival, so that a long upload does not fail at its end.
fn check_current(caller: &Caller, requester: &Requester) -> S3Result<()> {
    match caller {
        Caller::Key(key) | Caller::Role(key, _) if key.has_expired(requester.arrived) => Err(s3_error!(
            InvalidAccessKeyId,
            "The access key has been rotated, and its overlap has ended."
        )),
        Caller::Role(_, session) if session.expires <= requester.arrived => {
            Err(s3_error!(ExpiredToken, "The session has expired."))
        }
        Caller::Role(role, session) if !role.trusts(&session.issuer, &session.subject) => Err(s3_error!(
            AccessDenied,
            "The role no longer trusts the token that this session came from."
        )),
        _ => Ok(()),
    }
}

fn wrong_token() -> S3Error {
    s3_error!(
        InvalidToken,
        "The x-amz-security-token is missing, or was not issued with this access key."
    )
}

fn unknown() -> S3Error {
    s3_error!(InvalidAccessKeyId, "The access key is not one of this cluster's.")
}

fn locked() -> S3Error {
    s3_error!(
        InvalidAccessKeyId,
        "The access key is sealed under a root secret that this gateway does not have. Start the cluster with that \
         secret, or give the key a new one with `reweave key put`."
    )
}

#[async_trait]
impl S3Auth for Keys {
    async fn get_secret_key(&self, access_key: &str) -> S3Result<SecretKey> {
        if let Some(root) = self.root_key(access_key) {
            return Ok(root.secret_key.as_str().into());
        }
        let moment = self.recent.moment();
        let id = record_id(access_key);
        let stored = self.catalog.get(&id.into()).await.s3()?;
        let key = self.open(moment, id, stored)?;
        Ok(secret_for(&key, access_key)?.into())
    }
}

#[async_trait]
impl S3Auth for RecentKeys {
    async fn get_secret_key(&self, access_key: &str) -> S3Result<SecretKey> {
        let Self(keys) = self;
        // Whoever signs as root must have root's secret, whatever its id looks like.
        match keys.recent.get(record_id(access_key)) {
            Some(key) if keys.root_key(access_key).is_none() => Ok(secret_for(&key, access_key)?.into()),
            _ => keys.get_secret_key(access_key).await,
        }
    }
}
