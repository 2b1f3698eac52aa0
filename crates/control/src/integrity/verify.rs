//! Reads a chunk whole, and records whether it is damaged.

use std::sync::Arc;

use futures::future::try_join_all;
use reweave_catalog::{Batch, Found, records::Stripe};
use reweave_datapath::{Fault, Peer, Peers, chunk_spec};
use reweave_types::VolumeId;
use reweave_volume::Digest;

use crate::{
    error::ControlError,
    metrics::Metrics,
    state::{CachedStripe, Findings, Flaw, Health, StripeCache},
};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Verdict {
    Good,
    Bad,
    /// Its node or its volume does not answer.
    Unknown,
    /// It is no longer its stripe's chunk.
    Replaced,
}

pub(crate) struct Verifier {
    peers: Peers,
    stripes: Arc<StripeCache>,
    findings: Arc<Findings>,
    metrics: Arc<Metrics>,
}

impl Verifier {
    pub(crate) fn new(
        peers: &Peers,
        stripes: &Arc<StripeCache>,
        findings: &Arc<Findings>,
        metrics: &Arc<Metrics>,
    ) -> Self {
        Self {
            peers: peers.clone(),
            stripes: stripes.clone(),
            findings: findings.clone(),
            metrics: metrics.clone(),
        }
    }

    /// Reads all of a chunk, and marks it as damaged or clears that mark.
    pub(crate) async fn verify(
        &self,
        health: &Health,
        stripe: &CachedStripe,
        index: usize,
    ) -> Result<Verdict, ControlError> {
        let volume = stripe.chunks[index].volume;
        let id = stripe.chunk_id(stripe.key, index);
        let Some(peer) = health.server_of(volume) else {
            return Ok(Verdict::Unknown);
        };
        let Ok(flaw) = examine(&self.peers, peer, stripe, index).await else {
            return Ok(Verdict::Unknown);
        };
        if let Some(flaw) = &flaw {
            self.findings.note(id, stripe.blocks, flaw.clone());
        }

        let damaged = flaw.is_some();
        let mark = |now: &mut Stripe| {
            // Rows that were added meanwhile have not been read.
            let is_conclusive = damaged || now.blocks == stripe.blocks;
            let chunk = now.chunks.get_mut(index)?;
            if !is_conclusive || chunk.copy != id.copy || chunk.damaged == damaged {
                return None;
            }
            chunk.damaged = damaged;
            Some(Batch::default())
        };
        let has_changed = self.stripes.seal_and_update(stripe.key, mark).await?.is_some();

        let Some(flaw) = flaw else { return Ok(Verdict::Good) };
        if has_changed {
            tracing::warn!("{id}, on volume {volume} of node {}, is damaged: {flaw}", peer.name);
            self.metrics.damaged.inc();
        }
        match self.stripes.naming(id) {
            Some(_) => Ok(Verdict::Bad),
            None => Ok(Verdict::Replaced),
        }
    }

    /// The verdict on each chunk of the stripe.
    pub(crate) async fn verify_all(
        &self,
        health: &Health,
        stripe: &CachedStripe,
    ) -> Result<Vec<Verdict>, ControlError> {
        try_join_all((0..stripe.chunks.len()).map(|index| self.verify(health, stripe, index))).await
    }
}

/// Has a node read the whole file that `stripe` names for a chunk. `Ok(None)` means that it is good, and an error
/// that the node or the volume could not say.
pub(super) async fn examine(
    peers: &Peers,
    peer: &Peer,
    stripe: &Found<Stripe>,
    index: usize,
) -> Result<Option<Flaw>, Fault> {
    let outcome = inspect(peers, peer, stripe, index).await;
    let Err(
        fault @ Fault::Storage {
            chunk: Some(_), error, ..
        },
    ) = &outcome
    else {
        return outcome;
    };
    // Whatever the cause, such as a read that hangs, it is this file's if its volume works.
    if fault.damaged().is_some() || volume_works(peers, peer, stripe.chunks[index].volume).await? {
        return Ok(Some(Flaw::Unreadable(error.to_string())));
    }
    outcome
}

async fn inspect(peers: &Peers, peer: &Peer, stripe: &Found<Stripe>, index: usize) -> Result<Option<Flaw>, Fault> {
    let chunk = stripe.chunks[index];
    let spec = chunk_spec(stripe.key, stripe, index);
    let is_data = index < stripe.code.data_chunks();
    match peers.inspect(peer, chunk.volume, spec, 0..stripe.blocks, is_data).await {
        Ok(found) => Ok(Flaw::of(found, stripe, index)),
        // A node of the first release can tell only whether all of it is good.
        Err(Fault::Refused(_)) => match peers.digest(peer, chunk.volume, spec, stripe.blocks).await {
            Ok(digest) if digest == Digest(chunk.digest) => Ok(None),
            Ok(_) => Ok(Some(Flaw::Unlocated)),
            Err(fault) if fault.damaged().is_some() => Ok(Some(Flaw::Unlocated)),
            Err(fault) => Err(fault),
        },
        Err(fault) => Err(fault),
    }
}

async fn volume_works(peers: &Peers, peer: &Peer, id: VolumeId) -> Result<bool, Fault> {
    let status = peers.status(peer).await?;
    Ok(status.volumes.iter().any(|volume| volume.id == id))
}
