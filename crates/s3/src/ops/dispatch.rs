//! Which function answers each of S3's operations, and which action a caller needs for it. One that is not listed here
//! answers `NotImplemented`.

use std::sync::Arc;

use http::{HeaderMap, HeaderValue};
use reweave_policy::Action;
use s3s::{S3, S3Request, S3Result, dto::*, s3_error};

use super::{
    acl, bucket, complete, context::Ops, copy, cors, delete, encryption, get, get_attributes, lifecycle, list,
    list_versions, lock, multipart, part, policy, put, reply::Reply, tagging, versioning,
};
use crate::{
    access::{Ask, Requester, Stage},
    turns::{Admitted, NotFor},
};

/// The names come from the parsed input, so that what is judged is what the operation acts on.
macro_rules! ask {
    (cluster, $requester:expr, $action:expr, $input:expr) => {
        Ask::new($requester, $action, "")
    };
    (bucket, $requester:expr, $action:expr, $input:expr) => {
        Ask::new($requester, $action, &$input.bucket)
    };
    (key, $requester:expr, $action:expr, $input:expr) => {
        ask!(bucket, $requester, $action, $input).on_object(&$input.key, None)
    };
    (version, $requester:expr, $action:expr, $input:expr) => {
        ask!(bucket, $requester, $action, $input).on_object(&$input.key, $input.version_id.as_deref())
    };
    (start, $($rest:tt)*) => { ask!(key, $($rest)*).at(Stage::Start) };
    (part, $($rest:tt)*) => { ask!(key, $($rest)*).at(Stage::Part) };
    (end, $($rest:tt)*) => { ask!(key, $($rest)*).at(Stage::End) };
}

macro_rules! operations {
    ($($name:ident($input:ty) -> $output:ty = $handler:path, needs $action:ident on $target:ident;)*) => {
        #[async_trait::async_trait]
        impl S3 for Ops {
            $(async fn $name(&self, mut request: S3Request<$input>) -> Reply<$output> {
                drop_empty_headers(&mut request.headers);
                let ask = ask!($target, Arc::new(Requester::of(&request)), Action::$action, request.input);
                let _admitted = admit(self, &ask, &mut request).await?;
                $handler(self, ask, request).await
            })*
        }
    };
}

operations! {
    abort_multipart_upload(AbortMultipartUploadInput) -> AbortMultipartUploadOutput
        = multipart::abort, needs AbortMultipartUpload on key;
    complete_multipart_upload(CompleteMultipartUploadInput) -> CompleteMultipartUploadOutput
        = complete::complete, needs PutObject on end;
    copy_object(CopyObjectInput) -> CopyObjectOutput
        = copy::copy, needs PutObject on key;
    create_bucket(CreateBucketInput) -> CreateBucketOutput
        = bucket::create, needs CreateBucket on bucket;
    create_multipart_upload(CreateMultipartUploadInput) -> CreateMultipartUploadOutput
        = multipart::create, needs PutObject on start;
    delete_bucket(DeleteBucketInput) -> DeleteBucketOutput
        = bucket::delete, needs DeleteBucket on bucket;
    delete_bucket_cors(DeleteBucketCorsInput) -> DeleteBucketCorsOutput
        = cors::delete, needs PutBucketCORS on bucket;
    delete_bucket_encryption(DeleteBucketEncryptionInput) -> DeleteBucketEncryptionOutput
        = encryption::delete, needs PutEncryptionConfiguration on bucket;
    delete_bucket_lifecycle(DeleteBucketLifecycleInput) -> DeleteBucketLifecycleOutput
        = lifecycle::delete, needs PutLifecycleConfiguration on bucket;
    delete_bucket_policy(DeleteBucketPolicyInput) -> DeleteBucketPolicyOutput
        = policy::delete, needs DeleteBucketPolicy on bucket;
    delete_bucket_tagging(DeleteBucketTaggingInput) -> DeleteBucketTaggingOutput
        = tagging::delete_bucket, needs PutBucketTagging on bucket;
    delete_object(DeleteObjectInput) -> DeleteObjectOutput
        = delete::one, needs DeleteObject on version;
    delete_object_tagging(DeleteObjectTaggingInput) -> DeleteObjectTaggingOutput
        = tagging::delete_object, needs DeleteObjectTagging on version;
    delete_objects(DeleteObjectsInput) -> DeleteObjectsOutput
        = delete::many, needs DeleteObject on bucket;
    delete_public_access_block(DeletePublicAccessBlockInput) -> DeletePublicAccessBlockOutput
        = policy::delete_block, needs PutBucketPublicAccessBlock on bucket;
    get_bucket_acl(GetBucketAclInput) -> GetBucketAclOutput
        = acl::get_bucket, needs GetBucketAcl on bucket;
    get_bucket_cors(GetBucketCorsInput) -> GetBucketCorsOutput
        = cors::get, needs GetBucketCORS on bucket;
    get_bucket_encryption(GetBucketEncryptionInput) -> GetBucketEncryptionOutput
        = encryption::get, needs GetEncryptionConfiguration on bucket;
    get_bucket_lifecycle_configuration(GetBucketLifecycleConfigurationInput) -> GetBucketLifecycleConfigurationOutput
        = lifecycle::get, needs GetLifecycleConfiguration on bucket;
    get_bucket_location(GetBucketLocationInput) -> GetBucketLocationOutput
        = bucket::location, needs GetBucketLocation on bucket;
    get_bucket_ownership_controls(GetBucketOwnershipControlsInput) -> GetBucketOwnershipControlsOutput
        = acl::get_ownership, needs GetBucketOwnershipControls on bucket;
    get_bucket_policy(GetBucketPolicyInput) -> GetBucketPolicyOutput
        = policy::get, needs GetBucketPolicy on bucket;
    get_bucket_policy_status(GetBucketPolicyStatusInput) -> GetBucketPolicyStatusOutput
        = policy::status, needs GetBucketPolicyStatus on bucket;
    get_bucket_tagging(GetBucketTaggingInput) -> GetBucketTaggingOutput
        = tagging::get_bucket, needs GetBucketTagging on bucket;
    get_bucket_versioning(GetBucketVersioningInput) -> GetBucketVersioningOutput
        = versioning::get, needs GetBucketVersioning on bucket;
    get_object(GetObjectInput) -> GetObjectOutput
        = get::get, needs GetObject on version;
    get_object_acl(GetObjectAclInput) -> GetObjectAclOutput
        = acl::get_object, needs GetObjectAcl on version;
    get_object_attributes(GetObjectAttributesInput) -> GetObjectAttributesOutput
        = get_attributes::get, needs GetObjectAttributes on version;
    get_object_legal_hold(GetObjectLegalHoldInput) -> GetObjectLegalHoldOutput
        = lock::get_legal_hold, needs GetObjectLegalHold on version;
    get_object_lock_configuration(GetObjectLockConfigurationInput) -> GetObjectLockConfigurationOutput
        = lock::get_configuration, needs GetBucketObjectLockConfiguration on bucket;
    get_object_retention(GetObjectRetentionInput) -> GetObjectRetentionOutput
        = lock::get_retention, needs GetObjectRetention on version;
    get_object_tagging(GetObjectTaggingInput) -> GetObjectTaggingOutput
        = tagging::get_object, needs GetObjectTagging on version;
    get_public_access_block(GetPublicAccessBlockInput) -> GetPublicAccessBlockOutput
        = policy::get_block, needs GetBucketPublicAccessBlock on bucket;
    head_bucket(HeadBucketInput) -> HeadBucketOutput
        = bucket::head, needs ListBucket on bucket;
    head_object(HeadObjectInput) -> HeadObjectOutput
        = get::head, needs GetObject on version;
    list_buckets(ListBucketsInput) -> ListBucketsOutput
        = bucket::list, needs ListAllMyBuckets on cluster;
    list_multipart_uploads(ListMultipartUploadsInput) -> ListMultipartUploadsOutput
        = list::uploads, needs ListBucketMultipartUploads on bucket;
    list_object_versions(ListObjectVersionsInput) -> ListObjectVersionsOutput
        = list_versions::list, needs ListBucketVersions on bucket;
    list_objects(ListObjectsInput) -> ListObjectsOutput
        = list::objects, needs ListBucket on bucket;
    list_objects_v2(ListObjectsV2Input) -> ListObjectsV2Output
        = list::objects_v2, needs ListBucket on bucket;
    list_parts(ListPartsInput) -> ListPartsOutput
        = multipart::list_parts, needs ListMultipartUploadParts on key;
    put_bucket_acl(PutBucketAclInput) -> PutBucketAclOutput
        = acl::put_bucket, needs PutBucketAcl on bucket;
    put_bucket_cors(PutBucketCorsInput) -> PutBucketCorsOutput
        = cors::put, needs PutBucketCORS on bucket;
    put_bucket_encryption(PutBucketEncryptionInput) -> PutBucketEncryptionOutput
        = encryption::put, needs PutEncryptionConfiguration on bucket;
    put_bucket_lifecycle_configuration(PutBucketLifecycleConfigurationInput) -> PutBucketLifecycleConfigurationOutput
        = lifecycle::put, needs PutLifecycleConfiguration on bucket;
    put_bucket_ownership_controls(PutBucketOwnershipControlsInput) -> PutBucketOwnershipControlsOutput
        = acl::put_ownership, needs PutBucketOwnershipControls on bucket;
    put_bucket_policy(PutBucketPolicyInput) -> PutBucketPolicyOutput
        = policy::put, needs PutBucketPolicy on bucket;
    put_bucket_tagging(PutBucketTaggingInput) -> PutBucketTaggingOutput
        = tagging::put_bucket, needs PutBucketTagging on bucket;
    put_bucket_versioning(PutBucketVersioningInput) -> PutBucketVersioningOutput
        = versioning::put, needs PutBucketVersioning on bucket;
    put_object(PutObjectInput) -> PutObjectOutput
        = put::put, needs PutObject on key;
    put_object_acl(PutObjectAclInput) -> PutObjectAclOutput
        = acl::put_object, needs PutObjectAcl on version;
    put_object_legal_hold(PutObjectLegalHoldInput) -> PutObjectLegalHoldOutput
        = lock::put_legal_hold, needs PutObjectLegalHold on version;
    put_object_lock_configuration(PutObjectLockConfigurationInput) -> PutObjectLockConfigurationOutput
        = lock::put_configuration, needs PutBucketObjectLockConfiguration on bucket;
    put_object_retention(PutObjectRetentionInput) -> PutObjectRetentionOutput
        = lock::put_retention, needs PutObjectRetention on version;
    put_object_tagging(PutObjectTaggingInput) -> PutObjectTaggingOutput
        = tagging::put_object, needs PutObjectTagging on version;
    put_public_access_block(PutPublicAccessBlockInput) -> PutPublicAccessBlockOutput
        = policy::put_block, needs PutBucketPublicAccessBlock on bucket;
    upload_part(UploadPartInput) -> UploadPartOutput
        = part::put, needs PutObject on part;
    upload_part_copy(UploadPartCopyInput) -> UploadPartCopyOutput
        = part::copy, needs PutObject on part;
}

/// Waits for the request's turn. The operation finds that in the request's extensions.
async fn admit<T>(ops: &Ops, ask: &Ask, request: &mut S3Request<T>) -> S3Result<Arc<Admitted>> {
    let requester = &ask.requester;
    let id = requester.credentials.as_ref().map(|signer| signer.access_key.as_str());
    requester.trail.note(|event| {
        event.access_key = id.map(String::from);
        event.key = ask.key.clone();
        event.version = ask.version.clone();
    });

    // All of a role's sessions have one share, and so have all who do not sign.
    let key = ops.keys.record_of(requester).or(id).unwrap_or_default();
    if request
        .extensions
        .get()
        .is_some_and(|NotFor(flooding)| **flooding == *key)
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
