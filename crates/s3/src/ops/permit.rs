//! A caller's right in a bucket, and the three ways to learn of it: by a call of its own, in the call that reads an
//! object, or from memory for a commit to confirm.

use std::{ops::Deref, sync::Arc};

use reweave_catalog::{
    Batch, Found, Latest, Read,
    records::{Bypass, Right, StoredBucket, StoredKey},
};
use s3s::{S3Error, S3Result, auth::Credentials, s3_error};

use super::context::Ops;
use crate::{
    access::{Caller, anonymous},
    error::OrS3,
};

#[derive(Clone)]
pub(super) struct Permit {
    credentials: Credentials,
    caller: Caller,
    bucket: Arc<Found<StoredBucket>>,
    right: Right,
    /// If not, it comes from memory, and no reply may rest on it but that of a commit that it has guarded.
    is_confirmed: bool,
}

impl Deref for Permit {
    type Target = Found<StoredBucket>;

    fn deref(&self) -> &Found<StoredBucket> {
        &self.bucket
    }
}

impl Permit {
    /// Requires the key and the bucket to be as they were when the right was worked out.
    pub(super) fn guard(&self, batch: Batch) -> Batch {
        match &self.caller {
            Caller::Root => batch.unchanged(&self.bucket),
            Caller::Key(key) => batch.unchanged(&self.bucket).unchanged(key),
        }
    }

    pub(super) fn is_owner(&self) -> bool {
        self.caller.right(&self.bucket) == Some(Right::Owner)
    }

    /// What a request's `x-amz-bypass-governance-retention` gets this caller.
    pub(super) fn bypass(&self, asked: Option<bool>) -> Bypass {
        if asked == Some(true) && self.is_owner() {
            Bypass::Governance
        } else {
            Bypass::Nothing
        }
    }

    /// The same right, as of now. A bucket that this request has seen must still be the same one.
    pub(super) async fn renew(&self, ops: &Ops) -> S3Result<Self> {
        let renewed = ops.read_permit(&self.credentials, &self.key, self.right).await?;
        if self.is_confirmed && renewed.id != self.id {
            return Err(s3_error!(NoSuchBucket, "The bucket was deleted during the request."));
        }
        Ok(renewed)
    }

    pub(super) async fn confirm(&self, ops: &Ops) -> S3Result<Self> {
        if self.is_confirmed {
            return Ok(self.clone());
        }
        self.renew(ops).await
    }
}

impl Ops {
    /// The bucket, if the caller has `right` in it.
    pub(super) async fn bucket(&self, credentials: &Option<Credentials>, name: &str, right: Right) -> S3Result<Permit> {
        self.read_permit(credentials.as_ref().ok_or_else(anonymous)?, name, right)
            .await
    }

    /// The bucket, if the caller may write to it and the catalogue has room for more.
    pub(super) async fn bucket_to_fill(&self, credentials: &Option<Credentials>, name: &str) -> S3Result<Permit> {
        let bucket = self.bucket(credentials, name, Right::Write).await?;
        self.admission.check()?;
        Ok(bucket)
    }

    /// Like [`Ops::bucket`], but with no call if memory says that the caller has the right.
    pub(super) async fn assume(&self, credentials: &Option<Credentials>, name: &str, right: Right) -> S3Result<Permit> {
        match self.recall(credentials, name, right) {
            Some(permit) => Ok(permit),
            None => self.bucket(credentials, name, right).await,
        }
    }

    /// The bucket and the latest version of a key in it. That is one call, unless the access key or the bucket is new
    /// here or has changed.
    pub(super) async fn bucket_and_latest(
        &self,
        credentials: &Option<Credentials>,
        name: &str,
        key: &str,
        right: Right,
    ) -> S3Result<(Permit, Latest)> {
        if let Some(mut permit) = self.recall(credentials, name, right) {
            let mut reads = vec![Read::record::<StoredBucket>(&permit.key).without_values()];
            let mut revisions = vec![permit.revision];
            if let Caller::Key(key) = &permit.caller {
                reads.push(Read::record::<StoredKey>(&key.key).without_values());
                revisions.push(key.revision);
            }
            reads.extend(Latest::reads(&permit, key));

            let mut answers = self.catalog.read(&reads).await.s3()?;
            let is_next = |&revision| answers.entries().pop().is_some_and(|entry| entry.revision == revision);
            if revisions.iter().all(is_next) {
                permit.is_confirmed = true;
                let latest = Latest::from_answers(&permit, key, answers).s3()?;
                return Ok((permit, latest));
            }
        }
        let permit = self.bucket(credentials, name, right).await?;
        let latest = self.latest(&permit, key).await?;
        Ok((permit, latest))
    }

    fn recall(&self, credentials: &Option<Credentials>, name: &str, right: Right) -> Option<Permit> {
        let credentials = credentials.as_ref()?;
        let caller = self.keys.recall(credentials)?;
        let bucket = self.buckets.get(name)?;
        (caller.right(&bucket) >= Some(right)).then(|| Permit {
            credentials: credentials.clone(),
            caller,
            bucket,
            right,
            is_confirmed: false,
        })
    }

    async fn read_permit(&self, credentials: &Credentials, name: &str, right: Right) -> S3Result<Permit> {
        let era = self.buckets.era();
        let mut reads = Vec::from_iter(self.keys.read_for(credentials));
        reads.push(Read::record::<StoredBucket>(&name.into()));
        let mut answers = self.catalog.read(&reads).await.s3()?;

        let caller = self.keys.caller_from(era, credentials, &mut answers)?;
        let bucket = self.buckets.note(era, name, answers.record().s3()?);
        let bucket = bucket.ok_or_else(|| s3_error!(NoSuchBucket, "The bucket does not exist."))?;
        if caller.right(&bucket) < Some(right) {
            return Err(lacks_right(right));
        }
        Ok(Permit {
            credentials: credentials.clone(),
            caller,
            bucket,
            right,
            is_confirmed: true,
        })
    }
}

fn lacks_right(right: Right) -> S3Error {
    let right = match right {
        Right::Read => "read",
        Right::Write => "write",
        Right::Owner => "owner",
    };
    s3_error!(AccessDenied, "This key does not have the {right} right in this bucket.")
}
