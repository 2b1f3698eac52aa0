//! Which function answers each of S3's operations. One that is not listed here answers `NotImplemented`.

use std::sync::Arc;

use http::{HeaderMap, HeaderValue};
use s3s::{S3, S3Request, S3Result, dto::*, s3_error};

use super::{
    acl, bucket, complete, context::Ops, copy, cors, delete, get, get_attributes, lifecycle, list, list_versions, lock,
    multipart, put, reply::Reply, tagging, versioning,
};
use crate::{
    access::anonymous,
    turns::{Admitted, NotFor},
};

macro_rules! operations {
    ($($name:ident($input:ty) -> $output:ty = $handler:path;)*) => {
        #[async_trait::async_trait]
        impl S3 for Ops {
            $(async fn $name(&self, mut request: S3Request<$input>) -> Reply<$output> {
                drop_empty_headers(&mut request.headers);
                let _admitted = admit(self, &mut request).await?;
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
    delete_bucket_cors(DeleteBucketCorsInput) -> DeleteBucketCorsOutput = cors::delete;
    delete_bucket_lifecycle(DeleteBucketLifecycleInput) -> DeleteBucketLifecycleOutput = lifecycle::delete;
    delete_bucket_tagging(DeleteBucketTaggingInput) -> DeleteBucketTaggingOutput = tagging::delete_bucket;
    delete_object(DeleteObjectInput) -> DeleteObjectOutput = delete::one;
    delete_object_tagging(DeleteObjectTaggingInput) -> DeleteObjectTaggingOutput = tagging::delete_object;
    delete_objects(DeleteObjectsInput) -> DeleteObjectsOutput = delete::many;
    get_bucket_acl(GetBucketAclInput) -> GetBucketAclOutput = acl::get_bucket;
    get_bucket_cors(GetBucketCorsInput) -> GetBucketCorsOutput = cors::get;
    get_bucket_lifecycle_configuration(GetBucketLifecycleConfigurationInput) -> GetBucketLifecycleConfigurationOutput = lifecycle::get;
    get_bucket_location(GetBucketLocationInput) -> GetBucketLocationOutput = bucket::location;
    get_bucket_tagging(GetBucketTaggingInput) -> GetBucketTaggingOutput = tagging::get_bucket;
    get_bucket_versioning(GetBucketVersioningInput) -> GetBucketVersioningOutput = versioning::get;
    get_object(GetObjectInput) -> GetObjectOutput = get::get;
    get_object_acl(GetObjectAclInput) -> GetObjectAclOutput = acl::get_object;
    get_object_attributes(GetObjectAttributesInput) -> GetObjectAttributesOutput = get_attributes::get;
    get_object_legal_hold(GetObjectLegalHoldInput) -> GetObjectLegalHoldOutput = lock::get_legal_hold;
    get_object_lock_configuration(GetObjectLockConfigurationInput) -> GetObjectLockConfigurationOutput = lock::get_configuration;
    get_object_retention(GetObjectRetentionInput) -> GetObjectRetentionOutput = lock::get_retention;
    get_object_tagging(GetObjectTaggingInput) -> GetObjectTaggingOutput = tagging::get_object;
    head_bucket(HeadBucketInput) -> HeadBucketOutput = bucket::head;
    head_object(HeadObjectInput) -> HeadObjectOutput = get::head;
    list_buckets(ListBucketsInput) -> ListBucketsOutput = bucket::list;
    list_multipart_uploads(ListMultipartUploadsInput) -> ListMultipartUploadsOutput = list::uploads;
    list_object_versions(ListObjectVersionsInput) -> ListObjectVersionsOutput = list_versions::list;
    list_objects(ListObjectsInput) -> ListObjectsOutput = list::objects;
    list_objects_v2(ListObjectsV2Input) -> ListObjectsV2Output = list::objects_v2;
    list_parts(ListPartsInput) -> ListPartsOutput = multipart::list_parts;
    put_bucket_acl(PutBucketAclInput) -> PutBucketAclOutput = acl::put_bucket;
    put_bucket_cors(PutBucketCorsInput) -> PutBucketCorsOutput = cors::put;
    put_bucket_lifecycle_configuration(PutBucketLifecycleConfigurationInput) -> PutBucketLifecycleConfigurationOutput = lifecycle::put;
    put_bucket_tagging(PutBucketTaggingInput) -> PutBucketTaggingOutput = tagging::put_bucket;
    put_bucket_versioning(PutBucketVersioningInput) -> PutBucketVersioningOutput = versioning::put;
    put_object(PutObjectInput) -> PutObjectOutput = put::put;
    put_object_acl(PutObjectAclInput) -> PutObjectAclOutput = acl::put_object;
    put_object_legal_hold(PutObjectLegalHoldInput) -> PutObjectLegalHoldOutput = lock::put_legal_hold;
    put_object_lock_configuration(PutObjectLockConfigurationInput) -> PutObjectLockConfigurationOutput = lock::put_configuration;
    put_object_retention(PutObjectRetentionInput) -> PutObjectRetentionOutput = lock::put_retention;
    put_object_tagging(PutObjectTaggingInput) -> PutObjectTaggingOutput = tagging::put_object;
    upload_part(UploadPartInput) -> UploadPartOutput = multipart::put_part;
    upload_part_copy(UploadPartCopyInput) -> UploadPartCopyOutput = multipart::copy_part;
}

/// Waits for the request's turn. The operation finds that in the request's extensions.
async fn admit<T>(ops: &Ops, request: &mut S3Request<T>) -> S3Result<Arc<Admitted>> {
    let key = &request.credentials.as_ref().ok_or_else(anonymous)?.access_key;
    if request
        .extensions
        .get()
        .is_some_and(|NotFor(flooding)| **flooding == **key)
    {
        return Err(s3_error!(
            SlowDown,
            "This access key has most of this gateway's connections."
        ));
    }
    let admitted = Arc::new(ops.turns.admit(key).await?);
    request.extensions.insert(admitted.clone());
    Ok(admitted)
}

/// An `x-amz-` header without a value asks for nothing. s3s has already put metadata, which may be empty, in the input.
pub(crate) fn drop_empty_headers(headers: &mut HeaderMap) {
    let mut empty = Vec::new();
    for name in headers.keys() {
        if name.as_str().starts_with("x-amz-") && headers.get_all(name).iter().all(HeaderValue::is_empty) {
            empty.push(name.clone());
        }
    }
    for name in empty {
        headers.remove(name);
    }
}
