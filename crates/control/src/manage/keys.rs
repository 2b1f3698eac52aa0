//! Access keys, as an administrator manages them.

use std::collections::BTreeMap;

use parking_lot::RwLock;
use reweave_catalog::{
    Batch, Found, Keyring,
    records::{AccessKey, Format, Right, Sealed, Secret, StoredKey, StoredSecret, VersionedCluster},
};
use reweave_types::{ClusterId, RootKey};
use serde::{Deserialize, Serialize};
use tokio::sync::Mutex;

use crate::{error::ControlError, term::Term};

const MAX_GRANTS: usize = 1000;

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields, rename_all = "camelCase")]
pub struct KeySpec {
    /// By bucket name.
    pub grants: BTreeMap<String, Right>,
    pub create_buckets: bool,
    /// If not empty, the grants hold only for buckets of this Kubernetes namespace.
    pub namespace: String,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct KeyInfo {
    pub name: String,
    pub access_key: String,
    /// Shown only when the key is made.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub secret_key: Option<Secret>,
    pub spec: KeySpec,
}

impl From<&Found<AccessKey>> for KeyInfo {
    fn from(key: &Found<AccessKey>) -> Self {
        Self::from(&Found::<StoredKey> {
            key: key.key.clone(),
            record: key.record.clone().into(),
            revision: key.revision,
        })
    }
}

impl From<&Found<StoredKey>> for KeyInfo {
    fn from(key: &Found<StoredKey>) -> Self {
        let spec = KeySpec {
            grants: key.grants.clone(),
            create_buckets: key.create_buckets,
            namespace: key.namespace.clone(),
        };
        Self {
            name: key.name.clone(),
            access_key: key.key.clone(),
            secret_key: None,
            spec,
        }
    }
}

/// A key as `reweave key list` shows it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct ListedKey {
    #[serde(flatten)]
    pub info: KeyInfo,
    /// None of the coordinator's root secrets opens it.
    #[serde(default)]
    pub locked: bool,
}

pub(crate) struct Keys {
    term: Term,
    /// Without one, new secrets are stored in the clear.
    keyring: RwLock<Option<Keyring>>,
    /// A key's record is found by its access key, so only this keeps two from getting one name.
    editing: Mutex<()>,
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
        let mut keys = Vec::new();
        for key in self.term.catalog().all::<StoredKey>().await? {
            let is_locked = |keyring: &Keyring| keyring.open(&key.key, &key.secret).is_none();
            keys.push(ListedKey {
                locked: keyring.as_ref().is_some_and(is_locked),
                info: KeyInfo::from(&key),
            });
        }
        keys.sort_by(|a, b| a.info.name.cmp(&b.info.name));
        Ok(keys)
    }

    async fn find(&self, name: &str) -> Result<Option<Found<StoredKey>>, ControlError> {
        let records = self.term.catalog().all::<StoredKey>().await?;
        Ok(records.into_iter().find(|key| key.name == name))
    }

    /// Returns the key with its secret, and whether that is new. `known` is the pair that its user has, if any.
    pub(crate) async fn put(
        &self,
        name: &str,
        spec: KeySpec,
        known: Option<&RootKey>,
    ) -> Result<(KeyInfo, bool), ControlError> {
        validate(name, &spec).map_err(ControlError::Invalid)?;
        let _turn = self.editing.lock().await;
        loop {
            let old = self.find(name).await?;
            let credentials = match &old {
                Some(old) => self.keep_credentials(old, known).await?,
                None => self.new_credentials(RootKey::random().access_key).await?,
            };
            let key = StoredKey {
                name: name.into(),
                secret: credentials.stored,
                namespace: spec.namespace.clone(),
                grants: spec.grants.clone(),
                create_buckets: spec.create_buckets,
            };

            let batch = match &old {
                Some(old) if old.record == key => None,
                Some(old) => Some(Batch::default().replace(old, &key)),
                None => Some(Batch::default().create(&credentials.id, &key)),
            };
            if let Some(batch) = batch
                && self.term.commit(batch).await?.is_none()
            {
                // It has just been sealed afresh.
                continue;
            }

            let info = KeyInfo {
                name: name.into(),
                access_key: credentials.id,
                secret_key: credentials.secret,
                spec,
            };
            return Ok((info, credentials.is_new));
        }
    }

    async fn new_credentials(&self, id: String) -> Result<Credentials, ControlError> {
        let secret = Secret(RootKey::random().secret_key);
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
        let Some(key) = self.find(name).await? else {
            return Err(ControlError::NotFound(format!("there is no key {name:?}")));
        };
        self.term.commit(Batch::default().delete::<StoredKey>(&key.key)).await?;
        Ok(())
    }
}

fn validate(name: &str, spec: &KeySpec) -> Result<(), String> {
    if name.is_empty() || name.len() > 320 || name.contains(char::is_control) {
        return Err("a key's name is 1 to 320 bytes of visible text".into());
    }
    if spec.grants.len() > MAX_GRANTS || spec.grants.keys().any(|bucket| !(3..=63).contains(&bucket.len())) {
        return Err(format!(
            "a key has rights in at most {MAX_GRANTS} buckets, with names of 3 to 63 characters"
        ));
    }
    Ok(())
}
