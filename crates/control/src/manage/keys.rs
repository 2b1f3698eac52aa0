//! Access keys, as an administrator manages them.

use std::collections::BTreeMap;

use reweave_catalog::{
    Batch, Found,
    records::{AccessKey, Right, Secret},
};
use reweave_types::RootKey;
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

pub(crate) struct Keys {
    term: Term,
    /// A key's record is found by its access key, so only this keeps two from getting one name.
    editing: Mutex<()>,
}

impl Keys {
    pub(crate) fn new(term: &Term) -> Self {
        Self {
            term: term.clone(),
            editing: Mutex::default(),
        }
    }

    pub(crate) async fn list(&self) -> Result<Vec<KeyInfo>, ControlError> {
        let records = self.term.catalog().all::<AccessKey>().await?;
        let mut keys: Vec<KeyInfo> = records.iter().map(KeyInfo::from).collect();
        keys.sort_by(|a, b| a.name.cmp(&b.name));
        Ok(keys)
    }

    async fn find(&self, name: &str) -> Result<Option<Found<AccessKey>>, ControlError> {
        let records = self.term.catalog().all::<AccessKey>().await?;
        Ok(records.into_iter().find(|key| key.name == name))
    }

    /// Returns the key with its secret, and whether it is new.
    pub(crate) async fn put(&self, name: &str, spec: KeySpec) -> Result<(KeyInfo, bool), ControlError> {
        validate(name, &spec).map_err(ControlError::Invalid)?;
        let _turn = self.editing.lock().await;
        let old = self.find(name).await?;
        let (id, secret) = match &old {
            Some(old) => (old.key.clone(), old.secret.clone()),
            None => {
                let fresh = RootKey::random();
                (fresh.access_key, Secret(fresh.secret_key))
            }
        };

        let key = AccessKey {
            name: name.into(),
            secret: secret.clone(),
            namespace: spec.namespace.clone(),
            grants: spec.grants.clone(),
            create_buckets: spec.create_buckets,
        };
        if old.as_ref().is_none_or(|old| old.record != key) {
            self.term.commit(Batch::default().put(&id, &key)).await?;
        }

        let info = KeyInfo {
            name: name.into(),
            access_key: id,
            secret_key: Some(secret),
            spec,
        };
        Ok((info, old.is_none()))
    }

    pub(crate) async fn delete(&self, name: &str) -> Result<(), ControlError> {
        let _turn = self.editing.lock().await;
        let Some(key) = self.find(name).await? else {
            return Err(ControlError::NotFound(format!("there is no key {name:?}")));
        };
        self.term.commit(Batch::default().delete::<AccessKey>(&key.key)).await?;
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
