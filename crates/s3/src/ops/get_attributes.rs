//! GetObjectAttributes.

use reweave_catalog::records::{Manifest, StoredObject};
use reweave_policy::Action;
use s3s::{S3Request, S3Result, dto, dto::*};

use super::{
    cipher::Cipher,
    context::Ops,
    read::{self, PlacedPart},
    reply::{Reply, etag, page_size, part_count, reply},
    sse, version,
};
use crate::{
    access::Ask,
    checksum::{self, with_checksum},
    format::timestamp,
};

pub(super) async fn get(
    ops: &Ops,
    ask: Ask,
    request: S3Request<GetObjectAttributesInput>,
) -> Reply<GetObjectAttributesOutput> {
    let input = request.input;
    let (bucket, object) = ops.bucket_and_object(ask.also(Action::GetObject)).await?;
    let wants_checksums = asks_for(&input, "Checksum") || asks_for(&input, "ObjectParts");
    let customer = sse::customer_key(&bucket.ask)?;
    let cipher = ops
        .cipher_to_describe(object.envelope(), customer, wants_checksums)
        .await?;

    let mut output = GetObjectAttributesOutput {
        last_modified: Some(timestamp(object.modified)),
        version_id: version::shown_id(&bucket, &object),
        ..Default::default()
    };
    if asks_for(&input, "Checksum") && object.checksum.is_some() {
        let checksum = dto::Checksum {
            checksum_type: object.checksum.as_ref().map(checksum::kind),
            ..Default::default()
        };
        output.checksum = Some(with_checksum!(
            checksum,
            &cipher.show(&object.checksum)?,
            part_count(&object)
        ));
    }
    if asks_for(&input, "ETag") {
        output.e_tag = Some(etag(&object));
    }
    if asks_for(&input, "ObjectSize") {
        output.object_size = Some(object.size as i64);
    }
    if asks_for(&input, "StorageClass") {
        output.storage_class = Some(StorageClass::from_static(StorageClass::STANDARD));
    }
    if asks_for(&input, "ObjectParts") {
        output.object_parts = list_parts(ops, &object, &cipher, &input).await?;
    }
    reply(output)
}

fn asks_for(input: &GetObjectAttributesInput, attribute: &str) -> bool {
    let mut asked = input.object_attributes.iter().flat_map(|list| list.as_str().split(','));
    asked.any(|name| name.trim() == attribute)
}

/// One page of the object's parts, if it has any. They are numbered from 1, whatever numbers they were uploaded with.
async fn list_parts(
    ops: &Ops,
    object: &StoredObject,
    cipher: &Cipher,
    input: &GetObjectAttributesInput,
) -> S3Result<Option<GetObjectAttributesParts>> {
    let Some(manifest) = object.parts() else {
        return Ok(None);
    };
    let count = manifest.count;
    let limit = page_size(input.max_parts)?;
    let after = input.part_number_marker.unwrap_or(0).clamp(0, i32::from(count)) as usize;
    let last = (after + limit).min(usize::from(count));

    let mut parts = Vec::new();
    for page in after / Manifest::PARTS..last.div_ceil(Manifest::PARTS) {
        let placed = read::manifest_page(&ops.catalog, manifest, page).await?;
        let first_number = page * Manifest::PARTS + 1;
        for (number, PlacedPart { part, .. }) in (first_number..).zip(placed) {
            if after < number && number <= last {
                let entry = ObjectPart {
                    part_number: Some(number as i32),
                    size: Some(part.size as i64),
                    ..Default::default()
                };
                parts.push(with_checksum!(entry, &cipher.show(&part.checksum)?, None));
            }
        }
    }

    Ok(Some(GetObjectAttributesParts {
        is_truncated: Some(last < usize::from(count)),
        max_parts: Some(limit as i32),
        next_part_number_marker: Some(last as i32),
        part_number_marker: Some(after as i32),
        parts: Some(parts),
        total_parts_count: Some(i32::from(count)),
    }))
}
