//! Everything that a plan is made from.

use std::{
    collections::{BTreeMap, BTreeSet},
    fmt::Debug,
    sync::Arc,
};

use anyhow::Result;
use k8s_openapi::{
    NamespaceResourceScope,
    api::{
        apps::v1::StatefulSet,
        core::v1::{ConfigMap, PersistentVolumeClaim, Pod, PodCondition, Secret, Service},
        policy::v1::PodDisruptionBudget,
        storage::v1::StorageClass,
    },
    jiff::Timestamp,
};
use kube::{
    Api, Client, Resource, ResourceExt,
    api::{ListParams, ObjectMeta},
};
use reweave_catalog::EtcdMember;
use reweave_control::{Control, Status};
use reweave_placement::Location;
use serde::de::DeserializeOwned;

use super::manifest::metadata::CLUSTER;
use crate::{api::StorageCluster, machines::Machines, problem::Problem};

/// By name.
type Named<K> = BTreeMap<String, K>;

#[derive(Clone, Default)]
pub(super) struct Observed {
    pub(super) now: Timestamp,
    pub(super) machines: Arc<Machines>,
    pub(super) classes: BTreeSet<String>,
    pub(super) secrets: Named<Secret>,
    pub(super) workloads: Named<StatefulSet>,
    pub(super) pods: Named<Pod>,
    pub(super) claims: Named<PersistentVolumeClaim>,
    pub(super) services: Named<Service>,
    pub(super) config_maps: Named<ConfigMap>,
    pub(super) budgets: Named<PodDisruptionBudget>,
    /// If a quorum answers.
    pub(super) quorum: Option<Quorum>,
    /// If the control loop runs.
    pub(super) control: Option<ControlState>,
    /// What the control loop has against the spec.
    pub(super) control_problem: Option<Problem>,
}

#[derive(Clone)]
pub(crate) struct Quorum {
    pub(crate) members: Vec<EtcdMember>,
    /// For each slot.
    pub(crate) answering: Vec<bool>,
    pub(crate) full: bool,
}

#[derive(Clone)]
pub(super) struct ControlState {
    pub(super) status: Status,
    /// Where each node was when it joined.
    pub(super) locations: Named<Location>,
    /// The nodes of the failure domains without which every stripe can still be read.
    pub(super) spare: BTreeSet<String>,
    pub(super) backups: reweave_control::backup::Progress,
}

impl ControlState {
    pub(super) async fn read(control: &Control) -> Option<Self> {
        let (status, members) = (control.status().await.ok()?, control.members());
        let topology = &members.topology;
        let names = |nodes: &[_]| nodes.iter().map(|&node| topology.name(node).to_owned()).collect();
        let domains: Vec<Vec<String>> = topology.domains().iter().map(|domain| names(&domain.nodes)).collect();
        let spare = control
            .can_spare(&domains)
            .into_iter()
            .zip(domains)
            .filter(|(spare, _)| *spare);
        let all = topology.nodes().map(|node| topology.member(node).clone());
        let locations = all.map(|member| (member.name, member.location)).collect();
        let spare = spare.flat_map(|(_, nodes)| nodes).collect();
        Some(Self {
            status,
            locations,
            spare,
            backups: control.backup_progress(),
        })
    }
}

async fn list<K>(client: &Client, cluster: &StorageCluster) -> kube::Result<Named<K>>
where
    K: Resource<DynamicType = (), Scope = NamespaceResourceScope> + Clone + Debug + DeserializeOwned,
{
    let ours = ListParams::default().labels(&format!("{CLUSTER}={}", cluster.name_any()));
    let found = Api::<K>::namespaced(client.clone(), cluster.own_namespace())
        .list(&ours)
        .await?;
    Ok(found.into_iter().map(|object| (object.name_any(), object)).collect())
}

impl Observed {
    /// From the API server and not from a cache, because a plan deletes pods and claims.
    pub(super) async fn read(client: &Client, cluster: &StorageCluster, machines: Arc<Machines>) -> Result<Self> {
        // Budgets come before pods: an eviction that the pods do not show has then changed the budget's version.
        let mut observed = Self {
            machines,
            budgets: list(client, cluster).await?,
            ..Self::default()
        };
        let (classes, everything) = (Api::<StorageClass>::all(client.clone()), ListParams::default());
        let (classes, workloads, pods, claims, services, config_maps) = tokio::try_join!(
            classes.list(&everything),
            list(client, cluster),
            list(client, cluster),
            list(client, cluster),
            list(client, cluster),
            list(client, cluster),
        )?;
        let secrets = Api::<Secret>::namespaced(client.clone(), cluster.own_namespace());
        let (s3, catalog) = (&cluster.spec.s3, &cluster.spec.catalog);
        let named = s3
            .tls_secret
            .iter()
            .chain(&catalog.postgres_secret)
            .chain(catalog.backup.iter().map(|one| &one.secret));
        for name in ["ca", "root", "tls"]
            .map(|part| cluster.child_name(part))
            .into_iter()
            .chain(named.cloned().collect::<Vec<_>>())
        {
            observed
                .secrets
                .extend(secrets.get_opt(&name).await?.map(|secret| (name, secret)));
        }
        let classes = classes.iter().map(ResourceExt::name_any).collect();
        Ok(Self {
            now: Timestamp::now(),
            classes,
            workloads,
            pods,
            claims,
            services,
            config_maps,
            ..observed
        })
    }

    /// An object of an earlier StorageCluster with the same name, which Kubernetes has yet to delete.
    pub(super) fn leftover(&self, cluster: &StorageCluster) -> Option<&str> {
        fn all<K: Resource>(objects: &Named<K>) -> impl Iterator<Item = &ObjectMeta> {
            objects.values().map(Resource::meta)
        }
        let kept = all(&self.secrets).chain(all(&self.claims));
        let made = all(&self.workloads)
            .chain(all(&self.services))
            .chain(all(&self.config_maps))
            .chain(all(&self.budgets));
        let is_earlier = |meta: &&ObjectMeta| {
            let mut owners = meta.owner_references.iter().flatten();
            owners.any(|owner| {
                owner.kind == StorageCluster::kind(&()) && Some(&owner.uid) != cluster.metadata.uid.as_ref()
            })
        };
        kept.chain(made).find(is_earlier)?.name.as_deref()
    }

    /// The one pod of a workload.
    pub(super) fn pod(&self, workload: &str) -> Option<&Pod> {
        self.pods.get(&format!("{workload}-0"))
    }
}

fn condition<'a>(pod: &'a Pod, kind: &str) -> Option<&'a PodCondition> {
    pod.status
        .as_ref()?
        .conditions
        .as_ref()?
        .iter()
        .find(|condition| condition.type_ == kind)
}

pub(super) fn is_ready(pod: &Pod) -> bool {
    pod.metadata.deletion_timestamp.is_none() && condition(pod, "Ready").is_some_and(|ready| ready.status == "True")
}

/// When it last became ready, or stopped being so.
pub(super) fn changed_at(pod: &Pod) -> Option<Timestamp> {
    let since = condition(pod, "Ready").and_then(|ready| ready.last_transition_time.as_ref());
    since.or(pod.metadata.creation_timestamp.as_ref()).map(|time| time.0)
}

pub(super) fn node_of(pod: &Pod) -> Option<&String> {
    pod.spec.as_ref()?.node_name.as_ref()
}

/// Why a pod is not running, in Kubernetes' words.
pub(super) fn trouble(pod: &Pod) -> Option<&String> {
    let waiting = || {
        pod.status
            .as_ref()?
            .container_statuses
            .as_ref()?
            .first()?
            .state
            .as_ref()?
            .waiting
            .as_ref()
    };
    condition(pod, "PodScheduled")
        .and_then(|scheduled| scheduled.message.as_ref())
        .or_else(|| waiting()?.reason.as_ref())
}

pub(super) fn is_lost(claim: &PersistentVolumeClaim) -> bool {
    claim.metadata.deletion_timestamp.is_some()
        || claim
            .status
            .as_ref()
            .is_some_and(|status| status.phase.as_deref() == Some("Lost"))
}
