//! Metadata, content headers and tags, within S3's limits.

use http::HeaderMap;
use reweave_catalog::records::{Attributes, Tags};
use s3s::{
    S3Result,
    dto::{Metadata, Tag, Tagging},
    s3_error,
    xml::{Deserialize, Deserializer},
};

const MAX_METADATA_BYTES: usize = 2048;
const MAX_HEADER_BYTES: usize = 8192;
pub(super) const MAX_OBJECT_TAGS: usize = 10;
pub(super) const MAX_BUCKET_TAGS: usize = 50;

fn checked_tags(pairs: impl IntoIterator<Item = (String, String)>, limit: usize) -> S3Result<Tags> {
    let mut tags = Tags::new();
    for (name, value) in pairs {
        if !(1..=128).contains(&name.chars().count()) || value.chars().count() > 256 {
            return Err(s3_error!(
                InvalidTag,
                "A tag's key has 1 to 128 characters, and its value at most 256."
            ));
        }
        if tags.insert(name, value).is_some() || tags.len() > limit {
            return Err(s3_error!(
                InvalidTag,
                "There may be at most {limit} tags, each with its own key."
            ));
        }
    }
    Ok(tags)
}

pub(super) fn tags_from_xml(tag_set: impl IntoIterator<Item = Tag>, limit: usize) -> S3Result<Tags> {
    let pair = |tag: Tag| (tag.key.unwrap_or_default(), tag.value.unwrap_or_default());
    checked_tags(tag_set.into_iter().map(pair), limit)
}

/// The `x-amz-tagging` that says the same as a form's `tagging`.
pub(crate) fn tagging_header(xml: &str) -> S3Result<String> {
    let tagging = Tagging::deserialize(&mut Deserializer::new(xml.as_bytes()));
    let tagging = tagging.map_err(|_| s3_error!(MalformedXML, "The field tagging is not a Tagging in XML."))?;
    let tags = tags_from_xml(tagging.tag_set, MAX_OBJECT_TAGS)?;
    Ok(form_urlencoded::Serializer::new(String::new())
        .extend_pairs(tags)
        .finish())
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
    let tagging = header("x-amz-tagging").unwrap_or_default();
    let tags = form_urlencoded::parse(tagging.as_bytes()).into_owned();
    let attributes = Attributes {
        content_type: header("content-type").filter(|text| !text.is_empty()),
        content_encoding: content_encoding(headers),
        content_disposition: header("content-disposition"),
        content_language: header("content-language"),
        cache_control: header("cache-control"),
        expires: header("expires"),
        metadata: metadata.unwrap_or_default().into_iter().collect(),
        tags: checked_tags(tags, MAX_OBJECT_TAGS)?,
    };

    if metadata_bytes(&attributes) > MAX_METADATA_BYTES {
        return Err(s3_error!(
            MetadataTooLarge,
            "User metadata may have at most {MAX_METADATA_BYTES} bytes."
        ));
    }
    if header_bytes(&attributes) > MAX_HEADER_BYTES {
        return Err(s3_error!(
            MetadataTooLarge,
            "Content headers may have at most {MAX_HEADER_BYTES} bytes."
        ));
    }
    Ok(attributes)
}

/// Without `aws-chunked`, which describes the request and not the object.
fn content_encoding(headers: &HeaderMap) -> Option<String> {
    let mut encodings = Vec::new();
    for value in headers.get_all("content-encoding") {
        let listed = value.to_str().unwrap_or_default().split(',');
        encodings.extend(listed.filter(|encoding| !encoding.trim().eq_ignore_ascii_case("aws-chunked")));
    }
    let text = encodings.join(",").trim().to_owned();
    if text.is_empty() { None } else { Some(text) }
}

fn metadata_bytes(attributes: &Attributes) -> usize {
    let pairs = attributes.metadata.iter();
    pairs.map(|(name, value)| name.len() + value.len()).sum()
}

fn header_bytes(attributes: &Attributes) -> usize {
    let headers = [
        &attributes.content_type,
        &attributes.content_encoding,
        &attributes.content_disposition,
        &attributes.content_language,
        &attributes.cache_control,
        &attributes.expires,
    ];
    headers.into_iter().flatten().map(String::len).sum()
}
