//! Nodes, where they stand, and the failure domains that they form.

use std::{
    collections::{BTreeMap, BTreeSet},
    fmt,
    str::FromStr,
};

use serde::{Deserialize, Serialize};

/// The level at which a stripe must survive a loss.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum FailureDomain {
    Rack,
    Zone,
    Node,
}

impl FromStr for FailureDomain {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        [Self::Rack, Self::Zone, Self::Node]
            .into_iter()
            .find(|level| text.eq_ignore_ascii_case(&level.to_string()))
            .ok_or_else(|| format!("unknown failure domain {text:?}; use rack, zone or node"))
    }
}

impl fmt::Display for FailureDomain {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Rack => "rack",
            Self::Zone => "zone",
            Self::Node => "node",
        })
    }
}

/// Where a node stands. A part that is not known is empty.
#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Location {
    pub zone: String,
    pub rack: String,
}

impl Location {
    pub fn rack(rack: impl Into<String>) -> Self {
        Self {
            zone: String::new(),
            rack: rack.into(),
        }
    }

    /// Whether this says which failure domain the node is in.
    pub fn names(&self, level: FailureDomain) -> bool {
        match level {
            FailureDomain::Rack => !self.rack.is_empty(),
            FailureDomain::Zone => !self.zone.is_empty(),
            FailureDomain::Node => true,
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Member {
    pub name: String,
    pub location: Location,
}

/// A node's position in one [`Topology`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct NodeId(pub usize);

/// A failure domain's position in one [`Topology`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct DomainId(pub usize);

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Domain {
    pub name: String,
    pub nodes: Vec<NodeId>,
}

/// Nodes grouped into failure domains. The order of both depends only on their names.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Topology {
    level: FailureDomain,
    nodes: Vec<Node>,
    domains: Vec<Domain>,
    by_name: BTreeMap<String, NodeId>,
    /// Each node's bytes, or nothing if they are not known.
    capacities: Vec<u64>,
    /// The mean capacity, if nodes differ enough for it to matter.
    unit: Option<u64>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
struct Node {
    member: Member,
    domain: DomainId,
}

/// A name that sorts by its length first, which puts `r9` before `r10`.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct NaturalName {
    len: usize,
    text: String,
}

impl NaturalName {
    fn new(text: String) -> Self {
        Self { len: text.len(), text }
    }
}

fn group_by_domain(level: FailureDomain, members: Vec<Member>) -> BTreeMap<NaturalName, Vec<Member>> {
    let mut zones_of_rack = BTreeMap::<String, BTreeSet<String>>::new();
    for member in &members {
        let Location { zone, rack } = member.location.clone();
        zones_of_rack.entry(rack).or_default().insert(zone);
    }

    let mut grouped = BTreeMap::<_, Vec<Member>>::new();
    for member in members {
        let Location { zone, rack } = &member.location;
        let name = match level {
            FailureDomain::Rack if zones_of_rack[rack].len() > 1 => format!("{zone}/{rack}"),
            FailureDomain::Rack => rack.clone(),
            FailureDomain::Zone => zone.clone(),
            FailureDomain::Node => member.name.clone(),
        };
        grouped.entry(NaturalName::new(name)).or_default().push(member);
    }
    grouped
}

impl Topology {
    /// Of members with one name, the last counts.
    pub fn new(level: FailureDomain, members: impl IntoIterator<Item = Member>) -> Self {
        let mut sorted = BTreeMap::new();
        for member in members {
            sorted.insert(NaturalName::new(member.name.clone()), member);
        }

        let mut topology = Self {
            level,
            nodes: Vec::new(),
            domains: Vec::new(),
            by_name: BTreeMap::new(),
            capacities: Vec::new(),
            unit: None,
        };
        for (name, members) in group_by_domain(level, sorted.into_values().collect()) {
            topology.push_domain(name.text, members);
        }
        topology
    }

    fn push_domain(&mut self, name: String, members: Vec<Member>) {
        let domain = DomainId(self.domains.len());
        let mut nodes = Vec::with_capacity(members.len());
        for member in members {
            let node = NodeId(self.nodes.len());
            nodes.push(node);
            self.by_name.insert(member.name.clone(), node);
            self.nodes.push(Node { member, domain });
        }
        self.domains.push(Domain { name, nodes });
    }

    /// Racks `r1`, `r2`, ... of the given sizes, with nodes `r1n1`, `r1n2`, ...
    pub fn of_racks(sizes: &[usize]) -> Self {
        let members = (1..).zip(sizes).flat_map(|(rack, &size)| {
            (1..=size).map(move |node| Member {
                name: format!("r{rack}n{node}"),
                location: Location::rack(format!("r{rack}")),
            })
        });
        Self::new(FailureDomain::Rack, members)
    }

    /// Disks that are sold as one size differ a little, so sizes within 5% count as equal.
    pub fn with_capacities(self, bytes: impl Fn(NodeId) -> u64) -> Self {
        let capacities: Vec<u64> = self.nodes().map(bytes).collect();
        let least = capacities.iter().min().unwrap_or(&0);
        let most = capacities.iter().max().unwrap_or(&0);
        let sizes_differ = most - least > most / 20;
        let mean = capacities.iter().map(|&bytes| bytes as f64).sum::<f64>() / capacities.len() as f64;
        let unit = sizes_differ.then_some(mean.ceil() as u64);
        Self {
            capacities,
            unit,
            ..self
        }
    }

    /// The same without some nodes. Those that are left are numbered afresh.
    pub fn only(&self, keep: impl Fn(NodeId) -> bool) -> Self {
        let kept_nodes = self.nodes().filter(|&node| keep(node));
        let kept = Self::new(self.level, kept_nodes.map(|node| self.member(node).clone()));
        let capacities: Vec<_> = kept
            .nodes()
            .map(|node| self.find(kept.name(node)).map_or(0, |old| self.capacity(old)))
            .collect();
        kept.with_capacities(|node| capacities[node.0])
    }

    pub(crate) fn capacity(&self, node: NodeId) -> u64 {
        self.capacities.get(node.0).copied().unwrap_or(0)
    }

    pub(crate) fn is_weighted(&self) -> bool {
        self.unit.is_some()
    }

    /// The node's size, where the mean is 1.
    pub fn weight(&self, node: NodeId) -> f64 {
        self.unit
            .map_or(1.0, |unit| (self.capacity(node) as f64 / unit as f64).max(1e-6))
    }

    pub fn level(&self) -> FailureDomain {
        self.level
    }

    pub fn nodes(&self) -> impl ExactSizeIterator<Item = NodeId> + Clone + use<> {
        (0..self.nodes.len()).map(NodeId)
    }

    pub fn domains(&self) -> &[Domain] {
        &self.domains
    }

    pub(crate) fn domain_ids(&self) -> impl Iterator<Item = DomainId> + use<> {
        (0..self.domains.len()).map(DomainId)
    }

    pub fn domain(&self, id: DomainId) -> &Domain {
        &self.domains[id.0]
    }

    pub fn domain_of(&self, node: NodeId) -> DomainId {
        self.nodes[node.0].domain
    }

    pub fn member(&self, node: NodeId) -> &Member {
        &self.nodes[node.0].member
    }

    pub fn name(&self, node: NodeId) -> &str {
        &self.member(node).name
    }

    pub fn find(&self, name: &str) -> Option<NodeId> {
        self.by_name.get(name).copied()
    }
}
