//! Everything that a plan is made from.

use std::{
    collections::{BTreeMap, BTreeSet},
    fmt::Debug,
    sync::Arc,
    time::Duration,
};

use anyhow::Result;
use k8s_openapi::{
    NamespaceResourceScope,
    api::{
        apps::v1::StatefulSet,
        core::v1::{ConfigMap, Event, PersistentVolume, PersistentVolumeClaim, Pod, Secret, Service},
        discovery::v1::EndpointSlice,
        policy::v1::PodDisruptionBudget,
        storage::v1::StorageClass,
    },
    apimachinery::pkg::apis::meta::v1::OwnerReference,
    jiff::Timestamp,
};
use kube::{
    Api, Client, Resource, ResourceExt,
    api::{ListParams, ObjectMeta},
};
use reweave_catalog::records::Hold;
use reweave_control::{Control, DiskReport, Status, archive::ArchiveStatus, backup::Progress};
use reweave_placement::Location;
use serde::de::DeserializeOwned;

use super::{
    manifest::metadata::CLUSTER,
    pods::{changed_at, is_being_created},
};
use crate::{
    api::StorageCluster,
    host::{Quorum, Vacancy},
    machines::Machines,
    problem::Problem,
};

/// The ends of the names of the Secrets that the operator makes.
pub(super) const OWN_SECRETS: [&str; 4] = ["ca", "peers", "root", "tls"];

/// By name.
type Named<K> = BTreeMap<String, K>;

#[derive(Clone, Default)]
pub(super) struct Observed {
    pub(super) now: Timestamp,
    /// Random, to name a new founding of etcd by.
    pub(super) nonce: String,
    pub(super) machines: Arc<Machines>,
    pub(super) classes: Named<Class>,
    pub(super) secrets: Named<Secret>,
    pub(super) workloads: Named<StatefulSet>,
    pub(super) pods: Named<Pod>,
    pub(super) claims: Named<PersistentVolumeClaim>,
    pub(super) services: Named<Service>,
    pub(super) config_maps: Named<ConfigMap>,
    pub(super) budgets: Named<PodDisruptionBudget>,
    pub(super) slices: Named<EndpointSlice>,
    pub(super) probes: Probes,
    /// The names of its Buckets.
    pub(super) buckets: BTreeSet<String>,
    /// What the kubelet keeps saying of the volumes of each pod that does not start.
    pub(super) mount_failures: Named<Vec<String>>,
    /// All of Kubernetes', as a watch last showed them.
    pub(super) cached_volumes: Named<Arc<PersistentVolume>>,
    /// The same, read afresh. Only while the catalogue is blank, or `spec.catalog.recover` is set.
    pub(super) volumes: Named<PersistentVolume>,
    /// If a quorum answers.
    pub(super) quorum: Option<Quorum>,
    /// If the control loop runs.
    pub(super) control: Option<ControlState>,
    /// What the control loop has against the spec.
    pub(super) control_problem: Option<Problem>,
    /// If the catalogue answers, and lacks a cluster.
    pub(super) vacancy: Option<Vacancy>,
    /// What a recovery by this operator has reached.
    pub(super) recovered: Option<String>,
    /// How far a move to PostgreSQL has come, or why it has failed.
    pub(super) move_progress: Option<Problem>,
    /// The control loop was started on etcd, and has followed the catalogue out of it.
    pub(super) has_left_etcd: bool,
}

/// What matters of a StorageClass.
#[derive(Clone, Copy, Default)]
pub(super) struct Class {
    /// Nothing makes its volumes on demand, so those that exist are all that there are.
    pub(super) is_static: bool,
    pub(super) can_grow: bool,
}

impl Class {
    pub(super) fn new(class: &StorageClass) -> Self {
        Self {
            is_static: class.provisioner == "kubernetes.io/no-provisioner",
            can_grow: class.allow_volume_expansion == Some(true),
        }
    }
}

/// What the operator has found by acting as a client.
#[derive(Clone, Copy, Default)]
pub(super) struct Probes {
    pub(super) is_refused: bool,
    pub(super) do_names_resolve: bool,
}

#[derive(Clone)]
pub(super) struct ControlState {
    pub(super) status: Status,
    /// Where each node was when it joined.
    pub(super) locations: Named<Location>,
    /// The nodes of the failure domains without which every stripe can still be read.
    pub(super) spare: BTreeSet<String>,
    /// Those whose chunks are missing from a stripe that has no redundancy left. Only during maintenance.
    pub(super) urgently_missed: BTreeSet<String>,
    pub(super) backups: Progress,
    pub(super) archive: ArchiveStatus,
    /// Why nothing is deleted for now.
    pub(super) hold: Option<String>,
    /// A sentence for each slow node or volume.
    pub(super) slow: Vec<String>,
    /// The drained nodes that must stay for now, and why.
    pub(super) needed: Named<String>,
    /// By their nodes.
    pub(super) disks: Named<Vec<DiskReport>>,
}

impl ControlState {
    pub(super) async fn read(control: &Control, cluster: &StorageCluster) -> Option<Self> {
        let status = control.status().await.ok()?;
        let hold = control.catalog().get::<Hold>(&()).await.ok()?;
        let members = control.members();
        let topology = &members.topology;

        let names = |nodes: &[_]| nodes.iter().map(|&node| topology.name(node).to_owned()).collect();
        let domains: Vec<Vec<String>> = topology.domains().iter().map(|domain| names(&domain.nodes)).collect();
        let mut spare = BTreeSet::new();
        for (can_spare, nodes) in control.can_spare(&domains).into_iter().zip(domains) {
            if can_spare {
                spare.extend(nodes);
            }
        }

        let mut needed = Named::new();
        for node in &status.nodes {
            if node.draining
                && node.chunks + node.missing_chunks == 0
                && let Some(why) = control.why_needed(&node.name).await.ok()?
            {
                needed.insert(node.name.clone(), why);
            }
        }

        let mut disks = Named::<Vec<_>>::new();
        for report in control.disks().await.ok()? {
            disks.entry(report.node.clone()).or_default().push(report);
        }

        // This judges every degraded stripe, and only maintenance needs it.
        let urgently_missed = if cluster.spec.maintenance_at(Timestamp::now()).is_empty() {
            BTreeSet::new()
        } else {
            control.urgently_missed()
        };

        let joined = topology.nodes().map(|node| topology.member(node).clone());
        Some(Self {
            status,
            slow: control.slow().into_iter().map(|slow| slow.cause).collect(),
            locations: joined.map(|member| (member.name, member.location)).collect(),
            spare,
            urgently_missed,
            backups: control.backup_progress(),
            archive: control.archive(),
            hold: hold.map(|hold| hold.record.cause),
            needed,
            disks,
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

/// The operator's own Secrets and those that the spec names, as far as they exist.
async fn read_secrets(client: &Client, cluster: &StorageCluster) -> kube::Result<Named<Secret>> {
    let spec = &cluster.spec;
    let mut names = Vec::from(OWN_SECRETS.map(|suffix| cluster.child_name(suffix)));
    names.extend(spec.root_secret.clone());
    names.extend(spec.s3.tls_secret.clone());
    if let Some(encryption) = &spec.s3.encryption {
        names.extend(encryption.master_key_secret.clone());
        names.extend(encryption.vault.as_ref().map(|vault| vault.secret.clone()));
    }
    names.extend(spec.catalog.postgres_secret.clone());
    names.extend(spec.catalog.backup.as_ref().map(|backup| backup.secret.clone()));

    let api = Api::<Secret>::namespaced(client.clone(), cluster.own_namespace());
    let mut secrets = Named::new();
    for name in names {
        if let Some(secret) = api.get_opt(&name).await? {
            secrets.insert(name, secret);
        }
    }
    if let Some(name) = super::secrets::postgres_ca_secret(cluster, &secrets)
        && let Some(secret) = api.get_opt(&name).await?
    {
        secrets.insert(name, secret);
    }
    Ok(secrets)
}

async fn read_mount_failures(client: &Client, pods: &Named<Pod>, now: Timestamp) -> kube::Result<Named<Vec<String>>> {
    /// The kubelet tries again within two minutes, so an older failure has passed.
    const RECENT: Duration = Duration::from_secs(150);
    /// A disk may be mounted late after a reboot.
    const LASTING: Duration = Duration::from_secs(60);
    let is_current = |event: &Event| {
        let times = event.first_timestamp.as_ref().zip(event.last_timestamp.as_ref());
        let lasts = times.is_some_and(|(first, last)| first.0 + LASTING <= last.0 && now < last.0 + RECENT);
        lasts && matches!(event.reason.as_deref(), Some("FailedMount" | "FailedAttachVolume"))
    };

    let mut failures = Named::new();
    for (name, pod) in pods {
        if !is_being_created(pod) || changed_at(pod).is_none_or(|at| now < at + LASTING) {
            continue;
        }
        let api = Api::<Event>::namespaced(client.clone(), &pod.namespace().unwrap_or_default());
        let of_pod = ListParams::default().fields(&format!("involvedObject.uid={}", pod.uid().unwrap_or_default()));
        let events = api.list(&of_pod).await?.into_iter().filter(is_current);
        failures.insert(name.clone(), events.filter_map(|event| event.message).collect());
    }
    Ok(failures)
}

pub(super) async fn read_volumes(client: &Client) -> kube::Result<Named<PersistentVolume>> {
    let api = Api::<PersistentVolume>::all(client.clone());
    let found = api.list(&ListParams::default()).await?;
    Ok(found.into_iter().map(|volume| (volume.name_any(), volume)).collect())
}

impl Observed {
    /// From the API server and not from a cache, because a plan deletes pods and claims.
    pub(super) async fn read(client: &Client, cluster: &StorageCluster, machines: Arc<Machines>) -> Result<Self> {
        // Budgets come before pods: an eviction that the pods do not show has then changed the budget's version.
        let budgets = list(client, cluster).await?;

        let classes = Api::<StorageClass>::all(client.clone());
        let everything = ListParams::default();
        let (classes, workloads, pods, claims, services, config_maps, slices) = tokio::try_join!(
            classes.list(&everything),
            list(client, cluster),
            list(client, cluster),
            list(client, cluster),
            list(client, cluster),
            list(client, cluster),
            list(client, cluster),
        )?;
        let now = Timestamp::now();
        let mount_failures = read_mount_failures(client, &pods, now).await?;
        let secrets = read_secrets(client, cluster).await?;

        Ok(Self {
            now,
            nonce: format!("{:012x}", reweave_types::random::<u64>() >> 16),
            machines,
            classes: classes
                .iter()
                .map(|class| (class.name_any(), Class::new(class)))
                .collect(),
            secrets,
            workloads,
            pods,
            claims,
            services,
            config_maps,
            budgets,
            slices,
            mount_failures,
            ..Self::default()
        })
    }

    /// An object of an earlier StorageCluster with the same name, which Kubernetes has yet to delete.
    pub(super) fn leftover(&self, cluster: &StorageCluster) -> Option<&str> {
        fn all<K: Resource>(objects: &Named<K>) -> impl Iterator<Item = &ObjectMeta> {
            objects.values().map(Resource::meta)
        }
        let is_earlier = |owner: &OwnerReference| {
            owner.kind == StorageCluster::kind(&()) && Some(&owner.uid) != cluster.metadata.uid.as_ref()
        };
        let mut objects = all(&self.secrets)
            .chain(all(&self.claims))
            .chain(all(&self.workloads))
            .chain(all(&self.services))
            .chain(all(&self.config_maps))
            .chain(all(&self.slices))
            .chain(all(&self.budgets));
        let leftover = objects.find(|object| object.owner_references.iter().flatten().any(is_earlier))?;
        leftover.name.as_deref()
    }

    /// The one pod of a workload.
    pub(super) fn pod(&self, workload: &str) -> Option<&Pod> {
        self.pods.get(&format!("{workload}-0"))
    }
}

pub(super) fn is_lost(claim: &PersistentVolumeClaim) -> bool {
    let phase = claim.status.as_ref().and_then(|status| status.phase.as_deref());
    claim.metadata.deletion_timestamp.is_some() || phase == Some("Lost")
}

pub(super) fn is_bound(claim: &PersistentVolumeClaim) -> bool {
    claim.status.as_ref().and_then(|status| status.phase.as_deref()) == Some("Bound")
}
