//! Checks on a request's line and headers.

use std::collections::BTreeMap;

use http::{HeaderMap, HeaderName, HeaderValue, Method, Request, request::Parts};
use reweave_catalog::records::Time;
use s3s::{S3Result, s3_error};

use crate::{access::Domains, checksum::ALGORITHMS};

const MAX_PRESIGNED_SECONDS: u64 = 7 * 86_400;

/// The query parameters that carry a version 4 signature.
const SIGNATURE: [&str; 6] = [
    "algorithm",
    "credential",
    "date",
    "expires",
    "signedheaders",
    "signature",
];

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

/// `x-amz-` headers that ask for what we do not do, by prefix, and the values of them that ask for nothing.
const UNSUPPORTED: [(&str, &[&str]); 15] = [
    ("acl", &["private", "bucket-owner-full-control"]),
    ("bucket-object-lock-enabled", &["false"]),
    ("checksum-", &[]),
    ("copy-source-server-side-encryption", &[]),
    ("expected-bucket-owner", &[]),
    ("grant-", &[]),
    ("mfa", &[]),
    ("object-lock-", &[]),
    ("object-ownership", &["BucketOwnerEnforced"]),
    ("security-token", &[]),
    ("server-side-encryption", &[]),
    ("source-expected-bucket-owner", &[]),
    ("storage-class", &["STANDARD"]),
    ("website-redirect-location", &[]),
    ("write-offset-bytes", &[]),
];

pub(super) struct Head {
    pub(super) host: String,
    pub(super) bucket: String,
    pub(super) names_object: bool,
    pub(super) query: BTreeMap<String, String>,
}

impl Head {
    pub(super) fn of<B>(request: &Request<B>, domains: &Domains) -> Self {
        let host = request
            .headers()
            .get("host")
            .map_or_else(String::new, |host| String::from_utf8_lossy(host.as_bytes()).into());
        let path = percent_encoding::percent_decode_str(request.uri().path()).decode_utf8_lossy();
        let path = path.strip_prefix('/').unwrap_or(&path);
        let (bucket, key) = match domains.bucket(&host) {
            Some(bucket) => (bucket, path),
            None => path
                .split_once('/')
                .map_or((path.into(), ""), |(bucket, key)| (bucket.into(), key)),
        };
        let query = form_urlencoded::parse(request.uri().query().unwrap_or_default().as_bytes())
            .into_owned()
            .collect();
        Self {
            host,
            bucket,
            names_object: !key.is_empty(),
            query,
        }
    }

    /// Whether the query names a setting of the bucket or object, rather than the thing itself.
    pub(super) fn names_setting(&self) -> bool {
        ["acl", "cors", "lifecycle", "tagging", "versioning"]
            .iter()
            .any(|name| self.query.contains_key(*name))
    }

    /// Refuses the request, or completes its headers with those that its signed query carries.
    pub(super) fn admit(&self, parts: &mut Parts) -> S3Result<()> {
        let content_type = parts
            .headers
            .get("content-type")
            .map_or(&[][..], HeaderValue::as_bytes)
            .trim_ascii()
            .to_ascii_lowercase();
        if parts.method == Method::POST && content_type.starts_with(b"multipart/form-data") {
            return Err(s3_error!(
                NotImplemented,
                "Form uploads are not supported. Use a presigned PUT."
            ));
        }
        let authorization = parts
            .headers
            .get("authorization")
            .map(|value| value.to_str().unwrap_or_default().to_owned());
        match (
            authorization,
            self.query.contains_key("X-Amz-Signature"),
            self.query.contains_key("Signature"),
        ) {
            (None, false, false) => return Err(s3_error!(AccessDenied, "Anonymous requests are refused.")),
            (Some(header), false, false) => admit_header(&header, &parts.headers)?,
            (None, true, false) => self.admit_presigned(&mut parts.headers)?,
            (None, false, true) => self.admit_old_presigned()?,
            _ => return Err(s3_error!(InvalidArgument, "A request may be signed in only one way.")),
        }
        if let Some((name, _)) = self
            .query
            .iter()
            .find(|(name, value)| value.is_empty() && !may_be_empty(name))
        {
            return Err(s3_error!(NotImplemented, "The parameter '{name}' is not supported."));
        }
        self.admit_change(&parts.method)?;
        if self.query.get("versionId").is_some_and(|version| version != "null") {
            return Err(s3_error!(NotImplemented, "Versioning is not supported."));
        }
        // s3s takes a list for one ETag that matches nothing, which would let a write through.
        let unless = parts
            .headers
            .get_all("if-none-match")
            .iter()
            .any(|tags| tags.as_bytes().contains(&b','));
        if unless && !parts.method.is_safe() {
            return Err(s3_error!(NotImplemented, "A write's condition may name only one ETag."));
        }
        self.query
            .iter()
            .try_for_each(|(name, value)| supported(&name.to_ascii_lowercase(), value.as_bytes()))?;
        parts
            .headers
            .iter()
            .try_for_each(|(name, value)| supported(name.as_str(), value.as_bytes()))
    }

    /// s3s takes a PUT or DELETE of a subresource that its target does not have for one of the target itself.
    fn admit_change(&self, method: &Method) -> S3Result<()> {
        let named = self
            .query
            .keys()
            .map(String::as_str)
            .filter(|name| SUBRESOURCES.contains(name) || *name == "partNumber");
        let fits = match (method.as_str(), self.names_object, &named.collect::<Vec<_>>()[..]) {
            (_, _, [] | ["tagging"]) | (_, false, ["cors" | "lifecycle"]) => true,
            ("PUT", _, ["acl"])
            | ("PUT", true, ["partNumber", "uploadId"])
            | ("PUT", false, ["versioning"])
            | ("DELETE", true, ["uploadId"]) => true,
            (method, ..) => !["PUT", "DELETE"].contains(&method),
        };
        if fits {
            Ok(())
        } else {
            Err(s3_error!(
                InvalidRequest,
                "The query names nothing here that {method} applies to."
            ))
        }
    }

    fn admit_presigned(&self, headers: &mut HeaderMap) -> S3Result<()> {
        if self
            .query
            .get("X-Amz-Expires")
            .and_then(|seconds| seconds.parse::<u64>().ok())
            .is_none_or(|seconds| seconds > MAX_PRESIGNED_SECONDS)
        {
            return Err(s3_error!(
                AccessDenied,
                "X-Amz-Expires must be from 0 to {MAX_PRESIGNED_SECONDS} seconds, which is a week."
            ));
        }
        all_signed(
            self.query.get("X-Amz-SignedHeaders").map_or("", String::as_str),
            headers,
        )?;
        for (name, value) in &self.query {
            let hoisted = name
                .to_ascii_lowercase()
                .strip_prefix("x-amz-")
                .is_some_and(|rest| !SIGNATURE.contains(&rest));
            match (HeaderName::try_from(name), HeaderValue::from_bytes(value.as_bytes())) {
                _ if !hoisted => {}
                (Ok(name), _) if value.is_empty() && !name.as_str().starts_with("x-amz-meta-") => {}
                // JavaScript's SDK presigns with the checksum of no body at all.
                _ if (name.as_str(), value.as_str()) == ("x-amz-checksum-crc32", "AAAAAA==") => {}
                (Ok(name), Ok(value)) => drop(headers.entry(name).or_insert(value)),
                _ => {
                    return Err(s3_error!(
                        InvalidArgument,
                        "The parameter '{name}' is not valid as a header."
                    ));
                }
            }
        }
        Ok(())
    }

    /// Python's SDK still presigns with version 2, which covers little of the query. So little is allowed in it.
    fn admit_old_presigned(&self) -> S3Result<()> {
        // The slack is for a client whose clock is ahead.
        let latest = Time::now().0 / 1000 + MAX_PRESIGNED_SECONDS + 900;
        if self
            .query
            .get("Expires")
            .and_then(|time| time.parse::<u64>().ok())
            .is_none_or(|time| time > latest)
        {
            return Err(s3_error!(AccessDenied, "A presigned URL may last at most a week."));
        }
        // The client copies the headers that it signed into the query, and they count only as headers.
        let covered = |name: &str| {
            [
                "AWSAccessKeyId",
                "Expires",
                "Signature",
                "partNumber",
                "uploadId",
                "content-type",
                "content-md5",
            ]
            .contains(&name)
                || name.starts_with("response-")
                || name.starts_with("x-amz-")
        };
        if self.query.keys().all(|name| covered(name)) {
            Ok(())
        } else {
            Err(use_version_4())
        }
    }
}

/// A parameter that stands for a header may be empty, as the header may.
fn may_be_empty(name: &str) -> bool {
    SUBRESOURCES.contains(&name)
        || ["content-md5", "content-type"].contains(&name)
        || name.starts_with("response-")
        || name.to_ascii_lowercase().starts_with("x-amz-")
}

fn use_version_4() -> s3s::S3Error {
    s3_error!(
        InvalidRequest,
        "The authorization mechanism you have provided is not supported. Please use AWS4-HMAC-SHA256."
    )
}

fn admit_header(authorization: &str, headers: &HeaderMap) -> S3Result<()> {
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
        (Some(signed), None) => all_signed(signed, headers),
        _ => Err(s3_error!(
            AuthorizationHeaderMalformed,
            "The Authorization header must have one SignedHeaders."
        )),
    }
}

/// s3s obeys headers that the signature does not cover.
fn all_signed(list: &str, headers: &HeaderMap) -> S3Result<()> {
    // The payload's hash is part of every signature, listed or not.
    let needed = headers
        .keys()
        .map(HeaderName::as_str)
        .filter(|name| name.starts_with("x-amz-") && *name != "x-amz-content-sha256");
    match needed
        .chain(["host"])
        .find(|name| !list.split(';').any(|signed| signed == *name))
    {
        Some(name) => Err(s3_error!(AccessDenied, "The header {name} is not signed.")),
        None => Ok(()),
    }
}

fn supported(name: &str, value: &[u8]) -> S3Result<()> {
    let Some(rest) = name.strip_prefix("x-amz-").filter(|_| !value.is_empty()) else {
        return Ok(());
    };
    let known = ALGORITHMS.iter().any(|names| names.header == name)
        || ["checksum-algorithm", "checksum-mode", "checksum-type"].contains(&rest);
    let harmless = |values: &[&str]| {
        values
            .iter()
            .any(|harmless| harmless.as_bytes().eq_ignore_ascii_case(value))
    };
    if !known
        && UNSUPPORTED
            .iter()
            .any(|(prefix, values)| rest.starts_with(prefix) && !harmless(values))
    {
        return Err(s3_error!(
            NotImplemented,
            "The header {name} asks for something that is not supported."
        ));
    }
    Ok(())
}
