//! The canned ACLs. Rights belong to keys and policies, so all that an ACL can do is let anyone read.

use http::{HeaderMap, StatusCode};
use s3s::{S3Error, S3Result, s3_error};

use crate::error::custom;

/// Whether `x-amz-acl` makes something public. `None` if there is no such header.
pub(super) fn is_public(headers: &HeaderMap) -> S3Result<Option<bool>> {
    let Some(acl) = headers.get("x-amz-acl") else {
        return Ok(None);
    };
    let is_private = |name: &str| acl.as_bytes().eq_ignore_ascii_case(name.as_bytes());
    match acl.as_bytes() {
        b"public-read" => Ok(Some(true)),
        _ if is_private("private") || is_private("bucket-owner-full-control") => Ok(Some(false)),
        b"public-read-write" | b"authenticated-read" | b"bucket-owner-read" => Err(not_supported()),
        b"aws-exec-read" | b"log-delivery-write" => Err(not_supported()),
        _ => Err(s3_error!(InvalidArgument, "The x-amz-acl is no canned ACL.")),
    }
}

/// What S3 answers for a bucket whose owner owns all objects.
pub(crate) fn not_supported() -> S3Error {
    let why = "An ACL is private or public-read. Give other rights with a key's grants, or with a policy.";
    custom("AccessControlListNotSupported", StatusCode::BAD_REQUEST, why)
}
