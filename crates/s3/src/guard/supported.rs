//! Refuses a request for what we do not do, which s3s would ignore or take for something else.

use http::{HeaderValue, Method, request::Parts};
use s3s::{S3Result, s3_error};

use super::head::Head;
use crate::checksum::ALGORITHMS;

/// The parameters without a value that name something we serve. s3s would take a new one for a plain read or write.
const SUBRESOURCES: [&str; 19] = [
    "acl",
    "attributes",
    "cors",
    "delete",
    "lifecycle",
    "location",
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
    if head.query.get("versionId").is_some_and(|version| version != "null") {
        return Err(s3_error!(NotImplemented, "Versioning is not supported."));
    }
    check_write_condition(parts)?;

    for (name, value) in &head.query {
        check_header(&name.to_ascii_lowercase(), value.as_bytes())?;
    }
    for (name, value) in &parts.headers {
        check_header(name.as_str(), value.as_bytes())?;
    }
    Ok(())
}

/// A parameter that stands for a header may be empty, as the header may.
fn may_be_empty(name: &str) -> bool {
    SUBRESOURCES.contains(&name)
        || ["content-md5", "content-type"].contains(&name)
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
        ["versioning"] => is_put && !is_object,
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

/// s3s takes a list for one ETag that matches nothing, which would let a write through.
fn check_write_condition(parts: &Parts) -> S3Result<()> {
    let conditions = parts.headers.get_all("if-none-match");
    let has_list = conditions.iter().any(|tags| tags.as_bytes().contains(&b','));
    if has_list && !parts.method.is_safe() {
        return Err(s3_error!(NotImplemented, "A write's condition may name only one ETag."));
    }
    Ok(())
}

fn check_header(name: &str, value: &[u8]) -> S3Result<()> {
    let Some(rest) = name.strip_prefix("x-amz-") else {
        return Ok(());
    };
    let is_known_checksum = ALGORITHMS.iter().any(|names| names.header == name)
        || ["checksum-algorithm", "checksum-mode", "checksum-type"].contains(&rest);
    if value.is_empty() || is_known_checksum {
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
