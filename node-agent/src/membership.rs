//! Notices that the catalogue is no longer the one that a node joined, or that it no longer has the node.

use reweave_catalog::{
    Catalog, CatalogError, Found, Read, Revision,
    records::{Arrival, Cluster, Hold, Node, Timeline},
};
use reweave_types::ClusterId;

use crate::gate::Gate;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Departure {
    /// The catalogue holds no cluster, or another.
    Lost,
    /// It has lost commits, or has been filled with an earlier state.
    WentBack,
    /// The node was removed, or another took its name.
    Removed,
}

pub(crate) struct Membership {
    /// As it was when the node joined.
    cluster: Found<Cluster>,
    pub(crate) joined: Revision,
    /// As it was last seen.
    node: Found<Node>,
    timeline: Option<Timeline>,
}

struct Records {
    cluster: Option<Found<Cluster>>,
    node: Option<Found<Node>>,
    timeline: Option<Timeline>,
}

impl Records {
    /// In this order, a removal that the node's record shows is also shown by the cluster's.
    async fn read(catalog: &Catalog, name: &String) -> Result<Self, CatalogError> {
        let reads = [
            Read::record::<Node>(name),
            Read::record::<Cluster>(&()),
            Read::record::<Timeline>(&()),
        ];
        let mut answers = catalog.read(&reads).await?;
        Ok(Self {
            node: answers.record()?,
            cluster: answers.record()?,
            timeline: answers.record()?.map(|found| found.record),
        })
    }
}

impl Membership {
    /// Of a node that has just joined.
    pub(crate) async fn read(catalog: &Catalog, name: &String) -> Result<Self, CatalogError> {
        let records = Records::read(catalog, name).await?;
        let (Some(cluster), Some(node)) = (records.cluster, records.node) else {
            return Err(CatalogError::Unavailable(
                "it has lost the node that it just took".into(),
            ));
        };
        Ok(Self {
            cluster,
            node,
            timeline: records.timeline,
            joined: catalog.revision().await?,
        })
    }

    pub(crate) fn cluster(&self) -> ClusterId {
        self.cluster.id
    }

    /// `None` while the node is a member.
    pub(crate) async fn check(&mut self, catalog: &Catalog, gate: &Gate) -> Result<Option<Departure>, CatalogError> {
        let now = Records::read(catalog, &self.node.key).await?;
        let Some(cluster) = now.cluster.filter(|cluster| cluster.id == self.cluster.id) else {
            return Ok(Some(Departure::Lost));
        };
        let went_back = gate.has_revision_fallen().await?
            || cluster.revision < self.cluster.revision
            || now.node.as_ref().is_some_and(|node| node.revision < self.node.revision)
            || self.is_another_timeline(catalog, now.timeline).await?;

        Ok(match now.node {
            // Only a node that drains can be removed, and starting a drain rewrites the cluster's record. So do new
            // settings and a new format. A lost registration then passes for a removal, which is the safer mistake.
            None if self.node.draining => Some(Departure::Removed),
            _ if went_back => Some(Departure::WentBack),
            None if cluster.revision == self.cluster.revision => Some(Departure::WentBack),
            Some(node) if self.is_own(&node) => {
                self.node = node;
                self.timeline = now.timeline;
                None
            }
            _ => Some(Departure::Removed),
        })
    }

    /// Whether a node that was removed is needed again, as it is by a restore of a state from before that.
    pub(crate) async fn is_recalled(&self, catalog: &Catalog) -> Result<bool, CatalogError> {
        let node = catalog.get::<Node>(&self.node.key).await?;
        Ok(node.is_some_and(|node| self.is_own(&node)))
    }

    fn is_own(&self, node: &Node) -> bool {
        node.address == self.node.address && node.volumes == self.node.volumes
    }

    async fn is_another_timeline(&self, catalog: &Catalog, now: Option<Timeline>) -> Result<bool, CatalogError> {
        if self.timeline.is_some() || now.is_none() {
            let counts = |(before, after): (Option<Timeline>, Option<Timeline>)| {
                (before.map(Timeline::count), after.map(Timeline::count))
            };
            let (before, after) = counts((self.timeline, now));
            if before == after {
                return Ok(false);
            }
            // A move begins one with no commit lost.
            let arrival = catalog.get::<Arrival>(&()).await?;
            let moved = arrival.and_then(|arrival| arrival.record.whole?.timelines);
            return Ok(counts(moved.unzip()) != (before, after));
        }
        // A cluster gets its first with its archive. That is no break in its history, unless a hold came with it.
        let hold = catalog.get::<Hold>(&()).await?;
        Ok(hold.is_some_and(|hold| hold.revision > self.joined))
    }
}
