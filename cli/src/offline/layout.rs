//! The layout that `plan placement` writes and `plan repair` reads.

use std::{
    collections::{BTreeMap, BTreeSet},
    path::Path,
};

use anyhow::{Context, Result, ensure};
use reweave_catalog::records::Settings;
use reweave_codes::Code;
use reweave_placement::{FailureDomain, Location, Member, NodeId, Placement, Placer, Topology};
use serde::{Deserialize, Serialize};

use super::input;

/// Where every chunk of some stripes is.
pub(super) struct Layout {
    pub(super) code: Code,
    pub(super) topology: Topology,
    pub(super) stripes: Vec<Vec<NodeId>>,
}

#[derive(Serialize, Deserialize)]
#[serde(expecting = "a layout with code, nodes and stripes")]
pub(super) struct LayoutFile<Name: Ord> {
    code: Code,
    /// Each node's failure domain.
    nodes: BTreeMap<Name, Name>,
    stripes: Vec<Vec<Name>>,
}

impl Layout {
    pub(super) fn read(path: &Path) -> Result<Self> {
        input::read_one(path, "layout", Self::from_file)
    }

    fn from_file(file: LayoutFile<String>) -> Result<Self> {
        let members = file.nodes.into_iter().map(|(name, domain)| Member {
            name,
            location: Location::rack(domain),
        });
        let mut layout = Self {
            code: file.code,
            topology: Topology::new(FailureDomain::Rack, members),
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
        let names = |stripe: &Vec<NodeId>| stripe.iter().map(|&node| topology.name(node)).collect();
        LayoutFile {
            code: self.code.clone(),
            nodes,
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
    let settings = Settings {
        code: code.clone(),
        placement,
        failure_domain: topology.level(),
        tolerate,
        chunk_bytes: 0,
    };
    Placer::new(topology.clone(), settings.shape(), placement).with_context(|| format!("cannot place {code}"))
}
