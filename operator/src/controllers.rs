//! Runs a controller for each kind of resource, and cleans up after deleted ones.

use std::{sync::Arc, time::Duration};

use futures::{Stream, StreamExt, TryFutureExt, future::join_all, stream};
use k8s_openapi::api::core::v1::{PersistentVolume, Pod};
use kube::{
    Api, Client, Resource,
    runtime::{
        Controller, WatchStreamExt,
        controller::{self, Action},
        events::{Recorder, Reporter},
        reflector::{self, Store},
        watcher,
    },
};
use tokio::{sync::watch, time::timeout};

use crate::{
    api::{AccessKey, Bucket, PodName, RepairJob, StorageCluster},
    bucket,
    change::MANAGER,
    cluster,
    defaults::Defaults,
    host::Hosts,
    key, machines,
    operator::{Operator, RunningCluster},
    problem::{Problem, Reason},
    repair,
    scope::{Cache, Scope, Watched},
};

const SWEEP_EVERY: Duration = Duration::from_secs(2);
const SWEEP_TIMEOUT: Duration = Duration::from_secs(15);
/// So that a request that is never answered holds nothing up for good.
const RECONCILE_TIMEOUT: Duration = Duration::from_secs(120);
const RETRY_AFTER: Duration = Duration::from_secs(5);

/// Runs until it is dropped.
pub(crate) async fn run(client: Client, pod: PodName, scope: Scope, defaults: Defaults, hosts: Hosts) {
    let machines = machines::follow(client.clone()).await;
    let volumes = follow_volumes(client.clone()).await;
    let (nudges, nudged) = watch::channel(());
    let with_pods = |(clusters, pods): (Controller<StorageCluster>, Api<Pod>)| {
        let ours = watcher::Config::default().labels(cluster::POD_LABEL);
        clusters
            .watches(pods, ours, cluster::owner)
            .reconcile_all_on(changes(machines.clone()))
            .reconcile_all_on(changes(nudged.clone()))
    };
    let clusters = controllers(&client, &scope, bounded()).into_iter();
    let clusters = Vec::from_iter(clusters.zip(scope.apis(&client)).map(with_pods));

    // Each status of a running job is news, so it must not wake the job's own reconciler at once.
    let debounced = bounded().debounce(Duration::from_secs(1));
    let repairs = controllers::<RepairJob>(&client, &scope, debounced);
    let buckets = controllers::<Bucket>(&client, &scope, bounded());
    let keys = controllers::<AccessKey>(&client, &scope, bounded());

    let reporter = Reporter {
        controller: MANAGER.into(),
        instance: Some(pod.name.clone()),
    };
    let operator = Arc::new(Operator {
        events: Recorder::new(client.clone(), reporter),
        repairs: cache(&repairs),
        keys: cache(&keys),
        buckets: cache(&buckets),
        clusters: cache(&clusters),
        client,
        pod,
        scope,
        defaults,
        hosts,
        machines,
        volumes,
        nudges,
    });
    tokio::join!(
        drive(&operator, clusters, cluster::reconcile),
        drive(&operator, repairs, repair::reconcile),
        drive(&operator, buckets, bucket::reconcile),
        drive(&operator, keys, key::reconcile),
        sweep(&operator),
    );
}

fn controllers<K: Watched>(client: &Client, scope: &Scope, config: controller::Config) -> Vec<Controller<K>> {
    let controller = |api| Controller::new(api, watcher::Config::default()).with_config(config.clone());
    scope.apis(client).into_iter().map(controller).collect()
}

fn cache<K: Watched>(controllers: &[Controller<K>]) -> Cache<K> {
    Cache(controllers.iter().map(Controller::store).collect())
}

fn changes<T>(receiver: watch::Receiver<T>) -> impl Stream<Item = ()> {
    stream::unfold(receiver, async |mut receiver| {
        receiver.changed().await.ok()?;
        Some(((), receiver))
    })
}

/// Returns once the first full list is in.
async fn follow_volumes(client: Client) -> Store<PersistentVolume> {
    let (store, writer) = reflector::store();
    let events = watcher(Api::<PersistentVolume>::all(client), watcher::Config::default())
        .default_backoff()
        .modify(|volume| volume.metadata.managed_fields = None)
        .reflect(writer);
    tokio::spawn(events.for_each(async |event| {
        if let Err(error) = event {
            tracing::warn!("cannot watch the PersistentVolumes: {error}");
        }
    }));
    let _ = store.wait_until_ready().await;
    store
}

fn bounded() -> controller::Config {
    controller::Config::default().concurrency(16)
}

async fn drive<K, F>(
    operator: &Arc<Operator>,
    controllers: Vec<Controller<K>>,
    reconcile: fn(Arc<K>, Arc<Operator>) -> F,
) where
    K: Watched,
    F: Future<Output = anyhow::Result<Action>> + Send + 'static,
{
    // No cluster must be taken for missing only because the list has not come yet.
    if K::kind(&()) != StorageCluster::kind(&()) {
        operator.clusters.wait_until_ready().await;
    }

    let reconcile = move |resource, operator| {
        let limited = timeout(RECONCILE_TIMEOUT, reconcile(resource, operator));
        async { limited.await? }.map_err(|error| Problem::new(Reason::StepFailed, format!("{error:#}")))
    };
    let run = |controller: Controller<K>| {
        let retry = |_, _: &Problem, _| Action::requeue(RETRY_AFTER);
        controller.run(reconcile, retry, operator.clone()).boxed()
    };
    let outcomes = stream::select_all(controllers.into_iter().map(run));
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
