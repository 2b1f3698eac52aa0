//! Named objects, for the stories in which nothing changes but what they change themselves.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
};

use futures::TryStreamExt;
use rand::{Rng, rngs::SmallRng};
use reweave_catalog::{
    Batch, Catalog, Rider,
    records::{Body, Bucket, ObjectKey, StoredObject},
};
use reweave_datapath::{DataError, Gateway, Naming, Origin};
use reweave_types::{BlobId, BucketId};

use super::world::World;

const BUCKET: &str = "data";

/// What was stored.
pub(crate) struct Blob {
    pub(crate) id: BlobId,
    pub(crate) bytes: Vec<u8>,
}

/// A small object that is known by the blob that it would have had.
pub(crate) fn small_key(id: BlobId) -> ObjectKey {
    ObjectKey::current(BucketId(0), &id.to_string())
}

/// Where the bytes are of a blob, or of the small object that stands for it.
pub(crate) async fn origin(catalog: &Catalog, key: &ObjectKey, id: BlobId) -> Result<Origin, DataError> {
    Ok(match catalog.get::<StoredObject>(key).await? {
        Some(object) => match object.body {
            Body::Blob(blob) => Origin::Blob(blob),
            _ => Origin::Inline(Arc::new(object)),
        },
        None => Origin::Blob(id),
    })
}

/// What puts a small object.
pub(crate) fn namer(key: ObjectKey) -> impl Fn(reweave_catalog::records::Extent) -> Rider {
    move |extent| {
        let object = StoredObject::new(extent.len.into(), [0; 16], Body::Inline(extent));
        Rider::new(Batch::default().create(&key, &object))
    }
}

pub(crate) struct Objects {
    pub(crate) catalog: Catalog,
    bucket: Bucket,
    pub(crate) stored: BTreeMap<String, Blob>,
    made: usize,
    /// Every other object that is one piece gets no blob, but a record like a small upload's.
    pub(crate) has_small_ones: bool,
}

impl Objects {
    pub(crate) async fn new(world: &World) -> Self {
        let catalog = world.observer.catalog();
        let bucket = Bucket::new(String::new(), String::new(), String::new());
        let batch = Batch::default().put(&BUCKET.to_owned(), &bucket);
        catalog.commit(batch).await.unwrap();
        Self {
            catalog,
            bucket,
            stored: BTreeMap::new(),
            made: 0,
            has_small_ones: false,
        }
    }

    /// Returns its key.
    pub(crate) async fn put(&mut self, gateway: &Gateway, len: usize, rng: &mut SmallRng) -> Result<String, DataError> {
        let mut bytes = vec![0; len];
        rng.fill_bytes(&mut bytes);
        let mut writer = gateway.write(len as u64).await?;
        writer.write(&bytes).await?;
        let key = format!("o{:04}", self.made);
        let record_key = ObjectKey::current(self.bucket.id, &key);
        let (blob, naming) = if self.has_small_ones && self.made.is_multiple_of(2) {
            writer.finish_named(namer(record_key.clone())).await?
        } else {
            (writer.finish().await?, Naming::Untried)
        };
        self.made += 1;
        if !matches!(naming, Naming::Committed(_)) {
            let object = StoredObject::new(blob.len, [0; 16], Body::Blob(blob.id));
            self.catalog
                .commit(blob.claim().put(&record_key, &object))
                .await?
                .unwrap();
        }
        self.stored.insert(key.clone(), Blob { id: blob.id, bytes });
        blob.claimed();
        Ok(key)
    }

    pub(crate) async fn delete(&mut self, key: &str) {
        let record_key = ObjectKey::current(self.bucket.id, key);
        // Compaction may move a small one meanwhile.
        while let Some(object) = self.catalog.get::<StoredObject>(&record_key).await.unwrap() {
            let batch = Batch::default().remove(&object).and(object.remains());
            self.catalog.commit(batch).await.unwrap();
        }
        self.stored.remove(key);
    }

    /// Reads them all through a new gateway. Even a read that fails must give no wrong byte before it does.
    pub(crate) async fn unreadable(&self, world: &World) -> BTreeSet<String> {
        self.unreadable_through(&world.gateway("reader")).await
    }

    pub(crate) async fn unreadable_through(&self, gateway: &Gateway) -> BTreeSet<String> {
        let mut failed = BTreeSet::new();
        for (key, Blob { id, bytes }) in &self.stored {
            let mut got = Vec::new();
            let gather = |piece: bytes::Bytes| {
                got.extend(piece);
                async { Ok(()) }
            };
            let origin = origin(&self.catalog, &ObjectKey::current(self.bucket.id, key), *id)
                .await
                .unwrap();
            match gateway
                .read_from(origin, 0..bytes.len() as u64)
                .try_for_each(gather)
                .await
            {
                Ok(()) => assert_eq!(got.len(), bytes.len()),
                Err(_) => {
                    failed.insert(key.clone());
                }
            }
            assert!(bytes.starts_with(&got), "{key} was read with wrong bytes");
        }
        failed
    }
}
