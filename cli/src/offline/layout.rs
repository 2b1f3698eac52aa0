use std::{
    collections::{BTreeMap, BTreeSet},
    path::Path,
};

use anyhow::{Context, Result, ensure};
use reweave_codes::Code;
use reweave_placement::{FailureDomain, Location, Member, NodeId, Topology};
use serde::{Deserialize, Serialize};

/// Where every chunk of some stripes is.
pub(super) struct Layout {
    pub(super) code: Code,
    pub(super) topology: Topology,
    pub(super) stripes: Vec<Vec<NodeId>>,
}

/// A layout as it is written.
#[derive(Serialize, Deserialize)]
#[serde(expecting = "a layout with code, nodes and stripes")]
pub(super) struct Written<Name: Ord> {
    code: Code,
    /// Each node's failure domain.
    nodes: BTreeMap<Name, Name>,
    stripes: Vec<Vec<Name>>,
}

impl Layout {
    pub(super) fn written(&self) -> Written<&str> {
        let topology = &self.topology;
        Written {
            code: self.code.clone(),
            nodes: topology
                .nodes()
                .map(|node| {
                    (
                        topology.name(node),
                        topology.domain(topology.domain_of(node)).name.as_str(),
                    )
                })
                .collect(),
            stripes: self
                .stripes
                .iter()
                .map(|stripe| stripe.iter().map(|&node| topology.name(node)).collect())
                .collect(),
        }
    }

    pub(super) fn read(path: &Path) -> Result<Self> {
        super::input::read_one(path, "layout", |Written { code, nodes, stripes }: Written<String>| {
            let topology = Topology::new(
                FailureDomain::Rack,
                nodes.into_iter().map(|(name, domain)| Member {
                    name,
                    location: Location::rack(domain),
                }),
            );
            let resolve = |(number, names): (usize, &Vec<String>)| {
                ensure!(
                    names.len() == code.chunks(),
                    "stripe {number} lists {} nodes, but {code} has {} chunks",
                    names.len(),
                    code.chunks()
                );
                ensure!(
                    names.iter().collect::<BTreeSet<_>>().len() == names.len(),
                    "stripe {number} has two chunks on one node"
                );
                let find = |name: &String| {
                    topology
                        .find(name)
                        .with_context(|| format!("stripe {number} is on node {name:?}; add that to \"nodes\""))
                };
                names.iter().map(find).collect()
            };
            Ok(Self {
                stripes: stripes.iter().enumerate().map(resolve).collect::<Result<_>>()?,
                code,
                topology,
            })
        })
    }

    pub(super) fn find(&self, name: &str) -> Result<NodeId> {
        self.topology
            .find(name)
            .with_context(|| format!("the layout has no node {name:?}; use a name from its \"nodes\""))
    }
}
