//! GetObject and HeadObject.

use std::ops::Range;

use futures::{StreamExt, TryStreamExt, stream};
use http::{Extensions, HeaderMap, HeaderName, HeaderValue, StatusCode, header};
use reweave_catalog::Found;
use reweave_catalog::records::{Attributes, Checksum, Manifest, StoredObject};
use reweave_datapath::DataError;
use reweave_policy::Action;
use s3s::{S3Error, S3ErrorCode, S3Request, S3Response, S3Result, dto, dto::*, s3_error};

use super::{
    cipher::Cipher,
    conditions,
    context::Ops,
    expiry, lock_terms,
    part::part_number,
    read::{self, PlacedPart},
    reply::{Reply, etag, part_count, with_headers},
    sse, version,
};
use crate::{
    access::Ask,
    checksum::{self, with_checksum},
    error::OrS3,
    format::{http_date, timestamp},
    overrides::Overrides,
};

/// The bytes that a request asks for.
struct Selection {
    /// `None` if it names neither a range nor a part.
    range: Option<Range<u64>>,
    /// Of just those bytes, if one is recorded.
    checksum: Option<Checksum>,
}

impl Selection {
    fn content_range(&self, object: &StoredObject) -> Option<String> {
        let range = self.range.as_ref().filter(|range| !range.is_empty())?;
        Some(format!("bytes {}-{}/{}", range.start, range.end - 1, object.size))
    }
}

/// A reply without its body, and what that body would be.
struct Described<T> {
    response: S3Response<T>,
    object: Found<StoredObject>,
    cipher: Cipher,
    range: Range<u64>,
}

/// Gives a [`Described`]. It is a macro because GET and HEAD have inputs and outputs of different types, with the same
/// fields.
macro_rules! describe {
    ($ops:expr, $ask:expr, $request:expr, $output:ident, $has_body:literal) => {{
        let S3Request {
            input,
            headers,
            extensions,
            ..
        } = $request;
        let (bucket, object) = $ops.bucket_and_object($ask).await?;
        let customer = sse::customer_key(&bucket.ask)?;
        let wants_checksum = input.checksum_mode.is_some();
        let cipher = if $has_body {
            $ops.cipher(object.envelope(), customer).await?
        } else {
            $ops.cipher_to_describe(object.envelope(), customer, wants_checksum)
                .await?
        };

        let condition = conditions::Read {
            if_match: &input.if_match,
            if_none_match: &input.if_none_match,
            if_modified_since: &input.if_modified_since,
            if_unmodified_since: &input.if_unmodified_since,
        };
        if !condition.is_modified(&object)? {
            return Err(not_modified(&object));
        }

        let asked_range = input.range.filter(|_| if_range_holds(&headers, &object));
        let selection = select($ops, &object, asked_range, input.part_number).await?;
        let content_range = selection.content_range(&object);
        let status = content_range.is_some().then_some(StatusCode::PARTIAL_CONTENT);
        let range = selection.range.unwrap_or(0..object.size);
        let checksum = cipher.show(&selection.checksum.filter(|_| wants_checksum))?;

        let stored = object.attributes.clone();
        let may_show = |action| bucket.may_show(action, &object);
        let retention = object.lock.retention.filter(|_| may_show(Action::GetObjectRetention));
        let legal_hold = object.lock.legal_hold.filter(|_| may_show(Action::GetObjectLegalHold));
        let is_current = object.key.slot.is_latest();
        let output = $output {
            accept_ranges: Some("bytes".into()),
            cache_control: stored.cache_control,
            checksum_type: checksum.as_ref().and(object.checksum.as_ref()).map(checksum::kind),
            content_disposition: stored.content_disposition,
            content_encoding: stored.content_encoding,
            content_language: stored.content_language,
            content_length: Some((range.end - range.start) as i64),
            content_range,
            content_type: stored.content_type.or(Some("binary/octet-stream".into())),
            e_tag: Some(etag(&object)),
            expiration: expiry::expiration_header(&bucket, &input.key, &object).filter(|_| is_current),
            last_modified: Some(timestamp(object.modified)),
            metadata: Some(stored.metadata.into_iter().collect()),
            object_lock_legal_hold_status: legal_hold.map(lock_terms::hold_name),
            object_lock_mode: retention.map(|retention| lock_terms::mode_name(retention.mode)),
            object_lock_retain_until_date: retention.map(lock_terms::retain_until),
            parts_count: input.part_number.and(part_count(&object)).map(i32::from),
            version_id: version::shown_id(&bucket, &object),
            ..Default::default()
        };
        let output = with_checksum!(output, &checksum, part_count(&object));

        let mut response = S3Response::with_headers(output, extra_headers(&object.attributes, extensions));
        response.headers.extend(sse::headers(&bucket.ask, object.envelope()));
        if !stored.tags.is_empty() && may_show(Action::GetObjectTagging) {
            response.headers.insert("x-amz-tagging-count", stored.tags.len().into());
        }
        response.status = status;
        Described {
            response,
            object,
            cipher,
            range,
        }
    }};
}

pub(super) async fn head(ops: &Ops, ask: Ask, request: S3Request<HeadObjectInput>) -> Reply<HeadObjectOutput> {
    Ok(describe!(ops, ask, request, HeadObjectOutput, false).response)
}

pub(super) async fn get(ops: &Ops, ask: Ask, request: S3Request<GetObjectInput>) -> Reply<GetObjectOutput> {
    let Described {
        mut response,
        object,
        cipher,
        range,
    } = describe!(ops, ask, request, GetObjectOutput, true);

    // Once the head is sent, a failure can only cut the connection. Most show in the first bytes, so those come first.
    let mut rest = read::bytes(ops, &object, &cipher, range)?;
    let first = rest.try_next().await?;
    let sent = ops.metrics.bytes.with_label_values(&["out"]);
    let bytes = stream::iter(first.map(Ok))
        .chain(rest)
        .inspect_ok(move |bytes| sent.inc_by(bytes.len() as u64));
    response.output.body = Some(StreamingBlob::wrap(sync_wrapper::SyncStream::new(bytes)));
    Ok(response)
}

/// The headers by which a client knows whether it has these bytes.
fn validators(object: &StoredObject) -> [(HeaderName, String); 2] {
    [
        (header::ETAG, format!("\"{}\"", etag(object).value())),
        (header::LAST_MODIFIED, http_date(&timestamp(object.modified))),
    ]
}

fn not_modified(object: &StoredObject) -> S3Error {
    with_headers(S3Error::new(S3ErrorCode::NotModified), validators(object))
}

/// A download that resumes must not get the rest of another version.
fn if_range_holds(headers: &HeaderMap, object: &StoredObject) -> bool {
    let Some(had) = headers.get(header::IF_RANGE) else {
        return true;
    };
    validators(object).iter().any(|(_, current)| had == current)
}

async fn select(
    ops: &Ops,
    object: &StoredObject,
    range: Option<dto::Range>,
    part_number: Option<i32>,
) -> S3Result<Selection> {
    match (range, part_number) {
        (None, None) => Ok(Selection {
            range: None,
            checksum: object.checksum.clone(),
        }),
        (Some(range), None) => select_range(object, range),
        (None, Some(number)) => select_part(ops, object, number).await,
        (Some(_), Some(_)) => Err(s3_error!(
            InvalidRequest,
            "A request may have a Range or a partNumber, not both."
        )),
    }
}

fn select_range(object: &StoredObject, range: dto::Range) -> S3Result<Selection> {
    match range.check(object.size) {
        Ok(range) if !range.is_empty() => Ok(Selection {
            range: Some(range),
            checksum: None,
        }),
        _ => Err(with_headers(
            s3_error!(InvalidRange, "The range is outside the object."),
            [(header::CONTENT_RANGE, format!("bytes */{}", object.size))],
        )),
    }
}

async fn select_part(ops: &Ops, object: &StoredObject, number: i32) -> S3Result<Selection> {
    match object.parts() {
        None if number == 1 => Ok(Selection {
            range: Some(0..object.size),
            checksum: object.checksum.clone(),
        }),
        Some(parts) if (1..=i32::from(parts.count)).contains(&number) => {
            let index = (number - 1) as usize;
            let page = read::manifest_page(&ops.catalog, parts, index / Manifest::PARTS).await?;
            let found = page.into_iter().nth(index % Manifest::PARTS);
            let PlacedPart { part, place } = found.ok_or(DataError::Vanished).s3()?;
            Ok(Selection {
                range: Some(place),
                checksum: part.checksum,
            })
        }
        _ => {
            part_number(number)?;
            Err(s3_error!(InvalidPart, "The object has no such part."))
        }
    }
}

/// The headers that do not go through s3s's output.
fn extra_headers(stored: &Attributes, mut extensions: Extensions) -> HeaderMap {
    let mut headers = HeaderMap::new();
    if let Some(expires) = &stored.expires
        && let Ok(value) = HeaderValue::try_from(expires)
    {
        headers.insert(header::EXPIRES, value);
    }
    if let Some(Overrides(overrides)) = extensions.remove() {
        headers.extend(overrides);
    }
    headers
}
