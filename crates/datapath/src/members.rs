//! Which nodes and volumes there are, as the catalogue last said.

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use parking_lot::Mutex;
use reweave_catalog::{
    Catalog, CatalogError,
    records::{Cluster, Node, Stripe, Volume},
};
use reweave_codes::ChunkSet;
use reweave_placement::{Member, NodeId, Topology};
use reweave_planner::Damaged;
use reweave_types::{StripeId, VolumeId};
use reweave_volume::ChunkSpec;
use tokio::time::Instant;

use crate::Peer;

pub fn chunk_spec(id: StripeId, stripe: &Stripe, index: usize) -> ChunkSpec {
    ChunkSpec {
        id: stripe.chunk_id(id, index),
        symbols: stripe.code.symbols() as u8,
        capacity: stripe.capacity,
    }
}

#[derive(Debug, PartialEq)]
pub struct Members {
    pub cluster: Cluster,
    pub topology: Topology,
    nodes: Vec<(Peer, Node)>,
    pub volumes: BTreeMap<VolumeId, Volume>,
    holders: BTreeMap<VolumeId, NodeId>,
}

impl Members {
    pub async fn load(catalog: &Catalog) -> Result<Self, CatalogError> {
        let (cluster, nodes, volumes) = tokio::try_join!(
            catalog.get::<Cluster>(&()),
            catalog.all::<Node>(),
            catalog.all::<Volume>()
        )?;
        let cluster = cluster
            .ok_or_else(|| CatalogError::Unavailable("it holds no cluster yet; start the coordinator".into()))?;
        let nodes = nodes.into_iter().map(|found| (found.key, found.record)).collect();
        Ok(Self::new(
            cluster.record,
            nodes,
            volumes.into_iter().map(|found| (found.key, found.record)).collect(),
        ))
    }

    pub fn new(cluster: Cluster, mut nodes: BTreeMap<String, Node>, volumes: BTreeMap<VolumeId, Volume>) -> Self {
        let members = nodes.iter().map(|(name, node)| Member {
            name: name.clone(),
            location: node.location.clone(),
        });
        let topology = Topology::new(cluster.settings.failure_domain, members);
        let nodes = topology.nodes().filter_map(|id| nodes.remove_entry(topology.name(id)));
        let nodes: Vec<_> = nodes
            .map(|(name, node)| {
                (
                    Peer {
                        name,
                        address: node.address.clone(),
                    },
                    node,
                )
            })
            .collect();
        let topology = topology.with_capacities(|node| nodes[node.0].1.capacity_bytes);
        let holders = volumes
            .iter()
            .filter_map(|(&id, volume)| Some((id, topology.find(&volume.node)?)))
            .collect();
        Self {
            cluster,
            topology,
            nodes,
            volumes,
            holders,
        }
    }

    pub fn node(&self, node: NodeId) -> &Node {
        &self.nodes[node.0].1
    }

    pub fn peer(&self, node: NodeId) -> &Peer {
        &self.nodes[node.0].0
    }

    /// The nodes that new stripes are dealt over.
    pub fn placeable(&self) -> Topology {
        self.topology.only(|node| !self.node(node).draining)
    }

    /// Where the volume is, or last was.
    pub fn holder(&self, volume: VolumeId) -> Option<NodeId> {
        self.holders.get(&volume).copied()
    }

    /// A stripe as planners see it. A chunk is readable if its node is known and `usable` agrees.
    pub fn view(&self, stripe: &Stripe, usable: impl Fn(usize, NodeId) -> bool) -> Damaged {
        let holders: Vec<Option<NodeId>> = stripe.chunks.iter().map(|chunk| self.holder(chunk.volume)).collect();
        let sound = |index: usize| holders[index].is_some_and(|node| usable(index, node));
        Damaged {
            code: stripe.code.clone(),
            readable: (0..holders.len()).filter(|&index| sound(index)).collect(),
            // A chunk whose node has left is not readable, so what stands for that node is never asked for it.
            nodes: holders.iter().map(|node| node.unwrap_or(NodeId(0))).collect(),
            rebuild: ChunkSet::EMPTY,
            size: 1.0,
        }
    }
}

/// A shared copy of [`Members`], read again when it is too old for the caller.
pub struct Directory {
    catalog: Catalog,
    latest: Mutex<Option<(Instant, Arc<Members>)>>,
    /// Held while reading. It keeps the last failure, and when that was.
    loading: tokio::sync::Mutex<Option<(Instant, CatalogError)>>,
}

impl Directory {
    pub fn new(catalog: Catalog) -> Self {
        Self {
            catalog,
            latest: Mutex::default(),
            loading: tokio::sync::Mutex::default(),
        }
    }

    /// Members that were read at most `age` before the call. Callers that wait together share one read.
    pub async fn get(&self, age: Duration) -> Result<Arc<Members>, CatalogError> {
        let asked = Instant::now();
        let fresh = || {
            self.latest
                .lock()
                .clone()
                .filter(|(read, _)| *read + age >= asked)
                .map(|(_, members)| members)
        };
        if let Some(members) = fresh() {
            return Ok(members);
        }
        let mut failure = self.loading.lock().await;
        if let Some((_, error)) = failure.as_ref().filter(|(when, _)| *when > asked) {
            return Err(error.clone());
        }
        if let Some(members) = fresh() {
            return Ok(members);
        }
        let read = Instant::now();
        let members = Arc::new(
            Members::load(&self.catalog)
                .await
                .inspect_err(|error| *failure = Some((Instant::now(), error.clone())))?,
        );
        *self.latest.lock() = Some((read, members.clone()));
        Ok(members)
    }
}
