//! A topology from the output of `kubectl get nodes`.

use std::{
    collections::{BTreeMap, BTreeSet},
    path::PathBuf,
};

use anyhow::{Context, Result, bail, ensure};
use reweave_placement::{FailureDomain, LabelKeys, Member, Topology};
use serde::Deserialize;

use super::input;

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

fn members(resources: Vec<Resource>, keys: &LabelKeys, found: &mut Vec<Member>) -> Result<()> {
    for Resource { kind, metadata, items } in resources {
        let Metadata { name, labels } = metadata.unwrap_or_default();
        match (items, kind.as_deref()) {
            (Some(items), _) => members(items, keys, found)?,
            (None, None | Some("Node")) => {
                let name = name
                    .filter(|name| !name.is_empty())
                    .context("a node has no metadata.name; give the output of `kubectl get nodes -o json`")?;
                let labels = labels
                    .into_iter()
                    .flatten()
                    .filter_map(|(key, value)| Some((key, value?.trim().to_owned())))
                    .collect();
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

impl NodeList {
    pub(super) fn read(&self) -> Result<Topology> {
        let keys = LabelKeys {
            zone: self.zone_label.clone(),
            rack: self.rack_label.clone(),
        };
        input::read(
            self.topology.as_deref().context("give the nodes with --topology")?,
            |resources| {
                let (mut all, mut names) = (Vec::new(), BTreeSet::new());
                members(resources, &keys, &mut all)?;
                ensure!(!all.is_empty(), "it lists no nodes");
                if let Some(twice) = all.iter().find(|member| !names.insert(&member.name)) {
                    bail!("it lists node {:?} twice; remove one", twice.name);
                }
                let labelled = |level: &FailureDomain| all.iter().any(|member| member.location.names(*level));
                let level = self
                    .failure_domain
                    .or([FailureDomain::Rack, FailureDomain::Zone].into_iter().find(labelled))
                    .unwrap_or(FailureDomain::Rack);
                let label = if level == FailureDomain::Zone {
                    keys.zone_key()
                } else {
                    keys.rack_key()
                };
                ensure!(
                    labelled(&level),
                    "no node has the label {label}; label the nodes, or choose another --failure-domain"
                );
                let (placed, unplaced): (Vec<_>, Vec<_>) =
                    all.into_iter().partition(|member| member.location.names(level));
                if let Some(first) = unplaced.first() {
                    eprintln!(
                        "warning: {} without the label {label} will take no chunks, such as {:?}",
                        crate::output::count(unplaced.len() as u64, "node"),
                        first.name
                    );
                }
                Ok(Topology::new(level, placed))
            },
        )
    }
}
