use std::{ops::Deref, sync::Arc, time::Duration};

use futures::{FutureExt, TryFutureExt, future::join_all};
use parking_lot::RwLock;
use prometheus::Registry;
use reweave_catalog::{
    Batch, Catalog, CatalogError,
    records::{Cluster, Node, Settings},
};
use reweave_datapath::{Members, Peers};
use reweave_placement::Placer;
use reweave_planner::Method;
use reweave_types::{ClusterId, Rate};
use tokio::time::{Instant, sleep};

use crate::{
    backup::Backups,
    census::Census,
    collect, expire,
    health::Health,
    inventory::Inventory,
    job::Jobs,
    ledger::Ledger,
    metrics::Metrics,
    reap::{self, Ages},
};

const OBSERVE_EVERY: Duration = Duration::from_secs(2);
const SCRUB_PAUSE: Duration = Duration::from_secs(3600);

#[derive(Clone, Debug, thiserror::Error)]
pub enum ControlError {
    #[error(transparent)]
    Catalog(#[from] CatalogError),
    #[error("another coordinator has taken over this cluster")]
    Deposed,
    /// The request is wrong, and nothing was changed.
    #[error("{0}")]
    Invalid(String),
    #[error("{0}")]
    NotFound(String),
}

/// When and how the loop acts unaided. It can be changed while the loop runs.
#[derive(Clone, Debug, PartialEq)]
pub struct Policy {
    /// Whether it repairs, rebalances and compacts.
    pub auto_repair: bool,
    /// How long a node may be silent before its chunks are rebuilt.
    pub repair_after: Duration,
    /// The same for a whole failure domain.
    pub domain_repair_after: Duration,
    pub method: Method,
    /// The most that background work sends over each uplink, each way.
    pub uplink_limit: Option<Rate>,
    /// How long dead chunks and records are kept.
    pub delete_grace: Duration,
    /// How often every chunk is read and checked, if at all.
    pub scrub_every: Option<Duration>,
    /// How long a helper may give nothing before its plan is made again.
    pub helper_patience: Duration,
    /// The loop's host says which nodes drain and leave, so the admin API may not.
    pub managed_nodes: bool,
}

impl Default for Policy {
    fn default() -> Self {
        Self {
            auto_repair: true,
            repair_after: Duration::from_secs(600),
            domain_repair_after: Duration::from_secs(3600),
            method: Method::Auto,
            uplink_limit: None,
            delete_grace: Duration::from_secs(600),
            scrub_every: None,
            helper_patience: Duration::from_secs(10),
            managed_nodes: false,
        }
    }
}

/// Makes the cluster's record, or gives the cluster that exists these settings for its new stripes.
pub async fn establish(catalog: &Catalog, settings: &Settings) -> Result<ClusterId, ControlError> {
    settings.check().map_err(ControlError::Invalid)?;
    let unplaceable = |error| ControlError::Invalid(format!("cannot place {}: {error}", settings.code));
    loop {
        let old = catalog.get::<Cluster>(&()).await?;
        let id = old.as_ref().map_or_else(ClusterId::random, |old| old.id);
        if let Some(old) = &old {
            if old.settings == *settings {
                return Ok(id);
            }
            let (was, wanted) = (old.settings.failure_domain, settings.failure_domain);
            if was != wanted && !catalog.all::<Node>().await?.is_empty() {
                return Err(ControlError::Invalid(format!(
                    "this cluster's failure domain is {was} and cannot become {wanted}; set it back"
                )));
            }
        }
        if let Some(old) = &old {
            // A cluster that is still waiting for its nodes has nothing to lose by new settings.
            let (nodes, was) = (Members::load(catalog).await?.placeable(), &old.settings);
            if Placer::new(nodes.clone(), was.shape(), was.placement).is_ok() {
                Placer::new(nodes, settings.shape(), settings.placement).map_err(unplaceable)?;
            }
        }
        let batch = Batch::default().expect::<Cluster>(&(), old.map(|old| old.revision));
        if catalog.commit(batch.put(&(), &Cluster { id, settings: settings.clone() })).await?.is_some() {
            return Ok(id);
        }
    }
}

/// The coordinator of one cluster. Clones share it.
#[derive(Clone)]
pub struct Control(Arc<Shared>);

pub struct Shared {
    pub(crate) peers: Peers,
    pub(crate) ledger: Ledger,
    pub(crate) jobs: Jobs,
    pub(crate) inventory: Inventory,
    pub(crate) census: Census,
    pub(crate) backups: Backups,
    /// For the grace of what is deleted.
    pub(crate) ages: Ages,
    pub(crate) metrics: Metrics,
    policy: RwLock<Policy>,
    health: RwLock<Arc<Health>>,
    observing: tokio::sync::Mutex<()>,
    pub(crate) editing_keys: tokio::sync::Mutex<()>,
}

impl Deref for Control {
    type Target = Shared;

    fn deref(&self) -> &Shared {
        &self.0
    }
}

impl Control {
    /// Takes over the cluster: from here on, an earlier coordinator's commits are refused.
    pub async fn start(
        catalog: Catalog,
        peers: Peers,
        policy: Policy,
        registry: &Registry,
    ) -> Result<Self, ControlError> {
        let health = Health::unknown(Arc::new(Members::load(&catalog).await?), Instant::now());
        let ledger = Ledger::take_over(catalog).await?;
        let control = Self(Arc::new(Shared {
            jobs: Jobs::load(ledger.catalog()).await?,
            inventory: Inventory::default(),
            census: Census::default(),
            backups: Backups::default(),
            ages: Ages::default(),
            metrics: Metrics::register(registry).map_err(|error| ControlError::Invalid(error.to_string()))?,
            policy: policy.into(),
            health: Arc::new(health).into(),
            observing: tokio::sync::Mutex::default(),
            editing_keys: tokio::sync::Mutex::default(),
            peers,
            ledger,
        }));
        control.observe().await?;
        Ok(control)
    }

    /// Runs until another coordinator takes over. Dropping the future stops all work, which the next one resumes.
    pub async fn run(&self) -> ControlError {
        let abandoned = Ages::default();
        // A cluster that has only just come up has better things to do.
        let pause = self.policy().scrub_every.map_or(SCRUB_PAUSE, |every| every.clamp(OBSERVE_EVERY, SCRUB_PAUSE));
        let scrubs = sleep(pause).then(|()| repeat("start a scrub", pause, || self.scrub_if_due()));
        tokio::select! {
            biased;
            deposed = repeat("watch the nodes", OBSERVE_EVERY, || self.observe().map_ok(|health| self.publish(&health))) => deposed,
            deposed = repeat("check the volumes", OBSERVE_EVERY, || self.check_volumes()) => deposed,
            deposed = self.run_jobs() => deposed,
            deposed = scrubs => deposed,
            deposed = repeat("delete dead chunks", OBSERVE_EVERY, || reap::pass(self)) => deposed,
            deposed = repeat("count live bytes", OBSERVE_EVERY, || self.take_census()) => deposed,
            deposed = repeat("back up the catalogue", OBSERVE_EVERY, || self.back_up_if_due()) => deposed,
            deposed = repeat("collect garbage", OBSERVE_EVERY, || collect::garbage(self)) => deposed,
            deposed = repeat("find abandoned blobs", collect::EVERY, || collect::abandoned(self, &abandoned)) => deposed,
            deposed = repeat("apply lifecycle rules", expire::EVERY, || expire::pass(self)) => deposed,
        }
    }

    pub fn catalog(&self) -> &Catalog {
        self.ledger.catalog()
    }

    pub fn policy(&self) -> Policy {
        self.policy.read().clone()
    }

    pub fn set_policy(&self, policy: Policy) {
        *self.policy.write() = policy;
    }

    pub(crate) fn health(&self) -> Arc<Health> {
        self.health.read().clone()
    }

    /// Asks every node how it is, and catches up with the catalogue. Callers that wait together share one look.
    pub(crate) async fn observe(&self) -> Result<Arc<Health>, ControlError> {
        let asked = Instant::now();
        let _turn = self.observing.lock().await;
        let before = self.health();
        if before.seen > asked {
            return Ok(before);
        }
        let began = Instant::now();
        // Stripes first: a stripe's volumes joined before it was made, so the members then cover all of them.
        self.ledger.refresh().await?;
        let members = Arc::new(Members::load(self.catalog()).await?);
        let answers = join_all(members.topology.nodes().map(|node| self.peers.status(members.peer(node)))).await;
        let health = Arc::new(before.next(members, answers.into_iter().map(Result::ok).collect(), began));
        *self.health.write() = health.clone();
        Ok(health)
    }
}

/// Runs `pass` again and again, whatever fails, until the coordinator is deposed.
async fn repeat<F>(what: &str, pause: Duration, pass: impl Fn() -> F) -> ControlError
where
    F: Future<Output = Result<(), ControlError>>,
{
    loop {
        match pass().await {
            Err(ControlError::Deposed) => return ControlError::Deposed,
            Err(error) => tracing::warn!("cannot {what}: {error}"),
            Ok(()) => {}
        }
        sleep(pause).await;
    }
}
