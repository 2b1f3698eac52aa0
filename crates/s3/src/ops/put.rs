//! PutObject: the bytes are stored first, and then one commit gives them their name.
//!
//! The invariant: a key names only a whole blob that is durable and verified, and no blob is both named and garbage.
//! So the bytes are synced first, and one batch writes the object, claims its blob and discards the old object's. The
//! batch requires that the key, the bucket and the old object are as the request took them to be, so that its right and
//! its conditions hold at the commit. It also requires that neither the blob nor its stripes have been reclaimed
//! meanwhile. If they have, the client gets `SlowDown`, and must send the bytes again.
//!
//! A small object's batch rides in the commit that makes its row durable, and that is the request's only call.
//!
//! - A crash before the commit leaves the old object. The new bytes are dead space in their stripes, for compaction.
//!   If the upload was long or slow enough to record pages, those stand under an `Unclaimed` record until the
//!   coordinator finds it abandoned.
//! - A crash after it loses only the reply. The new object is whole, and the coordinator collects the old one's blob.
//! - If the catalogue's answer is lost, the client gets 503 and either may be true. Dropping the blob is safe in both
//!   cases, since that discards the pages only if their `Unclaimed` record still stands.

use reweave_catalog::{
    Batch, Found, Revision, Rider,
    records::{Body, NamePage, Right, StoredObject},
};
use reweave_datapath::{Naming, Written};
use s3s::{
    S3Request, S3Result,
    dto::{PutObjectInput, PutObjectOutput},
};

use super::{
    attributes,
    commit::{self, Attempt},
    conditions,
    context::Ops,
    expiry,
    permit::Permit,
    reply::{Reply, etag, reply},
    store::{self, Received},
};
use crate::{
    checksum::{self, with_checksum},
    error::OrS3,
    horizon::unseeing,
    payload,
    verifier::Verifier,
};

/// So much is taken from a caller whose right is only remembered.
const SMALL_BYTES: u64 = 2 << 20;

/// What a request takes its key to hold.
#[derive(Clone)]
enum Expected {
    /// It has no conditions, and has not looked.
    AnythingBy(Revision),
    /// This meets its conditions.
    Exactly(Option<Box<Found<StoredObject>>>),
}

impl Expected {
    fn rider(&self, permit: &Permit, key: &str, object: &StoredObject) -> Rider {
        match self {
            Self::AnythingBy(horizon) => {
                let put = Batch::default().put(&(permit.id, key.to_owned()), object);
                unseeing(permit.guard(put), *horizon)
            }
            Self::Exactly(old) => Rider::new(permit.guard(commit::replacement(permit, key, old.as_deref(), object))),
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

pub(super) async fn put(ops: &Ops, mut request: S3Request<PutObjectInput>) -> Reply<PutObjectOutput> {
    let metadata = request.input.metadata.take();
    let S3Request {
        input,
        credentials,
        headers,
        ..
    } = &request;
    let is_small = payload::declared_len(headers).is_some_and(|len| len <= SMALL_BYTES);
    let condition = conditions::Write::from_headers(headers);

    // Looking first saves storing bytes in vain, and a condition on the old object needs its revision.
    let needs_no_look =
        |condition: &conditions::Write| condition.is_empty() || (is_small && condition.is_only_absence());
    let (permit, seen) = if condition.as_ref().is_ok_and(|condition| !needs_no_look(condition)) {
        ops.bucket_and_object(credentials, &input.bucket, &input.key, Right::Write)
            .await?
    } else if is_small {
        (ops.assume(credentials, &input.bucket, Right::Write).await?, None)
    } else {
        (ops.bucket(credentials, &input.bucket, Right::Write).await?, None)
    };

    let receive = async {
        ops.admission.check()?;
        let attributes = attributes::from_request(headers, metadata)?;
        let condition = condition?;
        condition.check(seen.as_deref())?;
        let verifier = Verifier::new(headers, checksum::DEFAULT_ALGORITHM)?;
        let received = store::body(ops, &request, verifier).await?;
        Ok((attributes, condition, received))
    };
    let (attributes, condition, received) = match receive.await {
        Ok(received) => received,
        Err(error) => return permit.confirm(ops).await.and(Err(error)),
    };

    let mut object = received.digests.object(received.len, Body::Empty);
    object.attributes = attributes;
    let expected = if condition.is_empty() {
        Expected::AnythingBy(ops.horizon.now())
    } else {
        Expected::Exactly(seen.map(Box::new))
    };
    let put = Put {
        ops,
        permit: &permit,
        key: &input.key,
        condition,
    };
    let permit = put.commit(received, object.clone(), expected).await?;

    let output = PutObjectOutput {
        e_tag: Some(etag(&object)),
        checksum_type: object.checksum.as_ref().map(checksum::kind),
        expiration: expiry::expiration_header(&permit, &input.key, &object),
        ..Default::default()
    };
    reply(with_checksum!(output, &object.checksum, None))
}

impl Put<'_> {
    /// Returns the permit under which the object went in.
    async fn commit(&self, received: Received, mut object: StoredObject, expected: Expected) -> S3Result<Permit> {
        let may_be_inline = self.ops.gateway.stores_second_version().await.s3()?;
        let (blob, naming) = if may_be_inline {
            self.finish_with_name(received, &object, expected).await?
        } else {
            (received.writer.finish().await.s3()?, Naming::Untried)
        };
        if let Naming::Committed(revision) = naming {
            self.ops.horizon.note(revision);
            return Ok(self.permit.clone());
        }

        object.body = match blob.only_extent() {
            Some(extent) if may_be_inline => Body::Inline(extent),
            None if may_be_inline && blob.len == 0 => Body::Empty,
            _ => Body::Blob(blob.id),
        };
        let permit = self.name_later(&blob, &object, naming).await?;
        blob.claimed();
        Ok(permit)
    }

    async fn finish_with_name(
        &self,
        received: Received,
        object: &StoredObject,
        expected: Expected,
    ) -> S3Result<(Written, Naming)> {
        if received.len == 0 {
            let naming = commit::ride_alone(self.ops, expected.rider(self.permit, self.key, object)).await?;
            return Ok((received.writer.finish().await.s3()?, naming));
        }
        let permit = self.permit.clone();
        let key = self.key.to_owned();
        let object = object.clone();
        let namer = move |extent| {
            let mut placed = object.clone();
            placed.body = Body::Inline(extent);
            expected.rider(&permit, &key, &placed)
        };
        received.writer.finish_named(namer).await.s3()
    }

    /// For an object whose bytes are durable, and that has not been able to ride with them.
    async fn name_later(&self, blob: &Written, object: &StoredObject, naming: Naming) -> S3Result<Permit> {
        let Self { ops, permit, key, .. } = *self;
        let claim = |bucket| match object.body {
            Body::Inline(extent) => NamePage::link_object(extent.stripe, &(bucket, key.to_owned())),
            _ => blob.claim(),
        };
        // A refusal tells what the key holds, which is most likely a new object, or one that leaves remains.
        if let Some(old) = commit::refuser(naming)
            && self.condition.check(Some(&old)).is_ok()
        {
            let batch = commit::replacement(permit, key, Some(&old), object).and(claim(permit.id));
            if commit::once(ops, permit, batch).await? {
                return Ok(permit.clone());
            }
        }

        let permit = permit.confirm(ops).await?;
        commit::transact(ops, &permit, async |bucket| {
            let replacement = commit::replace_object(ops, &bucket, key, object, &self.condition).await?;
            Ok(Attempt::of(replacement.and(claim(bucket.id))))
        })
        .await?;
        Ok(permit)
    }
}
