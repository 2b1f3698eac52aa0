//! The writes by which a version's record leaves a slot, or comes to one.

use crate::{
    Batch, Found, Record,
    records::{Body, NamePage, ObjectKey, Signpost, Slot, StoredObject, VersionId},
};

pub(super) fn signpost_key(key: &ObjectKey, id: &VersionId) -> <Signpost as Record>::Key {
    (key.bucket, key.name.clone(), id.to_string())
}

/// The signpost that a version needs in this slot.
fn signpost(key: &ObjectKey, object: &StoredObject) -> Option<<Signpost as Record>::Key> {
    let id = object.version.id();
    matches!(key.slot, Slot::Past(rank) if rank != id.likely_rank()).then(|| signpost_key(key, &id))
}

/// The slot in which it stands while it is the latest.
pub(super) fn latest_slot(object: &StoredObject) -> Slot {
    if object.is_marker() {
        Slot::Marker
    } else {
        Slot::Current
    }
}

/// Requires it to be as it was read, and deletes its record, unless the same commit writes `refilled` in that place.
pub(super) fn leave(version: &Found<StoredObject>, refilled: Option<&ObjectKey>) -> Batch {
    let mut batch = Batch::default().unchanged(version);
    if refilled != Some(&version.key) {
        batch = batch.delete::<StoredObject>(&version.key);
    }
    match signpost(&version.key, version) {
        Some(signpost) => batch.delete::<Signpost>(&signpost),
        None => batch,
    }
}

/// The same for a version that goes for good, with its bytes.
pub(super) fn discard(version: &Found<StoredObject>, refilled: Option<&ObjectKey>) -> Batch {
    leave(version, refilled).and(version.remains())
}

/// For a version that [`leave`]s another slot in the same commit.
pub(super) fn arrive(key: &ObjectKey, object: &StoredObject) -> Batch {
    let mut batch = Batch::default().put(key, object);
    if let Some(signpost) = signpost(key, object) {
        batch = batch.put(&signpost, &Signpost(object.version.rank));
    }
    match object.body {
        Body::Inline(extent) => batch.and(NamePage::link_moved(extent.stripe, key)),
        _ => batch,
    }
}
