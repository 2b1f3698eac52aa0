//! Raising the format, and sealing the keys that were stored before it.

use std::{sync::Arc, time::Duration};

use rand::{SeedableRng, rngs::SmallRng};
use reweave_catalog::{
    Batch, Keyring,
    records::{Cluster, Format, Node, Settings, StoredKey, StoredSecret},
};
use reweave_control::{KeySpec, establish};
use reweave_datapath::{PeerService, Peers, net::Listener};
use reweave_types::RootKey;
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    time::sleep,
};
use tokio_util::task::AbortOnDropHandle;

use crate::{
    harness::{objects::Objects, world::World},
    seeds, simulate,
};

/// Longer than a node may be silent before it is repaired.
const LONG: Duration = Duration::from_secs(40);
/// A frame that holds `Err(Fault::Refused(""))`.
const REFUSAL: [u8; 7] = [3, 0, 0, 0, 1, 3, 0];

/// With no coordinator.
async fn in_first_format(racks: &[usize]) -> World {
    let mut world = World::with_all_nodes("rs-2-1", racks, 2).await;
    world.coordinators.clear();
    let cluster = Cluster {
        id: world.cluster,
        settings: world.settings.clone(),
    };
    let batch = Batch::default().put(&(), &cluster);
    world.observer.catalog().commit(batch).await.unwrap();
    world
}

async fn format(world: &World) -> Format {
    world.observer.catalog().format().await.unwrap().unwrap()
}

/// Stands in for an agent of the first release, which refuses a request that it does not know.
fn run_old_program(world: &mut World, node: usize) -> AbortOnDropHandle<()> {
    world.cut_power(node);
    let mut port = world.observer.named(&world.name(node)).listen();
    AbortOnDropHandle::new(tokio::spawn(async move {
        while let Ok(mut connection) = port.next().await {
            let _ = connection.read_u32().await;
            let _ = connection.write_all(&REFUSAL).await;
        }
    }))
}

/// The node has no volume meanwhile.
fn run_with_keyring(world: &mut World, node: usize, keyring: &Keyring) -> AbortOnDropHandle<()> {
    world.cut_power(node);
    let host = world.observer.named(&world.name(node));
    let service = PeerService::new(&host.name, Peers::new(Arc::new(host.clone())));
    AbortOnDropHandle::new(tokio::spawn(service.with_keyring(keyring).serve(host.listen())))
}

#[test]
fn the_format_waits_for_an_old_program_for_a_silent_node_with_chunks_and_for_the_user() {
    simulate(0, || async {
        let mut world = in_first_format(&[1; 3]).await;
        let mut objects = Objects::new(&world).await;
        let mut rng = SmallRng::seed_from_u64(0);
        objects.put(&world.gateway("gateway0"), 9000, &mut rng).await.unwrap();

        let old = run_old_program(&mut world, 1);
        world.replace_coordinator().await;
        sleep(LONG).await;
        assert_eq!(world.control.format().waits_for, ["node r2n1 runs an older Reweave"]);

        drop(old);
        sleep(LONG).await;
        assert_eq!(world.control.format().waits_for, ["node r2n1 does not answer"]);

        world.control.hold_format(true);
        world.boot(1).await;
        sleep(LONG).await;
        assert!(world.control.format().waits_for.is_empty());
        assert_eq!(format(&world).await, Format::V1);

        // That the node has once run the new program counts for nothing.
        let old = run_old_program(&mut world, 1);
        sleep(Duration::from_secs(1)).await;
        world.control.hold_format(false);
        sleep(LONG).await;
        assert_eq!(format(&world).await, Format::V1);

        drop(old);
        world.boot(1).await;
        sleep(Duration::from_secs(10)).await;
        assert_eq!(format(&world).await, Format::V2);
        assert_eq!(world.control.format().in_use, 2);
        assert!(objects.unreadable(&world).await.is_empty());
    });
}

#[test]
fn the_format_waits_for_a_first_node() {
    simulate(0, || async {
        let mut world = in_first_format(&[1; 3]).await;
        let catalog = world.observer.catalog();
        (0..3).for_each(|node| world.cut_power(node));
        for node in catalog.all::<Node>().await.unwrap() {
            catalog.commit(Batch::default().remove(&node)).await.unwrap();
        }
        world.replace_coordinator().await;
        sleep(LONG).await;
        assert_eq!(world.control.format().waits_for, ["no node has joined yet"]);

        world.boot(0).await;
        sleep(LONG).await;
        assert_eq!(format(&world).await, Format::V2);
    });
}

#[test]
fn a_node_that_is_down_for_good_is_waited_for_only_until_it_has_been_rebuilt() {
    for seed in seeds(0..2) {
        simulate(seed, move || async move {
            let mut world = in_first_format(&[1; 4]).await;
            let mut objects = Objects::new(&world).await;
            let mut rng = SmallRng::seed_from_u64(seed);
            objects.put(&world.gateway("gateway0"), 60_000, &mut rng).await.unwrap();

            world.cut_power(seed as usize % 4);
            world.replace_coordinator().await;
            sleep(Duration::from_secs(3)).await;
            assert_eq!(format(&world).await, Format::V1);

            world.settle().await;
            sleep(LONG).await;
            assert_eq!(format(&world).await, Format::V2);
            assert!(objects.unreadable(&world).await.is_empty());
        });
    }
}

#[test]
fn a_coordinator_with_a_wrong_root_secret_takes_no_key_from_the_nodes() {
    simulate(0, || async {
        let right = Keyring::new(RootKey::random());
        let wrong = Keyring::new(RootKey::random());
        let mut world = in_first_format(&[1; 3]).await;
        let _nodes = [0, 1, 2].map(|node| run_with_keyring(&mut world, node, &right));
        world.replace_coordinator().await;
        world.control.hold_format(true);
        world.control.set_keyring(wrong.clone());

        let (key, _) = world.control.put_key("app", KeySpec::default()).await.unwrap();
        let catalog = world.observer.catalog();
        let id = &key.access_key;
        let stored = async || catalog.get::<StoredKey>(id).await.unwrap().unwrap().record.secret;

        world.control.hold_format(false);
        sleep(LONG).await;
        assert_eq!(format(&world).await, Format::V2);
        assert_eq!(right.open(id, &stored().await), key.secret_key);
        let status = world.control.key_status();
        assert_eq!(status.exposed, 1);
        assert_eq!(status.waits_for[0], "node r1n1 has another root secret");

        world.control.set_keyring(right.clone());
        sleep(LONG).await;
        assert!(matches!(stored().await, StoredSecret::Sealed(_)));
        assert_eq!(wrong.open(id, &stored().await), None);

        for (keyring, locked) in [(wrong.clone(), 1), (wrong.succeeding(&right), 0)] {
            world.control.set_keyring(keyring);
            sleep(LONG).await;
            assert_eq!(world.control.key_status().locked, locked);
            assert_eq!(right.open(id, &stored().await), key.secret_key);
        }
    });
}

#[test]
fn a_key_is_exposed_while_it_cannot_be_stored_or_a_node_runs_an_old_program() {
    simulate(0, || async {
        let mut world = World::with_all_nodes("rs-2-1", &[1; 3], 2).await;
        let control = world.control.clone();
        for name in ["one", "other"] {
            control.put_key(name, KeySpec::default()).await.unwrap();
        }

        world.observer.network.lock().catalog.is_full = true;
        control.set_keyring(Keyring::new(RootKey::random()));
        sleep(LONG).await;
        assert_eq!(control.key_status().exposed, 2);

        let old = run_old_program(&mut world, 1);
        sleep(Duration::from_secs(5)).await;
        world.observer.network.lock().catalog.is_full = false;
        sleep(LONG).await;
        assert_eq!(control.key_status().exposed, 2);
        assert_eq!(control.key_status().waits_for, ["node r2n1 runs an older Reweave"]);

        drop(old);
        world.boot(1).await;
        sleep(LONG).await;
        assert_eq!(control.key_status().exposed, 0);
    });
}

#[test]
fn a_locked_key_gets_back_the_secret_that_its_user_has_or_else_a_new_one() {
    simulate(0, || async {
        let world = World::with_all_nodes("rs-2-1", &[1; 3], 2).await;
        let control = &world.control;
        let put = async |known| control.put_known_key("app", KeySpec::default(), known).await.unwrap();
        let first = put(None).await;
        let pair = RootKey {
            access_key: first.access_key.clone(),
            secret_key: first.secret_key.clone().unwrap().0,
        };
        let another_keys_pair = RootKey::random();

        control.set_keyring(Keyring::new(RootKey::random()));
        sleep(LONG).await;
        control.set_keyring(Keyring::new(RootKey::random()));
        assert_eq!(put(Some(&pair)).await, first);
        assert_eq!(put(None).await, first);

        control.set_keyring(Keyring::new(RootKey::random()));
        let renewed = put(Some(&another_keys_pair)).await;
        assert_eq!(renewed.access_key, first.access_key);
        assert_ne!(renewed.secret_key, first.secret_key);
        assert_ne!(renewed.secret_key.unwrap().0, another_keys_pair.secret_key);
    });
}

#[test]
fn a_key_reaches_the_archive_only_once_it_is_sealed() {
    simulate(0, || async {
        let mut world = in_first_format(&[1; 3]).await;
        world.replace_coordinator().await;
        let control = &world.control;
        let is_archived = |text: &str| {
            let files = world.disks.iter().flat_map(|disk| {
                let names = disk.archive_files().into_iter();
                names.map(|name| disk.read_archive(&name))
            });
            String::from_utf8_lossy(&files.flatten().collect::<Vec<_>>()).contains(text)
        };

        control.hold_format(true);
        let (in_snapshot, _) = control.put_key("in a snapshot", KeySpec::default()).await.unwrap();
        control.hold_format(false);
        sleep(LONG).await;
        assert!(control.archive().age_seconds.is_some());
        let (in_journal, _) = control.put_key("in the journal", KeySpec::default()).await.unwrap();

        for is_sealed in [false, true] {
            if is_sealed {
                control.set_keyring(Keyring::new(RootKey::random()));
            }
            sleep(LONG).await;
            for key in [&in_snapshot, &in_journal] {
                assert_eq!(is_archived(&key.name), is_sealed);
                assert!(!is_archived(&key.secret_key.as_ref().unwrap().0));
            }
        }
    });
}

#[test]
fn a_code_that_older_nodes_cannot_read_waits_for_the_format() {
    simulate(0, || async {
        let mut world = in_first_format(&[2; 3]).await;
        let settings = Settings {
            code: "tamo-barg-3-2".parse().unwrap(),
            ..world.settings.clone()
        };
        let catalog = world.observer.catalog();
        let refused = establish(&catalog, &settings).await.unwrap_err();
        assert!(
            refused.to_string().contains("until the cluster has format 2"),
            "{refused}"
        );

        world.replace_coordinator().await;
        sleep(LONG).await;
        establish(&catalog, &settings).await.unwrap();
    });
}
