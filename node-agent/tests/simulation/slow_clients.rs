//! Slow clients, by the simulated clock.

use std::time::Duration;

use futures::TryStreamExt;
use rand::{SeedableRng, rngs::SmallRng};
use tokio::{
    task::JoinSet,
    time::{Instant, sleep},
};

use crate::{
    harness::{objects::Objects, world::World},
    simulate,
};

const LARGE_BYTES: usize = 5 << 20;
const SLOW_CLIENTS: usize = 150;
const BYTES_PER_SECOND: f64 = 30_000.0;

async fn quick_beside_slow() {
    let rng = &mut SmallRng::seed_from_u64(0);
    let world = World::with_all_nodes("rs-6-3", &[3; 3], 256).await;
    let mut objects = Objects::new(&world).await;
    let gateway = world.gateway("gateway0");
    let key = objects.put(&gateway, LARGE_BYTES, rng).await.unwrap();
    let large = objects.stored[&key].id;

    let mut downloads = JoinSet::new();
    for _ in 0..SLOW_CLIENTS {
        let gateway = gateway.clone();
        let take = async |piece: bytes::Bytes| {
            sleep(Duration::from_secs_f64(piece.len() as f64 / BYTES_PER_SECOND)).await;
            drop(piece);
            Ok(())
        };
        downloads.spawn(async move { gateway.read(large, 0..LARGE_BYTES as u64).try_for_each(take).await });
    }

    for _ in 0..8 {
        sleep(Duration::from_secs(5)).await;
        let began = Instant::now();
        let key = objects.put(&gateway, 1000, rng).await.unwrap();
        let blob = &objects.stored[&key];
        let pieces: Vec<_> = gateway.read(blob.id, 0..1000).try_collect().await.unwrap();
        assert_eq!(pieces.concat(), blob.bytes);
        let took = began.elapsed();
        assert!(took < Duration::from_millis(200), "it took {took:?}");
    }
    assert!(downloads.try_join_next().is_none(), "a slow download was cut off");
}

#[test]
fn slow_downloads_hold_up_no_quick_request() {
    simulate(0, quick_beside_slow);
}
