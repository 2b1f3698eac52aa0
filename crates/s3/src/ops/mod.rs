//! S3's operations. One that is not listed here answers `NotImplemented`.

mod acl;
mod attributes;
mod bucket;
mod complete;
mod conditions;
mod copy;
mod delete;
mod get;
mod lifecycle;
mod list;
mod multipart;
mod put;
mod settings;
mod walk;

use std::{sync::Arc, time::Duration};

pub(crate) use bucket::BucketXml;
pub(crate) use get::http_date;
use http::HeaderMap;
use reweave_catalog::{
    Batch, Catalog, Found,
    records::{Bucket, Content, Object, Right, Time},
};
use reweave_datapath::Gateway;
use s3s::{S3, S3Error, S3Request, S3Response, S3Result, auth::Credentials, dto::*, s3_error};

use crate::{access::Keys, error::OrS3, metrics::Metrics};

/// Times that a commit may lose a race before the client is asked to try again.
const MAX_RACES: u32 = 32;
/// Rights belong to keys, so everything shows one owner.
const OWNER: &str = "reweave";

type Reply<T> = S3Result<S3Response<T>>;

#[derive(Clone)]
pub(crate) struct Ops {
    pub(crate) catalog: Catalog,
    pub(crate) gateway: Gateway,
    pub(crate) keys: Keys,
    pub(crate) metrics: Arc<Metrics>,
}

macro_rules! operations {
    ($($name:ident($input:ty) -> $output:ty = $handler:path;)*) => {
        #[async_trait::async_trait]
        impl S3 for Ops {
            $(async fn $name(&self, mut request: S3Request<$input>) -> Reply<$output> {
                drop_empty(&mut request.headers);
                $handler(self, request).await
            })*
        }
    };
}

operations! {
    abort_multipart_upload(AbortMultipartUploadInput) -> AbortMultipartUploadOutput = multipart::abort;
    complete_multipart_upload(CompleteMultipartUploadInput) -> CompleteMultipartUploadOutput = complete::complete;
    copy_object(CopyObjectInput) -> CopyObjectOutput = copy::copy;
    create_bucket(CreateBucketInput) -> CreateBucketOutput = bucket::create;
    create_multipart_upload(CreateMultipartUploadInput) -> CreateMultipartUploadOutput = multipart::create;
    delete_bucket(DeleteBucketInput) -> DeleteBucketOutput = bucket::delete;
    delete_bucket_cors(DeleteBucketCorsInput) -> DeleteBucketCorsOutput = settings::delete_cors;
    delete_bucket_lifecycle(DeleteBucketLifecycleInput) -> DeleteBucketLifecycleOutput = lifecycle::delete;
    delete_bucket_tagging(DeleteBucketTaggingInput) -> DeleteBucketTaggingOutput = settings::delete_bucket_tags;
    delete_object(DeleteObjectInput) -> DeleteObjectOutput = delete::one;
    delete_object_tagging(DeleteObjectTaggingInput) -> DeleteObjectTaggingOutput = settings::delete_object_tags;
    delete_objects(DeleteObjectsInput) -> DeleteObjectsOutput = delete::many;
    get_bucket_acl(GetBucketAclInput) -> GetBucketAclOutput = acl::get_bucket;
    get_bucket_cors(GetBucketCorsInput) -> GetBucketCorsOutput = settings::get_cors;
    get_bucket_lifecycle_configuration(GetBucketLifecycleConfigurationInput) -> GetBucketLifecycleConfigurationOutput = lifecycle::get;
    get_bucket_location(GetBucketLocationInput) -> GetBucketLocationOutput = bucket::location;
    get_bucket_tagging(GetBucketTaggingInput) -> GetBucketTaggingOutput = settings::get_bucket_tags;
    get_bucket_versioning(GetBucketVersioningInput) -> GetBucketVersioningOutput = bucket::versioning;
    get_object(GetObjectInput) -> GetObjectOutput = get::get;
    get_object_acl(GetObjectAclInput) -> GetObjectAclOutput = acl::get_object;
    get_object_attributes(GetObjectAttributesInput) -> GetObjectAttributesOutput = get::attributes;
    get_object_tagging(GetObjectTaggingInput) -> GetObjectTaggingOutput = settings::get_object_tags;
    head_bucket(HeadBucketInput) -> HeadBucketOutput = bucket::head;
    head_object(HeadObjectInput) -> HeadObjectOutput = get::head;
    list_buckets(ListBucketsInput) -> ListBucketsOutput = bucket::list;
    list_multipart_uploads(ListMultipartUploadsInput) -> ListMultipartUploadsOutput = list::uploads;
    list_object_versions(ListObjectVersionsInput) -> ListObjectVersionsOutput = list::versions;
    list_objects(ListObjectsInput) -> ListObjectsOutput = list::objects;
    list_objects_v2(ListObjectsV2Input) -> ListObjectsV2Output = list::objects_v2;
    list_parts(ListPartsInput) -> ListPartsOutput = multipart::list_parts;
    put_bucket_acl(PutBucketAclInput) -> PutBucketAclOutput = acl::put_bucket;
    put_bucket_cors(PutBucketCorsInput) -> PutBucketCorsOutput = settings::put_cors;
    put_bucket_lifecycle_configuration(PutBucketLifecycleConfigurationInput) -> PutBucketLifecycleConfigurationOutput = lifecycle::put;
    put_bucket_tagging(PutBucketTaggingInput) -> PutBucketTaggingOutput = settings::put_bucket_tags;
    put_object(PutObjectInput) -> PutObjectOutput = put::put;
    put_object_acl(PutObjectAclInput) -> PutObjectAclOutput = acl::put_object;
    put_object_tagging(PutObjectTaggingInput) -> PutObjectTaggingOutput = settings::put_object_tags;
    upload_part(UploadPartInput) -> UploadPartOutput = multipart::put_part;
    upload_part_copy(UploadPartCopyInput) -> UploadPartCopyOutput = multipart::copy_part;
}

/// An `x-amz-` header without a value asks for nothing. s3s has already put metadata, which may be empty, in the input.
pub(crate) fn drop_empty(headers: &mut HeaderMap) {
    let is_empty = |name: &&http::HeaderName| headers.get_all(*name).iter().all(|value| value.is_empty());
    let empty: Vec<_> = headers
        .keys()
        .filter(|name| name.as_str().starts_with("x-amz-"))
        .filter(is_empty)
        .cloned()
        .collect();
    for name in empty {
        headers.remove(name);
    }
}

fn no_such_key() -> S3Error {
    s3_error!(NoSuchKey, "The key does not exist.")
}

fn reply<T>(output: T) -> Reply<T> {
    Ok(S3Response::new(output))
}

/// S3 gives times in whole seconds, and clients compare the ones from listings and from headers.
fn timestamp(time: Time) -> Timestamp {
    const YEAR_9999: u64 = 253_370_764_800;
    (std::time::UNIX_EPOCH + Duration::from_secs((time.0 / 1000).min(YEAR_9999))).into()
}

/// A client's own text, for a reply that has no encoding. A control character would make all its XML unreadable.
pub(crate) fn echo(text: &str) -> String {
    text.replace(
        |c| (c < ' ' && !"\t\n\r".contains(c)) || matches!(c, '\u{fffe}' | '\u{ffff}'),
        "\u{fffd}",
    )
}

fn part_count(object: &Object) -> Option<u16> {
    match object.content {
        Content::Blob(_) => None,
        Content::Parts { count, .. } => Some(count),
    }
}

fn etag(object: &Object) -> ETag {
    ETag::Strong(hex::encode(object.md5) + &part_count(object).map_or_else(String::new, |count| format!("-{count}")))
}

fn owner() -> Option<Owner> {
    Some(Owner {
        id: Some(OWNER.into()),
        display_name: Some(OWNER.into()),
    })
}

impl Ops {
    /// The bucket, if the caller has `right` in it.
    async fn bucket(&self, credentials: &Option<Credentials>, name: &str, right: Right) -> S3Result<Found<Bucket>> {
        let (caller, bucket) = tokio::join!(self.keys.caller(credentials.as_ref()), self.find_bucket(name));
        let (caller, bucket) = (caller?, bucket?);
        if caller.right(&bucket) < Some(right) {
            let right = match right {
                Right::Read => "read",
                Right::Write => "write",
                Right::Owner => "owner",
            };
            return Err(s3_error!(
                AccessDenied,
                "This key does not have the {right} right in this bucket."
            ));
        }
        Ok(bucket)
    }

    async fn find_bucket(&self, name: &str) -> S3Result<Found<Bucket>> {
        self.catalog
            .get(&name.into())
            .await
            .s3()?
            .ok_or_else(|| s3_error!(NoSuchBucket, "The bucket does not exist."))
    }

    async fn object(&self, bucket: &Bucket, key: &str) -> S3Result<Found<Object>> {
        self.catalog
            .get(&(bucket.id, key.into()))
            .await
            .s3()?
            .ok_or_else(no_such_key)
    }

    /// Commits what `attempt` makes of the catalogue as it is, and has it try again after each lost race. The bucket
    /// must stay the one that the caller was allowed into.
    async fn transact<T, F>(&self, bucket: &Found<Bucket>, mut attempt: impl FnMut(Found<Bucket>) -> F) -> S3Result<T>
    where
        F: Future<Output = S3Result<(Batch, T)>>,
    {
        let mut now = bucket.clone();
        for race in 0..MAX_RACES {
            let (batch, outcome) = attempt(now.clone()).await?;
            if batch.writes.is_empty() || self.catalog.commit(batch.unchanged(&now)).await.s3()?.is_some() {
                return Ok(outcome);
            }
            tokio::time::sleep(Duration::from_millis(rand::random_range(0..=u64::from(4 * race)))).await;
            now = self.find_bucket(&bucket.key).await?;
            if now.id != bucket.id {
                return Err(s3_error!(NoSuchBucket, "The bucket was deleted during the request."));
            }
        }
        Err(s3_error!(SlowDown, "The request kept conflicting with other changes."))
    }

    /// The batch that makes `object` the one at `key`, if what is there now meets `condition`.
    async fn replace(
        &self,
        bucket: &Bucket,
        key: &str,
        object: &Object,
        condition: &conditions::Write,
    ) -> S3Result<Batch> {
        let key = (bucket.id, key.to_owned());
        let old = self.catalog.get::<Object>(&key).await.s3()?;
        condition.check(old.as_deref())?;
        let batch = Batch::default()
            .expect::<Object>(&key, old.as_ref().map(|old| old.revision))
            .put(&key, object);
        Ok(batch.and(old.map(|old| old.remains()).unwrap_or_default()))
    }
}
