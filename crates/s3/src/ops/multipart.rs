//! A multipart upload, up to its completion.

use std::ops::Range;

use reweave_catalog::{
    Batch, Found, Span,
    records::{Algorithm, Bucket, Checksum, Part, PartsChanged, Right, Time, Upload},
};
use reweave_types::UploadId;
use s3s::{S3Error, S3Request, S3Result, dto, dto::*, s3_error};

use super::{
    Ops, Reply, attributes, conditions,
    copy::{Source, source_conditions},
    list::page_size,
    owner,
    put::Stored,
    reply, timestamp,
};
use crate::{
    checksum::{self, Verifier, with_checksum},
    error::OrS3,
};

pub(super) const MAX_PARTS: u16 = 10_000;

pub(super) fn no_such_upload() -> S3Error {
    s3_error!(
        NoSuchUpload,
        "The upload does not exist. It may have been completed or aborted."
    )
}

pub(super) fn part_etag(part: &Part) -> ETag {
    ETag::Strong(hex::encode(part.md5))
}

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
        .map_or(Algorithm::Crc64Nvme, |checksum| checksum.algorithm)
}

fn algorithm_name(upload: &Upload) -> Option<ChecksumAlgorithm> {
    upload
        .checksum
        .as_ref()
        .map(|checksum| ChecksumAlgorithm::from_static(checksum::name(checksum.algorithm)))
}

impl Ops {
    async fn upload(&self, bucket: &Bucket, key: &str, id: &str) -> S3Result<Found<Upload>> {
        self.catalog
            .get(&(bucket.id, key.into(), id.parse().map_err(|_| no_such_upload())?))
            .await
            .s3()?
            .ok_or_else(no_such_upload)
    }

    /// A part that arrives after its upload has ended is refused, and its blob is let go.
    async fn add_part(
        &self,
        bucket: &Found<Bucket>,
        upload: &Found<Upload>,
        number: u16,
        stored: Stored,
        source: Option<&Source<'_>>,
    ) -> S3Result<Part> {
        let (Stored { blob, md5, checksum }, key) = (stored, (upload.key.2, number));
        let part = Part {
            number,
            blob: blob.id,
            size: blob.len,
            md5,
            modified: Time::now(),
            checksum: Some(checksum),
        };
        self.transact(bucket, async |_| {
            let (open, old) =
                tokio::try_join!(self.catalog.get::<Upload>(&upload.key), self.catalog.get::<Part>(&key)).s3()?;
            let batch = blob
                .claim()
                .unchanged(&open.ok_or_else(no_such_upload)?)
                .put(&key.0, &PartsChanged);
            let mut batch = batch
                .expect::<Part>(&key, old.as_ref().map(|old| old.revision))
                .put(&key, &part);
            if let Some(source) = source {
                batch = batch.and(source.checks(self).await?);
            }
            Ok((
                old.into_iter().fold(batch, |batch, old| {
                    batch.discard(reweave_catalog::records::Garbage::Blob(old.blob))
                }),
                (),
            ))
        })
        .await?;
        blob.claimed();
        Ok(part)
    }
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
    let bucket = ops.bucket(&credentials, &input.bucket, Right::Write).await?;
    let algorithm = input
        .checksum_algorithm
        .map(|name| checksum::parse(name.as_str()))
        .transpose()?;
    let composite = match (algorithm, input.checksum_type.as_ref().map(ChecksumType::as_str)) {
        (None | Some(Algorithm::Crc64Nvme), None) => false,
        (Some(algorithm), None | Some(ChecksumType::COMPOSITE)) if algorithm != Algorithm::Crc64Nvme => true,
        (Some(algorithm), Some(ChecksumType::FULL_OBJECT)) if checksum::crc(algorithm).is_some() => false,
        _ => {
            return Err(s3_error!(
                InvalidRequest,
                "The checksum type does not go with the checksum algorithm."
            ));
        }
    };
    let checksum = algorithm.map(|algorithm| Checksum {
        algorithm,
        composite,
        value: Vec::new(),
    });
    let upload = Upload {
        started: Time::now(),
        attributes: attributes::from_request(&headers, input.metadata)?,
        checksum,
    };
    // The time in the id lists a key's uploads oldest first, as S3 does.
    let id = UploadId(u128::from(upload.started.0) << 80 | UploadId::random().0 >> 48);
    ops.transact(&bucket, async |bucket| {
        Ok((
            Batch::default().create(&(bucket.id, input.key.clone(), id), &upload),
            (),
        ))
    })
    .await?;
    let abort = bucket
        .lifecycle
        .iter()
        .filter_map(|rule| Some((rule.aborts(&input.key, &upload)?, &rule.id)))
        .min();
    reply(CreateMultipartUploadOutput {
        abort_date: abort.map(|(time, _)| timestamp(time)),
        abort_rule_id: abort.map(|(_, rule)| super::lifecycle::escape(rule)),
        checksum_algorithm: algorithm_name(&upload),
        checksum_type: upload.checksum.as_ref().map(checksum::kind),
        upload_id: Some(id.to_string()),
        bucket: Some(input.bucket),
        key: Some(super::echo(&input.key)),
        ..Default::default()
    })
}

pub(super) async fn put_part(ops: &Ops, request: S3Request<UploadPartInput>) -> Reply<UploadPartOutput> {
    let input = &request.input;
    let (bucket, number) = (
        ops.bucket(&request.credentials, &input.bucket, Right::Write).await?,
        part_number(input.part_number)?,
    );
    let upload = ops.upload(&bucket, &input.key, &input.upload_id).await?;
    let verifier = Verifier::new(&request.headers, algorithm(&upload))?;
    if upload.checksum.is_some() && verifier.algorithm != algorithm(&upload) {
        return Err(s3_error!(
            InvalidRequest,
            "The upload was started with the checksum {}.",
            checksum::name(algorithm(&upload))
        ));
    }
    let stored = ops.store_body(&request, verifier).await?;
    let part = ops.add_part(&bucket, &upload, number, stored, None).await?;
    reply(with_checksum!(
        UploadPartOutput {
            e_tag: Some(part_etag(&part)),
            ..Default::default()
        },
        &part.checksum,
        None
    ))
}

fn copy_range(text: Option<&str>, size: u64) -> S3Result<Range<u64>> {
    match text.map(dto::Range::parse) {
        None => Ok(0..size),
        Some(Ok(dto::Range::Int {
            first,
            last: Some(last),
        })) if last < size => Ok(first..last + 1),
        Some(Ok(dto::Range::Int { last: Some(_), .. })) => {
            Err(s3_error!(InvalidRange, "The source has only {size} bytes."))
        }
        Some(_) => Err(s3_error!(
            InvalidArgument,
            "The source range must be written as bytes=FIRST-LAST."
        )),
    }
}

pub(super) async fn copy_part(ops: &Ops, request: S3Request<UploadPartCopyInput>) -> Reply<UploadPartCopyOutput> {
    let S3Request { input, credentials, .. } = request;
    let (bucket, number) = (
        ops.bucket(&credentials, &input.bucket, Right::Write).await?,
        part_number(input.part_number)?,
    );
    let upload = ops.upload(&bucket, &input.key, &input.upload_id).await?;
    let source = ops
        .source(&credentials, &input.copy_source, source_conditions!(input))
        .await?;
    let range = copy_range(input.copy_source_range.as_deref(), source.object.size)?;
    let stored = ops.store_copy(&source, range, algorithm(&upload)).await?;
    let part = ops.add_part(&bucket, &upload, number, stored, Some(&source)).await?;
    let result = CopyPartResult {
        e_tag: Some(part_etag(&part)),
        last_modified: Some(timestamp(part.modified)),
        ..Default::default()
    };
    reply(UploadPartCopyOutput {
        copy_part_result: Some(with_checksum!(result, &part.checksum, None)),
        ..Default::default()
    })
}

pub(super) async fn abort(
    ops: &Ops,
    request: S3Request<AbortMultipartUploadInput>,
) -> Reply<AbortMultipartUploadOutput> {
    let (input, bucket) = (
        &request.input,
        ops.bucket(&request.credentials, &request.input.bucket, Right::Write)
            .await?,
    );
    ops.transact(&bucket, async |bucket| {
        let upload = ops.upload(&bucket, &input.key, &input.upload_id).await?;
        let holds = input
            .if_match_initiated_time
            .as_ref()
            .is_none_or(|time| *time == timestamp(upload.started));
        if holds {
            Ok((upload.end(Vec::new()), ()))
        } else {
            Err(conditions::failed())
        }
    })
    .await?;
    reply(AbortMultipartUploadOutput::default())
}

pub(super) async fn list_parts(ops: &Ops, request: S3Request<ListPartsInput>) -> Reply<ListPartsOutput> {
    let S3Request { input, credentials, .. } = request;
    let upload = ops
        .upload(
            &*ops.bucket(&credentials, &input.bucket, Right::Read).await?,
            &input.key,
            &input.upload_id,
        )
        .await?;
    let (most, after) = (
        page_size(input.max_parts)?,
        input.part_number_marker.unwrap_or(0).clamp(0, MAX_PARTS.into()),
    );
    let later = Span::under::<Part>(&upload.key.2)
        .after::<Part>(&(upload.key.2, after as u16))
        .narrow();
    let parts = ops.catalog.page::<Part>(&later, most + 1).await.s3()?;
    let entry = |part: &Found<Part>| {
        let (e_tag, last_modified) = (Some(part_etag(part)), Some(timestamp(part.modified)));
        let entry = dto::Part {
            e_tag,
            last_modified,
            part_number: Some(part.number.into()),
            size: Some(part.size as i64),
            ..Default::default()
        };
        with_checksum!(entry, &part.checksum, None)
    };
    let listed: Vec<dto::Part> = parts.iter().take(most).map(entry).collect();
    reply(ListPartsOutput {
        checksum_algorithm: algorithm_name(&upload),
        checksum_type: upload.checksum.as_ref().map(checksum::kind),
        is_truncated: Some(most > 0 && parts.len() > most),
        max_parts: Some(most as i32),
        next_part_number_marker: listed.last().and_then(|last| last.part_number),
        owner: owner(),
        part_number_marker: Some(after),
        parts: Some(listed),
        storage_class: Some(StorageClass::from_static(StorageClass::STANDARD)),
        bucket: Some(input.bucket),
        key: Some(super::echo(&input.key)),
        upload_id: Some(input.upload_id),
        ..Default::default()
    })
}
