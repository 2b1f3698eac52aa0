//! Checks a cluster that is installed: its conditions, and whether its nodes reach each other.

use anyhow::{Result, anyhow};
use itertools::Itertools;
use reweave_control::Reach;
use serde_json::Value;

use super::finding::{Check, Finding, some_of};
use crate::{
    admin::{client::Client, kubernetes::Cluster},
    output::count,
};

/// Without these the cluster does not serve, or does not do what its spec says.
const VITAL_CONDITIONS: [&str; 3] = ["Accepted", "Ready", "Reconciled"];
const PEER_REMEDY: &str =
    "See that their pods run, and that no NetworkPolicy or firewall closes port 7000 between them.";

pub(super) struct Running {
    pub(super) cluster: Cluster,
    pub(super) admin: Result<Client>,
    reach: Result<Reach>,
}

impl Running {
    pub(super) async fn ask(cluster: Cluster) -> Self {
        let admin = cluster.clone().admin().await;
        let reach = match &admin {
            Ok(admin) => admin.get("reach").await,
            Err(error) => Err(anyhow!("{error:#}")),
        };
        Self { cluster, admin, reach }
    }

    pub(super) fn check(&self) -> Vec<Finding> {
        let mut findings = conditions(&self.cluster.resource.data["status"]);
        match &self.reach {
            Ok(reach) => findings.extend(peers(reach)),
            Err(error) => {
                let remedy =
                    "See that the operator runs, and that you may read the root Secret and forward a port to it.";
                findings.push(Check::Peers.problem(format!("they cannot be asked: {error:#}"), remedy));
            }
        }
        findings
    }
}

fn conditions(status: &Value) -> Vec<Finding> {
    let Some(all) = status["conditions"].as_array() else {
        let remedy = "See that the operator runs, and that the chart's `namespaces` has this one.";
        return vec![Check::Cluster.problem("no operator has taken it up", remedy)];
    };
    let finding = |condition: &Value| {
        let text = |field: &str| condition[field].as_str().unwrap_or_default();
        // The operator's messages end with their remedies.
        let (cause, remedy) = text("message").split_once("; ").unwrap_or((
            text("message"),
            "If this lasts, see \"Troubleshoot\" in docs/monitoring.md.",
        ));
        let message = format!("not {}: {cause}", text("type"));
        if VITAL_CONDITIONS.contains(&text("type")) {
            Check::Cluster.problem(message, remedy)
        } else {
            Check::Cluster.warning(message, remedy)
        }
    };
    let failing = Vec::from_iter(
        all.iter()
            .filter(|condition| condition["status"] == "False")
            .map(finding),
    );
    if failing.is_empty() {
        return vec![Check::Cluster.ok(format!("all of its {} conditions hold", all.len()))];
    }
    failing
}

/// One finding for each node that some others cannot reach.
fn peers(reach: &Reach) -> Vec<Finding> {
    let mut findings = Vec::new();
    let by_target = reach.failed.iter().into_group_map_by(|call| &call.to);
    for (to, calls) in by_target.into_iter().sorted_by_key(|&(to, _)| to) {
        let callers = Vec::from_iter(calls.iter().map(|call| call.from.as_deref().unwrap_or("the operator")));
        let message = format!("{to} does not answer {}: {}", some_of(&callers), calls[0].cause);
        findings.push(Check::Peers.problem(message, PEER_REMEDY));
    }
    if !reach.unasked.is_empty() {
        let message = format!("too old to be asked: {}", some_of(&reach.unasked));
        findings.push(Check::Peers.warning(message, "Finish the upgrade."));
    }
    if findings.is_empty() {
        let calls = count(reach.answered, "call");
        findings.push(Check::Peers.ok(format!("each agent reaches every other, in {calls}")));
    }
    findings
}
