//! Refuses a request for what we do not do, which s3s would ignore or take for something else.

use http::{HeaderMap, Method, request::Parts};
use s3s::{S3Result, s3_error};

use super::head::Head;
use crate::{checksum::ALGORITHMS, ops::acl_not_supported};

/// The parameters without a value that name something we serve. s3s would take a new one for a plain read or write.
const SUBRESOURCES: [&str; 27] = [
    "acl",
    "attributes",
    "cors",
    "delete",
    "encryption",
    "legal-hold",
    "lifecycle",
    "location",
    "object-lock",
    "ownershipControls",
    "policy",
    "policyStatus",
    "publicAccessBlock",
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

const UNSUPPORTED: [Unsupported; 14] = [
    Unsupported::unless("acl", &["private", "bucket-owner-full-control"]),
    Unsupported::unless("bucket-object-lock-enabled", &["false"]),
    Unsupported::always("checksum-"),
    Unsupported::unless("confirm-remove-self-bucket-access", &["false"]),
    Unsupported::always("copy-source-server-side-encryption"),
    Unsupported::always("expected-bucket-owner"),
    Unsupported::always("mfa"),
    Unsupported::always("object-lock-"),
    Unsupported::unless("object-ownership", &["BucketOwnerEnforced"]),
    Unsupported::unless("server-side-encryption", &["false"]),
    Unsupported::always("source-expected-bucket-owner"),
    Unsupported::unless("storage-class", &["STANDARD"]),
    Unsupported::always("website-redirect-location"),
    Unsupported::always("write-offset-bytes"),
];

/// Groups of `x-amz-` headers that only some operations take.
const ACL: &[&str] = &["acl"];
const BUCKET_LOCK: &[&str] = &["bucket-object-lock-enabled"];
const LOCK: &[&str] = &[
    "object-lock-legal-hold",
    "object-lock-mode",
    "object-lock-retain-until-date",
];
const MASTER_KEY: &[&str] = &["server-side-encryption", "server-side-encryption-aws-kms-key-id"];
const CUSTOMER_KEY: &[&str] = &[
    "server-side-encryption-customer-algorithm",
    "server-side-encryption-customer-key",
    "server-side-encryption-customer-key-md5",
];
const SOURCE_KEY: &[&str] = &[
    "copy-source-server-side-encryption-customer-algorithm",
    "copy-source-server-side-encryption-customer-key",
    "copy-source-server-side-encryption-customer-key-md5",
];

pub(super) fn check(head: &Head, parts: &Parts) -> S3Result<()> {
    for (name, value) in &head.query {
        if value.is_empty() && !may_be_empty(name) {
            return Err(s3_error!(NotImplemented, "The parameter '{name}' is not supported."));
        }
    }
    check_subresources(head, &parts.method)?;
    check_version(head, &parts.method)?;
    check_write_condition(parts)?;

    let taken = headers_taken(head, parts);
    for (name, value) in &head.query {
        // One that has not become a header would be ignored.
        let name = name.to_ascii_lowercase();
        let taken = if parts.headers.contains_key(&name) {
            &taken[..]
        } else {
            &[]
        };
        check_header(&name, value.as_bytes(), taken)?;
    }
    check_headers(&parts.headers, &taken)
}

/// For the headers that a form's fields stand for.
pub(super) fn check_form(headers: &HeaderMap) -> S3Result<()> {
    check_headers(headers, &[ACL, LOCK, MASTER_KEY, CUSTOMER_KEY])
}

fn check_headers(headers: &HeaderMap, taken: &[&[&str]]) -> S3Result<()> {
    let mut all = headers.iter();
    all.try_for_each(|(name, value)| check_header(name.as_str(), value.as_bytes(), taken))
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
    let is_object = head.names_object();

    let is_subresource = |name: &&str| SUBRESOURCES.contains(name) || *name == "partNumber";
    let named: Vec<&str> = head.query.keys().map(String::as_str).filter(is_subresource).collect();
    let applies = match named[..] {
        [] | ["tagging"] => true,
        ["cors" | "encryption" | "lifecycle" | "policy" | "publicAccessBlock"] => !is_object,
        ["acl"] => is_put,
        ["object-lock" | "ownershipControls" | "versioning"] => is_put && !is_object,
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
    let takes_version = head.names_object() && is_about_version && !is_about_upload;
    if !takes_version && head.query.get("versionId").is_some_and(|version| version != "null") {
        return Err(s3_error!(InvalidArgument, "This operation takes no version id."));
    }
    Ok(())
}

fn headers_taken(head: &Head, parts: &Parts) -> Vec<&'static [&'static str]> {
    let method = &parts.method;
    let is_object = head.names_object();
    let is_about_upload = head.query.contains_key("uploadId");
    let puts_whole = method == Method::PUT && !head.names_setting() && !is_about_upload;
    let starts_upload = method == Method::POST && head.query.contains_key("uploads");
    let makes = puts_whole || starts_upload;
    let is_about_bytes = is_object && !head.names_setting() && method != Method::DELETE;

    let groups = [
        (ACL, makes || (method == Method::PUT && head.query.contains_key("acl"))),
        (BUCKET_LOCK, makes && !is_object),
        (LOCK, makes && is_object),
        // Some clients repeat them with each part, which has its upload's encryption.
        (MASTER_KEY, is_about_bytes && !method.is_safe()),
        (CUSTOMER_KEY, is_about_bytes),
        (
            SOURCE_KEY,
            is_about_bytes && parts.headers.contains_key("x-amz-copy-source"),
        ),
    ];
    let taken = groups.into_iter().filter(|(_, is_taken)| *is_taken);
    taken.map(|(names, _)| names).collect()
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

fn check_header(name: &str, value: &[u8], taken: &[&[&str]]) -> S3Result<()> {
    let Some(rest) = name.strip_prefix("x-amz-") else {
        return Ok(());
    };
    let is_known_checksum = ALGORITHMS.iter().any(|names| names.header == name)
        || ["checksum-algorithm", "checksum-mode", "checksum-type"].contains(&rest);
    if value.is_empty() || is_known_checksum || taken.iter().any(|names| names.contains(&rest)) {
        return Ok(());
    }
    if rest.starts_with("grant-") {
        return Err(acl_not_supported());
    }
    if MASTER_KEY.contains(&rest) {
        return Err(s3_error!(
            InvalidArgument,
            "The header {name} goes only with a request that makes an object."
        ));
    }
    if UNSUPPORTED.iter().any(|unsupported| unsupported.covers(rest, value)) {
        return Err(s3_error!(
            NotImplemented,
            "The header {name} asks for something that is not supported."
        ));
    }
    Ok(())
}
