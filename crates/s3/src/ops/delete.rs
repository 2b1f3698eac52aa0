//! DeleteObject and DeleteObjects.

use std::sync::Arc;

use futures::{StreamExt, stream};
use reweave_catalog::{
    Batch, Latest, Removable, find_version,
    records::{ObjectKey, StoredObject, Time, VersionId},
};
use reweave_datapath::Naming;
use s3s::{S3Request, S3Result, dto::*, path::check_key, s3_error};
use tokio::task::coop::consume_budget;

use super::{
    commit::{self, Attempt},
    conditions,
    context::Ops,
    lock_terms,
    permit::Permit,
    reply::{Reply, etag, reply},
    version,
};
use crate::{
    access::Ask,
    error::{OrS3, key_too_long},
    format::{timestamp, xml_safe},
    horizon::unseeing,
};

const MAX_KEYS: usize = 1000;
const DELETES_AT_ONCE: usize = 32;

/// The delete marker that a delete has made or removed, if any.
type Marker = Option<VersionId>;

struct Deletion<'a> {
    ops: &'a Ops,
    wanted: &'a ObjectIdentifier,
    asks_bypass: Option<bool>,
}

impl Deletion<'_> {
    /// A key or a version that does not exist is deleted already.
    async fn run(&self, permit: &Permit) -> S3Result<Marker> {
        let is_plain = !self.has_conditions() && self.wanted.version_id.as_deref().is_none_or(|id| id == "null");
        if is_plain && !permit.has_versions() && self.delete_unseen(permit).await? {
            return Ok(None);
        }
        let permit = permit.confirm(self.ops).await?;
        match self.wanted.version_id.as_deref().map(version::parse_id).transpose()? {
            Some(id) => commit::transact(self.ops, &permit, |permit| self.remove_version(permit, &id)).await,
            None => commit::transact(self.ops, &permit, |permit| self.delete_latest(permit)).await,
        }
    }

    fn has_conditions(&self) -> bool {
        let wanted = self.wanted;
        wanted.e_tag.is_some() || wanted.size.is_some() || wanted.last_modified_time.is_some()
    }

    /// A marker meets none.
    fn check_conditions(&self, object: &StoredObject) -> S3Result<()> {
        let wanted = self.wanted;
        let is_its_etag = |tag: &ETag| tag.value() == "*" || tag.value() == etag(object).value();
        let is_its_time = |time: &Timestamp| *time == timestamp(object.modified);
        let hold = wanted.e_tag.as_ref().is_none_or(is_its_etag)
            && wanted.size.is_none_or(|size| size == object.size as i64)
            && wanted.last_modified_time.as_ref().is_none_or(is_its_time);
        if !hold || (object.is_marker() && self.has_conditions()) {
            return Err(conditions::failed());
        }
        Ok(())
    }

    async fn delete_latest(&self, bucket: Permit) -> S3Result<Attempt<Marker>> {
        let latest = self.ops.latest(&bucket, &self.wanted.key).await?;
        match &latest.version {
            Some(old) => self.check_conditions(old)?,
            None if self.has_conditions() => return Ok(Attempt::nothing(None)),
            None => {}
        }
        if bucket.has_versions() {
            self.ops.admission.check()?;
        }
        let (batch, outcome) = latest.delete(&self.ops.catalog, &bucket).await.s3()?;
        Ok(Attempt { batch, outcome })
    }

    async fn remove_version(&self, bucket: Permit, id: &VersionId) -> S3Result<Attempt<Marker>> {
        let catalog = &self.ops.catalog;
        let Some(version) = find_version(catalog, bucket.id, &self.wanted.key, id).await.s3()? else {
            return Ok(Attempt::nothing(None));
        };
        self.check_conditions(&version)?;
        let removable = Removable::check(
            &bucket,
            &version,
            Time::now(),
            bucket.bypass(self.asks_bypass, &version),
        );
        Ok(Attempt {
            batch: removable.map_err(lock_terms::denied)?.batch(catalog).await.s3()?,
            outcome: version.is_marker().then(|| id.clone()),
        })
    }

    /// One call for an object that leaves no remains and is not new to this gateway, and two for any other.
    /// False if something has changed meanwhile, such as the bucket's versioning.
    async fn delete_unseen(&self, permit: &Permit) -> S3Result<bool> {
        let ops = self.ops;
        let key = &self.wanted.key;
        let blind = Batch::default().delete::<StoredObject>(&ObjectKey::current(permit.id, key));
        let outcome = commit::ride_alone(ops, unseeing(permit.guard(blind), ops.horizon.now())).await?;
        if let Naming::Committed(_) = outcome {
            return Ok(true);
        }
        let Some(old) = commit::refuser(outcome) else {
            return Ok(false);
        };
        let latest = Latest::assumed(permit, key, Some(old));
        let (batch, _) = latest.delete(&ops.catalog, permit).await.s3()?;
        commit::once(ops, permit, batch).await
    }
}

pub(super) async fn one(ops: &Ops, ask: Ask, request: S3Request<DeleteObjectInput>) -> Reply<DeleteObjectOutput> {
    let input = request.input;
    let bucket = ops.assume(ask).await?;
    let wanted = ObjectIdentifier {
        key: input.key,
        e_tag: input
            .if_match
            .map(|tag| tag.into_etag().unwrap_or(ETag::Strong("*".into()))),
        size: input.if_match_size,
        last_modified_time: input.if_match_last_modified_time,
        version_id: input.version_id,
    };
    let deletion = Deletion {
        ops,
        wanted: &wanted,
        asks_bypass: input.bypass_governance_retention,
    };
    let marker = deletion.run(&bucket).await?;
    reply(DeleteObjectOutput {
        delete_marker: marker.is_some().then_some(true),
        version_id: marker.map(|id| id.to_string()).or(wanted.version_id),
        ..Default::default()
    })
}

pub(super) async fn many(ops: &Ops, ask: Ask, request: S3Request<DeleteObjectsInput>) -> Reply<DeleteObjectsOutput> {
    let input = request.input;
    let ask = &Arc::new(ask);
    let bucket = &ops.read_unjudged(ask.clone()).await?;
    let Delete { objects, quiet } = input.delete;
    if objects.len() > MAX_KEYS {
        return Err(s3_error!(
            MalformedXML,
            "One request may delete at most {MAX_KEYS} keys."
        ));
    }

    let mut permits = Vec::new();
    for wanted in &objects {
        if !check_key(&wanted.key) {
            permits.push(Err(key_too_long()));
            continue;
        }
        // A thousand decisions must not keep a thread from other requests.
        consume_budget().await;
        let mut one = Ask::clone(ask).on_object(&wanted.key, wanted.version_id.as_deref());
        one.if_match = wanted.e_tag.as_ref().map(|tag| format!("\"{}\"", tag.value()));
        permits.push(bucket.extend_to(ops, one, None).await);
    }
    // A caller that may delete none of them is refused as a whole.
    if !permits.iter().any(Result::is_ok) {
        match permits.pop() {
            Some(refused) => drop(refused?),
            None => bucket.judge(ops, None).await?,
        }
    }

    let deletes = stream::iter(objects.into_iter().zip(permits)).map(|(wanted, permit)| async move {
        let deletion = Deletion {
            ops,
            wanted: &wanted,
            asks_bypass: input.bypass_governance_retention,
        };
        let trail = &ask.requester.trail;
        let noted = trail.note(|event| event.add_object(&wanted.key, wanted.version_id.as_deref()));
        let outcome = async { deletion.run(&permit?).await }.await;
        if let Some(index) = noted {
            let result = outcome
                .as_ref()
                .map_or_else(|error| error.code().as_str(), |_| "Deleted");
            trail.note(|event| event.set_result(index, result));
        }
        (wanted, outcome)
    });
    let outcomes: Vec<_> = deletes.buffered(DELETES_AT_ONCE).collect().await;

    let mut deleted = Vec::new();
    let mut errors = Vec::new();
    for (wanted, outcome) in outcomes {
        let key = Some(xml_safe(&wanted.key));
        let version_id = wanted.version_id.as_deref().map(xml_safe);
        match outcome {
            Ok(_) if quiet == Some(true) => {}
            Ok(marker) => deleted.push(DeletedObject {
                delete_marker: marker.is_some().then_some(true),
                delete_marker_version_id: marker.map(|id| id.to_string()),
                key,
                version_id,
            }),
            Err(error) => errors.push(Error {
                code: Some(error.code().as_str().into()),
                message: error.message().map(Into::into),
                key,
                version_id,
            }),
        }
    }
    reply(DeleteObjectsOutput {
        deleted: Some(deleted),
        errors: Some(errors),
        ..Default::default()
    })
}
