//! Builds each part of the coordinator from those below it.

use std::sync::Arc;

use parking_lot::Mutex;
use prometheus::Registry;
use reweave_audit::AuditLog;
use reweave_catalog::{Catalog, records::Day};
use reweave_datapath::{Members, Peers};
use tokio::time::Instant;

use crate::{
    archive::Archive,
    backup::Backups,
    error::ControlError,
    failures::Failures,
    integrity::{Adopter, DamageChecker, Inventory, Losses, Verifier},
    job::{Homecoming, JobContext, Queue, Throttle, Turns},
    manage::{DiskKeeper, FormatRaiser, Gauges, Keys, Nodes, Programs, Reporter, Rewrapper, Sealer},
    metrics::{Metrics, register},
    policy::{Policy, SharedPolicy},
    reclaim::{DeadFiles, Departures, GarbageCollector, Grace, LeftoverFinder, LiveBytes},
    relocation::Relocation,
    rewind::Rewinds,
    state::{Findings, Fullness, Health, Monitor, Settling, StripeCache},
    term::Term,
    usage::{Usage, UsageGauges},
};

/// Those that a request or a task begins with.
pub struct Parts {
    pub(super) term: Term,
    pub(super) policy: SharedPolicy,
    pub(super) failures: Arc<Failures>,
    pub(super) stripes: Arc<StripeCache>,
    pub(super) monitor: Arc<Monitor>,
    pub(super) fullness: Arc<Fullness>,
    pub(super) damage: Arc<DamageChecker>,
    pub(super) inventory: Arc<Inventory>,
    pub(super) adopter: Arc<Adopter>,
    pub(super) losses: Arc<Losses>,
    pub(super) backups: Arc<Backups>,
    pub(super) archive: Arc<Archive>,
    pub(super) live_bytes: Arc<LiveBytes>,
    pub(super) garbage: Arc<GarbageCollector>,
    pub(super) dead_files: Arc<DeadFiles>,
    pub(super) leftovers: Arc<LeftoverFinder>,
    pub(super) departures: Arc<Departures>,
    pub(super) queue: Arc<Queue>,
    pub(super) jobs: Arc<JobContext>,
    pub(super) reporter: Arc<Reporter>,
    pub(super) gauges: Gauges,
    pub(super) nodes: Nodes,
    pub(super) disks: DiskKeeper,
    pub(super) keys: Arc<Keys>,
    pub(super) sealer: Arc<Sealer>,
    pub(super) format: Arc<FormatRaiser>,
    pub(super) relocation: Relocation,
    pub(super) rewinds: Rewinds,
    pub(super) usage: Arc<Usage>,
    pub(super) usage_gauges: UsageGauges,
    pub(super) rewrapper: Rewrapper,
    pub(super) audit: Mutex<AuditLog>,
    pub(super) lifecycle_day: Mutex<Day>,
}

impl Parts {
    pub(super) async fn take_over(
        catalog: Catalog,
        peers: Peers,
        policy: Policy,
        registry: &Registry,
    ) -> Result<Self, ControlError> {
        // It stores revisions, which mean nothing in another store.
        let catalog = catalog.pinned().await?;
        let members = Arc::new(Members::load(&catalog).await?);
        let health = Health::unknown(members, Instant::now());
        let term = Term::take_over(catalog.clone()).await?;
        let policy = SharedPolicy::new(policy);
        let failures = Arc::new(Failures::default());

        // What it knows.
        let stripes = Arc::new(StripeCache::new(&term));
        let monitor = Arc::new(Monitor::new(&catalog, &peers, &stripes, health));
        let fullness = Arc::new(Fullness::new(&catalog));
        let findings = Arc::new(Findings::default());
        let settling = Arc::new(Settling::new(&catalog));
        let queue = Arc::new(Queue::load(&term, &monitor).await?);

        let unregistered = |error: prometheus::Error| ControlError::Invalid(error.to_string());
        let metrics = Arc::new(Metrics::register(registry).map_err(unregistered)?);
        peers.register(registry).map_err(unregistered)?;
        let gauges = Gauges::register(registry, &metrics).map_err(unregistered)?;

        // Integrity.
        let verifier = Arc::new(Verifier::new(&peers, &stripes, &findings, &metrics));
        let damage = Arc::new(DamageChecker::new(
            &term, &stripes, &monitor, &findings, &verifier, &failures,
        ));
        let inventory = Arc::new(Inventory::new(
            &catalog, &peers, &stripes, &monitor, &verifier, &failures,
        ));
        let adopter = Arc::new(Adopter::new(&catalog, &peers, &stripes, &monitor, &findings, &failures));
        let losses = Arc::new(Losses::new(
            &catalog, &stripes, &monitor, &findings, &settling, &failures,
        ));

        let backups = Arc::new(Backups::new(&term, &monitor, &metrics));
        let throttle = Arc::new(Throttle::new(&policy, &queue));
        let archive = Arc::new(Archive::new(
            &term,
            &peers,
            &policy,
            &stripes,
            &monitor,
            throttle.for_archive(),
            &failures,
        ));

        // Reclaiming space.
        let grace = Arc::new(Grace::new(&catalog, &policy, &fullness));
        let live_bytes = Arc::new(LiveBytes::new(&term, &stripes, &settling, &failures));
        let garbage = Arc::new(GarbageCollector::new(&term, &grace, &live_bytes, &failures));
        let dead_files = Arc::new(DeadFiles::new(
            &term, &peers, &stripes, &monitor, &findings, &verifier, &grace, &backups, &archive, &failures,
        ));
        let leftovers = Arc::new(LeftoverFinder::new(
            &term, &peers, &stripes, &monitor, &backups, &failures,
        ));
        let departures = Arc::new(Departures::new(&term, &stripes, &monitor, &backups, &archive));

        let jobs = Arc::new(JobContext {
            term: term.clone(),
            peers: peers.clone(),
            policy: policy.clone(),
            metrics,
            stripes: stripes.clone(),
            monitor: monitor.clone(),
            findings: findings.clone(),
            settling,
            verifier,
            damage: damage.clone(),
            inventory: inventory.clone(),
            adopter: adopter.clone(),
            losses: losses.clone(),
            live_bytes: live_bytes.clone(),
            garbage: garbage.clone(),
            dead_files: dead_files.clone(),
            archive: archive.clone(),
            departures: departures.clone(),
            homecoming: Homecoming::default(),
            throttle,
            turns: Turns::default(),
        });

        // Management.
        let usage = Arc::new(Usage::new(&term));
        let usage_gauges = register(registry, UsageGauges::new(&usage)).map_err(unregistered)?;
        let programs = Arc::new(Programs::new(&catalog, &peers, &policy, &stripes, &monitor));
        let format = Arc::new(FormatRaiser::load(&term, &programs).await?);
        let keys = Arc::new(Keys::new(&term));
        let sealer = Arc::new(Sealer::new(&term, &keys, &programs));
        let reporter = Arc::new(Reporter::new(
            &stripes,
            &monitor,
            &fullness,
            &findings,
            &losses,
            &live_bytes,
            &leftovers,
            &backups,
            &queue,
            &format,
            &sealer,
            &archive,
            &failures,
        ));
        let nodes = Nodes::new(&term, &stripes, &monitor, &findings, &losses, &departures, &reporter);

        Ok(Self {
            disks: DiskKeeper::new(&term, &stripes, &monitor, &departures),
            relocation: Relocation::new(&term, &peers, &monitor),
            rewinds: Rewinds::new(&term, &peers, &fullness),
            rewrapper: Rewrapper::new(&term, &usage),
            audit: Mutex::default(),
            lifecycle_day: Mutex::default(),
            usage,
            usage_gauges,
            term,
            policy,
            failures,
            stripes,
            monitor,
            fullness,
            damage,
            inventory,
            adopter,
            losses,
            backups,
            archive,
            live_bytes,
            garbage,
            dead_files,
            leftovers,
            departures,
            queue,
            jobs,
            reporter,
            gauges,
            nodes,
            keys,
            sealer,
            format,
        })
    }
}
