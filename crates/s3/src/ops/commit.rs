//! How operations change the catalogue: they read, build a batch that requires what they read, and commit it.

use std::time::Duration;

use reweave_catalog::{
    Batch, Found, Group, Push, Rider,
    records::{BadSetting, StoredBucket, StoredObject},
};
use reweave_datapath::Naming;
use s3s::{S3Result, s3_error};

use super::{conditions, context::Ops, permit::Permit};
use crate::{
    access::Ask,
    error::{OrS3, from_setting},
};

/// Times that a commit may lose a race before the client is asked to try again.
const MAX_RACES: u32 = 32;

/// One try at a change.
pub(super) struct Attempt<T> {
    /// If it has no writes, nothing is committed.
    pub(super) batch: Batch,
    /// What [`transact`] returns if this is the try that commits.
    pub(super) outcome: T,
}

impl<T> Attempt<T> {
    pub(super) fn nothing(outcome: T) -> Self {
        let batch = Batch::default();
        Self { batch, outcome }
    }

    pub(super) fn and(self, more: Batch) -> Self {
        Self {
            batch: self.batch.and(more),
            ..self
        }
    }
}

impl Attempt<()> {
    pub(super) fn of(batch: Batch) -> Self {
        Self { batch, outcome: () }
    }
}

/// Commits what `attempt` makes of the catalogue as it is, and has it try again after each lost race. The
/// permit, which must have been confirmed, still holds at the commit.
pub(super) async fn transact<T, F>(ops: &Ops, permit: &Permit, mut attempt: impl FnMut(Permit) -> F) -> S3Result<T>
where
    F: Future<Output = S3Result<Attempt<T>>>,
{
    let mut permit = permit.clone();
    for race in 0..MAX_RACES {
        let Attempt { batch, outcome } = attempt(permit.clone()).await?;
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

/// What makes `object` the latest version of `key`, if the current one meets `condition`. It requires that this stays so.
pub(super) async fn push(
    ops: &Ops,
    bucket: &StoredBucket,
    key: &str,
    object: StoredObject,
    condition: &conditions::Write,
) -> S3Result<Push> {
    let latest = ops.latest(bucket, key).await?;
    condition.check(&latest)?;
    latest.push(&ops.catalog, bucket, object).await.s3()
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
    Ok(committed.inspect(|&revision| permit.committed(ops, revision)).is_some())
}

/// The object that a rider's key held when it was refused.
pub(super) fn refuser(naming: Naming) -> Option<Found<StoredObject>> {
    let Naming::Refused(entry) = naming else { return None };
    entry?.try_into().ok()
}

/// This only saves storing the bytes. The check that counts is the one in [`push`].
pub(super) async fn check_early(
    ops: &Ops,
    bucket: &StoredBucket,
    key: &str,
    condition: &conditions::Write,
) -> S3Result<()> {
    if condition.is_empty() {
        return Ok(());
    }
    condition.check(&ops.latest(bucket, key).await?)
}

/// Changes a bucket's settings, if the caller may.
pub(super) async fn change_settings(
    ops: &Ops,
    ask: Ask,
    change: impl Fn(&mut StoredBucket) -> Result<(), BadSetting> + Sync,
) -> S3Result<()> {
    change_permitted(ops, &ops.bucket(ask).await?, change).await
}

pub(super) async fn change_permitted(
    ops: &Ops,
    permit: &Permit,
    change: impl Fn(&mut StoredBucket) -> Result<(), BadSetting> + Sync,
) -> S3Result<()> {
    transact(ops, permit, async |bucket| {
        let mut changed = bucket.record.clone();
        change(&mut changed).map_err(from_setting)?;
        check_format(ops, &changed).await?;
        Ok(Attempt::of(Batch::default().put(&bucket.key, &changed)))
    })
    .await
}

/// Changes the record of the version that the permit is for, and returns it with the bucket as they then were.
///
/// The commit requires the version as it was read. So does a delete's, and of the two in a race only one succeeds.
pub(super) async fn change_object(
    ops: &Ops,
    permit: &Permit,
    change: impl Fn(&Permit, &mut StoredObject) -> S3Result<()> + Sync,
) -> S3Result<(Permit, StoredObject)> {
    transact(ops, permit, async |bucket| {
        let old = ops.object(&bucket).await?;
        let mut object = old.record.clone();
        change(&bucket, &mut object)?;
        if object == old.record {
            return Ok(Attempt::nothing((bucket, object)));
        }
        Ok(Attempt {
            batch: Batch::default().replace(&old, &object),
            outcome: (bucket, object),
        })
    })
    .await
}

pub(super) async fn check_format(ops: &Ops, bucket: &StoredBucket) -> S3Result<()> {
    if bucket.needs_second_format() {
        ops.require_second_format("That setting").await?;
    }
    Ok(())
}
