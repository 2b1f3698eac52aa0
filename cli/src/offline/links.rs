//! Link speeds from a file.

use std::{collections::BTreeMap, path::PathBuf};

use anyhow::{Context, Result};
use reweave_placement::{NodeId, Topology};
use reweave_planner::Speeds;
use reweave_types::Rate;
use serde::Deserialize;

use crate::input;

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
    links: Option<PathBuf>,
}

/// Bytes per second.
pub(super) struct Links {
    pub(super) uplinks: Vec<f64>,
    pub(super) nodes: Vec<f64>,
    pub(super) pairs: BTreeMap<Pair, f64>,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Pair {
    pub(super) from: NodeId,
    pub(super) to: NodeId,
}

impl LinkOptions {
    pub(super) fn read(&self, topology: &Topology) -> Result<Links> {
        match &self.links {
            Some(path) => input::read_one(path, "document", |written| self.resolve(&written, topology)),
            None => self.resolve(&Written::default(), topology),
        }
    }

    /// `None` if all links are alike, as planners assume.
    pub(super) fn speeds(&self, topology: &Topology) -> Result<Option<Speeds>> {
        if self.links.is_none() && self.uplink == self.node_link {
            return Ok(None);
        }
        let links = self.read(topology)?;
        Ok(Some(Speeds::from_fn(topology, |from, to| {
            links.speed(topology, from, to)
        })))
    }

    fn resolve(&self, written: &Written, topology: &Topology) -> Result<Links> {
        let find_node = |name: &str| {
            topology
                .find(name)
                .with_context(|| format!("there is no node {name:?}"))
        };
        let find_rack = |name: &str| {
            let position = topology.domains().iter().position(|domain| domain.name == name);
            position.with_context(|| format!("there is no rack {name:?}"))
        };

        let uplink = parse_speed_or(written.uplink.as_deref(), self.uplink)?;
        let node_link = parse_speed_or(written.node.as_deref(), self.node_link)?;
        let mut links = Links {
            uplinks: vec![uplink; topology.domains().len()],
            nodes: vec![node_link; topology.nodes().len()],
            pairs: BTreeMap::new(),
        };

        for (name, speed) in &written.racks {
            let rack = find_rack(name)?;
            links.uplinks[rack] = parse_speed(speed)?;
        }
        for (name, speed) in &written.nodes {
            links.nodes[find_node(name)?.0] = parse_speed(speed)?;
        }
        for (from, receivers) in &written.links {
            for (to, speed) in receivers {
                let pair = Pair {
                    from: find_node(from)?,
                    to: find_node(to)?,
                };
                links.pairs.insert(pair, parse_speed(speed)?);
            }
        }
        Ok(links)
    }
}

fn parse_speed(text: &str) -> Result<f64> {
    Ok(text.parse::<Rate>()?.0 as f64)
}

fn parse_speed_or(text: Option<&str>, default: Rate) -> Result<f64> {
    text.map_or(Ok(default.0 as f64), parse_speed)
}

impl Links {
    /// That of the pair if it has one, or else that of the slowest link on the way.
    fn speed(&self, topology: &Topology, from: NodeId, to: NodeId) -> f64 {
        if let Some(&speed) = self.pairs.get(&Pair { from, to }) {
            return speed;
        }
        let from_rack = topology.domain_of(from);
        let to_rack = topology.domain_of(to);
        let across = if from_rack == to_rack {
            f64::INFINITY
        } else {
            self.uplinks[from_rack.0].min(self.uplinks[to_rack.0])
        };
        across.min(self.nodes[from.0]).min(self.nodes[to.0])
    }
}
