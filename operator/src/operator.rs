//! The controllers, and what they share.

use std::{fmt::Debug, hash::Hash, sync::Arc, time::Duration};

use futures::{StreamExt, TryFutureExt, future::join_all, stream};
use k8s_openapi::api::core::v1::Pod;
use kube::{
    Api, Client, Resource,
    runtime::{
        Controller,
        controller::{self, Action},
        events::{Recorder, Reporter},
        reflector::{ObjectRef, Store},
        watcher,
    },
};
use reweave_control::Control;
use serde::de::DeserializeOwned;
use tokio::{sync::watch, time::timeout};

use crate::{
    api::{AccessKey, Bucket, PodName, RepairJob, StorageCluster},
    bucket,
    change::MANAGER,
    cluster,
    host::Hosts,
    images::Images,
    key,
    machines::{self, Machines},
    problem::{Problem, Reason},
    repair,
};

const SWEEP_EVERY: Duration = Duration::from_secs(2);
const SWEEP_TIMEOUT: Duration = Duration::from_secs(15);
/// So that a request that is never answered holds nothing up for good.
const RECONCILE_TIMEOUT: Duration = Duration::from_secs(120);
const RETRY_AFTER: Duration = Duration::from_secs(5);

pub(crate) struct Operator {
    pub(crate) client: Client,
    pub(crate) events: Recorder,
    pub(crate) pod: PodName,
    pub(crate) images: Images,
    pub(crate) hosts: Hosts,
    pub(crate) machines: watch::Receiver<Arc<Machines>>,
    pub(crate) repairs: Store<RepairJob>,
    pub(crate) keys: Store<AccessKey>,
    clusters: Store<StorageCluster>,
}

impl Operator {
    /// Runs until it is dropped.
    pub(crate) async fn run(client: Client, pod: PodName, images: Images, hosts: Hosts) {
        let machines = machines::follow(client.clone()).await;
        let changes = stream::unfold(machines.clone(), async |mut machines| {
            machines.changed().await.ok().map(|()| ((), machines))
        });
        let pods = watcher::Config::default().labels(cluster::POD_LABEL);
        let clusters = watch_all::<StorageCluster>(&client)
            .watches(Api::<Pod>::all(client.clone()), pods, cluster::owner)
            .reconcile_all_on(changes);
        // Each status of a running job is news, so it must not wake the job's own reconciler at once.
        let repairs =
            watch_all::<RepairJob>(&client).with_config(controller::Config::default().debounce(Duration::from_secs(1)));
        let (buckets, keys) = (watch_all::<Bucket>(&client), watch_all::<AccessKey>(&client));
        let operator = Arc::new(Self {
            events: Recorder::new(
                client.clone(),
                Reporter {
                    controller: MANAGER.into(),
                    instance: Some(pod.name.clone()),
                },
            ),
            repairs: repairs.store(),
            keys: keys.store(),
            clusters: clusters.store(),
            client,
            pod,
            images,
            hosts,
            machines,
        });
        tokio::join!(
            operator.drive(clusters, cluster::reconcile),
            operator.drive(repairs, repair::reconcile),
            operator.drive(buckets, bucket::reconcile),
            operator.drive(keys, key::reconcile),
            operator.sweep(),
        );
    }

    async fn drive<K, F>(self: &Arc<Self>, controller: Controller<K>, reconcile: fn(Arc<K>, Arc<Self>) -> F)
    where
        K: Resource<DynamicType = ()> + Clone + Debug + DeserializeOwned + Send + Sync + 'static,
        F: Future<Output = anyhow::Result<Action>> + Send + 'static,
    {
        // No cluster must be taken for missing only because the list has not come yet.
        if K::kind(&()) != StorageCluster::kind(&()) {
            let _ = self.clusters.wait_until_ready().await;
        }
        let reconcile = |resource, operator| {
            let limited = timeout(RECONCILE_TIMEOUT, reconcile(resource, operator));
            async { limited.await? }.map_err(|error| Problem::new(Reason::StepFailed, format!("{error:#}")))
        };
        let outcomes = controller.run(reconcile, |_, _, _| Action::requeue(RETRY_AFTER), self.clone());
        let log = async |outcome| match outcome {
            Err(controller::Error::ReconcilerFailed(problem, resource)) => tracing::warn!("{resource}: {problem}"),
            Err(controller::Error::QueueError(error)) => tracing::warn!("cannot watch {}: {error}", K::plural(&())),
            _ => {}
        };
        outcomes.for_each(log).await;
    }

    /// Cleans up after deleted resources.
    async fn sweep(&self) {
        loop {
            tokio::time::sleep(SWEEP_EVERY).await;
            self.hosts.retain(&self.clusters.state());
            let running = self
                .hosts
                .all()
                .into_iter()
                .filter_map(|host| Some((host.cluster(), host.control()?)));
            let sweeps = running.map(async |(cluster, control)| {
                let both = async {
                    tokio::join!(
                        repair::sweep(self, &cluster, &control),
                        key::sweep(self, &cluster, &control)
                    )
                };
                if let Ok((Err(error), _) | (_, Err(error))) = timeout(SWEEP_TIMEOUT, both).await {
                    tracing::warn!("cannot look for deleted resources: {error:#}");
                }
            });
            join_all(sweeps).await;
        }
    }

    /// A cluster and its control loop, for a resource in the namespace `user`.
    pub(crate) fn control(
        &self,
        namespace: &str,
        name: &str,
        user: &str,
    ) -> Result<(Arc<StorageCluster>, Control), Problem> {
        let missing = || {
            Problem::new(
                Reason::ClusterMissing,
                format!("there is no StorageCluster {name} in namespace {namespace}; apply one, or correct the name"),
            )
        };
        let cluster = self
            .clusters
            .get(&ObjectRef::new(name).within(namespace))
            .ok_or_else(missing)?;
        if !cluster.allows(user) {
            return Err(Problem::new(
                Reason::NamespaceNotAllowed,
                format!("add {user} to spec.allowedNamespaces of StorageCluster {name}"),
            ));
        }
        let control = self.hosts.get(&cluster).and_then(|host| host.control());
        let waiting = || {
            Problem::new(
                Reason::ClusterUnavailable,
                format!("waiting for the catalogue of StorageCluster {name}"),
            )
        };
        Ok((cluster, control.ok_or_else(waiting)?))
    }
}

fn watch_all<K>(client: &Client) -> Controller<K>
where
    K: Resource<DynamicType: Default + Eq + Hash + Clone> + Clone + Debug + DeserializeOwned + Send + Sync + 'static,
{
    Controller::new(Api::all(client.clone()), watcher::Config::default())
        .with_config(controller::Config::default().concurrency(16))
}
