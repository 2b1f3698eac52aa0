//! CopyObject. It commits as PutObject does, with the checks on its source added.
//!
//! A copy keeps its source's ETag, checksum and parts, since any others would take a read of every byte.

use reweave_catalog::{
    Batch, Latest,
    records::{Algorithm, Attributes, Lock, StoredBucket, StoredObject},
};
use reweave_datapath::SharedBody;
use s3s::{S3Request, S3Result, dto::*, s3_error};

use super::{
    attributes,
    commit::{self, Attempt},
    conditions,
    context::Ops,
    copy_source::{Source, source_conditions},
    expiry,
    lock_terms::lock_headers,
    reply::{Reply, etag, part_count, reply},
    store, version,
};
use crate::{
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

/// One request, once all that it needs has been read.
struct Copying<'a> {
    ops: &'a Ops,
    source: Source<'a>,
    key: &'a str,
    onto_itself: bool,
    directives: Directives,
    given: Attributes,
    /// A copy does not take its source's.
    lock: Lock,
    condition: conditions::Write,
    /// If the bytes have been hashed. The copy then has no parts.
    digests: Option<Digests>,
}

pub(super) async fn copy(ops: &Ops, mut request: S3Request<CopyObjectInput>) -> Reply<CopyObjectOutput> {
    let metadata = request.input.metadata.take();
    let input = &request.input;
    let bucket = ops.bucket_to_fill(&request.credentials, &input.bucket).await?;
    let source = Source::find(ops, &request, &input.copy_source, source_conditions!(input)).await?;
    let directives = Directives::of(input)?;

    let is_same_key = source.object.key.bucket == bucket.id && source.object.name() == input.key;
    let onto_itself = is_same_key && !source.is_picked();
    let changes_metadata =
        directives.replace_metadata || input.checksum_algorithm.is_some() || input.storage_class.is_some();
    if onto_itself && !changes_metadata {
        return Err(s3_error!(
            InvalidRequest,
            "Copying an object to itself must change its metadata."
        ));
    }

    let given = attributes::from_request(&request.headers, metadata)?;
    let lock = lock_headers!(input).parse(&bucket)?;
    let may_keep_parts = onto_itself || ops.gateway.stores_second_version().await.s3()?;
    let algorithm = needed_algorithm(input, &source.object, may_keep_parts)?;
    let condition = conditions::Write::from_headers(&request.headers)?;
    commit::check_early(ops, &bucket, &input.key, &condition).await?;
    store::check_size(source.object.size)?;

    let digests = match algorithm {
        Some(algorithm) => Some(source.read_digests(0..source.object.size, algorithm).await?),
        None => None,
    };
    let copying = Copying {
        ops,
        source,
        key: &input.key,
        onto_itself,
        directives,
        given,
        lock,
        condition,
        digests,
    };
    let (object, shared) = commit::transact(ops, &bucket, async |bucket| copying.attempt(&bucket).await).await?;
    if let Some(shared) = shared {
        shared.claimed();
    }

    let result = CopyObjectResult {
        e_tag: Some(etag(&object)),
        last_modified: Some(timestamp(object.modified)),
        checksum_type: object.checksum.as_ref().map(checksum::kind),
        ..Default::default()
    };
    reply(CopyObjectOutput {
        copy_object_result: Some(with_checksum!(result, &object.checksum, part_count(&object))),
        copy_source_version_id: copying.source.shown_id(),
        version_id: version::new_id(&object),
        expiration: expiry::expiration_header(&bucket, &input.key, &object),
        ..Default::default()
    })
}

impl Copying<'_> {
    async fn attempt(&self, bucket: &StoredBucket) -> S3Result<Attempt<(StoredObject, Option<SharedBody>)>> {
        let source = &self.source;
        let (source_checks, mut object) = if self.onto_itself {
            // Tags that were set meanwhile stand too.
            let current = source.with_same_bytes().await?;
            let object = self.object_like(&current);
            let loses_parts = self.digests.is_some() && current.parts().is_some();
            if !loses_parts && !bucket.has_versions() {
                let batch = Batch::default().replace(&current, &object);
                self.condition
                    .check(&Latest::assumed(bucket, self.key, Some(current)))?;
                let outcome = (object, None);
                return Ok(Attempt { batch, outcome });
            }
            (Batch::default().unchanged(&current), object)
        } else {
            (source.checks().await?, self.object_like(&source.object))
        };

        let mut shared = source.share_whole().await?;
        if self.digests.is_some() {
            shared = shared.without_parts();
        }
        object.body = shared.body.clone();
        let push = commit::push(self.ops, bucket, self.key, object, &self.condition).await?;
        Ok(Attempt {
            batch: push.batch().and(source_checks).and(shared.claim()),
            outcome: (push.object, Some(shared)),
        })
    }

    /// It still has the source's body.
    fn object_like(&self, source: &StoredObject) -> StoredObject {
        let mut object = StoredObject::new(source.size, source.md5, source.body.clone());
        object.checksum = source.checksum.clone();
        if let Some(digests) = &self.digests {
            object = digests.object(source.size, object.body);
        }
        object.attributes = self.directives.merge(&self.given, &source.attributes);
        object.lock = self.lock;
        object
    }
}
