//! PutObject: the bytes are stored first, and then one commit gives them their name.

use reweave_catalog::{
    Found,
    records::{Bucket, Object},
};
use reweave_datapath::Written;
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
    reply::{Reply, etag, reply},
    store,
};
use crate::{
    checksum::{self, with_checksum},
    verifier::Verifier,
};

pub(super) async fn put(ops: &Ops, mut request: S3Request<PutObjectInput>) -> Reply<PutObjectOutput> {
    let bucket = ops.bucket_to_fill(&request.credentials, &request.input.bucket).await?;
    let attributes = attributes::from_request(&request.headers, request.input.metadata.take())?;
    let condition = conditions::Write::from_headers(&request.headers)?;
    let key = &request.input.key;
    commit::check_early(ops, &bucket, key, &condition).await?;

    let verifier = Verifier::new(&request.headers, checksum::DEFAULT_ALGORITHM)?;
    let stored = store::body(ops, &request, verifier).await?;
    let object = stored.object(attributes);
    commit_object(ops, &bucket, key, &object, &condition, stored.blob).await?;

    let output = PutObjectOutput {
        e_tag: Some(etag(&object)),
        checksum_type: object.checksum.as_ref().map(checksum::kind),
        expiration: expiry::expiration_header(&bucket, key, &object),
        ..Default::default()
    };
    reply(with_checksum!(output, &object.checksum, None))
}

/// Makes `object`, whose bytes are `blob`, the one at `key`.
///
/// The invariant: a key names only a whole blob that is durable and verified, and no blob is both named and garbage.
/// So the bytes are synced first, and one batch writes the object, claims its blob and discards the old object's. The
/// batch requires that the bucket and the old object are as they were read, so that `condition` holds at the commit,
/// and that neither the blob nor its stripes have been reclaimed meanwhile. If they have, the client gets
/// `SlowDown`, and must send the bytes again.
///
/// - A crash before the commit leaves the old object. The new bytes are dead space in their stripes, for compaction.
///   If the upload was long or slow enough to record pages, those stand under an `Unclaimed` record until the
///   coordinator finds it abandoned.
/// - A crash after it loses only the reply. The new object is whole, and the coordinator collects the old one's blob.
/// - If the catalogue's answer is lost, the client gets 503 and either may be true. Dropping `blob` is safe in both
///   cases, since it discards the pages only if their `Unclaimed` record still stands.
async fn commit_object(
    ops: &Ops,
    bucket: &Found<Bucket>,
    key: &str,
    object: &Object,
    condition: &conditions::Write,
    blob: Written,
) -> S3Result<()> {
    commit::transact(ops, bucket, async |bucket| {
        let replacement = commit::replace_object(ops, &bucket, key, object, condition).await?;
        Ok(Attempt::of(replacement.and(blob.claim())))
    })
    .await?;
    blob.claimed();
    Ok(())
}
