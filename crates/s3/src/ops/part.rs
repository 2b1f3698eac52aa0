//! UploadPart and UploadPartCopy.

use std::ops::Range;

use reweave_catalog::{
    Batch, Found, Read,
    records::{Algorithm, Garbage, Part, PartsChanged, StoredUpload, Time, Upload},
};
use reweave_datapath::Written;
use reweave_encryption::Place;
use s3s::{S3Request, S3Result, dto, dto::*, s3_error};

use super::{
    cipher::Cipher,
    commit::{self, Attempt},
    context::{MAX_PARTS, Ops, no_such_upload},
    copy_source::{Source, source_conditions},
    permit::Permit,
    reply::{Reply, part_etag},
    sse,
    store::{self, Intake},
};
use crate::{
    access::Ask,
    checksum::{self, with_checksum},
    error::OrS3,
    format::timestamp,
    verifier::{Digests, Verifier},
};

pub(super) fn part_number(number: i32) -> S3Result<u16> {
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

/// A part that is on its way into an upload.
struct NewPart<'a> {
    ops: &'a Ops,
    permit: Permit,
    upload: Found<StoredUpload>,
    cipher: Cipher,
    place: Place,
}

impl<'a> NewPart<'a> {
    async fn begin(ops: &'a Ops, ask: Ask, upload_id: &str, number: i32) -> S3Result<Self> {
        let permit = ops.bucket_to_fill(ask).await?;
        let place = Place {
            part: part_number(number)?,
            began: Time::now(),
        };
        let upload = ops.upload(&permit, permit.ask.name(), upload_id).await?;
        sse::check_repeated(&permit.ask, upload.envelope.as_ref())?;
        let cipher = ops
            .cipher(upload.envelope.as_ref(), sse::customer_key(&permit.ask)?)
            .await?;
        Ok(Self {
            ops,
            permit,
            upload,
            cipher,
            place,
        })
    }

    /// One try at giving it to the upload. One that arrives after the upload has ended is refused, and its blob is let go.
    async fn attempt(&self, blob: &Written, size: u64, digests: &Digests) -> S3Result<Attempt<Part>> {
        let Self { ops, upload, place, .. } = self;
        let Digests { md5, checksum } = self.cipher.hide(digests)?;
        let key = (upload.id(), place.part);
        let part = Part {
            number: place.part,
            blob: blob.id,
            size,
            md5,
            modified: place.began,
            checksum: Some(checksum),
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

    /// `checks` gives what else each try requires.
    async fn commit<F>(
        &self,
        blob: Written,
        size: u64,
        digests: &Digests,
        checks: impl Fn() -> F + Sync,
    ) -> S3Result<Part>
    where
        F: Future<Output = S3Result<Batch>>,
    {
        let part = commit::transact(self.ops, &self.permit, async |_| {
            let checks = checks().await?;
            Ok(self.attempt(&blob, size, digests).await?.and(checks))
        })
        .await?;
        blob.claimed();
        Ok(part)
    }

    async fn share(&self, source: &Source<'_>, range: Range<u64>) -> S3Result<(Part, Digests)> {
        let planned = self.upload.checksum.as_ref();
        let suits = |algorithm| planned.is_none_or(|planned| planned.algorithm == algorithm);
        let digests = match source.recorded_digests(&range, suits).await? {
            Some(digests) => digests,
            None => source.read_digests(range.clone(), algorithm(&self.upload)).await?,
        };
        let (part, blob) = commit::transact(self.ops, &self.permit, async |_| {
            let source_checks = source.checks().await?;
            let blob = source.share(range.clone()).await?;
            let Attempt { batch, outcome } = self.attempt(&blob, blob.len, &digests).await?.and(source_checks);
            Ok(Attempt {
                batch,
                outcome: (outcome, blob),
            })
        })
        .await?;
        blob.claimed();
        Ok((part, digests))
    }

    fn reply<T>(&self, output: T) -> Reply<T> {
        sse::reply(output, &self.permit.ask, self.upload.envelope.as_ref())
    }
}

pub(super) async fn put(ops: &Ops, ask: Ask, request: S3Request<UploadPartInput>) -> Reply<UploadPartOutput> {
    let new = NewPart::begin(ops, ask, &request.input.upload_id, request.input.part_number).await?;
    let verifier = Verifier::new(&request.headers, algorithm(&new.upload))?;
    if let Some(planned) = &new.upload.checksum
        && planned.algorithm != verifier.algorithm
    {
        let name = checksum::names(planned.algorithm).name;
        return Err(s3_error!(
            InvalidRequest,
            "The upload was started with the checksum {name}."
        ));
    }

    let intake = Intake::new(verifier, &new.cipher, new.place)?;
    let received = intake.body(ops, &new.permit, &request).await?;
    let blob = received.writer.finish().await.s3()?;
    let no_checks = async || Ok(Batch::default());
    let part = new.commit(blob, received.len, &received.digests, no_checks).await?;

    let output = UploadPartOutput {
        e_tag: Some(part_etag(&part)),
        ..Default::default()
    };
    new.reply(with_checksum!(output, Some(&received.digests.checksum), None))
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

pub(super) async fn copy(
    ops: &Ops,
    mut ask: Ask,
    request: S3Request<UploadPartCopyInput>,
) -> Reply<UploadPartCopyOutput> {
    let input = &request.input;
    let source = Source::find(ops, &mut ask, &request, &input.copy_source, source_conditions!(input)).await?;
    let new = NewPart::begin(ops, ask, &input.upload_id, input.part_number).await?;
    let range = copy_range(input.copy_source_range.as_deref(), source.object.size)?;
    let size = range.end - range.start;
    store::check_size(size)?;
    new.permit.reserve(ops, size).await?;

    // Segments are bound to their key and their place, so only clear bytes can be shared.
    let (part, digests) = if source.object.encryption.is_none() && new.upload.envelope.is_none() {
        new.share(&source, range).await?
    } else {
        let (blob, digests) = source
            .rewrite(range, algorithm(&new.upload), &new.cipher, new.place)
            .await?;
        (new.commit(blob, size, &digests, || source.checks()).await?, digests)
    };

    let result = CopyPartResult {
        e_tag: Some(part_etag(&part)),
        last_modified: Some(timestamp(part.modified)),
        ..Default::default()
    };
    new.reply(UploadPartCopyOutput {
        copy_part_result: Some(with_checksum!(result, Some(&digests.checksum), None)),
        copy_source_version_id: source.shown_id(),
        ..Default::default()
    })
}
