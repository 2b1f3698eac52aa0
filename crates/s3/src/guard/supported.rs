//! Refuses a request for what we do not do, which s3s would ignore or take for something else.

use http::{HeaderValue, Method, request::Parts};
use s3s::{S3Result, s3_error};

use super::head::Head;
use crate::checksum::ALGORITHMS;

/// The parameters without a value that name something we serve. s3s would take a new one for a plain read or write.
const SUBRESOURCES: [&str; 22] = [
    "acl",
    "attributes",
    "cors",
    "delete",
    "legal-hold",
    "lifecycle",
    "location",
    "object-lock",
    "retention",
    "tagging",
    "uploads",
    "versioning",
    "versions",
    "continuation-token",
    "delimiter",
    "key-marker",
    "marker",
    "prefix",
    "start-after",
    "upload-id-marker",
    "uploadId",
    "version-id-marker",
];

/// `x-amz-` headers that ask for what we do not do.
struct Unsupported {
    /// What their names start with, after the `x-amz-`.
    prefix: &'static str,
    /// The values that ask for nothing.
    harmless: &'static [&'static str],
}

impl Unsupported {
    const fn always(prefix: &'static str) -> Self {
        Self::unless(prefix, &[])
    }

    const fn unless(prefix: &'static str, harmless: &'static [&'static str]) -> Self {
        Self { prefix, harmless }
    }

    fn covers(&self, name: &str, value: &[u8]) -> bool {
        let is_value = |harmless: &&str| harmless.as_bytes().eq_ignore_ascii_case(value);
        name.starts_with(self.prefix) && !self.harmless.iter().any(is_value)
    }
}

const UNSUPPORTED: [Unsupported; 15] = [
    Unsupported::unless("acl", &["private", "bucket-owner-full-control"]),
    Unsupported::unless("bucket-object-lock-enabled", &["false"]),
    Unsupported::always("checksum-"),
    Unsupported::always("copy-source-server-side-encryption"),
    Unsupported::always("expected-bucket-owner"),
    Unsupported::always("grant-"),
    Unsupported::always("mfa"),
    Unsupported::always("object-lock-"),
    Unsupported::unless("object-ownership", &["BucketOwnerEnforced"]),
    Unsupported::always("security-token"),
    Unsupported::always("server-side-encryption"),
    Unsupported::always("source-expected-bucket-owner"),
    Unsupported::unless("storage-class", &["STANDARD"]),
    Unsupported::always("website-redirect-location"),
    Unsupported::always("write-offset-bytes"),
];

pub(super) fn refuse_form(parts: &Parts) -> S3Result<()> {
    let content_type = parts.headers.get("content-type").map_or(&[][..], HeaderValue::as_bytes);
    let content_type = content_type.trim_ascii().to_ascii_lowercase();
    if parts.method == Method::POST && content_type.starts_with(b"multipart/form-data") {
        return Err(s3_error!(
            NotImplemented,
            "Form uploads are not supported. Use a presigned PUT."
        ));
    }
    Ok(())
}

pub(super) fn check(head: &Head, parts: &Parts) -> S3Result<()> {
    for (name, value) in &head.query {
        if value.is_empty() && !may_be_empty(name) {
            return Err(s3_error!(NotImplemented, "The parameter '{name}' is not supported."));
        }
    }
    check_subresources(head, &parts.method)?;
    check_version(head, &parts.method)?;
    check_write_condition(parts)?;

    let taken = lock_headers_taken(head, &parts.method);
    for (name, value) in &head.query {
        check_header(&name.to_ascii_lowercase(), value.as_bytes(), taken)?;
    }
    for (name, value) in &parts.headers {
        check_header(name.as_str(), value.as_bytes(), taken)?;
    }
    Ok(())
}

/// A parameter that stands for a header may be empty, as the header may.
fn may_be_empty(name: &str) -> bool {
    SUBRESOURCES.contains(&name)
        || ["content-md5", "content-type", "versionId"].contains(&name)
        || name.starts_with("response-")
        || name.to_ascii_lowercase().starts_with("x-amz-")
}

/// s3s takes a PUT or DELETE of a subresource that its target does not have for one of the target itself.
fn check_subresources(head: &Head, method: &Method) -> S3Result<()> {
    if method != Method::PUT && method != Method::DELETE {
        return Ok(());
    }
    let is_put = method == Method::PUT;
    let is_object = head.names_object;

    let is_subresource = |name: &&str| SUBRESOURCES.contains(name) || *name == "partNumber";
    let named: Vec<&str> = head.query.keys().map(String::as_str).filter(is_subresource).collect();
    let applies = match named[..] {
        [] | ["tagging"] => true,
        ["cors" | "lifecycle"] => !is_object,
        ["acl"] => is_put,
        ["object-lock" | "versioning"] => is_put && !is_object,
        ["legal-hold" | "retention"] => is_put && is_object,
        ["partNumber", "uploadId"] => is_put && is_object,
        ["uploadId"] => !is_put && is_object,
        _ => false,
    };
    if !applies {
        return Err(s3_error!(
            InvalidRequest,
            "The query names nothing here that {method} applies to."
        ));
    }
    Ok(())
}

/// s3s would drop a version's id from a request that takes none, which would then act on the latest.
fn check_version(head: &Head, method: &Method) -> S3Result<()> {
    let is_about_upload = head.query.contains_key("uploadId");
    let is_about_version = method.is_safe() || method == Method::DELETE || head.names_setting();
    let takes_version = head.names_object && is_about_version && !is_about_upload;
    if !takes_version && head.query.get("versionId").is_some_and(|version| version != "null") {
        return Err(s3_error!(InvalidArgument, "This operation takes no version id."));
    }
    Ok(())
}

/// Only a request that makes an object or a bucket takes any.
fn lock_headers_taken(head: &Head, method: &Method) -> &'static [&'static str] {
    let puts_whole = method == Method::PUT && !head.names_setting() && !head.query.contains_key("uploadId");
    let starts_upload = method == Method::POST && head.query.contains_key("uploads");
    match (puts_whole || starts_upload, head.names_object) {
        (true, true) => &[
            "object-lock-legal-hold",
            "object-lock-mode",
            "object-lock-retain-until-date",
        ],
        (true, false) => &["bucket-object-lock-enabled"],
        (false, _) => &[],
    }
}

/// s3s takes a list for one ETag that matches nothing, which would let a write through.
fn check_write_condition(parts: &Parts) -> S3Result<()> {
    let conditions = parts.headers.get_all("if-none-match");
    let has_list = conditions.iter().any(|tags| tags.as_bytes().contains(&b','));
    if has_list && !parts.method.is_safe() {
        return Err(s3_error!(NotImplemented, "A write's condition may name only one ETag."));
    }
    Ok(())
}

fn check_header(name: &str, value: &[u8], taken: &[&str]) -> S3Result<()> {
    let Some(rest) = name.strip_prefix("x-amz-") else {
        return Ok(());
    };
    let is_known_checksum = ALGORITHMS.iter().any(|names| names.header == name)
        || ["checksum-algorithm", "checksum-mode", "checksum-type"].contains(&rest);
    if value.is_empty() || is_known_checksum || taken.contains(&rest) {
        return Ok(());
    }
    if UNSUPPORTED.iter().any(|unsupported| unsupported.covers(rest, value)) {
        return Err(s3_error!(
            NotImplemented,
            "The header {name} asks for something that is not supported."
        ));
    }
    Ok(())
}
