//! ListObjectVersions.

use reweave_catalog::{
    Found, VersionScan, find_version,
    records::{StoredBucket, StoredObject, VersionId},
};
use s3s::{S3Request, S3Response, S3Result, dto::*, s3_error};

use super::{
    context::Ops,
    listing::{Listing, listing},
    reply::{Reply, owner},
    version,
    walk::Page,
};
use crate::{access::Ask, error::OrS3, format::timestamp};

/// For each entry of a reply, whether it is a delete marker. s3s writes all of those first, and the guard mends that.
#[derive(Clone)]
pub(crate) struct EntryOrder(pub(crate) Vec<bool>);

pub(super) async fn list(
    ops: &Ops,
    ask: Ask,
    request: S3Request<ListObjectVersionsInput>,
) -> Reply<ListObjectVersionsOutput> {
    let input = request.input;
    let listing = listing!(input, max_keys);
    let bucket = ops.bucket(ask).await?;
    let key_marker = input.key_marker.unwrap_or_default();
    let id_marker = input.version_id_marker.unwrap_or_default();
    let page = read_page(ops, &bucket, &listing, &key_marker, &id_marker).await?;

    let mut versions = Vec::new();
    let mut markers = Vec::new();
    let mut last_name = None;
    for version in &page.records {
        // A page may be read in steps, and a key's newer versions be deleted between them.
        let is_first = last_name.replace(version.name()) != Some(version.name());
        let is_latest = is_first && version.key.slot.is_latest();
        if version.is_marker() {
            markers.push(marker_entry(&listing, version, is_latest));
        } else {
            versions.push(version_entry(&listing, version, is_latest));
        }
    }

    // A page that ends in a common prefix has no version to go on from.
    let last = page.records.last();
    let last = last.filter(|last| page.next.as_deref() == Some(last.name()));
    let next_id = last.map_or(VersionId::Null, |last| last.version.id());
    let mut response = S3Response::new(ListObjectVersionsOutput {
        versions: Some(versions),
        delete_markers: Some(markers),
        common_prefixes: listing.prefixes(&page.prefixes),
        delimiter: listing.delimiter(),
        encoding_type: input.encoding_type,
        is_truncated: Some(page.next.is_some()),
        key_marker: Some(listing.encode(&key_marker)),
        max_keys: Some(listing.limit as i32),
        next_version_id_marker: page.next.as_ref().map(|_| next_id.to_string()),
        next_key_marker: page.next.map(|next| listing.encode(&next)),
        prefix: Some(listing.encode(&listing.prefix)),
        version_id_marker: Some(id_marker),
        name: Some(input.bucket),
        ..Default::default()
    });
    let order = page.records.iter().map(|version| version.is_marker());
    response.extensions.insert(EntryOrder(order.collect()));
    Ok(response)
}

async fn read_page(
    ops: &Ops,
    bucket: &StoredBucket,
    listing: &Listing,
    key_marker: &str,
    id_marker: &str,
) -> S3Result<Page<StoredObject>> {
    let walk = listing.walk(bucket.id, key_marker);
    if !bucket.has_versions() {
        return walk.objects(&ops.catalog).await.s3();
    }
    let mut scan = VersionScan::new(bucket.id, &listing.prefix);
    scan.skip_through(key_marker, passed_rank(ops, bucket, key_marker, id_marker).await?);
    walk.versions(&ops.catalog, scan).await.s3()
}

/// The lowest rank that earlier pages have given of the marker's key. That version may have been deleted since.
async fn passed_rank(ops: &Ops, bucket: &StoredBucket, key: &str, id: &str) -> S3Result<u64> {
    if id.is_empty() {
        return Ok(0);
    }
    if key.is_empty() {
        return Err(s3_error!(InvalidArgument, "A version-id-marker needs a key-marker."));
    }
    let id = version::parse_id(id)?;
    if let VersionId::Ranked { rank, .. } = id {
        return Ok(rank);
    }
    // If it is gone, its key is listed from the top again, so that nothing is missed.
    let found = find_version(&ops.catalog, bucket.id, key, &id).await.s3()?;
    Ok(found.map_or(u64::MAX, |found| found.version.rank))
}

fn version_entry(listing: &Listing, object: &Found<StoredObject>, is_latest: bool) -> ObjectVersion {
    let entry = listing.object_entry(object, true);
    let storage_class = ObjectVersionStorageClass::from_static(ObjectVersionStorageClass::STANDARD);
    ObjectVersion {
        checksum_algorithm: entry.checksum_algorithm,
        checksum_type: entry.checksum_type,
        e_tag: entry.e_tag,
        is_latest: Some(is_latest),
        key: entry.key,
        last_modified: entry.last_modified,
        owner: entry.owner,
        restore_status: None,
        size: entry.size,
        storage_class: Some(storage_class),
        version_id: Some(object.version.id().to_string()),
    }
}

fn marker_entry(listing: &Listing, marker: &Found<StoredObject>, is_latest: bool) -> DeleteMarkerEntry {
    DeleteMarkerEntry {
        is_latest: Some(is_latest),
        key: Some(listing.encode(marker.name())),
        last_modified: Some(timestamp(marker.modified)),
        owner: owner(),
        version_id: Some(marker.version.id().to_string()),
    }
}
