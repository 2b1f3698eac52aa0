//! What the coordinator does for those who share a cluster: keys, issuers, buckets and master keys.

use std::time::Duration;

use reweave_audit::AuditLog;
use reweave_catalog::{
    Keyring,
    records::{ClusterRules, Day, MasterKey, StoredBucket},
};
use reweave_encryption::MasterKeys;
use reweave_types::RootKey;

use super::Control;
use crate::{
    error::ControlError,
    manage::{
        self, BucketSettings, IssuerInfo, IssuerSpec, KeyInfo, KeyRequest, KeySpec, KeyStatus, ListedKey, MasterKeyUse,
        Rewrapped, buckets, issuers,
    },
    usage::BucketUsage,
};

/// Keys and issuers.
impl Control {
    /// From here on the keys' secrets are sealed. Without a keyring they are stored in the clear, and not archived.
    pub fn set_keyring(&self, keyring: Keyring) {
        self.parts.keys.set_keyring(keyring);
    }

    pub fn key_status(&self) -> KeyStatus {
        self.parts.sealer.status()
    }

    pub async fn keys(&self) -> Result<Vec<KeyInfo>, ControlError> {
        let listed = self.listed_keys().await?;
        Ok(listed.into_iter().map(|key| key.info).collect())
    }

    pub(crate) async fn listed_keys(&self) -> Result<Vec<ListedKey>, ControlError> {
        self.parts.keys.list().await
    }

    /// Makes the key, or gives the one of that name these rights. Returns it with its secret, and whether that is new,
    /// as it also is for a key that was locked.
    pub async fn put_key(&self, name: &str, spec: KeySpec) -> Result<(KeyInfo, bool), ControlError> {
        let (key, is_new) = self.put_key_in_full(name, &spec.into(), None).await?;
        Ok((key.info, is_new))
    }

    /// The same, for a caller that has kept the key's pair. If the key is locked, it gets that secret back.
    pub async fn put_known_key(
        &self,
        name: &str,
        spec: KeySpec,
        known: Option<&RootKey>,
    ) -> Result<KeyInfo, ControlError> {
        let (key, _) = self.put_key_in_full(name, &spec.into(), known).await?;
        Ok(key.info)
    }

    /// Both of those, for a key that may have a policy or be a role.
    pub async fn put_key_in_full(
        &self,
        name: &str,
        request: &KeyRequest,
        known: Option<&RootKey>,
    ) -> Result<(ListedKey, bool), ControlError> {
        self.parts.keys.put(name, request, known).await
    }

    /// Gives the key a new pair, which it returns. The old one works for `overlap` more. With a `generation` that the key
    /// has had already, nothing happens.
    pub async fn rotate_key(
        &self,
        name: &str,
        overlap: Duration,
        generation: Option<u64>,
    ) -> Result<Option<ListedKey>, ControlError> {
        self.parts.keys.rotate(name, overlap, generation).await
    }

    /// Makes a key with this very pair. It is refused if the name or the access key is in use.
    pub async fn create_key(&self, name: &str, request: &KeyRequest, pair: &RootKey) -> Result<(), ControlError> {
        self.parts.keys.create(name, request, pair).await
    }

    /// The key keeps its pairs and its rights.
    pub async fn rename_key(&self, name: &str, new_name: &str) -> Result<(), ControlError> {
        self.parts.keys.rename(name, new_name).await
    }

    /// Takes all of the key's rights away until it is put again.
    pub async fn suspend_key(&self, name: &str) -> Result<(), ControlError> {
        self.parts.keys.suspend(name).await
    }

    pub async fn delete_key(&self, name: &str) -> Result<(), ControlError> {
        self.parts.keys.delete(name).await
    }

    pub async fn issuers(&self) -> Result<Vec<IssuerInfo>, ControlError> {
        issuers::list(&self.parts.term).await
    }

    pub async fn put_issuer(&self, url: &str, spec: IssuerSpec) -> Result<IssuerInfo, ControlError> {
        issuers::put(&self.parts.term, url, spec).await
    }

    /// It is refused while a key trusts the issuer.
    pub async fn delete_issuer(&self, url: &str) -> Result<(), ControlError> {
        self.parts.keys.delete_issuer(url).await
    }
}

/// Buckets.
impl Control {
    /// Gateways follow a change within [`ClusterRules::LEASE`]. A new default encryption returns only after that.
    pub async fn change_rules(&self, change: impl FnOnce(&mut ClusterRules)) -> Result<(), ControlError> {
        manage::set_rules(&self.parts.term, change).await
    }

    /// In the order of their names.
    pub async fn buckets(&self) -> Result<Vec<BucketUsage>, ControlError> {
        let buckets = self.catalog().all::<StoredBucket>().await?;
        self.parts.usage.catch_up().await?;
        Ok(buckets.iter().map(|bucket| self.parts.usage.of(bucket)).collect())
    }

    /// The same from memory, a moment behind and in no order. `None` until they have been counted.
    pub fn last_buckets(&self) -> Option<Vec<BucketUsage>> {
        self.parts.usage.last()
    }

    pub fn show_bucket_metrics(&self, is_on: bool) {
        self.parts.usage_gauges.show(is_on);
    }

    pub async fn set_quota(&self, name: &str, quota: Option<u64>) -> Result<BucketUsage, ControlError> {
        let settings = BucketSettings {
            quota: Some(quota),
            ..BucketSettings::default()
        };
        let bucket = buckets::configure(&self.parts.term, &self.parts.usage, name, None, &settings).await?;
        self.parts.usage.catch_up().await?;
        Ok(self.parts.usage.of(&bucket))
    }

    /// Makes the bucket unless it exists. One that has no namespace yet is taken over only with `adopt`.
    pub async fn claim_bucket(&self, name: &str, namespace: &str, adopt: bool) -> Result<(), ControlError> {
        buckets::claim(&self.parts.term, name, namespace, adopt).await
    }

    /// Gives the namespace's bucket all of these settings, or if one is refused none.
    pub async fn configure_bucket(
        &self,
        name: &str,
        namespace: &str,
        settings: &BucketSettings,
    ) -> Result<(), ControlError> {
        let configured = buckets::configure(&self.parts.term, &self.parts.usage, name, Some(namespace), settings);
        configured.await.map(drop)
    }

    /// For trying lifecycle rules out, which then count days of this length. Call it before [`Control::run`].
    pub fn set_lifecycle_day(&self, day: Duration) {
        *self.parts.lifecycle_day.lock() = Day(day);
    }

    /// Deletes some of the bucket's objects, and once it is empty the bucket. Returns whether the namespace no longer
    /// has such a bucket. A version that is locked, and keeps it from going on, is [`ControlError::Invalid`].
    pub async fn destroy_bucket(&self, name: &str, namespace: &str) -> Result<bool, ControlError> {
        buckets::destroy(&self.parts.term, name, namespace).await
    }
}

/// Encryption.
impl Control {
    /// It needs them only to rewrap data keys, and to check that a default can be used.
    pub fn set_master_keys(&self, keys: MasterKeys) {
        self.parts.rewrapper.set_keys(keys);
    }

    pub async fn check_master_key(&self, key: &MasterKey) -> Result<(), ControlError> {
        let version = self.parts.rewrapper.current_version(key).await;
        version.map(drop).map_err(ControlError::Invalid)
    }

    pub async fn master_keys_in_use(&self) -> Result<Vec<MasterKeyUse>, ControlError> {
        self.parts.rewrapper.in_use().await
    }

    /// Puts some data keys under their master keys' current versions. `from` is the last step's `next`.
    pub async fn rewrap_some(&self, from: Option<&str>) -> Result<Rewrapped, ControlError> {
        self.parts.rewrapper.step(from).await
    }
}

/// The audit log.
impl Control {
    /// For the requests of the admin API.
    pub fn set_audit_log(&self, log: AuditLog) {
        *self.parts.audit.lock() = log;
    }

    pub fn audit_log(&self) -> AuditLog {
        self.parts.audit.lock().clone()
    }
}
