//! Takes old copies of chunks back into use, for stripes that lack those chunks.

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use futures::{StreamExt, TryStreamExt, stream};
use parking_lot::Mutex;
use reweave_catalog::{
    Batch, Catalog, Found, Span,
    records::{Chunk, Dead, Stripe},
};
use reweave_datapath::{Peer, Peers};
use reweave_types::VolumeId;
use tokio::time::Instant;

use super::verify::examine;
use crate::{
    error::ControlError,
    failures::{Failures, Pass, Task},
    state::{CachedStripe, ChunkFile, Findings, Flaw, Health, Kind, Monitor, Owner, StripeCache},
};

/// How long a copy is left alone that was read and found wanting.
const RETRY_AFTER: Duration = Duration::from_secs(60);
const CALLS: usize = 8;

pub(crate) struct Adopter {
    catalog: Catalog,
    peers: Peers,
    stripes: Arc<StripeCache>,
    monitor: Arc<Monitor>,
    findings: Arc<Findings>,
    failures: Arc<Failures>,
    rejected: Mutex<BTreeMap<ChunkFile, Instant>>,
    turn: tokio::sync::Mutex<()>,
}

impl Adopter {
    pub(crate) fn new(
        catalog: &Catalog,
        peers: &Peers,
        stripes: &Arc<StripeCache>,
        monitor: &Arc<Monitor>,
        findings: &Arc<Findings>,
        failures: &Arc<Failures>,
    ) -> Self {
        Self {
            catalog: catalog.clone(),
            peers: peers.clone(),
            stripes: stripes.clone(),
            monitor: monitor.clone(),
            findings: findings.clone(),
            failures: failures.clone(),
            rejected: Mutex::default(),
            turn: tokio::sync::Mutex::default(),
        }
    }

    /// Tries the old copies that are wanted, but for those that were rejected lately.
    pub(crate) async fn try_due(&self) -> Result<(), ControlError> {
        self.pass(RETRY_AFTER).await
    }

    /// Tries those too.
    pub(crate) async fn try_all(&self) -> Result<(), ControlError> {
        self.pass(Duration::ZERO).await
    }

    async fn pass(&self, retry_after: Duration) -> Result<(), ControlError> {
        let _turn = self.turn.lock().await;
        self.rejected.lock().retain(|_, when| when.elapsed() < retry_after);
        let health = &*self.monitor.health();
        let pass = self.failures.pass(Task::AdoptChunks);

        let any_lacks_a_chunk = !self.stripes.known().of_kind(Kind::Lacking).is_empty();
        if any_lacks_a_chunk {
            let volumes = stream::iter(health.volumes.keys().copied()).map(Ok);
            let search = |volume| self.search(health, &pass, volume);
            volumes.try_for_each_concurrent(CALLS, search).await?;
        }
        pass.end();
        Ok(())
    }

    async fn search(&self, health: &Health, pass: &Pass<'_>, volume: VolumeId) -> Result<(), ControlError> {
        let Some(peer) = health.server_of(volume) else {
            return Ok(());
        };
        let mut records = self.catalog.scan::<Dead>(Span::under::<Dead>(&volume).narrow());
        while let Some(record) = records.next().await {
            let Some(dead) = pass.readable(record)? else { continue };
            let copy = ChunkFile::of(&dead);
            let Some(stripe) = self.stripes.get(copy.chunk.stripe) else {
                continue;
            };
            if is_wanted(health, &stripe, copy) && !self.rejected.lock().contains_key(&copy) {
                let item = format!("{} on volume {volume}", copy.chunk);
                pass.attempt(item, self.adopt(health, peer, &stripe, &dead)).await?;
            }
        }
        Ok(())
    }

    /// A stripe must never come to name a file that a delete can still reach.
    ///
    /// A crash before step 4 leaves the catalogue as it was, with the copy still dead. After it, the replaced file is
    /// an old copy in its turn, and can come back.
    async fn adopt(
        &self,
        health: &Health,
        peer: &Peer,
        stripe: &CachedStripe,
        dead: &Found<Dead>,
    ) -> Result<(), ControlError> {
        let copy = ChunkFile::of(dead);
        let index = copy.index();
        let replaced = stripe.chunks[index];

        // 1. Lock the stripe, so that this coordinator starts no delete of the copy.
        let Some(_lock) = self.stripes.try_lock(stripe.key, Owner::Adoption) else {
            return Ok(());
        };

        // 2. Raise the volume's fence, so that no delete that was sent earlier, by any coordinator, can still start.
        //    Only then read the copy.
        let adopted = with_copy(stripe, copy);
        let read = async {
            self.peers.raise_fence(peer, copy.volume).await?;
            examine(&self.peers, peer, &adopted, index).await
        };
        let flaw = read.await.map_err(|fault| ControlError::Invalid(fault.to_string()))?;

        // Some good blocks are better than none.
        let has_nothing =
            !health.is_up(replaced.volume) || matches!(self.findings.flaw(stripe, index), Some(Flaw::Unreadable(_)));
        match &flaw {
            None => {}
            Some(flaw @ Flaw::Blocks(_)) if has_nothing && health.is_past_repair(stripe) => {
                self.findings.note(copy.chunk, stripe.blocks, flaw.clone());
            }
            Some(_) => {
                self.reject(copy);
                return Ok(());
            }
        }

        // 3. Sync the copy's name. A rebuild names its file only once the bytes are synced, but may have failed just
        //    after that. A stripe that cannot be read without the copy takes it even from a disk that cannot sync.
        if let Err(fault) = self.peers.sync_name(peer, copy.volume, copy.chunk).await
            && !health.is_past_repair(stripe)
        {
            tracing::info!("passed over an old copy of {}: {fault}", copy.chunk);
            self.reject(copy);
            return Ok(());
        }

        // 4. In one commit, name the copy, remove its `Dead` record, and declare the file that it replaces dead.
        let swap = |now: &mut Stripe| {
            if now.blocks != stripe.blocks || now.chunks[index] != replaced {
                return None;
            }
            now.chunks[index] = Chunk {
                damaged: flaw.is_some(),
                ..adopted.chunks[index]
            };
            let replaced_is_dead = health.dead_file_batch(replaced.volume, stripe.chunk_id(stripe.key, index));
            Some(Batch::default().remove(dead).and(replaced_is_dead))
        };
        if self.stripes.seal_and_update(stripe.key, swap).await?.is_some() {
            tracing::info!("adopted an old copy of {}, on node {}", copy.chunk, peer.name);
        }
        Ok(())
    }

    fn reject(&self, copy: ChunkFile) {
        self.rejected.lock().insert(copy, Instant::now());
    }
}

/// The stripe as it would be with the copy.
fn with_copy(stripe: &CachedStripe, copy: ChunkFile) -> Found<Stripe> {
    let mut adopted = Found::clone(stripe);
    let chunk = &mut adopted.record.chunks[copy.index()];
    chunk.volume = copy.volume;
    chunk.copy = copy.chunk.copy;
    chunk.damaged = false;
    adopted
}

/// A copy that would have to move again is taken only if the stripe cannot be read without it.
fn is_wanted(health: &Health, stripe: &CachedStripe, copy: ChunkFile) -> bool {
    let is_lacking = health.missing(stripe).iter().any(|index| index == copy.index());
    if !is_lacking || copy.is_named_by(stripe) {
        return false;
    }
    let is_misplaced = health.unsafely_placed(&with_copy(stripe, copy)).len() > health.unsafely_placed(stripe).len();
    let must_move = health.is_draining(copy.volume) || is_misplaced;
    !must_move || health.is_past_repair(stripe)
}
