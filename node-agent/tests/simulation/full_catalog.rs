//! A catalogue that takes only deletes, as an etcd does whose quota is all live data.

use std::{collections::BTreeSet, fs, time::Duration};

use rand::{RngExt, SeedableRng, rngs::SmallRng};
use reweave_catalog::{
    Batch, Catalog, Record, Revision, Table,
    records::{Attributes, BlobPage, Dead, Garbage, Leader, Manifest, Part, Reference, Time, Upload},
};
use reweave_control::{
    ClusterHealth, ControlError, JobKind, Policy,
    backup::{Place, Schedule},
};
use reweave_types::{BlobId, BucketId, RootKey, UploadId};
use tokio::time::sleep;

use crate::{
    harness::{objects::Objects, world::World},
    seeds, simulate,
};

fn set_full(world: &World, is_full: bool) {
    world.observer.network.lock().catalog.is_full = is_full;
}

fn running_coordinators(world: &World) -> usize {
    world.coordinators.iter().filter(|task| !task.is_finished()).count()
}

fn daily(folder: Result<Place, ControlError>) -> Schedule {
    Schedule {
        folder,
        every: Duration::from_secs(86_400),
        keep: 2,
        root: RootKey::random(),
    }
}

async fn count<R: Record>(catalog: &Catalog) -> usize {
    catalog.all::<R>().await.unwrap().len()
}

/// No record is left of any other blob, and none waits to be collected.
async fn assert_only(catalog: &Catalog, blobs: BTreeSet<BlobId>) {
    let pages = catalog.all::<BlobPage>().await.unwrap();
    assert_eq!(BTreeSet::from_iter(pages.iter().map(|page| page.blob())), blobs);
    let references = catalog.all::<Reference>().await.unwrap();
    let referring = references.iter().map(|reference| reference.page().0);
    assert_eq!(BTreeSet::from_iter(referring), blobs);
    assert_eq!(count::<Garbage>(catalog).await, 0);
}

#[test]
fn everything_restarts_reads_and_deletes_and_then_writes_again() {
    for seed in seeds(0..2) {
        simulate(seed, move || async move {
            let mut rng = SmallRng::seed_from_u64(seed);
            let mut world = World::with_all_nodes("rs-2-1", &[1; 4], 1).await;
            let mut objects = Objects::new(&world).await;
            let gateway = world.gateway("gateway0");
            // It is in so many stripes that no one batch could delete it.
            let mut doomed = vec![objects.put(&gateway, 1_000_000, &mut rng).await.unwrap()];
            for number in 0..8 {
                let len = rng.random_range(1..20_000);
                let key = objects.put(&gateway, len, &mut rng).await.unwrap();
                doomed.extend((number % 2 == 0).then_some(key));
            }
            world.wait_until_idle().await;
            let earlier = doomed.pop().unwrap();
            objects.delete(&earlier).await;

            set_full(&world, true);
            let replaced = world.control.clone();
            world.replace_coordinator().await;
            assert!(matches!(replaced.run().await, ControlError::Deposed));
            world.cut_all_power();
            world.end_faults().await;
            let status = world.control.status().await.unwrap();
            assert_eq!(status.health, ClusterHealth::Unavailable);
            assert!(status.unwritable.unwrap().starts_with("the catalogue is full"));
            assert!(objects.put(&gateway, 100, &mut rng).await.is_err());

            for key in doomed {
                objects.delete(&key).await;
            }
            sleep(Duration::from_secs(10)).await;
            assert_only(&objects.catalog, objects.stored.values().map(|blob| blob.id).collect()).await;
            assert!(objects.unreadable(&world).await.is_empty());

            set_full(&world, false);
            objects.put(&gateway, 100, &mut rng).await.unwrap();
            world.wait_until_idle().await;
            assert_eq!(count::<Leader>(&objects.catalog).await, 1);
            assert_eq!(world.settle().await, 0);
            assert!(objects.unreadable(&world).await.is_empty());
            let files: usize = world.disks.iter().map(|disk| disk.chunks().len()).sum();
            assert!(files < 100, "{files} files are left");
        });
    }
}

#[test]
fn garbage_has_its_grace_only_while_there_is_room() {
    simulate(0, || async {
        let world = World::with_all_nodes("rs-2-1", &[1; 3], 1).await;
        world.control.set_policy(Policy::default());
        let mut objects = Objects::new(&world).await;
        let gateway = world.gateway("gateway0");
        let key = objects.put(&gateway, 100, &mut SmallRng::seed_from_u64(0)).await;
        objects.delete(&key.unwrap()).await;
        sleep(Duration::from_secs(60)).await;
        assert_eq!(count::<BlobPage>(&objects.catalog).await, 1);

        world.observer.network.lock().catalog.is_nearly_full = true;
        sleep(Duration::from_secs(10)).await;
        assert_only(&objects.catalog, BTreeSet::new()).await;
        assert!(!world.metrics.show_healthy());
    });
}

#[test]
fn of_two_coordinators_that_start_while_it_is_full_one_stays() {
    simulate(0, || async {
        let mut world = World::with_all_nodes("rs-2-1", &[1; 3], 1).await;
        set_full(&world, true);
        world.replace_coordinator().await;
        world.replace_coordinator().await;
        set_full(&world, false);
        sleep(Duration::from_secs(10)).await;
        assert_eq!(running_coordinators(&world), 1);
    });
}

#[test]
fn a_coordinator_whose_claim_gets_no_answer_stays() {
    simulate(0, || async {
        let mut world = World::with_all_nodes("rs-2-1", &[1; 3], 1).await;
        set_full(&world, true);
        world.replace_coordinator().await;
        set_full(&world, false);
        for loses_answers in [true, false] {
            world.observer.network.lock().catalog.loses_answers = loses_answers;
            sleep(Duration::from_secs(10)).await;
            assert_eq!(count::<Leader>(&world.observer.catalog()).await, 1);
            assert_eq!(running_coordinators(&world), 1);
        }
    });
}

#[test]
fn a_filling_ends_the_term_of_a_coordinator_that_has_yet_to_claim_it() {
    simulate(0, || async {
        let mut world = World::with_all_nodes("rs-2-1", &[1; 3], 1).await;
        set_full(&world, true);
        world.replace_coordinator().await;
        {
            // A whole filling leaves no leader, and a new record of the cluster.
            let catalog = &mut world.observer.network.lock().catalog;
            catalog.revision += 1;
            let cluster = catalog.entries.get_mut(&vec![Table::Cluster as u8]).unwrap();
            cluster.revision = Revision(catalog.revision);
            catalog.is_full = false;
        }
        sleep(Duration::from_secs(10)).await;
        assert_eq!(count::<Leader>(&world.observer.catalog()).await, 0);
        assert_eq!(running_coordinators(&world), 0);
    });
}

#[test]
fn a_coordinator_deletes_no_file_until_it_has_claimed_its_term() {
    simulate(0, || async {
        let mut rng = SmallRng::seed_from_u64(0);
        let mut world = World::with_all_nodes("rs-2-1", &[1; 3], 1).await;
        // The first keeps all dead files, for a backup that it cannot make.
        let no_folder = ControlError::Invalid("no folder".into());
        world.control.schedule_backups(Some(daily(Err(no_folder))));
        let mut objects = Objects::new(&world).await;
        let key = objects.put(&world.gateway("gateway0"), 50_000, &mut rng).await;
        objects.delete(&key.unwrap()).await;
        sleep(Duration::from_secs(30)).await;
        world.run(JobKind::Compact).await;
        sleep(Duration::from_secs(30)).await;
        assert!(count::<Dead>(&objects.catalog).await > 0);

        let files = |world: &World| world.disks.iter().map(|disk| disk.chunks().len()).sum::<usize>();
        let before = files(&world);
        set_full(&world, true);
        world.replace_coordinator().await;
        sleep(Duration::from_secs(60)).await;
        assert_eq!(files(&world), before);

        set_full(&world, false);
        sleep(Duration::from_secs(60)).await;
        assert!(files(&world) < before);
    });
}

#[test]
fn a_backup_that_cannot_be_recorded_is_not_made_again_and_again() {
    simulate(0, || async {
        let world = World::with_all_nodes("rs-2-1", &[1; 3], 1).await;
        let dir = tempfile::tempdir().unwrap();
        let contents = || {
            let entries = fs::read_dir(dir.path()).unwrap();
            Vec::from_iter(entries.map(|entry| fs::read(entry.unwrap().path()).unwrap()))
        };
        set_full(&world, true);
        let folder = Place::parse(dir.path().to_str().unwrap(), |_| None);
        world.control.schedule_backups(Some(daily(folder)));
        sleep(Duration::from_secs(20)).await;
        let first = contents();
        assert_eq!(first.len(), 1);

        for is_full in [true, false] {
            set_full(&world, is_full);
            sleep(Duration::from_secs(70)).await;
            assert!(contents() == first);
            let progress = world.control.backup_progress();
            assert_eq!(progress.failure.is_some(), is_full);
            assert_eq!(progress.last.is_none(), is_full);
        }
    });
}

#[test]
fn the_parts_of_an_upload_and_of_an_object_are_deleted_too() {
    simulate(0, || async {
        let mut rng = SmallRng::seed_from_u64(0);
        let world = World::with_all_nodes("rs-2-1", &[1; 3], 1).await;
        let mut objects = Objects::new(&world).await;
        let catalog = objects.catalog.clone();
        let gateway = world.gateway("gateway0");
        let mut parts = Vec::new();
        for number in 0..5 {
            let key = objects.put(&gateway, 100, &mut rng).await.unwrap();
            parts.push(Part {
                number,
                blob: objects.stored[&key].id,
                size: 100,
                md5: [0; 16],
                modified: Time(0),
                checksum: None,
            });
        }

        let id = UploadId(1);
        let key = (BucketId(1), "upload".to_owned(), id);
        let upload = Upload {
            started: Time(0),
            attributes: Attributes::default(),
            checksum: None,
        };
        let manifest = Manifest {
            parts: parts[3..].to_vec(),
        };
        let mut batch = Batch::default().put(&key, &upload).put(&(id, 0), &manifest);
        for part in &parts[..3] {
            batch = batch.put(&(id, part.number), part);
        }
        catalog.commit(batch).await.unwrap().unwrap();

        set_full(&world, true);
        let upload = catalog.get::<Upload>(&key).await.unwrap().unwrap();
        catalog.commit(upload.end(vec![1])).await.unwrap().unwrap();
        // A delete whose check fails takes nothing with it.
        let stale = Batch::default().remove(&upload).discard(Garbage::Manifest(id));
        assert_eq!(catalog.commit(stale).await.unwrap(), None);
        assert_only(&catalog, [1, 3, 4].map(|number| parts[number].blob).into()).await;

        let unchecked = Batch::default().delete::<Upload>(&key).discard(Garbage::Manifest(id));
        catalog.commit(unchecked).await.unwrap().unwrap();
        assert_only(&catalog, [parts[1].blob].into()).await;
        assert_eq!(count::<Part>(&catalog).await + count::<Manifest>(&catalog).await, 0);
    });
}
