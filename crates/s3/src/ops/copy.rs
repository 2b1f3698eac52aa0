//! CopyObject. It commits as PutObject does, with the checks on its source added.
//!
//! A copy keeps its source's ETag, checksum and parts, since any others would take a read of every byte. One that
//! changes the encryption stores the bytes afresh, and has no parts.

use reweave_catalog::{
    Batch, Latest,
    records::{Algorithm, Attributes, Body, StoredBucket, StoredObject},
};
use reweave_datapath::{SharedBody, Written};
use reweave_encryption::Place;
use s3s::{S3Request, S3Result, dto::*, s3_error};

use super::{
    cipher::{Cipher, Protection},
    commit::{self, Attempt},
    conditions,
    context::Ops,
    copy_source::{Source, source_conditions},
    description::Description,
    expiry,
    reply::{Reply, etag, part_count},
    sse::{self, Wanted},
    store, version,
};
use crate::{
    access::Ask,
    checksum::{self, with_checksum},
    error::OrS3,
    format::timestamp,
    verifier::Digests,
};

/// Which of its attributes a copy takes from its request, and not from its source.
struct Directives {
    replace_metadata: bool,
    replace_tags: bool,
}

impl Directives {
    fn of(input: &CopyObjectInput) -> S3Result<Self> {
        Ok(Self {
            replace_metadata: replaces(input.metadata_directive.as_ref().map(MetadataDirective::as_str))?,
            replace_tags: replaces(input.tagging_directive.as_ref().map(TaggingDirective::as_str))?,
        })
    }

    fn merge(&self, given: &Attributes, source: &Attributes) -> Attributes {
        let metadata = if self.replace_metadata { given } else { source };
        let tags = if self.replace_tags { &given.tags } else { &source.tags };
        Attributes {
            tags: tags.clone(),
            ..metadata.clone()
        }
    }
}

fn replaces(directive: Option<&str>) -> S3Result<bool> {
    match directive {
        None | Some("COPY") => Ok(false),
        Some("REPLACE") => Ok(true),
        Some(_) => Err(s3_error!(InvalidArgument, "A directive is COPY or REPLACE.")),
    }
}

/// The algorithm in which the bytes must be hashed, unless the source's digests will do.
fn needed_algorithm(
    input: &CopyObjectInput,
    source: &StoredObject,
    may_keep_parts: bool,
) -> S3Result<Option<Algorithm>> {
    let asked = input
        .checksum_algorithm
        .as_ref()
        .map(|name| checksum::parse(name.as_str()));
    let recorded = source.checksum.as_ref();
    let is_recorded = |asked| recorded.is_some_and(|checksum| checksum.algorithm == asked && !checksum.composite);
    Ok(match asked.transpose()? {
        Some(asked) if !is_recorded(asked) => Some(asked),
        _ if source.parts().is_none() || may_keep_parts => None,
        _ => Some(recorded.map_or(checksum::DEFAULT_ALGORITHM, |checksum| checksum.algorithm)),
    })
}

/// What becomes of the source's bytes.
enum Bytes {
    /// With digests if they have been hashed. The copy then has no parts.
    Shared(Option<Digests>),
    Rewritten(Written, Digests),
}

/// One request, once all that it needs has been read.
struct Copying<'a> {
    ops: &'a Ops,
    source: Source<'a>,
    key: &'a str,
    onto_itself: bool,
    directives: Directives,
    /// A copy does not take its source's lock, ACL or encryption.
    description: Description,
    condition: conditions::Write,
    cipher: Cipher,
    bytes: Bytes,
}

pub(super) async fn copy(ops: &Ops, mut ask: Ask, mut request: S3Request<CopyObjectInput>) -> Reply<CopyObjectOutput> {
    let metadata = request.input.metadata.take();
    let input = &request.input;
    let source = Source::find(ops, &mut ask, &request, &input.copy_source, source_conditions!(input)).await?;
    let directives = Directives::of(input)?;
    let mut description = Description::of(ops, &ask, metadata).await?;
    description.attributes = directives.merge(&description.attributes, &source.object.attributes);
    if !directives.replace_tags && !description.attributes.tags.is_empty() {
        source.check_tags_readable().await?;
    }
    let bucket = ops.bucket_to_fill(description.complete(ask)).await?;
    description.check(ops, &bucket).await?;

    let protection = ops.protection(&bucket, &description.encryption).await?;
    let is_same_key = source.object.key.bucket == bucket.id && source.object.name() == input.key;
    let onto_itself = is_same_key && !source.is_picked();
    if onto_itself && !changes_anything(input, &directives, &description, &protection, &source.object) {
        return Err(s3_error!(
            InvalidRequest,
            "Copying an object to itself must change its metadata or its encryption."
        ));
    }

    let may_keep_parts = onto_itself || ops.gateway.stores_second_version().await.s3()?;
    let algorithm = needed_algorithm(input, &source.object, may_keep_parts)?;
    let condition = conditions::Write::from_headers(&request.headers)?;
    commit::check_early(ops, &bucket, &input.key, &condition).await?;
    store::check_size(source.object.size)?;
    if !onto_itself || bucket.has_versions() {
        bucket.reserve(ops, source.object.size).await?;
    }

    let (cipher, bytes) = take_bytes(ops, &source, &protection, algorithm).await?;
    let copying = Copying {
        ops,
        source,
        key: &input.key,
        onto_itself,
        directives,
        description,
        condition,
        cipher,
        bytes,
    };
    let (object, shared) = commit::transact(ops, &bucket, async |bucket| copying.attempt(&bucket).await).await?;
    if let Some(shared) = shared {
        shared.claimed();
    }
    if let Bytes::Rewritten(blob, _) = copying.bytes {
        blob.claimed();
    }

    let result = CopyObjectResult {
        e_tag: Some(etag(&object)),
        last_modified: Some(timestamp(object.modified)),
        checksum_type: object.checksum.as_ref().map(checksum::kind),
        ..Default::default()
    };
    let checksum = copying.cipher.show(&object.checksum)?;
    let output = CopyObjectOutput {
        copy_object_result: Some(with_checksum!(result, &checksum, part_count(&object))),
        copy_source_version_id: copying.source.shown_id(),
        version_id: version::new_id(&object),
        expiration: expiry::expiration_header(&bucket, &input.key, &object),
        ..Default::default()
    };
    sse::reply(output, &bucket.ask, object.envelope())
}

/// Encryption is never taken away by a request that asks for nothing.
fn changes_anything(
    input: &CopyObjectInput,
    directives: &Directives,
    description: &Description,
    protection: &Protection,
    source: &StoredObject,
) -> bool {
    let names_encryption = !matches!(description.encryption, Wanted::Default);
    let gets_default = !matches!(protection, Protection::None) && !protection.is_that_of(source.envelope());
    let names_storage = input.checksum_algorithm.is_some() || input.storage_class.is_some();
    directives.replace_metadata || names_storage || names_encryption || gets_default
}

/// Sealed bytes are shared only as they are: under the same key, and in the same parts.
async fn take_bytes(
    ops: &Ops,
    source: &Source<'_>,
    protection: &Protection,
    needed: Option<Algorithm>,
) -> S3Result<(Cipher, Bytes)> {
    let object = &source.object;
    let all = 0..object.size;
    let bytes = match (protection.is_that_of(object.envelope()), needed) {
        (true, None) => Bytes::Shared(None),
        (true, Some(algorithm)) if object.encryption.is_none() => {
            Bytes::Shared(Some(source.read_digests(all, algorithm).await?))
        }
        _ => {
            let recorded = object.checksum.as_ref().map(|checksum| checksum.algorithm);
            let algorithm = needed.or(recorded).unwrap_or(checksum::DEFAULT_ALGORITHM);
            let cipher = ops.new_cipher(protection).await?;
            let (blob, digests) = source.rewrite(all, algorithm, &cipher, Place::default()).await?;
            return Ok((ops.refresh(cipher).await?, Bytes::Rewritten(blob, digests)));
        }
    };
    Ok((source.cipher.clone(), bytes))
}

impl Copying<'_> {
    async fn attempt(&self, bucket: &StoredBucket) -> S3Result<Attempt<(StoredObject, Option<SharedBody>)>> {
        let source = &self.source;
        let (source_checks, mut object) = if self.onto_itself {
            // Tags that were set meanwhile stand too.
            let current = source.with_same_bytes().await?;
            let object = self.object_like(&current)?;
            let keeps_body = match &self.bytes {
                Bytes::Shared(digests) => digests.is_none() || current.parts().is_none(),
                Bytes::Rewritten(..) => false,
            };
            if keeps_body && !bucket.has_versions() {
                let batch = Batch::default().replace(&current, &object);
                self.condition
                    .check(&Latest::assumed(bucket, self.key, Some(current)))?;
                let outcome = (object, None);
                return Ok(Attempt { batch, outcome });
            }
            (Batch::default().unchanged(&current), object)
        } else {
            (source.checks().await?, self.object_like(&source.object)?)
        };

        let (claim, shared) = match &self.bytes {
            Bytes::Rewritten(blob, _) => {
                object.body = Body::Blob(blob.id);
                (blob.claim(), None)
            }
            Bytes::Shared(digests) => {
                let mut shared = source.share_whole().await?;
                if digests.is_some() {
                    shared = shared.without_parts();
                }
                object.body = shared.body.clone();
                (shared.claim(), Some(shared))
            }
        };
        let push = commit::push(self.ops, bucket, self.key, object, &self.condition).await?;
        Ok(Attempt {
            batch: push.batch().and(source_checks).and(claim),
            outcome: (push.object, shared),
        })
    }

    /// It still has the source's body.
    fn object_like(&self, source: &StoredObject) -> S3Result<StoredObject> {
        let body = source.body.clone();
        let mut object = match &self.bytes {
            Bytes::Shared(Some(digests)) | Bytes::Rewritten(_, digests) => {
                self.cipher.object(digests, source.size, body)?
            }
            Bytes::Shared(None) => {
                let mut object = StoredObject::new(source.size, source.md5, body);
                object.checksum = source.checksum.clone();
                object.encryption = source.encryption.clone();
                object
            }
        };
        self.description.apply_to(&mut object);
        object.attributes = self.directives.merge(&self.description.attributes, &source.attributes);
        Ok(object)
    }
}
