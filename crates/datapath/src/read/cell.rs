//! Gets blocks of one data symbol: from its chunk if that can be had, otherwise by decoding, and as a last resort
//! from whichever blocks of damaged chunks are still good.

use std::{
    ops::Range,
    sync::{Arc, atomic::Ordering},
    time::Duration,
};

use futures::future::join_all;
use reweave_catalog::{
    Batch,
    records::{Damage, Stripe},
};
use reweave_codes::{ChunkSet, Symbol};
use reweave_planner::{BlockMap, Damaged, Step, plan_read};
use reweave_types::{ChunkId, StripeId};
use reweave_volume::BadBlocks;
use tokio::time::timeout;

use super::Reader;
use crate::{
    DataError, Fault, Members, Peer, chunk_spec,
    peer::order::Slices,
    plan::{PlacedStripe, StepRunner},
};

const PATIENCE: Duration = Duration::from_secs(5);

impl Reader {
    /// The verified `blocks` of the stripe's `cell`-th data symbol.
    pub(super) async fn cell(
        &self,
        id: StripeId,
        mut stripe: Arc<Stripe>,
        cell: usize,
        blocks: Range<u32>,
    ) -> Result<Vec<u8>, DataError> {
        let want = Symbol {
            chunk: cell / stripe.code.symbols(),
            part: cell % stripe.code.symbols(),
        };
        let mut members = self.directory.get(Duration::from_secs(5)).await?;
        // Decoding round a lost chunk meets no failure, so nothing else would show that it has been rebuilt.
        let cached = stripe.chunks[want.chunk];
        let silent = members
            .holder(cached.volume)
            .is_none_or(|node| self.peers.is_suspect(members.peer(node)));
        if silent || cached.damaged || members.volumes[&cached.volume].gone {
            stripe = self.stripe(id).await?;
        }
        let (mut faults, mut doubted) = (Vec::<Fault>::new(), None);
        let mut cause = String::from("too few of its chunks are left");
        // Each failure rules out a chunk. A wrong sum does not say whose fault it is, so each chunk is doubted in turn.
        for attempt in 0..2 * stripe.chunks.len() + 2 {
            let blamed = |index: usize, peer: &Peer| {
                faults.iter().any(|fault| match fault {
                    Fault::Unreachable { peer: silent, .. } => silent == peer,
                    Fault::Storage { chunk: Some(chunk), .. } => *chunk == stripe.chunk_id(id, index),
                    Fault::Storage { volume, .. } => *volume == stripe.chunks[index].volume,
                    Fault::WrongSum(_) => index == want.chunk,
                    Fault::Refused(_) => false,
                })
            };
            // A doubtful chunk is still worth a try as a last resort: these blocks of it may be good.
            let plan = |choosy: bool| {
                let view = members.view(&stripe, |index, node| {
                    let (peer, chunk) = (members.peer(node), &stripe.chunks[index]);
                    let doubtful = chunk.damaged || self.peers.is_suspect(peer) || doubted == Some(index);
                    !(members.volumes[&chunk.volume].gone || blamed(index, peer) || (choosy && doubtful))
                });
                let near = members
                    .topology
                    .find(&self.name)
                    .map(|node| members.topology.domain_of(node));
                plan_read(
                    &members.topology,
                    &view,
                    &[want],
                    near,
                    self.turn.fetch_add(1, Ordering::Relaxed),
                )
            };
            match plan(true).or_else(|| plan(false)) {
                Some(step) => match self.run(&members, (id, &stripe), &step, want, blocks.clone()).await {
                    Ok(blocks) => return Ok(blocks),
                    Err(fault) => {
                        self.peers.suspect_if_silent(&fault);
                        doubted = matches!(fault, Fault::WrongSum(_)).then_some(attempt % stripe.chunks.len());
                        cause = fault.to_string();
                        faults.push(fault);
                    }
                },
                // What was cached may be out of date, but after the first round it has been read again.
                None if attempt > 0 => break,
                None => {}
            }
            (stripe, members) =
                tokio::try_join!(self.stripe(id), async { Ok(self.directory.get(Duration::ZERO).await?) })?;
            if let Some(chunk) = faults.last().and_then(Fault::damaged) {
                let is_news = |index: usize| stripe.chunk_id(id, index) == chunk && !stripe.chunks[index].damaged;
                if (0..stripe.chunks.len()).any(is_news) {
                    self.report(chunk).await;
                }
            }
        }
        self.piece_together(&members, (id, &stripe), want, blocks)
            .await
            .ok_or(DataError::Unreadable(id, cause))
    }

    /// Asks every chunk which of `blocks` it still has, and decodes each block from those that have it.
    async fn piece_together(
        &self,
        members: &Members,
        (id, stripe): (StripeId, &Stripe),
        want: Symbol,
        blocks: Range<u32>,
    ) -> Option<Vec<u8>> {
        let in_reach = |index: usize, node| {
            !members.volumes[&stripe.chunks[index].volume].gone && !self.peers.is_suspect(members.peer(node))
        };
        let view = members.view(stripe, in_reach);
        if !stripe.code.can_rebuild(view.readable, ChunkSet::of(want.chunk)) {
            return None;
        }
        let (map, damaged) = self.map_blocks(members, (id, stripe), &view, blocks).await;
        let near = members
            .topology
            .find(&self.name)
            .map(|node| members.topology.domain_of(node));
        let decode = async {
            let mut bytes = Vec::new();
            for run in map
                .plan_read(&members.topology, &view.nodes, want, near)
                .ok_or(damaged)?
            {
                match self.run(members, (id, stripe), &run.step, want, run.blocks).await {
                    Ok(blocks) => bytes.extend(blocks),
                    // Only their digests can show which chunk is wrong.
                    Err(Fault::WrongSum(_)) => return Err(view.readable),
                    Err(_) => return Err(damaged),
                }
            }
            Ok(bytes)
        };
        let outcome = decode.await;
        // A read that fails may have met new damage in a chunk that is known to have some.
        let news = damaged.iter().filter(|&index| !stripe.chunks[index].damaged).collect();
        let doubted = outcome.as_ref().err().copied().unwrap_or(news);
        join_all(doubted.iter().map(|index| self.report(stripe.chunk_id(id, index)))).await;
        outcome.ok()
    }

    /// Which of `blocks` the readable chunks of `view` have, and the chunks whose nodes found fault with them.
    async fn map_blocks(
        &self,
        members: &Members,
        (id, stripe): (StripeId, &Stripe),
        view: &Damaged,
        blocks: Range<u32>,
    ) -> (BlockMap, ChunkSet) {
        let inspect = |index: usize| {
            let peer = members.peer(view.nodes[index]);
            let volume = stripe.chunks[index].volume;
            let is_data = index < stripe.code.data_chunks();
            timeout(
                PATIENCE,
                self.peers
                    .inspect(peer, volume, chunk_spec(id, stripe, index), blocks.clone(), is_data),
            )
        };
        let answers = join_all(view.readable.iter().map(inspect)).await;
        let mut map = BlockMap::new(&stripe.code, blocks, stripe.code.all() - view.readable);
        let mut damaged = ChunkSet::EMPTY;
        for (chunk, answer) in view.readable.iter().zip(answers) {
            match answer {
                Ok(Ok(found)) if found.is_clean() => continue,
                Ok(Ok(found)) => {
                    for BadBlocks { part, blocks } in found.bad {
                        map.lose_blocks(
                            Symbol {
                                chunk,
                                part: part.into(),
                            },
                            blocks,
                        );
                    }
                }
                Ok(Err(Fault::Unreachable { .. } | Fault::Refused(_))) => {
                    map.lose_chunk(chunk);
                    continue;
                }
                Ok(Err(_)) | Err(_) => map.lose_chunk(chunk),
            }
            damaged.insert(chunk);
        }
        (map, damaged)
    }

    async fn run(
        &self,
        members: &Members,
        stripe: (StripeId, &Stripe),
        step: &Step,
        want: Symbol,
        blocks: Range<u32>,
    ) -> Result<Vec<u8>, Fault> {
        let slices = Slices::single(&blocks);
        let gateway = Peer {
            name: self.name.clone(),
            address: String::new(),
        };
        let order = PlacedStripe::new(members, stripe.0, stripe.1).order(&gateway, step, slices, PATIENCE);
        let (mut runner, credit_senders) = StepRunner::start(&self.peers, None, &order).await?;
        let mut bytes = Vec::new();
        runner.next_slice(blocks.clone(), &mut bytes).await?;
        runner.finish(&self.peers, credit_senders);
        let chunk = chunk_spec(stripe.0, stripe.1, want.chunk);
        let verified = chunk
            .column(members.cluster.id, want.part as u8)
            .verify_data(blocks.start, &bytes);
        verified.map(|()| bytes).map_err(|_| Fault::WrongSum(chunk.id))
    }

    /// Has the coordinator look at a file. The read goes on regardless.
    async fn report(&self, chunk: ChunkId) {
        if let Ok(Some(_)) = self.catalog.commit(Batch::default().create(&chunk, &Damage)).await {
            tracing::warn!("{chunk} may be missing or corrupt");
        }
    }
}
