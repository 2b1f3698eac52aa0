//! Clients that meet on one key, through different gateways.

use std::{collections::BTreeSet, time::Duration};

use futures::{TryStreamExt, future::join_all};
use parking_lot::Mutex;
use rand::{RngExt, SeedableRng, rngs::SmallRng};
use reweave_catalog::records::{Body, Extent, StoredObject, Stripe};
use reweave_control::JobKind;
use reweave_datapath::Origin;
use tokio::time::sleep;

use super::{client::Client, serve};
use crate::{harness::world::World, seeds, simulate};

const WRITERS: usize = 6;
const WRITES: usize = 12;

fn client(world: &World, seed: u64, number: usize) -> Client {
    Client {
        host: world.observer.named(&format!("client{number}")),
        bucket: "data".into(),
        rng: SmallRng::seed_from_u64(seed << 8 | number as u64),
    }
}

/// Some of its writes are markers, and it removes some again, which brings older versions back.
async fn write(mut client: Client, kept: &Mutex<BTreeSet<String>>) {
    for _ in 0..WRITES {
        let request = match client.rng.random_range(0..3) {
            0 => client.request("DELETE", "/key"),
            _ => client.request("PUT", "/key").body("bytes"),
        };
        let response = client.send(&request).await;
        let id = response.header("x-amz-version-id").unwrap();
        if client.rng.random_ratio(1, 3) {
            let removed = client.send(&client.of_version("DELETE", "key", id)).await;
            assert_eq!(removed.status, 204);
        } else {
            assert!(kept.lock().insert(id.into()));
        }
    }
}

async fn keep_listing(client: &mut Client, kept: &Mutex<BTreeSet<String>>) {
    loop {
        let before = kept.lock().clone();
        let size = client.rng.random_range(2..40);
        let pages = client.pages(size).await;
        assert!(
            pages[0]
                .iter()
                .enumerate()
                .all(|(place, entry)| entry.is_latest == (place == 0))
        );

        let ids = Vec::from_iter(pages.concat().into_iter().map(|entry| entry.id));
        let distinct = BTreeSet::from_iter(ids.iter().cloned());
        assert_eq!(distinct.len(), ids.len(), "a version was listed twice");
        assert!(before.is_subset(&distinct), "a listing missed a version");
    }
}

#[test]
fn writers_lose_no_version_and_each_listing_has_one_latest() {
    for seed in seeds(0..4) {
        simulate(seed, move || async move {
            let world = World::with_all_nodes("rs-2-1", &[2; 3], 16).await;
            let _gateways = serve(&world);
            let mut lister = client(&world, seed, WRITERS);
            lister.set("", "").await;
            lister.set_versioning("Enabled").await;

            let kept = Mutex::default();
            let writers = (0..WRITERS).map(|number| write(client(&world, seed, number), &kept));
            tokio::select! {
                biased;
                _ = join_all(writers) => {}
                () = keep_listing(&mut lister, &kept) => {}
            }
            let listed = lister.listing().await.into_iter().map(|entry| entry.id);
            assert_eq!(BTreeSet::from_iter(listed), kept.into_inner());
        });
    }
}

#[test]
fn of_a_lock_and_a_delete_in_a_race_exactly_one_succeeds() {
    let held = simulate(0, || async {
        let world = World::with_all_nodes("rs-2-1", &[2; 3], 16).await;
        let _gateways = serve(&world);
        let [mut holder, mut deleter] = [0, 1].map(|number| client(&world, 0, number));
        holder.set("", "").await;
        holder.set_versioning("Enabled").await;
        holder.enable_lock().await;

        let mut held = BTreeSet::new();
        for round in 0..60 {
            let put = holder.request("PUT", "/key").body("bytes");
            let written = holder.send(&put).await;
            let id = written.header("x-amz-version-id").unwrap();
            if round % 2 == 0 {
                holder.send(&put).await;
            }

            let lock = holder.hold("key", id, true);
            let delete = deleter.of_version("DELETE", "key", id);
            let soon = async |client: &mut Client, request| {
                sleep(Duration::from_millis(client.rng.random_range(0..6))).await;
                client.send(request).await.status
            };
            let statuses = tokio::join!(soon(&mut holder, &lock), soon(&mut deleter, &delete));
            let read = holder.send(&holder.of_version("GET", "key", id)).await.status;
            assert!([((200, 403), 200), ((404, 204), 404)].contains(&(statuses, read)));
            held.insert(read == 200);
        }
        held
    });
    assert_eq!(held.len(), 2, "one of them always won");
}

#[test]
fn a_read_follows_its_version_to_another_key_and_another_stripe() {
    simulate(0, || async {
        let world = World::with_all_nodes("rs-2-1", &[2; 3], 16).await;
        let gateways = serve(&world);
        let mut client = client(&world, 0, 0);
        client.set("", "").await;
        client.set("/key", "first").await;
        let catalog = world.observer.catalog();
        let seen = catalog.all::<StoredObject>().await.unwrap().remove(0);
        let Body::Inline(Extent { stripe, .. }) = seen.body else {
            panic!("{seen:?}")
        };

        client.set("/dead", &"x".repeat(60_000)).await;
        client.send(&client.request("DELETE", "/dead")).await;
        client.set_versioning("Enabled").await;
        client.set("/key", "second").await;
        drop(gateways);
        for _ in 0..60 {
            sleep(Duration::from_secs(20)).await;
            world.run(JobKind::Compact).await;
        }
        assert!(catalog.get::<Stripe>(&stripe).await.unwrap().is_none());

        let read = world.gateway("reader").read_from(Origin::Inline(seen.into()), 0..5);
        assert_eq!(read.try_collect::<Vec<_>>().await.unwrap().concat(), b"first");
    });
}
