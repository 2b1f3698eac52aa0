//! Compares what volumes hold with what the catalogue says. Only a chunk that is in doubt is read whole.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::Duration,
};

use futures::{StreamExt, TryStreamExt, stream};
use parking_lot::Mutex;
use reweave_catalog::{
    Batch,
    records::{Dead, Stripe},
};
use reweave_datapath::{Fault, chunk_spec};
use reweave_types::{ChunkId, VolumeId};
use tokio::time::Instant;

use crate::{
    Control, ControlError, adopt,
    damage::Verdict,
    health::{Health, Presence},
    setbacks::Task,
};

const EVERY: Duration = Duration::from_secs(6 * 3600);
const CALLS: usize = 8;
/// Volumes are checked side by side, and must not lock each other out of a stripe.
const OWNER: u64 = 0;

#[derive(Default)]
pub(crate) struct Inventory {
    /// For each volume, the attachment that was last checked, and when.
    checked: Mutex<BTreeMap<VolumeId, (u64, Instant)>>,
    /// Files that no stripe named, but that a job may have been about to commit.
    strays: Mutex<BTreeSet<(VolumeId, ChunkId)>>,
    checking: tokio::sync::Mutex<()>,
}

impl Control {
    /// Checks each volume that was attached since its last check or is due, follows up readers' reports, and takes
    /// back old copies of chunks that are missing.
    pub async fn check_volumes(&self) -> Result<(), ControlError> {
        self.check_due_volumes().await?;
        self.check_damage().await?;
        adopt::pass(self, Duration::ZERO).await
    }

    pub(crate) async fn check_due_volumes(&self) -> Result<(), ControlError> {
        let _turn = self.inventory.checking.lock().await;
        let health = &*self.health();
        let pass = self.setbacks.pass(Task::CheckVolumes);
        let is_due = |&(volume, attachment): &(VolumeId, u64)| {
            let last = self.inventory.checked.lock().get(&volume).copied();
            last.is_none_or(|(checked, when)| checked != attachment || when.elapsed() >= EVERY)
        };
        let due: Vec<_> = attachments(health).filter(is_due).collect();
        let check = |(volume, attachment)| {
            pass.attempt(
                format!("volume {volume}"),
                self.check_volume(health, volume, attachment),
            )
        };
        stream::iter(due).map(Ok).try_for_each_concurrent(CALLS, check).await?;

        let strays = self.inventory.strays.lock().clone();
        for (volume, file) in strays {
            pass.attempt(format!("{file} on volume {volume}"), self.judge(volume, file))
                .await?;
        }
        pass.end();
        Ok(())
    }

    /// Checks the volumes of `nodes`, or of all. Returns those that could not be checked, and why.
    pub(crate) async fn take_inventory(&self, nodes: &[String]) -> Result<Vec<(VolumeId, ControlError)>, ControlError> {
        let _turn = self.inventory.checking.lock().await;
        let health = &*self.health();
        let is_asked = |&(volume, _): &(VolumeId, u64)| {
            nodes.is_empty() || health.server_of(volume).is_some_and(|peer| nodes.contains(&peer.name))
        };
        let asked: Vec<_> = attachments(health).filter(is_asked).collect();
        let check = |(volume, attachment)| async move {
            match self.check_volume(health, volume, attachment).await {
                Err(error) if error.stops_everything() => Err(error),
                outcome => Ok(outcome.err().map(|error| (volume, error))),
            }
        };
        let unchecked: Vec<_> = stream::iter(asked)
            .map(check)
            .buffer_unordered(CALLS)
            .try_collect()
            .await?;
        Ok(unchecked.into_iter().flatten().collect())
    }

    async fn check_volume(&self, health: &Health, volume: VolumeId, attachment: u64) -> Result<(), ControlError> {
        let began = Instant::now();
        let Some(peer) = health.server_of(volume) else {
            return Ok(());
        };
        let failed = |fault: Fault| ControlError::Invalid(fault.to_string());

        let mut held = Vec::new();
        for stripe in self.ledger.all().into_iter().filter(|stripe| stripe.blocks > 0) {
            let here = (0..stripe.chunks.len()).filter(|&index| stripe.chunks[index].volume == volume);
            held.extend(here.map(|index| (stripe.clone(), index)));
        }
        let files: Vec<_> = held
            .iter()
            .map(|(stripe, index)| (chunk_spec(stripe.key, stripe, *index), stripe.blocks))
            .collect();
        let results = self.peers.check(peer, volume, &files).await.map_err(failed)?;
        for ((stripe, index), result) in held.iter().zip(results) {
            // A file that was away may be back. It is trusted again only once all of it has been read.
            let in_doubt = result.is_err() != stripe.chunks[*index].damaged;
            if in_doubt && self.verify(health, stripe, *index).await? == Verdict::Unknown {
                return Err(ControlError::Invalid(format!("volume {volume} stopped answering")));
            }
        }

        let mut after = None;
        loop {
            let files = self.peers.list(peer, volume, after).await.map_err(failed)?;
            if files.last().copied() <= after {
                break;
            }
            for &file in &files {
                self.judge(volume, file).await?;
            }
            after = files.last().copied();
        }
        self.inventory.checked.lock().insert(volume, (attachment, began));
        Ok(())
    }

    /// Declares a file dead if its stripe names another. It is then deleted only beside a whole stripe, and adopted if
    /// it turns out to be the good one, as when the catalogue is older than the disk. A file whose stripe is unknown is
    /// left alone.
    async fn judge(&self, volume: VolumeId, file: ChunkId) -> Result<(), ControlError> {
        let is_stray = |stripe: &Stripe| {
            let named = stripe.chunks.get(usize::from(file.index));
            named.is_some_and(|chunk| (chunk.volume, chunk.copy) != (volume, file.copy))
        };
        if self.ledger.get(file.stripe).is_some_and(|stripe| is_stray(&stripe))
            && self.catalog().get::<Dead>(&(volume, file)).await?.is_none()
        {
            self.inventory.strays.lock().insert((volume, file));
            let Some(_claim) = self.ledger.claim(file.stripe, OWNER) else {
                return Ok(());
            };
            // Rewriting the stripe's record fails any commit of this file that is still on its way.
            let condemn = |now: &mut Stripe| is_stray(now).then(|| Batch::default().create(&(volume, file), &Dead));
            self.ledger.update(file.stripe, condemn).await?;
        }
        self.inventory.strays.lock().remove(&(volume, file));
        Ok(())
    }
}

fn attachments(health: &Health) -> impl Iterator<Item = (VolumeId, u64)> {
    health.volumes.iter().filter_map(|(&volume, presence)| match presence {
        Presence::Up(status) => Some((volume, status.attachment)),
        _ => None,
    })
}
