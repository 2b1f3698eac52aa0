//! CopyObject. It commits as PutObject does, with the checks on its source added.

use reweave_catalog::{
    Batch,
    records::{Algorithm, Attributes, Object},
};
use s3s::{S3Request, S3Result, dto::*, s3_error};

use super::{
    attributes,
    commit::{self, Attempt},
    conditions,
    context::Ops,
    copy_source::{Source, source_conditions},
    reply::{Reply, etag, reply},
};
use crate::{
    checksum::{self, with_checksum},
    format::timestamp,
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

/// The algorithm that the request asks for, or else the source's.
fn algorithm(input: &CopyObjectInput, source: &Object) -> S3Result<Algorithm> {
    match (&input.checksum_algorithm, &source.checksum) {
        (Some(asked), _) => checksum::parse(asked.as_str()),
        (None, Some(inherited)) => Ok(inherited.algorithm),
        (None, None) => Ok(checksum::DEFAULT_ALGORITHM),
    }
}

pub(super) async fn copy(ops: &Ops, request: S3Request<CopyObjectInput>) -> Reply<CopyObjectOutput> {
    let S3Request {
        mut input,
        headers,
        credentials,
        ..
    } = request;
    let bucket = ops.bucket_to_fill(&credentials, &input.bucket).await?;
    let source = Source::find(ops, &credentials, &input.copy_source, source_conditions!(input)).await?;
    let directives = Directives::of(&input)?;

    let onto_itself = source.object.key == (bucket.id, input.key.clone());
    let changes_metadata =
        directives.replace_metadata || input.checksum_algorithm.is_some() || input.storage_class.is_some();
    if onto_itself && !changes_metadata {
        return Err(s3_error!(
            InvalidRequest,
            "Copying an object to itself must change its metadata."
        ));
    }

    let given = attributes::from_request(&headers, input.metadata.take())?;
    let algorithm = algorithm(&input, &source.object)?;
    let condition = conditions::Write::from_headers(&headers)?;
    commit::check_early(ops, &bucket, &input.key, &condition).await?;

    let stored = source.store(ops, 0..source.object.size, algorithm).await?;
    let object = commit::transact(ops, &bucket, async |bucket| {
        let (source_checks, attributes) = if onto_itself {
            // Tags that were set meanwhile stand too.
            let current = source.with_same_bytes(ops).await?;
            let checks = Batch::default().unchanged(&current);
            (checks, directives.merge(&given, &current.attributes))
        } else {
            let checks = source.checks(ops).await?;
            (checks, directives.merge(&given, &source.object.attributes))
        };
        let object = stored.object(attributes);
        let replacement = commit::replace_object(ops, &bucket, &input.key, &object, &condition).await?;
        let batch = replacement.and(source_checks).and(stored.blob.claim());
        Ok(Attempt { batch, outcome: object })
    })
    .await?;
    stored.blob.claimed();

    let result = CopyObjectResult {
        e_tag: Some(etag(&object)),
        last_modified: Some(timestamp(object.modified)),
        checksum_type: object.checksum.as_ref().map(checksum::kind),
        ..Default::default()
    };
    reply(CopyObjectOutput {
        copy_object_result: Some(with_checksum!(result, &object.checksum, None)),
        ..Default::default()
    })
}
