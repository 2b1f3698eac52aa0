//! Access keys, as an administrator manages them.

use std::collections::BTreeMap;

use reweave_catalog::{
    Batch, Found,
    records::{AccessKey, Right, Secret},
};
use reweave_types::RootKey;
use serde::{Deserialize, Serialize};

use crate::{Control, ControlError};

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

impl Control {
    pub async fn keys(&self) -> Result<Vec<KeyInfo>, ControlError> {
        let mut keys: Vec<KeyInfo> = self
            .catalog()
            .all::<AccessKey>()
            .await?
            .iter()
            .map(KeyInfo::from)
            .collect();
        keys.sort_by(|a, b| a.name.cmp(&b.name));
        Ok(keys)
    }

    async fn find_key(&self, name: &str) -> Result<Option<Found<AccessKey>>, ControlError> {
        Ok(self
            .catalog()
            .all::<AccessKey>()
            .await?
            .into_iter()
            .find(|key| key.name == name))
    }

    /// Makes the key, or gives the one of that name these rights. Returns it with its secret, and whether it is new.
    pub async fn put_key(&self, name: &str, spec: KeySpec) -> Result<(KeyInfo, bool), ControlError> {
        if name.is_empty() || name.len() > 320 || name.contains(char::is_control) {
            return Err(ControlError::Invalid(
                "a key's name is 1 to 320 bytes of visible text".into(),
            ));
        }
        if spec.grants.len() > MAX_GRANTS || spec.grants.keys().any(|bucket| !(3..=63).contains(&bucket.len())) {
            return Err(ControlError::Invalid(format!(
                "a key has rights in at most {MAX_GRANTS} buckets, with names of 3 to 63 characters"
            )));
        }
        let _turn = self.editing_keys.lock().await;
        let (old, fresh) = (self.find_key(name).await?, RootKey::random());
        let (id, secret) = old
            .as_ref()
            .map_or((fresh.access_key, Secret(fresh.secret_key)), |old| {
                (old.key.clone(), old.secret.clone())
            });
        let KeySpec {
            grants,
            create_buckets,
            namespace,
        } = spec.clone();
        let key = AccessKey {
            name: name.into(),
            secret: secret.clone(),
            namespace,
            grants,
            create_buckets,
        };
        if old.as_ref().is_none_or(|old| old.record != key) {
            self.ledger.commit(Batch::default().put(&id, &key)).await?;
        }
        Ok((
            KeyInfo {
                name: name.into(),
                access_key: id,
                secret_key: Some(secret),
                spec,
            },
            old.is_none(),
        ))
    }

    pub async fn delete_key(&self, name: &str) -> Result<(), ControlError> {
        let _turn = self.editing_keys.lock().await;
        let key = self
            .find_key(name)
            .await?
            .ok_or_else(|| ControlError::NotFound(format!("there is no key {name:?}")))?;
        self.ledger
            .commit(Batch::default().delete::<AccessKey>(&key.key))
            .await
            .map(drop)
    }
}
