//! What crosses between zones, as the network counts it, and stripes that come to survive a zone.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::Duration,
};

use prometheus::{Registry, proto::Metric};
use rand::{SeedableRng, rngs::SmallRng};
use reweave_control::{JobKind, Phase, Policy};
use reweave_datapath::Gateway;
use reweave_placement::{FailureDomain, NodeId};
use reweave_planner::Method;
use reweave_volume::{BLOCK, PAYLOAD};
use tokio::time::{Instant, sleep};

use crate::{
    harness::{
        clients,
        disk::{SimDisk, fault::DiskFault, names::index_of},
        objects::Objects,
        shape::Racks,
        world::World,
    },
    simulate,
};

/// Six cells of this many blocks make a full row.
const HEIGHT: usize = 64;
const ROW_BYTES: usize = 6 * HEIGHT * PAYLOAD;
const ROWS: usize = 6;

/// A gateway on a node, and its own count of what crosses.
struct Counted {
    gateway: Gateway,
    registry: Registry,
}

impl Counted {
    fn on(world: &World, node: usize) -> Self {
        let host = world.observer.named(&world.name(node));
        let peers = host.peers();
        let registry = Registry::new();
        peers.cross_zone().register(&registry).unwrap();
        Self {
            gateway: Gateway::new(&host.name, host.catalog(), peers),
            registry,
        }
    }

    /// For each byte of the rows.
    fn crossed(&self, cause: &str) -> f64 {
        let family = self.registry.gather().remove(0);
        let has_cause = |series: &&Metric| series.get_label()[0].value() == cause;
        let series = family.get_metric().iter().find(has_cause).unwrap();
        series.get_counter().get_value() / (ROWS * 6 * HEIGHT * BLOCK) as f64
    }
}

/// The bytes that nodes have sent since the last call, where `counts` agrees.
fn take_sent(world: &World, counts: impl Fn(NodeId, NodeId) -> bool) -> f64 {
    let sent = world.observer.network.lock().sent.replace(BTreeMap::new());
    let between = |((from, to), bytes): ((String, String), usize)| {
        counts(world.topology.find(&from)?, world.topology.find(&to)?).then_some(bytes)
    };
    sent.into_iter().flatten().filter_map(between).sum::<usize>() as f64
}

fn take_crossed(world: &World) -> f64 {
    take_sent(world, |from, to| !world.topology.shares(FailureDomain::Zone, from, to))
}

/// A row in each of some stripes.
async fn fill(world: &World, gateway: &Gateway) -> Objects {
    let mut objects = Objects::new(world).await;
    let mut rng = SmallRng::seed_from_u64(0);
    for _ in 0..ROWS {
        objects.put(gateway, ROW_BYTES, &mut rng).await.unwrap();
    }
    objects
}

fn assert_near(measured: f64, expected: f64) {
    assert!((measured - expected).abs() < 0.01, "{measured} is not {expected}");
}

#[test]
fn uploads_reads_and_repairs_send_the_least_between_zones() {
    for (code, sums) in [("rs-6-3", 2), ("tamo-barg-3-4", 0)] {
        simulate(0, move || async move {
            let mut world = World::with_all_nodes(code, Racks::in_zones(&[5; 3], 1), HEIGHT).await;
            let stored = (ROWS * ROW_BYTES) as f64;
            let counted = Counted::on(&world, 0);

            take_crossed(&world);
            let objects = fill(&world, &counted.gateway).await;
            assert_near(take_crossed(&world) / stored, 1.0);
            assert_eq!(counted.crossed("upload"), 1.0);

            assert!(objects.unreadable_through(&counted.gateway).await.is_empty());
            assert_near(take_crossed(&world) / stored, 0.5);
            assert_eq!(counted.crossed("read"), 0.5);

            world.replace_disk(7);
            world.boot(7).await;
            world.wait_until_idle().await;
            let repair = world
                .control
                .jobs()
                .into_iter()
                .find(|job| job.spec.kind == JobKind::Repair);
            let repair = world.control.detailed_job(&repair.unwrap().name).unwrap();
            assert!(repair.report.bytes > 0);
            assert_eq!(repair.cross_zone_bytes, sums * repair.report.bytes);
            assert_near(take_crossed(&world) / repair.report.bytes as f64, sums as f64);
            assert_eq!(world.settle().await, 0);
        });
    }
}

#[test]
fn a_zone_that_works_out_wrong_cells_stores_none_of_them() {
    simulate(0, || async {
        let world = World::with_all_nodes("tamo-barg-3-4", Racks::in_zones(&[5; 3], 1), HEIGHT).await;
        let gateway = Counted::on(&world, 0).gateway;
        let mut objects = Objects::new(&world).await;
        for seed in 0..12 {
            world.observer.network.lock().flips = 1;
            let put = objects
                .put(&gateway, ROW_BYTES / 8, &mut SmallRng::seed_from_u64(seed))
                .await;
            put.unwrap();
            sleep(Duration::from_secs(31)).await;
        }
        world.observer.network.lock().flips = 0;
        assert_eq!(world.settle().await, 0);
        assert!(objects.unreadable(&world).await.is_empty());
    });
}

#[test]
fn uploads_go_around_a_zone_whose_nodes_cannot_reach_each_other() {
    simulate(0, || async {
        let world = World::with_all_nodes("tamo-barg-3-4", Racks::in_zones(&[5; 3], 1), HEIGHT).await;
        for (from, to) in (5..10).flat_map(|from| (5..10).map(move |to| (from, to))) {
            world.observer.network.lock().cut(&world.name(from), &world.name(to));
        }
        let counted = Counted::on(&world, 0);
        let objects = fill(&world, &counted.gateway).await;
        assert!(counted.crossed("upload") > 1.3);
        assert_eq!(world.control.status().await.unwrap().stripes.misplaced, 0);
        assert!(objects.unreadable(&world).await.is_empty());
    });
}

#[test]
fn a_disk_that_hangs_with_only_parity_delays_one_read_briefly() {
    simulate(0, || async {
        let world = World::with_all_nodes("rs-6-3", Racks::in_zones(&[3; 3], 1), ROWS * HEIGHT).await;
        let objects = fill(&world, &world.gateway("gateway0")).await;
        let has_parity = |disk: &SimDisk| disk.chunks().iter().any(|name| index_of(name) == 8);
        let node = world.disks.iter().position(has_parity).unwrap();
        world.disks[node].set_fault(DiskFault::Hanging);

        let began = Instant::now();
        assert!(
            objects
                .unreadable_through(&Counted::on(&world, node).gateway)
                .await
                .is_empty()
        );
        assert!(began.elapsed().as_millis() < 500, "{:?}", began.elapsed());
    });
}

#[test]
fn a_long_degraded_read_comes_along_one_chain() {
    simulate(0, || async {
        let mut world = World::with_all_nodes("rs-6-3", &[3; 3], HEIGHT).await;
        let gateway = Counted::on(&world, 0).gateway;
        let objects = fill(&world, &gateway).await;
        world.cut_power(4);
        assert!(objects.unreadable_through(&gateway).await.is_empty());

        let cell_bytes = HEIGHT * PAYLOAD;
        let mut decoded = 0;
        for (blob, cell) in objects
            .stored
            .values()
            .flat_map(|blob| (0..6).map(move |cell| (blob, cell)))
        {
            take_sent(&world, |_, _| true);
            let range = cell * cell_bytes..(cell + 1) * cell_bytes;
            let got = clients::read(&objects.catalog, &gateway, blob.id, range.clone()).await;
            assert!(got.unwrap() == blob.bytes[range]);

            let sent = world.observer.network.lock().sent.clone().unwrap();
            let hops = sent.iter().filter(|&(_, &bytes)| bytes >= cell_bytes);
            let receivers = Vec::from_iter(hops.filter(|((from, to), _)| from != to).map(|((_, to), _)| to));
            assert_eq!(BTreeSet::from_iter(&receivers).len(), receivers.len());
            decoded += usize::from(receivers.len() >= 5);
        }
        assert!(decoded > 0);
    });
}

#[test]
fn stripes_move_unaided_once_they_can_survive_a_zone() {
    simulate(0, || async {
        let mut world = World::without_last_node("rs-2-1", Racks::in_zones(&[2, 2, 2, 2, 1], 2)).await;
        let survives = |world: &World| world.settings.survival(&world.control.members().topology);
        let mut objects = Objects::new(&world).await;
        let gateway = world.gateway("gateway0");
        for seed in 0..20 {
            let put = objects.put(&gateway, 20_000, &mut SmallRng::seed_from_u64(seed)).await;
            put.unwrap();
        }
        world.settle().await;
        assert_eq!(survives(&world).level, FailureDomain::Rack);
        assert!(
            survives(&world)
                .shortfall
                .unwrap()
                .contains("the 2 zones have room for 2")
        );

        world.grown = true;
        world.end_faults().await;
        world.settle().await;
        assert_eq!(survives(&world).level, FailureDomain::Zone);
        assert_eq!(survives(&world).shortfall, None);

        world.coordinators.clear();
        for zone in world.topology.zones().to_vec() {
            zone.nodes.iter().for_each(|node| world.cut_power(node.0));
            assert!(objects.unreadable(&world).await.is_empty(), "without {}", zone.name);
            world.end_faults().await;
        }
    });
}

#[test]
fn automatic_repair_goes_on_whatever_the_method() {
    for method in Method::ALL {
        simulate(0, move || async move {
            let mut world = World::with_all_nodes("rs-3-2", &[3; 4], 1).await;
            world.control.set_policy(Policy {
                method,
                repair_after: Duration::from_secs(20),
                ..Policy::default()
            });
            let mut objects = Objects::new(&world).await;
            let put = objects
                .put(&world.gateway("gateway0"), 400_000, &mut SmallRng::seed_from_u64(0))
                .await;
            put.unwrap();

            for lost in [&[0][..], &[3], &[7, 10]] {
                lost.iter().for_each(|&node| world.cut_power(node));
                sleep(Duration::from_secs(10)).await;
                world.settle().await;
            }
            let jobs = world.control.jobs();
            assert!(jobs.iter().all(|job| job.report.phase == Phase::Succeeded), "{jobs:?}");
            let says_so = jobs.iter().any(|job| job.report.message.ends_with("so auto did."));
            assert_eq!(says_so, method == Method::D3, "{method}: {jobs:?}");
        });
    }
}
