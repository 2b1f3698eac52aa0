//! PutObject: the bytes are stored first, and then one commit gives them their name.
//!
//! The invariant: a key names only a whole blob that is durable and verified, and no blob is both named and garbage.
//! So the bytes are synced first, and one batch writes the object, claims its blob and discards the old object's. The
//! batch requires that the key, the bucket and the old object are as the request took them to be, so that its right and
//! its conditions hold at the commit. It also requires that neither the blob nor its stripes have been reclaimed
//! meanwhile. If they have, the client gets `SlowDown`, and must send the bytes again.
//!
//! A small object's batch rides in the commit that makes its row durable, and that is the request's only call. In a
//! bucket with versions the old object is kept, and one call reads it first.
//!
//! - A crash before the commit leaves the old object. The new bytes are dead space in their stripes, for compaction.
//!   If the upload was long or slow enough to record pages, those stand under an `Unclaimed` record until the
//!   coordinator finds it abandoned.
//! - A crash after it loses only the reply. The new object is whole, and the coordinator collects the old one's blob.
//! - If the catalogue's answer is lost, the client gets 503 and either may be true. Dropping the blob is safe in both
//!   cases, since that discards the pages only if their `Unclaimed` record still stands.

use reweave_catalog::{
    Batch, Latest, Push, Revision, Rider,
    records::{Body, NamePage, ObjectKey, StoredBucket, StoredObject},
};
use reweave_datapath::{Naming, Written};
use reweave_encryption::Place;
use s3s::{
    S3Request, S3Result,
    dto::{PutObjectInput, PutObjectOutput},
    s3_error,
};

use super::{
    commit::{self, Attempt},
    conditions,
    context::Ops,
    description::Description,
    expiry,
    permit::Permit,
    reply::{Reply, etag},
    sse,
    store::{Intake, Received},
    version,
};
use crate::{
    access::Ask,
    checksum::{self, with_checksum},
    error::OrS3,
    horizon::unseeing,
    payload,
    verifier::Verifier,
};

/// So much is taken from a caller whose right is only remembered.
const SMALL_BYTES: u64 = 2 << 20;

/// The commit that a request tries first.
#[derive(Clone)]
enum FirstTry {
    /// It has no conditions, and replaces whatever was there by this revision.
    Blind(ObjectKey, StoredObject, Revision),
    Over(Push),
}

impl FirstTry {
    fn object(&self) -> &StoredObject {
        match self {
            Self::Blind(_, object, _) => object,
            Self::Over(push) => &push.object,
        }
    }

    fn rider(mut self, permit: &Permit, body: Body) -> Rider {
        match &mut self {
            Self::Blind(key, object, horizon) => {
                object.body = body;
                unseeing(permit.guard(Batch::default().put(key, object)), *horizon)
            }
            Self::Over(push) => {
                push.object.body = body;
                Rider::new(permit.guard(push.batch()))
            }
        }
    }
}

/// One request, once its head has been checked.
struct Put<'a> {
    ops: &'a Ops,
    permit: &'a Permit,
    key: &'a str,
    condition: conditions::Write,
}

pub(super) async fn put(ops: &Ops, ask: Ask, mut request: S3Request<PutObjectInput>) -> Reply<PutObjectOutput> {
    let description = Description::of(ops, &ask, request.input.metadata.take()).await?;
    let ask = description.complete(ask);
    let headers = &request.headers;
    let small_len = payload::declared_len(headers).filter(|&len| len <= SMALL_BYTES);
    let condition = conditions::Write::from_headers(headers);

    // Looking first saves storing bytes in vain, and a condition on the old object needs its revision.
    let needs_no_look =
        |condition: &conditions::Write| condition.is_empty() || (small_len.is_some() && condition.is_only_absence());
    let (permit, seen) = if condition.as_ref().is_ok_and(|condition| !needs_no_look(condition)) {
        let (permit, latest) = ops.bucket_and_latest(ask).await?;
        (permit, Some(latest))
    } else if let Some(len) = small_len.filter(|_| description.suits_any_bucket()) {
        (assume_for_upload(ops, ask, len).await?, None)
    } else {
        (ops.bucket(ask).await?, None)
    };

    let receive = async {
        ops.admission.check()?;
        description.check(ops, &permit).await?;
        let put = Put {
            ops,
            permit: &permit,
            key: &request.input.key,
            condition: condition?,
        };
        seen.iter().try_for_each(|latest| put.condition.check(latest))?;
        let verifier = Verifier::new(headers, checksum::DEFAULT_ALGORITHM)?;
        let protection = ops.protection(&permit, &description.encryption).await?;
        let cipher = ops.new_cipher(&protection).await?;
        let intake = Intake::new(verifier, &cipher, Place::default())?;
        let received = intake.body(ops, &permit, &request).await?;

        let cipher = ops.refresh(cipher).await?;
        let mut object = cipher.object(&received.digests, received.len, Body::Empty)?;
        description.apply_to(&mut object);
        let first_try = put.first_try(object.clone(), seen).await?;
        Ok((put, received, object, first_try))
    };
    let (put, received, object, first_try) = match receive.await {
        Ok(received) => received,
        Err(error) => return permit.confirm(ops).await.and(Err(error)),
    };
    let checksum = received.digests.checksum.clone();
    let (permit, object) = put.commit(received, object, first_try).await?;

    let output = PutObjectOutput {
        e_tag: Some(etag(&object)),
        checksum_type: Some(checksum::kind(&checksum)),
        expiration: expiry::expiration_header(&permit, put.key, &object),
        version_id: version::new_id(&object),
        ..Default::default()
    };
    sse::reply(
        with_checksum!(output, Some(&checksum), None),
        &permit.ask,
        object.envelope(),
    )
}

/// A permit from memory, unless the bucket's default encryption or its quota may have changed in a way that matters.
async fn assume_for_upload(ops: &Ops, ask: Ask, len: u64) -> S3Result<Permit> {
    let permit = ops.assume(ask).await?;
    let may_encrypt = !ops.master_keys.is_empty() || permit.default_encryption.is_some();
    let lease = StoredBucket::ENCRYPTION_LEASE;
    let is_stale = may_encrypt && !ops.buckets.was_read_within(&permit.key, permit.revision, lease);
    if is_stale || permit.reserve(ops, len).await.is_err() {
        return permit.confirm(ops).await;
    }
    Ok(permit)
}

impl Put<'_> {
    async fn first_try(&self, object: StoredObject, seen: Option<Latest>) -> S3Result<FirstTry> {
        let Self { ops, permit, key, .. } = *self;
        let push = match seen {
            Some(latest) => latest.push(&ops.catalog, permit, object).await.s3()?,
            None if permit.has_versions() => commit::push(ops, permit, key, object, &self.condition).await?,
            None if self.condition.is_empty() => {
                let key = ObjectKey::current(permit.id, key);
                return Ok(FirstTry::Blind(key, object, ops.horizon.now()));
            }
            None => {
                let absent = Latest::assumed(permit, key, None);
                absent.push(&ops.catalog, permit, object).await.s3()?
            }
        };
        Ok(FirstTry::Over(push))
    }

    /// Returns the permit under which the object went in, and the object with its time and version.
    async fn commit(
        &self,
        received: Received,
        mut object: StoredObject,
        first_try: FirstTry,
    ) -> S3Result<(Permit, StoredObject)> {
        let may_be_inline = self.ops.gateway.stores_second_version().await.s3()?;
        let tried = first_try.object().clone();
        let (blob, naming) = if may_be_inline {
            self.finish_with_name(received, first_try).await?
        } else {
            (received.writer.finish().await.s3()?, Naming::Untried)
        };
        if let Naming::Committed(revision) = naming {
            self.permit.committed(self.ops, revision);
            return Ok((self.permit.clone(), tried));
        }

        object.body = match blob.only_extent() {
            Some(extent) if may_be_inline => Body::Inline(extent),
            None if may_be_inline && blob.len == 0 => Body::Empty,
            _ => Body::Blob(blob.id),
        };
        let named = self.name_later(&blob, &object, naming).await?;
        blob.claimed();
        Ok(named)
    }

    async fn finish_with_name(&self, received: Received, first_try: FirstTry) -> S3Result<(Written, Naming)> {
        if received.len == 0 {
            let naming = commit::ride_alone(self.ops, first_try.rider(self.permit, Body::Empty)).await?;
            return Ok((received.writer.finish().await.s3()?, naming));
        }
        let permit = self.permit.clone();
        let namer = move |extent| first_try.clone().rider(&permit, Body::Inline(extent));
        received.writer.finish_named(namer).await.s3()
    }

    /// For an object whose bytes are durable, and that has not been able to ride with them.
    async fn name_later(
        &self,
        blob: &Written,
        object: &StoredObject,
        naming: Naming,
    ) -> S3Result<(Permit, StoredObject)> {
        let Self { ops, permit, key, .. } = *self;
        let claim = |bucket| match object.body {
            Body::Inline(extent) => NamePage::link_object(extent.stripe, &ObjectKey::current(bucket, key)),
            _ => blob.claim(),
        };
        // A refusal tells what the key holds, which is most likely a new object, or one that leaves remains.
        if let Some(latest) = commit::refuser(naming).map(|old| Latest::assumed(permit, key, Some(old)))
            && self.condition.check(&latest).is_ok()
        {
            let push = latest.push(&ops.catalog, permit, object.clone()).await.s3()?;
            if commit::once(ops, permit, push.batch().and(claim(permit.id))).await? {
                return Ok((permit.clone(), push.object));
            }
        }

        let confirmed = permit.confirm(ops).await?;
        if confirmed.default_encryption != permit.default_encryption {
            return Err(s3_error!(
                SlowDown,
                "The bucket's default encryption has just changed. Send the object again."
            ));
        }
        commit::transact(ops, &confirmed, async |bucket| {
            let push = commit::push(ops, &bucket, key, object.clone(), &self.condition).await?;
            Ok(Attempt {
                batch: push.batch().and(claim(bucket.id)),
                outcome: (bucket, push.object),
            })
        })
        .await
    }
}
