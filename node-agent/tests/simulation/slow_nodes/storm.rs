//! Slow nodes, disks and links that come and go among busy clients. Nothing may be lost, and no space may leak.

use std::{sync::Arc, time::Duration};

use parking_lot::Mutex;
use rand::{RngExt, SeedableRng, rngs::SmallRng, seq::IndexedRandom};
use reweave_catalog::{
    Batch, Catalog,
    records::{BlobPage, Detour, Garbage, StoredObject, Stripe},
};
use tokio::time::sleep;

use crate::{
    harness::{
        clients::{self, Model},
        limps::Limp,
        shape::ClusterShape,
        world::World,
    },
    seeds, simulate,
};

const LIMPS: usize = 5;

/// Returns how many detours there were when the faults ended.
async fn run(seed: u64) -> usize {
    let mut rng = SmallRng::seed_from_u64(seed);
    let ClusterShape { code, racks } = ClusterShape::for_seed(seed);
    let mut world = World::with_all_nodes(code, racks, 3).await;
    let catalog = world.observer.catalog();
    let model = Arc::new(Mutex::new(Model {
        trusted: true,
        ..Model::default()
    }));

    let clients = clients::start(&world, &model, &mut rng);
    for _ in 0..LIMPS {
        if rng.random_ratio(1, 3) {
            world.end_faults().await;
        }
        Limp::any(&mut rng).start(&world, rng.random_range(0..world.disks.len()));
        let longest = *[300, 3000, 12_000].choose(&mut rng).unwrap();
        sleep(Duration::from_millis(rng.random_range(0..longest))).await;
    }
    let detours = catalog.all::<Detour>().await.unwrap().len();
    world.end_faults().await;
    for client in clients {
        client.abort();
        assert!(client.await.is_err_and(|ended| ended.is_cancelled()), "a client failed");
    }

    let reader = world.gateway("reader");
    let blobs = std::mem::take(&mut model.lock().blobs);
    for (number, blob) in blobs {
        let got = clients::read(&catalog, &reader, blob.id, 0..blob.bytes.len()).await;
        assert!(got.unwrap() == blob.bytes, "blob {number} differs");
    }

    // A small object's commit goes on after its client has gone.
    sleep(Duration::from_secs(1)).await;
    delete_all(&catalog).await;
    for waited in 0.. {
        let stripes = catalog.all::<Stripe>().await.unwrap();
        let detours = catalog.all::<Detour>().await.unwrap().len();
        let files = Vec::from_iter(world.disks.iter().flat_map(|disk| disk.chunks()));
        if stripes.len() + detours + files.len() == 0 {
            break;
        }
        assert!(
            waited < 200,
            "{stripes:?}, {detours} detours and {files:?} stay after {:?}",
            world.control.jobs().last()
        );
        sleep(Duration::from_secs(3)).await;
    }
    detours
}

/// Also those whose clients were cut off before they heard of their success.
async fn delete_all(catalog: &Catalog) {
    // Compaction may move a small object meanwhile.
    while let objects @ [_, ..] = &catalog.all::<StoredObject>().await.unwrap()[..] {
        for object in objects {
            let removal = Batch::default().remove(object).and(object.remains());
            catalog.commit(removal).await.unwrap();
        }
    }
    for page in catalog.all::<BlobPage>().await.unwrap() {
        let removal = Batch::default().discard(Garbage::Blob(page.blob()));
        catalog.commit(removal).await.unwrap();
    }
}

#[test]
fn slow_nodes_lose_nothing_and_leak_no_space() {
    let seeds = seeds(0..7);
    let detours: usize = seeds.clone().map(|seed| simulate(seed, move || run(seed))).sum();
    println!("{} seeds, {detours} detours", seeds.clone().count());
    assert!(detours > 0 || seeds.count() < 7);
}
