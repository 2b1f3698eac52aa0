//! Deletes the files of dead chunks, once they have been dead for the grace period.

use std::{
    collections::{BTreeMap, VecDeque},
    time::Duration,
};

use futures::TryStreamExt;
use reweave_catalog::{
    Batch, Catalog, CatalogError, Check, Revision, Span,
    records::{Dead, Kept, Reference, Stripe},
};
use tokio::{sync::Mutex, time::Instant};

use crate::{Control, ControlError, health::Presence, ledger::Known};

/// Tells how old a record is without a wall clock, by noting the catalogue's revision as time passes. A new
/// coordinator starts afresh, which only makes it wait longer.
#[derive(Default)]
pub(crate) struct Ages(Mutex<VecDeque<(Instant, Revision)>>);

impl Ages {
    /// The latest revision that is at least `age` old.
    pub(crate) async fn older_than(&self, catalog: &Catalog, age: Duration) -> Result<Option<Revision>, CatalogError> {
        let mut marks = self.0.lock().await;
        if marks.back().is_none_or(|(when, _)| when.elapsed() >= age / 64) {
            let revision = catalog.revision().await?;
            marks.push_back((Instant::now(), revision));
        }
        while marks.get(1).is_some_and(|(when, _)| when.elapsed() >= age) {
            marks.pop_front();
        }
        Ok(marks.front().filter(|(when, _)| when.elapsed() >= age).map(|&(_, revision)| revision))
    }
}

pub(crate) async fn pass(control: &Control) -> Result<(), ControlError> {
    tidy_stripes(control).await?;
    let old = control.ages.older_than(control.catalog(), control.policy().delete_grace).await?;
    let Some(old) = old.min(Some(control.backed_up())) else { return Ok(()) };
    let health = control.health();
    for (&volume, presence) in health.volumes.iter().filter(|(_, presence)| !matches!(presence, Presence::Silent(_))) {
        let mut dead = control.catalog().scan::<Dead>(Span::under::<Dead>(&volume).narrow());
        while let Some(record) = dead.try_next().await? {
            let (chunk, holder) = (record.key.1, health.members.holder(volume));
            if record.revision > old {
                continue;
            }
            // No stripe should name a dead chunk. It costs little to be sure before a step that cannot be undone.
            let stripe = control.catalog().get::<Stripe>(&chunk.stripe).await?;
            let named = stripe.is_some_and(|stripe| {
                stripe.chunks.iter().any(|live| (live.volume, live.copy) == (volume, chunk.copy))
            });
            if let (Presence::Up(_), Some(node), false) = (presence, holder, named)
                && control.catalog().get::<Kept>(&record.key).await?.is_none()
                && control.peers.delete(health.members.peer(node), volume, chunk).await.is_err()
            {
                break;
            }
            control.ledger.commit(Batch::default().remove(&record)).await?;
        }
    }
    Ok(())
}

/// Whether a volume that is nearly full has dead chunks that wait to be deleted.
pub(crate) async fn room_is_coming(control: &Control) -> Result<bool, ControlError> {
    let health = control.observe().await?;
    for volume in health.members.topology.nodes().flat_map(|node| health.volumes_of(node)) {
        let dead = Span::under::<Dead>(&volume.id).narrow();
        if volume.space.is_tight() && !control.catalog().page::<Dead>(&dead, 1).await?.is_empty() {
            return Ok(true);
        }
    }
    Ok(false)
}

/// Seals the stripes of gateways that have moved on, and removes sealed stripes that never got a row.
async fn tidy_stripes(control: &Control) -> Result<(), ControlError> {
    let mut open = BTreeMap::new();
    for stripe in control.ledger.all() {
        if let Some(earlier) = stripe.writer.clone().and_then(|writer| open.insert(writer, stripe.key)) {
            control.ledger.update(earlier, |_| Some(Batch::default())).await?;
        }
        if stripe.writer.is_none() && stripe.blocks == 0 {
            retire(control, &stripe).await?;
        }
    }
    Ok(())
}

/// Removes a stripe and declares its chunks dead, unless it has changed or something refers to it.
pub(crate) async fn retire(control: &Control, stripe: &Known) -> Result<bool, ControlError> {
    // Checking a range in a commit has etcd read all of it, so that is done only when it looks empty.
    let references = Span::under::<Reference>(&stripe.key);
    if !control.catalog().page::<Reference>(&references, 1).await?.is_empty() {
        return Ok(false);
    }
    let unused = Batch::default().check(Check::Empty(references));
    control.ledger.remove(stripe, stripe.files(stripe.key).fold(unused, |batch, file| batch.put(&file, &Dead))).await
}
