//! Clients that write, read and delete, and the map that says what they must find.

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use futures::TryStreamExt;
use parking_lot::Mutex;
use rand::{Rng, RngExt, SeedableRng, rngs::SmallRng};
use reweave_catalog::{Batch, records::Garbage};
use reweave_datapath::{DataError, Gateway};
use reweave_types::BlobId;

use tokio_util::task::AbortOnDropHandle;

use crate::{
    network::Host,
    world::{World, connect},
};

/// The bytes of every acknowledged blob that has not been deleted, in the order of their acknowledgement.
#[derive(Default)]
pub(crate) struct Model {
    pub(crate) blobs: BTreeMap<usize, (BlobId, Arc<Vec<u8>>)>,
    pub(crate) acknowledged: usize,
    pub(crate) reads: usize,
    /// The catalogue is sound, so reads must be right.
    pub(crate) trusted: bool,
}

pub(crate) async fn read(gateway: &Gateway, blob: BlobId, range: std::ops::Range<usize>) -> Result<Vec<u8>, DataError> {
    let (mut pieces, mut bytes) = (
        std::pin::pin!(gateway.read(blob, range.start as u64..range.end as u64)),
        Vec::new(),
    );
    while let Some(piece) = pieces.try_next().await? {
        bytes.extend(piece);
        // Long enough for compaction to take a stripe away.
        tokio::time::sleep(Duration::from_secs(if reweave_types::random::<u8>() < 8 {
            12
        } else {
            0
        }))
        .await;
    }
    Ok(bytes)
}

/// Two clients on each of two gateways.
pub(crate) fn start(world: &World, model: &Arc<Mutex<Model>>, rng: &mut SmallRng) -> Vec<AbortOnDropHandle<()>> {
    let mut clients = Vec::new();
    for name in ["gateway0", "gateway1"] {
        let ((catalog, peers), host) = (
            connect(&world.observer, name),
            Host {
                name: name.into(),
                ..world.observer.clone()
            },
        );
        let gateway = Gateway::new(name, catalog, peers);
        let mut client = || tokio::spawn(run(host.clone(), gateway.clone(), model.clone(), rng.random()));
        clients.extend([client(), client()].map(AbortOnDropHandle::new));
    }
    clients
}

/// A request may fail while there are faults. It may never give wrong bytes.
async fn run(host: Host, gateway: Gateway, model: Arc<Mutex<Model>>, seed: u64) {
    let (catalog, mut rng) = (connect(&host, &host.name).0, SmallRng::seed_from_u64(seed));
    loop {
        let pause = if rng.random_ratio(1, 3) { 6000 } else { 20 };
        tokio::time::sleep(Duration::from_millis(rng.random_range(0..pause))).await;
        let chosen = {
            let blobs = &model.lock().blobs;
            blobs
                .iter()
                .nth(rng.random_range(0..blobs.len().max(1)))
                .map(|(&number, blob)| (number, blob.clone()))
        };
        match (rng.random_range(0..8), chosen) {
            (0 | 1, Some((number, (blob, _)))) => {
                model.lock().blobs.remove(&number);
                let _ = catalog.commit(Batch::default().discard(Garbage::Blob(blob))).await;
            }
            (2..=4, Some((_, (blob, bytes)))) => {
                let start = rng.random_range(0..bytes.len());
                let range = start..rng.random_range(start..=bytes.len());
                if let Ok(got) = read(&gateway, blob, range.clone()).await {
                    assert!(got == bytes[range] || !model.lock().trusted, "a read gave wrong bytes");
                    model.lock().reads += 1;
                }
            }
            _ => {
                let most = if rng.random_ratio(1, 6) { 120_000 } else { 6000 };
                let mut bytes = vec![0; rng.random_range(1..most)];
                rng.fill_bytes(&mut bytes);
                let upload = async {
                    let mut writer = gateway.write(bytes.len() as u64).await.ok()?;
                    writer.write(&bytes).await.ok()?;
                    // A slow client, or a gateway that is paused before it has recorded its extents.
                    let (seconds, paused) = (if rng.random_ratio(1, 10) { 10 } else { 0 }, rng.random_bool(0.5));
                    for _ in 0..seconds {
                        tokio::time::sleep(Duration::from_secs(1)).await;
                        if !paused {
                            writer.relieve().await.ok()?;
                        }
                    }
                    let blob = writer.finish().await.ok()?;
                    catalog.commit(blob.claim()).await.ok()?.map(|_| blob)
                };
                if let Some(blob) = upload.await {
                    let model = &mut *model.lock();
                    model.acknowledged += 1;
                    model.blobs.insert(model.acknowledged, (blob.id, bytes.into()));
                    blob.claimed();
                }
            }
        }
    }
}
