//! Keeps one cluster's control loop running, and has it follow the spec.

use std::{
    collections::{BTreeMap, BTreeSet},
    convert::Infallible,
    sync::Arc,
    time::Duration,
};

use k8s_openapi::jiff::Timestamp;
use parking_lot::Mutex;
use prometheus::{Registry, proto::MetricFamily};
use reweave_audit::AuditLog;
use reweave_catalog::{Address, Catalog, Etcd, Keyring, records::Cluster};
use reweave_control::{
    Control, ControlError, Policy,
    backup::{self, Place, Schedule},
    establish,
};
use reweave_datapath::{Peers, net::Certificate};
use tokio::{sync::watch, time::sleep};

use super::{moving::Moving, quorum::Quorum, recovery::Recovery};
use crate::{
    api::StorageCluster,
    problem::{Problem, Reason},
};

const RETRY: Duration = Duration::from_secs(1);
/// For a spec whose own time between backups cannot be used.
const FALLBACK_BACKUP_EVERY: Duration = Duration::from_secs(3600);

/// What a control loop starts with. It is started again if any of this changes.
#[derive(Clone, PartialEq)]
pub(crate) struct Keys {
    pub(crate) authority: String,
    pub(crate) own: Certificate,
    pub(crate) keyring: Keyring,
    pub(crate) postgres: Option<Address>,
    pub(crate) backup_variables: BTreeMap<String, String>,
    pub(crate) restore_from: Option<String>,
}

pub(crate) struct Host {
    pub(crate) etcd: Option<Etcd>,
    pub(crate) recovery: Recovery,
    pub(crate) moving: Moving,
    /// The buckets that have been seen to have names in DNS.
    pub(crate) named_buckets: Mutex<BTreeSet<String>>,
    pub(super) keys: Keys,
    audit: AuditLog,
    cluster: watch::Sender<Arc<StorageCluster>>,
    /// The catalogue's own metrics.
    pub(super) registry: Registry,
    running: Mutex<Option<Running>>,
    /// What the control loop has against the spec.
    control_problem: Mutex<Option<Problem>>,
}

struct Running {
    control: Control,
    /// The control loop's metrics, which go when it does.
    registry: Registry,
}

impl Host {
    pub(super) fn new(
        cluster: Arc<StorageCluster>,
        keys: Keys,
        etcd: Option<Etcd>,
        recovery: Recovery,
        audit: AuditLog,
    ) -> Self {
        let name = cluster.full_name();
        Self {
            etcd,
            recovery,
            moving: Moving::default(),
            named_buckets: Mutex::default(),
            keys,
            audit,
            cluster: watch::Sender::new(cluster),
            registry: reweave_agent::host::registry(Some(name)),
            running: Mutex::default(),
            control_problem: Mutex::default(),
        }
    }

    pub(crate) fn cluster(&self) -> Arc<StorageCluster> {
        self.cluster.borrow().clone()
    }

    /// Only a new spec wakes the loop; a new status does not.
    pub(super) fn set_cluster(&self, cluster: &Arc<StorageCluster>) {
        if self.cluster().metadata.generation != cluster.metadata.generation {
            self.cluster.send_replace(cluster.clone());
        }
    }

    pub(crate) fn control(&self) -> Option<Control> {
        self.running.lock().as_ref().map(|running| running.control.clone())
    }

    pub(crate) fn control_problem(&self) -> Option<Problem> {
        self.control_problem.lock().clone()
    }

    pub(crate) fn has_left_etcd(&self) -> bool {
        self.etcd.is_some() && self.control().is_some_and(|control| control.catalog().etcd().is_none())
    }

    pub(crate) async fn quorum(&self) -> Option<Quorum> {
        Quorum::read(self.etcd.as_ref()?).await
    }

    pub(super) fn gather(&self) -> Vec<MetricFamily> {
        let of_control = self.running.lock().as_ref().map(|running| running.registry.gather());
        let mut families = self.registry.gather();
        families.extend(of_control.unwrap_or_default());
        families
    }

    /// Runs the control loop, and starts it again whenever it fails.
    pub(super) async fn coordinate(&self, catalog: Catalog, peers: Peers) {
        loop {
            let name = self.cluster().full_name();
            let Err(error) = self.run_until_failure(&name, &catalog, &peers).await;
            tracing::info!("cannot coordinate {name}: {error}");
            if let Some(problem) = self.problem_for(error) {
                *self.control_problem.lock() = Some(problem);
            }
            *self.running.lock() = None;
            sleep(RETRY).await;
        }
    }

    async fn run_until_failure(
        &self,
        name: &str,
        catalog: &Catalog,
        peers: &Peers,
    ) -> Result<Infallible, ControlError> {
        self.restore(catalog).await?;
        if catalog.get::<Cluster>(&()).await?.is_none() {
            *self.control_problem.lock() = None;
        }
        let cluster = self.recovery.until_cluster().await?;
        self.establish(catalog).await?;

        let registry = reweave_agent::host::registry(Some(name.into()));
        let policy = self.cluster().spec.policy().unwrap_or(Policy {
            managed_nodes: true,
            ..Policy::default()
        });
        let control = Control::start(catalog.clone(), peers.clone(), policy, &registry).await?;
        control.set_keyring(self.keys.keyring.clone());
        self.configure(&control);
        *self.running.lock() = Some(Running {
            control: control.clone(),
            registry,
        });
        tracing::info!("coordinating {name}");

        tokio::select! {
            error = control.run() => Err(error),
            error = self.recovery.until_lost(cluster) => Err(error),
            never = self.follow_spec(&control) => Ok(never),
            never = self.moving.run(&control) => Ok(never),
        }
    }

    fn problem_for(&self, error: ControlError) -> Option<Problem> {
        match error {
            ControlError::Invalid(why) => Some(Problem::new(Reason::RestoreFailed, why)),
            // An etcd's troubles are told from its pods.
            ControlError::Catalog(why) if self.etcd.is_none() => Some(Problem::new(Reason::CatalogUnavailable, why)),
            _ => None,
        }
    }

    fn place(&self, url: &str) -> Result<Place, ControlError> {
        Place::parse(url, |name| self.keys.backup_variables.get(name).cloned())
    }

    async fn restore(&self, catalog: &Catalog) -> Result<(), ControlError> {
        let Some(url) = &self.keys.restore_from else {
            return Ok(());
        };
        if backup::is_vacant(catalog).await? {
            let place = self.place(url)?;
            let root = place.opening_key(&self.keys.keyring).await?;
            let records = place.restore(catalog, root).await?;
            tracing::info!("restored {records} records from {url}");
        }
        Ok(())
    }

    fn audit_log(&self) -> AuditLog {
        let cluster = self.cluster();
        if cluster.spec.s3.audit_log {
            self.audit.for_cluster(&cluster.full_name())
        } else {
            AuditLog::default()
        }
    }

    fn configure(&self, control: &Control) {
        let spec = &self.cluster().spec;
        control.set_audit_log(self.audit_log());
        control.hold_format(spec.hold_format == Some(true));
        control.set_maintenance(spec.nodes_in_maintenance(Timestamp::now()));
        self.schedule_backups(control);
    }

    fn schedule_backups(&self, control: &Control) {
        let spec = &self.cluster().spec;
        let schedule = spec.catalog.backup.as_ref().map(|backup| Schedule {
            folder: self.place(&backup.url),
            every: spec.backup_every().ok().flatten().unwrap_or(FALLBACK_BACKUP_EVERY),
            keep: backup.keep.into(),
            root: self.keys.keyring.root().clone(),
        });
        control.schedule_backups(schedule);
    }

    /// Settings that cannot be used are reported, and the cluster goes on with those that it has.
    async fn establish(&self, catalog: &Catalog) -> Result<(), ControlError> {
        let Ok(settings) = self.cluster().spec.settings() else {
            return Ok(());
        };
        // Only a plan makes a new cluster, once it has seen that the disks hold no other.
        if catalog.get::<Cluster>(&()).await?.is_none() {
            return Ok(());
        }
        let problem = match establish(catalog, &settings).await {
            Ok(_) => None,
            Err(ControlError::Invalid(why)) => Some(Problem::new(Reason::InvalidSpec, why)),
            Err(error) => return Err(error),
        };
        *self.control_problem.lock() = problem;
        Ok(())
    }

    async fn follow_spec(&self, control: &Control) -> Infallible {
        let mut specs = self.cluster.subscribe();
        loop {
            if let Ok(policy) = self.cluster().spec.policy() {
                control.set_policy(policy);
            }
            self.configure(control);
            // A code may become possible as nodes join.
            if self.establish(control.catalog()).await.is_err() || self.control_problem().is_some() {
                sleep(RETRY).await;
            } else {
                let _ = specs.changed().await;
            }
        }
    }
}
