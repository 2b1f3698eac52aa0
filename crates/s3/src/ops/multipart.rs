//! Starting a multipart upload, listing its parts and aborting it.

use reweave_catalog::{
    Batch, Found, Span,
    records::{Algorithm, Checksum, Part, StoredUpload, Time, Upload},
};
use reweave_types::UploadId;
use s3s::{S3Request, S3Result, dto, dto::*, s3_error};

use super::{
    cipher::Cipher,
    commit::{self, Attempt},
    conditions,
    context::{MAX_PARTS, Ops},
    description::Description,
    expiry,
    reply::{Reply, owner, page_size, part_etag, reply},
    sse,
};
use crate::{
    access::Ask,
    checksum::{self, Crc, with_checksum},
    error::OrS3,
    format::{timestamp, xml_safe},
};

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
    ask: Ask,
    request: S3Request<CreateMultipartUploadInput>,
) -> Reply<CreateMultipartUploadOutput> {
    let mut input = request.input;
    let description = Description::of(ops, &ask, input.metadata.take()).await?;
    let bucket = ops.bucket_to_fill(description.complete(ask)).await?;
    description.check(ops, &bucket).await?;
    bucket.reserve(ops, 0).await?;
    let mut upload = StoredUpload::from(Upload {
        started: Time::now(),
        attributes: description.attributes,
        checksum: planned_checksum(&input)?,
    });
    upload.lock = description.lock;
    upload.is_public = description.is_public;
    let protection = ops.protection(&bucket, &description.encryption).await?;
    upload.envelope = ops.new_cipher(&protection).await?.envelope;

    let id = new_upload_id(upload.started);
    commit::transact(ops, &bucket, async |bucket| {
        let key = (bucket.id, input.key.clone(), id);
        Ok(Attempt::of(Batch::default().create(&key, &upload)))
    })
    .await?;

    let abort = expiry::abort_deadline(&bucket, &input.key, &upload);
    let output = CreateMultipartUploadOutput {
        abort_date: abort.as_ref().map(|abort| timestamp(abort.time)),
        abort_rule_id: abort.map(|abort| abort.rule_id),
        checksum_algorithm: upload.checksum.as_ref().map(checksum::algorithm_name),
        checksum_type: upload.checksum.as_ref().map(checksum::kind),
        upload_id: Some(id.to_string()),
        bucket: Some(input.bucket),
        key: Some(xml_safe(&input.key)),
        ..Default::default()
    };
    sse::reply(output, &bucket.ask, upload.envelope.as_ref())
}

pub(super) async fn abort(
    ops: &Ops,
    ask: Ask,
    request: S3Request<AbortMultipartUploadInput>,
) -> Reply<AbortMultipartUploadOutput> {
    let input = request.input;
    let bucket = ops.bucket(ask).await?;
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

fn part_entry(part: &Found<Part>, cipher: &Cipher) -> S3Result<dto::Part> {
    let entry = dto::Part {
        e_tag: Some(part_etag(part)),
        last_modified: Some(timestamp(part.modified)),
        part_number: Some(part.number.into()),
        size: Some(part.size as i64),
        ..Default::default()
    };
    Ok(with_checksum!(entry, &cipher.show(&part.checksum)?, None))
}

pub(super) async fn list_parts(ops: &Ops, ask: Ask, request: S3Request<ListPartsInput>) -> Reply<ListPartsOutput> {
    let input = request.input;
    let bucket = ops.bucket(ask).await?;
    let upload = ops.upload(&bucket, &input.key, &input.upload_id).await?;
    let limit = page_size(input.max_parts)?;
    let after = input.part_number_marker.unwrap_or(0).clamp(0, MAX_PARTS.into());

    let later = Span::under::<Part>(&upload.id())
        .after::<Part>(&(upload.id(), after as u16))
        .narrow();
    // One more than is listed shows whether the page is the last.
    let parts = ops.catalog.page::<Part>(&later, limit + 1).await.s3()?;
    let customer = sse::customer_key(&bucket.ask)?;
    let cipher = ops.cipher_for_parts(upload.envelope.as_ref(), customer).await?;
    let listed = parts.iter().take(limit).map(|part| part_entry(part, &cipher));
    let listed = listed.collect::<S3Result<Vec<_>>>()?;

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
