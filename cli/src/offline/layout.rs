//! The layout that `plan placement` writes and `plan repair` reads.

use std::{
    collections::{BTreeMap, BTreeSet},
    path::Path,
};

use anyhow::{Context, Result, bail, ensure};
use reweave_codes::Code;
use reweave_placement::{FailureDomain, Location, Member, NodeId, Placement, Placer, Topology};
use serde::{Deserialize, Serialize};

use crate::input;

/// Where every chunk of some stripes is.
pub(super) struct Layout {
    pub(super) code: Code,
    pub(super) topology: Topology,
    pub(super) stripes: Vec<Vec<NodeId>>,
}

#[derive(Serialize, Deserialize)]
#[serde(expecting = "a layout with code, nodes and stripes", rename_all = "camelCase")]
pub(super) struct LayoutFile<Name: Ord> {
    code: Code,
    /// Each node's failure domain.
    nodes: BTreeMap<Name, Name>,
    /// The level of those. It is the rack, if not given.
    #[serde(skip_serializing_if = "Option::is_none")]
    failure_domain: Option<FailureDomain>,
    /// The nodes' zones and racks, where they have any and those are not the failure domains.
    #[serde(default = "BTreeMap::new", skip_serializing_if = "BTreeMap::is_empty")]
    zones: BTreeMap<Name, Name>,
    #[serde(default = "BTreeMap::new", skip_serializing_if = "BTreeMap::is_empty")]
    racks: BTreeMap<Name, Name>,
    stripes: Vec<Vec<Name>>,
}

impl Layout {
    pub(super) fn read(path: &Path) -> Result<Self> {
        input::read_one(path, "layout", Self::from_file)
    }

    fn from_file(mut file: LayoutFile<String>) -> Result<Self> {
        let level = file.failure_domain.unwrap_or(FailureDomain::Rack);
        for (field, of_level, places) in [
            ("zones", FailureDomain::Zone, &mut file.zones),
            ("racks", FailureDomain::Rack, &mut file.racks),
        ] {
            if let Some(name) = places.keys().find(|&name| !file.nodes.contains_key(name)) {
                bail!("\"{field}\" has a node {name:?}; add that to \"nodes\"");
            }
            if of_level == level {
                ensure!(
                    places.is_empty(),
                    "\"nodes\" gives the {field} already; remove \"{field}\""
                );
                places.clone_from(&file.nodes);
            }
        }

        let members = file.nodes.into_keys().map(|name| Member {
            location: Location {
                zone: file.zones.remove(&name).unwrap_or_default(),
                rack: file.racks.remove(&name).unwrap_or_default(),
            },
            name,
        });
        let mut layout = Self {
            code: file.code,
            topology: Topology::new(level, members),
            stripes: Vec::new(),
        };
        for (number, names) in file.stripes.iter().enumerate() {
            let nodes = layout.resolve_stripe(number, names)?;
            layout.stripes.push(nodes);
        }
        Ok(layout)
    }

    fn resolve_stripe(&self, number: usize, names: &[String]) -> Result<Vec<NodeId>> {
        let code = &self.code;
        ensure!(
            names.len() == code.chunks(),
            "stripe {number} lists {} nodes, but {code} has {} chunks",
            names.len(),
            code.chunks()
        );
        let distinct: BTreeSet<_> = names.iter().collect();
        ensure!(
            distinct.len() == names.len(),
            "stripe {number} has two chunks on one node"
        );

        let find = |name: &String| {
            self.topology
                .find(name)
                .with_context(|| format!("stripe {number} is on node {name:?}; add that to \"nodes\""))
        };
        names.iter().map(find).collect()
    }

    pub(super) fn to_file(&self) -> LayoutFile<&str> {
        let topology = &self.topology;
        let mut nodes = BTreeMap::new();
        for node in topology.nodes() {
            let domain = topology.domain(topology.domain_of(node));
            nodes.insert(topology.name(node), domain.name.as_str());
        }
        let places = |level: FailureDomain, name: fn(&Location) -> &str| {
            let members = topology.nodes().map(|node| topology.member(node));
            let labelled = members.filter(|member| level != topology.level() && member.location.names(level));
            labelled
                .map(|member| (member.name.as_str(), name(&member.location)))
                .collect()
        };
        let names = |stripe: &Vec<NodeId>| stripe.iter().map(|&node| topology.name(node)).collect();
        LayoutFile {
            code: self.code.clone(),
            nodes,
            failure_domain: Some(topology.level()),
            zones: places(FailureDomain::Zone, |location| &location.zone),
            racks: places(FailureDomain::Rack, |location| &location.rack),
            stripes: self.stripes.iter().map(names).collect(),
        }
    }

    pub(super) fn find(&self, name: &str) -> Result<NodeId> {
        self.topology
            .find(name)
            .with_context(|| format!("the layout has no node {name:?}; use a name from its \"nodes\""))
    }
}

/// Deals stripes as a cluster with these settings would.
pub(super) fn placer(topology: &Topology, code: &Code, placement: Placement, tolerate: u8) -> Result<Placer> {
    Placer::for_code(topology.clone(), code, tolerate.into(), placement).with_context(|| format!("cannot place {code}"))
}
