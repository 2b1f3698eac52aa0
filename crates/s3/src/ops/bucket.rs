use std::sync::Arc;

use bytes::Bytes;
use futures::TryStreamExt;
use parking_lot::Mutex;
use reweave_catalog::{
    Batch, Check, Span,
    records::{Bucket, Object, Right, Tags, Upload},
};
use s3s::{
    S3Request, S3Response, S3Result, dto,
    dto::*,
    s3_error,
    xml::{DeError, Deserializer},
};

use super::{
    Ops, Reply,
    attributes::{MAX_BUCKET_TAGS, tags_from_xml},
    owner, reply, timestamp,
};
use crate::{access::Caller, error::OrS3};

/// The region that S3 has always left unnamed.
const FIRST_REGION: &str = "us-east-1";
const MAX_LISTED: usize = 10_000;

/// The frames of a CreateBucket's body, which the guard keeps because s3s skips the tags in it.
#[derive(Clone, Default)]
pub(crate) struct BucketXml(pub(crate) Arc<Mutex<Vec<Bytes>>>);

impl BucketXml {
    fn tags(&self) -> S3Result<Tags> {
        let xml = self.0.lock().concat();
        let mut tags = Vec::new();
        let field = |parser: &mut Deserializer<'_>, name: &[u8]| match name {
            b"LocationConstraint" => parser.text(|_| Ok(())),
            b"Tags" => parser.for_each_element(|parser, name| match name {
                b"Tag" => parser.content::<Tag>().map(|tag| tags.push(tag)),
                _ => Err(DeError::UnexpectedTagName),
            }),
            _ => Err(DeError::UnexpectedTagName),
        };
        if !xml.is_empty() {
            let parsed = Deserializer::new(&xml).element(|parser, _| parser.for_each_element(field));
            parsed.map_err(|_| {
                s3_error!(
                    MalformedXML,
                    "A bucket's configuration may have a LocationConstraint, and Tags with a Tag for each."
                )
            })?;
        }
        tags_from_xml(tags, MAX_BUCKET_TAGS)
    }
}

pub(super) async fn create(ops: &Ops, request: S3Request<CreateBucketInput>) -> Reply<CreateBucketOutput> {
    let (caller, name) = (
        ops.keys.caller(request.credentials.as_ref()).await?,
        request.input.bucket,
    );
    if name.contains(".-") || name.contains("-.") {
        return Err(s3_error!(
            InvalidBucketName,
            "A bucket's name may not have a dash next to a dot."
        ));
    }
    let configuration = request.input.create_bucket_configuration.unwrap_or_default();
    if configuration.bucket.is_some() || configuration.location.is_some() {
        return Err(s3_error!(NotImplemented, "Directory buckets are not supported."));
    }
    let region = configuration
        .location_constraint
        .map_or_else(String::new, |region| region.as_str().into());
    if region.len() > 63 || !region.bytes().all(|byte| byte.is_ascii_graphic()) {
        return Err(s3_error!(
            InvalidLocationConstraint,
            "A region's name is at most 63 visible ASCII characters."
        ));
    }
    let tags = request
        .extensions
        .get()
        .map(BucketXml::tags)
        .transpose()?
        .unwrap_or_default();
    let bucket = match &caller {
        Caller::Root => Some(Bucket::new(String::new(), String::new(), region)),
        Caller::Key(key) => key
            .create_buckets
            .then(|| Bucket::new(key.key.clone(), key.namespace.clone(), region)),
    };
    let bucket = bucket.map(|bucket| Bucket {
        tags: tags.clone(),
        ..bucket
    });
    let created = reply(CreateBucketOutput {
        location: Some(format!("/{name}")),
    });
    if let Some(bucket) = &bucket
        && ops
            .catalog
            .commit(Batch::default().create(&name, bucket))
            .await
            .s3()?
            .is_some()
    {
        return created;
    }
    // Many tools make sure of their bucket before they upload, with a key that may only write to it.
    let existing = ops.catalog.get::<Bucket>(&name).await.s3()?;
    let has_tags = tags.is_empty() || existing.as_ref().is_some_and(|existing| existing.tags == tags);
    match existing.map(|existing| caller.right(&existing)) {
        Some(Some(_)) if has_tags && request.region.is_none_or(|region| region.as_str() == FIRST_REGION) => created,
        Some(Some(_)) => Err(s3_error!(
            BucketAlreadyOwnedByYou,
            "The bucket exists, and this key can use it."
        )),
        _ if bucket.is_none() => Err(s3_error!(AccessDenied, "This key may not create buckets.")),
        Some(None) => Err(s3_error!(
            BucketAlreadyExists,
            "The bucket exists, and is not this key's."
        )),
        None => Err(s3_error!(
            OperationAborted,
            "The bucket was created and deleted at the same time."
        )),
    }
}

pub(super) async fn delete(ops: &Ops, request: S3Request<DeleteBucketInput>) -> Reply<DeleteBucketOutput> {
    let bucket = ops
        .bucket(&request.credentials, &request.input.bucket, Right::Owner)
        .await?;
    ops.transact(&bucket, async |bucket| {
        let (objects, uploads) = (Span::under::<Object>(&bucket.id), Span::under::<Upload>(&bucket.id));
        if !ops.catalog.page::<Object>(&objects, 1).await.s3()?.is_empty() {
            return Err(s3_error!(BucketNotEmpty, "The bucket still has objects."));
        }
        let mut unfinished = ops.catalog.scan::<Upload>(uploads.clone());
        while let Some(upload) = unfinished.try_next().await.s3()? {
            ops.catalog.commit(upload.end(Vec::new())).await.s3()?;
        }
        let empty = Batch::default()
            .check(Check::Empty(objects))
            .check(Check::Empty(uploads));
        Ok((
            empty.delete::<Bucket>(&bucket.key),
            S3Response::new(DeleteBucketOutput {}),
        ))
    })
    .await
}

fn region(bucket: &Bucket) -> String {
    if bucket.region.is_empty() {
        FIRST_REGION.into()
    } else {
        bucket.region.clone()
    }
}

pub(super) async fn head(ops: &Ops, request: S3Request<HeadBucketInput>) -> Reply<HeadBucketOutput> {
    let bucket = ops
        .bucket(&request.credentials, &request.input.bucket, Right::Read)
        .await?;
    reply(HeadBucketOutput {
        bucket_region: Some(region(&bucket)),
        ..Default::default()
    })
}

pub(super) async fn location(ops: &Ops, request: S3Request<GetBucketLocationInput>) -> Reply<GetBucketLocationOutput> {
    let bucket = ops
        .bucket(&request.credentials, &request.input.bucket, Right::Read)
        .await?;
    reply(GetBucketLocationOutput {
        location_constraint: Some(region(&bucket))
            .filter(|region| region != FIRST_REGION)
            .map(Into::into),
    })
}

/// No status means that versioning has never been on.
pub(super) async fn versioning(
    ops: &Ops,
    request: S3Request<GetBucketVersioningInput>,
) -> Reply<GetBucketVersioningOutput> {
    ops.bucket(&request.credentials, &request.input.bucket, Right::Read)
        .await?;
    reply(GetBucketVersioningOutput::default())
}

pub(super) async fn list(ops: &Ops, request: S3Request<ListBucketsInput>) -> Reply<ListBucketsOutput> {
    let (caller, input) = (ops.keys.caller(request.credentials.as_ref()).await?, request.input);
    let most = input.max_buckets.map_or(Some(MAX_LISTED), |most| {
        usize::try_from(most)
            .ok()
            .filter(|most| (1..=MAX_LISTED).contains(most))
    });
    let most = most.ok_or_else(|| s3_error!(InvalidArgument, "max-buckets must be from 1 to {MAX_LISTED}."))?;
    let span = Span::text::<Bucket>(&(), input.prefix.as_deref().unwrap_or_default());
    let mut all = ops
        .catalog
        .scan::<Bucket>(span.after::<Bucket>(&input.continuation_token.unwrap_or_default()));
    let (mut buckets, mut continuation_token) = (Vec::<dto::Bucket>::new(), None);
    while let Some(bucket) = all.try_next().await.s3()? {
        if caller.right(&bucket).is_none()
            || input
                .bucket_region
                .as_ref()
                .is_some_and(|wanted| *wanted != region(&bucket))
        {
            continue;
        }
        if buckets.len() == most {
            continuation_token = buckets.last().and_then(|last| last.name.clone());
            break;
        }
        buckets.push(dto::Bucket {
            bucket_region: Some(region(&bucket)),
            creation_date: Some(timestamp(bucket.created)),
            name: Some(bucket.key),
        });
    }
    reply(ListBucketsOutput {
        buckets: Some(buckets),
        continuation_token,
        owner: owner(),
        prefix: input.prefix,
    })
}
