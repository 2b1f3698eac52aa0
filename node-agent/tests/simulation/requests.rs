//! S3's own requests in storms: small objects, overwrites, copies, encryption, revoked keys and deleted buckets.

use std::{sync::Arc, time::Duration};

use futures::future::join_all;
use parking_lot::Mutex;
use rand::{RngExt, SeedableRng, rngs::SmallRng};
use reweave_catalog::{
    Commit,
    records::{BlobPage, NamePage, Reference, Stripe},
};
use reweave_control::{Control, JobKind};
use tokio::{task::JoinHandle, time::sleep};
use tokio_util::{sync::CancellationToken, task::AbortOnDropHandle};

use crate::{
    harness::{
        clients::GATEWAYS,
        faults,
        s3::{self, Request, root_key},
        secrecy::{Secrecy, master_keys},
        shape::ClusterShape,
        tenant::{Tally, Tenant},
        usage,
        world::World,
    },
    seeds, simulate,
};

const TENANTS: usize = 4;

/// Gateways, and tenants that keep them busy.
pub(crate) struct Traffic {
    pub(crate) control: Arc<Mutex<Control>>,
    stop: CancellationToken,
    tenants: Vec<JoinHandle<Tenant>>,
    _gateways: Vec<AbortOnDropHandle<()>>,
}

impl Traffic {
    pub(crate) async fn start(world: &World, rng: &mut SmallRng) -> Self {
        let gateways = GATEWAYS.map(|name| s3::serve(&world.observer.named(name)));
        let control = Arc::new(Mutex::new(world.control.clone()));
        let stop = CancellationToken::new();
        let mut tenants = Vec::new();
        for number in 0..TENANTS {
            let host = world.observer.named(&format!("tenant{number}"));
            let secrecy = if number == 0 {
                Secrecy::Always
            } else {
                Secrecy::Sometimes
            };
            let mut tenant = Tenant::new(host, control.clone(), SmallRng::seed_from_u64(rng.random()), secrecy).await;
            let stop = stop.clone();
            tenants.push(tokio::spawn(async move {
                while !stop.is_cancelled() {
                    tenant.step().await;
                }
                tenant
            }));
        }
        Self {
            control,
            stop,
            tenants,
            _gateways: gateways.into(),
        }
    }

    /// The gateways go on.
    pub(crate) async fn stop(&mut self) -> Vec<Tenant> {
        self.stop.cancel();
        join_all(self.tenants.drain(..))
            .await
            .into_iter()
            .map(Result::unwrap)
            .collect()
    }
}

/// Also returns whether any bytes that were not encrypted were found on the disks.
async fn storms(seed: u64) -> (Vec<Tally>, bool) {
    let rng = &mut SmallRng::seed_from_u64(seed);
    let ClusterShape { code, racks } = ClusterShape::for_seed(seed);
    let mut world = World::without_last_node(code, racks).await;
    let mut traffic = Traffic::start(&world, rng).await;
    faults::storm(&mut world, rng).await;
    *traffic.control.lock() = world.control.clone();
    // No node and no coordinator has had a master key so far.
    world.control.set_master_keys(master_keys(&[2, 1]));
    for _ in 0..5 {
        sleep(Duration::from_secs(3)).await;
        rewrap(&world.control).await;
    }
    assert!(!Secrecy::Always.is_readable_in(&world));

    let mut tenants = traffic.stop().await;
    world.end_drains().await;
    world.settle().await;
    world.run(JobKind::Compact).await;
    for tenant in &mut tenants {
        tenant.check_all().await;
    }
    usage::check(&world).await;
    assert!(!Secrecy::Always.is_readable_in(&world));

    rewrap(&world.control).await;
    let versions = world.control.master_keys_in_use().await.unwrap();
    assert!(
        versions.iter().all(|version| version.current == Some(true)),
        "{versions:?}"
    );
    let sees_others = Secrecy::Sometimes.is_readable_in(&world);
    (tenants.iter().map(|tenant| tenant.tally).collect(), sees_others)
}

async fn rewrap(control: &Control) {
    let mut from = None;
    loop {
        let step = control.rewrap_some(from.as_deref()).await.unwrap();
        assert_eq!(step.failure, None);
        from = step.next;
        if from.is_none() {
            return;
        }
    }
}

#[test]
fn every_answer_is_one_that_the_key_may_give() {
    let runs = Vec::from_iter(seeds(0..10).map(|seed| simulate(seed, move || storms(seed))));
    let tallies = Vec::from_iter(runs.iter().flat_map(|(tallies, _)| tallies.iter().copied()));
    let sum = |count: fn(&Tally) -> usize| tallies.iter().map(count).sum::<usize>();
    let counts = [
        ("writes", sum(|tally| tally.writes)),
        ("reads", sum(|tally| tally.reads)),
        ("copies", sum(|tally| tally.copies)),
        ("revoked keys", sum(|tally| tally.revocations)),
        ("deleted buckets", sum(|tally| tally.deleted_buckets)),
        (
            "clear text found",
            runs.iter().filter(|(_, is_found)| *is_found).count(),
        ),
        ("in doubt", sum(|tally| tally.in_doubt)),
    ];
    println!("{counts:?}");
    // A few seeds that are replayed need not meet every case.
    assert!(tallies.len() < 10 * TENANTS || counts.iter().all(|&(_, count)| count > 0));
}

/// A cluster with one gateway and the bucket `data`.
struct Quiet {
    world: World,
    _gateway: AbortOnDropHandle<()>,
}

impl Quiet {
    async fn new() -> Self {
        let world = World::with_all_nodes("rs-2-1", &[2; 3], 16).await;
        let quiet = Self {
            _gateway: s3::serve(&world.observer.named(GATEWAYS[0])),
            world,
        };
        quiet.send(Request::new("PUT", "/data")).await;
        quiet
    }

    async fn send(&self, request: Request) -> Vec<u8> {
        let response = request.send(&self.world.observer, GATEWAYS[0], &root_key()).await;
        assert!(response.is_success(), "{response:?}");
        response.body
    }

    async fn put(&self, key: &str, len: usize) -> Vec<u8> {
        let bytes: Vec<u8> = (0..len).map(|_| reweave_types::random()).collect();
        self.send(Request::new("PUT", format!("/data/{key}")).body(&*bytes))
            .await;
        bytes
    }

    fn lose_all_disks(&mut self) {
        self.world.dismiss_referee();
        for node in 0..self.world.disks.len() {
            self.world.replace_disk(node);
        }
    }

    async fn stored_blocks(&self) -> u32 {
        let stripes = self.world.observer.catalog().all::<Stripe>().await.unwrap();
        stripes.iter().map(|stripe| stripe.blocks).sum()
    }
}

#[test]
fn shared_bytes_count_once_and_stay_shared_when_a_node_compacts_them_unaided() {
    simulate(0, || async {
        let quiet = Quiet::new().await;
        let mut sources = Vec::new();
        for (source, len) in [("small", 8000), ("large", 8 * 8176), ("small2", 8000)] {
            sources.push((source, quiet.put(source, len).await));
            quiet.put("filler", 1 << 20).await;
        }
        let before = quiet.stored_blocks().await;
        for (source, _) in &sources {
            for copy in 0..20 {
                let request = Request::new("PUT", format!("/data/{source}-{copy}"));
                quiet
                    .send(request.header("x-amz-copy-source", format!("/data/{source}")))
                    .await;
            }
        }
        assert_eq!(quiet.stored_blocks().await, before);

        quiet.send(Request::new("DELETE", "/data/filler")).await;
        quiet.send(Request::new("DELETE", "/data/small2")).await;
        quiet.world.observer.network.lock().block_senders.clear();
        quiet.world.wait_until_idle().await;
        quiet.world.run(JobKind::Compact).await;
        assert!(quiet.stored_blocks().await <= 11, "{}", quiet.stored_blocks().await);
        let senders = quiet.world.observer.network.lock().block_senders.clone();
        assert!(!senders.is_empty() && !senders.contains("coordinator0"), "{senders:?}");

        for (source, bytes) in &sources {
            for copy in 0..20 {
                let path = format!("/data/{source}-{copy}");
                assert!(quiet.send(Request::new("GET", &path)).await == *bytes);
                quiet.send(Request::new("DELETE", path)).await;
            }
            quiet.send(Request::new("DELETE", format!("/data/{source}"))).await;
        }
        quiet.world.wait_until_idle().await;
        let catalog = quiet.world.observer.catalog();
        assert_eq!(quiet.stored_blocks().await, 0);
        assert!(catalog.all::<NamePage>().await.unwrap().is_empty());
        assert!(catalog.all::<BlobPage>().await.unwrap().is_empty());
        assert!(catalog.all::<Reference>().await.unwrap().is_empty());
    });
}

#[test]
fn a_few_busy_clients_share_commits() {
    const EACH: usize = 100;
    for clients in 2..=4 {
        simulate(0, move || async move {
            let quiet = &Quiet::new().await;
            let upload = async |client| {
                for number in 0..EACH {
                    quiet.put(&format!("{client}-{number}"), 100).await;
                }
            };
            join_all((0..clients).map(upload)).await;

            let network = quiet.world.observer.network.lock();
            let names_objects = |commit: &&Commit| commit.changes.iter().any(|change| change.key[0] == b'o');
            let commits = network.catalog.history.iter().filter(names_objects).count();
            assert!(
                (EACH..EACH * 3 / 2).contains(&commits),
                "{commits} for {clients} clients"
            );
        });
    }
}

#[test]
fn a_small_upload_whose_commit_goes_unanswered_is_not_committed_again() {
    simulate(0, || async {
        let quiet = Quiet::new().await;
        quiet.put("first", 10).await;
        let network = &quiet.world.observer.network;
        network.lock().catalog.loses_answers = true;
        let request = Request::new("PUT", "/data/once")
            .header("if-none-match", "*")
            .body("once");
        let root = root_key();
        let (response, ()) = tokio::join!(request.send(&quiet.world.observer, GATEWAYS[0], &root), async {
            let is_stored = || {
                network
                    .lock()
                    .catalog
                    .entries
                    .keys()
                    .filter(|key| key[0] == b'o')
                    .count()
                    == 2
            };
            while !is_stored() {
                sleep(Duration::from_millis(1)).await;
            }
            network.lock().catalog.loses_answers = false;
        });
        assert_eq!(response.status, 503);
        assert_eq!(quiet.send(Request::new("GET", "/data/once")).await, b"once");
    });
}

#[test]
fn a_copy_of_lost_bytes_fails_and_leaves_its_destination() {
    simulate(0, || async {
        let mut quiet = Quiet::new().await;
        quiet.put("small", 5000).await;
        quiet.put("large", 1 << 20).await;
        quiet.lose_all_disks();
        quiet.world.end_faults().await;
        sleep(Duration::from_secs(60)).await;
        let good = quiet.put("good", 5000).await;

        for source in ["/data/small", "/data/large"] {
            let copy = Request::new("PUT", "/data/good").header("x-amz-copy-source", source);
            let response = copy.send(&quiet.world.observer, GATEWAYS[0], &root_key()).await;
            assert_eq!(response.status, 503, "{response:?}");
            assert!(quiet.send(Request::new("GET", "/data/good")).await == good);
        }
    });
}

#[test]
fn a_lost_object_is_named_however_often_it_is_renamed() {
    simulate(0, || async {
        let mut quiet = Quiet::new().await;
        quiet.put("0", 5000).await;
        // The nodes stay down and the gateway does not try them, so it does not know of the loss.
        quiet.lose_all_disks();

        for name in 1..12 {
            let old = format!("/data/{}", name - 1);
            let copy = Request::new("PUT", format!("/data/{name}")).header("x-amz-copy-source", &old);
            quiet.send(copy).await;
            quiet.send(Request::new("DELETE", old)).await;
            sleep(Duration::from_secs(120)).await;
            let lost = quiet.world.control.lost().await.unwrap().objects;
            assert_eq!(
                Vec::from_iter(lost.into_iter().map(|object| object.key)),
                [name.to_string()]
            );
        }
    });
}
