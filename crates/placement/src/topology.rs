//! Nodes, and the failure domains, racks and zones that they form.

use std::collections::{BTreeMap, BTreeSet};

use crate::location::{FailureDomain, Location, Member};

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
    zones: Vec<Domain>,
    racks: Vec<Domain>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
struct Node {
    member: Member,
    domain: DomainId,
    /// Positions in the topology's lists.
    zone: usize,
    rack: usize,
    is_leaving: bool,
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

/// The places at `level`, in the order of their names, each with the positions of its `members`.
fn places(level: FailureDomain, members: &[&Member]) -> Vec<Domain> {
    let mut zones_of_rack = BTreeMap::<&str, BTreeSet<&str>>::new();
    for member in members {
        let Location { zone, rack } = &member.location;
        zones_of_rack.entry(rack).or_default().insert(zone);
    }

    let mut grouped = BTreeMap::<_, Vec<NodeId>>::new();
    for (position, member) in members.iter().enumerate() {
        let Location { zone, rack } = &member.location;
        let name = match level {
            FailureDomain::Rack if zones_of_rack[rack.as_str()].len() > 1 => format!("{zone}/{rack}"),
            FailureDomain::Rack => rack.clone(),
            FailureDomain::Zone => zone.clone(),
            FailureDomain::Node => member.name.clone(),
        };
        let nodes = grouped.entry(NaturalName::new(name)).or_default();
        nodes.push(NodeId(position));
    }
    let place = |(name, nodes): (NaturalName, _)| Domain { name: name.text, nodes };
    grouped.into_iter().map(place).collect()
}

/// For each of `count` nodes, the position of its place.
fn positions(places: &[Domain], count: usize) -> Vec<usize> {
    let mut positions = vec![0; count];
    for (position, place) in places.iter().enumerate() {
        for node in &place.nodes {
            positions[node.0] = position;
        }
    }
    positions
}

impl Topology {
    /// Of members with one name, the last counts.
    pub fn new(level: FailureDomain, members: impl IntoIterator<Item = Member>) -> Self {
        let mut sorted = BTreeMap::new();
        for member in members {
            sorted.insert(NaturalName::new(member.name.clone()), member);
        }
        let sorted: Vec<&Member> = sorted.values().collect();
        let by_domain = places(level, &sorted).into_iter().flat_map(|domain| domain.nodes);
        Self::numbered(level, &Vec::from_iter(by_domain.map(|node| sorted[node.0])))
    }

    /// Each node has the number of its position among `members`.
    fn numbered(level: FailureDomain, members: &[&Member]) -> Self {
        let domains = places(level, members);
        let zones = places(FailureDomain::Zone, members);
        let racks = places(FailureDomain::Rack, members);
        let domain_of = positions(&domains, members.len());
        let zone_of = positions(&zones, members.len());
        let rack_of = positions(&racks, members.len());

        let mut nodes = Vec::with_capacity(members.len());
        let mut by_name = BTreeMap::new();
        for (position, &member) in members.iter().enumerate() {
            by_name.insert(member.name.clone(), NodeId(position));
            nodes.push(Node {
                member: member.clone(),
                domain: DomainId(domain_of[position]),
                zone: zone_of[position],
                rack: rack_of[position],
                is_leaving: false,
            });
        }
        Self {
            level,
            nodes,
            domains,
            by_name,
            capacities: Vec::new(),
            unit: None,
            zones,
            racks,
        }
    }

    /// The same nodes, with the same numbers, in the failure domains of another level.
    pub fn at(&self, level: FailureDomain) -> Self {
        let members: Vec<&Member> = self.nodes.iter().map(|node| &node.member).collect();
        let regrouped = Self {
            capacities: self.capacities.clone(),
            unit: self.unit,
            ..Self::numbered(level, &members)
        };
        regrouped.with_leaving(|node| self.is_leaving(node))
    }

    /// Nodes that are leaving do not count towards what stripes can be made to survive.
    pub fn with_leaving(mut self, is_leaving: impl Fn(NodeId) -> bool) -> Self {
        for (position, node) in self.nodes.iter_mut().enumerate() {
            node.is_leaving = is_leaving(NodeId(position));
        }
        self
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

    /// Zones `z1`, `z2`, ... with racks of the given sizes. Racks and nodes are named as by [`Topology::of_racks`].
    pub fn of_zones(level: FailureDomain, zones: &[&[usize]]) -> Self {
        let racks = (1..)
            .zip(zones)
            .flat_map(|(zone, sizes)| sizes.iter().map(move |&size| (zone, size)));
        let members = (1..).zip(racks).flat_map(|(rack, (zone, size))| {
            (1..=size).map(move |node| Member {
                name: format!("r{rack}n{node}"),
                location: Location {
                    zone: format!("z{zone}"),
                    rack: format!("r{rack}"),
                },
            })
        });
        Self::new(level, members)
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

    /// Nodes with no zone count as one zone.
    pub fn zones(&self) -> &[Domain] {
        &self.zones
    }

    /// `level` is the failure domain or above it. The nodes of a zone that have no rack count as one rack.
    pub(crate) fn places(&self, level: FailureDomain) -> &[Domain] {
        match level {
            FailureDomain::Zone => &self.zones,
            FailureDomain::Rack => &self.racks,
            FailureDomain::Node => &self.domains,
        }
    }

    /// Whether some zone has several racks.
    pub fn has_racks(&self) -> bool {
        self.racks.len() > self.zones.len()
    }

    /// A number that the nodes of one zone, of one rack, or only this node have.
    pub fn place_of(&self, level: FailureDomain, node: NodeId) -> usize {
        match level {
            FailureDomain::Zone => self.nodes[node.0].zone,
            FailureDomain::Rack => self.nodes[node.0].rack,
            FailureDomain::Node => node.0,
        }
    }

    pub fn shares(&self, level: FailureDomain, one: NodeId, other: NodeId) -> bool {
        self.place_of(level, one) == self.place_of(level, other)
    }

    /// Whether bytes between the two leave a rack or a failure domain.
    pub fn crosses_uplink(&self, from: NodeId, to: NodeId) -> bool {
        !self.shares(FailureDomain::Rack, from, to) || !self.shares(self.level, from, to)
    }

    /// The levels above the failure domain that have several places, the widest first.
    pub fn levels_above(&self) -> impl Iterator<Item = FailureDomain> + use<> {
        let has_zones = self.level != FailureDomain::Zone && self.zones.len() > 1;
        let has_racks = self.level == FailureDomain::Node && self.has_racks();
        let zones = has_zones.then_some(FailureDomain::Zone);
        zones.into_iter().chain(has_racks.then_some(FailureDomain::Rack))
    }

    pub fn is_leaving(&self, node: NodeId) -> bool {
        self.nodes[node.0].is_leaving
    }

    /// How many of the nodes of `place` are not leaving.
    pub fn staying_in(&self, place: &Domain) -> usize {
        place.nodes.iter().filter(|&&node| !self.is_leaving(node)).count()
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
