//! Reconciles a StorageCluster: observe, plan, take the steps, report.

mod agents;
mod catalog;
mod config;
mod deletion;
mod manifest;
mod observed;
mod plan;
mod roster;
mod secrets;
#[cfg(test)]
mod tests;
mod turn;

use std::{sync::Arc, time::Duration};

use anyhow::{Context as _, Result};
pub(crate) use config::parse;
use k8s_openapi::api::core::v1::Pod;
use kube::{
    ResourceExt,
    runtime::{controller::Action, reflector::ObjectRef},
};
pub(crate) use observed::Quorum;
use observed::{ControlState, Observed};
use plan::{Context, Plan, Step};

use crate::{
    Operator,
    api::StorageCluster,
    change::is_conflict,
    host::Host,
    problem::{Problem, Reason},
    report::{ConditionType, report},
};

const AT_ONCE: Duration = Duration::from_millis(200);
const UNSETTLED: Duration = Duration::from_secs(2);
const SETTLED: Duration = Duration::from_secs(15);

/// Selects the pods of all clusters.
pub(crate) const POD_LABEL: &str = manifest::metadata::CLUSTER;

pub(crate) fn owner(pod: Pod) -> Option<ObjectRef<StorageCluster>> {
    Some(ObjectRef::new(pod.labels().get(POD_LABEL)?).within(&pod.namespace()?))
}

pub(crate) async fn reconcile(cluster: Arc<StorageCluster>, operator: Arc<Operator>) -> Result<Action> {
    // The control loop's state is read before the pods. An agent that stops in between then shows as down in the later of the two.
    let host = operator.hosts.get(&cluster);
    let (quorum, control) = match &host {
        Some(host) => look(host).await,
        None => (None, None),
    };
    let (machines, control_problem) = (
        operator.machines.borrow().clone(),
        host.as_ref().and_then(|host| host.control_problem()),
    );
    let observed = Observed {
        quorum,
        control,
        control_problem,
        ..Observed::read(&operator.client, &cluster, machines).await?
    };
    let deletion = deletion::changes(&cluster, &observed);
    for change in &deletion {
        change.make(&operator.client, cluster.own_namespace()).await?;
    }
    if cluster.metadata.deletion_timestamp.is_some() {
        return Ok(Action::await_change());
    } else if !deletion.is_empty() {
        return Ok(Action::requeue(AT_ONCE));
    }
    let mut plan = Plan::new(&Context {
        cluster: &cluster,
        images: &operator.images,
        observed: &observed,
    });
    if plan.active {
        match secrets::changes(&cluster, &observed) {
            Ok(changes) => drop(plan.steps.splice(..0, changes.into_iter().map(Step::Change))),
            Err(error) => plan.set_condition(
                ConditionType::Accepted,
                Some(Problem::new(
                    Reason::InvalidSecret,
                    format!("cannot issue a certificate: {error}"),
                )),
            ),
        }
        let keys = secrets::keys(&cluster, &observed).ok().flatten();
        if let Some(Err(error)) =
            keys.map(|keys| operator.hosts.ensure(&cluster, &manifest::catalog::url(&cluster), keys))
        {
            plan.set_condition(
                ConditionType::Accepted,
                Some(Problem::new(
                    Reason::InvalidSecret,
                    format!("cannot use the cluster's Secrets: {error}"),
                )),
            );
        }
    }
    let (steps, mut failure) = (std::mem::take(&mut plan.steps), None);
    for step in &steps {
        let Err(error) = take(step, &operator, &cluster, host.as_deref()).await else {
            continue;
        };
        if error.downcast_ref().is_some_and(is_conflict) {
            return Ok(Action::requeue(AT_ONCE));
        }
        tracing::warn!("{}/{}: {error:#}", cluster.own_namespace(), cluster.name_any());
        failure.get_or_insert(Problem::new(Reason::StepFailed, format!("{error:#}")));
        // Later changes may count on this one.
        if matches!(step, Step::Change(_)) {
            break;
        }
    }
    plan.set_condition(ConditionType::Reconciled, failure);
    plan.status.coordinator = Some(operator.pod.clone());
    report(&operator, &*cluster, plan.status, &plan.findings).await?;
    let settled = steps.is_empty() && (!plan.active || plan.findings.iter().all(|finding| finding.holds));
    Ok(Action::requeue(if settled { SETTLED } else { UNSETTLED }))
}

async fn look(host: &Host) -> (Option<Quorum>, Option<ControlState>) {
    match (host.quorum().await, host.control()) {
        (quorum, Some(control)) if quorum.is_some() || host.etcd.is_none() => {
            (quorum, ControlState::read(&control).await)
        }
        (quorum, _) => (quorum, None),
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
        Step::GiveUp(node) => control()?.give_up_on(node).await?,
        Step::Forget(node) => control()?.remove_node(node).await?,
    }
    tracing::info!("{}/{}: {step:?}", cluster.own_namespace(), cluster.name_any());
    Ok(())
}
