//! Takes old copies of chunks back into use, for stripes that lack those chunks.
//!
//! 1. Claim the stripe, so that this coordinator starts no delete of the copy.
//! 2. Raise the volume's fence, so that no delete that was sent earlier, by any coordinator, can still arrive.
//! 3. Read the copy, and sync its name. A rebuild names its file only once the bytes are synced, but may have failed
//!    just after that.
//! 4. In one commit, name the copy, remove its `Dead` record, and declare the file that it replaces dead.
//!
//! A crash before the commit changes nothing. The replaced file is an old copy in its turn, and can come back.

use std::{collections::BTreeMap, time::Duration};

use futures::{StreamExt, TryStreamExt, stream};
use parking_lot::Mutex;
use reweave_catalog::{
    Batch, Found, Span,
    records::{Chunk, Dead, Stripe},
};
use reweave_datapath::Peer;
use reweave_types::{ChunkId, VolumeId};
use tokio::time::Instant;

use crate::{
    Control, ControlError,
    damage::Flaw,
    health::Health,
    ledger::Known,
    setbacks::{Pass, Task},
};

/// How long the loop leaves a copy alone that was read and found wanting.
pub(crate) const RETRY_AFTER: Duration = Duration::from_secs(60);
const CALLS: usize = 8;
/// Volumes are searched side by side, and must not lock each other out of a stripe.
const OWNER: u64 = 1;

#[derive(Default)]
pub(crate) struct Adoptions {
    rejected: Mutex<BTreeMap<(VolumeId, ChunkId), Instant>>,
    searching: tokio::sync::Mutex<()>,
}

/// Copies that were rejected less than `retry_after` ago are not read again.
pub(crate) async fn pass(control: &Control, retry_after: Duration) -> Result<(), ControlError> {
    let _turn = control.adoptions.searching.lock().await;
    control
        .adoptions
        .rejected
        .lock()
        .retain(|_, when| when.elapsed() < retry_after);
    let health = &*control.health();
    let pass = control.setbacks.pass(Task::AdoptChunks);
    if control
        .ledger
        .all()
        .iter()
        .any(|stripe| !health.missing(stripe).is_empty())
    {
        let volumes = stream::iter(health.volumes.keys().copied()).map(Ok);
        volumes
            .try_for_each_concurrent(CALLS, |volume| search(control, health, &pass, volume))
            .await?;
    }
    pass.end();
    Ok(())
}

async fn search(control: &Control, health: &Health, pass: &Pass<'_>, volume: VolumeId) -> Result<(), ControlError> {
    let Some(peer) = health.server_of(volume) else {
        return Ok(());
    };
    let mut records = control.catalog().scan::<Dead>(Span::under::<Dead>(&volume).narrow());
    while let Some(record) = records.next().await {
        let Some(dead) = pass.readable(record)? else { continue };
        let (_, file) = dead.key;
        let stripe = control
            .ledger
            .get(file.stripe)
            .filter(|stripe| is_wanted(health, stripe, dead.key));
        if let Some(stripe) = stripe.filter(|_| !control.adoptions.rejected.lock().contains_key(&dead.key)) {
            pass.attempt(
                format!("{file} on volume {volume}"),
                adopt(control, health, peer, &stripe, &dead),
            )
            .await?;
        }
    }
    Ok(())
}

/// The stripe as it would be with the copy.
fn with_copy(stripe: &Known, (volume, file): (VolumeId, ChunkId)) -> Found<Stripe> {
    let mut adopted = Found::clone(stripe);
    let chunk = &mut adopted.record.chunks[usize::from(file.index)];
    *chunk = Chunk {
        volume,
        copy: file.copy,
        damaged: false,
        ..*chunk
    };
    adopted
}

/// A copy that would have to move again is taken only if the stripe cannot be read without it.
fn is_wanted(health: &Health, stripe: &Known, (volume, file): (VolumeId, ChunkId)) -> bool {
    let is_lacking = health
        .missing(stripe)
        .iter()
        .any(|index| index == usize::from(file.index));
    if !is_lacking || stripe.files(stripe.key).any(|named| named == (volume, file)) {
        return false;
    }
    let draining = health
        .members
        .holder(volume)
        .is_some_and(|node| health.members.node(node).draining);
    let misplaced = health.misplaced(&with_copy(stripe, (volume, file))).len() > health.misplaced(stripe).len();
    !(draining || misplaced) || health.is_past_repair(stripe)
}

async fn adopt(
    control: &Control,
    health: &Health,
    peer: &Peer,
    stripe: &Known,
    dead: &Found<Dead>,
) -> Result<(), ControlError> {
    let (volume, file) = dead.key;
    let index = usize::from(file.index);
    let Some(_claim) = control.ledger.claim(stripe.key, OWNER) else {
        return Ok(());
    };
    let adopted = with_copy(stripe, dead.key);
    let read = async {
        control.peers.raise_fence(peer, volume).await?;
        control.examine(peer, &adopted, index).await
    };
    let flaw = read.await.map_err(|fault| ControlError::Invalid(fault.to_string()))?;

    // Some good blocks are better than none.
    let named = stripe.chunks[index];
    let has_nothing =
        !health.is_up(named.volume) || matches!(control.findings.flaw(stripe, index), Some(Flaw::Unreadable(_)));
    match &flaw {
        None => {}
        Some(flaw @ Flaw::Blocks(_)) if has_nothing && health.is_past_repair(stripe) => {
            control.findings.note(file, stripe.blocks, flaw.clone());
        }
        Some(_) => {
            control.adoptions.rejected.lock().insert(dead.key, Instant::now());
            return Ok(());
        }
    }

    // A stripe that cannot be read without the copy takes it even from a disk that cannot sync.
    if let Err(fault) = control.peers.sync_name(peer, volume, file).await
        && !health.is_past_repair(stripe)
    {
        tracing::info!("passed over an old copy of {file}: {fault}");
        control.adoptions.rejected.lock().insert(dead.key, Instant::now());
        return Ok(());
    }

    let swap = |now: &mut Stripe| {
        if now.blocks != stripe.blocks || now.chunks[index] != named {
            return None;
        }
        now.chunks[index] = Chunk {
            damaged: flaw.is_some(),
            ..adopted.chunks[index]
        };
        Some(
            Batch::default()
                .remove(dead)
                .and(health.condemn(named.volume, stripe.chunk_id(stripe.key, index))),
        )
    };
    if control.ledger.update(stripe.key, swap).await?.is_some() {
        tracing::info!("adopted an old copy of {file}, on node {}", peer.name);
    }
    Ok(())
}
