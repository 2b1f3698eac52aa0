//! What the records that have been seen add up to.

use std::collections::{BTreeMap, BTreeSet};

use reweave_catalog::{
    Entry, Found, Revision, Span,
    records::{Envelope, KeyVersion, Part, StoredBucket, StoredObject, StoredUpload},
};
use reweave_types::{BucketId, UploadId};

use crate::refill::is_of;

#[derive(Default)]
pub(super) struct Tally {
    pub(super) buckets: BTreeMap<BucketId, KnownBucket>,
    held: BTreeMap<BucketId, Held>,
    uploads: BTreeMap<UploadId, OpenUpload>,
    /// The versions and uploads whose data keys each version of a master key wraps.
    pub(super) wrapped: BTreeMap<(String, KeyVersion), u64>,
    /// The buckets whose published usage may be out of date.
    pub(super) touched: BTreeSet<BucketId>,
}

pub(super) struct KnownBucket {
    pub(super) name: String,
    pub(super) namespace: String,
    pub(super) quota: Option<u64>,
    pub(super) revision: Revision,
}

#[derive(Clone, Copy, Default, PartialEq)]
pub(super) struct Held {
    /// Those that a listing shows.
    pub(super) objects: u64,
    /// Of all versions, and of the parts of unfinished uploads.
    pub(super) bytes: u64,
}

/// Parts' records outlive their upload for a while, and count only while it is open.
#[derive(Default, PartialEq)]
struct OpenUpload {
    bucket: Option<BucketId>,
    bytes: u64,
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Sign {
    Add,
    Remove,
}

impl Sign {
    /// Sums wrap, so that a damaged record's size is taken away again exactly.
    fn apply(self, sum: &mut u64, amount: u64) {
        *sum = match self {
            Self::Add => sum.wrapping_add(amount),
            Self::Remove => sum.wrapping_sub(amount),
        };
    }
}

impl Tally {
    /// All the records that count.
    pub(super) fn spans() -> Vec<Span> {
        vec![
            Span::all::<StoredBucket>(),
            Span::all::<StoredObject>(),
            Span::all::<Part>(),
            Span::all::<StoredUpload>(),
        ]
    }

    pub(super) fn held(&self, bucket: BucketId) -> Held {
        self.held.get(&bucket).copied().unwrap_or_default()
    }

    /// A record that cannot be read counts for nothing, whether it comes or goes.
    pub(super) fn count(&mut self, entry: Entry, sign: Sign) {
        let _ = match &entry.key {
            key if is_of::<StoredBucket>(key) => entry.try_into().map(|bucket| self.count_bucket(bucket, sign)),
            key if is_of::<StoredObject>(key) => entry.try_into().map(|object| self.count_object(&object, sign)),
            key if is_of::<Part>(key) => entry.try_into().map(|part| self.count_part(&part, sign)),
            key if is_of::<StoredUpload>(key) => entry.try_into().map(|upload| self.count_upload(&upload, sign)),
            _ => Ok(()),
        };
    }

    fn count_bucket(&mut self, bucket: Found<StoredBucket>, sign: Sign) {
        let id = bucket.id;
        if bucket.quota.is_some() {
            self.touched.insert(id);
        }
        let known = KnownBucket {
            namespace: bucket.namespace.clone(),
            quota: bucket.quota,
            revision: bucket.revision,
            name: bucket.key,
        };
        match sign {
            Sign::Add => self.buckets.insert(id, known),
            Sign::Remove => self.buckets.remove(&id),
        };
    }

    fn count_object(&mut self, object: &Found<StoredObject>, sign: Sign) {
        let is_listed = object.key.slot.is_latest() && !object.is_marker();
        self.change(object.key.bucket, sign, is_listed.into(), object.size);
        self.count_envelope(object.envelope(), sign);
    }

    fn count_part(&mut self, part: &Found<Part>, sign: Sign) {
        let upload = self.uploads.entry(part.upload()).or_default();
        sign.apply(&mut upload.bytes, part.size);
        if let Some(bucket) = upload.bucket {
            self.change(bucket, sign, 0, part.size);
        }
        self.forget_if_over(part.upload());
    }

    fn count_upload(&mut self, upload: &Found<StoredUpload>, sign: Sign) {
        let (bucket, _, id) = upload.key;
        let open = self.uploads.entry(id).or_default();
        open.bucket = (sign == Sign::Add).then_some(bucket);
        let bytes = open.bytes;
        self.change(bucket, sign, 0, bytes);
        self.count_envelope(upload.envelope.as_ref(), sign);
        self.forget_if_over(id);
    }

    fn forget_if_over(&mut self, upload: UploadId) {
        if self.uploads.get(&upload) == Some(&OpenUpload::default()) {
            self.uploads.remove(&upload);
        }
    }

    fn count_envelope(&mut self, envelope: Option<&Envelope>, sign: Sign) {
        let Some((master, version)) = envelope.and_then(|envelope| envelope.master.as_ref()) else {
            return;
        };
        let key = (master.name().to_owned(), *version);
        let mut count = self.wrapped.remove(&key).unwrap_or(0);
        sign.apply(&mut count, 1);
        if count != 0 {
            self.wrapped.insert(key, count);
        }
    }

    fn change(&mut self, bucket: BucketId, sign: Sign, objects: u64, bytes: u64) {
        let held = self.held.entry(bucket).or_default();
        sign.apply(&mut held.objects, objects);
        sign.apply(&mut held.bytes, bytes);
        if *held == Held::default() {
            self.held.remove(&bucket);
        }
        if self.buckets.get(&bucket).is_some_and(|known| known.quota.is_some()) {
            self.touched.insert(bucket);
        }
    }
}
