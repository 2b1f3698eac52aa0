//! A topology from the output of `kubectl get nodes`.

use std::{
    collections::{BTreeMap, BTreeSet},
    path::PathBuf,
};

use anyhow::{Context, Result, bail, ensure};
use reweave_placement::{FailureDomain, LabelKeys, Member, Topology};
use serde::Deserialize;

use crate::{input, output::count};

#[derive(clap::Args)]
pub(super) struct NodeList {
    /// The output of `kubectl get nodes -o json` or `-o yaml`, or - for standard input
    #[arg(long, value_name = "FILE")]
    topology: Option<PathBuf>,
    /// What a stripe must survive the loss of: rack, zone or node [default: rack, or zone if no node has a rack]
    #[arg(long, value_name = "LEVEL")]
    failure_domain: Option<FailureDomain>,
    /// The label that names a node's zone [default: topology.kubernetes.io/zone]
    #[arg(long, value_name = "KEY")]
    zone_label: Option<String>,
    /// The label that names a node's rack [default: topology.reweave.io/rack, else topology.rook.io/rack]
    #[arg(long, value_name = "KEY")]
    rack_label: Option<String>,
}

/// A node, or a list of them.
#[derive(Deserialize)]
#[serde(expecting = "a Kubernetes Node or List")]
struct Resource {
    kind: Option<String>,
    metadata: Option<Metadata>,
    items: Option<Vec<Resource>>,
}

#[derive(Default, Deserialize)]
struct Metadata {
    name: Option<String>,
    labels: Option<BTreeMap<String, Option<String>>>,
}

fn collect_members(resources: Vec<Resource>, keys: &LabelKeys, found: &mut Vec<Member>) -> Result<()> {
    for Resource { kind, metadata, items } in resources {
        let Metadata { name, labels } = metadata.unwrap_or_default();
        match (items, kind.as_deref()) {
            (Some(items), _) => collect_members(items, keys, found)?,
            (None, None | Some("Node")) => {
                let name = name
                    .filter(|name| !name.is_empty())
                    .context("a node has no metadata.name; give the output of `kubectl get nodes -o json`")?;
                let labels = trimmed(labels.unwrap_or_default());
                found.push(Member {
                    name,
                    location: keys.locate(&labels),
                });
            }
            (None, Some(kind)) => {
                bail!("it holds a {kind:?} where a Node belongs; give the output of `kubectl get nodes -o json`")
            }
        }
    }
    Ok(())
}

/// Labels with no value are left out.
fn trimmed(labels: BTreeMap<String, Option<String>>) -> BTreeMap<String, String> {
    labels
        .into_iter()
        .filter_map(|(key, value)| Some((key, value?.trim().to_owned())))
        .collect()
}

impl NodeList {
    pub(super) fn read(&self) -> Result<Topology> {
        let path = self.topology.as_deref().context("give the nodes with --topology")?;
        input::read(path, |resources| self.topology_of(resources))
    }

    fn topology_of(&self, resources: Vec<Resource>) -> Result<Topology> {
        let keys = LabelKeys {
            zone: self.zone_label.clone(),
            rack: self.rack_label.clone(),
        };
        let mut members = Vec::new();
        collect_members(resources, &keys, &mut members)?;
        ensure!(!members.is_empty(), "it lists no nodes");
        let mut names = BTreeSet::new();
        for member in &members {
            ensure!(
                names.insert(&member.name),
                "it lists node {:?} twice; remove one",
                member.name
            );
        }

        let is_labelled = |level| members.iter().any(|member| member.location.names(level));
        let level = match self.failure_domain {
            Some(level) => level,
            None if !is_labelled(FailureDomain::Rack) && is_labelled(FailureDomain::Zone) => FailureDomain::Zone,
            None => FailureDomain::Rack,
        };
        let label = if level == FailureDomain::Zone {
            keys.zone_key()
        } else {
            keys.rack_key()
        };
        ensure!(
            is_labelled(level),
            "no node has the label {label}; label the nodes, or choose another --failure-domain"
        );

        let (placed, unplaced): (Vec<_>, Vec<_>) = members.into_iter().partition(|member| member.location.names(level));
        if let Some(first) = unplaced.first() {
            eprintln!(
                "warning: {} without the label {label} will take no chunks, such as {:?}",
                count(unplaced.len() as u64, "node"),
                first.name
            );
        }
        Ok(Topology::new(level, placed))
    }
}
