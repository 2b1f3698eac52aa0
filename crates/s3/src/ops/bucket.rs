//! Creating, deleting, describing and listing buckets.

use std::sync::Arc;

use bytes::Bytes;
use futures::TryStreamExt;
use parking_lot::Mutex;
use reweave_catalog::{
    Batch, Check, Found, Span,
    records::{BadSetting, Bucket, BucketLock, StoredBucket, StoredObject, StoredUpload, Tags, Versioning},
};
use reweave_policy::{Action, Decision};
use s3s::{
    S3Request, S3Result, dto,
    dto::*,
    s3_error,
    xml::{DeError, Deserializer},
};

use super::{
    attributes::{MAX_BUCKET_TAGS, tags_from_xml},
    canned,
    commit::{self, Attempt},
    context::Ops,
    reply::{Reply, owner, reply},
};
use crate::{
    access::{Ask, Caller, Case},
    error::{OrS3, from_setting},
    format::timestamp,
};

/// The region that S3 has always left unnamed.
const FIRST_REGION: &str = "us-east-1";
const MAX_LISTED: usize = 10_000;

/// The frames of a CreateBucket's body, which the guard keeps because s3s skips the tags in it.
#[derive(Clone, Default)]
pub(crate) struct BucketXml(pub(crate) Arc<Mutex<Vec<Bytes>>>);

impl BucketXml {
    fn tags(&self) -> S3Result<Tags> {
        let xml = self.0.lock().concat();
        if xml.is_empty() {
            return Ok(Tags::new());
        }
        let tags = parse_tags(&xml).map_err(|_| {
            s3_error!(
                MalformedXML,
                "A bucket's configuration may have a LocationConstraint, and Tags with a Tag for each."
            )
        })?;
        tags_from_xml(tags, MAX_BUCKET_TAGS)
    }
}

fn parse_tags(xml: &[u8]) -> Result<Vec<Tag>, DeError> {
    let mut tags = Vec::new();
    let field = |parser: &mut Deserializer<'_>, name: &[u8]| match name {
        b"LocationConstraint" => parser.text(|_| Ok(())),
        b"Tags" => parser.for_each_element(|parser, name| {
            if name != b"Tag" {
                return Err(DeError::UnexpectedTagName);
            }
            tags.push(parser.content::<Tag>()?);
            Ok(())
        }),
        _ => Err(DeError::UnexpectedTagName),
    };
    Deserializer::new(xml).element(|parser, _| parser.for_each_element(field))?;
    Ok(tags)
}

/// The region that a new bucket is to have, or nothing.
fn asked_region(configuration: CreateBucketConfiguration) -> S3Result<String> {
    if configuration.bucket.is_some() || configuration.location.is_some() {
        return Err(s3_error!(NotImplemented, "Directory buckets are not supported."));
    }
    let Some(constraint) = configuration.location_constraint else {
        return Ok(String::new());
    };
    let region = constraint.as_str();
    if region.len() > 63 || !region.bytes().all(|byte| byte.is_ascii_graphic()) {
        return Err(s3_error!(
            InvalidLocationConstraint,
            "A region's name is at most 63 visible ASCII characters."
        ));
    }
    Ok(region.into())
}

/// These operations have no bucket whose policy could open them.
async fn signed_caller(ops: &Ops, ask: &Ask) -> S3Result<(Caller, Decision)> {
    if ask.requester.credentials.is_none() {
        ask.requester.trail.name_caller(&Caller::Anonymous);
        return Err(s3_error!(AccessDenied, "The request is not signed."));
    }
    let caller = ops.keys.caller(&ask.requester).await?;
    let decision = Case::without_object(ask, &caller).own_decision(ask.action)?;
    Ok((caller, decision))
}

/// The record of a new bucket, if the caller may create one. A namespace's key cannot get that from its own policy.
fn new_bucket(caller: &Caller, by_policy: Decision, region: String, tags: &Tags) -> Option<StoredBucket> {
    let mut bucket = match caller.key() {
        None => Bucket::new(String::new(), String::new(), region),
        Some(key) if key.create_buckets || (by_policy == Decision::Allow && key.namespace.is_empty()) => {
            Bucket::new(key.first_id().into(), key.namespace.clone(), region)
        }
        Some(_) => return None,
    };
    bucket.tags = tags.clone();
    Some(bucket.into())
}

/// Whether it is one of the caller's own, by a grant or by its key's policy.
fn is_callers(ask: &Ask, caller: &Caller, bucket: &Found<StoredBucket>) -> bool {
    let by_policy = || {
        let listing = ask.other(Action::ListBucket, &bucket.key);
        Case::without_object(&listing, caller)
            .own_decision(Action::ListBucket)
            .is_ok_and(|decision| decision == Decision::Allow)
    };
    caller.right(bucket).is_some() || (caller.key().is_some_and(|key| key.reaches(bucket)) && by_policy())
}

fn enable_lock(bucket: &mut StoredBucket) -> Result<(), BadSetting> {
    bucket.set_versioning(Versioning::Enabled)?;
    bucket.set_lock(BucketLock::default())
}

pub(super) async fn create(ops: &Ops, ask: Ask, request: S3Request<CreateBucketInput>) -> Reply<CreateBucketOutput> {
    let (caller, by_policy) = signed_caller(ops, &ask).await?;
    let name = request.input.bucket;
    if name.contains(".-") || name.contains("-.") {
        return Err(s3_error!(
            InvalidBucketName,
            "A bucket's name may not have a dash next to a dot."
        ));
    }
    let region = asked_region(request.input.create_bucket_configuration.unwrap_or_default())?;
    let tags = match request.extensions.get::<BucketXml>() {
        Some(xml) => xml.tags()?,
        None => Tags::new(),
    };

    let output = CreateBucketOutput {
        location: Some(format!("/{name}")),
    };
    let mut bucket = new_bucket(&caller, by_policy, region, &tags);
    let wants_lock = request.input.object_lock_enabled_for_bucket == Some(true);
    let is_public = canned::is_public(ask.headers())? == Some(true);
    if let Some(bucket) = &mut bucket {
        let settings = [
            (wants_lock, Action::PutBucketVersioning),
            (wants_lock, Action::PutBucketObjectLockConfiguration),
            (is_public, Action::PutBucketAcl),
            (!tags.is_empty(), Action::PutBucketTagging),
        ];
        let case = Case::without_object(&ask, &caller);
        for (_, action) in settings.into_iter().filter(|(is_asked, _)| *is_asked) {
            case.own_decision(action)?;
        }
        if wants_lock {
            enable_lock(bucket).map_err(from_setting)?;
        }
        if is_public {
            let rules = ops.gateway.rules().await.s3()?;
            bucket.set_public(true, &rules).map_err(from_setting)?;
        }
        commit::check_format(ops, bucket).await?;
    }
    // A bucket that exists is still confirmed while the catalogue is full.
    let admitted = ops.admission.check();
    if let Some(bucket) = &bucket
        && admitted.is_ok()
    {
        let committed = ops.catalog.commit(Batch::default().create(&name, bucket)).await.s3()?;
        if committed.is_some() {
            return reply(output);
        }
    }

    match ops.catalog.get::<StoredBucket>(&name).await.s3()? {
        // Many tools make sure of their bucket before they upload, with a key that may only write to it.
        Some(existing) if is_callers(&ask, &caller, &existing) => {
            let tags_agree = tags.is_empty() || existing.tags == tags;
            let lock_agrees = !wants_lock || existing.lock().is_some();
            let acl_agrees = !is_public || existing.is_public();
            let in_first_region = request.region.is_none_or(|region| region.as_str() == FIRST_REGION);
            if tags_agree && lock_agrees && acl_agrees && in_first_region {
                reply(output)
            } else {
                Err(s3_error!(
                    BucketAlreadyOwnedByYou,
                    "The bucket exists, and this key can use it."
                ))
            }
        }
        _ if bucket.is_none() => Err(s3_error!(AccessDenied, "This key may not create buckets.")),
        Some(_) => Err(s3_error!(
            BucketAlreadyExists,
            "The bucket exists, and is not this key's."
        )),
        None => {
            admitted?;
            Err(s3_error!(
                OperationAborted,
                "The bucket was created and deleted at the same time."
            ))
        }
    }
}

pub(super) async fn delete(ops: &Ops, ask: Ask, _: S3Request<DeleteBucketInput>) -> Reply<DeleteBucketOutput> {
    let bucket = ops.bucket(ask).await?;
    commit::transact(ops, &bucket, async |bucket| {
        let objects = Span::under::<StoredObject>(&bucket.id);
        if !ops.catalog.page::<StoredObject>(&objects, 1).await.s3()?.is_empty() {
            return Err(s3_error!(
                BucketNotEmpty,
                "The bucket still has objects, versions or delete markers."
            ));
        }

        let uploads = Span::under::<StoredUpload>(&bucket.id);
        let mut unfinished = ops.catalog.scan::<StoredUpload>(uploads.clone());
        while let Some(upload) = unfinished.try_next().await.s3()? {
            ops.catalog.commit(upload.end(Vec::new())).await.s3()?;
        }

        let batch = Batch::default()
            .check(Check::Empty(objects))
            .check(Check::Empty(uploads))
            .delete::<StoredBucket>(&bucket.key);
        Ok(Attempt::of(batch))
    })
    .await?;
    reply(DeleteBucketOutput {})
}

fn region(bucket: &Bucket) -> String {
    if bucket.region.is_empty() {
        FIRST_REGION.into()
    } else {
        bucket.region.clone()
    }
}

pub(super) async fn head(ops: &Ops, ask: Ask, _: S3Request<HeadBucketInput>) -> Reply<HeadBucketOutput> {
    let bucket = ops.bucket(ask).await?;
    reply(HeadBucketOutput {
        bucket_region: Some(region(&bucket)),
        ..Default::default()
    })
}

pub(super) async fn location(
    ops: &Ops,
    ask: Ask,
    _: S3Request<GetBucketLocationInput>,
) -> Reply<GetBucketLocationOutput> {
    let bucket = ops.bucket(ask).await?;
    let region = region(&bucket);
    let location_constraint = if region == FIRST_REGION {
        None
    } else {
        Some(region.into())
    };
    reply(GetBucketLocationOutput { location_constraint })
}

fn list_limit(asked: Option<i32>) -> S3Result<usize> {
    let Some(asked) = asked else { return Ok(MAX_LISTED) };
    match usize::try_from(asked) {
        Ok(limit @ 1..=MAX_LISTED) => Ok(limit),
        _ => Err(s3_error!(
            InvalidArgument,
            "max-buckets must be from 1 to {MAX_LISTED}."
        )),
    }
}

pub(super) async fn list(ops: &Ops, ask: Ask, request: S3Request<ListBucketsInput>) -> Reply<ListBucketsOutput> {
    let input = request.input;
    let (caller, _) = signed_caller(ops, &ask).await?;
    let limit = list_limit(input.max_buckets)?;
    let prefix = input.prefix.as_deref().unwrap_or_default();
    let marker = input.continuation_token.unwrap_or_default();

    let span = Span::text::<StoredBucket>(&(), prefix).after::<StoredBucket>(&marker);
    let mut all = ops.catalog.scan::<StoredBucket>(span);
    let mut buckets: Vec<dto::Bucket> = Vec::new();
    let mut continuation_token = None;
    while let Some(bucket) = all.try_next().await.s3()? {
        let region = region(&bucket);
        let in_other_region = input.bucket_region.as_ref().is_some_and(|wanted| *wanted != region);
        if !is_callers(&ask, &caller, &bucket) || in_other_region {
            continue;
        }
        if buckets.len() == limit {
            continuation_token = buckets.last().and_then(|last| last.name.clone());
            break;
        }
        buckets.push(dto::Bucket {
            bucket_region: Some(region),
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
