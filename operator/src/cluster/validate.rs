//! Whether a spec can work on these nodes.

use super::{
    manifest::agent::claim_names,
    plan::Context,
    roster::{Agent, Roster},
    secrets, tenancy,
};
use crate::problem::{Problem, Reason};

pub(super) fn check(context: &Context, roster: &Roster) -> Result<(), Problem> {
    let Context { cluster, observed, .. } = context;
    let spec = &cluster.spec;
    let settings = spec.settings()?;
    spec.policy()?;
    spec.backup_every()?;
    spec.bucket_quota()?;
    spec.check_proxies()?;

    for class in [&spec.storage.storage_class_name, spec.catalog_class()] {
        if !observed.classes.contains(class) {
            let message =
                format!("there is no StorageClass {class}; create it, or name one from `kubectl get storageclass`");
            return Err(Problem::new(Reason::StorageClassMissing, message));
        }
    }

    let mut machines = observed.machines.values();
    if !machines.any(|machine| machine.matches(&spec.node_selector)) {
        let message = "no node has all the labels of spec.nodeSelector; label the storage nodes";
        return Err(Problem::new(Reason::NoNodes, message));
    }

    if let Some(volume) = roster.agents.iter().find_map(|agent| dropped_volume(context, agent)) {
        let message = format!("spec.storage.volumesPerNode leaves out {volume}, which may hold chunks; set it back");
        return Err(Problem::new(Reason::InvalidSpec, message));
    }

    if let Err(error) = settings.placer(roster.topology(spec.level())) {
        let message = format!("cannot place {}: {error}", settings.code);
        return Err(Problem::new(Reason::TooFewFailureDomains, message));
    }

    tenancy::check_spec(cluster)?;
    secrets::check(cluster, observed)
}

/// The volume that is bound to the first claim past those that the spec gives an agent.
fn dropped_volume<'a>(Context { cluster, observed, .. }: &Context<'a>, agent: &Agent) -> Option<&'a String> {
    let kept = claim_names(cluster, &agent.workload_name).len();
    let claim = observed.claims.get(&format!("{}-{kept}", agent.workload_name))?;
    claim.spec.as_ref()?.volume_name.as_ref()
}
