//! Compares what volumes hold with what the catalogue says. Only a chunk that is in doubt is read whole.

use std::{collections::BTreeMap, time::Duration};

use futures::{StreamExt, TryStreamExt};
use reweave_catalog::{
    Batch,
    records::{Chunk, Damage, Dead, Stripe},
};
use reweave_datapath::{Fault, Peer, chunk_spec};
use reweave_types::{ChunkId, VolumeId};
use reweave_volume::{ChunkError, ChunkSpec, Digest};
use tokio::{sync::Mutex, time::Instant};

use crate::{
    Control, ControlError,
    health::{Health, Presence},
    ledger::Known,
};

const EVERY: Duration = Duration::from_secs(6 * 3600);
/// Volumes are checked side by side, and must not lock each other out of a stripe.
const OWNER: u64 = 0;

/// For each volume, the attachment that was last checked, and when.
#[derive(Default)]
pub(crate) struct Inventory(Mutex<BTreeMap<VolumeId, (u64, Instant)>>);

impl Control {
    /// Checks each volume that was attached since its last check or is due, and follows up readers' reports.
    pub async fn check_volumes(&self) -> Result<(), ControlError> {
        for (_, fault) in self.take_inventory(EVERY, &[]).await? {
            tracing::info!("cannot check a volume: {fault}");
        }
        for report in self.catalog().all::<Damage>().await? {
            let health = self.observe().await?;
            let named = self.ledger.get(report.key.stripe).filter(|stripe| names(stripe, report.key));
            if let Some(stripe) = named
                && self.verify(&health, &stripe, report.key.index.into()).await?.is_none()
            {
                continue;
            }
            self.ledger.commit(Batch::default().remove(&report)).await?;
        }
        Ok(())
    }

    /// Checks the volumes of `nodes`, or of all, whose last check is older than `age` or was of an earlier attachment.
    /// Returns those that could not be checked.
    pub(crate) async fn take_inventory(
        &self,
        age: Duration,
        nodes: &[String],
    ) -> Result<Vec<(VolumeId, Fault)>, ControlError> {
        let mut checked = self.inventory.0.lock().await;
        let (health, began) = (self.health(), Instant::now());
        let due: Vec<(VolumeId, u64, Peer)> = (health.volumes.iter())
            .filter_map(|(&id, presence)| {
                let Presence::Up(status) = presence else { return None };
                let fresh = checked
                    .get(&id)
                    .is_some_and(|&(attachment, when)| attachment == status.attachment && when + age > began);
                let peer = health.members.peer(health.members.holder(id)?);
                (!fresh && (nodes.is_empty() || nodes.contains(&peer.name)))
                    .then(|| (id, status.attachment, peer.clone()))
            })
            .collect();
        let checks = futures::stream::iter(due).map(|(id, attachment, peer)| async move {
            self.check_volume(&peer, id).await.map(|outcome| (id, attachment, outcome))
        });
        let mut unchecked = Vec::new();
        for (id, attachment, outcome) in checks.buffer_unordered(8).try_collect::<Vec<_>>().await? {
            match outcome {
                Ok(()) => checked.extend([(id, (attachment, began))]),
                Err(fault) => unchecked.push((id, fault)),
            }
        }
        Ok(unchecked)
    }

    /// A file that was away may be back. It is trusted again only once all of it has been read.
    async fn reprieve(&self, peer: &Peer, stripe: &Known, index: usize) -> Result<(), ControlError> {
        let chunk = stripe.chunks[index];
        if self.peers.digest(peer, chunk.volume, chunk_spec(stripe.key, stripe, index), stripe.blocks).await
            == Ok(Digest(chunk.digest))
        {
            let clear = |stripe: &mut Stripe| {
                stripe.chunks.get_mut(index).filter(|now| **now == chunk)?.damaged = false;
                Some(Batch::default())
            };
            self.ledger.update(stripe.key, clear).await?;
        }
        Ok(())
    }

    async fn check_volume(&self, peer: &Peer, volume: VolumeId) -> Result<Result<(), Fault>, ControlError> {
        let mut expected = Vec::new();
        for stripe in self.ledger.all().iter().filter(|stripe| stripe.blocks > 0) {
            for index in (0..stripe.chunks.len()).filter(|&index| stripe.chunks[index].volume == volume) {
                match stripe.chunks[index].damaged {
                    true => self.reprieve(peer, stripe, index).await?,
                    false => expected.push((chunk_spec(stripe.key, stripe, index), stripe.blocks)),
                }
            }
        }
        let results = match self.peers.check(peer, volume, &expected).await {
            Ok(results) => results,
            Err(fault) => return Ok(Err(fault)),
        };
        for ((chunk, _), result) in expected.iter().zip(results) {
            if let Err(error @ (ChunkError::Missing | ChunkError::Corrupt(_))) = result {
                self.mark_damaged(chunk.id, &error).await?;
            }
        }
        let mut after = None;
        loop {
            let files = match self.peers.list(peer, volume, after).await {
                Ok(files) if files.last().copied() > after => files,
                other => return Ok(other.map(drop)),
            };
            for &file in &files {
                self.judge(peer, volume, file).await?;
            }
            after = files.last().copied();
        }
    }

    /// A file whose stripe names another is a leftover of a repair, or, if the catalogue is older than the disk, the
    /// chunk itself. So it is condemned only beside a good copy, and adopted if it is the good one. A file whose
    /// stripe is unknown is left alone.
    async fn judge(&self, peer: &Peer, volume: VolumeId, file: ChunkId) -> Result<(), ControlError> {
        let index = usize::from(file.index);
        let unnamed = |stripe: &Known| {
            stripe.chunks.get(index).is_some_and(|chunk| (chunk.volume, chunk.copy) != (volume, file.copy))
        };
        let claim = self.ledger.get(file.stripe).filter(unnamed).and_then(|_| self.ledger.claim(file.stripe, OWNER));
        let Some(stripe) = claim.as_ref().and_then(|_| self.ledger.get(file.stripe)).filter(unnamed) else {
            return Ok(());
        };
        if self.catalog().get::<Dead>(&(volume, file)).await?.is_some() {
            return Ok(());
        }
        let (named, spec) = (stripe.chunks[index], ChunkSpec { id: file, ..chunk_spec(stripe.key, &stripe, index) });
        let same = |now: &Stripe| {
            now.blocks == stripe.blocks
                && (now.chunks[index].volume, now.chunks[index].copy) == (named.volume, named.copy)
        };
        if self.verify(&self.health(), &stripe, index).await? == Some(true) {
            // Rewriting the stripe's record fails any commit of this file that is still on its way.
            self.ledger
                .update(file.stripe, |now| same(now).then(|| Batch::default().create(&(volume, file), &Dead)))
                .await?;
        } else if self.peers.digest(peer, volume, spec, stripe.blocks).await == Ok(Digest(named.digest)) {
            let adopt = |now: &mut Stripe| {
                let batch = same(now).then(|| Batch::default().expect::<Dead>(&(volume, file), None))?;
                now.chunks[index] = Chunk { volume, copy: file.copy, damaged: false, ..named };
                Some(batch)
            };
            self.ledger.update(file.stripe, adopt).await?;
        }
        Ok(())
    }

    /// Has the chunk's node read all of it, and marks it if it is bad. `None` if the node could not say.
    pub(crate) async fn verify(
        &self,
        health: &Health,
        stripe: &Known,
        index: usize,
    ) -> Result<Option<bool>, ControlError> {
        let (chunk, spec) = (stripe.chunks[index], chunk_spec(stripe.key, stripe, index));
        let Some(node) = health.members.holder(chunk.volume).filter(|_| health.is_up(chunk.volume)) else {
            return Ok(None);
        };
        match self.peers.digest(health.members.peer(node), chunk.volume, spec, stripe.blocks).await {
            Ok(digest) if digest == Digest(chunk.digest) => return Ok(Some(true)),
            Ok(_) => self.mark_damaged(spec.id, &"it is not what was first written").await?,
            Err(fault) if fault.damaged().is_some() => self.mark_damaged(spec.id, &fault).await?,
            Err(_) => return Ok(None),
        }
        Ok(Some(false))
    }

    pub(crate) async fn mark_damaged(
        &self,
        chunk: ChunkId,
        why: &(impl std::fmt::Display + Sync),
    ) -> Result<(), ControlError> {
        let mark = |stripe: &mut Stripe| {
            let record = stripe
                .chunks
                .get_mut(usize::from(chunk.index))
                .filter(|record| record.copy == chunk.copy && !record.damaged)?;
            record.damaged = true;
            Some(Batch::default())
        };
        if self.ledger.update(chunk.stripe, mark).await?.is_some() {
            tracing::warn!("{chunk} is damaged: {why}");
            self.metrics.damaged.inc();
        }
        Ok(())
    }
}

fn names(stripe: &Known, chunk: ChunkId) -> bool {
    stripe.chunks.get(usize::from(chunk.index)).is_some_and(|record| record.copy == chunk.copy && !record.damaged)
}
