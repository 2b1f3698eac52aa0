//! Leave to do what a request asks in a bucket, and the three ways to get it: by a call of its own, in the call that reads
//! an object, or from memory for a commit to confirm.

use std::{ops::Deref, sync::Arc};

use reweave_catalog::{
    Batch, Found, Latest, Read, Revision,
    records::{Bypass, StoredBucket, StoredKey, StoredObject},
};
use reweave_policy::{Action, Level};
use s3s::{S3Result, s3_error};

use super::context::Ops;
use crate::{
    access::{Ask, Basis, Caller, Case},
    error::OrS3,
    quota::Charge,
};

/// An ask that [needs its object](Ask::needs_object) is judged each time that it gets one, by [`Ops::object`].
#[derive(Clone)]
pub(super) struct Permit {
    pub(super) ask: Arc<Ask>,
    caller: Caller,
    bucket: Arc<Found<StoredBucket>>,
    charge: Arc<Charge>,
    /// If not, it comes from memory, and no reply may rest on it but that of a commit that it has guarded.
    pub(super) is_confirmed: bool,
}

impl Deref for Permit {
    type Target = Found<StoredBucket>;

    fn deref(&self) -> &Found<StoredBucket> {
        &self.bucket
    }
}

impl Permit {
    /// Requires the key and the bucket, and so their policies, to be as they were when it was judged.
    pub(super) fn guard(&self, batch: Batch) -> Batch {
        match self.caller.key() {
            Some(key) => batch.unchanged(&self.bucket).unchanged(key),
            None => batch.unchanged(&self.bucket),
        }
    }

    fn case<'a>(&'a self, object: Option<&'a StoredObject>) -> Case<'a> {
        Case {
            ask: &self.ask,
            caller: &self.caller,
            object,
        }
    }

    pub(super) async fn judge(&self, ops: &Ops, object: Option<&StoredObject>) -> S3Result<()> {
        match self.case(object).judge(self)? {
            Basis::Own => Ok(()),
            Basis::Public => ops.check_public().await,
        }
    }

    /// Whether a reply may show what this other action reads.
    pub(super) fn may_show(&self, action: Action, object: &StoredObject) -> bool {
        let action = self.ask.named(action);
        self.case(Some(object))
            .judge_action(self, action, action.level())
            .is_ok()
    }

    /// Whether the caller has this action too, by the owner right or by a policy that is about it.
    pub(super) fn may_as_owner(&self, action: Action, object: &StoredObject) -> bool {
        let verdict = self.case(Some(object)).judge_action(self, action, Level::Owner);
        verdict.is_ok_and(|basis| basis == Basis::Own)
    }

    /// What a request's `x-amz-bypass-governance-retention` gets this caller.
    pub(super) fn bypass(&self, asked: Option<bool>, object: &StoredObject) -> Bypass {
        if asked == Some(true) && self.may_as_owner(Action::BypassGovernanceRetention, object) {
            Bypass::Governance
        } else {
            Bypass::Nothing
        }
    }

    /// For something else in the same bucket.
    pub(super) async fn extend_to(&self, ops: &Ops, ask: Ask, object: Option<&StoredObject>) -> S3Result<Self> {
        let permit = Self {
            ask: Arc::new(ask),
            ..self.clone()
        };
        permit.judge(ops, object).await?;
        Ok(permit)
    }

    /// Takes room for so many bytes in all under the bucket's quota, until they are committed or the request ends.
    pub(super) async fn reserve(&self, ops: &Ops, bytes: u64) -> S3Result<()> {
        ops.quotas.charge(&self.charge, self, bytes).await
    }

    pub(super) fn committed(&self, ops: &Ops, revision: Revision) {
        ops.horizon.note(revision);
        self.charge.committed(revision);
    }

    /// The same leave, as of now. A bucket that this request has seen must still be the same one.
    pub(super) async fn renew(&self, ops: &Ops) -> S3Result<Self> {
        let mut renewed = ops.read_unjudged(self.ask.clone()).await?.judged(ops).await?;
        if self.is_confirmed && renewed.id != self.id {
            return Err(s3_error!(NoSuchBucket, "The bucket was deleted during the request."));
        }
        renewed.charge = self.charge.clone();
        ops.quotas.charge_again(&renewed.charge, &renewed).await?;
        Ok(renewed)
    }

    pub(super) async fn confirm(&self, ops: &Ops) -> S3Result<Self> {
        if self.is_confirmed {
            return Ok(self.clone());
        }
        self.renew(ops).await
    }

    async fn judged(self, ops: &Ops) -> S3Result<Self> {
        if !self.ask.needs_object() {
            self.judge(ops, None).await?;
        }
        Ok(self)
    }
}

impl Ops {
    /// The bucket, if the caller may do what it asks.
    pub(super) async fn bucket(&self, ask: Ask) -> S3Result<Permit> {
        let permit = self.read_unjudged(Arc::new(ask)).await?;
        permit.judge(self, None).await?;
        Ok(permit)
    }

    /// The same, if the catalogue has room for more.
    pub(super) async fn bucket_to_fill(&self, ask: Ask) -> S3Result<Permit> {
        let bucket = self.bucket(ask).await?;
        self.admission.check()?;
        Ok(bucket)
    }

    /// Like [`Ops::bucket`], but with no call if memory says that the caller may.
    pub(super) async fn assume(&self, ask: Ask) -> S3Result<Permit> {
        let ask = Arc::new(ask);
        if let Some(permit) = self.recall(&ask)
            && permit.judge(self, None).await.is_ok()
        {
            return Ok(permit);
        }
        self.bucket(Arc::unwrap_or_clone(ask)).await
    }

    /// The bucket and the latest version of the ask's key. That is one call, unless the access key or the bucket is new
    /// here or has changed.
    pub(super) async fn bucket_and_latest(&self, ask: Ask) -> S3Result<(Permit, Latest)> {
        let ask = Arc::new(ask);
        if let Some(mut permit) = self.recall(&ask) {
            let mut reads = vec![Read::record::<StoredBucket>(&permit.key).without_values()];
            let mut revisions = vec![permit.revision];
            if let Some(key) = permit.caller.key() {
                reads.push(Read::record::<StoredKey>(&key.key).without_values());
                revisions.push(key.revision);
            }
            reads.extend(Latest::reads(&permit, ask.name()));

            let mut answers = self.catalog.read(&reads).await.s3()?;
            let is_next = |&revision| answers.entries().pop().is_some_and(|entry| entry.revision == revision);
            if revisions.iter().all(is_next) {
                permit.is_confirmed = true;
                let latest = Latest::from_answers(&permit, ask.name(), answers).s3()?;
                return Ok((permit.judged(self).await?, latest));
            }
        }
        let permit = self.read_unjudged(ask.clone()).await?.judged(self).await?;
        let latest = self.latest(&permit, ask.name()).await?;
        Ok((permit, latest))
    }

    fn recall(&self, ask: &Arc<Ask>) -> Option<Permit> {
        Some(Permit {
            bucket: self.buckets.get(&ask.bucket)?,
            caller: self.keys.recall(&ask.requester)?,
            ask: ask.clone(),
            charge: Arc::default(),
            is_confirmed: false,
        })
    }

    /// It permits nothing yet. The caller must have it judged, for each thing that it goes on to do.
    pub(super) async fn read_unjudged(&self, ask: Arc<Ask>) -> S3Result<Permit> {
        if ask.requester.credentials.is_none() {
            ask.requester.trail.name_caller(&Caller::Anonymous);
            self.check_public().await?;
        }
        let moment = self.buckets.moment();
        let mut reads = Vec::from_iter(self.keys.read_for(&ask.requester));
        reads.push(Read::record::<StoredBucket>(&ask.bucket));
        let mut answers = self.catalog.read(&reads).await.s3()?;

        let caller = self.keys.caller_from(moment, &ask.requester, &mut answers)?;
        let bucket = self.buckets.note(moment, &ask.bucket, answers.record().s3()?);
        Ok(Permit {
            bucket: bucket.ok_or_else(|| s3_error!(NoSuchBucket, "The bucket does not exist."))?,
            caller,
            ask,
            charge: Arc::default(),
            is_confirmed: true,
        })
    }

    async fn check_public(&self) -> S3Result<()> {
        if self.gateway.rules().await.s3()?.forbids_public {
            return Err(s3_error!(AccessDenied, "This cluster forbids public access."));
        }
        Ok(())
    }
}
