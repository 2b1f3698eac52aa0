//! Runs a controller for each kind of resource, and cleans up after deleted ones.

use std::{fmt::Debug, hash::Hash, sync::Arc, time::Duration};

use futures::{StreamExt, TryFutureExt, future::join_all, stream};
use k8s_openapi::api::core::v1::Pod;
use kube::{
    Api, Client, Resource,
    runtime::{
        Controller,
        controller::{self, Action},
        events::{Recorder, Reporter},
        watcher,
    },
};
use serde::de::DeserializeOwned;
use tokio::time::timeout;

use crate::{
    api::{AccessKey, Bucket, PodName, RepairJob, StorageCluster},
    bucket,
    change::MANAGER,
    cluster,
    host::Hosts,
    images::Images,
    key, machines,
    operator::{Operator, RunningCluster},
    problem::{Problem, Reason},
    repair,
};

const SWEEP_EVERY: Duration = Duration::from_secs(2);
const SWEEP_TIMEOUT: Duration = Duration::from_secs(15);
/// So that a request that is never answered holds nothing up for good.
const RECONCILE_TIMEOUT: Duration = Duration::from_secs(120);
const RETRY_AFTER: Duration = Duration::from_secs(5);

/// Runs until it is dropped.
pub(crate) async fn run(client: Client, pod: PodName, images: Images, hosts: Hosts) {
    let machines = machines::follow(client.clone()).await;
    let machine_changes = stream::unfold(machines.clone(), async |mut machines| {
        machines.changed().await.ok()?;
        Some(((), machines))
    });
    let our_pods = watcher::Config::default().labels(cluster::POD_LABEL);
    let clusters = watch_all::<StorageCluster>(&client)
        .watches(Api::<Pod>::all(client.clone()), our_pods, cluster::owner)
        .reconcile_all_on(machine_changes);

    // Each status of a running job is news, so it must not wake the job's own reconciler at once.
    let debounced = bounded().debounce(Duration::from_secs(1));
    let repairs = watch_all::<RepairJob>(&client).with_config(debounced);
    let buckets = watch_all::<Bucket>(&client);
    let keys = watch_all::<AccessKey>(&client);

    let reporter = Reporter {
        controller: MANAGER.into(),
        instance: Some(pod.name.clone()),
    };
    let operator = Arc::new(Operator {
        events: Recorder::new(client.clone(), reporter),
        repairs: repairs.store(),
        keys: keys.store(),
        buckets: buckets.store(),
        clusters: clusters.store(),
        client,
        pod,
        images,
        hosts,
        machines,
    });
    tokio::join!(
        drive(&operator, clusters, cluster::reconcile),
        drive(&operator, repairs, repair::reconcile),
        drive(&operator, buckets, bucket::reconcile),
        drive(&operator, keys, key::reconcile),
        sweep(&operator),
    );
}

fn watch_all<K>(client: &Client) -> Controller<K>
where
    K: Resource<DynamicType: Default + Eq + Hash + Clone> + Clone + Debug + DeserializeOwned + Send + Sync + 'static,
{
    Controller::new(Api::all(client.clone()), watcher::Config::default()).with_config(bounded())
}

fn bounded() -> controller::Config {
    controller::Config::default().concurrency(16)
}

async fn drive<K, F>(operator: &Arc<Operator>, controller: Controller<K>, reconcile: fn(Arc<K>, Arc<Operator>) -> F)
where
    K: Resource<DynamicType = ()> + Clone + Debug + DeserializeOwned + Send + Sync + 'static,
    F: Future<Output = anyhow::Result<Action>> + Send + 'static,
{
    // No cluster must be taken for missing only because the list has not come yet.
    if K::kind(&()) != StorageCluster::kind(&()) {
        let _ = operator.clusters.wait_until_ready().await;
    }

    let reconcile = |resource, operator| {
        let limited = timeout(RECONCILE_TIMEOUT, reconcile(resource, operator));
        async { limited.await? }.map_err(|error| Problem::new(Reason::StepFailed, format!("{error:#}")))
    };
    let outcomes = controller.run(reconcile, |_, _, _| Action::requeue(RETRY_AFTER), operator.clone());
    let log = async |outcome| match outcome {
        Err(controller::Error::ReconcilerFailed(problem, resource)) => tracing::warn!("{resource}: {problem}"),
        Err(controller::Error::QueueError(error)) => tracing::warn!("cannot watch {}: {error}", K::plural(&())),
        _ => {}
    };
    outcomes.for_each(log).await;
}

/// Cleans up after deleted resources, and keeps Buckets' usage current.
async fn sweep(operator: &Operator) {
    loop {
        tokio::time::sleep(SWEEP_EVERY).await;
        operator.hosts.retain(&operator.clusters.state());

        let mut sweeps = Vec::new();
        for host in operator.hosts.all() {
            let cluster = host.cluster();
            if let Some(control) = host.control() {
                sweeps.push(sweep_cluster(operator, RunningCluster { cluster, control }));
            }
        }
        join_all(sweeps).await;
    }
}

async fn sweep_cluster(operator: &Operator, RunningCluster { cluster, control }: RunningCluster) {
    let all = async {
        let (repairs, keys, usage) = tokio::join!(
            repair::sweep(operator, &cluster, &control),
            key::sweep(operator, &cluster, &control),
            bucket::show_usage(operator, &cluster, &control)
        );
        repairs.and(keys).and(usage)
    };
    if let Ok(Err(error)) = timeout(SWEEP_TIMEOUT, all).await {
        tracing::warn!("cannot look for deleted resources, or show usage: {error:#}");
    }
}
