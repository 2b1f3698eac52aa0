//! What a planner knows of the cluster.

use reweave_placement::{DomainId, NodeId, Topology};

use crate::speeds::Speeds;

/// The cluster as a planner sees it.
#[derive(Clone, Debug)]
pub struct Site<'a> {
    pub topology: &'a Topology,
    /// For each node, whether it can take a rebuilt chunk.
    pub writable: Vec<bool>,
    /// For each node, how full it is. Of equally busy targets the emptiest is chosen.
    pub fill: Vec<f64>,
    /// For each failure domain, the speed of its uplink in any one unit.
    pub uplinks: Vec<f64>,
    /// Links' speeds, where they are known.
    pub speeds: Option<Speeds>,
    /// How many failure domains a stripe must be able to lose at once.
    pub tolerate: usize,
    /// The one node that takes every rebuilt chunk, if they are not to be scattered.
    pub to: Option<NodeId>,
}

impl<'a> Site<'a> {
    /// Equal, empty nodes and equal uplinks. All but `failed` can take chunks.
    pub fn new(topology: &'a Topology, failed: &[NodeId]) -> Self {
        Self {
            topology,
            writable: topology.nodes().map(|node| !failed.contains(&node)).collect(),
            fill: vec![0.0; topology.nodes().len()],
            uplinks: vec![1.0; topology.domains().len()],
            speeds: None,
            tolerate: 1,
            to: None,
        }
    }

    pub fn with_speeds(self, speeds: Speeds) -> Self {
        Self {
            uplinks: speeds.uplinks(self.topology),
            speeds: Some(speeds),
            ..self
        }
    }

    pub(crate) fn domains(&self) -> impl Iterator<Item = DomainId> + Clone + use<> {
        (0..self.topology.domains().len()).map(DomainId)
    }
}
