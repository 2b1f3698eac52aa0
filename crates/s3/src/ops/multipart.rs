//! A multipart upload, up to its completion.

use std::ops::Range;

use reweave_catalog::{
    Batch, Found, Read, Span,
    records::{Algorithm, Checksum, Garbage, Part, PartsChanged, Right, StoredUpload, Time, Upload},
};
use reweave_datapath::Written;
use reweave_types::UploadId;
use s3s::{S3Request, S3Result, dto, dto::*, s3_error};

use super::{
    attributes,
    commit::{self, Attempt},
    conditions,
    context::{Ops, no_such_upload},
    copy_source::{Source, source_conditions},
    expiry,
    lock_terms::lock_headers,
    reply::{Reply, owner, page_size, part_etag, reply},
    store,
};
use crate::{
    checksum::{self, Crc, with_checksum},
    error::OrS3,
    format::{timestamp, xml_safe},
    verifier::{Digests, Verifier},
};

const MAX_PARTS: u16 = 10_000;

fn part_number(number: i32) -> S3Result<u16> {
    let valid = u16::try_from(number)
        .ok()
        .filter(|number| (1..=MAX_PARTS).contains(number));
    valid.ok_or_else(|| s3_error!(InvalidArgument, "A part number is from 1 to {MAX_PARTS}."))
}

fn algorithm(upload: &Upload) -> Algorithm {
    upload
        .checksum
        .as_ref()
        .map_or(checksum::DEFAULT_ALGORITHM, |checksum| checksum.algorithm)
}

/// The checksum that the object is to have, with no value yet.
fn planned_checksum(input: &CreateMultipartUploadInput) -> S3Result<Option<Checksum>> {
    let algorithm = match &input.checksum_algorithm {
        Some(name) => Some(checksum::parse(name.as_str())?),
        None => None,
    };
    let composite = match (algorithm, input.checksum_type.as_ref().map(ChecksumType::as_str)) {
        (None | Some(Algorithm::Crc64Nvme), None) => false,
        (Some(algorithm), None | Some(ChecksumType::COMPOSITE)) if algorithm != Algorithm::Crc64Nvme => true,
        (Some(algorithm), Some(ChecksumType::FULL_OBJECT)) if Crc::of(algorithm).is_some() => false,
        _ => {
            return Err(s3_error!(
                InvalidRequest,
                "The checksum type does not go with the checksum algorithm."
            ));
        }
    };
    Ok(algorithm.map(|algorithm| Checksum {
        algorithm,
        composite,
        value: Vec::new(),
    }))
}

/// The time in the id lists a key's uploads oldest first, as S3 does.
fn new_upload_id(started: Time) -> UploadId {
    let time = u128::from(started.0) << 80;
    let random = UploadId::random().0 >> 48;
    UploadId(time | random)
}

pub(super) async fn create(
    ops: &Ops,
    request: S3Request<CreateMultipartUploadInput>,
) -> Reply<CreateMultipartUploadOutput> {
    let S3Request {
        input,
        headers,
        credentials,
        ..
    } = request;
    let bucket = ops.bucket_to_fill(&credentials, &input.bucket).await?;
    let checksum = planned_checksum(&input)?;
    let mut upload = StoredUpload::from(Upload {
        started: Time::now(),
        attributes: attributes::from_request(&headers, input.metadata)?,
        checksum,
    });
    upload.lock = lock_headers!(input).parse(&bucket)?;

    let id = new_upload_id(upload.started);
    commit::transact(ops, &bucket, async |bucket| {
        let key = (bucket.id, input.key.clone(), id);
        Ok(Attempt::of(Batch::default().create(&key, &upload)))
    })
    .await?;

    let abort = expiry::abort_deadline(&bucket, &input.key, &upload);
    reply(CreateMultipartUploadOutput {
        abort_date: abort.as_ref().map(|abort| timestamp(abort.time)),
        abort_rule_id: abort.map(|abort| abort.rule_id),
        checksum_algorithm: upload.checksum.as_ref().map(checksum::algorithm_name),
        checksum_type: upload.checksum.as_ref().map(checksum::kind),
        upload_id: Some(id.to_string()),
        bucket: Some(input.bucket),
        key: Some(xml_safe(&input.key)),
        ..Default::default()
    })
}

/// One try at giving an upload a part. One that arrives after the upload has ended is refused, and its blob is let go.
async fn attempt_part(
    ops: &Ops,
    upload: &Found<StoredUpload>,
    number: u16,
    blob: &Written,
    digests: &Digests,
) -> S3Result<Attempt<Part>> {
    let key = (upload.id(), number);
    let part = Part {
        number,
        blob: blob.id,
        size: blob.len,
        md5: digests.md5,
        modified: Time::now(),
        checksum: Some(digests.checksum.clone()),
    };

    let reads = [Read::record::<StoredUpload>(&upload.key), Read::record::<Part>(&key)];
    let mut answers = ops.catalog.read(&reads).await.s3()?;
    let open = answers.record::<StoredUpload>().s3()?.ok_or_else(no_such_upload)?;
    let old = answers.record::<Part>().s3()?;

    let mut batch = blob
        .claim()
        .unchanged(&open)
        .put(&upload.id(), &PartsChanged)
        .expect::<Part>(&key, old.as_ref().map(|old| old.revision))
        .put(&key, &part);
    if let Some(old) = old {
        batch = batch.discard(Garbage::Blob(old.blob));
    }
    Ok(Attempt { batch, outcome: part })
}

pub(super) async fn put_part(ops: &Ops, request: S3Request<UploadPartInput>) -> Reply<UploadPartOutput> {
    let input = &request.input;
    let bucket = ops.bucket_to_fill(&request.credentials, &input.bucket).await?;
    let number = part_number(input.part_number)?;
    let upload = ops.upload(&bucket, &input.key, &input.upload_id).await?;
    let verifier = Verifier::new(&request.headers, algorithm(&upload))?;
    if let Some(planned) = &upload.checksum
        && planned.algorithm != verifier.algorithm
    {
        let name = checksum::names(planned.algorithm).name;
        return Err(s3_error!(
            InvalidRequest,
            "The upload was started with the checksum {name}."
        ));
    }

    let received = store::body(ops, &request, verifier).await?;
    let blob = received.writer.finish().await.s3()?;
    let attempt = |_| attempt_part(ops, &upload, number, &blob, &received.digests);
    let part = commit::transact(ops, &bucket, attempt).await?;
    blob.claimed();

    let output = UploadPartOutput {
        e_tag: Some(part_etag(&part)),
        ..Default::default()
    };
    reply(with_checksum!(output, &part.checksum, None))
}

fn copy_range(text: Option<&str>, size: u64) -> S3Result<Range<u64>> {
    let Some(text) = text else { return Ok(0..size) };
    let Ok(dto::Range::Int {
        first,
        last: Some(last),
    }) = dto::Range::parse(text)
    else {
        return Err(s3_error!(
            InvalidArgument,
            "The source range must be written as bytes=FIRST-LAST."
        ));
    };
    if last >= size {
        return Err(s3_error!(InvalidRange, "The source has only {size} bytes."));
    }
    Ok(first..last + 1)
}

pub(super) async fn copy_part(ops: &Ops, request: S3Request<UploadPartCopyInput>) -> Reply<UploadPartCopyOutput> {
    let input = &request.input;
    let bucket = ops.bucket_to_fill(&request.credentials, &input.bucket).await?;
    let number = part_number(input.part_number)?;
    let upload = ops.upload(&bucket, &input.key, &input.upload_id).await?;
    let source = Source::find(ops, &request, &input.copy_source, source_conditions!(input)).await?;
    let range = copy_range(input.copy_source_range.as_deref(), source.object.size)?;
    store::check_size(range.end - range.start)?;

    let suits = |algorithm| {
        upload
            .checksum
            .as_ref()
            .is_none_or(|planned| planned.algorithm == algorithm)
    };
    let digests = match source.recorded_digests(&range, suits).await? {
        Some(digests) => digests,
        None => source.read_digests(range.clone(), algorithm(&upload)).await?,
    };
    let (part, blob) = commit::transact(ops, &bucket, async |_| {
        let source_checks = source.checks().await?;
        let blob = source.share(range.clone()).await?;
        let Attempt { batch, outcome } = attempt_part(ops, &upload, number, &blob, &digests).await?;
        Ok(Attempt {
            batch: batch.and(source_checks),
            outcome: (outcome, blob),
        })
    })
    .await?;
    blob.claimed();

    let result = CopyPartResult {
        e_tag: Some(part_etag(&part)),
        last_modified: Some(timestamp(part.modified)),
        ..Default::default()
    };
    reply(UploadPartCopyOutput {
        copy_part_result: Some(with_checksum!(result, &part.checksum, None)),
        copy_source_version_id: source.shown_id(),
        ..Default::default()
    })
}

pub(super) async fn abort(
    ops: &Ops,
    request: S3Request<AbortMultipartUploadInput>,
) -> Reply<AbortMultipartUploadOutput> {
    let S3Request { input, credentials, .. } = request;
    let bucket = ops.bucket(&credentials, &input.bucket, Right::Write).await?;
    commit::transact(ops, &bucket, async |bucket| {
        let upload = ops.upload(&bucket, &input.key, &input.upload_id).await?;
        if let Some(time) = &input.if_match_initiated_time
            && *time != timestamp(upload.started)
        {
            return Err(conditions::failed());
        }
        Ok(Attempt::of(upload.end(Vec::new())))
    })
    .await?;
    reply(AbortMultipartUploadOutput::default())
}

fn part_entry(part: &Found<Part>) -> dto::Part {
    let entry = dto::Part {
        e_tag: Some(part_etag(part)),
        last_modified: Some(timestamp(part.modified)),
        part_number: Some(part.number.into()),
        size: Some(part.size as i64),
        ..Default::default()
    };
    with_checksum!(entry, &part.checksum, None)
}

pub(super) async fn list_parts(ops: &Ops, request: S3Request<ListPartsInput>) -> Reply<ListPartsOutput> {
    let S3Request { input, credentials, .. } = request;
    let bucket = ops.bucket(&credentials, &input.bucket, Right::Read).await?;
    let upload = ops.upload(&bucket, &input.key, &input.upload_id).await?;
    let limit = page_size(input.max_parts)?;
    let after = input.part_number_marker.unwrap_or(0).clamp(0, MAX_PARTS.into());

    let later = Span::under::<Part>(&upload.id())
        .after::<Part>(&(upload.id(), after as u16))
        .narrow();
    // One more than is listed shows whether the page is the last.
    let parts = ops.catalog.page::<Part>(&later, limit + 1).await.s3()?;
    let listed: Vec<dto::Part> = parts.iter().take(limit).map(part_entry).collect();

    reply(ListPartsOutput {
        checksum_algorithm: upload.checksum.as_ref().map(checksum::algorithm_name),
        checksum_type: upload.checksum.as_ref().map(checksum::kind),
        is_truncated: Some(limit > 0 && parts.len() > limit),
        max_parts: Some(limit as i32),
        next_part_number_marker: listed.last().and_then(|last| last.part_number),
        owner: owner(),
        part_number_marker: Some(after),
        parts: Some(listed),
        storage_class: Some(StorageClass::from_static(StorageClass::STANDARD)),
        bucket: Some(input.bucket),
        key: Some(xml_safe(&input.key)),
        upload_id: Some(input.upload_id),
        ..Default::default()
    })
}
