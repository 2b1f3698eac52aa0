//! Compares what volumes hold with what the catalogue says. Only a chunk that is in doubt is read whole.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
    time::Duration,
};

use futures::{StreamExt, TryStreamExt, stream};
use parking_lot::Mutex;
use reweave_catalog::{
    Batch, Catalog,
    records::{Dead, Stripe},
};
use reweave_datapath::{Fault, Peer, Peers, chunk_spec};
use reweave_types::VolumeId;
use tokio::time::Instant;

use super::verify::{Verdict, Verifier};
use crate::{
    error::ControlError,
    failures::{Failures, Task},
    state::{CachedStripe, ChunkFile, Health, Monitor, Owner, Presence, StripeCache},
};

const EVERY: Duration = Duration::from_secs(6 * 3600);
const STRIPES_PER_PAGE: usize = 4096;
const CALLS: usize = 8;

pub(crate) struct Inventory {
    catalog: Catalog,
    peers: Peers,
    stripes: Arc<StripeCache>,
    monitor: Arc<Monitor>,
    verifier: Arc<Verifier>,
    failures: Arc<Failures>,
    checked: Mutex<BTreeMap<VolumeId, LastCheck>>,
    /// Files that no stripe named, but that a job may have been about to commit.
    strays: Mutex<BTreeSet<ChunkFile>>,
    turn: tokio::sync::Mutex<()>,
}

/// A working volume. Its attachment changes whenever its node opens it anew.
#[derive(Clone, Copy)]
struct Attached {
    volume: VolumeId,
    attachment: u64,
}

struct LastCheck {
    attachment: u64,
    began: Instant,
}

/// A volume that could not be checked.
pub(crate) struct Unchecked {
    pub(crate) volume: VolumeId,
    pub(crate) error: ControlError,
}

impl Inventory {
    pub(crate) fn new(
        catalog: &Catalog,
        peers: &Peers,
        stripes: &Arc<StripeCache>,
        monitor: &Arc<Monitor>,
        verifier: &Arc<Verifier>,
        failures: &Arc<Failures>,
    ) -> Self {
        Self {
            catalog: catalog.clone(),
            peers: peers.clone(),
            stripes: stripes.clone(),
            monitor: monitor.clone(),
            verifier: verifier.clone(),
            failures: failures.clone(),
            checked: Mutex::default(),
            strays: Mutex::default(),
            turn: tokio::sync::Mutex::default(),
        }
    }

    /// Checks each volume that was attached since its last check, or has not had one for a while.
    pub(crate) async fn check_due(&self) -> Result<(), ControlError> {
        let _turn = self.turn.lock().await;
        let health = &*self.monitor.health();
        let pass = self.failures.pass(Task::CheckVolumes);

        let due: Vec<_> = attached(health).filter(|&one| self.is_due(one)).collect();
        let check = |one: Attached| pass.attempt(format!("volume {}", one.volume), self.check_volume(health, one));
        stream::iter(due).map(Ok).try_for_each_concurrent(CALLS, check).await?;

        let strays = self.strays.lock().clone();
        for file in strays {
            let item = format!("{} on volume {}", file.chunk, file.volume);
            pass.attempt(item, self.declare_dead_if_stray(file)).await?;
        }
        pass.end();
        Ok(())
    }

    /// Checks the volumes of `nodes`, or of all, whether or not they are due.
    pub(crate) async fn check_nodes(&self, nodes: &[String]) -> Result<Vec<Unchecked>, ControlError> {
        let _turn = self.turn.lock().await;
        let health = &*self.monitor.health();

        let is_asked = |one: &Attached| {
            let server = health.server_of(one.volume);
            nodes.is_empty() || server.is_some_and(|peer| nodes.contains(&peer.name))
        };
        let asked: Vec<_> = attached(health).filter(is_asked).collect();
        let check = |one: Attached| async move {
            let volume = one.volume;
            match self.check_volume(health, one).await {
                Ok(()) => Ok(None),
                Err(error) if error.stops_everything() => Err(error),
                Err(error) => Ok(Some(Unchecked { volume, error })),
            }
        };
        let checks = stream::iter(asked).map(check).buffer_unordered(CALLS);
        let unchecked: Vec<_> = checks.try_collect().await?;
        Ok(unchecked.into_iter().flatten().collect())
    }

    fn is_due(&self, Attached { volume, attachment }: Attached) -> bool {
        let checked = self.checked.lock();
        let last = checked.get(&volume);
        last.is_none_or(|last| last.attachment != attachment || last.began.elapsed() >= EVERY)
    }

    async fn check_volume(
        &self,
        health: &Health,
        Attached { volume, attachment }: Attached,
    ) -> Result<(), ControlError> {
        let began = Instant::now();
        let Some(peer) = health.server_of(volume) else {
            return Ok(());
        };
        let mut after = None;
        loop {
            let stripes = self.stripes.known().page(after, STRIPES_PER_PAGE);
            let Some(last) = stripes.last() else { break };
            after = Some(last.key);
            self.check_named_files(health, peer, volume, stripes).await?;
        }
        self.look_for_strays(peer, volume).await?;
        self.checked.lock().insert(volume, LastCheck { attachment, began });
        Ok(())
    }

    /// Looks for each file that the stripes have on the volume.
    async fn check_named_files(
        &self,
        health: &Health,
        peer: &Peer,
        volume: VolumeId,
        stripes: Vec<CachedStripe>,
    ) -> Result<(), ControlError> {
        let mut held = Vec::new();
        let mut files = Vec::new();
        for stripe in stripes.into_iter().filter(|stripe| stripe.blocks > 0) {
            for index in (0..stripe.chunks.len()).filter(|&index| stripe.chunks[index].volume == volume) {
                files.push((chunk_spec(stripe.key, &stripe, index), stripe.blocks));
                held.push((stripe.clone(), index));
            }
        }

        let results = self.peers.check(peer, volume, &files).await.map_err(failed)?;
        for ((stripe, index), result) in held.iter().zip(results) {
            // A file that was away may be back. It is trusted again only once all of it has been read.
            let in_doubt = result.is_err() != stripe.chunks[*index].damaged;
            if in_doubt && self.verifier.verify(health, stripe, *index).await? == Verdict::Unknown {
                return Err(ControlError::Invalid(format!("volume {volume} stopped answering")));
            }
        }
        Ok(())
    }

    async fn look_for_strays(&self, peer: &Peer, volume: VolumeId) -> Result<(), ControlError> {
        let mut after = None;
        loop {
            let chunks = self.peers.list(peer, volume, after).await.map_err(failed)?;
            let last = chunks.last().copied();
            if last <= after {
                return Ok(());
            }
            for chunk in chunks {
                self.declare_dead_if_stray(ChunkFile { volume, chunk }).await?;
            }
            after = last;
        }
    }

    /// A file is a stray if its stripe names another. It is then deleted only beside a whole stripe, and adopted if
    /// it turns out to be the good one, as when the catalogue is older than the disk. A file whose stripe is unknown is
    /// left alone.
    async fn declare_dead_if_stray(&self, file: ChunkFile) -> Result<(), ControlError> {
        let ChunkFile { volume, chunk } = file;
        let is_stray = |stripe: &Stripe| {
            let named = stripe.chunks.get(file.index());
            named.is_some_and(|named| named.volume != volume || named.copy != chunk.copy)
        };
        if self.stripes.get(chunk.stripe).is_some_and(|stripe| is_stray(&stripe))
            && self.catalog.get::<Dead>(&(volume, chunk)).await?.is_none()
        {
            self.strays.lock().insert(file);
            let Some(_lock) = self.stripes.try_lock(chunk.stripe, Owner::Inventory) else {
                return Ok(());
            };
            // Rewriting the stripe's record fails any commit of this file that is still on its way.
            let declare = |now: &mut Stripe| is_stray(now).then(|| Batch::default().create(&(volume, chunk), &Dead));
            self.stripes.seal_and_update(chunk.stripe, declare).await?;
        }
        self.strays.lock().remove(&file);
        Ok(())
    }
}

fn attached(health: &Health) -> impl Iterator<Item = Attached> {
    health.volumes.iter().filter_map(|(&volume, presence)| match presence {
        Presence::Up(status) => Some(Attached {
            volume,
            attachment: status.attachment,
        }),
        _ => None,
    })
}

fn failed(fault: Fault) -> ControlError {
    ControlError::Invalid(fault.to_string())
}
