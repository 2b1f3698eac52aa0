//! Deletes the files of dead chunks, once they have been dead for the grace period and their stripes are whole.

use std::{
    collections::{BTreeMap, VecDeque},
    time::Duration,
};

use futures::{StreamExt, TryStreamExt, future::join_all, stream};
use reweave_catalog::{
    Batch, Catalog, CatalogError, Check, Found, Revision, Span,
    records::{Dead, Kept, Reference, Stripe},
};
use reweave_datapath::{Fault, Fence, Peer, chunk_spec};
use reweave_types::{ChunkId, StripeId, VolumeId};
use tokio::{sync::Mutex, time::Instant};

use crate::{
    Control, ControlError,
    damage::Verdict,
    health::{Health, Presence},
    ledger::Known,
    setbacks::{Pass, Task},
};

const CALLS: usize = 8;
/// Volumes are cleared side by side, and must not lock each other out of a stripe.
const OWNER: u64 = 2;
/// While a file cannot be deleted, the chunk that took its place is read again only this often.
const READ_BACK_EVERY: Duration = Duration::from_secs(3600);

#[derive(Default)]
pub(crate) struct Deletions {
    /// Two passes at once would each raise a fence against the other.
    turn: Mutex<()>,
    /// When each chunk was read whole, for the sake of a file that then could not be deleted.
    read_back: parking_lot::Mutex<BTreeMap<ChunkId, Instant>>,
}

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
        Ok(marks
            .front()
            .filter(|(when, _)| when.elapsed() >= age)
            .map(|&(_, revision)| revision))
    }
}

pub(crate) async fn pass(control: &Control) -> Result<(), ControlError> {
    let _turn = control.deletions.turn.lock().await;
    control
        .deletions
        .read_back
        .lock()
        .retain(|_, when| when.elapsed() < READ_BACK_EVERY);
    let old = control
        .ages
        .older_than(control.catalog(), control.policy().delete_grace)
        .await?;
    let Some(old) = old.min(Some(control.backed_up())) else {
        return Ok(());
    };
    let health = &*control.health();
    let pass = control.setbacks.pass(Task::DeleteChunks);
    let clear = |volume| {
        Clearing {
            control,
            health,
            volume,
            fence: None,
            interrupted: false,
        }
        .run(&pass, old)
    };
    stream::iter(health.volumes.keys().copied())
        .map(Ok)
        .try_for_each_concurrent(CALLS, clear)
        .await?;
    pass.end();
    Ok(())
}

fn item((volume, file): (VolumeId, ChunkId)) -> String {
    format!("copy {} of {file} on volume {volume}", file.copy)
}

/// Whether the file's stripe lacks a chunk. If it lost one more, this file might be what saves it.
fn is_held(control: &Control, health: &Health, file: ChunkId) -> bool {
    let lacks = |stripe: Known| !health.missing(&stripe).is_empty() || control.findings.is_reported(&stripe);
    control.ledger.get(file.stripe).is_some_and(lacks)
}

/// One pass over the dead files of one volume.
struct Clearing<'a> {
    control: &'a Control,
    health: &'a Health,
    volume: VolumeId,
    fence: Option<Fence>,
    /// The node has stopped answering, or an adoption has raised a newer fence. Neither is a file's fault.
    interrupted: bool,
}

impl Clearing<'_> {
    async fn run(mut self, pass: &Pass<'_>, old: Revision) -> Result<(), ControlError> {
        if matches!(self.health.volumes[&self.volume], Presence::Silent(_)) {
            return Ok(());
        }
        let mut records = self
            .control
            .catalog()
            .scan::<Dead>(Span::under::<Dead>(&self.volume).narrow());
        while !self.interrupted
            && let Some(record) = records.next().await
        {
            if let Some(dead) = pass.readable(record)?.filter(|dead| dead.revision <= old) {
                pass.attempt(item(dead.key), self.clear(&dead)).await?;
            }
        }
        Ok(())
    }

    async fn clear(&mut self, dead: &Found<Dead>) -> Result<(), ControlError> {
        let control = self.control;
        if let Some(peer) = self.health.server_of(self.volume) {
            if is_held(control, self.health, dead.key.1) {
                return Ok(());
            }
            let is_spared = control.catalog().get::<Kept>(&dead.key).await?.is_some();
            if !is_spared && !self.delete(peer, dead).await? {
                return Ok(());
            }
        }
        control.ledger.commit(Batch::default().remove(dead)).await.map(drop)
    }

    /// False if the file must stay for now.
    async fn delete(&mut self, peer: &Peer, dead: &Found<Dead>) -> Result<bool, ControlError> {
        let control = self.control;
        let (volume, file) = dead.key;
        let stripe = control.ledger.get(file.stripe);
        if let Some(stripe) = &stripe
            && !self.is_whole(stripe, file).await?
        {
            return Ok(false);
        }

        // The fence comes before the last look at the records. An adoption that this look misses raises a newer one.
        let Some(_claim) = control.ledger.claim(file.stripe, OWNER) else {
            return Ok(false);
        };
        let Some(fence) = self.fence(peer).await? else {
            return Ok(false);
        };
        let (stripe_now, dead_now) = tokio::try_join!(
            control.catalog().get::<Stripe>(&file.stripe),
            control.catalog().get::<Dead>(&dead.key)
        )?;
        // No stripe should name a dead chunk. It costs little to be sure before a step that cannot be undone.
        if stripe_now
            .iter()
            .flat_map(|stripe| stripe.files(stripe.key))
            .any(|named| named == dead.key)
        {
            return Ok(true);
        }
        let is_unchanged = stripe_now.map(|now| now.revision) == stripe.as_ref().map(|then| then.revision)
            && dead_now.is_some_and(|now| now.revision == dead.revision);
        if !is_unchanged || is_held(control, &control.health(), file) {
            return Ok(false);
        }
        let deleted = control.peers.delete_fenced(peer, volume, file, fence).await;
        if let (Err(Fault::Storage { .. }), Some(stripe)) = (&deleted, stripe) {
            for (_, heir) in stripe.files(stripe.key).filter(|(_, chunk)| chunk.index == file.index) {
                control
                    .deletions
                    .read_back
                    .lock()
                    .entry(heir)
                    .or_insert_with(Instant::now);
            }
        }
        Ok(self.unless_interrupted(deleted)?.is_some())
    }

    /// The last look at the nodes is seconds old, and saw no files. So this looks at each file, and reads the one that
    /// took the place of `old`.
    async fn is_whole(&self, stripe: &Known, old: ChunkId) -> Result<bool, ControlError> {
        let control = self.control;
        let looks_good = |index: usize| async move {
            let volume = stripe.chunks[index].volume;
            let file = [(chunk_spec(stripe.key, stripe, index), stripe.blocks)];
            let results = control
                .peers
                .check(self.health.server_of(volume)?, volume, &file)
                .await
                .ok()?;
            Some(results == [Ok(())])
        };
        let Some(looks) = join_all((0..stripe.chunks.len()).map(looks_good))
            .await
            .into_iter()
            .collect::<Option<Vec<_>>>()
        else {
            return Ok(false);
        };
        let was_read = |index| {
            control
                .deletions
                .read_back
                .lock()
                .contains_key(&stripe.chunk_id(stripe.key, index))
        };
        let needs_reading = |&index: &usize| !looks[index] || (index == usize::from(old.index) && !was_read(index));
        for index in (0..looks.len()).filter(needs_reading) {
            if control.verify(self.health, stripe, index).await? != Verdict::Good {
                return Ok(false);
            }
        }
        Ok(true)
    }

    async fn fence(&mut self, peer: &Peer) -> Result<Option<Fence>, ControlError> {
        if self.fence.is_none() {
            let raised = self.control.peers.raise_fence(peer, self.volume).await;
            let raised = self.unless_interrupted(raised)?;
            // A coordinator that has been replaced must not hold a newer fence than its successor's.
            self.control.ledger.still_leading().await?;
            self.fence = raised;
        }
        Ok(self.fence)
    }

    fn unless_interrupted<T>(&mut self, answer: Result<T, Fault>) -> Result<Option<T>, ControlError> {
        match answer {
            Ok(answer) => Ok(Some(answer)),
            Err(Fault::Storage { error, .. }) => Err(ControlError::Invalid(error.to_string())),
            Err(_) => {
                self.interrupted = true;
                Ok(None)
            }
        }
    }
}

/// Whether a volume that is nearly full has dead chunks that only wait for their grace to end.
pub(crate) async fn room_is_coming(control: &Control, health: &Health) -> Result<bool, ControlError> {
    let volumes = health.members.topology.nodes().flat_map(|node| health.volumes_of(node));
    let tight: Vec<VolumeId> = volumes
        .filter(|volume| health.is_tight(volume))
        .map(|volume| volume.id)
        .collect();
    for volume in tight {
        let mut records = control.catalog().scan::<Dead>(Span::under::<Dead>(&volume).narrow());
        while let Some(record) = records.next().await {
            let dead = match record {
                Err(CatalogError::Unreadable(_)) => continue,
                record => record?,
            };
            let is_stuck = control.setbacks.may_be_failing(Task::DeleteChunks, &item(dead.key));
            if !is_stuck && !is_held(control, health, dead.key.1) {
                return Ok(true);
            }
        }
    }
    Ok(false)
}

/// Seals the stripes of gateways that have moved on, and removes sealed stripes that never got a row.
pub(crate) async fn tidy_stripes(control: &Control) -> Result<(), ControlError> {
    let pass = control.setbacks.pass(Task::TidyStripes);
    let mut open = BTreeMap::new();
    for stripe in control.ledger.all() {
        if let Some(earlier) = stripe
            .writer
            .clone()
            .and_then(|writer| open.insert(writer, stripe.clone()))
        {
            let item = format!("stripe {}", earlier.key);
            pass.attempt(item, async { control.ledger.seal(earlier).await.map(drop) })
                .await?;
        }
        if stripe.writer.is_none() && stripe.blocks == 0 {
            pass.attempt(format!("stripe {}", stripe.key), async {
                retire(control, stripe.key).await.map(drop)
            })
            .await?;
        }
    }
    pass.end();
    Ok(())
}

/// Removes a stripe and declares its chunks dead, unless something refers to it or a job is working on it. Returns
/// what it removed.
pub(crate) async fn retire(control: &Control, id: StripeId) -> Result<Option<Known>, ControlError> {
    let claim = control.ledger.claim(id, reweave_types::random());
    let Some(stripe) = claim.as_ref().and_then(|_| control.ledger.get(id)) else {
        return Ok(None);
    };
    // Checking a range in a commit has etcd read all of it, so that is done only when it looks empty.
    let references = Span::under::<Reference>(&id);
    match control.catalog().page::<Reference>(&references, 1).await {
        Ok(first) if first.is_empty() => {}
        Ok(_) | Err(CatalogError::Unreadable(_)) => return Ok(None),
        Err(error) => return Err(error.into()),
    }
    let unused = Batch::default().check(Check::Empty(references));
    let batch = stripe.files(id).fold(unused, |batch, file| batch.put(&file, &Dead));
    Ok(control.ledger.remove(&stripe, batch).await?.then_some(stripe))
}
