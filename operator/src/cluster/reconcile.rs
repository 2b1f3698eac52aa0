//! Reconciles a StorageCluster: observe, plan, take the steps, report.

use std::{collections::BTreeSet, sync::Arc, time::Duration};

use anyhow::{Context as _, Result};
use k8s_openapi::api::core::v1::Pod;
use kube::{
    ResourceExt,
    runtime::{controller::Action, reflector::ObjectRef},
};

use super::{
    authority,
    catalog::moving,
    deletion, manifest,
    observed::{ControlState, Observed, Probes, read_volumes},
    plan::{Context, Plan, Step},
    planner, recovery, secrets, serving, tenancy,
};
use crate::{
    api::StorageCluster,
    audit,
    change::{is_conflict, is_forbidden},
    host::Host,
    key,
    operator::Operator,
    problem::{Problem, Reason},
    report::{ConditionType, report},
};

const AT_ONCE: Duration = Duration::from_millis(200);
const UNSETTLED: Duration = Duration::from_secs(2);
const SETTLED: Duration = Duration::from_secs(15);

/// Selects the pods of all clusters.
pub(crate) const POD_LABEL: &str = manifest::metadata::CLUSTER;

pub(crate) fn owner(pod: Pod) -> Option<ObjectRef<StorageCluster>> {
    let name = pod.labels().get(POD_LABEL)?;
    Some(ObjectRef::new(name).within(&pod.namespace()?))
}

pub(crate) async fn reconcile(cluster: Arc<StorageCluster>, operator: Arc<Operator>) -> Result<Action> {
    let host = operator.hosts.get(&cluster);
    let observed = match observe(&operator, &cluster, host.as_deref()).await {
        // A namespace that is being deleted takes the operator's rights in it along.
        Err(error) if error.downcast_ref().is_some_and(is_forbidden) => {
            let release = deletion::release_unseen(&cluster).ok_or(error)?;
            release.make(&operator.client, cluster.own_namespace()).await?;
            return Ok(Action::await_change());
        }
        observed => observed?,
    };

    let policy_changes = deletion::changes(&cluster, &observed);
    for change in &policy_changes {
        change.make(&operator.client, cluster.own_namespace()).await?;
    }
    if cluster.metadata.deletion_timestamp.is_some() {
        return Ok(Action::await_change());
    }
    if !policy_changes.is_empty() {
        return Ok(Action::requeue(AT_ONCE));
    }

    let mut plan = planner::plan(&Context {
        cluster: &cluster,
        defaults: &operator.defaults,
        observed: &observed,
    });
    if plan.active {
        add_secrets(&cluster, &observed, &mut plan);
        ensure_host(&operator, &cluster, &observed, &mut plan);
    }

    let mut failure = None;
    let control = host.as_deref().and_then(Host::control);
    if let Some(control) = &control
        && observed.control.is_some()
        && let Err(error) = tenancy::apply(&cluster, &observed, &plan, control).await
    {
        failure = Some(Problem::new(Reason::StepFailed, format!("{error:#}")));
    }
    if let Some(control) = control.as_ref().filter(|_| observed.control.is_some())
        && !cluster.has_adopted_keys()
    {
        match key::adopt_all(&operator, &cluster, control).await {
            Ok(()) => plan.status.keys_adopted_by = cluster.uid(),
            Err(error) => failure = Some(Problem::new(Reason::StepFailed, format!("{error:#}"))),
        }
    }
    if let Some(host) = &host {
        *host.named_buckets.lock() = serving::named_buckets(&observed);
    }
    for step in &plan.steps {
        let Err(error) = take(step, &operator, &cluster, host.as_deref()).await else {
            continue;
        };
        if error.downcast_ref().is_some_and(is_conflict) {
            return Ok(Action::requeue(AT_ONCE));
        }
        tracing::warn!("{}: {error:#}", cluster.full_name());
        failure.get_or_insert(Problem::new(Reason::StepFailed, format!("{error:#}")));
        // Later changes may count on this one.
        if matches!(step, Step::Change(_)) {
            break;
        }
    }

    if let Some((control, accepted)) = control.zip(plan.finding(ConditionType::Accepted)) {
        audit::applied(&control, &*cluster, accepted);
    }
    plan.set_condition(ConditionType::Reconciled, failure);
    plan.status.coordinator = Some(operator.pod.clone());
    let pause = if plan.is_settled() { SETTLED } else { UNSETTLED };
    report(&operator, &*cluster, plan.status, &plan.findings).await?;
    Ok(Action::requeue(pause))
}

/// The control loop is read before the pods. An agent that stops in between then shows as down in the later of the two.
async fn observe(operator: &Operator, cluster: &StorageCluster, host: Option<&Host>) -> Result<Observed> {
    let mut quorum = None;
    let mut control = None;
    let mut vacancy = None;
    if let Some(host) = host {
        quorum = host.quorum().await;
        let lacks_quorum = host.etcd.is_some() && quorum.is_none();
        // A restore fills the catalogue unasked.
        if !lacks_quorum && cluster.spec.catalog.restore_from.is_none() {
            vacancy = host.recovery.vacancy().await;
        }
        if !lacks_quorum
            && vacancy.is_none()
            && let Some(running) = host.control()
        {
            control = ControlState::read(&running, cluster).await;
        }
    }

    let machines = operator.machines.borrow().clone();
    let control_problem = host.and_then(Host::control_problem);
    let mut objects = Observed::read(&operator.client, cluster, machines).await?;
    if vacancy.is_some() || cluster.spec.catalog.recover {
        objects.volumes = read_volumes(&operator.client).await?;
    }
    if let Some((vacancy, host)) = vacancy.as_mut().zip(host) {
        let changed = host.recovery.note_disks(recovery::disks_at_hand(cluster, &objects));
        vacancy.since = vacancy.since.max(changed);
    }
    let volumes = operator.volumes.state().into_iter();
    Ok(Observed {
        probes: Probes::run(cluster, &objects).await,
        buckets: bucket_names(operator, cluster),
        cached_volumes: volumes.map(|volume| (volume.name_any(), volume)).collect(),
        quorum,
        control,
        control_problem,
        vacancy,
        recovered: host.and_then(|host| host.recovery.outcome()),
        move_progress: host.and_then(|host| host.moving.progress()),
        has_left_etcd: host.is_some_and(Host::has_left_etcd),
        ..objects
    })
}

fn bucket_names(operator: &Operator, cluster: &StorageCluster) -> BTreeSet<String> {
    let mut buckets = operator.buckets.state();
    buckets.retain(|bucket| {
        let namespace = bucket.namespace().unwrap_or_default();
        cluster.is_named_by(&bucket.spec.cluster, &bucket.spec.cluster_namespace, &namespace)
    });
    buckets.iter().map(|bucket| bucket.name_any()).collect()
}

/// Puts the changes to the cluster's Secrets before all other steps.
pub(super) fn add_secrets(cluster: &StorageCluster, observed: &Observed, plan: &mut Plan) {
    match authority::replace(cluster, observed, plan).and_then(|()| secrets::changes(cluster, observed)) {
        Ok(changes) => {
            plan.steps.splice(..0, changes.into_iter().map(Step::Change));
        }
        Err(error) => {
            let problem = Problem::new(Reason::InvalidSecret, format!("cannot issue a certificate: {error}"));
            plan.set_condition(ConditionType::Accepted, Some(problem));
        }
    }
}

/// Runs the cluster's control loop, once its Secrets are there.
fn ensure_host(operator: &Operator, cluster: &Arc<StorageCluster>, observed: &Observed, plan: &mut Plan) {
    let Ok(Some(keys)) = secrets::keys(&moving::in_effect(cluster, observed), observed) else {
        return;
    };
    if let Err(error) = operator.hosts.ensure(cluster, &manifest::catalog::url(cluster), keys) {
        let message = format!("cannot use the cluster's Secrets: {error}");
        let problem = Problem::new(Reason::InvalidSecret, message);
        plan.set_condition(ConditionType::Accepted, Some(problem));
    }
    if let Some(host) = operator.hosts.get(cluster) {
        let destination = secrets::postgres_keys(cluster, observed).ok().flatten();
        host.moving.set_destination(destination);
    }
}

async fn take(step: &Step, operator: &Operator, cluster: &StorageCluster, host: Option<&Host>) -> Result<()> {
    let host = || host.context("the catalogue is not reachable");
    let control = || host()?.control().context("the control loop is not running");
    let etcd = || host()?.etcd.as_ref().context("the catalogue is not an etcd");
    match step {
        Step::Change(change) => return change.make(&operator.client, cluster.own_namespace()).await,
        Step::AddMember(url) => etcd()?
            .add_member(url.clone())
            .await
            .context("cannot add a catalogue member")?,
        Step::RemoveMember(id) => etcd()?
            .remove_member(*id)
            .await
            .context("cannot remove a catalogue member")?,
        Step::Drain { nodes, draining } => control()?.set_draining(nodes, *draining).await?,
        Step::Retire(volumes) => control()?.set_retiring(volumes.clone()).await?,
        Step::GiveUp(node) => control()?.give_up_on(node).await?,
        Step::Forget(node) => control()?.remove_node(node).await?,
        Step::Establish(format) => host()?.recovery.establish(*format, &cluster.spec.settings()?).await?,
        Step::Recover => host()?.recovery.start(),
    }
    tracing::info!("{}: {step:?}", cluster.full_name());
    Ok(())
}
