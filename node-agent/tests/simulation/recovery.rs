//! The catalogue is lost at any instant. What the disks give back is a state that it really had, and all of it reads.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
    time::Duration,
};

use parking_lot::Mutex;
use rand::{RngExt, SeedableRng, rngs::SmallRng, seq::SliceRandom};
use reweave_agent::Agent;
use reweave_catalog::{
    Found, Revision, Span, Table,
    records::{BlobPage, Dead, Filling, Garbage, Hold, Origin, StoredObject, Stripe, Timeline, Unclaimed, Waiting},
};
use reweave_control::{
    JobKind, JobSpec,
    archive::{Recovered, recover_from_agents},
};
use reweave_types::BlobId;
use tokio::time::{sleep, timeout};
use tokio_util::task::AbortOnDropHandle;

use crate::{
    harness::{
        catalog::SimCatalog,
        clients::{self, Model},
        faults,
        objects::Blob,
        shape::ClusterShape,
        world::World,
    },
    seeds, simulate,
};

/// What the manual promises of a sound cluster.
const ARCHIVED_WITHIN: Duration = Duration::from_secs(5);

#[derive(Debug, Default)]
struct Totals {
    recoveries: usize,
    in_mid_snapshot: usize,
    in_mid_recovery: usize,
    /// Recoveries that did not reach the last commit.
    behind: usize,
    blobs_read: usize,
    blobs_lost: usize,
}

struct Story {
    world: World,
    rng: SmallRng,
    model: Arc<Mutex<Model>>,
    /// Every catalogue that has been lost.
    lost: Vec<SimCatalog>,
    totals: Totals,
}

impl Story {
    async fn new(seed: u64) -> Self {
        let ClusterShape { code, racks } = ClusterShape::for_seed(seed);
        let world = World::with_all_nodes(code, racks, 3).await;
        sleep(2 * ARCHIVED_WITHIN).await;
        let model = Model {
            trusted: true,
            ..Model::default()
        };
        Self {
            world,
            rng: SmallRng::seed_from_u64(seed),
            model: Arc::new(Mutex::new(model)),
            lost: Vec::new(),
            totals: Totals::default(),
        }
    }

    fn up_to(&mut self, seconds: u64) -> Duration {
        Duration::from_millis(self.rng.random_range(0..seconds * 1000))
    }

    fn compact(&self) {
        self.world.submit(JobSpec {
            kind: JobKind::Compact,
            ..JobSpec::default()
        });
    }

    /// The end comes among any other faults, often while the archive lags or is taking a snapshot.
    async fn lose_it_in_a_storm(&mut self) {
        let _clients = clients::start(&self.world, &self.model, &mut self.rng);
        let instant = self.up_to(40);
        let _ = timeout(instant, faults::storm(&mut self.world, &mut self.rng)).await;
        match self.rng.random_range(0..3) {
            0 => {
                self.world.observer.network.lock().catalog.feed_is_stalled = true;
                self.compact();
                sleep(self.up_to(40)).await;
            }
            1 => {
                self.world.observer.network.lock().catalog.forget_history();
                sleep(self.up_to(4)).await;
            }
            _ => {}
        }
        self.lost.push(self.world.lose_catalogue());
    }

    /// A sound cluster also loses a whole rack. Returns the least revision that must come back.
    async fn lose_it_with_a_rack(&mut self) -> Revision {
        let _clients = clients::start(&self.world, &self.model, &mut self.rng);
        sleep(self.up_to(15)).await;
        self.compact();
        sleep(self.up_to(15)).await;
        let history = |world: &World| world.observer.network.lock().catalog.history.last().unwrap().revision;
        let promised = history(&self.world);
        sleep(ARCHIVED_WITHIN).await;
        self.lost.push(self.world.lose_catalogue());

        let racks = self.world.topology.domains();
        for node in racks[self.rng.random_range(0..racks.len())].nodes.clone() {
            self.world.replace_disk(node.0);
        }
        promised
    }

    /// Through waiting agents, with the disks in any order. Some tries are cut short, and some of those lose their
    /// catalogue too.
    async fn recover(&mut self) -> Recovered {
        self.world.disks.shuffle(&mut self.rng);
        let start = |node| {
            let host = self.world.observer.named(&self.world.name(node));
            let agent = Agent::new(host.catalog(), host.peers(), self.world.node_config(node));
            AbortOnDropHandle::new(tokio::spawn(async move { drop(agent.run(host.listen()).await) }))
        };
        let _agents: Vec<_> = (0..self.world.disks.len()).map(start).collect();

        let catalog = self.world.observer.catalog();
        let peers = self.world.observer.peers();
        loop {
            sleep(Duration::from_secs(1)).await;
            let longest = if self.rng.random_bool(0.4) { 300 } else { 1_000_000 };
            let instant = Duration::from_millis(self.rng.random_range(0..longest));
            // The filling is over so soon that an instant by chance would seldom meet it.
            let ends_while_filling = self.rng.random_bool(0.2);
            let filling = async { while catalog.get::<Filling>(&()).await.unwrap().is_none() {} };
            tokio::select! {
                biased;
                recovered = recover_from_agents(&catalog, &peers) => return recovered.unwrap(),
                () = sleep(instant) => {}
                () = filling, if ends_while_filling => {}
            }
            let is_finished = catalog.format().await.unwrap().is_some();
            let has_begun = catalog.get::<Filling>(&()).await.unwrap().is_some();
            self.totals.in_mid_recovery += usize::from(has_begun);
            if is_finished || self.rng.random_bool(0.3) {
                self.world.observer.network.lock().catalog = SimCatalog::default();
            }
        }
    }

    fn check_is_past_state(&mut self, recovered: &Recovered) {
        let revision = Revision(recovered.revision);
        let mut pasts = self.lost.iter().map(|real| (real, real.as_of(revision)));
        let (real, past) = pasts
            .find(|(_, past)| {
                timeline_of(past) == Some(recovered.timeline) && past.history.last().unwrap().revision == revision
            })
            .expect("no catalogue had that commit");
        assert!(
            names_and_places(&self.world.observer.network.lock().catalog) == names_and_places(&past),
            "the catalogue never had the state of {recovered:?}"
        );

        let is_unfinished = |skipped: &String| skipped.contains("not finished");
        self.totals.recoveries += 1;
        self.totals.in_mid_snapshot += usize::from(recovered.skipped.iter().any(is_unfinished));
        self.totals.behind += usize::from(real.history.last().unwrap().revision > revision);
    }

    /// Reads every blob that the catalogue has, and makes those the model's.
    async fn read_everything(&mut self) {
        self.world.recall_referee();
        self.world.cut_all_power();
        self.world.end_faults().await;

        let old = std::mem::take(&mut *self.model.lock());
        let known: Vec<Arc<Blob>> = old.blobs.into_values().chain(old.deleted).collect();
        let gateway = self.world.gateway("reader");
        let mut blobs = BTreeMap::new();
        for (id, len) in live_blobs(&self.world).await {
            let Ok(bytes) = clients::read(&self.world.observer.catalog(), &gateway, id, 0..len).await else {
                self.totals.blobs_lost += 1;
                continue;
            };
            self.totals.blobs_read += 1;
            // The reply to some uploads never came.
            if let Some(blob) = known.iter().find(|blob| blob.id == id) {
                assert!(bytes == blob.bytes, "a read gave wrong bytes");
                blobs.insert(blobs.len(), blob.clone());
            }
        }
        *self.model.lock() = Model {
            acknowledged: blobs.len(),
            blobs,
            deleted: known,
            reads: 0,
            trusted: true,
        };
    }

    async fn come_back(&mut self) -> Recovered {
        let recovered = self.recover().await;
        self.check_is_past_state(&recovered);
        self.read_everything().await;
        recovered
    }
}

/// As users count them.
fn timeline_of(catalog: &SimCatalog) -> Option<u64> {
    let entry = catalog.entries.get(&Span::all::<Timeline>().start)?;
    Some(Found::<Timeline>::try_from(entry.clone()).unwrap().count())
}

/// All but what a recovery adds or leaves out on purpose.
fn names_and_places(catalog: &SimCatalog) -> BTreeMap<Vec<u8>, Vec<u8>> {
    const TABLES: [Table; 3] = [Table::Leader, Table::NextStripe, Table::Kept];
    let sections = [
        Span::all::<Timeline>(),
        Span::all::<Origin>(),
        Span::all::<Hold>(),
        Span::all::<Waiting>(),
    ];
    let mut entries = BTreeMap::new();
    for (key, entry) in &catalog.entries {
        let is_empty_stripe =
            key[0] == Table::Stripe as u8 && Found::<Stripe>::try_from(entry.clone()).unwrap().blocks == 0;
        let is_its_own =
            TABLES.iter().any(|&table| key[0] == table as u8) || sections.iter().any(|span| span.contains(key));
        if !is_empty_stripe && !is_its_own {
            entries.insert(key.clone(), entry.value.clone());
        }
    }
    entries
}

/// With their lengths.
async fn live_blobs(world: &World) -> BTreeMap<BlobId, usize> {
    let catalog = world.observer.catalog();
    let garbage = catalog.all::<Garbage>().await.unwrap();
    let unclaimed = catalog.all::<Unclaimed>().await.unwrap();
    let mut unnamed: BTreeSet<BlobId> = garbage.iter().map(|garbage| BlobId(garbage.id())).collect();
    unnamed.extend(unclaimed.iter().map(|blob| blob.key));

    let pages = catalog.all::<BlobPage>().await.unwrap();
    let live = pages.iter().filter(|page| !unnamed.contains(&page.blob()));
    let mut blobs: BTreeMap<_, _> = live.map(|page| (page.blob(), page.end() as usize)).collect();
    for small in catalog.all::<StoredObject>().await.unwrap() {
        blobs.insert(small.name().parse().unwrap(), small.size as usize);
    }
    blobs
}

async fn run(seed: u64) -> Totals {
    let mut story = Story::new(seed).await;
    if story.rng.random_ratio(1, 4) {
        let promised = story.lose_it_with_a_rack().await;
        let recovered = story.come_back().await;
        assert!(recovered.revision >= promised.0, "{recovered:?} is too old");
        return story.totals;
    }

    story.lose_it_in_a_storm().await;
    story.come_back().await;
    // Often before the recovered catalogue has an archive of its own.
    if story.rng.random_ratio(1, 3) {
        story.world.replace_coordinator().await;
        let clients = clients::start(&story.world, &story.model, &mut story.rng);
        sleep(story.up_to(8)).await;
        story.lost.push(story.world.lose_catalogue());
        drop(clients);
        story.come_back().await;
    }
    story.totals
}

#[test]
fn the_recovered_catalogue_is_a_past_state_and_all_its_objects_read() {
    let mut all = Totals::default();
    for seed in seeds(0..20) {
        let totals = simulate(seed, move || run(seed));
        assert_eq!(totals.blobs_lost, 0, "seed {seed}");
        all.recoveries += totals.recoveries;
        all.in_mid_snapshot += totals.in_mid_snapshot;
        all.in_mid_recovery += totals.in_mid_recovery;
        all.behind += totals.behind;
        all.blobs_read += totals.blobs_read;
    }
    println!("{all:?}");
    // A few seeds that are replayed need not meet every case.
    if all.recoveries >= 20 {
        let cases = [all.in_mid_snapshot, all.in_mid_recovery, all.behind, all.blobs_read];
        assert!(!cases.contains(&0), "{all:?}");
    }
}

/// What a coordinator would do that did not wait for the archive.
async fn delete_dead_files(world: &World) {
    let members = world.control.members();
    let peers = world.observer.peers();
    for dead in world.observer.catalog().all::<Dead>().await.unwrap() {
        let peer = members.peer(members.holder(dead.volume()).unwrap());
        peers.delete(peer, dead.volume(), dead.chunk()).await.unwrap();
    }
}

#[test]
fn deleting_a_chunk_that_the_archive_needs_is_caught() {
    let lost_blobs = |has_bug: bool| {
        simulate(0, move || async move {
            let mut story = Story::new(0).await;
            let _clients = clients::start(&story.world, &story.model, &mut story.rng);
            sleep(Duration::from_secs(15)).await;
            story.world.observer.network.lock().catalog.feed_is_stalled = true;
            story.world.run(JobKind::Compact).await;
            sleep(Duration::from_secs(15)).await;
            if has_bug {
                delete_dead_files(&story.world).await;
            }
            story.lost.push(story.world.lose_catalogue());
            story.come_back().await;
            story.totals.blobs_lost
        })
    };
    assert_eq!(lost_blobs(false), 0);
    assert!(lost_blobs(true) > 0);
}
