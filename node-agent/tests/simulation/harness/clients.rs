//! Clients that write, read and delete, and the map that says what they must find.

use std::{collections::BTreeMap, ops::Range, pin::pin, sync::Arc, time::Duration};

use futures::TryStreamExt;
use parking_lot::Mutex;
use rand::{Rng, RngExt, SeedableRng, rngs::SmallRng};
use reweave_catalog::{
    Batch, Catalog,
    records::{Garbage, StoredObject},
};
use reweave_datapath::{DataError, Gateway, Naming, Origin};
use reweave_types::{BlobId, random};
use tokio::time::sleep;
use tokio_util::task::AbortOnDropHandle;

use super::{
    objects::{Blob, namer, origin, small_key},
    world::World,
};

pub(crate) const GATEWAYS: [&str; 2] = ["gateway0", "gateway1"];
const CLIENTS_PER_GATEWAY: usize = 2;

/// The bytes of every acknowledged blob that has not been deleted, in the order of their acknowledgement.
#[derive(Default)]
pub(crate) struct Model {
    pub(crate) blobs: BTreeMap<usize, Arc<Blob>>,
    /// An earlier state of the catalogue may still have these.
    pub(crate) deleted: Vec<Arc<Blob>>,
    pub(crate) acknowledged: usize,
    pub(crate) reads: usize,
    /// The catalogue is sound, so reads must be right.
    pub(crate) trusted: bool,
}

/// Its requests may fail while there are faults. They may never give wrong bytes.
struct Client {
    catalog: Catalog,
    gateway: Gateway,
    model: Arc<Mutex<Model>>,
    rng: SmallRng,
}

pub(crate) fn start(world: &World, model: &Arc<Mutex<Model>>, rng: &mut SmallRng) -> Vec<AbortOnDropHandle<()>> {
    let mut tasks = Vec::new();
    for name in GATEWAYS {
        let gateway = world.gateway(name);
        for _ in 0..CLIENTS_PER_GATEWAY {
            let client = Client {
                catalog: world.observer.named(name).catalog(),
                gateway: gateway.clone(),
                model: model.clone(),
                rng: SmallRng::seed_from_u64(rng.random()),
            };
            tasks.push(AbortOnDropHandle::new(tokio::spawn(client.run())));
        }
    }
    tasks
}

pub(crate) async fn read(
    catalog: &Catalog,
    gateway: &Gateway,
    blob: BlobId,
    range: Range<usize>,
) -> Result<Vec<u8>, DataError> {
    let origin = origin(catalog, &small_key(blob), blob).await?;
    let mut pieces = pin!(gateway.read_from(origin, range.start as u64..range.end as u64));
    let mut bytes = Vec::new();
    while let Some(piece) = pieces.try_next().await? {
        bytes.extend(piece);
        // Long enough for compaction to take a stripe away.
        let pause = if random::<u8>() < 8 { 12 } else { 0 };
        sleep(Duration::from_secs(pause)).await;
    }
    Ok(bytes)
}

impl Client {
    async fn run(mut self) {
        loop {
            let longest_pause = if self.rng.random_ratio(1, 3) { 6000 } else { 20 };
            sleep(Duration::from_millis(self.rng.random_range(0..longest_pause))).await;

            let chosen = self.choose_blob();
            match (self.rng.random_range(0..9), chosen) {
                (0 | 1, Some((number, blob))) => self.delete(number, &blob).await,
                (2..=4, Some((_, blob))) => self.read_part(&blob).await,
                (5, Some((_, blob))) => self.copy_part(&blob).await,
                _ => self.write().await,
            }
        }
    }

    /// With its number in the model.
    fn choose_blob(&mut self) -> Option<(usize, Arc<Blob>)> {
        let blobs = &self.model.lock().blobs;
        let position = self.rng.random_range(0..blobs.len().max(1));
        let (&number, blob) = blobs.iter().nth(position)?;
        Some((number, blob.clone()))
    }

    async fn delete(&self, number: usize, blob: &Blob) {
        {
            let model = &mut *self.model.lock();
            model.deleted.extend(model.blobs.remove(&number));
        }
        let removal = match self.catalog.get::<StoredObject>(&small_key(blob.id)).await {
            Ok(Some(object)) => Batch::default().remove(&object).and(object.remains()),
            _ => Batch::default().discard(Garbage::Blob(blob.id)),
        };
        let _ = self.catalog.commit(removal).await;
    }

    async fn copy_part(&mut self, blob: &Blob) {
        let start = self.rng.random_range(0..blob.bytes.len());
        let end = self.rng.random_range(start + 1..=blob.bytes.len());
        let copy = async {
            let origin: Origin = origin(&self.catalog, &small_key(blob.id), blob.id).await.ok()?;
            let written = self
                .gateway
                .share(vec![(origin, start as u64..end as u64)], || ())
                .await
                .ok()?;
            self.catalog.commit(written.claim()).await.ok()?.map(|_| written)
        };
        if let Some(written) = copy.await {
            self.acknowledge(written.id, blob.bytes[start..end].to_vec());
            written.claimed();
        }
    }

    fn acknowledge(&self, id: BlobId, bytes: Vec<u8>) {
        let model = &mut *self.model.lock();
        model.acknowledged += 1;
        model.blobs.insert(model.acknowledged, Arc::new(Blob { id, bytes }));
    }

    async fn read_part(&mut self, blob: &Blob) {
        let start = self.rng.random_range(0..blob.bytes.len());
        let end = self.rng.random_range(start..=blob.bytes.len());
        if let Ok(got) = read(&self.catalog, &self.gateway, blob.id, start..end).await {
            let mut model = self.model.lock();
            assert!(
                got == blob.bytes[start..end] || !model.trusted,
                "a read gave wrong bytes"
            );
            model.reads += 1;
        }
    }

    async fn write(&mut self) {
        let most = if self.rng.random_ratio(1, 6) { 120_000 } else { 6000 };
        let mut bytes = vec![0; self.rng.random_range(1..most)];
        self.rng.fill_bytes(&mut bytes);
        if let Some(id) = self.upload(&bytes).await {
            self.acknowledge(id, bytes);
        }
    }

    /// `None` unless it is acknowledged.
    async fn upload(&mut self, bytes: &[u8]) -> Option<BlobId> {
        let mut writer = self.gateway.write(bytes.len() as u64).await.ok()?;
        writer.write(bytes).await.ok()?;

        // A slow client, or a gateway that is paused before it has recorded its extents.
        let seconds = if self.rng.random_ratio(1, 10) { 10 } else { 0 };
        let gateway_is_paused = self.rng.random_bool(0.5);
        for _ in 0..seconds {
            sleep(Duration::from_secs(1)).await;
            if !gateway_is_paused {
                writer.relieve().await.ok()?;
            }
        }

        let is_small = self.rng.random() && self.gateway.stores_second_version().await.ok()?;
        let id = BlobId::random();
        let (written, naming) = if is_small {
            writer.finish_named(namer(small_key(id))).await.ok()?
        } else {
            (writer.finish().await.ok()?, Naming::Untried)
        };
        if let Naming::Committed(_) = naming {
            return Some(id);
        }
        self.catalog.commit(written.claim()).await.ok()??;
        let id = written.id;
        written.claimed();
        Some(id)
    }
}
