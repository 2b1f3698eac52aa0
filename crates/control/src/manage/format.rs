//! Raises the cluster's format, once every node runs a program that knows the newest.

use std::sync::Arc;

use parking_lot::Mutex;
use reweave_catalog::{
    Batch, Check, Found, MAX_BATCH, Span,
    records::{Format, Node, VersionedCluster},
};
use reweave_datapath::Program;
use serde::{Deserialize, Serialize};

use super::programs::Programs;
use crate::{error::ControlError, term::Term};

/// A batch's other checks are of the cluster's record and of the term.
const MAX_NODE_CHECKS: usize = MAX_BATCH - 4;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct FormatStatus {
    pub in_use: u8,
    /// The newest that the coordinator knows.
    pub newest: u8,
    /// The user wants the format to stay as it is, so that older programs can be put back.
    pub held: bool,
    /// A sentence for each node that keeps it from being raised.
    pub waits_for: Vec<String>,
}

/// That of a coordinator which says nothing about formats.
impl Default for FormatStatus {
    fn default() -> Self {
        Self {
            in_use: Format::V1 as u8,
            newest: Format::V1 as u8,
            held: false,
            waits_for: Vec::new(),
        }
    }
}

pub(crate) struct FormatRaiser {
    term: Term,
    programs: Arc<Programs>,
    status: Mutex<FormatStatus>,
}

impl FormatRaiser {
    pub(crate) async fn load(term: &Term, programs: &Arc<Programs>) -> Result<Self, ControlError> {
        let in_use = term.catalog().format().await?.unwrap_or_default();
        let status = FormatStatus {
            in_use: in_use as u8,
            newest: Format::NEWEST as u8,
            ..FormatStatus::default()
        };
        Ok(Self {
            term: term.clone(),
            programs: programs.clone(),
            status: Mutex::new(status),
        })
    }

    pub(crate) fn status(&self) -> FormatStatus {
        self.status.lock().clone()
    }

    pub(crate) fn hold(&self, held: bool) {
        self.status.lock().held = held;
    }

    pub(crate) async fn raise_when_ready(&self) -> Result<(), ControlError> {
        let Some(cluster) = self.outdated_cluster().await? else {
            return Ok(());
        };
        let flaw = |program: &Program| (program.format < Format::NEWEST as u8).then_some("runs an older Reweave");
        let mut survey = self.programs.survey(flaw).await?;
        // A new cluster is in an old format because its agents are old, and they have yet to join it.
        if survey.nodes.is_empty() {
            survey.obstacles.push("no node has joined yet".into());
        }
        let is_ready = survey.obstacles.is_empty();
        self.status.lock().waits_for = survey.obstacles;

        if is_ready && self.are_unchanged(&survey.nodes).await? {
            self.raise(&cluster, no_node_has_started(&survey.nodes)).await?;
        }
        Ok(())
    }

    /// Asks no node.
    pub(crate) async fn raise_now(&self) -> Result<(), ControlError> {
        match self.outdated_cluster().await? {
            Some(cluster) => self.raise(&cluster, Batch::default()).await,
            None => Ok(()),
        }
    }

    async fn outdated_cluster(&self) -> Result<Option<Found<VersionedCluster>>, ControlError> {
        if self.status.lock().in_use == Format::NEWEST as u8 {
            return Ok(None);
        }
        let cluster = self.term.catalog().get::<VersionedCluster>(&()).await?;
        // A commit whose answer was lost may have raised it.
        if cluster.as_ref().is_some_and(|cluster| cluster.format == Format::NEWEST) {
            self.note_raised();
            return Ok(None);
        }
        Ok(cluster)
    }

    /// The commit's own checks have no room for all the nodes of a large cluster.
    async fn are_unchanged(&self, nodes: &[Found<Node>]) -> Result<bool, ControlError> {
        let now = self.term.catalog().all::<Node>().await?;
        let revision = |node: &Found<Node>| node.revision;
        Ok(now.iter().map(revision).eq(nodes.iter().map(revision)))
    }

    /// One commit, so a crash leaves either format. An old agent that had read the cluster's record may still join
    /// just after it. That does no harm: it opens no stripe without reading the record again, which it cannot.
    async fn raise(&self, cluster: &Found<VersionedCluster>, conditions: Batch) -> Result<(), ControlError> {
        if self.status.lock().held {
            return Ok(());
        }
        let raised = VersionedCluster {
            format: Format::NEWEST,
            ..cluster.record.clone()
        };
        if self.term.commit(conditions.replace(cluster, &raised)).await?.is_some() {
            self.note_raised();
        }
        Ok(())
    }

    fn note_raised(&self) {
        let mut status = self.status.lock();
        status.in_use = status.newest;
        status.waits_for.clear();
        tracing::info!("the cluster now has format {}", status.in_use);
    }
}

/// An agent writes its record each time that it starts. So this requires these records to be unchanged, and no others
/// to lie between them.
fn no_node_has_started(nodes: &[Found<Node>]) -> Batch {
    let mut batch = Batch::default();
    let mut rest = Span::all::<Node>();
    for node in nodes {
        let gap = Span {
            end: Span::under::<Node>(&node.key).start,
            ..rest.clone()
        };
        batch = batch.check(Check::Empty(gap)).unchanged(node);
        rest = rest.after::<Node>(&node.key);
    }
    batch = batch.check(Check::Empty(rest));
    batch.checks.truncate(MAX_NODE_CHECKS);
    batch
}

#[cfg(test)]
mod tests {
    use reweave_catalog::{Catalog, Embedded};
    use reweave_placement::Location;

    use super::*;

    #[tokio::test]
    async fn any_node_that_starts_after_the_survey_fails_the_commit() {
        let catalog = Catalog::new(Embedded::in_memory().unwrap());
        let node = Node {
            location: Location::default(),
            address: String::new(),
            volumes: Vec::new(),
            capacity_bytes: 0,
            draining: false,
        };
        for name in ["m", "m", "a", "z", "m1", "m0", "m1", "m10", "z"] {
            let checks = no_node_has_started(&catalog.all::<Node>().await.unwrap());
            let start = checks.put(&name.to_owned(), &node);
            assert!(catalog.commit(start.clone()).await.unwrap().is_some(), "{name}");
            assert!(catalog.commit(start).await.unwrap().is_none(), "{name}");
        }
    }
}
