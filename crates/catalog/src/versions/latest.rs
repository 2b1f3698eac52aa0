//! A key's latest version, and the writes that put another on top of it.

use reweave_types::random;

use super::{
    find::find_version,
    moves::{arrive, discard, latest_slot, leave},
};
use crate::{
    Answers, Batch, Catalog, CatalogError, Found, Read,
    records::{Body, ObjectKey, Slot, StoredBucket, StoredObject, Time, Version, VersionId, Versioning},
};

#[derive(Clone, Debug)]
pub struct Latest {
    key: ObjectKey,
    /// An object or a delete marker. `None` if the key has no version at all.
    pub version: Option<Found<StoredObject>>,
}

/// A new latest version, and what makes room for it.
#[derive(Clone, Debug)]
pub struct Push {
    key: ObjectKey,
    /// With its time, its id and its lock. Its body may still be changed for another of the same bytes.
    pub object: StoredObject,
    room: Batch,
}

impl Push {
    /// Its first write is the new version's.
    pub fn batch(&self) -> Batch {
        Batch::default().put(&self.key, &self.object).and(self.room.clone())
    }
}

impl Latest {
    /// For a caller that guesses, or has been told. If that is wrong, its commit fails.
    pub fn assumed(bucket: &StoredBucket, name: &str, version: Option<Found<StoredObject>>) -> Self {
        Self {
            key: ObjectKey::current(bucket.id, name),
            version,
        }
    }

    pub async fn read(catalog: &Catalog, bucket: &StoredBucket, name: &str) -> Result<Self, CatalogError> {
        let answers = catalog.read(&Self::reads(bucket, name)).await?;
        Self::from_answers(bucket, name, answers)
    }

    /// To go last in a call that reads other things too.
    pub fn reads(bucket: &StoredBucket, name: &str) -> Vec<Read> {
        let key = ObjectKey::current(bucket.id, name);
        let mut reads = vec![Read::record::<StoredObject>(&key)];
        if bucket.has_versions() {
            reads.push(Read::record::<StoredObject>(&key.at(Slot::Marker)));
        }
        reads
    }

    pub fn from_answers(bucket: &StoredBucket, name: &str, mut answers: Answers) -> Result<Self, CatalogError> {
        let current = answers.record()?;
        let marker = answers.record()?;
        Ok(Self::assumed(bucket, name, current.or(marker)))
    }

    /// What a GET would give.
    pub fn current(&self) -> Option<&Found<StoredObject>> {
        self.version.as_ref().filter(|version| !version.is_marker())
    }

    /// Makes `object` the latest version, as of now. It reads only while versioning is suspended.
    pub async fn push(
        &self,
        catalog: &Catalog,
        bucket: &StoredBucket,
        mut object: StoredObject,
    ) -> Result<Push, CatalogError> {
        object.modified = Time::now();
        object.version = self.next_version(bucket);
        if let Some(default) = bucket.lock().and_then(|lock| lock.default)
            && !object.is_marker()
        {
            object.lock.retention.get_or_insert(default.starting(object.modified));
        }

        let key = self.key.at(latest_slot(&object));
        let is_null = object.version.id() == VersionId::Null;
        let room = match &self.version {
            None => self.require_none(bucket),
            // Such a version has no lock, since a bucket with locks writes no `null` version.
            Some(old) if is_null && old.version.id() == VersionId::Null => discard(old, Some(&key)),
            Some(old) if is_null => supersede(old, &key, object.modified).and(self.drop_past_null(catalog).await?),
            Some(old) => supersede(old, &key, object.modified),
        };
        Ok(Push { key, object, room })
    }

    /// A delete that names no version. In a bucket with versions that is a new marker, which is returned too.
    pub async fn delete(
        &self,
        catalog: &Catalog,
        bucket: &StoredBucket,
    ) -> Result<(Batch, Option<VersionId>), CatalogError> {
        if !bucket.has_versions() {
            let removal = self.version.as_ref().map(|old| discard(old, None));
            return Ok((removal.unwrap_or_default(), None));
        }
        let push = self.push(catalog, bucket, StoredObject::new(0, [0; 16], Body::Marker));
        let push = push.await?;
        Ok((push.batch(), Some(push.object.version.id())))
    }

    fn next_version(&self, bucket: &StoredBucket) -> Version {
        let Some(versioning) = bucket.versioning() else {
            return Version::default();
        };
        Version {
            rank: self
                .version
                .as_ref()
                .map_or(0, |old| old.version.rank.saturating_add(1)),
            random: (versioning == Versioning::Enabled).then(random),
            superseded: None,
        }
    }

    fn require_none(&self, bucket: &StoredBucket) -> Batch {
        let no_object = Batch::default().expect::<StoredObject>(&self.key, None);
        if !bucket.has_versions() {
            return no_object;
        }
        no_object.expect::<StoredObject>(&self.key.at(Slot::Marker), None)
    }

    /// One that has become the latest since is passed over. The commit then fails, since the latest has changed.
    async fn drop_past_null(&self, catalog: &Catalog) -> Result<Batch, CatalogError> {
        let null = find_version(catalog, self.key.bucket, &self.key.name, &VersionId::Null).await?;
        let is_other = |null: &Found<StoredObject>| {
            let superseded = self.version.as_ref().map(|old| Slot::Past(old.version.rank));
            !null.key.slot.is_latest() && Some(null.key.slot) != superseded
        };
        let removal = null.filter(is_other).map(|null| discard(&null, None));
        Ok(removal.unwrap_or_default())
    }
}

/// Moves the latest version into the past, for a new one that is written at `successor`.
fn supersede(old: &Found<StoredObject>, successor: &ObjectKey, now: Time) -> Batch {
    let key = old.key.at(Slot::Past(old.version.rank));
    let mut past = old.record.clone();
    past.version.superseded = Some(now);
    leave(old, Some(successor))
        .expect::<StoredObject>(&key, None)
        .and(arrive(&key, &past))
}
