//! Named objects, for the stories in which nothing changes but what they change themselves.

use std::collections::{BTreeMap, BTreeSet};

use futures::TryStreamExt;
use rand::{Rng, rngs::SmallRng};
use reweave_catalog::{
    Batch, Catalog,
    records::{Attributes, Bucket, Content, Object, Time},
};
use reweave_datapath::{DataError, Gateway};
use reweave_types::BlobId;

use super::world::World;

const BUCKET: &str = "data";

/// What was stored.
pub(crate) struct Blob {
    pub(crate) id: BlobId,
    pub(crate) bytes: Vec<u8>,
}

pub(crate) struct Objects {
    pub(crate) catalog: Catalog,
    bucket: Bucket,
    pub(crate) stored: BTreeMap<String, Blob>,
    made: usize,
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
        }
    }

    /// Returns its key.
    pub(crate) async fn put(&mut self, gateway: &Gateway, len: usize, rng: &mut SmallRng) -> Result<String, DataError> {
        let mut bytes = vec![0; len];
        rng.fill_bytes(&mut bytes);
        let mut writer = gateway.write(len as u64).await?;
        writer.write(&bytes).await?;
        let blob = writer.finish().await?;

        let key = format!("o{:04}", self.made);
        self.made += 1;
        let object = Object {
            size: blob.len,
            md5: [0; 16],
            modified: Time(0),
            checksum: None,
            attributes: Attributes::default(),
            content: Content::Blob(blob.id),
        };
        let batch = blob.claim().put(&(self.bucket.id, key.clone()), &object);
        self.catalog.commit(batch).await?.unwrap();
        self.stored.insert(key.clone(), Blob { id: blob.id, bytes });
        blob.claimed();
        Ok(key)
    }

    pub(crate) async fn delete(&mut self, key: &str) {
        let record_key = (self.bucket.id, key.into());
        let object = self.catalog.get::<Object>(&record_key).await.unwrap().unwrap();
        let batch = Batch::default().remove(&object).and(object.remains());
        self.catalog.commit(batch).await.unwrap().unwrap();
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
            match gateway.read(*id, 0..bytes.len() as u64).try_for_each(gather).await {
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
