//! Buckets' settings, and the buckets that belong to a Kubernetes namespace.

use futures::{StreamExt, TryStreamExt, stream};
use reweave_catalog::{
    Batch, Check, Found, Removable, Span, misnamed_key,
    records::{
        BadSetting, Bucket, BucketLock, Bypass, ClusterRules, CorsRule, MasterKey, ObjectKey, Rule, StoredBucket,
        StoredObject, StoredUpload, Time, Versioning,
    },
};

use super::cluster::{require_second_format, rules};
use crate::{error::ControlError, term::Term, usage::Usage};

/// Records of each kind that one call deletes, so that it ends soon however large the bucket is.
const DESTROY_STEP: usize = 2000;
const CALLS: usize = 16;

/// What a bucket is to have. What is `None` stays as it is.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct BucketSettings {
    pub versioning: Option<Versioning>,
    pub lock: Option<BucketLock>,
    pub lifecycle: Option<Vec<Rule>>,
    pub cors: Option<Vec<CorsRule>>,
    /// For this and those below, `Some(None)` removes it.
    pub policy: Option<Option<String>>,
    pub default_encryption: Option<Option<MasterKey>>,
    pub quota: Option<Option<u64>>,
}

impl BucketSettings {
    fn apply_to(&self, name: &str, bucket: &mut StoredBucket, cluster: &ClusterRules) -> Result<(), BadSetting> {
        if let Some(versioning) = self.versioning {
            bucket.set_versioning(versioning)?;
        }
        if let Some(lock) = self.lock {
            bucket.set_lock(lock)?;
        }
        if let Some(rules) = &self.lifecycle {
            bucket.set_rules(rules)?;
        }
        if let Some(text) = &self.policy {
            bucket.set_policy(name, text.as_deref(), cluster)?;
        }
        if let Some(key) = &self.default_encryption {
            bucket.default_encryption = key.clone();
        }
        bucket.quota = self.quota.unwrap_or(bucket.quota);
        self.cors.as_ref().map_or(Ok(()), |rules| bucket.set_cors(rules))
    }
}

pub(crate) async fn claim(term: &Term, name: &str, namespace: &str, adopt: bool) -> Result<(), ControlError> {
    let name = name.to_owned();
    loop {
        let batch = match term.catalog().get::<StoredBucket>(&name).await? {
            None => Batch::default().create(&name, &Bucket::new(String::new(), namespace.into(), String::new())),
            Some(old) if old.namespace == namespace => return Ok(()),
            Some(old) if old.namespace.is_empty() && adopt => {
                let mut adopted = old.record.clone();
                adopted.namespace = namespace.into();
                Batch::default().replace(&old, &adopted)
            }
            Some(_) => {
                return Err(ControlError::Invalid(format!(
                    "the cluster has a bucket {name} that is not this namespace's; choose another name"
                )));
            }
        };
        if term.commit(batch).await?.is_some() {
            return Ok(());
        }
    }
}

async fn find(term: &Term, name: &str, namespace: &str) -> Result<Option<Found<StoredBucket>>, ControlError> {
    let bucket = term.catalog().get::<StoredBucket>(&name.into()).await?;
    Ok(bucket.filter(|bucket| bucket.namespace == namespace))
}

/// It makes all of the changes or none, and commits nothing if there are none to make. With no `namespace`, the bucket
/// may be any one's. Returns the bucket as it then is.
pub(crate) async fn configure(
    term: &Term,
    usage: &Usage,
    name: &str,
    namespace: Option<&str>,
    settings: &BucketSettings,
) -> Result<Found<StoredBucket>, ControlError> {
    let catalog = term.catalog();
    loop {
        let old = catalog.get::<StoredBucket>(&name.into()).await?;
        let Some(old) = old.filter(|old| namespace.is_none_or(|namespace| old.namespace == namespace)) else {
            let whose = if namespace.is_some() { "namespace" } else { "cluster" };
            return Err(ControlError::NotFound(format!("this {whose} has no bucket {name}")));
        };
        let mut new = old.record.clone();
        let applied = settings.apply_to(name, &mut new, &rules(catalog).await?);
        applied.map_err(|bad| ControlError::Invalid(bad.to_string()))?;
        if new == old.record {
            return Ok(old);
        }
        if let Some(policy) = new.policy().filter(|_| new.policy() != old.policy())
            && let Some(why) = misnamed_key(catalog, name, policy.text()).await?
        {
            return Err(ControlError::Invalid(why));
        }
        if new.needs_second_format() {
            require_second_format(catalog, "that setting").await?;
        }

        let mut batch = Batch::default().replace(&old, &new);
        if new.quota.is_some() && old.quota.is_none() {
            usage.catch_up().await?;
            batch = batch.and(usage.first_publication(new.id));
        }
        if let Some(revision) = term.commit(batch).await? {
            if new.default_encryption != old.default_encryption {
                tokio::time::sleep(StoredBucket::ENCRYPTION_LEASE).await;
            }
            return Ok(Found {
                key: old.key,
                record: new,
                revision,
            });
        }
    }
}

/// Takes one step. Returns whether the namespace no longer has such a bucket. It fails if locks leave it nothing to do.
pub(crate) async fn destroy(term: &Term, name: &str, namespace: &str) -> Result<bool, ControlError> {
    let catalog = term.catalog();
    let Some(bucket) = find(term, name, namespace).await? else {
        return Ok(true);
    };

    let all_uploads = Span::under::<StoredUpload>(&bucket.id);
    let uploads = catalog.page::<StoredUpload>(&all_uploads, DESTROY_STEP).await?;
    let ends = stream::iter(&uploads).map(|upload| Ok(upload.end(Vec::new())));
    let end = async |batch| term.commit(batch).await.map(drop);
    ends.try_for_each_concurrent(CALLS, end).await?;

    // History goes first, so that no old version comes back in place of a deleted one.
    let mut is_more = uploads.len() == DESTROY_STEP;
    let mut step = Step::default();
    for span in [ObjectKey::all_history, ObjectKey::all_current].map(|all| all(bucket.id, "")) {
        let versions = catalog.page::<StoredObject>(&span, DESTROY_STEP).await?;
        is_more |= versions.len() == DESTROY_STEP;
        step.remove(term, &bucket, &versions).await?;
    }
    if let Some(locked) = step.locked {
        return if step.has_tried {
            Ok(false)
        } else {
            Err(ControlError::Invalid(locked))
        };
    }

    // Checking a range in a commit has etcd read all of it.
    if is_more {
        return Ok(false);
    }
    let removal = Batch::default()
        .check(Check::Empty(Span::under::<StoredObject>(&bucket.id)))
        .check(Check::Empty(all_uploads))
        .remove(&bucket);
    Ok(term.commit(removal).await?.is_some())
}

#[derive(Default)]
struct Step {
    has_tried: bool,
    /// About the first locked version.
    locked: Option<String>,
}

impl Step {
    async fn remove(
        &mut self,
        term: &Term,
        bucket: &Found<StoredBucket>,
        versions: &[Found<StoredObject>],
    ) -> Result<(), ControlError> {
        let mut removals = Vec::new();
        for version in versions {
            match Removable::check(bucket, version, Time::now(), Bypass::Nothing) {
                Ok(removable) => removals.push(remove(term, bucket, removable)),
                Err(why) => {
                    let id = version.version.id();
                    let describe = || format!("version {id} of {:?} is {why}", version.name());
                    self.locked.get_or_insert_with(describe);
                }
            }
        }
        let tried: Vec<bool> = stream::iter(removals).buffer_unordered(CALLS).try_collect().await?;
        self.has_tried |= tried.contains(&true);
        Ok(())
    }
}

/// False if it must wait for older versions to go.
async fn remove(term: &Term, bucket: &Found<StoredBucket>, version: Removable<'_>) -> Result<bool, ControlError> {
    let Some(batch) = version.batch_without_heir(term.catalog()).await? else {
        return Ok(false);
    };
    term.commit(batch.unchanged(bucket)).await?;
    Ok(true)
}
