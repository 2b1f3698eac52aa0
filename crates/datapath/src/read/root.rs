//! The gateway as the root of a read's plan. Every block that a read returns is verified here (invariant 2).

use std::{ops::Range, time::Duration};

use reweave_catalog::{Batch, Catalog, records::Damage};
use reweave_codes::Symbol;
use reweave_placement::DomainId;
use reweave_planner::Step;
use reweave_types::ChunkId;

use crate::{
    members::Members,
    peer::{Fault, Peer, Peers, order::Slices},
    plan::{PlacedStripe, StepRunner},
};

/// How long a node may take to read its blocks.
pub(super) const READ_TIMEOUT: Duration = Duration::from_secs(5);

pub(super) struct Root {
    /// It has no address, since nothing connects to a root.
    gateway: Peer,
    catalog: Catalog,
    pub(super) peers: Peers,
}

impl Root {
    pub(super) fn new(name: &str, catalog: Catalog, peers: Peers) -> Self {
        let gateway = Peer {
            name: name.into(),
            address: String::new(),
        };
        Self {
            gateway,
            catalog,
            peers,
        }
    }

    /// The failure domain that the gateway is in, if it runs on a node.
    pub(super) fn domain(&self, members: &Members) -> Option<DomainId> {
        let node = members.topology.find(&self.gateway.name)?;
        Some(members.topology.domain_of(node))
    }

    /// Runs `step`, which gives `blocks` of the data symbol `want`, as one slice.
    pub(super) async fn run(
        &self,
        stripe: PlacedStripe<'_>,
        step: &Step,
        want: Symbol,
        blocks: Range<u32>,
    ) -> Result<Vec<u8>, Fault> {
        let order = stripe.order(&self.gateway, step, Slices::single(&blocks), READ_TIMEOUT);
        let (mut runner, credit_senders) = StepRunner::start(&self.peers, None, &order).await?;
        let mut bytes = Vec::new();
        runner.next_slice(blocks.clone(), &mut bytes).await?;
        runner.finish(&self.peers, credit_senders);

        // A decoded block has the origin that its writer gave it, so one check serves for read and decoded alike.
        let chunk = stripe.chunk_spec(want.chunk);
        let column = chunk.column(stripe.members.cluster.id, want.part as u8);
        match column.verify_data(blocks.start, &bytes) {
            Ok(()) => Ok(bytes),
            Err(_) => Err(Fault::WrongSum(chunk.id)),
        }
    }

    /// Has the coordinator look at a file. The read goes on regardless.
    pub(super) async fn report_damage(&self, chunk: ChunkId) {
        let batch = Batch::default().create(&chunk, &Damage);
        if let Ok(Some(_)) = self.catalog.commit(batch).await {
            tracing::warn!("{chunk} may be missing or corrupt");
        }
    }
}
