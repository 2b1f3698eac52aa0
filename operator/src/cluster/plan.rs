//! From what is observed to what is to be done. There is no I/O, clock or randomness here.

use k8s_openapi::api::policy::v1::PodDisruptionBudget;
use reweave_control::{ClusterHealth, Job, StripeCounts, backup::Progress};
use reweave_placement::Placer;
use reweave_types::Size;

use super::{
    agents, catalog, manifest,
    observed::Observed,
    roster::{Agent, Roster},
    secrets,
};
use crate::{
    api::{ClusterStatus, StorageCluster},
    change::Change,
    images::Images,
    problem::{Problem, Reason},
    report::{ConditionType, Finding},
};

#[derive(Clone, Copy)]
pub(super) struct Context<'a> {
    pub(super) cluster: &'a StorageCluster,
    pub(super) images: &'a Images,
    pub(super) observed: &'a Observed,
}

#[derive(Clone, Debug, PartialEq)]
pub(super) enum Step {
    Change(Change),
    /// By its peer URL.
    AddMember(String),
    RemoveMember(u64),
    Drain {
        nodes: Vec<String>,
        draining: bool,
    },
    /// The node was deleted, so repair need not wait for it.
    GiveUp(String),
    Forget(String),
}

/// The steps are taken in order. The operator may stop after any of them, and then plans afresh.
#[derive(Default)]
pub(super) struct Plan {
    pub(super) steps: Vec<Step>,
    pub(super) findings: Vec<Finding>,
    pub(super) status: ClusterStatus,
    /// Whether the cluster is to exist at all yet.
    pub(super) active: bool,
}

impl Plan {
    pub(super) fn new(context: &Context) -> Self {
        let (Context { cluster, observed, .. }, roster) = (context, Roster::new(context));
        let mut plan = Self::default();
        let leftover = observed.leftover(cluster).map(|name| {
            Problem::new(
                Reason::EarlierClusterRemains,
                format!("waiting for Kubernetes to delete {name}, of an earlier cluster with this name"),
            )
        });
        let leftover = leftover.or_else(|| catalog::superseded(context));
        let unusable = check(context, &roster).err();
        plan.active = leftover.is_none() && (unusable.is_none() || !observed.claims.is_empty());
        let keys = secrets::keys(cluster, observed);
        if plan.active && matches!(keys, Ok(Some(_))) {
            if cluster.spec.catalog.postgres_secret.is_none() {
                catalog::plan(context, unusable.is_none(), &mut plan);
            } else {
                plan.change(catalog::supersede(context));
                let silent = observed
                    .control_problem
                    .clone()
                    .unwrap_or(Problem::new(Reason::CatalogUnavailable, "waiting for PostgreSQL"));
                plan.set_condition(
                    ConditionType::CatalogHealthy,
                    observed.control.is_none().then_some(silent),
                );
            }
            agents::plan(context, &roster, unusable.is_none(), &mut plan);
        }
        let refused = unusable.is_some();
        let problem = leftover
            .or(unusable)
            .or(keys.err())
            .or(observed.control_problem.clone());
        let status = observed.control.as_ref().map(|control| &control.status);
        let unready = match status {
            None => problem.clone().or(Some(Problem::new(
                Reason::CatalogUnavailable,
                "waiting for the catalogue",
            ))),
            Some(status) if status.stripes.unreadable > 0 => Some(Problem::new(
                Reason::StripesUnreadable,
                "too many nodes are down to read all objects",
            )),
            Some(status) => status
                .unwritable
                .as_ref()
                .map(|why| Problem::new(Reason::Unwritable, why)),
        };
        plan.set_condition(ConditionType::Ready, unready);
        plan.set_condition(ConditionType::Accepted, problem);
        plan.set_condition(ConditionType::NodesLabelled, roster.problem.clone());
        if let Some(status) = status {
            let exposed = status.stripes
                != StripeCounts {
                    total: status.stripes.total,
                    ..StripeCounts::default()
                };
            plan.set_condition(
                ConditionType::Redundant,
                exposed.then(|| {
                    Problem::new(
                        Reason::StripesDegraded,
                        "some stripes lack chunks or are misplaced; see the RepairJobs",
                    )
                }),
            );
        }
        if let Some((backup, control)) = cluster.spec.catalog.backup.as_ref().zip(observed.control.as_ref()) {
            let Progress { last, failure, .. } = &control.backups;
            let pending = last
                .is_none()
                .then(|| Problem::new(Reason::BackupPending, "the first backup is not done yet"));
            plan.set_condition(
                ConditionType::BackedUp,
                failure
                    .as_ref()
                    .map(|why| Problem::new(Reason::BackupFailed, why))
                    .or(pending),
            );
            plan.status.last_backup = last
                .as_ref()
                .map(|last| format!("{}/{}", backup.url.trim_end_matches('/'), last.name));
        }
        let describe = |job: &Job| format!("{}: {} left", job.name, Size(job.report.bytes_left));
        plan.status.jobs = status.map(|status| status.jobs.iter().map(describe).collect());
        plan.status.usable = status.map(|status| Size(status.usable_bytes).to_string());
        plan.status.health = Some(
            status
                .map_or(ClusterHealth::Unavailable, |status| status.health)
                .to_string(),
        );
        plan.status.nodes = Some(format!(
            "{}/{}",
            roster.names(|agent| agent.is_serving()).len(),
            roster.agents.len()
        ));
        plan.status.usable_bytes = status.map(|status| status.usable_bytes);
        let accepted = cluster.status.as_ref().and_then(|status| status.endpoint.clone());
        plan.status.endpoint = accepted.filter(|_| refused).or_else(|| Some(cluster.endpoint()));
        plan
    }

    pub(super) fn change(&mut self, changes: impl IntoIterator<Item = Change>) {
        self.steps.extend(changes.into_iter().map(Step::Change));
    }

    pub(super) fn budget(&mut self, wanted: Option<PodDisruptionBudget>, found: Option<&PodDisruptionBudget>) {
        self.change(wanted.map_or_else(|| found.and_then(Change::delete), |wanted| Change::apply(wanted, found)));
    }

    pub(super) fn set_condition(&mut self, kind: ConditionType, problem: Option<Problem>) {
        self.findings.retain(|finding| finding.kind != kind);
        self.findings.push(Finding::new(kind, problem));
    }
}

/// Whether the spec can work on these nodes.
fn check(Context { cluster, observed, .. }: &Context, roster: &Roster) -> Result<(), Problem> {
    let spec = &cluster.spec;
    let (settings, _) = (spec.settings()?, spec.policy().and(spec.backup_every())?);
    if let Some(class) = [&spec.storage.storage_class_name, spec.catalog_class()]
        .into_iter()
        .find(|&class| !observed.classes.contains(class))
    {
        let message =
            format!("there is no StorageClass {class}; create it, or name one from `kubectl get storageclass`");
        return Err(Problem::new(Reason::StorageClassMissing, message));
    }
    if !observed
        .machines
        .values()
        .any(|machine| machine.matches(&spec.node_selector))
    {
        return Err(Problem::new(
            Reason::NoNodes,
            "no node has all the labels of spec.nodeSelector; label the storage nodes",
        ));
    }
    let dropped = |agent: &Agent| {
        let kept = manifest::agent::claim_names(cluster, &agent.workload_name).len();
        observed
            .claims
            .get(&format!("{}-{kept}", agent.workload_name))?
            .spec
            .as_ref()?
            .volume_name
            .as_ref()
    };
    if let Some(volume) = roster.agents.iter().find_map(dropped) {
        let message = format!("spec.storage.volumesPerNode leaves out {volume}, which may hold chunks; set it back");
        return Err(Problem::new(Reason::InvalidSpec, message));
    }
    Placer::new(roster.topology(spec.level()), settings.shape(), settings.placement).map_err(|error| {
        Problem::new(
            Reason::TooFewFailureDomains,
            format!("cannot place {}: {error}", settings.code),
        )
    })?;
    secrets::check(cluster, observed)
}
