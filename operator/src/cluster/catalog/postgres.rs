//! A catalogue in PostgreSQL, and the etcd that it may have replaced.

use k8s_openapi::api::core::v1::PersistentVolumeClaim;
use kube::ResourceExt;

use super::slots::claim_name;
use crate::{
    change::Annotations,
    cluster::{
        manifest::metadata::update_kept,
        plan::{Context, Plan},
    },
    problem::{Problem, Reason},
};

/// On etcd's claims, once PostgreSQL serves in their place.
pub(super) const SUPERSEDED: &str = "reweave.io/superseded";
const MAX_SLOTS: usize = 3;

/// Marks etcd's claims once PostgreSQL serves. Until then, returns why it does not.
pub(super) fn plan(context: &Context, plan: &mut Plan) -> Option<Problem> {
    let observed = context.observed;
    if observed.vacancy.is_some() {
        return None;
    }
    if observed.control.is_none() {
        let waiting = Problem::new(Reason::CatalogUnavailable, "waiting for PostgreSQL");
        return Some(observed.control_problem.clone().unwrap_or(waiting));
    }

    mark_claims(context, SUPERSEDED, plan);
    None
}

pub(super) fn is_superseded(claim: &PersistentVolumeClaim) -> bool {
    claim.annotations().contains_key(SUPERSEDED)
}

pub(super) fn mark_claims(context: &Context, annotation: &'static str, plan: &mut Plan) {
    let Context { cluster, observed, .. } = context;
    let mark = Annotations::from([(annotation, Some("true".into()))]);
    for slot in 0..MAX_SLOTS {
        if let Some(claim) = observed.claims.get(&claim_name(context, slot)) {
            plan.change(update_kept(cluster, claim, &mark));
        }
    }
}

/// An etcd that has missed PostgreSQL's writes would use the numbers of their stripes again.
pub(in crate::cluster) fn superseded(Context { cluster, observed, .. }: &Context) -> Option<Problem> {
    if cluster.spec.catalog.postgres_secret.is_some() {
        return None;
    }
    let mut claims = observed.claims.values();
    let claim = claims.find(|claim| is_superseded(claim))?;
    let remedy = "set spec.catalog.postgresSecret, or delete etcd's claims and restore a new backup";
    let message = format!("the catalogue has moved on from {}; {remedy}", claim.name_any());
    Some(Problem::new(Reason::CatalogSuperseded, message))
}
