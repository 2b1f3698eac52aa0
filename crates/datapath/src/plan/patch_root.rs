//! The root of a patch: it runs one order for each slice, and appends the slices to a draft.
//!
//! The old file is never written (invariant 3), and the new one gets its name only if it matches the chunk's digest
//! (invariant 2). A crash before that leaves a draft, and one after it a whole file that no stripe names, as in a
//! rebuild. Either way the stripe still names the old file, with all its good blocks.

use std::io;

use reweave_volume::{ChunkWriter, Digest, Purpose};
use tokio::time::timeout;

use super::sum::{Host, PARENT_TIMEOUT, StepRunner};
use crate::{
    net::Connection,
    peer::{
        Fault, LocalNode,
        order::{Order, PatchOrder, Slices, Tally},
        wire::{self, reply},
    },
};

pub(crate) async fn serve_patch(node: &LocalNode, connection: &mut Connection, patch: PatchOrder) -> io::Result<()> {
    let mut draft = match Draft::open(node, &patch).await {
        Ok(draft) => draft,
        Err(fault) => return reply::<()>(connection, Err(fault)).await,
    };
    reply(connection, Ok(())).await?;

    while let Some(order) = timeout(PARENT_TIMEOUT, wire::receive::<Option<Order>>(connection)).await?? {
        match draft.append(&order).await {
            Ok((longer, tally)) => {
                draft = longer;
                reply(connection, Ok(tally)).await?;
            }
            Err(fault) => return reply::<Tally>(connection, Err(fault)).await,
        }
    }
    reply(connection, draft.finish().await).await
}

/// The new file, as far as it has been written.
struct Draft<'a> {
    node: &'a LocalNode,
    patch: &'a PatchOrder,
    writer: ChunkWriter,
    digest: Digest,
}

impl<'a> Draft<'a> {
    async fn open(node: &'a LocalNode, patch: &'a PatchOrder) -> Result<Self, Fault> {
        let target = &patch.target;
        Ok(Self {
            node,
            patch,
            writer: node.create(target.volume, target.chunk, Purpose::Rebuild).await?,
            digest: Digest::default(),
        })
    }

    async fn append(mut self, order: &Order) -> Result<(Self, Tally), Fault> {
        let target = &self.patch.target;
        let blocks = order.slices.first..order.slices.end;
        let is_next = blocks.start == self.writer.blocks() && order.slices == Slices::single(&blocks);
        if !is_next || !order.gives_symbols(target.chunk.symbols.into()) {
            return Err(Fault::Refused("the slice is not the chunk's next".into()));
        }

        self.node.priority.give_way().await;
        let (mut runner, credit_senders) = StepRunner::start(Host::Node(self.node), order).await?;
        let mut slice = Vec::new();
        let tally = runner.next_slice(blocks.clone(), &mut slice).await?;
        runner.finish(&self.node.peers, credit_senders);

        self.digest += target.write_checksums(self.patch.cluster, &blocks, &mut slice);
        let written = self.writer.append(vec![slice], false).await;
        self.writer = written.map_err(target.storage_fault())?;
        Ok((self, tally))
    }

    async fn finish(self) -> Result<(), Fault> {
        let target = &self.patch.target;
        target.check_digest(self.digest)?;
        let synced = self.writer.append(Vec::<Vec<u8>>::new(), true).await;
        synced.map_err(target.storage_fault())?;
        Ok(())
    }
}
