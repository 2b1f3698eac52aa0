use std::ops::Range;

use bytes::Bytes;
use futures::{Stream, StreamExt, TryStreamExt, stream};
use http::{HeaderMap, HeaderValue, StatusCode, header};
use reweave_catalog::records::{Checksum, Content, Manifest, Object, Part, Right};
use reweave_datapath::DataError;
use reweave_types::{BlobId, UploadId};
use s3s::{S3Error, S3ErrorCode, S3Request, S3Response, S3Result, dto, dto::*, s3_error};

use super::{Ops, Reply, conditions, etag, lifecycle, list::page_size, part_count, reply, timestamp};
use crate::{
    checksum::{self, with_checksum},
    error::{OrS3, from_data},
    overrides::Overrides,
};

impl Ops {
    /// A page of a manifest, with each part's place in the object.
    async fn parts(&self, manifest: UploadId, page_ends: &[u64], page: usize) -> S3Result<Vec<(Part, Range<u64>)>> {
        let found = self
            .catalog
            .get::<Manifest>(&(manifest, page as u16))
            .await
            .s3()?
            .ok_or(DataError::Vanished)
            .s3()?;
        let mut end = page
            .checked_sub(1)
            .and_then(|before| page_ends.get(before))
            .copied()
            .unwrap_or(0);
        let place = |part: Part| {
            let start = end;
            end += part.size;
            (part, start..end)
        };
        Ok(found.record.parts.into_iter().map(place).collect())
    }

    /// The bytes of `range`, which lies within the object.
    pub(super) fn bytes(
        &self,
        object: &Object,
        range: Range<u64>,
    ) -> impl Stream<Item = S3Result<Bytes>> + Send + use<> {
        let (ops, gateway) = (self.clone(), self.gateway.clone());
        let blobs = match object.content.clone() {
            Content::Blob(blob) => stream::iter([Ok((blob, range))]).boxed(),
            Content::Parts {
                manifest, page_ends, ..
            } => {
                let pages = page_ends.partition_point(|&end| end <= range.start)
                    ..=page_ends.partition_point(|&end| end < range.end);
                let pages = stream::iter(pages.take_while({
                    let (count, wanted) = (page_ends.len(), !range.is_empty());
                    move |&page| wanted && page < count
                }));
                let pages = pages.then(move |page| {
                    let (ops, page_ends) = (ops.clone(), page_ends.clone());
                    async move { ops.parts(manifest, &page_ends, page).await }
                });
                let overlap = move |(part, place): (Part, Range<u64>)| -> S3Result<(BlobId, Range<u64>)> {
                    let within = |offset: u64| offset.clamp(place.start, place.end) - place.start;
                    Ok((part.blob, within(range.start)..within(range.end)))
                };
                pages
                    .map_ok(move |parts| stream::iter(parts).map(overlap))
                    .try_flatten()
                    .boxed()
            }
        };
        blobs
            .map_ok(move |(blob, range)| gateway.read(blob, range).map_err(from_data))
            .try_flatten()
    }

    /// The bytes that a request asks for, if not all, and their checksum if one is recorded.
    async fn select(
        &self,
        object: &Object,
        range: Option<dto::Range>,
        part: Option<i32>,
    ) -> S3Result<(Option<Range<u64>>, Option<Checksum>)> {
        let whole = object.checksum.clone();
        match (range, part, &object.content) {
            (None, None, _) => Ok((None, whole)),
            (Some(_), Some(_), _) => Err(s3_error!(
                InvalidRequest,
                "A request may have a Range or a partNumber, not both."
            )),
            (Some(range), None, _) => match range.check(object.size).ok().filter(|range| !range.is_empty()) {
                Some(range) => Ok((Some(range), None)),
                None => Err(with_headers(
                    s3_error!(InvalidRange, "The range is outside the object."),
                    [(header::CONTENT_RANGE, format!("bytes */{}", object.size))],
                )),
            },
            (None, Some(1), Content::Blob(_)) => Ok((Some(0..object.size), whole)),
            (
                None,
                Some(number),
                Content::Parts {
                    manifest,
                    count,
                    page_ends,
                },
            ) if (1..=i32::from(*count)).contains(&number) => {
                let (page, at) = (
                    (number - 1) as usize / Manifest::PARTS,
                    (number - 1) as usize % Manifest::PARTS,
                );
                let (part, place) = self
                    .parts(*manifest, page_ends, page)
                    .await?
                    .into_iter()
                    .nth(at)
                    .ok_or(DataError::Vanished)
                    .s3()?;
                Ok((Some(place), part.checksum))
            }
            (None, Some(1..=10_000), _) => Err(s3_error!(InvalidPart, "The object has no such part.")),
            (None, Some(_), _) => Err(s3_error!(InvalidArgument, "A part number is from 1 to 10000.")),
        }
    }
}

fn with_headers(mut error: S3Error, headers: impl IntoIterator<Item = (header::HeaderName, String)>) -> S3Error {
    error.set_headers(
        headers
            .into_iter()
            .filter_map(|(name, value)| Some((name, HeaderValue::try_from(value).ok()?)))
            .collect(),
    );
    error
}

pub(crate) fn http_date(time: &Timestamp) -> String {
    let mut text = Vec::new();
    let _ = time.format(TimestampFormat::HttpDate, &mut text);
    String::from_utf8_lossy(&text).into()
}

/// GET and HEAD have inputs and outputs of different types, with the same fields. This gives the reply without its
/// body, the object, and the bytes to send.
macro_rules! describe {
    ($ops:expr, $request:expr, $output:ident) => {{
        let S3Request {
            input,
            credentials,
            headers: asked,
            mut extensions,
            ..
        } = $request;
        let bucket = $ops.bucket(&credentials, &input.bucket, Right::Read).await?;
        let object = $ops.object(&bucket, &input.key).await?.record;
        let (tag, modified) = (etag(&object), timestamp(object.modified));
        let condition = conditions::Read {
            if_match: &input.if_match,
            if_none_match: &input.if_none_match,
            if_modified_since: &input.if_modified_since,
            if_unmodified_since: &input.if_unmodified_since,
        };
        let version = [
            (header::ETAG, format!("\"{}\"", tag.value())),
            (header::LAST_MODIFIED, http_date(&modified)),
        ];
        if !condition.is_news(&object)? {
            return Err(with_headers(S3Error::new(S3ErrorCode::NotModified), version));
        }
        // A download that resumes must not get the rest of another version.
        let same = asked
            .get(header::IF_RANGE)
            .is_none_or(|had| version.iter().any(|(_, now)| had == now));
        let (range, checksum) = $ops
            .select(&object, input.range.filter(|_| same), input.part_number)
            .await?;
        let checksum = checksum.filter(|_| input.checksum_mode.is_some());
        let (stored, sent) = (object.attributes.clone(), range.clone().unwrap_or(0..object.size));
        let output = $output {
            accept_ranges: Some("bytes".into()),
            cache_control: stored.cache_control,
            checksum_type: checksum.as_ref().and(object.checksum.as_ref()).map(checksum::kind),
            content_disposition: stored.content_disposition,
            content_encoding: stored.content_encoding,
            content_language: stored.content_language,
            content_length: Some((sent.end - sent.start) as i64),
            content_range: range
                .filter(|range| !range.is_empty())
                .map(|range| format!("bytes {}-{}/{}", range.start, range.end - 1, object.size)),
            content_type: stored.content_type.or(Some("binary/octet-stream".into())),
            e_tag: Some(tag),
            expiration: lifecycle::expiration(&bucket, &input.key, &object),
            last_modified: Some(modified),
            metadata: Some(stored.metadata.into_iter().collect()),
            parts_count: input.part_number.and(part_count(&object)).map(i32::from),
            ..Default::default()
        };
        let mut headers = HeaderMap::new();
        headers.extend(
            stored
                .expires
                .and_then(|text| Some((header::EXPIRES, HeaderValue::try_from(text).ok()?))),
        );
        if let Some(Overrides(overrides)) = extensions.remove() {
            headers.extend(overrides);
        }
        if !stored.tags.is_empty() {
            headers.insert("x-amz-tagging-count", stored.tags.len().into());
        }
        let status = output.content_range.is_some().then_some(StatusCode::PARTIAL_CONTENT);
        (
            S3Response {
                status,
                ..S3Response::with_headers(with_checksum!(output, &checksum, part_count(&object)), headers)
            },
            object,
            sent,
        )
    }};
}

pub(super) async fn head(ops: &Ops, request: S3Request<HeadObjectInput>) -> Reply<HeadObjectOutput> {
    Ok(describe!(ops, request, HeadObjectOutput).0)
}

pub(super) async fn get(ops: &Ops, request: S3Request<GetObjectInput>) -> Reply<GetObjectOutput> {
    let (mut response, object, range) = describe!(ops, request, GetObjectOutput);
    // Once the head is sent, a failure can only cut the connection. Most show in the first bytes, so those come first.
    let mut rest = ops.bytes(&object, range).boxed();
    let first = rest.try_next().await?;
    let sent = ops.metrics.bytes.with_label_values(&["out"]);
    let bytes = stream::iter(first.map(Ok))
        .chain(rest)
        .inspect_ok(move |bytes| sent.inc_by(bytes.len() as u64));
    response.output.body = Some(StreamingBlob::wrap(sync_wrapper::SyncStream::new(bytes)));
    Ok(response)
}

pub(super) async fn attributes(
    ops: &Ops,
    request: S3Request<GetObjectAttributesInput>,
) -> Reply<GetObjectAttributesOutput> {
    let S3Request { input, credentials, .. } = request;
    let object = ops
        .object(
            &*ops.bucket(&credentials, &input.bucket, Right::Read).await?,
            &input.key,
        )
        .await?
        .record;
    let asked = |name: &str| {
        input
            .object_attributes
            .iter()
            .flat_map(|list| list.as_str().split(','))
            .any(|asked| asked.trim() == name)
    };
    let checksum = dto::Checksum {
        checksum_type: object.checksum.as_ref().map(checksum::kind),
        ..Default::default()
    };
    let mut output = GetObjectAttributesOutput {
        checksum: (asked("Checksum") && object.checksum.is_some())
            .then(|| with_checksum!(checksum, &object.checksum, part_count(&object))),
        e_tag: asked("ETag").then(|| etag(&object)),
        last_modified: Some(timestamp(object.modified)),
        object_size: asked("ObjectSize").then_some(object.size as i64),
        storage_class: asked("StorageClass").then(|| StorageClass::from_static(StorageClass::STANDARD)),
        ..Default::default()
    };
    if let (
        Content::Parts {
            manifest,
            count,
            page_ends,
        },
        true,
    ) = (&object.content, asked("ObjectParts"))
    {
        let (most, after) = (
            page_size(input.max_parts)?,
            input.part_number_marker.unwrap_or(0).clamp(0, (*count).into()) as usize,
        );
        let (end, mut parts) = ((after + most).min((*count).into()), Vec::new());
        for page in after / Manifest::PARTS..end.div_ceil(Manifest::PARTS) {
            let numbered = (page * Manifest::PARTS + 1..).zip(ops.parts(*manifest, page_ends, page).await?);
            parts.extend(
                numbered
                    .filter(|&(number, _)| after < number && number <= end)
                    .map(|(number, (part, _))| {
                        with_checksum!(
                            ObjectPart {
                                part_number: Some(number as i32),
                                size: Some(part.size as i64),
                                ..Default::default()
                            },
                            &part.checksum,
                            None
                        )
                    }),
            );
        }
        output.object_parts = Some(GetObjectAttributesParts {
            is_truncated: Some(end < usize::from(*count)),
            max_parts: Some(most as i32),
            next_part_number_marker: Some(end as i32),
            part_number_marker: Some(after as i32),
            parts: Some(parts),
            total_parts_count: Some((*count).into()),
        });
    }
    reply(output)
}
