//! Metadata, content headers and tags, within S3's limits.

use http::HeaderMap;
use reweave_catalog::records::{Attributes, Tags};
use s3s::{
    S3Result,
    dto::{Metadata, Tag},
    s3_error,
};

const MAX_METADATA_BYTES: usize = 2048;
const MAX_HEADER_BYTES: usize = 8192;
pub(super) const MAX_OBJECT_TAGS: usize = 10;
pub(super) const MAX_BUCKET_TAGS: usize = 50;

pub(super) fn tags(pairs: impl IntoIterator<Item = (String, String)>, most: usize) -> S3Result<Tags> {
    let mut tags = Tags::new();
    for (name, value) in pairs {
        if !(1..=128).contains(&name.chars().count()) || value.chars().count() > 256 {
            return Err(s3_error!(
                InvalidTag,
                "A tag's key has 1 to 128 characters, and its value at most 256."
            ));
        }
        if tags.insert(name, value).is_some() || tags.len() > most {
            return Err(s3_error!(
                InvalidTag,
                "There may be at most {most} tags, each with its own key."
            ));
        }
    }
    Ok(tags)
}

pub(super) fn tags_from_xml(tag_set: impl IntoIterator<Item = Tag>, most: usize) -> S3Result<Tags> {
    tags(
        tag_set
            .into_iter()
            .map(|tag| (tag.key.unwrap_or_default(), tag.value.unwrap_or_default())),
        most,
    )
}

pub(super) fn tags_to_xml(tags: &Tags) -> Vec<Tag> {
    tags.iter()
        .map(|(key, value)| Tag {
            key: Some(key.clone()),
            value: Some(value.clone()),
        })
        .collect()
}

/// What a PUT, a copy or the start of an upload says about its object.
pub(super) fn from_request(headers: &HeaderMap, metadata: Option<Metadata>) -> S3Result<Attributes> {
    let header = |name: &str| {
        headers
            .get(name)
            .map(|value| String::from_utf8_lossy(value.as_bytes()).into_owned())
    };
    // aws-chunked describes the request, not the object.
    let encodings = headers
        .get_all("content-encoding")
        .iter()
        .flat_map(|value| value.to_str().unwrap_or_default().split(','));
    let encodings: Vec<&str> = encodings
        .filter(|encoding| !encoding.trim().eq_ignore_ascii_case("aws-chunked"))
        .collect();
    let attributes = Attributes {
        content_type: header("content-type").filter(|text| !text.is_empty()),
        content_encoding: Some(encodings.join(",").trim().to_owned()).filter(|text| !text.is_empty()),
        content_disposition: header("content-disposition"),
        content_language: header("content-language"),
        cache_control: header("cache-control"),
        expires: header("expires"),
        metadata: metadata.unwrap_or_default().into_iter().collect(),
        tags: tags(
            form_urlencoded::parse(header("x-amz-tagging").unwrap_or_default().as_bytes()).into_owned(),
            MAX_OBJECT_TAGS,
        )?,
    };
    if attributes
        .metadata
        .iter()
        .map(|(name, value)| name.len() + value.len())
        .sum::<usize>()
        > MAX_METADATA_BYTES
    {
        return Err(s3_error!(
            MetadataTooLarge,
            "User metadata may have at most {MAX_METADATA_BYTES} bytes."
        ));
    }
    let Attributes {
        content_type,
        content_encoding,
        content_disposition,
        content_language,
        cache_control,
        expires,
        ..
    } = &attributes;
    let stored = [
        content_type,
        content_encoding,
        content_disposition,
        content_language,
        cache_control,
        expires,
    ];
    if stored.into_iter().flatten().map(String::len).sum::<usize>() > MAX_HEADER_BYTES {
        return Err(s3_error!(
            MetadataTooLarge,
            "Content headers may have at most {MAX_HEADER_BYTES} bytes."
        ));
    }
    Ok(attributes)
}
