//! How operations change the catalogue: they read, build a batch that requires what they read, and commit it.

use std::time::Duration;

use reweave_catalog::{
    Batch, Found, Group, Rider,
    records::{Bucket, Right, StoredObject},
};
use reweave_datapath::Naming;
use s3s::{S3Result, auth::Credentials, s3_error};

use super::{conditions, context::Ops, permit::Permit};
use crate::error::OrS3;

/// Times that a commit may lose a race before the client is asked to try again.
const MAX_RACES: u32 = 32;

/// One try at a change.
pub(super) struct Attempt<T> {
    /// If it has no writes, nothing is committed.
    pub(super) batch: Batch,
    /// What [`transact`] returns if this is the try that commits.
    pub(super) outcome: T,
}

impl Attempt<()> {
    pub(super) fn of(batch: Batch) -> Self {
        Self { batch, outcome: () }
    }
}

/// Commits what `attempt` makes of the catalogue as it is, and has it try again after each lost race. The caller's
/// right, which must have been confirmed, still holds at the commit.
pub(super) async fn transact<T, F>(
    ops: &Ops,
    permit: &Permit,
    mut attempt: impl FnMut(Found<Bucket>) -> F,
) -> S3Result<T>
where
    F: Future<Output = S3Result<Attempt<T>>>,
{
    let mut permit = permit.clone();
    for race in 0..MAX_RACES {
        let Attempt { batch, outcome } = attempt(Found::clone(&permit)).await?;
        if batch.writes.is_empty() {
            return Ok(outcome);
        }
        if once(ops, &permit, batch).await? {
            return Ok(outcome);
        }

        let pause = Duration::from_millis(reweave_types::random::<u64>() % u64::from(4 * race + 1));
        tokio::time::sleep(pause).await;
        permit = permit.renew(ops).await?;
    }
    Err(s3_error!(SlowDown, "The request kept conflicting with other changes."))
}

/// The batch that makes `object` the one at `key`, if what is there meets `condition`. It requires that this is still
/// there, and discards its bytes.
pub(super) async fn replace_object(
    ops: &Ops,
    bucket: &Bucket,
    key: &str,
    object: &StoredObject,
    condition: &conditions::Write,
) -> S3Result<Batch> {
    let old = ops.object_if_any(bucket, key).await?;
    condition.check(old.as_deref())?;
    Ok(replacement(bucket, key, old.as_ref(), object))
}

/// The same, given what is there.
pub(super) fn replacement(
    bucket: &Bucket,
    key: &str,
    old: Option<&Found<StoredObject>>,
    object: &StoredObject,
) -> Batch {
    match old {
        Some(old) => Batch::default().replace(old, object).and(old.remains()),
        None => Batch::default().create(&(bucket.id, key.to_owned()), object),
    }
}

/// Commits a change to an object that has no row to share a commit with.
pub(super) async fn ride_alone(ops: &Ops, rider: Rider) -> S3Result<Naming> {
    let group = Group {
        lead: Batch::default(),
        riders: vec![rider],
    };
    let Some(mut commit) = ops.catalog.commit_group(group).await.s3()? else {
        return Ok(Naming::Untried);
    };
    ops.horizon.note(commit.revision);
    Ok(Naming::new(commit.rides.pop(), commit.revision))
}

/// One commit under the permit. False if a check has failed.
pub(super) async fn once(ops: &Ops, permit: &Permit, batch: Batch) -> S3Result<bool> {
    let committed = ops.catalog.commit(permit.guard(batch)).await.s3()?;
    Ok(committed.inspect(|&revision| ops.horizon.note(revision)).is_some())
}

/// The object that a rider's key held when it was refused.
pub(super) fn refuser(naming: Naming) -> Option<Found<StoredObject>> {
    let Naming::Refused(entry) = naming else { return None };
    entry?.try_into().ok()
}

/// This only saves storing the bytes. The check that counts is the one in [`replace_object`].
pub(super) async fn check_early(ops: &Ops, bucket: &Bucket, key: &str, condition: &conditions::Write) -> S3Result<()> {
    if condition.is_empty() {
        return Ok(());
    }
    let old = ops.object_if_any(bucket, key).await?;
    condition.check(old.as_deref())
}

/// Changes a bucket's settings, if the caller owns it.
pub(super) async fn change_bucket(
    ops: &Ops,
    credentials: &Option<Credentials>,
    name: &str,
    change: impl Fn(&mut Bucket) + Sync,
) -> S3Result<()> {
    let bucket = ops.bucket(credentials, name, Right::Owner).await?;
    transact(ops, &bucket, async |mut bucket| {
        change(&mut bucket.record);
        Ok(Attempt::of(Batch::default().put(&bucket.key, &bucket.record)))
    })
    .await
}
