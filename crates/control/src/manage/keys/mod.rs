//! Access keys, as an administrator manages them.

mod adoption;

use std::time::Duration;

use parking_lot::RwLock;
use reweave_catalog::{
    Batch, Found, Keyring,
    records::{Format, Issuer, KeyTerms, Sealed, Secret, StoredKey, StoredSecret, Time, VersionedCluster},
};
use reweave_types::{ClusterId, RootKey};
use tokio::sync::Mutex;

use super::{
    cluster::require_second_format,
    key_model::{KeyRequest, ListedKey},
};
use crate::{error::ControlError, term::Term};

const MAX_OVERLAP: Duration = Duration::from_secs(366 * 86_400);

pub(crate) struct Keys {
    term: Term,
    /// Without one, new secrets are stored in the clear.
    keyring: RwLock<Option<Keyring>>,
    /// A key's record is found by its access key, so only this keeps two from getting one name.
    editing: Mutex<()>,
}

/// One key's: that of its pair, and during a rotation's overlap that of the pair before.
struct Records {
    current: Found<StoredKey>,
    old: Option<Found<StoredKey>>,
}

/// What a key is to sign with.
struct Credentials {
    id: String,
    stored: StoredSecret,
    /// `None` if it is sealed, and the host has given no keyring.
    secret: Option<Secret>,
    is_new: bool,
}

impl Keys {
    pub(crate) fn new(term: &Term) -> Self {
        Self {
            term: term.clone(),
            keyring: RwLock::default(),
            editing: Mutex::default(),
        }
    }

    pub(crate) fn set_keyring(&self, keyring: Keyring) {
        *self.keyring.write() = Some(keyring);
    }

    fn keyring(&self) -> Option<Keyring> {
        self.keyring.read().clone()
    }

    /// What secrets are sealed with, unless they are to be stored in the clear.
    pub(super) async fn sealing(&self) -> Result<Option<(Keyring, ClusterId)>, ControlError> {
        let Some(keyring) = self.keyring() else {
            return Ok(None);
        };
        let record = self.term.catalog().get::<VersionedCluster>(&()).await?;
        let record = record.filter(|record| record.format >= Format::V2);
        Ok(record.map(|record| (keyring, record.cluster.id)))
    }

    pub(crate) async fn list(&self) -> Result<Vec<ListedKey>, ControlError> {
        let keyring = self.keyring();
        let (current, old): (Vec<_>, Vec<_>) = self.all().await?.partition(|key| key.terms.expires.is_none());
        let mut keys = Vec::new();
        for key in current {
            let is_locked = |keyring: &Keyring| keyring.open(&key.key, &key.secret).is_none();
            let mut listed = ListedKey::of(&key, old.iter().find(|old| old.name == key.name));
            listed.locked = keyring.as_ref().is_some_and(is_locked);
            keys.push(listed);
        }
        keys.sort_by(|a, b| a.info.name.cmp(&b.info.name));
        Ok(keys)
    }

    async fn all(&self) -> Result<impl Iterator<Item = Found<StoredKey>>, ControlError> {
        Ok(self.term.catalog().all::<StoredKey>().await?.into_iter())
    }

    async fn find(&self, name: &str) -> Result<Option<Records>, ControlError> {
        let named = self.all().await?.filter(|key| key.name == name);
        let (mut current, mut old): (Vec<_>, Vec<_>) = named.partition(|key| key.terms.expires.is_none());
        Ok(current.pop().map(|current| Records {
            current,
            old: old.pop(),
        }))
    }

    /// Returns the key with its secret, and whether that is new. `known` is the pair that its user has, if any.
    pub(crate) async fn put(
        &self,
        name: &str,
        request: &KeyRequest,
        known: Option<&RootKey>,
    ) -> Result<(ListedKey, bool), ControlError> {
        let terms = request.check(name).map_err(ControlError::Invalid)?;
        let _turn = self.editing.lock().await;
        self.check_issuers(&terms).await?;
        loop {
            let found = self.find(name).await?;
            // Whoever has had a key's secret could make up sessions with it.
            let changes_kind = found
                .as_ref()
                .is_some_and(|found| found.current.is_role() == terms.trusts.is_empty());
            let credentials = match &found {
                Some(found) if changes_kind => self.new_credentials(found.current.key.clone()).await?,
                Some(found) => self.keep_credentials(&found.current, known).await?,
                None => self.new_credentials(RootKey::random().access_key).await?,
            };
            let mut key = StoredKey {
                name: name.into(),
                secret: credentials.stored.clone(),
                namespace: String::new(),
                grants: Default::default(),
                create_buckets: false,
                terms: found.as_ref().map_or(&terms, |found| &found.current.terms).clone(),
            };
            request.apply_to(&mut key, &terms);
            self.check_storable(&key).await?;

            let mut batch = match &found {
                Some(found) => replace_if_changed(&found.current, &key),
                None => Batch::default().create(&credentials.id, &key),
            };
            let mut old = found.and_then(|found| found.old);
            if let Some(old) = old.take_if(|_| changes_kind) {
                batch = batch.remove(&old);
            }
            if let Some(old) = &old {
                let mut changed = old.record.clone();
                request.apply_to(&mut changed, &terms);
                batch = batch.and(replace_if_changed(old, &changed));
            }
            // Otherwise it has just been sealed afresh.
            if batch.writes.is_empty() || self.term.commit(batch).await?.is_some() {
                let is_new = credentials.is_new;
                return Ok((credentials.shown(key, old.as_ref()), is_new));
            }
        }
    }

    /// Gives the key a new pair, and has the old one work for `overlap` more. Any pair before that ends now.
    ///
    /// With a `generation`, it does nothing and returns `None` if the key has had that rotation.
    pub(crate) async fn rotate(
        &self,
        name: &str,
        overlap: Duration,
        generation: Option<u64>,
    ) -> Result<Option<ListedKey>, ControlError> {
        if overlap > MAX_OVERLAP {
            return Err(ControlError::Invalid("an overlap lasts at most a year".into()));
        }
        let _turn = self.editing.lock().await;
        loop {
            let Records { mut current, old } = self.find(name).await?.ok_or_else(|| no_such_key(name))?;
            if generation.is_some_and(|wanted| wanted <= current.terms.generation) {
                return Ok(None);
            }
            let credentials = self.new_credentials(RootKey::random().access_key).await?;
            let mut key = current.record.clone();
            key.secret = credentials.stored.clone();
            key.terms.first_id = Some(current.first_id().into());
            key.terms.generation = generation.unwrap_or(key.terms.generation);
            self.check_storable(&key).await?;

            let mut batch = Batch::default().create(&credentials.id, &key);
            if let Some(old) = &old {
                batch = batch.remove(old);
            }
            current.record.terms.expires = Some(Time(Time::now().0 + overlap.as_millis() as u64));
            let kept = Some(&current).filter(|_| !overlap.is_zero());
            match kept {
                Some(kept) => {
                    self.check_storable(kept).await?;
                    batch = batch.replace(kept, &kept.record);
                }
                None => batch = batch.remove(&current),
            }
            if self.term.commit(batch).await?.is_some() {
                return Ok(Some(credentials.shown(key, kept)));
            }
        }
    }

    async fn check_issuers(&self, terms: &KeyTerms) -> Result<(), ControlError> {
        for trust in &terms.trusts {
            if self.term.catalog().get::<Issuer>(&trust.issuer).await?.is_none() {
                let why = format!(
                    "there is no issuer {:?}; add it with `reweave issuer put`",
                    trust.issuer
                );
                return Err(ControlError::Invalid(why));
            }
        }
        Ok(())
    }

    /// Only a sealed key's record has room for terms.
    async fn check_storable(&self, key: &StoredKey) -> Result<(), ControlError> {
        if matches!(key.secret, StoredSecret::Sealed(_)) || key.terms == KeyTerms::default() {
            return Ok(());
        }
        let what = "a key's policy, trust or rotation";
        require_second_format(self.term.catalog(), what).await?;
        let why = format!("{what} needs its secret to be sealed; `reweave status` says what that waits for");
        Err(ControlError::Invalid(why))
    }

    async fn new_credentials(&self, id: String) -> Result<Credentials, ControlError> {
        self.credentials(id, Secret(RootKey::random().secret_key)).await
    }

    async fn credentials(&self, id: String, secret: Secret) -> Result<Credentials, ControlError> {
        let stored = match self.sealing().await? {
            Some((keyring, cluster)) => {
                let mut sealed = Sealed::new(cluster);
                keyring.seal(&id, &secret, &mut sealed);
                StoredSecret::Sealed(sealed)
            }
            None => StoredSecret::Clear(secret.clone()),
        };
        Ok(Credentials {
            id,
            stored,
            secret: Some(secret),
            is_new: true,
        })
    }

    /// A locked key gets the secret that is `known`, or else a new one. Its id stays, since that owns its buckets.
    async fn keep_credentials(
        &self,
        old: &Found<StoredKey>,
        known: Option<&RootKey>,
    ) -> Result<Credentials, ControlError> {
        let id = old.key.clone();
        let mut stored = old.secret.clone();
        let secret = match (&mut stored, self.keyring()) {
            (StoredSecret::Clear(secret), _) => Some(secret.clone()),
            (StoredSecret::Sealed(_), None) => None,
            (StoredSecret::Sealed(sealed), Some(keyring)) => {
                let known = known.filter(|known| known.access_key == id);
                let known = known.map(|known| Secret(known.secret_key.clone()));
                let Some(secret) = keyring.open(&id, &old.secret).or(known) else {
                    return self.new_credentials(id).await;
                };
                keyring.seal(&id, &secret, sealed);
                Some(secret)
            }
        };
        Ok(Credentials {
            id,
            stored,
            secret,
            is_new: false,
        })
    }

    pub(crate) async fn delete(&self, name: &str) -> Result<(), ControlError> {
        let _turn = self.editing.lock().await;
        let Records { current, old } = self.find(name).await?.ok_or_else(|| no_such_key(name))?;
        let records = [current].into_iter().chain(old);
        let batch = records.fold(Batch::default(), |batch, key| batch.delete::<StoredKey>(&key.key));
        self.term.commit(batch).await?;
        Ok(())
    }

    /// Sessions are checked against their role alone, so an issuer can go only once no key trusts it.
    pub(crate) async fn delete_issuer(&self, url: &str) -> Result<(), ControlError> {
        let _turn = self.editing.lock().await;
        let Some(issuer) = self.term.catalog().get::<Issuer>(&url.into()).await? else {
            return Err(ControlError::NotFound(format!("there is no issuer {url:?}")));
        };
        let trusts = |key: &Found<StoredKey>| key.terms.trusts.iter().any(|trust| trust.issuer == url);
        if let Some(key) = self.all().await?.find(trusts) {
            let why = format!(
                "the key {:?} trusts that issuer; change or delete the key first",
                key.name
            );
            return Err(ControlError::Invalid(why));
        }
        self.term.commit(Batch::default().delete::<Issuer>(&issuer.key)).await?;
        Ok(())
    }
}

impl Credentials {
    /// A role's secret is shown to nobody.
    fn shown(self, record: StoredKey, old: Option<&Found<StoredKey>>) -> ListedKey {
        let key = Found {
            key: self.id,
            record,
            revision: Default::default(),
        };
        let mut listed = ListedKey::of(&key, old);
        listed.info.secret_key = self.secret.filter(|_| !key.is_role());
        listed
    }
}

fn replace_if_changed(old: &Found<StoredKey>, new: &StoredKey) -> Batch {
    if old.record == *new {
        Batch::default()
    } else {
        Batch::default().replace(old, new)
    }
}

fn no_such_key(name: &str) -> ControlError {
    ControlError::NotFound(format!("there is no key {name:?}"))
}
