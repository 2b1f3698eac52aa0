//! Checks the storage classes, and whether there are volumes for the agents and for etcd.

use std::collections::BTreeSet;

use k8s_openapi::api::{
    core::v1::{Node, NodeSelectorRequirement, NodeSelectorTerm, PersistentVolume, PersistentVolumeClaim},
    storage::v1::StorageClass,
};
use kube::ResourceExt;
use reweave_types::Size;

use super::{
    finding::{Check, Finding, some_of},
    nodes::topology,
    spec::{Spec, Storage, Wanted, selects},
    survey::Survey,
};
use crate::output::count;

/// The starts of the provider ids of clouds that replace a node to upgrade it.
const CLOUDS: [&str; 10] = [
    "alicloud",
    "aws",
    "azure",
    "digitalocean",
    "gce",
    "hcloud",
    "ibm",
    "linode",
    "oci",
    "openstack",
];

pub(super) fn check(wanted: &Wanted, survey: &Survey) -> Vec<Finding> {
    let spec = &wanted.spec;
    let of_pools = spec.pools().map(|pool| &pool.storage.storage_class_name);
    let names = BTreeSet::from_iter(of_pools.chain(spec.catalog_class()));
    let mut findings = Vec::from_iter(names.iter().flat_map(|name| class(spec, survey, name)));

    let has_nodes = survey.nodes.iter().any(|node| spec.pool_of(node).is_some());
    if has_nodes && names.iter().all(|name| find_class(survey, name).is_some()) {
        findings.push(agents_volumes(spec, survey));
        findings.extend(cloud(spec, survey));
        findings.extend(room_for_etcd(spec, survey));
    }
    findings
}

fn find_class<'a>(survey: &'a Survey, name: &str) -> Option<&'a StorageClass> {
    survey.classes.iter().find(|class| class.name_any() == name)
}

fn class(spec: &Spec, survey: &Survey, name: &str) -> Vec<Finding> {
    let Some(class) = find_class(survey, name) else {
        let others = Vec::from_iter(survey.classes.iter().map(ResourceExt::name_any));
        let remedy = match others.as_slice() {
            [] => "Create one of local volumes.".into(),
            others => format!("Create it, or name one of {}.", some_of(others)),
        };
        return vec![Check::Class.problem(format!("there is no StorageClass {name}"), remedy)];
    };

    let binding = if class.volume_binding_mode.as_deref() == Some("WaitForFirstConsumer") {
        Check::Class.ok(format!("{name} binds a volume when its pod is scheduled"))
    } else {
        let message = format!("{name} binds volumes at once, so a claim may get one on another node");
        Check::Class.problem(message, "Use a class with volumeBindingMode: WaitForFirstConsumer.")
    };
    let reclaiming = if class.reclaim_policy.as_deref() == Some("Retain") {
        Check::Class.ok(format!("{name} retains its volumes"))
    } else if spec.deletion_policy.as_deref() == Some("Destroy") {
        let message = format!("{name} deletes its volumes, so all data goes with the StorageCluster or its namespace");
        Check::Class.warning(message, "Remove deletionPolicy: Destroy, unless this is a trial.")
    } else {
        Check::Class.ok(format!(
            "{name} deletes its volumes, so the operator sets those with data to Retain"
        ))
    };
    vec![binding, reclaiming]
}

/// How many of the class on the node are free and large enough, or the `owner`'s. `None` if the class makes them on demand.
fn volumes_on(survey: &Survey, node: &Node, owner: Option<&str>, class: &str, Size(bytes): Size) -> Option<usize> {
    find_class(survey, class).filter(|class| class.provisioner == "kubernetes.io/no-provisioner")?;
    let is_usable = |volume: &PersistentVolume| {
        let spec = volume.spec.as_ref()?;
        let is_there = spec.storage_class_name.as_deref() == Some(class) && is_on(volume, node);
        let is_for_us = match &spec.claim_ref {
            Some(claim) => survey
                .claims
                .iter()
                .any(|own| own.uid() == claim.uid && owner.is_some_and(|owner| is_of(own, owner))),
            None => {
                let Size(capacity) = spec.capacity.as_ref()?.get("storage")?.0.parse().ok()?;
                capacity >= bytes && spec.volume_mode.as_deref() != Some("Block")
            }
        };
        Some(is_there && is_for_us)
    };
    Some(
        survey
            .volumes
            .iter()
            .filter(|volume| is_usable(volume) == Some(true))
            .count(),
    )
}

fn is_of(claim: &PersistentVolumeClaim, component: &str) -> bool {
    claim
        .labels()
        .get("app.kubernetes.io/component")
        .is_some_and(|label| label == component)
}

fn is_on(volume: &PersistentVolume, node: &Node) -> bool {
    let affinity = volume
        .spec
        .as_ref()
        .and_then(|spec| spec.node_affinity.as_ref()?.required.as_ref());
    let holds = |rule: &NodeSelectorRequirement| {
        let value = match rule.key.as_str() {
            "metadata.name" => node.metadata.name.as_ref(),
            key => node.labels().get(key),
        };
        rule.operator == "In" && rule.values.iter().flatten().any(|allowed| Some(allowed) == value)
    };
    let matches = |term: &NodeSelectorTerm| {
        term.match_expressions
            .iter()
            .chain(&term.match_fields)
            .flatten()
            .all(holds)
    };
    affinity.is_none_or(|affinity| affinity.node_selector_terms.iter().any(matches))
}

fn agents_volumes(spec: &Spec, survey: &Survey) -> Finding {
    let lack = |node: &Node| {
        let storage = &spec.pool_of(node)?.storage;
        let class = &storage.storage_class_name;
        let found = volumes_on(survey, node, Some("agent"), class, storage.size)?;
        let lacking = storage
            .volumes_per_node
            .checked_sub(found)
            .filter(|&lacking| lacking > 0)?;
        Some(format!(
            "{lacking} of class {class} and {} on {}",
            storage.size,
            node.name_any()
        ))
    };
    let lacking = Vec::from_iter(survey.nodes.iter().filter_map(lack));
    if lacking.is_empty() {
        return Check::Disks.ok("each node has its volumes, or a class that makes them");
    }
    let message = format!("agents lack PersistentVolumes: {}", some_of(&lacking));
    Check::Disks.problem(message, "Add them, or lower storage.size or storage.volumesPerNode.")
}

fn cloud(spec: &Spec, survey: &Survey) -> Option<Finding> {
    let is_at_risk = |node: &&Node| {
        let provider = node.spec.as_ref().and_then(|spec| spec.provider_id.as_deref());
        let is_in_cloud = provider.is_some_and(|id| CLOUDS.iter().any(|cloud| id.starts_with(cloud)));
        is_in_cloud && spec.pool_of(node).is_some_and(|pool| !pool.storage.ephemeral)
    };
    let at_risk = Vec::from_iter(survey.nodes.iter().filter(is_at_risk).map(|node| node.name_any()));
    let message = format!(
        "a cloud runs {}, and its upgrades replace nodes with their local disks",
        some_of(&at_risk)
    );
    let remedy = "Set storage.ephemeral: true, so that each node is emptied before it goes.";
    (!at_risk.is_empty()).then(|| Check::Disks.warning(message, remedy))
}

fn room_for_etcd(spec: &Spec, survey: &Survey) -> Option<Finding> {
    let class = spec.catalog_class()?;
    let catalog = &spec.catalog;
    let selector = catalog.node_selector.as_ref().unwrap_or(&spec.main_pool.node_selector);
    let has_spare = |node: &&Node| {
        let count = |owner, size| volumes_on(survey, node, owner, class, size);
        // Agents have volumes already, or take the smallest that will do. Only the rest of their need is etcd's loss.
        let wanted_by_agents = |storage: &Storage| {
            let size = Size(storage.size.0.max(catalog.size.0));
            let elsewhere = count(Some("agent"), storage.size)? - count(None, size)?;
            Some(storage.volumes_per_node.saturating_sub(elsewhere))
        };
        let beside = spec.pool_of(node).map(|pool| &pool.storage);
        let beside = beside.filter(|storage| storage.storage_class_name == *class);
        let needed = beside.and_then(wanted_by_agents).unwrap_or(0);
        let has_member = count(Some("catalog"), catalog.size) > count(None, catalog.size);
        selects(selector, node)
            && (has_member || count(Some("catalog"), catalog.size).is_none_or(|found| found > needed))
    };
    let nodes = Vec::from_iter(survey.nodes.iter().filter(has_spare));
    let domains = topology(spec, &nodes).domains().len().min(nodes.len());

    let message = format!(
        "it needs a volume of {} to spare in {}, and has one in {domains}",
        catalog.size,
        count(catalog.members as u64, "failure domain")
    );
    if domains >= catalog.members {
        return Some(Check::Etcd.ok(message));
    }
    let remedy = format!("Add nodes or volumes of class {class} in more of them, or set catalog.storageClassName.");
    Some(Check::Etcd.problem(message, remedy))
}
