//! The links and nodes that jobs share.

use reweave_placement::{NodeId, Topology};

/// Failure domains and nodes go by name, since their numbers change with the members.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Resource {
    /// Out of a failure domain.
    Up(String),
    /// Into one.
    Down(String),
    Node(String),
    /// The archive's files, and a compaction's bytes while no node can carry them.
    Coordinator,
}

/// How much a plan sends over one link.
#[derive(Clone)]
pub(super) struct LinkUse {
    pub(super) link: Resource,
    pub(super) chunks: f64,
}

pub(super) fn domain_name(topology: &Topology, node: NodeId) -> &str {
    &topology.domain(topology.domain_of(node)).name
}
