//! Starts and stops the hosts of all clusters.

use std::{collections::BTreeMap, sync::Arc};

use anyhow::Result;
use kube::ResourceExt;
use parking_lot::Mutex;
use prometheus::proto::MetricFamily;
use reweave_audit::AuditLog;
use reweave_control::upkeep::{Tenancy, Upkeep};
use reweave_datapath::{Peers, net::Credentials};
use tokio_util::task::AbortOnDropHandle;

use super::{
    control_loop::{Host, Keys},
    recovery::Recovery,
};
use crate::api::StorageCluster;

#[derive(Clone)]
pub(crate) struct Hosts {
    /// By `NAMESPACE/NAME`.
    entries: Arc<Mutex<BTreeMap<String, Entry>>>,
    /// For the clusters that ask for one.
    audit: AuditLog,
}

struct Entry {
    host: Arc<Host>,
    _task: AbortOnDropHandle<()>,
}

impl Hosts {
    pub(crate) fn new(audit: AuditLog) -> Self {
        Self {
            entries: Arc::default(),
            audit,
        }
    }

    /// The host of this very cluster, and of no earlier one with its name.
    pub(crate) fn get(&self, cluster: &StorageCluster) -> Option<Arc<Host>> {
        let entries = self.entries.lock();
        let host = &entries.get(&cluster.full_name())?.host;
        (host.cluster().uid() == cluster.uid()).then(|| host.clone())
    }

    pub(super) fn by_name(&self, full_name: &str) -> Option<Arc<Host>> {
        self.entries.lock().get(full_name).map(|entry| entry.host.clone())
    }

    pub(crate) fn all(&self) -> Vec<Arc<Host>> {
        self.entries.lock().values().map(|entry| entry.host.clone()).collect()
    }

    /// Stops the loops of all clusters but these.
    pub(crate) fn retain(&self, clusters: &[Arc<StorageCluster>]) {
        let is_wanted = |host: &Host| {
            let mut living = clusters
                .iter()
                .filter(|cluster| cluster.metadata.deletion_timestamp.is_none());
            living.any(|cluster| cluster.uid() == host.cluster().uid())
        };
        self.entries.lock().retain(|_, entry| is_wanted(&entry.host));
    }

    /// Starts the cluster's loop, or has it follow the spec.
    pub(crate) fn ensure(&self, cluster: &Arc<StorageCluster>, etcd_url: &str, mut keys: Keys) -> Result<()> {
        if let Some(host) = self.get(cluster) {
            if host.keys == keys {
                host.set_cluster(cluster);
                return Ok(());
            }
            // A root secret that is simply replaced then locks no key.
            keys.keyring = keys.keyring.succeeding(&host.keys.keyring);
        }
        let entry = start(cluster, etcd_url, keys, self.audit.clone())?;
        self.entries.lock().insert(cluster.full_name(), entry);
        Ok(())
    }

    pub(crate) fn gather(&self) -> Vec<MetricFamily> {
        // The text format allows each family only once.
        let mut families = BTreeMap::<String, MetricFamily>::new();
        for host in self.all() {
            for mut family in host.gather() {
                let metrics = family.take_metric();
                let merged = families.entry(family.name().into()).or_insert(family);
                merged.mut_metric().extend(metrics);
            }
        }
        families.into_values().collect()
    }
}

fn start(cluster: &Arc<StorageCluster>, etcd_url: &str, keys: Keys, audit: AuditLog) -> Result<Entry> {
    let credentials = Credentials::from_pem(&keys.authority, &keys.own)?;
    let catalog = match &keys.postgres {
        Some(postgres) => postgres.connect(None)?,
        None => credentials.catalog(etcd_url)?,
    };
    let catalog = credentials.movable(catalog, &keys.keyring);
    let etcd = match keys.postgres {
        Some(_) => None,
        None => Some(credentials.etcd(etcd_url)?),
    };

    let peers = Peers::new(Arc::new(credentials));
    let recovery = Recovery::new(catalog.clone(), peers.clone());
    let host = Arc::new(Host::new(cluster.clone(), keys, etcd, recovery, audit));
    let upkeep = Upkeep::new(&catalog, Tenancy::Sole, &host.registry)?;

    let running = host.clone();
    let task = tokio::spawn(async move {
        tokio::join!(running.coordinate(catalog, peers), upkeep.run());
    });
    Ok(Entry {
        host,
        _task: AbortOnDropHandle::new(task),
    })
}
