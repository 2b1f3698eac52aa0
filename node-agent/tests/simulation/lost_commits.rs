//! The catalogue loses its last commits, as when a standby that missed them is promoted. The gateways are not told.

use std::{collections::BTreeSet, time::Duration};

use rand::{RngExt, SeedableRng, rngs::SmallRng};
use reweave_catalog::{
    Revision,
    records::{Hold, Stripe},
};
use reweave_datapath::Gateway;
use reweave_types::StripeId;
use tokio::time::sleep;

use crate::{
    harness::{clients::GATEWAYS, objects::Objects, world::World},
    seeds, simulate,
};

/// Long enough for the coordinator to have looked at everything.
const NOTICE: Duration = Duration::from_secs(10);

/// Enough to open a few stripes.
async fn upload(objects: &mut Objects, gateways: &[Gateway], rng: &mut SmallRng) {
    for gateway in gateways.iter().cycle().take(8) {
        let len = rng.random_range(1..20_000);
        objects.put(gateway, len, rng).await.unwrap();
    }
}

async fn stripes(objects: &Objects) -> BTreeSet<StripeId> {
    let all = objects.catalog.all::<Stripe>().await.unwrap();
    all.iter().map(|stripe| stripe.key).collect()
}

async fn story(seed: u64, reaches_archive: bool) {
    let rng = &mut SmallRng::seed_from_u64(seed);
    let mut world = World::with_all_nodes("rs-2-1", &[1; 4], 3).await;
    let gateways = GATEWAYS.map(|name| world.gateway(name));
    let mut objects = Objects::new(&world).await;
    upload(&mut objects, &gateways, rng).await;
    sleep(NOTICE).await;
    world.observer.network.lock().catalog.feed_is_stalled = !reaches_archive;

    // The standby stops somewhere in the first of these uploads.
    let safe: BTreeSet<String> = objects.stored.keys().cloned().collect();
    let lag = Duration::from_millis(rng.random_range(0..20));
    let standby = async {
        sleep(lag).await;
        Revision(world.observer.network.lock().catalog.revision)
    };
    let (replicated, ()) = tokio::join!(standby, upload(&mut objects, &gateways, rng));
    for gateway in &gateways {
        assert_eq!(objects.unreadable_through(gateway).await, BTreeSet::new());
    }
    sleep(NOTICE).await;
    let known = stripes(&objects).await;

    world.observer.network.lock().catalog.go_back_to(replicated);
    let forgotten = &known - &stripes(&objects).await;
    let lost = objects.unreadable(&world).await;
    assert!(!lost.is_empty() && lost.is_disjoint(&safe));

    upload(&mut objects, &gateways, rng).await;
    for gateway in &gateways {
        assert_eq!(objects.unreadable_through(gateway).await, lost);
    }
    let now = stripes(&objects).await;
    let is_counted_again = |old: &StripeId| now.iter().any(|new| new.ordinal() == old.ordinal());
    assert!(forgotten.iter().any(is_counted_again));
    assert!(forgotten.is_disjoint(&now));

    sleep(NOTICE).await;
    assert!(objects.catalog.get::<Hold>(&()).await.unwrap().is_some());
    assert!(world.coordinators[0].is_finished(), "it went on with its caches");

    // The forgotten stripes' files lie beside the new ones, and a repair must not take one for the other.
    world.replace_coordinator().await;
    world.replace_disk(rng.random_range(0..4));
    world.end_faults().await;
    assert_eq!(world.settle().await, 0);
    for gateway in &gateways {
        assert_eq!(objects.unreadable_through(gateway).await, lost);
    }
}

#[test]
fn no_stripe_is_taken_for_one_that_the_catalogue_has_forgotten() {
    for seed in seeds(0..8) {
        simulate(seed, move || story(seed, seed.is_multiple_of(2)));
    }
}
