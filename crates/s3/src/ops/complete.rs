//! Turns an upload's parts into an object, in one commit.

use std::collections::BTreeMap;

use futures::TryStreamExt;
use md5::{Digest, Md5};
use reweave_catalog::{
    Batch, Found, Span,
    records::{Algorithm, Bucket, Content, Manifest, Object, Part, PartsChanged, Right, Time, Upload},
};
use reweave_types::UploadId;
use s3s::{S3Request, S3Result, dto::*, s3_error};

use super::{
    Ops, Reply, conditions, etag, lifecycle,
    multipart::{no_such_upload, part_etag},
    part_count, reply,
};
use crate::{
    checksum::{self, fields, with_checksum},
    error::OrS3,
};

const MIN_PART_BYTES: u64 = 5 << 20;
const MAX_OBJECT_BYTES: u64 = 5 << 40;

/// The checksum in one of the five fields, as its algorithm's position and its text.
type Claim = Option<(usize, String)>;

fn claim(fields: [&mut Option<String>; 5]) -> Claim {
    fields
        .into_iter()
        .enumerate()
        .find_map(|(algorithm, text)| Some((algorithm, text.take()?)))
}

/// What the client says that the object is made of.
struct Order {
    upload: UploadId,
    key: String,
    parts: Vec<(i32, String, Claim)>,
    checksum: Claim,
    checksum_type: Option<ChecksumType>,
    size: Option<i64>,
    condition: conditions::Write,
}

impl Order {
    fn pick(&self, mut stored: BTreeMap<i32, Part>) -> S3Result<Vec<Part>> {
        let mut parts: Vec<Part> = Vec::new();
        for (number, tag, claimed) in &self.parts {
            let agrees = |part: &Part| {
                let own = part
                    .checksum
                    .as_ref()
                    .map(|own| (own.algorithm as usize, checksum::text(own, None)));
                part_etag(part).value() == tag && (claimed.is_none() || *claimed == own)
            };
            let part = stored.remove(number).filter(agrees);
            parts.push(part.ok_or_else(|| {
                s3_error!(
                    InvalidPart,
                    "Part {number} is missing, or has another ETag or checksum."
                )
            })?);
        }
        match parts.iter().rev().skip(1).find(|part| part.size < MIN_PART_BYTES) {
            Some(part) => Err(s3_error!(
                EntityTooSmall,
                "Part {} is under 5 MiB, and is not the last.",
                part.number
            )),
            None => Ok(parts),
        }
    }

    /// The MD5 of the listed parts' MD5s.
    fn md5(&self) -> [u8; 16] {
        self.parts
            .iter()
            .fold(Md5::new(), |md5, (_, tag, _)| {
                md5.chain_update(hex::decode(tag).unwrap_or_default())
            })
            .finalize()
            .into()
    }

    fn object(&self, upload: &Upload, parts: &[Part]) -> S3Result<Object> {
        let mut size = 0;
        let end = |page: &[Part]| {
            size += page.iter().map(|part| part.size).sum::<u64>();
            size
        };
        let content = Content::Parts {
            manifest: self.upload,
            count: parts.len() as u16,
            page_ends: parts.chunks(Manifest::PARTS).map(end).collect(),
        };
        if size > MAX_OBJECT_BYTES {
            return Err(s3_error!(EntityTooLarge, "An object may have at most 5 TiB."));
        }
        if self.size.is_some_and(|claimed| claimed != size as i64) {
            return Err(s3_error!(
                InvalidRequest,
                "The parts add up to {size} bytes, which is not the x-amz-mp-object-size."
            ));
        }
        let unplanned = self.checksum.as_ref().map_or(Algorithm::Crc64Nvme, |(algorithm, _)| {
            checksum::ALGORITHMS[*algorithm].0
        });
        let (algorithm, composite) = upload
            .checksum
            .as_ref()
            .map_or((unplanned, false), |planned| (planned.algorithm, planned.composite));
        let checksum = checksum::combine(algorithm, composite, parts);
        let agrees = self.checksum.as_ref().is_none_or(|(algorithm, text)| {
            let own = checksum.as_ref().filter(|own| own.algorithm as usize == *algorithm);
            own.is_some_and(|own| {
                [None, Some(parts.len() as u16)]
                    .iter()
                    .any(|&count| checksum::text(own, count) == *text)
            })
        });
        if !agrees
            || self
                .checksum_type
                .as_ref()
                .is_some_and(|kind| Some(kind) != checksum.as_ref().map(checksum::kind).as_ref())
        {
            return Err(s3_error!(
                BadDigest,
                "The object's checksum, or its type, does not match its parts."
            ));
        }
        Ok(Object {
            size,
            md5: self.md5(),
            modified: Time::now(),
            checksum,
            attributes: upload.attributes.clone(),
            content,
        })
    }

    async fn attempt(&self, ops: &Ops, bucket: Found<Bucket>) -> S3Result<(Batch, Object)> {
        let changed = ops.catalog.get::<PartsChanged>(&self.upload).await.s3()?;
        let stored = ops
            .catalog
            .scan::<Part>(Span::under::<Part>(&self.upload).narrow())
            .map_ok(|part| (part.number.into(), part.record));
        let stored = stored.try_collect().await.s3()?;
        let Some(upload) = ops
            .catalog
            .get::<Upload>(&(bucket.id, self.key.clone(), self.upload))
            .await
            .s3()?
        else {
            // A client that missed the first reply sends the same request again.
            let object = ops
                .catalog
                .get::<Object>(&(bucket.id, self.key.clone()))
                .await
                .s3()?
                .map(|object| object.record);
            let same = |object: &Object| {
                matches!(object.content, Content::Parts { manifest, .. } if manifest == self.upload)
                    && object.md5 == self.md5()
            };
            return Ok((Batch::default(), object.filter(same).ok_or_else(no_such_upload)?));
        };
        let parts = self.pick(stored)?;
        let object = self.object(&upload, &parts)?;
        let batch = ops.replace(&bucket, &self.key, &object, &self.condition).await?;
        let batch = batch.expect::<PartsChanged>(&self.upload, changed.map(|changed| changed.revision));
        let batch = batch.and(upload.end(parts.iter().map(|part| part.number).collect()));
        let pages = (0..).zip(parts.chunks(Manifest::PARTS));
        Ok((
            pages.fold(batch, |batch, (page, parts)| {
                batch.put(&(self.upload, page), &Manifest { parts: parts.to_vec() })
            }),
            object,
        ))
    }
}

pub(super) async fn complete(
    ops: &Ops,
    request: S3Request<CompleteMultipartUploadInput>,
) -> Reply<CompleteMultipartUploadOutput> {
    let S3Request {
        mut input,
        credentials,
        uri,
        ..
    } = request;
    let bucket = ops.bucket(&credentials, &input.bucket, Right::Write).await?;
    let listed = input
        .multipart_upload
        .take()
        .and_then(|upload| upload.parts)
        .unwrap_or_default()
        .into_iter();
    let parts = listed.map(|mut part| Some((part.part_number?, part.e_tag.take()?.into_value(), claim(fields!(part)))));
    let parts = parts.collect::<Option<Vec<_>>>().filter(|parts| !parts.is_empty());
    let order = Order {
        upload: input.upload_id.parse().map_err(|_| no_such_upload())?,
        parts: parts
            .ok_or_else(|| s3_error!(MalformedXML, "List at least one part, each with a number and an ETag."))?,
        checksum: claim(fields!(input)),
        checksum_type: input.checksum_type,
        size: input.mpu_object_size,
        condition: conditions::Write {
            if_match: input.if_match,
            if_none_match: input.if_none_match,
        },
        key: input.key,
    };
    if !order.parts.is_sorted_by(|a, b| a.0 < b.0) {
        return Err(s3_error!(InvalidPartOrder, "Parts must be listed in rising order."));
    }
    let object = ops.transact(&bucket, |bucket| order.attempt(ops, bucket)).await?;
    let output = CompleteMultipartUploadOutput {
        checksum_type: object.checksum.as_ref().map(checksum::kind),
        e_tag: Some(etag(&object)),
        expiration: lifecycle::expiration(&bucket, &order.key, &object),
        location: Some(uri.path().into()),
        bucket: Some(input.bucket),
        key: Some(super::echo(&order.key)),
        ..Default::default()
    };
    reply(with_checksum!(output, &object.checksum, part_count(&object)))
}
