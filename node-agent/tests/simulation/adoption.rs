//! Old copies that come back into use. The referee checks what is adopted.

use std::time::Duration;

use rand::{SeedableRng, rngs::SmallRng};
use reweave_control::{JobKind, JobSpec, Phase};
use tokio::time::sleep;

use crate::{
    harness::{
        disk::fault::{Call, DiskFault, EIO},
        objects::Objects,
        world::World,
    },
    simulate,
};

struct Setup {
    world: World,
    objects: Objects,
    /// The one node of the four that holds no chunk.
    spare: usize,
}

async fn one_stripe_and_a_spare() -> Setup {
    let world = World::with_all_nodes("rs-2-1", &[1; 4], 2).await;
    let mut objects = Objects::new(&world).await;
    let gateway = world.gateway("gateway0");
    let mut rng = SmallRng::seed_from_u64(0);
    objects.put(&gateway, 16_000, &mut rng).await.unwrap();
    drop(gateway);

    let spare = world.disks.iter().position(|disk| disk.chunks().is_empty()).unwrap();
    Setup { world, objects, spare }
}

#[test]
fn a_rebuild_that_fails_at_any_step_leaves_nothing_that_is_adopted_unsynced() {
    for call in [Call::Write, Call::Sync, Call::Rename, Call::SyncDir] {
        simulate(0, move || async move {
            let Setup {
                mut world,
                objects,
                spare,
            } = one_stripe_and_a_spare().await;
            world.disks[spare].set_fault(DiskFault::Failing(call, EIO));
            world.cut_power((spare + 1) % 4);
            sleep(Duration::from_secs(60)).await;
            // A repair that was asked for also lists each volume's files.
            assert_eq!(world.run(JobKind::Repair).await.phase, Phase::Failed);
            world.control.check_volumes().await.unwrap();

            world.disks[spare].set_fault(DiskFault::None);
            world.settle().await;
            world.cut_power(spare);
            world.boot(spare).await;
            world.cut_power((spare + 2) % 4);
            assert!(objects.unreadable(&world).await.is_empty());
        });
    }
}

#[test]
fn a_dry_run_counts_no_chunk_that_an_old_copy_restores() {
    // The loop that adopts would hide the fault if its turn came just before the job's.
    for wait in [0, 700, 1400].map(Duration::from_millis) {
        simulate(0, move || async move {
            let Setup { mut world, spare, .. } = one_stripe_and_a_spare().await;
            let first = (spare + 1) % 4;
            world.cut_power(first);
            sleep(Duration::from_secs(60) + wait).await;
            assert_eq!(world.disks[spare].chunks().len(), 1);

            world.cut_power(spare);
            world.boot(first).await;
            let dry_run = JobSpec {
                dry_run: true,
                ..JobSpec::default()
            };
            let planned = world.run_spec(dry_run).await;
            assert_eq!(planned.phase, Phase::Succeeded);
            assert_eq!(planned.chunks, 0);
        });
    }
}
