//! What the replies of several operations have in common.

use http::{HeaderMap, HeaderName, HeaderValue};
use reweave_catalog::records::{Part, StoredObject};
use s3s::{
    S3Error, S3Response, S3Result,
    dto::{ETag, Owner},
    s3_error,
};

/// Rights belong to keys, so everything shows one owner.
pub(super) const OWNER: &str = "reweave";
const MAX_PAGE: usize = 1000;

pub(super) type Reply<T> = S3Result<S3Response<T>>;

pub(super) fn reply<T>(output: T) -> Reply<T> {
    Ok(S3Response::new(output))
}

pub(super) fn owner() -> Option<Owner> {
    Some(Owner {
        id: Some(OWNER.into()),
        display_name: Some(OWNER.into()),
    })
}

pub(super) fn part_count(object: &StoredObject) -> Option<u16> {
    object.parts().map(|parts| parts.count)
}

pub(super) fn etag(object: &StoredObject) -> ETag {
    let md5 = hex::encode(object.md5);
    match part_count(object) {
        Some(count) => ETag::Strong(format!("{md5}-{count}")),
        None => ETag::Strong(md5),
    }
}

pub(super) fn part_etag(part: &Part) -> ETag {
    ETag::Strong(hex::encode(part.md5))
}

/// How many entries a page of a listing may have.
pub(super) fn page_size(asked: Option<i32>) -> S3Result<usize> {
    let Some(asked) = asked else { return Ok(MAX_PAGE) };
    let asked = usize::try_from(asked).map_err(|_| s3_error!(InvalidArgument, "A page's size cannot be negative."))?;
    Ok(asked.min(MAX_PAGE))
}

pub(super) fn with_headers(mut error: S3Error, texts: impl IntoIterator<Item = (HeaderName, String)>) -> S3Error {
    let mut headers = HeaderMap::new();
    for (name, text) in texts {
        if let Ok(value) = HeaderValue::try_from(text) {
            headers.append(name, value);
        }
    }
    error.set_headers(headers);
    error
}
