//! A catalogue on its way from etcd to PostgreSQL.
//!
//! 1. While etcd is in charge, everything is planned as if the spec did not name PostgreSQL, and the control loop moves
//!    the catalogue.
//! 2. Once that has switched, etcd's claims are marked. From then on the spec counts as it is, so agents restart with
//!    the new address.
//! 3. etcd stops when no agent has its address any more: one that restarted could not have followed the move without it.

use std::borrow::Cow;

use kube::ResourceExt;

use super::postgres::{SUPERSEDED, is_superseded, mark_claims};
use crate::{
    api::StorageCluster,
    change::Change,
    cluster::{
        manifest::{
            agent,
            catalog::{self, COMPONENT},
            metadata::is_of,
            pod::has_argument,
        },
        observed::Observed,
        plan::{Context, Plan},
        secrets,
    },
    problem::{Problem, Reason},
    report::ConditionType,
};

/// On etcd's claims, which outlive its workloads and the StorageCluster.
const MOVING: &str = "reweave.io/moving";

/// Whether the spec names PostgreSQL, and etcd may still be in charge.
pub(in crate::cluster) fn is_moving(cluster: &StorageCluster, observed: &Observed) -> bool {
    let runs_etcd = observed.workloads.values().any(|workload| is_of(workload, COMPONENT));
    let has_begun = observed
        .claims
        .values()
        .any(|claim| claim.annotations().contains_key(MOVING));
    let has_ended = observed.claims.values().any(is_superseded);
    cluster.spec.catalog.postgres_secret.is_some() && (runs_etcd || has_begun) && !has_ended
}

/// The cluster as its pods and its control loop are to be for now.
pub(in crate::cluster) fn in_effect<'a>(cluster: &'a StorageCluster, observed: &Observed) -> Cow<'a, StorageCluster> {
    if cluster.spec.catalog.postgres_secret.is_none() {
        return Cow::Borrowed(cluster);
    }
    let mut effective = cluster.clone();
    let catalog = &mut effective.spec.catalog;
    if is_moving(cluster, observed) {
        catalog.postgres_secret = None;
    } else {
        catalog.postgres_ca_secret = secrets::postgres_ca_secret(cluster, &observed.secrets);
    }
    Cow::Owned(effective)
}

/// Adds to a plan that was made for etcd. `context` has the spec as it was given.
pub(in crate::cluster) fn plan(context: &Context, plan: &mut Plan) {
    let Context { cluster, observed, .. } = context;
    if let Err(problem) = secrets::postgres_keys(cluster, observed) {
        plan.set_condition(ConditionType::Accepted, Some(problem));
    }
    if observed.has_left_etcd {
        mark_claims(context, SUPERSEDED, plan);
    } else {
        mark_claims(context, MOVING, plan);
    }
    let waiting = || Problem::new(Reason::MovingCatalog, "the catalogue is about to move to PostgreSQL");
    let progress = observed.move_progress.clone().unwrap_or_else(waiting);
    plan.set_condition(ConditionType::UpToDate, Some(progress));
}

/// Its claims stay, for the user to delete.
pub(super) fn stop_etcd(Context { cluster, observed, .. }: &Context, plan: &mut Plan) {
    let flag = agent::catalog_flag(&catalog::url(cluster));
    let templates = observed
        .workloads
        .values()
        .filter_map(|workload| workload.spec.as_ref()?.template.spec.as_ref());
    let pods = observed.pods.values().filter_map(|pod| pod.spec.as_ref());
    if templates.chain(pods).any(|pod| has_argument(pod, &flag)) {
        return;
    }

    let members = observed
        .workloads
        .values()
        .filter(|workload| is_of(*workload, COMPONENT));
    plan.change(members.filter_map(Change::delete));
    let name = cluster.child_name(COMPONENT);
    plan.change(observed.services.get(&name).and_then(Change::delete));
    plan.change(observed.config_maps.get(&name).and_then(Change::delete));
    plan.change(observed.budgets.get(&name).and_then(Change::delete));
}
