//! Keys that outlive whatever they were made for, and keep their pairs for its successor.

use reweave_catalog::{
    Batch,
    records::{Secret, StoredKey, StoredPolicy, StoredSecret},
};
use reweave_policy::Holder;
use reweave_types::RootKey;

use super::{Keys, Records, no_such_key, replace_if_changed};
use crate::{error::ControlError, manage::KeyRequest};

/// A bucket's policy may allow what a key is not granted.
const DENY_ALL: &str = r#"{"Statement": {"Effect": "Deny", "Action": "s3:*", "Resource": "*"}}"#;

impl Keys {
    pub(crate) async fn create(&self, name: &str, request: &KeyRequest, pair: &RootKey) -> Result<(), ControlError> {
        let terms = request.check(name).map_err(ControlError::Invalid)?;
        let _turn = self.editing.lock().await;
        self.check_issuers(&terms).await?;
        self.check_free(name).await?;

        let secret = Secret(pair.secret_key.clone());
        let credentials = self.credentials(pair.access_key.clone(), secret).await?;
        let mut key = StoredKey {
            name: name.into(),
            secret: credentials.stored,
            namespace: String::new(),
            grants: Default::default(),
            create_buckets: false,
            terms: terms.clone(),
        };
        request.apply_to(&mut key, &terms);
        self.check_storable(&key).await?;
        match self.term.commit(Batch::default().create(&credentials.id, &key)).await? {
            Some(_) => Ok(()),
            None => Err(ControlError::Invalid(format!(
                "access key {} is in use",
                credentials.id
            ))),
        }
    }

    pub(crate) async fn rename(&self, name: &str, new_name: &str) -> Result<(), ControlError> {
        KeyRequest::default().check(new_name).map_err(ControlError::Invalid)?;
        let _turn = self.editing.lock().await;
        self.check_free(new_name).await?;
        self.edit(name, |key| key.name = new_name.into()).await
    }

    pub(crate) async fn suspend(&self, name: &str) -> Result<(), ControlError> {
        let denial = StoredPolicy::new(DENY_ALL, Holder::Key).map_err(|why| ControlError::Invalid(why.to_string()))?;
        let _turn = self.editing.lock().await;
        let take_rights = |key: &mut StoredKey| {
            key.grants.clear();
            key.create_buckets = false;
            // Only a sealed key's record has room for it.
            if matches!(key.secret, StoredSecret::Sealed(_)) {
                key.terms.policy = Some(denial.clone());
            }
        };
        self.edit(name, take_rights).await
    }

    async fn check_free(&self, name: &str) -> Result<(), ControlError> {
        match self.find(name).await? {
            Some(_) => Err(ControlError::Invalid(format!("there is a key {name:?} already"))),
            None => Ok(()),
        }
    }

    /// Changes the record of each of the key's pairs.
    async fn edit(&self, name: &str, change: impl Fn(&mut StoredKey)) -> Result<(), ControlError> {
        loop {
            let Records { current, old } = self.find(name).await?.ok_or_else(|| no_such_key(name))?;
            let mut batch = Batch::default();
            for found in [current].into_iter().chain(old) {
                let mut changed = found.record.clone();
                change(&mut changed);
                batch = batch.and(replace_if_changed(&found, &changed));
            }
            if batch.writes.is_empty() || self.term.commit(batch).await?.is_some() {
                return Ok(());
            }
        }
    }
}
