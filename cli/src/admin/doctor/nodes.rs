//! Checks Kubernetes' version, and the nodes' labels, number and clocks.

use std::collections::BTreeSet;

use anyhow::{Result, anyhow};
use k8s_openapi::api::{coordination::v1::Lease, core::v1::Node};
use kube::ResourceExt;
use reweave_catalog::records::Settings;
use reweave_placement::{FailureDomain, Member, Topology};

use super::{
    finding::{Check, Finding, some_of},
    spec::{Level, Spec, Wanted},
    survey::Survey,
};
use crate::output::count;

const OLDEST_MINOR_VERSION: u32 = 33;
/// The API server's times are whole seconds, and a heartbeat takes a moment to arrive.
const NOTABLE_SKEW_SECONDS: u64 = 5;
/// S3 refuses a request that was signed further from its own time.
const FATAL_SKEW_SECONDS: u64 = 900;

pub(super) fn check(Wanted { spec, .. }: &Wanted, survey: &Survey) -> Vec<Finding> {
    let nodes = Vec::from_iter(survey.nodes.iter().filter(|node| spec.pool_of(node).is_some()));
    let mut findings = vec![version(&survey.version), labels(spec, &nodes)];
    if !nodes.is_empty() {
        findings.extend(
            code(spec, &nodes)
                .unwrap_or_else(|error| vec![Check::Code.problem(error.to_string(), "Correct the spec.")]),
        );
        findings.push(clocks(survey, &nodes));
        findings.extend(readiness(&nodes));
    }
    findings
}

fn version(text: &str) -> Finding {
    let minor = text.split('.').nth(1).and_then(|minor| minor.parse::<u32>().ok());
    let message = format!("Kubernetes is {text}");
    if minor.is_some_and(|minor| minor < OLDEST_MINOR_VERSION) {
        return Check::Version.problem(message, format!("Upgrade it to 1.{OLDEST_MINOR_VERSION} or later."));
    }
    Check::Version.ok(message)
}

fn labels(spec: &Spec, nodes: &[&Node]) -> Finding {
    if nodes.is_empty() {
        let selector = spec
            .main_pool
            .node_selector
            .iter()
            .map(|(key, value)| format!("{key}={value}"));
        let remedy = format!("kubectl label node NODE {}", Vec::from_iter(selector).join(" "));
        return Check::Labels.problem("no node has the labels of the nodeSelector", remedy);
    }

    let keys = spec.label_keys();
    let level = spec.level();
    let lacks_place = |node: &&&Node| !keys.locate(node.labels()).names(level);
    let unplaced = Vec::from_iter(nodes.iter().filter(lacks_place).map(|node| node.name_any()));
    if unplaced.is_empty() {
        let domains = topology(spec, nodes).domains().len() as u64;
        let selected = count(nodes.len() as u64, "node");
        return Check::Labels.ok(format!("{selected} selected, in {}", count(domains, "failure domain")));
    }
    let key = if level == FailureDomain::Zone {
        keys.zone_key()
    } else {
        keys.rack_key()
    };
    let message = format!("no label names the {level} of {}", some_of(&unplaced));
    Check::Labels.problem(
        message,
        format!("kubectl label node NODE {key}=NAME, or choose another failureDomain"),
    )
}

/// Of those that have a place.
pub(super) fn topology(spec: &Spec, nodes: &[&Node]) -> Topology {
    let keys = spec.label_keys();
    let mut members = Vec::new();
    for node in nodes {
        let location = keys.locate(node.labels());
        let agents = match spec.pool_of(node) {
            _ if !location.names(spec.level()) => 0,
            Some(pool) if spec.failure_domain == Level::Volume => pool.storage.volumes_per_node.min(48),
            _ => 1,
        };
        members.extend((0..agents).map(|agent| Member {
            name: format!("{}/{agent}", node.name_any()),
            location: location.clone(),
        }));
    }
    Topology::new(spec.level(), members)
}

fn code(spec: &Spec, nodes: &[&Node]) -> Result<Vec<Finding>> {
    let settings = Settings {
        code: spec.code.parse()?,
        placement: spec
            .placement
            .as_deref()
            .unwrap_or("d3")
            .parse()
            .map_err(|why| anyhow!("{why}"))?,
        failure_domain: spec.level(),
        tolerate: spec.tolerate.unwrap_or(1),
        chunk_bytes: 64 << 20,
    };
    let code = &settings.code;
    let topology = topology(spec, nodes);
    if let Err(error) = settings.placer(topology.clone()) {
        let remedy =
            "Add nodes, or choose a code that fits: `kubectl get nodes -o json | reweave simulate --topology -`";
        return Ok(vec![
            Check::Code.problem(format!("cannot place {code}: {error}"), remedy),
        ]);
    }

    let survival = settings.survival(&topology);
    let mut findings = vec![Check::Code.ok(format!("{code} fits, and survives the loss of a {}", survival.level))];
    if let Some(why) = survival.shortfall.filter(|_| topology.zones().len() > 1) {
        findings.push(Check::Code.warning(why, "Add nodes in more zones, or choose a code with more parity."));
    }
    let is_needed = |&node: &_| settings.placer(topology.only(|other| other != node)).is_err();
    let needed = topology
        .nodes()
        .filter(is_needed)
        .filter_map(|node| topology.name(node).split('/').next());
    let needed = Vec::from_iter(BTreeSet::from_iter(needed));
    if !needed.is_empty() {
        let message = format!("no node can take the place of {}", some_of(&needed));
        let remedy = "Add a node beside each, or their chunks have no safe place while they are lost or drained.";
        findings.push(Check::Code.warning(message, remedy));
    }
    Ok(findings)
}

/// The kubelet dates each heartbeat by its clock, and the API server dates the same write by its own.
fn skew_seconds(lease: &Lease) -> Option<i64> {
    let by_node = lease.spec.as_ref()?.renew_time.as_ref()?.0;
    let by_server = lease
        .managed_fields()
        .iter()
        .filter_map(|entry| entry.time.as_ref())
        .max()?
        .0;
    Some(by_node.as_second() - by_server.as_second())
}

fn clocks(survey: &Survey, nodes: &[&Node]) -> Finding {
    let unknown =
        |why: &str| Check::Clocks.warning(format!("they are not known: {why}"), "See that all nodes run NTP.");
    let leases = match &survey.leases {
        Ok(leases) => leases,
        Err(error) => return unknown(&error.to_string()),
    };
    let is_selected = |lease: &&Lease| nodes.iter().any(|node| node.metadata.name == lease.metadata.name);
    let skew = |lease: &Lease| Some((skew_seconds(lease)?.unsigned_abs(), lease.name_any()));
    let mut skews = Vec::from_iter(leases.iter().filter(is_selected).filter_map(skew));
    skews.sort_by(|a, b| b.cmp(a));
    let Some(&(worst, _)) = skews.first() else {
        return unknown("no node has sent a heartbeat");
    };
    if worst < NOTABLE_SKEW_SECONDS {
        let known = count(skews.len() as u64, "node");
        return Check::Clocks.ok(format!(
            "those of {known} are within {NOTABLE_SKEW_SECONDS} s of the API server's"
        ));
    }

    skews.retain(|&(seconds, _)| seconds >= NOTABLE_SKEW_SECONDS);
    let each = Vec::from_iter(skews.iter().map(|(seconds, node)| format!("{node} by {seconds} s")));
    let message = format!("off the API server's: {}", some_of(&each));
    let remedy = "Run NTP on those nodes. Signatures, locks and lifecycle rules go by their clocks.";
    if worst < FATAL_SKEW_SECONDS {
        Check::Clocks.warning(message, remedy)
    } else {
        Check::Clocks.problem(message, remedy)
    }
}

fn readiness(nodes: &[&Node]) -> Option<Finding> {
    let is = |node: &Node, kind: &str| {
        let mut conditions = node.status.iter().flat_map(|status| &status.conditions).flatten();
        conditions.any(|condition| condition.type_ == kind && condition.status == "True")
    };
    let away = nodes
        .iter()
        .filter(|node| !is(node, "Ready") || is(node, "NetworkUnavailable"));
    let away = Vec::from_iter(away.map(|node| node.name_any()));
    let message = format!(
        "Kubernetes says that these are not ready or have no network: {}",
        some_of(&away)
    );
    (!away.is_empty()).then(|| Check::Peers.problem(message, "`kubectl describe node NODE` says why."))
}
