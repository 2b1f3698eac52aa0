//! Whether a spec can work on these nodes.

use super::{manifest::metadata::is_reserved, plan::Context, roster::Roster, secrets, tenancy};
use crate::{
    api::PodOptions,
    problem::{Problem, Reason},
};

/// The starts of the names of the variables that the operator sets, or that would override its Secrets.
const OWN_VARIABLES: [&str; 9] = [
    "ETCD_INITIAL_",
    "PGSSLROOTCERT",
    "POD_IP",
    "REWEAVE_ACCESS_KEY",
    "REWEAVE_CATALOG",
    "REWEAVE_LISTEN_",
    "REWEAVE_PREVIOUS_",
    "REWEAVE_SECRET_KEY",
    "REWEAVE_VOLUME_LIMIT",
];

pub(super) fn check(context: &Context, roster: &Roster) -> Result<(), Problem> {
    let Context { cluster, observed, .. } = context;
    let spec = &cluster.spec;
    let settings = spec.settings()?;
    spec.policy()?;
    spec.backup_every()?;
    spec.bucket_quota()?;
    spec.check_proxies()?;
    spec.check_sizes()?;
    spec.check_maintenance()?;
    check_pods("pods", spec.pods.as_ref())?;
    check_pods("catalog.pods", spec.catalog.pods.as_ref())?;

    let of_pools = spec.all_pools().map(|pool| &pool.storage.storage_class_name);
    for class in of_pools.chain([spec.catalog_class()]) {
        if !observed.classes.contains_key(class) {
            let message =
                format!("there is no StorageClass {class}; create it, or name one from `kubectl get storageclass`");
            return Err(Problem::new(Reason::StorageClassMissing, message));
        }
    }

    if !observed
        .machines
        .values()
        .any(|machine| spec.pool_of(machine).is_some())
    {
        let message = "no node has all the labels of spec.nodeSelector; label the storage nodes";
        return Err(Problem::new(Reason::NoNodes, message));
    }

    if let Err(error) = settings.placer(roster.topology(spec.level())) {
        let message = format!("cannot place {}: {error}", settings.code);
        return Err(Problem::new(Reason::TooFewFailureDomains, message));
    }

    tenancy::check_spec(cluster)?;
    secrets::check(cluster, observed)
}

fn check_pods(field: &str, options: Option<&PodOptions>) -> Result<(), Problem> {
    let Some(options) = options else { return Ok(()) };
    let keys = options.labels.keys().chain(options.annotations.keys());
    let names = options.env.iter().map(|variable| &variable.name);
    let is_own = |name: &&String| OWN_VARIABLES.iter().any(|own| name.starts_with(own));
    match keys.filter(|key| is_reserved(key)).chain(names.filter(is_own)).next() {
        Some(taken) => {
            let message = format!("spec.{field}: the operator sets {taken} itself; leave it out");
            Err(Problem::new(Reason::InvalidSpec, message))
        }
        None => Ok(()),
    }
}
