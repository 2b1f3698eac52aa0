//! One step of a plan: read, receive, multiply, pass on.

use std::{io, ops::Range, time::Duration};

use futures::future::try_join_all;
use reweave_codes::Matrix;
use reweave_volume::{BLOCK, ChunkReader};
use tokio::{
    io::{AsyncRead, AsyncReadExt, ReadHalf, WriteHalf},
    sync::watch,
    time::timeout,
};

use super::order::{Order, Source, Tally};
use crate::{
    Fault, Peer, PeerService, Peers,
    net::Connection,
    peer::{
        reply,
        wire::{self, Request},
    },
};

/// A throttled plan can be silent for long, and keepalives notice a dead parent. This frees what a hung one holds.
pub(super) const PARENT_PATIENCE: Duration = Duration::from_secs(600);

struct Read {
    source: Source,
    reader: ChunkReader,
    buffer: Vec<u8>,
}

struct Input {
    order: Order,
    from: ReadHalf<Connection>,
    buffer: Vec<u8>,
}

pub(crate) struct Summer {
    matrix: Matrix,
    /// The step has one source and passes it on as it is.
    relay: bool,
    reads: Vec<Read>,
    inputs: Vec<Input>,
}

/// The sending halves of a [`Summer`]'s connections to its inputs.
pub(crate) struct Lenders(Vec<WriteHalf<Connection>>);

impl Read {
    async fn fill(&mut self, blocks: &Range<u32>) -> Result<u32, Fault> {
        let mut buffer = std::mem::take(&mut self.buffer);
        buffer.resize(blocks.len() * BLOCK, 0);
        let read = self.reader.read(self.source.part, blocks.start, buffer).await;
        self.buffer = read
            .map_err(Fault::storage(self.source.volume, self.source.chunk.id))?
            .0;
        Ok(self.buffer.len() as u32)
    }
}

impl Input {
    fn peer(&self) -> &Peer {
        &self.order.steps[0].peer
    }

    async fn fill(&mut self, blocks: &Range<u32>) -> Result<Tally, Fault> {
        let Self { order, from, buffer } = self;
        let (peer, patience) = (&order.steps[0].peer, order.patience());
        let mut tally = peer
            .within(patience, wire::receive::<Result<Tally, Fault>>(from))
            .await??;
        if tally.len() != order.steps.len() {
            return Err(peer.unreachable("it answered another plan"));
        }
        buffer.resize(order.steps[0].matrix.rows() * blocks.len() * BLOCK, 0);
        tally[0].1 = peer.within(patience, from.read_exact(buffer)).await? as u32;
        Ok(tally)
    }
}

impl Summer {
    /// Opens the first step's chunks, which must be on `node`, and starts its inputs.
    pub(crate) async fn start(
        peers: &Peers,
        node: Option<&PeerService>,
        order: &Order,
    ) -> Result<(Self, Lenders), Fault> {
        order.validate()?;
        let step = &order.steps[0];
        let reads = try_join_all(step.reads.iter().map(|source| async move {
            let volume = node
                .ok_or_else(|| Fault::Refused("a gateway has no chunks to read".into()))?
                .volume(source.volume)?;
            let reader = volume
                .read(source.chunk)
                .await
                .map_err(Fault::storage(source.volume, source.chunk.id))?;
            Ok(Read {
                source: source.clone(),
                reader,
                buffer: Vec::new(),
            })
        }));
        let inputs = try_join_all(order.inputs().into_iter().map(|order| async move {
            let (from, out) = tokio::io::split(peers.begin(&order.steps[0].peer, &Request::Sum(order.clone())).await?);
            Ok::<_, Fault>((
                Input {
                    order,
                    from,
                    buffer: Vec::new(),
                },
                out,
            ))
        }));
        let (reads, inputs) = tokio::try_join!(reads, inputs)?;
        let (inputs, lenders): (Vec<_>, _) = inputs.into_iter().unzip();
        let relay = reads.len() + inputs.len() == 1 && step.matrix.is_identity();
        Ok((
            Self {
                matrix: step.matrix.clone(),
                relay,
                reads,
                inputs,
            },
            Lenders(lenders),
        ))
    }

    /// Computes the next slice into `out`: `blocks` of each symbol, one symbol after another.
    pub(crate) async fn next(&mut self, blocks: Range<u32>, out: &mut Vec<u8>) -> Result<Tally, Fault> {
        let reads = try_join_all(self.reads.iter_mut().map(|read| read.fill(&blocks)));
        let (read, below) = tokio::try_join!(
            reads,
            try_join_all(self.inputs.iter_mut().map(|input| input.fill(&blocks)))
        )?;
        let mut buffers = self
            .reads
            .iter_mut()
            .map(|read| &mut read.buffer)
            .chain(self.inputs.iter_mut().map(|input| &mut input.buffer));
        if self.relay {
            buffers.next().into_iter().for_each(|only| std::mem::swap(only, out));
        } else {
            let cell = blocks.len() * BLOCK;
            out.resize(self.matrix.rows() * cell, 0);
            let inputs: Vec<&[u8]> = buffers.flat_map(|buffer| buffer.chunks(cell)).collect();
            self.matrix
                .apply(&inputs, &mut out.chunks_mut(cell).collect::<Vec<_>>());
        }
        Ok([(read.iter().sum(), 0)]
            .into_iter()
            .chain(below.into_iter().flatten())
            .collect())
    }

    /// Gives the connections back, after the last slice and the last credit.
    pub(crate) fn finish(self, peers: &Peers, lenders: Lenders) {
        for (input, out) in self.inputs.into_iter().zip(lenders.0) {
            let peer = input.peer().clone();
            peers.reuse(&peer, input.from.unsplit(out));
        }
    }
}

/// Passes credit from the parent to every input, until it covers the whole order.
pub(super) async fn pass_credit(
    from: &mut (impl AsyncRead + Unpin),
    lenders: &mut [Lenders],
    credit: &watch::Sender<u32>,
    end: u32,
) -> io::Result<()> {
    while *credit.borrow() < end {
        let more: u32 = timeout(PARENT_PATIENCE, wire::receive(from)).await??;
        for out in lenders.iter_mut().flat_map(|lenders| &mut lenders.0) {
            // An input that is gone shows when its next slice is due, and is blamed by name then.
            let _ = wire::send(out, &more, &[]).await;
        }
        credit.send_replace(more);
    }
    Ok(())
}

/// Each slice is a `Result` with a [`Tally`], and then its blocks.
pub(crate) async fn serve_sum(node: &PeerService, connection: &mut Connection, order: Order) -> io::Result<()> {
    let _urgent = order.urgent.then(|| node.priority.urgent());
    let (mut summer, lenders) = match Summer::start(&node.peers, Some(node), &order).await {
        Ok(started) => started,
        Err(fault) => return reply::<Tally>(connection, Err(fault)).await,
    };
    let (mut from, mut out) = tokio::io::split(connection);
    let (credit, mut allowed) = watch::channel(order.credit);
    let work = async {
        let mut slice = Vec::new();
        for blocks in order.slices.iter() {
            allowed
                .wait_for(|&credit| credit >= blocks.end)
                .await
                .map_err(io::Error::other)?;
            if !order.urgent {
                node.priority.give_way().await;
            }
            match summer.next(blocks, &mut slice).await {
                Ok(tally) => timeout(PARENT_PATIENCE, wire::send(&mut out, &Ok::<_, Fault>(tally), &slice)).await??,
                Err(fault) => reply::<Tally>(&mut out, Err(fault)).await?,
            }
        }
        Ok(())
    };
    let mut lenders = [lenders];
    tokio::try_join!(pass_credit(&mut from, &mut lenders, &credit, order.slices.end), work)?;
    let [lenders] = lenders;
    summer.finish(&node.peers, lenders);
    Ok(())
}
