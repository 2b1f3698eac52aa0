use std::{ops::Deref, sync::Arc, time::Duration};

use futures::{FutureExt, StreamExt, future::join_all, stream::FuturesUnordered};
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
    ClusterHealth,
    adopt::{self, Adoptions},
    backup::Backups,
    census::Census,
    collect,
    damage::Findings,
    expire,
    health::Health,
    inventory::Inventory,
    job::Jobs,
    ledger::Ledger,
    losses::Reviews,
    metrics::Metrics,
    reap::{self, Ages, Deletions},
    setbacks::{Setbacks, Task},
};

const OBSERVE_EVERY: Duration = Duration::from_secs(2);
const SCRUB_PAUSE: Duration = Duration::from_secs(3600);
/// However seldom a task runs, a pass that failed is made again this soon.
const RETRY_WITHIN: Duration = Duration::from_secs(60);
/// The item that stands for a pass that failed as a whole.
const WHOLE_PASS: &str = "all of it";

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

impl ControlError {
    /// Whether other work would fail for the same cause.
    pub(crate) fn stops_everything(&self) -> bool {
        matches!(self, Self::Deposed | Self::Catalog(CatalogError::Unavailable(_)))
    }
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
        if catalog
            .commit(batch.put(
                &(),
                &Cluster {
                    id,
                    settings: settings.clone(),
                },
            ))
            .await?
            .is_some()
        {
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
    pub(crate) findings: Findings,
    pub(crate) adoptions: Adoptions,
    pub(crate) deletions: Deletions,
    pub(crate) reviews: Reviews,
    pub(crate) setbacks: Setbacks,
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
            findings: Findings::default(),
            adoptions: Adoptions::default(),
            deletions: Deletions::default(),
            reviews: Reviews::default(),
            setbacks: Setbacks::default(),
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
        let pause = self
            .policy()
            .scrub_every
            .map_or(SCRUB_PAUSE, |every| every.clamp(OBSERVE_EVERY, SCRUB_PAUSE));
        let scrubs = sleep(pause).then(|()| self.repeat(Task::StartScrubs, pause, || self.scrub_if_due()));
        let often = OBSERVE_EVERY;
        let tasks = [
            self.repeat(Task::WatchNodes, often, || self.watch()).boxed(),
            self.repeat(Task::CheckVolumes, often, || self.check_due_volumes())
                .boxed(),
            self.repeat(Task::CheckDamage, often, || self.check_damage()).boxed(),
            self.repeat(Task::AdoptChunks, often, || adopt::pass(self, adopt::RETRY_AFTER))
                .boxed(),
            self.repeat(Task::ReviewLosses, often, || self.review_losses()).boxed(),
            self.run_jobs().boxed(),
            scrubs.boxed(),
            self.repeat(Task::TidyStripes, often, || reap::tidy_stripes(self))
                .boxed(),
            self.repeat(Task::DeleteChunks, often, || reap::pass(self)).boxed(),
            self.repeat(Task::CountBytes, often, || self.take_census()).boxed(),
            self.repeat(Task::BackUp, often, || self.back_up_if_due()).boxed(),
            self.repeat(Task::CollectGarbage, often, || collect::garbage(self))
                .boxed(),
            self.repeat(Task::CollectUploads, collect::EVERY, || {
                collect::abandoned(self, &abandoned)
            })
            .boxed(),
            self.repeat(Task::ApplyLifecycle, expire::EVERY, || expire::pass(self))
                .boxed(),
        ];
        FuturesUnordered::from_iter(tasks)
            .next()
            .await
            .unwrap_or(ControlError::Deposed)
    }

    /// Sets the gauges even if it cannot look, so that they do not go on showing a healthy cluster.
    async fn watch(&self) -> Result<(), ControlError> {
        let looked = self.observe().await;
        let health = self.health();
        let mut status = self.summarise(&health);
        if looked.is_err() {
            status.health = ClusterHealth::Unavailable;
        }
        self.publish(&health.members.topology, status);
        looked.map(drop)
    }

    /// Runs `pass` again and again, whatever fails, until the coordinator is deposed.
    async fn repeat<F>(&self, task: Task, pause: Duration, pass: impl Fn() -> F) -> ControlError
    where
        F: Future<Output = Result<(), ControlError>>,
    {
        loop {
            match pass().await {
                Err(ControlError::Deposed) => return ControlError::Deposed,
                Err(error) => {
                    tracing::warn!("{task} failed: {error}");
                    self.setbacks.record(task, WHOLE_PASS, error);
                    sleep(pause.min(RETRY_WITHIN)).await;
                }
                Ok(()) => {
                    self.setbacks.clear(task, WHOLE_PASS);
                    sleep(pause).await;
                }
            }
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
        let answers = join_all(
            members
                .topology
                .nodes()
                .map(|node| self.peers.status(members.peer(node))),
        )
        .await;
        let health = Arc::new(before.next(members, answers.into_iter().map(Result::ok).collect(), began));
        *self.health.write() = health.clone();
        Ok(health)
    }
}
