//! Nodes that leave while an earlier state of the catalogue has files on them.

use std::{fs, path::Path, time::Duration};

use rand::{SeedableRng, rngs::SmallRng};
use reweave_catalog::{Batch, records::Hold};
use reweave_control::{
    ControlError, JobKind, JobSpec, Phase,
    archive::Recovery,
    backup::{Place, Schedule},
};
use reweave_types::RootKey;
use tokio::time::sleep;

use crate::{
    harness::{objects::Objects, world::World},
    seeds, simulate,
};

const LEAVING: [usize; 2] = [0, 1];

fn place(path: &Path) -> Place {
    Place::parse(path.to_str().unwrap(), |_| None).unwrap()
}

fn drain(world: &World) -> JobSpec {
    JobSpec {
        kind: JobKind::Drain,
        nodes: LEAVING.map(|node| world.name(node)).into(),
        ..JobSpec::default()
    }
}

/// Four objects share each stripe.
async fn five_nodes_with_objects() -> (World, Objects) {
    let world = World::with_all_nodes("rs-2-1", &[1; 5], 4).await;
    let mut objects = Objects::new(&world).await;
    let gateway = world.gateway("gateway0");
    let mut rng = SmallRng::seed_from_u64(0);
    for _ in 0..24 {
        objects.put(&gateway, 8000, &mut rng).await.unwrap();
    }
    (world, objects)
}

async fn delete_half(objects: &mut Objects) {
    let keys: Vec<String> = objects.stored.keys().cloned().collect();
    for key in keys.iter().step_by(2) {
        objects.delete(key).await;
    }
}

/// Back up, compact, drain and remove two nodes of `rs-2-1`, and restore the newest backup.
async fn leave_and_restore(backups_fail_for_a_while: bool) {
    let (mut world, mut objects) = five_nodes_with_objects().await;
    let dir = tempfile::tempdir().unwrap();
    let folder = dir.path().join("backups");
    let root = RootKey::random();
    delete_half(&mut objects).await;
    world.control.schedule_backups(Some(Schedule {
        folder: Ok(place(&folder)),
        every: Duration::from_secs(86_400),
        keep: 2,
        root: root.clone(),
    }));
    sleep(Duration::from_secs(20)).await;
    assert!(world.control.backup_progress().last.is_some());
    assert!(world.run(JobKind::Compact).await.chunks > 0);

    if backups_fail_for_a_while {
        fs::rename(&folder, dir.path().join("away")).unwrap();
        fs::write(&folder, "").unwrap();
        world.control.submit("waits", drain(&world)).await.unwrap();
        sleep(Duration::from_secs(50)).await;
        let report = world.control.job("waits").unwrap().report;
        assert_eq!(report.phase, Phase::Running);
        assert!(
            report.message.contains("the next has failed: cannot write"),
            "{report:?}"
        );
        let refusal = world.control.remove_node(&world.name(0)).await.unwrap_err();
        assert!(refusal.to_string().contains("the newest backup has files on it"));
        fs::remove_file(&folder).unwrap();
        fs::rename(dir.path().join("away"), &folder).unwrap();
    }
    assert_eq!(world.run_spec(drain(&world)).await.phase, Phase::Succeeded);
    let newest = world.control.backup_progress().last.unwrap().name;
    for node in LEAVING {
        world.replace_disk(node);
        world.control.remove_node(&world.name(node)).await.unwrap();
    }

    world.lose_catalogue();
    place(&folder.join(newest))
        .restore(&world.observer.catalog(), &root)
        .await
        .unwrap();
    for node in LEAVING.len()..5 {
        world.boot(node).await;
    }
    world.replace_coordinator().await;
    sleep(Duration::from_secs(20)).await;
    assert_eq!(Vec::from_iter(objects.unreadable(&world).await), [""; 0]);
}

#[test]
fn the_newest_backup_opens_in_full_once_drained_nodes_are_gone() {
    simulate(0, || leave_and_restore(false));
}

#[test]
fn a_drain_waits_and_says_why_while_backups_fail() {
    simulate(0, || leave_and_restore(true));
}

#[test]
fn the_archive_opens_in_full_once_drained_nodes_are_gone() {
    for seed in seeds(0..2) {
        simulate(seed, || async {
            let (mut world, mut objects) = five_nodes_with_objects().await;
            delete_half(&mut objects).await;
            sleep(Duration::from_secs(20)).await;

            world.observer.network.lock().catalog.feed_is_stalled = true;
            assert!(world.run(JobKind::Compact).await.chunks > 0);
            world.control.submit("drain", drain(&world)).await.unwrap();
            sleep(Duration::from_secs(20)).await;
            let report = world.control.job("drain").unwrap().report;
            assert_eq!(report.phase, Phase::Running);
            assert!(report.message.contains("the archive"), "{report:?}");

            world.observer.network.lock().catalog.feed_is_stalled = false;
            assert_eq!(world.run_spec(drain(&world)).await.phase, Phase::Succeeded);
            // The nodes that stay must have an archive that can lose one more of them.
            world.lose_catalogue();
            let disks = (3..5).flat_map(|node| world.node_config(node).disks).collect();
            let recovery = Recovery::from_disks(disks, None).await.unwrap();
            recovery.fill(&world.observer.catalog()).await.unwrap();
            for node in 3..5 {
                world.boot(node).await;
            }
            assert_eq!(Vec::from_iter(objects.unreadable(&world).await), [""; 0]);
        });
    }
}

#[test]
fn a_node_that_starts_while_its_removal_waits_stays() {
    simulate(0, || async {
        let (mut world, _objects) = five_nodes_with_objects().await;
        let control = world.control.clone();
        control.schedule_backups(Some(Schedule {
            folder: Err(ControlError::Invalid("no folder".into())),
            every: Duration::from_secs(86_400),
            keep: 2,
            root: RootKey::random(),
        }));
        control.submit("waits", drain(&world)).await.unwrap();
        sleep(Duration::from_secs(50)).await;
        world.cut_power(0);
        sleep(Duration::from_secs(5)).await;

        let name = world.name(0);
        let start = async {
            sleep(Duration::from_secs(5)).await;
            world.boot(0).await;
            control.schedule_backups(None);
        };
        let (removal, ()) = tokio::join!(control.remove_node(&name), start);
        let refusal = removal.unwrap_err().to_string();
        assert!(refusal.contains("is running"), "{refusal}");
    });
}

#[test]
fn no_node_leaves_under_a_hold() {
    simulate(0, || async {
        let (mut world, objects) = five_nodes_with_objects().await;
        let hold = Batch::default().put(&(), &Hold::new("it went back in time"));
        objects.catalog.commit(hold).await.unwrap();

        let report = world.run_spec(drain(&world)).await;
        assert_eq!(report.phase, Phase::Failed);
        assert!(report.chunks > 0);
        assert!(report.message.contains("`reweave catalog keep`"), "{report:?}");
        world.cut_power(0);
        let refusal = world.control.remove_node(&world.name(0)).await.unwrap_err();
        assert!(refusal.to_string().contains("`reweave catalog keep`"));

        world.control.keep_catalog().await.unwrap();
        assert_eq!(world.run_spec(drain(&world)).await.phase, Phase::Succeeded);
        world.control.remove_node(&world.name(0)).await.unwrap();
    });
}
