//! Runs the control loop of each StorageCluster, and serves its admin API.

mod maintenance;

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use anyhow::Result;
use axum::{
    Router,
    extract::{Request, State},
    http::StatusCode,
    response::{IntoResponse, Response},
    routing::any,
};
use kube::ResourceExt;
use parking_lot::Mutex;
use prometheus::{Registry, proto::MetricFamily};
use reweave_catalog::{Catalog, Etcd, Postgres};
use reweave_control::{
    Control, ControlError, Policy, admin,
    backup::{self, Place, Schedule},
    establish,
};
use reweave_datapath::{
    Peers,
    net::{Certificate, Credentials},
};
use reweave_types::RootKey;
use tokio::{
    sync::watch,
    time::{sleep, timeout},
};
use tokio_util::task::AbortOnDropHandle;
use tower::ServiceExt;

use crate::{
    api::StorageCluster,
    cluster::Quorum,
    problem::{Problem, Reason},
};

const RETRY: Duration = Duration::from_secs(1);
const QUORUM_TIMEOUT: Duration = Duration::from_secs(6);

/// What a control loop starts with. It is started again if any of this changes.
#[derive(Clone, PartialEq)]
pub(crate) struct Keys {
    pub(crate) authority: String,
    pub(crate) own: Certificate,
    pub(crate) root: RootKey,
    /// Its URL, and its authority's certificate.
    pub(crate) postgres: Option<(String, String)>,
    pub(crate) backup_variables: BTreeMap<String, String>,
    pub(crate) restore_from: Option<String>,
}

pub(crate) struct Host {
    pub(crate) etcd: Option<Etcd>,
    keys: Keys,
    cluster: watch::Sender<Arc<StorageCluster>>,
    /// The catalogue's own metrics.
    registry: Registry,
    running: Mutex<Option<(Control, Registry)>>,
    control_problem: Mutex<Option<Problem>>,
}

/// By `NAMESPACE/NAME`.
#[derive(Clone, Default)]
pub(crate) struct Hosts(Arc<Mutex<BTreeMap<String, Entry>>>);

struct Entry {
    host: Arc<Host>,
    _task: AbortOnDropHandle<()>,
}

fn key(cluster: &StorageCluster) -> String {
    format!("{}/{}", cluster.own_namespace(), cluster.name_any())
}

impl Hosts {
    pub(crate) fn get(&self, cluster: &StorageCluster) -> Option<Arc<Host>> {
        self.0
            .lock()
            .get(&key(cluster))
            .map(|entry| entry.host.clone())
            .filter(|host| host.cluster().uid() == cluster.uid())
    }

    pub(crate) fn all(&self) -> Vec<Arc<Host>> {
        self.0.lock().values().map(|entry| entry.host.clone()).collect()
    }

    /// Stops the loops of all clusters but these.
    pub(crate) fn retain(&self, clusters: &[Arc<StorageCluster>]) {
        let living = || {
            clusters
                .iter()
                .filter(|cluster| cluster.metadata.deletion_timestamp.is_none())
        };
        self.0
            .lock()
            .retain(|_, entry| living().any(|cluster| cluster.uid() == entry.host.cluster().uid()));
    }

    /// Starts the cluster's loop, or has it follow the spec.
    pub(crate) fn ensure(&self, cluster: &Arc<StorageCluster>, url: &str, keys: Keys) -> Result<()> {
        if let Some(host) = self.get(cluster).filter(|host| host.keys == keys) {
            if host.cluster().metadata.generation != cluster.metadata.generation {
                host.cluster.send_replace(cluster.clone());
            }
            return Ok(());
        }
        let credentials = Credentials::from_pem(&keys.authority, &keys.own)?;
        let (catalog, etcd) = match &keys.postgres {
            Some((url, authority)) => (Catalog::new(Postgres::new(url, Some(authority))?), None),
            None => (credentials.catalog(url)?, Some(credentials.etcd(url)?)),
        };
        let host = Arc::new(Host {
            etcd,
            keys,
            cluster: watch::Sender::new(cluster.clone()),
            registry: reweave_agent::host::registry(Some(key(cluster))),
            running: Mutex::default(),
            control_problem: Mutex::default(),
        });
        let gauges = host
            .etcd
            .as_ref()
            .map(|_| maintenance::Gauges::register(&host.registry))
            .transpose()?;
        let (peers, running) = (Peers::new(Arc::new(credentials)), host.clone());
        let task = tokio::spawn(async move {
            tokio::join!(running.coordinate(catalog, peers), maintenance::run(&running, gauges));
        });
        self.0.lock().insert(
            key(cluster),
            Entry {
                host,
                _task: AbortOnDropHandle::new(task),
            },
        );
        Ok(())
    }

    pub(crate) fn gather(&self) -> Vec<MetricFamily> {
        // The text format allows each family only once.
        let mut families = BTreeMap::<String, MetricFamily>::new();
        for host in self.all() {
            let control = host.running.lock().as_ref().map(|(_, registry)| registry.gather());
            for mut family in host.registry.gather().into_iter().chain(control.into_iter().flatten()) {
                let metrics = family.take_metric();
                families
                    .entry(family.name().into())
                    .or_insert(family)
                    .mut_metric()
                    .extend(metrics);
            }
        }
        families.into_values().collect()
    }

    /// Each cluster's admin API, under `/clusters/NAMESPACE/NAME/`.
    pub(crate) fn router(&self) -> Router {
        Router::new()
            .route("/clusters/{*rest}", any(forward))
            .with_state(self.clone())
    }
}

async fn forward(State(hosts): State<Hosts>, mut request: Request) -> Response {
    let path = request.uri().path().to_owned();
    let mut parts = path.splitn(5, '/').skip(2);
    let [namespace, name, rest] = [(); 3].map(|()| parts.next().unwrap_or_default());
    let host = hosts
        .0
        .lock()
        .get(&format!("{namespace}/{name}"))
        .map(|entry| entry.host.clone());
    let (Some((control, host)), Ok(uri)) = (
        host.and_then(|host| Some((host.control()?, host))),
        format!("/{rest}").parse(),
    ) else {
        return (
            StatusCode::SERVICE_UNAVAILABLE,
            "this pod does not coordinate that cluster now; see the StorageCluster's conditions",
        )
            .into_response();
    };
    *request.uri_mut() = uri;
    // The outer route's parameters would be mistaken for the inner one's.
    request.extensions_mut().clear();
    admin::router(control, host.keys.root.clone())
        .oneshot(request)
        .await
        .into_response()
}

impl Host {
    pub(crate) fn cluster(&self) -> Arc<StorageCluster> {
        self.cluster.borrow().clone()
    }

    pub(crate) fn control(&self) -> Option<Control> {
        self.running.lock().as_ref().map(|(control, _)| control.clone())
    }

    pub(crate) fn control_problem(&self) -> Option<Problem> {
        self.control_problem.lock().clone()
    }

    pub(crate) async fn quorum(&self) -> Option<Quorum> {
        let etcd = self.etcd.as_ref()?;
        let answering: Vec<_> = etcd.statuses().await.iter().map(Option::is_some).collect();
        let asked = answering
            .contains(&true)
            .then_some(async { tokio::try_join!(etcd.members(), etcd.full_members()) })?;
        let (members, full) = timeout(QUORUM_TIMEOUT, asked).await.ok()?.ok()?;
        Some(Quorum {
            members,
            answering,
            full: !full.is_empty(),
        })
    }

    async fn coordinate(&self, catalog: Catalog, peers: Peers) {
        loop {
            let name = key(&self.cluster());
            let run = async {
                self.restore(&catalog).await?;
                self.establish(&catalog).await?;
                let registry = reweave_agent::host::registry(Some(name.clone()));
                let policy = self.cluster().spec.policy().unwrap_or(Policy {
                    managed_nodes: true,
                    ..Policy::default()
                });
                let control = Control::start(catalog.clone(), peers.clone(), policy, &registry).await?;
                self.schedule_backups(&control);
                *self.running.lock() = Some((control.clone(), registry));
                tracing::info!("coordinating {name}");
                Err::<(), _>(tokio::select! { error = control.run() => error, never = self.follow(&control) => never })
            };
            if let Err(error) = run.await {
                tracing::info!("cannot coordinate {name}: {error}");
                match error {
                    ControlError::Invalid(why) => {
                        *self.control_problem.lock() = Some(Problem::new(Reason::RestoreFailed, why))
                    }
                    // An etcd's troubles are told from its pods.
                    ControlError::Catalog(why) if self.etcd.is_none() => {
                        *self.control_problem.lock() = Some(Problem::new(Reason::CatalogUnavailable, why));
                    }
                    _ => {}
                }
            }
            *self.running.lock() = None;
            sleep(RETRY).await;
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
            place.verify(&self.keys.root).await?;
            tracing::info!(
                "restored {} records from {url}",
                place.restore(catalog, &self.keys.root).await?
            );
        }
        Ok(())
    }

    fn schedule_backups(&self, control: &Control) {
        let spec = &self.cluster().spec;
        control.schedule_backups(spec.catalog.backup.as_ref().map(|backup| Schedule {
            folder: self.place(&backup.url),
            every: spec.backup_every().ok().flatten().unwrap_or(Duration::from_secs(3600)),
            keep: backup.keep.into(),
            root: self.keys.root.clone(),
        }));
    }

    /// Settings that cannot be used are reported, and the cluster goes on with those that it has.
    async fn establish(&self, catalog: &Catalog) -> Result<(), ControlError> {
        let Ok(settings) = self.cluster().spec.settings() else {
            return Ok(());
        };
        *self.control_problem.lock() = match establish(catalog, &settings).await {
            Err(ControlError::Invalid(why)) => Some(Problem::new(Reason::InvalidSpec, why)),
            outcome => outcome.map(|_| None)?,
        };
        Ok(())
    }

    async fn follow(&self, control: &Control) -> ControlError {
        let mut specs = self.cluster.subscribe();
        loop {
            if let Ok(policy) = self.cluster().spec.policy() {
                control.set_policy(policy);
            }
            self.schedule_backups(control);
            // A code may become possible as nodes join.
            if self.establish(control.catalog()).await.is_err() || self.control_problem().is_some() {
                sleep(RETRY).await;
            } else {
                let _ = specs.changed().await;
            }
        }
    }
}
