//! Gets blocks of one data symbol: from its chunk if that can be had, and otherwise by decoding.

use std::{
    ops::Range,
    sync::{Arc, atomic::Ordering},
    time::Duration,
};

use reweave_catalog::{
    Batch,
    records::{Damage, Stripe},
};
use reweave_codes::Symbol;
use reweave_planner::{Step, plan_read};
use reweave_types::{ChunkId, StripeId};

use super::Reader;
use crate::{
    DataError, Fault, Members, Peer, chunk_spec,
    plan::{Order, Slices, Summer},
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
        let want = Symbol { chunk: cell / stripe.code.symbols(), part: cell % stripe.code.symbols() };
        let mut members = self.directory.get(Duration::from_secs(5)).await?;
        // Decoding round a lost chunk meets no failure, so nothing else would show that it has been rebuilt.
        let cached = stripe.chunks[want.chunk];
        let silent = members.holder(cached.volume).is_none_or(|node| self.peers.is_suspect(members.peer(node)));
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
                let near = members.topology.find(&self.name).map(|node| members.topology.domain_of(node));
                plan_read(&members.topology, &view, &[want], near, self.turn.fetch_add(1, Ordering::Relaxed))
            };
            match plan(true).or_else(|| plan(false)) {
                Some(step) => match self.run(&members, (id, &stripe), &step, want, blocks.clone()).await {
                    Ok(blocks) => return Ok(blocks),
                    Err(fault) => {
                        self.peers.note(&fault);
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
                self.report(id, &stripe, chunk).await;
            }
        }
        Err(DataError::Unreadable(id, cause))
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
        let gateway = Peer { name: self.name.clone(), address: String::new() };
        let (mut summer, lenders) =
            Summer::start(&self.peers, None, &Order::new(members, stripe, &gateway, step, slices, PATIENCE)).await?;
        let mut bytes = Vec::new();
        summer.next(blocks.clone(), &mut bytes).await?;
        summer.finish(&self.peers, lenders);
        let chunk = chunk_spec(stripe.0, stripe.1, want.chunk);
        let verified = chunk.column(members.cluster.id, want.part as u8).verify_data(blocks.start, &bytes);
        verified.map(|()| bytes).map_err(|_| Fault::WrongSum(chunk.id))
    }

    /// Tells the coordinator of a bad file, unless the stripe has moved on from it. The read goes on regardless.
    async fn report(&self, id: StripeId, stripe: &Stripe, chunk: ChunkId) {
        let current = |index: usize| stripe.chunk_id(id, index) == chunk && !stripe.chunks[index].damaged;
        if (0..stripe.chunks.len()).any(current) {
            tracing::warn!("{chunk} is missing or corrupt");
            let _ = self.catalog.commit(Batch::default().create(&chunk, &Damage)).await;
        }
    }
}
