//! Turns an upload's parts into an object, in one commit.

use std::collections::BTreeMap;

use futures::TryStreamExt;
use md5::{Digest, Md5};
use reweave_catalog::{
    Span,
    records::{
        Algorithm, Body, Checksum, Encryption, Envelope, Manifest, ObjectKey, Part, Parts, PartsChanged, StoredBucket,
        StoredObject, StoredUpload, Upload,
    },
};
use reweave_types::UploadId;
use s3s::{S3Request, S3Result, dto::*, s3_error};

use super::{
    cipher::{Cipher, needs_customer_key},
    commit::{self, Attempt},
    conditions,
    context::{Ops, no_such_upload},
    expiry,
    permit::Permit,
    reply::{Reply, etag, part_count, part_etag},
    sse, version,
};
use crate::{
    access::Ask,
    checksum::{self, ALGORITHMS, fields, with_checksum},
    error::OrS3,
    format::xml_safe,
};

const MIN_PART_BYTES: u64 = 5 << 20;
const MAX_OBJECT_BYTES: u64 = 5 << 40;
const PAST_VERSIONS_SEARCHED: usize = 100;

pub(super) async fn complete(
    ops: &Ops,
    ask: Ask,
    request: S3Request<CompleteMultipartUploadInput>,
) -> Reply<CompleteMultipartUploadOutput> {
    let S3Request { mut input, uri, .. } = request;
    let bucket = ops.bucket(ask).await?;
    let upload = input.upload_id.parse().map_err(|_| no_such_upload())?;
    let parts = listed_parts(input.multipart_upload.take())?;
    let completion = Completion {
        upload,
        parts,
        checksum: ClaimedChecksum::take(fields!(input)),
        checksum_type: input.checksum_type,
        size: input.mpu_object_size,
        condition: conditions::Write {
            if_match: input.if_match,
            if_none_match: input.if_none_match,
        },
        key: input.key,
    };

    let (object, cipher) = commit::transact(ops, &bucket, |bucket| completion.attempt(ops, bucket)).await?;

    let output = CompleteMultipartUploadOutput {
        checksum_type: object.checksum.as_ref().map(checksum::kind),
        e_tag: Some(etag(&object)),
        expiration: expiry::expiration_header(&bucket, &completion.key, &object),
        version_id: version::new_id(&object),
        location: Some(uri.path().into()),
        bucket: Some(input.bucket),
        key: Some(xml_safe(&completion.key)),
        ..Default::default()
    };
    let output = with_checksum!(output, &cipher.show(&object.checksum)?, part_count(&object));
    sse::reply(output, &bucket.ask, object.envelope())
}

/// A checksum as the client wrote it.
struct ClaimedChecksum {
    algorithm: Algorithm,
    text: String,
}

impl ClaimedChecksum {
    /// The first of an s3s type's checksum fields that is set.
    fn take(fields: [&mut Option<String>; 5]) -> Option<Self> {
        for (names, field) in ALGORITHMS.iter().zip(fields) {
            if let Some(text) = field.take() {
                return Some(Self {
                    algorithm: names.algorithm,
                    text,
                });
            }
        }
        None
    }

    /// Whether it is `actual`, written with or without a number of `parts`.
    fn matches(&self, actual: Option<&Checksum>, parts: Option<u16>) -> bool {
        let Some(actual) = actual else { return false };
        let is_written_with = |parts| checksum::text(actual, parts) == self.text;
        actual.algorithm == self.algorithm && (is_written_with(None) || is_written_with(parts))
    }
}

/// A part as the client lists it.
struct ListedPart {
    number: i32,
    etag: String,
    checksum: Option<ClaimedChecksum>,
}

impl ListedPart {
    fn from_xml(mut part: CompletedPart) -> Option<Self> {
        Some(Self {
            number: part.part_number?,
            etag: part.e_tag.take()?.into_value(),
            checksum: ClaimedChecksum::take(fields!(part)),
        })
    }

    fn matches(&self, part: &Part) -> bool {
        let is_parts = |claimed: &ClaimedChecksum| claimed.matches(part.checksum.as_ref(), None);
        part_etag(part).value() == self.etag && self.checksum.as_ref().is_none_or(is_parts)
    }
}

fn listed_parts(xml: Option<CompletedMultipartUpload>) -> S3Result<Vec<ListedPart>> {
    let listed = xml.and_then(|upload| upload.parts).unwrap_or_default();
    let parts: Option<Vec<_>> = listed.into_iter().map(ListedPart::from_xml).collect();
    let Some(parts) = parts.filter(|parts| !parts.is_empty()) else {
        return Err(s3_error!(
            MalformedXML,
            "List at least one part, each with a number and an ETag."
        ));
    };
    if !parts.is_sorted_by(|a, b| a.number < b.number) {
        return Err(s3_error!(InvalidPartOrder, "Parts must be listed in rising order."));
    }
    Ok(parts)
}

/// What the client says that the object is made of.
struct Completion {
    upload: UploadId,
    key: String,
    parts: Vec<ListedPart>,
    checksum: Option<ClaimedChecksum>,
    checksum_type: Option<ChecksumType>,
    size: Option<i64>,
    condition: conditions::Write,
}

impl Completion {
    /// One batch writes the object and its manifest, and ends the upload. It requires that no part has changed since
    /// the parts were read, so the manifest names no blob that was discarded. A crash before it leaves the upload
    /// open, and one after it loses only the reply.
    async fn attempt(&self, ops: &Ops, bucket: Permit) -> S3Result<Attempt<(StoredObject, Cipher)>> {
        let customer = sse::customer_key(&bucket.ask)?;
        let last_change = ops.catalog.get::<PartsChanged>(&self.upload).await.s3()?;
        let stored = self.stored_parts(ops).await?;
        let upload_key = (bucket.id, self.key.clone(), self.upload);
        let Some(upload) = ops.catalog.get::<StoredUpload>(&upload_key).await.s3()? else {
            let object = self.already_completed(ops, &bucket).await?;
            let cipher = ops.cipher_for_parts(object.envelope(), customer).await?;
            return Ok(Attempt::nothing((object, cipher)));
        };

        sse::check_repeated(&bucket.ask, upload.envelope.as_ref())?;
        let cipher = ops.cipher_for_parts(upload.envelope.as_ref(), customer).await?;
        if !cipher.can_show_checksums() && self.is_about_checksums(&upload) {
            return Err(needs_customer_key());
        }
        let parts = self.pick(stored, &cipher)?;
        let object = self.object(&upload, &parts, &cipher)?;

        let push = commit::push(ops, &bucket, &self.key, object, &self.condition).await?;
        let kept = parts.iter().map(|part| part.number).collect();
        let mut batch = push
            .batch()
            .expect::<PartsChanged>(&self.upload, last_change.map(|change| change.revision))
            .and(upload.end(kept));
        for (page, parts) in (0..).zip(parts.chunks(Manifest::PARTS)) {
            batch = batch.put(&(self.upload, page), &Manifest { parts: parts.to_vec() });
        }
        Ok(Attempt {
            batch,
            outcome: (push.object, cipher),
        })
    }

    fn is_about_checksums(&self, upload: &Upload) -> bool {
        let claims_parts = self.parts.iter().any(|part| part.checksum.is_some());
        upload.checksum.is_some() || self.checksum.is_some() || self.checksum_type.is_some() || claims_parts
    }

    /// By number.
    async fn stored_parts(&self, ops: &Ops) -> S3Result<BTreeMap<i32, Part>> {
        let parts = ops.catalog.scan::<Part>(Span::under::<Part>(&self.upload).narrow());
        let numbered = parts.map_ok(|part| (i32::from(part.number), part.record));
        numbered.try_collect().await.s3()
    }

    /// A client that missed the first reply sends the same request again. Others may have added versions meanwhile.
    async fn already_completed(&self, ops: &Ops, bucket: &StoredBucket) -> S3Result<StoredObject> {
        let mut versions = Vec::from_iter(ops.latest(bucket, &self.key).await?.version);
        if bucket.has_versions() {
            let past = ObjectKey::current(bucket.id, &self.key).all_past();
            versions.extend(ops.catalog.page(&past, PAST_VERSIONS_SEARCHED).await.s3()?);
        }
        let is_its = |object: &StoredObject| {
            object.parts().is_some_and(|parts| parts.manifest == self.upload) && object.md5 == self.md5()
        };
        let mut objects = versions.into_iter().map(|version| version.record);
        objects.find(is_its).ok_or_else(no_such_upload)
    }

    /// The stored parts that are listed.
    fn pick(&self, mut stored: BTreeMap<i32, Part>, cipher: &Cipher) -> S3Result<Vec<Part>> {
        let mut parts = Vec::new();
        for listed in &self.parts {
            let number = listed.number;
            match stored.remove(&number) {
                Some(part) if listed.matches(&shown(&part, cipher)?) => parts.push(part),
                _ => {
                    return Err(s3_error!(
                        InvalidPart,
                        "Part {number} is missing, or has another ETag or checksum."
                    ));
                }
            }
        }

        let mut all_but_last = parts.iter().rev().skip(1);
        if let Some(small) = all_but_last.find(|part| part.size < MIN_PART_BYTES) {
            return Err(s3_error!(
                EntityTooSmall,
                "Part {} is under 5 MiB, and is not the last.",
                small.number
            ));
        }
        Ok(parts)
    }

    /// The MD5 of the listed parts' MD5s.
    fn md5(&self) -> [u8; 16] {
        let mut md5 = Md5::new();
        for part in &self.parts {
            md5.update(hex::decode(&part.etag).unwrap_or_default());
        }
        md5.finalize().into()
    }

    fn object(&self, upload: &StoredUpload, parts: &[Part], cipher: &Cipher) -> S3Result<StoredObject> {
        let size = parts.iter().map(|part| part.size).sum();
        if size > MAX_OBJECT_BYTES {
            return Err(s3_error!(EntityTooLarge, "An object may have at most 5 TiB."));
        }
        if self.size.is_some_and(|claimed| claimed != size as i64) {
            return Err(s3_error!(
                InvalidRequest,
                "The parts add up to {size} bytes, which is not the x-amz-mp-object-size."
            ));
        }

        let manifest = Parts {
            manifest: self.upload,
            count: parts.len() as u16,
            page_ends: page_ends(parts, |size| size),
        };
        let mut object = StoredObject::new(size, self.md5(), Body::Parts(manifest));
        let shown: Vec<Part> = parts.iter().map(|part| shown(part, cipher)).collect::<S3Result<_>>()?;
        let checksum = self.object_checksum(upload, &shown)?;
        object.checksum = checksum.map(|checksum| cipher.hide_checksum(checksum)).transpose()?;
        object.attributes = upload.attributes.clone();
        object.lock = upload.lock;
        object.is_public = upload.is_public;
        object.encryption = upload.envelope.clone().map(|envelope| {
            let page_ends = page_ends(parts, Envelope::sealed_len);
            Box::new(Encryption { envelope, page_ends })
        });
        Ok(object)
    }

    /// The object's checksum, if its parts give one. It must be what the client claims.
    fn object_checksum(&self, upload: &Upload, parts: &[Part]) -> S3Result<Option<Checksum>> {
        let actual = match (&upload.checksum, &self.checksum) {
            (Some(planned), _) => checksum::combine(planned.algorithm, planned.composite, parts),
            (None, Some(claimed)) => checksum::combine(claimed.algorithm, false, parts),
            // A part that was copied has its source's kind of checksum.
            (None, None) => {
                let first = parts.first().and_then(|part| part.checksum.as_ref());
                first.and_then(|first| checksum::combine(first.algorithm, false, parts))
            }
        };

        let count = Some(parts.len() as u16);
        let value_agrees = self
            .checksum
            .as_ref()
            .is_none_or(|claimed| claimed.matches(actual.as_ref(), count));
        let type_agrees = self.checksum_type.is_none() || self.checksum_type == actual.as_ref().map(checksum::kind);
        if !value_agrees || !type_agrees {
            return Err(s3_error!(
                BadDigest,
                "The object's checksum, or its type, does not match its parts."
            ));
        }
        Ok(actual)
    }
}

/// With its checksum as its client knows it.
fn shown(part: &Part, cipher: &Cipher) -> S3Result<Part> {
    Ok(Part {
        checksum: cipher.show(&part.checksum)?,
        ..*part
    })
}

fn page_ends(parts: &[Part], len_of: fn(u64) -> u64) -> Vec<u64> {
    let mut end = 0;
    let next = |page: &[Part]| {
        end += page.iter().map(|part| len_of(part.size)).sum::<u64>();
        end
    };
    parts.chunks(Manifest::PARTS).map(next).collect()
}
