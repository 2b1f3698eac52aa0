//! Link speeds from a file.

use std::{collections::BTreeMap, path::Path};

use anyhow::{Context, Result};
use reweave_placement::{NodeId, Topology};
use reweave_planner::Speeds;
use reweave_types::Rate;
use serde::Deserialize;

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
struct Written {
    uplink: Option<String>,
    node: Option<String>,
    racks: BTreeMap<String, String>,
    nodes: BTreeMap<String, String>,
    /// By sender, and then by receiver.
    links: BTreeMap<String, BTreeMap<String, String>>,
}

#[derive(clap::Args)]
pub(super) struct LinkOptions {
    /// The speed of each failure domain's uplink
    #[arg(long, default_value = "10Gbit", value_name = "RATE")]
    uplink: Rate,
    /// The speed of each node's own link
    #[arg(long, default_value = "10Gbit", value_name = "RATE")]
    node_link: Rate,
    /// Other speeds, like {"racks": {"r1": "1Gbit"}, "nodes": {"a": "100Mbit"}, "links": {"a": {"b": "10Mbit"}}}
    #[arg(long, value_name = "FILE")]
    links: Option<std::path::PathBuf>,
}

/// Bytes per second.
pub(super) struct Links {
    pub(super) uplinks: Vec<f64>,
    pub(super) nodes: Vec<f64>,
    pub(super) pairs: BTreeMap<(NodeId, NodeId), f64>,
}

impl LinkOptions {
    pub(super) fn read(&self, topology: &Topology) -> Result<Links> {
        let from_file =
            |path: &Path| super::input::read_one(path, "document", |written| self.resolve(&written, topology));
        self.links
            .as_deref()
            .map_or_else(|| self.resolve(&Written::default(), topology), from_file)
    }

    /// `None` if all links are alike, as planners assume.
    pub(super) fn speeds(&self, topology: &Topology) -> Result<Option<Speeds>> {
        (self.links.is_some() || self.uplink != self.node_link)
            .then(|| Ok(self.read(topology)?.speeds(topology)))
            .transpose()
    }

    fn resolve(&self, written: &Written, topology: &Topology) -> Result<Links> {
        let rate = |text: &String| anyhow::Ok(text.parse::<Rate>()?.0 as f64);
        let node = |name: &String| {
            topology
                .find(name)
                .with_context(|| format!("there is no node {name:?}"))
        };
        let mut links = Links {
            uplinks: vec![written.uplink.as_ref().map_or(Ok(self.uplink.0 as f64), rate)?; topology.domains().len()],
            nodes: vec![written.node.as_ref().map_or(Ok(self.node_link.0 as f64), rate)?; topology.nodes().len()],
            pairs: BTreeMap::new(),
        };
        for (name, speed) in &written.racks {
            let at = topology
                .domains()
                .iter()
                .position(|domain| domain.name == *name)
                .with_context(|| format!("there is no rack {name:?}"))?;
            links.uplinks[at] = rate(speed)?;
        }
        for (name, speed) in &written.nodes {
            links.nodes[node(name)?.0] = rate(speed)?;
        }
        for (from, (to, speed)) in written
            .links
            .iter()
            .flat_map(|(from, receivers)| receivers.iter().map(move |link| (from, link)))
        {
            links.pairs.insert((node(from)?, node(to)?), rate(speed)?);
        }
        Ok(links)
    }
}

impl Links {
    fn speeds(&self, topology: &Topology) -> Speeds {
        Speeds::from_fn(topology, |from, to| {
            let [a, b] = [from, to].map(|node| topology.domain_of(node).0);
            let across = if a == b {
                f64::INFINITY
            } else {
                self.uplinks[a].min(self.uplinks[b])
            };
            self.pairs
                .get(&(from, to))
                .copied()
                .unwrap_or(across.min(self.nodes[from.0]).min(self.nodes[to.0]))
        })
    }
}
