//! The headers of the PutObject that a form's fields stand for.

use http::{HeaderMap, HeaderName, HeaderValue};
use s3s::{S3Result, dto::Metadata, s3_error};

use super::parts::Fields;
use crate::ops::tagging_header;

const CONTENT: [&str; 7] = [
    "cache-control",
    "content-disposition",
    "content-encoding",
    "content-language",
    "content-md5",
    "content-type",
    "expires",
];
/// What they start with, after the `x-amz-`.
const OPTIONS: [&str; 7] = [
    "acl",
    "checksum-",
    "object-lock-",
    "security-token",
    "server-side-encryption",
    "storage-class",
    "tagging",
];
const SIGNATURE: [&str; 3] = ["algorithm", "credential", "date"];

pub(super) fn of(fields: &Fields) -> S3Result<(HeaderMap, Metadata)> {
    let mut headers = HeaderMap::new();
    let mut metadata = Metadata::default();
    for (field, value) in fields {
        let invalid = || s3_error!(InvalidArgument, "The field {field:?} is not valid as a header.");
        let (name, value) = match (field.as_str(), field.strip_prefix("x-amz-")) {
            ("acl", _) => ("x-amz-acl", value.clone()),
            ("tagging", _) => ("x-amz-tagging", tagging_header(value)?),
            (_, Some("checksum-algorithm")) => ("x-amz-sdk-checksum-algorithm", value.clone()),
            (name, None) if CONTENT.contains(&name) => (name, value.clone()),
            (name, Some(rest)) if OPTIONS.iter().any(|start| rest.starts_with(start)) => (name, value.clone()),
            (name, Some(rest)) if rest.starts_with("meta-") => (name, value.clone()),
            (_, Some(rest)) if !SIGNATURE.contains(&rest) => {
                return Err(s3_error!(NotImplemented, "The field {field:?} is not supported."));
            }
            // The form's own, or the application's.
            _ => continue,
        };

        let header = HeaderName::try_from(name).map_err(|_| invalid())?;
        let checked = HeaderValue::from_bytes(value.as_bytes()).map_err(|_| invalid())?;
        match name.strip_prefix("x-amz-meta-") {
            Some("") => return Err(invalid()),
            Some(name) => drop(metadata.insert(name.into(), value)),
            None if value.is_empty() => {}
            None if headers.insert(header, checked).is_some() => {
                return Err(s3_error!(InvalidArgument, "Two fields stand for {name}."));
            }
            None => {}
        }
    }
    Ok((headers, metadata))
}
