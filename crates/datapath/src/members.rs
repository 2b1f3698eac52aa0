//! Which nodes and volumes there are, as the catalogue last said.

use std::collections::{BTreeMap, BTreeSet};

use reweave_catalog::{
    Answers, Catalog, CatalogError, Read,
    records::{Cluster, ClusterRules, Format, Node, Retiring, Stripe, VersionedCluster, Volume},
};
use reweave_codes::ChunkSet;
use reweave_placement::{Member, NodeId, Topology};
use reweave_planner::Damaged;
use reweave_types::{StripeId, VolumeId};
use reweave_volume::ChunkSpec;

use crate::peer::Peer;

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
    pub(crate) format: Format,
    pub(crate) rules: ClusterRules,
    pub topology: Topology,
    /// In the topology's order.
    nodes: Vec<KnownNode>,
    pub volumes: BTreeMap<VolumeId, Volume>,
    holders: BTreeMap<VolumeId, NodeId>,
    retiring: BTreeSet<VolumeId>,
}

#[derive(Debug, PartialEq)]
struct KnownNode {
    peer: Peer,
    record: Node,
}

impl KnownNode {
    fn new(name: String, record: Node) -> Self {
        let address = record.address.clone();
        Self {
            peer: Peer { name, address },
            record,
        }
    }
}

impl Members {
    pub async fn load(catalog: &Catalog) -> Result<Self, CatalogError> {
        let no_cluster = || CatalogError::Unavailable("it holds no cluster yet; start the coordinator".into());
        let reads = [
            Read::record::<Cluster>(&()),
            Read::record::<ClusterRules>(&()),
            Read::record::<Retiring>(&()),
            Read::all::<Node>(),
            Read::all::<Volume>(),
        ];
        let mut answers = catalog.read(&reads).await?;
        let cluster = answers.record::<VersionedCluster>()?.ok_or_else(no_cluster)?.record;
        let rules = answers.record::<ClusterRules>()?;
        let retiring = answers.record::<Retiring>()?;
        Ok(Self {
            retiring: retiring.map(|retiring| retiring.record.0).unwrap_or_default(),
            format: cluster.format,
            rules: rules.map(|rules| rules.record).unwrap_or_default(),
            ..Self::from_tables(cluster.cluster, answers)?
        })
    }

    /// For a catalogue that is still to get the cluster's record.
    pub async fn load_for(catalog: &Catalog, cluster: Cluster) -> Result<Self, CatalogError> {
        let answers = catalog.read(&[Read::all::<Node>(), Read::all::<Volume>()]).await?;
        Self::from_tables(cluster, answers)
    }

    fn from_tables(cluster: Cluster, mut answers: Answers) -> Result<Self, CatalogError> {
        let nodes = answers.records::<Node>()?;
        let volumes = answers.records::<Volume>()?;
        let nodes = nodes.into_iter().map(|found| (found.key, found.record)).collect();
        let volumes = volumes.into_iter().map(|found| (found.key, found.record)).collect();
        Ok(Self::new(cluster, nodes, volumes))
    }

    pub fn new(cluster: Cluster, mut nodes: BTreeMap<String, Node>, volumes: BTreeMap<VolumeId, Volume>) -> Self {
        let members = nodes.iter().map(|(name, node)| Member {
            name: name.clone(),
            location: node.location.clone(),
        });
        let topology = Topology::new(cluster.settings.failure_domain, members);

        let in_order = topology.nodes().filter_map(|id| nodes.remove_entry(topology.name(id)));
        let nodes: Vec<KnownNode> = in_order.map(|(name, record)| KnownNode::new(name, record)).collect();
        let topology = topology
            .with_capacities(|node| nodes[node.0].record.capacity_bytes)
            .with_leaving(|node| nodes[node.0].record.draining);

        let holders = volumes
            .iter()
            .filter_map(|(&id, volume)| Some((id, topology.find(&volume.node)?)))
            .collect();
        Self {
            cluster,
            format: Format::V1,
            rules: ClusterRules::default(),
            topology,
            nodes,
            volumes,
            holders,
            retiring: BTreeSet::new(),
        }
    }

    pub fn node(&self, node: NodeId) -> &Node {
        &self.nodes[node.0].record
    }

    pub fn peer(&self, node: NodeId) -> &Peer {
        &self.nodes[node.0].peer
    }

    /// The nodes that new stripes are dealt over.
    pub fn placeable(&self) -> Topology {
        self.topology.only(|node| !self.node(node).draining)
    }

    /// Where the volume is, or last was.
    pub fn holder(&self, volume: VolumeId) -> Option<NodeId> {
        self.holders.get(&volume).copied()
    }

    /// Whether the volume is to be emptied, though its node may stay.
    pub fn is_retiring(&self, volume: VolumeId) -> bool {
        self.retiring.contains(&volume)
    }

    /// A stripe as planners see it. A chunk is readable if its node is known and `usable` agrees.
    pub fn view(&self, stripe: &Stripe, usable: impl Fn(usize, NodeId) -> bool) -> Damaged {
        let holders: Vec<Option<NodeId>> = stripe.chunks.iter().map(|chunk| self.holder(chunk.volume)).collect();
        let is_readable = |index: usize| holders[index].is_some_and(|node| usable(index, node));
        Damaged {
            code: stripe.code.clone(),
            readable: (0..holders.len()).filter(|&index| is_readable(index)).collect(),
            // A chunk whose node has left is not readable, so what stands for that node is never asked for it.
            nodes: holders.iter().map(|node| node.unwrap_or(NodeId(0))).collect(),
            rebuild: ChunkSet::EMPTY,
            size: 1.0,
        }
    }
}
