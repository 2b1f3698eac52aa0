//! Agents whose catalogue is lost, is another cluster's, goes back in time, or has removed them.

mod story;

use std::sync::Arc;

use reweave_catalog::{
    Batch, CatalogError,
    records::{Bucket, DiskContent, Node, Stripe, Timeline, VersionedCluster, Waiting, WriterName},
};
use reweave_control::establish;
use reweave_volume::{Disk, Identity};
use tokio::time::sleep;

use self::story::{NODES, NOTICE, State, Story};
use crate::{harness::disk::SimDisk, seeds, simulate};

fn tell<F: Future<Output = ()> + 'static>(story: fn(Story) -> F) {
    for seed in seeds(0..3) {
        simulate(seed, move || async move { story(Story::new(seed).await).await });
    }
}

#[test]
fn running_agents_wait_for_a_lost_catalogue_and_leave_it_blank() {
    tell(|mut story| async move {
        let before = story.save();
        story.load(State::default());
        let for_clients = story.nodes[&0].agent.catalog();
        let name = String::from("new");
        let bucket = Bucket::new(String::new(), String::new(), String::new());
        let made = for_clients.commit(Batch::default().create(&name, &bucket)).await;
        assert!(!matches!(made, Ok(Some(_))));

        // The second time, their records have vanished.
        for _ in 0..2 {
            sleep(NOTICE).await;
            assert_eq!(story.members(), 0);
            assert_eq!(story.waiting().await, [1; NODES]);
            assert_eq!(story.save().entries.len(), NODES);
            let answer = for_clients.get::<Bucket>(&name).await;
            assert!(matches!(answer, Err(CatalogError::Unavailable(_))));
            story.load(State::default());
        }

        establish(&story.catalog, &story.world.settings).await.unwrap();
        sleep(NOTICE).await;
        assert_eq!(story.waiting().await, [1; NODES]);
        story.refill(before);
        story.assert_whole().await;
        assert!(for_clients.get::<Bucket>(&name).await.is_ok());
    });
}

#[test]
fn agents_that_start_beside_an_unused_cluster_wait_and_so_does_a_blank_one() {
    tell(|mut story| async move {
        story.nodes.clear();
        let before = story.save();
        story.load(State::default());
        story.world.replace_disk(0);
        story.world.disks.swap(1, 2);
        story.start_all().await;
        establish(&story.catalog, &story.world.settings).await.unwrap();
        sleep(NOTICE).await;

        assert_eq!(story.members(), 0);
        assert_eq!(story.waiting().await, [0, 1, 1, 1]);
        assert_eq!(Identity::read(&story.world.disks[0]).unwrap(), None);
        story.refill(before);
        story.assert_whole().await;
    });
}

#[test]
fn a_disk_that_may_be_a_volume_is_not_reported_as_somebody_elses() {
    tell(|mut story| async move {
        story.nodes.clear();
        story.load(State::default());

        let mut found: Vec<(_, Arc<dyn Disk>)> = Vec::new();
        for (label, folder) in [("x", "photos"), ("y", "chunks"), ("z", "archive")] {
            let disk = SimDisk::default();
            disk.make_dir(folder).unwrap();
            found.push((label.into(), Arc::new(disk)));
        }
        let mut agent = story.agent(0);
        agent.add_found_disks(found).await;
        story.run(0, agent);
        sleep(NOTICE).await;

        let report = story.catalog.get::<Waiting>(&story.world.name(0)).await.unwrap();
        let disks = report.unwrap().record.disks;
        assert_eq!(disks["x"], DiskContent::Other);
        assert_eq!(disks["y"], DiskContent::Unreadable);
        assert_eq!(disks["z"], DiskContent::Unreadable);
    });
}

#[test]
fn an_agent_with_etcds_disk_serves_the_found_disk_that_has_chunks_and_leaves_the_other_blank() {
    tell(|mut story| async move {
        story.nodes.clear();
        let before = story.save();
        story.load(State::default());
        story.start_all().await;

        let chunks = story.world.disks[0].clone();
        let blank = SimDisk::default();
        story.world.replace_disk(0);
        let own = story.world.disks[0].clone();
        for disk in [&own, &chunks] {
            disk.make_dir("etcd-1").unwrap();
        }
        let mut agent = story.agent(0);
        let found: Vec<(_, Arc<dyn Disk>)> =
            vec![("x".into(), Arc::new(chunks)), ("y".into(), Arc::new(blank.clone()))];
        agent.add_found_disks(found).await;
        story.run(0, agent);
        sleep(NOTICE).await;

        let report = story.catalog.get::<Waiting>(&story.world.name(0)).await.unwrap();
        let contents: Vec<_> = report.unwrap().record.disks.into_values().collect();
        assert_eq!(contents, [DiskContent::Etcd, DiskContent::Volume, DiskContent::Nothing]);
        story.refill(before);
        story.assert_whole().await;
        assert_eq!(story.node(0).await.unwrap().volumes.len(), 2);
        assert!(own.list("").unwrap().contains(&"etcd-1".into()));
        assert!(blank.list("").unwrap().is_empty());
    });
}

#[test]
fn a_volume_is_refused_beside_another_cluster_that_is_in_use() {
    tell(|mut story| async move {
        story.load(State::default());
        sleep(NOTICE).await;
        story.nodes.clear();
        establish(&story.catalog, &story.world.settings).await.unwrap();

        // The records of nodes that have stopped hold nobody up.
        story.world.replace_disk(0);
        story.start(0);
        sleep(NOTICE).await;
        assert_eq!(story.members(), 1);

        story.start(1);
        let refusal = story.nodes.remove(&1).unwrap().task.await.unwrap();
        assert!(refusal.contains("which the catalogue does not know"), "{refusal}");
    });
}

#[test]
fn a_gateway_leaves_its_stripe_when_the_catalogue_goes_back_in_time() {
    for is_told_by_timeline in [false, true] {
        simulate(0, move || async move {
            let mut story = Story::new(0).await;
            story.commit(Batch::default().put(&(), &Timeline(1 << 32))).await;
            sleep(NOTICE).await;
            let before = story.save();
            let forgotten = story.put(0).await;
            story.objects.stored.remove(&forgotten);
            if !is_told_by_timeline {
                // The gateway sees a revision that the catalogue does not reach again.
                let for_clients = story.nodes[&0].agent.catalog();
                for_clients
                    .commit(Batch::default().put(&(), &Timeline(1 << 32)))
                    .await
                    .unwrap();
            }
            let stripes = story.catalog.all::<Stripe>().await.unwrap();
            let name = story.world.name(0);
            let is_its_own = |writer: &str| WriterName::parse(writer).gateway() == name;
            let open = stripes
                .iter()
                .find(|stripe| stripe.writer.as_deref().is_some_and(is_its_own));
            let open = open.unwrap();

            // The stripe is sealed at the very revision that its gateway remembers.
            let revision = open.revision.0 - 1;
            story.load(State { revision, ..before });
            let mut sealed = story.catalog.get::<Stripe>(&open.key).await.unwrap().unwrap().record;
            sealed.writer = None;
            story.commit(Batch::default().put(&open.key, &sealed)).await;
            if is_told_by_timeline {
                story.commit(Batch::default().put(&(), &Timeline(2 << 32))).await;
            }

            story.assert_whole().await;
            let stripe = story.catalog.get::<Stripe>(&open.key).await.unwrap().unwrap();
            assert_eq!(stripe.record, sealed);
        });
    }
}

#[test]
fn a_registration_that_was_lost_is_made_again_and_one_that_was_removed_is_not() {
    tell(|mut story| async move {
        let name = story.world.name(0);
        story.commit(Batch::default().delete::<Node>(&name)).await;
        story.assert_whole().await;
        assert!(story.node(0).await.is_some());

        // It is drained and removed between two of its checks.
        let before = story.save();
        let cluster = story.catalog.get::<VersionedCluster>(&()).await.unwrap().unwrap();
        let drain = Batch::default().replace(&cluster, &cluster.record);
        story.commit(drain.delete::<Node>(&name)).await;
        sleep(NOTICE).await;
        story.commit(Batch::default().put(&(), &Timeline(7 << 32))).await;
        sleep(10 * NOTICE).await;
        assert!(story.node(0).await.is_none());
        assert_eq!(story.members(), NODES - 1);

        // An earlier state needs it.
        story.load(before);
        story.assert_whole().await;
    });
}
