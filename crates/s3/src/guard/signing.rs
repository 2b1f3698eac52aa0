//! Checks that a request is signed in a way that covers all that it asks for. s3s checks the signature itself.

use http::{HeaderMap, HeaderName, HeaderValue};
use reweave_catalog::records::Time;
use s3s::{S3Error, S3Result, s3_error};

use super::head::Head;
use crate::access::Signed;

const MAX_PRESIGNED_SECONDS: u64 = 7 * 86_400;
/// For a client whose clock is ahead.
const CLOCK_SLACK_SECONDS: u64 = 900;

/// The query parameters that carry a version 4 signature, after their `x-amz-`.
const SIGNATURE: [&str; 6] = [
    "algorithm",
    "credential",
    "date",
    "expires",
    "signedheaders",
    "signature",
];

/// Refuses the request, or completes its headers with those that its signed query carries. `None` if it is not signed.
pub(super) fn check(head: &Head, headers: &mut HeaderMap) -> S3Result<Option<Signed>> {
    let presigned_v4 = head.query.contains_key("X-Amz-Signature");
    let presigned_v2 = head.query.contains_key("Signature");
    match (headers.get("authorization"), presigned_v4, presigned_v2) {
        (None, false, false) => Ok(None),
        (Some(authorization), false, false) => {
            check_header(authorization.to_str().unwrap_or_default(), headers)?;
            Ok(Some(Signed::Header))
        }
        (None, true, false) => {
            check_presigned_v4(head, headers)?;
            copy_query_to_headers(head, headers, stands_for_header)?;
            Ok(Some(Signed::Query { is_v4: true }))
        }
        (None, false, true) => {
            check_presigned_v2(head)?;
            copy_query_to_headers(head, headers, |name| name == "x-amz-security-token")?;
            Ok(Some(Signed::Query { is_v4: false }))
        }
        _ => Err(s3_error!(InvalidArgument, "A request may be signed in only one way.")),
    }
}

fn check_header(authorization: &str, headers: &HeaderMap) -> S3Result<()> {
    let fields = authorization
        .strip_prefix("AWS4-HMAC-SHA256 ")
        .ok_or_else(use_version_4)?;

    // With none or several, s3s may take the signature to cover the empty body that it sees of an upload.
    let hashes: Vec<_> = headers.get_all("x-amz-content-sha256").iter().collect();
    if !matches!(hashes[..], [hash] if hash.to_str().is_ok()) {
        return Err(s3_error!(
            InvalidRequest,
            "A request that is signed in a header needs one x-amz-content-sha256."
        ));
    }

    let mut lists = fields
        .split(',')
        .filter_map(|field| field.trim().strip_prefix("SignedHeaders="));
    match (lists.next(), lists.next()) {
        (Some(signed), None) => require_signed(signed, headers),
        _ => Err(s3_error!(
            AuthorizationHeaderMalformed,
            "The Authorization header must have one SignedHeaders."
        )),
    }
}

fn check_presigned_v4(head: &Head, headers: &HeaderMap) -> S3Result<()> {
    let life = head.number("X-Amz-Expires");
    if life.is_none_or(|seconds| seconds > MAX_PRESIGNED_SECONDS) {
        return Err(s3_error!(
            AccessDenied,
            "X-Amz-Expires must be from 0 to {MAX_PRESIGNED_SECONDS} seconds, which is a week."
        ));
    }
    let signed = head.query.get("X-Amz-SignedHeaders").map_or("", String::as_str);
    require_signed(signed, headers)
}

/// A presigned URL carries `x-amz-` headers as parameters. One that is also sent as a header keeps that value.
fn copy_query_to_headers(head: &Head, headers: &mut HeaderMap, is_header: fn(&str) -> bool) -> S3Result<()> {
    for (name, value) in &head.query {
        // JavaScript's SDK presigns with the checksum of no body at all.
        let is_checksum_of_nothing = name == "x-amz-checksum-crc32" && value == "AAAAAA==";
        if !is_header(name) || is_checksum_of_nothing {
            continue;
        }

        let invalid = || s3_error!(InvalidArgument, "The parameter '{name}' is not valid as a header.");
        let header = HeaderName::try_from(name).map_err(|_| invalid())?;
        if value.is_empty() && !header.as_str().starts_with("x-amz-meta-") {
            continue;
        }
        let value = HeaderValue::from_bytes(value.as_bytes()).map_err(|_| invalid())?;
        headers.entry(header).or_insert(value);
    }
    Ok(())
}

fn stands_for_header(parameter: &str) -> bool {
    let name = parameter.to_ascii_lowercase();
    name.strip_prefix("x-amz-")
        .is_some_and(|rest| !SIGNATURE.contains(&rest))
}

/// Python's SDK still presigns with version 2, which covers little of the query. So little is allowed in it.
fn check_presigned_v2(head: &Head) -> S3Result<()> {
    let latest = Time::now().0 / 1000 + MAX_PRESIGNED_SECONDS + CLOCK_SLACK_SECONDS;
    if head.number("Expires").is_none_or(|time| time > latest) {
        return Err(s3_error!(AccessDenied, "A presigned URL may last at most a week."));
    }
    if !head.query.keys().all(|name| is_allowed_in_v2(name)) {
        return Err(use_version_4());
    }
    Ok(())
}

fn is_allowed_in_v2(parameter: &str) -> bool {
    let is_signature = matches!(parameter, "AWSAccessKeyId" | "Expires" | "Signature");
    let is_covered = matches!(parameter, "partNumber" | "uploadId" | "versionId") || parameter.starts_with("response-");
    // The client copies the headers that it signed into the query, and they count only as headers.
    let is_header = matches!(parameter, "content-type" | "content-md5") || parameter.starts_with("x-amz-");
    is_signature || is_covered || is_header
}

/// s3s obeys headers that the signature does not cover.
fn require_signed(list: &str, headers: &HeaderMap) -> S3Result<()> {
    // The payload's hash is part of every signature, listed or not.
    let needed = headers
        .keys()
        .map(HeaderName::as_str)
        .filter(|name| name.starts_with("x-amz-") && *name != "x-amz-content-sha256");
    for name in needed.chain(["host"]) {
        if !list.split(';').any(|signed| signed == name) {
            return Err(s3_error!(AccessDenied, "The header {name} is not signed."));
        }
    }
    Ok(())
}

fn use_version_4() -> S3Error {
    s3_error!(
        InvalidRequest,
        "The authorization mechanism you have provided is not supported. Please use AWS4-HMAC-SHA256."
    )
}
