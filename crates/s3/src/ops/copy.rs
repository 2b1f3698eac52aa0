//! CopyObject. It commits as PutObject does, with the checks on its source added.
//!
//! A copy keeps its source's ETag, checksum and parts, since any others would take a read of every byte.

use reweave_catalog::{
    Batch,
    records::{Algorithm, Attributes, Body, Bucket, Parts, StoredObject},
};
use reweave_datapath::Written;
use reweave_types::UploadId;
use s3s::{S3Request, S3Result, dto::*, s3_error};

use super::{
    attributes,
    commit::{self, Attempt},
    conditions,
    context::Ops,
    copy_source::{Source, source_conditions},
    expiry,
    reply::{Reply, etag, part_count, reply},
    store,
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

    let onto_itself = source.object.key == (bucket.id, input.key.clone());
    let changes_metadata =
        directives.replace_metadata || input.checksum_algorithm.is_some() || input.storage_class.is_some();
    if onto_itself && !changes_metadata {
        return Err(s3_error!(
            InvalidRequest,
            "Copying an object to itself must change its metadata."
        ));
    }

    let given = attributes::from_request(&request.headers, metadata)?;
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
        condition,
        digests,
    };
    let (object, blob) = commit::transact(ops, &bucket, async |bucket| copying.attempt(&bucket).await).await?;
    if let Some(blob) = blob {
        blob.claimed();
    }

    let result = CopyObjectResult {
        e_tag: Some(etag(&object)),
        last_modified: Some(timestamp(object.modified)),
        checksum_type: object.checksum.as_ref().map(checksum::kind),
        ..Default::default()
    };
    reply(CopyObjectOutput {
        copy_object_result: Some(with_checksum!(result, &object.checksum, part_count(&object))),
        expiration: expiry::expiration_header(&bucket, &input.key, &object),
        ..Default::default()
    })
}

impl Copying<'_> {
    async fn attempt(&self, bucket: &Bucket) -> S3Result<Attempt<(StoredObject, Option<Written>)>> {
        let source = &self.source;
        let (source_checks, object) = if self.onto_itself {
            // Tags that were set meanwhile stand too.
            let current = source.with_same_bytes().await?;
            let object = self.object_like(&current);
            let loses_parts = self.digests.is_some() && current.parts().is_some();
            if !loses_parts {
                self.condition.check(Some(&current))?;
                return Ok(Attempt {
                    batch: Batch::default().replace(&current, &object),
                    outcome: (object, None),
                });
            }
            (Batch::default().unchanged(&current), object)
        } else {
            (source.checks().await?, self.object_like(&source.object))
        };

        let blob = source.share(0..object.size).await?;
        let (object, manifest) = self.with_blob(object, &blob).await?;
        let replacement = commit::replace_object(self.ops, bucket, self.key, &object, &self.condition).await?;
        Ok(Attempt {
            batch: replacement.and(source_checks).and(manifest).and(blob.claim()),
            outcome: (object, Some(blob)),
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
        object
    }

    /// Gives the object a body of its own. Also returns what writes its manifest, if it has one.
    async fn with_blob(&self, mut object: StoredObject, blob: &Written) -> S3Result<(StoredObject, Batch)> {
        let mut batch = Batch::default();
        let Some(parts) = object.parts().filter(|_| self.digests.is_none()).cloned() else {
            if object.body != Body::Empty {
                object.body = Body::Blob(blob.id);
            }
            return Ok((object, batch));
        };

        let manifest = UploadId::random();
        for (number, mut page) in (0..).zip(self.source.manifest().await?) {
            for part in &mut page.parts {
                part.blob = blob.id;
            }
            batch = batch.put(&(manifest, number), &page);
        }
        object.body = Body::Joined(blob.id, Parts { manifest, ..parts });
        Ok((object, batch))
    }
}
